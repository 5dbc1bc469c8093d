"""How fast is sj.smooth on a mesh, against expm_multiply and a factorised implicit scheme?"""

import multiprocessing
import resource
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import jax
import numpy as np
from numpy.polynomial.chebyshev import chebinterpolate
from scipy import sparse
from scipy.sparse.linalg import expm_multiply, splu

import spherejax as sj

import _parent  # noqa: F401
from _common import best_times, flags, panels, save, timed
from _lattice import mean_edge, stiffness_and_areas

WIDTHS = 2, 6, 20  # √τ in edges


def torus(vertices):
    """A torus of nearly equilateral triangles, in staggered rings."""
    rings = 2 * round(np.sqrt(vertices / 3.5) / 2)
    i, j = np.indices((around := vertices // rings, rings))
    u, v = 2 * np.pi * (i + j % 2 / 2) / around, 2 * np.pi * j / rings
    points = np.dstack([(4 + np.cos(v)) * np.cos(u), (4 + np.cos(v)) * np.sin(u), np.sin(v)])

    def at(i, j):
        return i % around * rings + j % rings

    up = np.dstack([at(i, j), at(i + 1, j), at(i + j % 2, j + 1)])
    down = np.dstack([at(i + 1, j), at(i, j), at(i + j % 2, j - 1)])
    return sj.Mesh(points.reshape(-1, 3), np.concatenate([up, down]).reshape(-1, 3))


def implicit(stiffness, areas, values, tau, truth, error):
    """The seconds to factorise, and to solve until the first channel is within the error.

    The solves are combined as a Chebyshev series, which needs far fewer than Crank-Nicolson.
    """
    step = tau / 11
    matrix = (sparse.diags_array(areas) + step / 2 * stiffness).tocsc()
    symmetric = {"options": {"SymmetricMode": True}, "diag_pivot_thresh": 0}
    factors, factorising = timed(lambda: splu(matrix, "MMD_AT_PLUS_A", **symmetric))
    series = chebinterpolate(lambda x: np.exp(-tau / step * (2 / (x + 1) - 1)), 60)
    before, now, total, solves = None, values[:, 0], series[0] * values[:, 0], 0
    while abs(total - truth).max() > error:
        shifted, solves = 2 * factors.solve(areas * now) - now, solves + 1
        before, now = now, shifted if before is None else 2 * shifted - before
        total = total + series[solves] * now
    sources = np.asfortranarray(areas[:, None] * values)
    return factorising, solves * timed(lambda: factors.solve(sources))[1]


def compare(vertices, channels, rounds, seed):
    mesh = torus(vertices)
    values = np.random.default_rng(seed).random((len(mesh.vertices), channels), np.float32)
    (stiffness, areas), taus = stiffness_and_areas(mesh), (np.array(WIDTHS) * mean_edge(mesh)) ** 2
    generator = -sparse.diags_array(0.5 / areas) @ stiffness
    first_call = timed(partial(sj.smooth, values, taus[0].item(), space=mesh))[1]
    # Its time is proportional to τ from here on, and would be many minutes at the widest.
    sample = min(taus[1], 4 * taus[0])
    single = generator.astype(np.float32)
    scipy_pace = timed(lambda: expm_multiply(np.float32(sample) * single, values))[1] / sample
    rows = []
    for width, tau in zip(WIDTHS, taus.tolist(), strict=True):
        ours = partial(sj.smooth, values, tau, space=mesh)
        with jax.enable_x64(True):
            truth = np.asarray(sj.smooth(values[:, 0].astype(float), tau, space=mesh))
        error = abs(ours()[:, 0] - truth).max().item()
        factorising, solving = implicit(stiffness, areas, values, tau, truth, error)
        narrow = partial(expm_multiply, np.float32(tau) * single, values)
        seconds = {
            "sj.smooth": best_times({"": ours}, rounds)[""],
            "expm_multiply": scipy_pace * tau if tau > sample else timed(narrow)[1],
            "implicit": factorising + solving,
            "implicit, factors given": solving,
        }
        rows.append({"width": width, "error": error, "seconds": seconds})
        ratios = (f"{name} {lap / seconds['sj.smooth']:.1f}×" for name, lap in seconds.items())
        print(
            f"{width:3} edges, error {error:.0e}, {seconds['sj.smooth']:.2f} s:",
            *ratios,
            flush=True,
        )
    print(f"The first call, with the lattice and compiling: {first_call:.1f} s")
    return {"first_call": first_call, "widths": rows}


def peak_gigabytes(vertices):
    mesh = torus(vertices)
    sj.smooth(mesh.vertices[:, 0], (20 * mean_edge(mesh)) ** 2, space=mesh).block_until_ready()
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def main():
    arguments = flags(__doc__, vertices=160_000, channels=100, large=1_000_000, rounds=1)
    memory, results = {}, {}
    for size in arguments.large // 4, arguments.large:
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as process:
            memory[size] = process.submit(peak_gigabytes, size).result()
        print(f"{size:,} vertices take {memory[size]:.2f} GB, the mesh and JAX included")
    figure, both = panels(2)
    cases = (arguments.vertices, arguments.channels), (arguments.large, 1)
    for axes, (vertices, channels) in zip(both, cases, strict=True):
        print(title := f"{vertices:,} vertices × {channels}")
        results[title] = compare(vertices, channels, arguments.rounds, arguments.seed)
        laps = [row["seconds"] for row in results[title]["widths"]]
        for name in laps[0]:
            axes.loglog(WIDTHS, [lap[name] for lap in laps], "o-", label=name)
        axes.set(xlabel="√τ (edges)", ylabel="warm time (s)", title=title)
        axes.set_xticks(WIDTHS, map(str, WIDTHS))
        axes.set_xticks([], minor=True)
    both[0].legend()
    save(arguments, figure, results | {"peak_gigabytes": memory})


if __name__ == "__main__":
    main()
