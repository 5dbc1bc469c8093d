"""Is the rotational diffusion tensor unbiased, and do its intervals cover? And a Gaussian fit?"""

import numpy as np
from scipy.spatial.transform import Rotation

import spherejax as sj

import _parent  # noqa: F401
from _common import flags, panels, save

STEPS = (1e-4, 0.25, 0.5)  # √(2·tr D·Δt) in radians, at the mean Δt of 1
TILTED = Rotation.from_rotvec([0.3, -0.8, 0.5]).as_matrix()
BODIES = {
    "isotropic": ([1, 1, 1], np.eye(3)),
    "prolate": ([1, 1, 5], np.eye(3)),
    "oblate": ([1, 4, 4], np.eye(3)),
    "asymmetric": ([1, 2, 4], np.eye(3)),
    "rotated axes": ([1, 2, 4], TILTED),
}
UPPER = np.triu_indices(3)


def product(p, q):
    """Of quaternions whose first axis holds x, y, z and w."""
    (a, b, c, d), (x, y, z, w) = p, q
    vector = d * x + a * w + b * z - c * y, d * y + b * w + c * x - a * z
    return np.array([*vector, d * z + c * w + a * y - b * x, d * w - a * x - b * y - c * z])


def simulate(rng, values, axes, shape, parts):
    """Orientations and times for (data sets, tracks, frames), from many small Gaussian turns."""
    gaps = rng.uniform(0.5, 1.5, shape)
    spread = np.sqrt(2 * np.multiply.outer(values, gaps) / parts)
    steps = np.multiply.outer([0, 0, 0, 1], np.ones(shape))
    for _ in range(parts):
        turn = np.tensordot(axes, spread * rng.standard_normal(spread.shape), 1)
        angle = np.linalg.norm(turn, axis=0)
        steps = product(steps, [*(turn * np.sin(angle / 2) / angle), np.cos(angle / 2)])
    for frame in range(1, shape[2]):
        steps[..., frame] = product(steps[..., frame - 1], steps[..., frame])
    return np.moveaxis(steps, 0, -1), gaps.cumsum(2)


def gaussian_fit(orientations, times):
    """The tensor that is most likely if rotation vectors have the covariance 2·D·Δt."""
    ends = orientations[:, :-1], orientations[:, 1:]
    before, after = (Rotation.from_quat(q.reshape(-1, 4)) for q in ends)
    turns = (before.inv() * after).as_rotvec() / np.sqrt(2 * np.diff(times).reshape(-1, 1))
    return turns.T @ turns / len(turns)


def covers(interval, truth):
    return (interval[..., 0] <= truth) & (truth <= interval[..., 1])


def study(data_sets, values, axes):
    fits = [sj.tracks.estimate_rotation(*data) for data in data_sets]
    found = {name: np.array([getattr(fit, name) for fit in fits]) for name in vars(fits[0])
             if name not in ("misfit", "notes")}  # fmt: skip
    row = {}
    for name, tensors in (
        ("", found["tensor"]),
        ("gaussian_", [gaussian_fit(*d) for d in data_sets]),
    ):
        errors = np.diagonal(axes.T @ tensors @ axes, axis1=1, axis2=2) / values - 1
        row |= {f"{name}bias": errors.mean(0), f"{name}stderr": errors.std(0) / len(fits) ** 0.5}
    is_distinct = (values[:, None] == values).sum(1) == 1
    cosines = abs((found["axes"] * axes).sum(1))[:, is_distinct]
    in_cone = cosines >= np.cos(found["axes_error"][:, is_distinct])
    return row | {
        "sorted_bias": found["principal_values"].mean(0) / values - 1,
        "entry_coverage": covers(found["interval"], (axes * values) @ axes.T)[:, *UPPER].mean(),
        "value_coverage": covers(found["principal_interval"], values).mean(),
        "axis_coverage": in_cone.mean() if in_cone.size else None,
        "misfits": sum(bool(fit.misfit) for fit in fits),
    }


def draw(rows):
    figure, (left, middle, right) = panels(3)
    for n, body in enumerate(BODIES):
        own = [row for row in rows if row["body"] == body]
        place, style = np.arange(len(STEPS)) + (n - 2) / 9, {"color": f"C{n}", "ls": "none"}
        for axes, name in (left, ""), (middle, "gaussian_"):
            bias, stderr = (100 * np.array([r[name + k] for r in own]) for k in ("bias", "stderr"))
            for axis, marker in enumerate("vo^"):
                label = body if axis == 1 else None
                axes.errorbar(
                    place, bias[:, axis], stderr[:, axis], fmt=marker, label=label, **style
                )
        for name, marker in ("entry", "s"), ("value", "D"), ("axis", "x"):
            coverage = 100 * np.array([row[f"{name}_coverage"] for row in own], float)
            right.plot(place, coverage, marker=marker, label=name if n == 1 else None, **style)
    left.sharey(middle)
    left.set(title="exact kernel", ylabel="bias about the slow ▼, middle ● and fast ▲ axis (%)")
    middle.set(title="Gaussian of rotation vectors")
    right.set(title="95% intervals", ylabel="coverage (%)", ylim=(85, 100))
    for axes, level in (left, 0), (middle, 0), (right, 95):
        axes.axhline(level, color="0.7", zorder=0)
        axes.set_xticks(range(len(STEPS)), STEPS)
        axes.set_xlabel("step √(2·tr D·Δt) (radians)")
    left.legend()
    right.legend()
    return figure


def main():
    arguments = flags(__doc__, data_sets=200, tracks=5, frames=201, parts=64)
    rng, rows = np.random.default_rng(arguments.seed), []
    shape = arguments.data_sets, arguments.tracks, arguments.frames
    for body, (ratios, axes) in BODIES.items():
        for step in STEPS:
            values = np.divide(ratios, 2 * sum(ratios)) * step**2
            data_sets = [*zip(*simulate(rng, values, axes, shape, arguments.parts), strict=True)]
            rows.append(row := {"body": body, "step": step, **study(data_sets, values, axes)})
            shown = (k for k in row if k.endswith(("bias", "coverage")) and row[k] is not None)
            print(body, step, *(f"{name} {np.round(100 * row[name], 1)}%" for name in shown))
    save(arguments, draw(rows), rows)


if __name__ == "__main__":
    main()
