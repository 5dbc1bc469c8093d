"""Is D from noisy, irregular tracks unbiased, and do its intervals cover? And a planar fit's?"""

import jax
import numpy as np

import spherejax as sj

import _parent  # noqa: F401
from _common import flags, panels, save

STEPS = (0.03, 0.5, 1.0)  # √(4·D·Δt) in radians, at the mean Δt of 1


def simulate(key, diffusivity, error, shape):
    """Fixes on the unit sphere and their times, for (data sets, tracks, fixes)."""
    gap_key, walk_key, error_key = jax.random.split(key, 3)
    gaps = jax.random.uniform(gap_key, (shape[2], *shape[:2]), minval=0.1, maxval=1.9)

    def move(x, key_and_gap):
        x = sj.sample(key_and_gap[0], x, 2 * diffusivity * key_and_gap[1])
        return x, x

    start = np.broadcast_to(sj.Sphere(2).origin, (*shape[:2], 3))
    _, paths = jax.lax.scan(move, start, (jax.random.split(walk_key, shape[2]), gaps))
    fixes = sj.sample(error_key, paths, error**2)
    return jax.numpy.moveaxis(fixes, 0, 2), jax.numpy.moveaxis(gaps.cumsum(0), 0, 2)


def planar_fit(fixes, times):
    """D from the line 4·D·Δt + 4σ² through the squared great-circle distances at lags 1 and 2."""
    elapsed, squares = [], []
    for lag in (1, 2):
        x, y = fixes[:, lag:], fixes[:, :-lag]
        angle = 2 * np.arctan2(np.linalg.norm(x - y, axis=-1), np.linalg.norm(x + y, axis=-1))
        elapsed.append((times[:, lag:] - times[:, :-lag]).ravel())
        squares.append(angle.ravel() ** 2)
    return np.polyfit(np.concatenate(elapsed), np.concatenate(squares), 1)[0] / 4


def study(data_sets, truth):
    exact, planar, pooled, single = [], [], [], []
    for fixes, times in data_sets:
        track = np.indices(times.shape)[0].ravel()
        tracks = sj.tracks.from_xyz(
            fixes.reshape(-1, 3), times.ravel(), track, center=(0, 0, 0), radius=1
        )
        fit = sj.tracks.estimate(tracks)
        exact.append(fit.diffusivity / truth - 1)
        planar.append(planar_fit(fixes, times) / truth - 1)
        pooled.append(fit.interval)
        single.extend(fit.by_track.interval)
    return {
        "bias": np.mean(exact),
        "bias_stderr": np.std(exact) / len(exact) ** 0.5,
        "planar_bias": np.mean(planar),
        "planar_bias_stderr": np.std(planar) / len(planar) ** 0.5,
        "coverage": np.mean([low <= truth <= high for low, high in pooled]),
        "track_coverage": np.mean([low <= truth <= high for low, high in single]),
    }


def main():
    arguments = flags(__doc__, data_sets=200, tracks=10, fixes=100, error_per_step=0.15)
    jax.config.update("jax_enable_x64", True)
    shape = arguments.data_sets, arguments.tracks, arguments.fixes
    draw, rows = jax.jit(simulate, static_argnums=3), []
    keys = jax.random.split(jax.random.key(arguments.seed), len(STEPS))
    for step, key in zip(STEPS, keys, strict=True):
        truth = step**2 / 4
        fixes, times = map(np.asarray, draw(key, truth, arguments.error_per_step * step, shape))
        rows.append(row := {"step": step, **study(zip(fixes, times, strict=True), truth)})
        print(
            f"steps of {step} rad: bias {row['bias']:+.1%} ± {row['bias_stderr']:.1%}, "
            f"coverage {row['coverage']:.1%} (single tracks {row['track_coverage']:.1%}), "
            f"planar bias {row['planar_bias']:+.1%}"
        )

    def percent(name):
        return [100 * row[name] for row in rows]

    figure, (left, right) = panels(2)
    for name, label in {"bias": "exact kernel", "planar_bias": "planar MSD fit"}.items():
        left.errorbar(STEPS, percent(name), percent(f"{name}_stderr"), marker="o", label=label)
    left.axhspan(-2, 2, color="0.9", label="±2%")
    right.plot(STEPS, percent("coverage"), "o-", label="pooled")
    right.plot(STEPS, percent("track_coverage"), "s-", color="C2", label="single tracks")
    right.axhspan(90, 99, color="0.9", label="90% to 99%")
    left.set_ylabel("bias of D (%)")
    right.set(ylabel="coverage of the 95% intervals (%)", ylim=(80, 100))
    for axes in (left, right):
        axes.set_xlabel("step √(4·D·Δt) (radians)")
        axes.legend()
    save(arguments, figure, rows)


if __name__ == "__main__":
    main()
