"""What does each compiler trick buy?

For each trick, this times a workload where it matters, with that trick off and with all of them on.
Every timing has a process of its own, since `SPHEREJAX_TRICKS` is read at import. A ratio near 1
means that the trick buys nothing on this machine and this version of JAX. Run it on idle cores.
"""

import argparse
import os
import subprocess
import sys
import time
from functools import cache, partial

import jax
import jax.numpy as jnp
import numpy as np

import spherejax as sj

NORTH = [0.0, 0.0, 1.0]
WALKERS, POINTS = 2**16, 2**20
SECONDS = 1.0  # of warm calls, of which the fastest counts


def walk(n_steps, start=NORTH, tau=1.0, **options):
    options |= {"n_walkers": WALKERS, "tolerance": np.inf}

    def run():
        result = sj.simulate(jax.random.key(0), start, tau, n_steps, **options)
        return result.positions, result.mean

    return run


def mesh_walk():
    """On a torus of 8,192 triangles, with steps that cross a few of them."""
    i, j = np.mgrid[:128, :32].reshape(2, -1)
    around, tube = 2 * np.pi * i / 128, 2 * np.pi * j / 32
    radius = 2 + np.cos(tube)
    vertices = np.c_[radius * np.cos(around), radius * np.sin(around), np.sin(tube)]
    a, b, c, d = ((i + u) % 128 * 32 + (j + v) % 32 for u, v in ((0, 0), (1, 0), (1, 1), (0, 1)))
    return walk(
        20, vertices[0], 0.2, space=sj.Mesh(vertices, np.r_[np.c_[a, b, c], np.c_[a, c, d]])
    )


def own_loop():
    """A step that may be differentiated is not fused, so it needs the barriers."""
    stepper, keys = sj.Stepper(), jax.random.split(jax.random.key(0), 400)
    state = stepper.init(np.tile(NORTH, (4000, 1)))

    def step(now, key):
        return stepper.step(key, now, 0.01), None

    return partial(jax.jit(partial(jax.lax.scan, step)), state, keys)


def scores():
    x, y = (sj.sample_uniform(jax.random.key(seed), POINTS) for seed in range(2))
    return partial(sj.score, y, x, jnp.geomspace(1e-3, 3, POINTS))


def pilot_run():
    options = {"potential": lambda x: -3 * x[2], "reflect": lambda x: x[2] + 0.3}
    return partial(sj.choose_steps, NORTH, 0.1, **options)


# Each makes the call to time. Of those named "first ...", only the first call is timed.
WORKLOADS = {
    "free walk": partial(walk, 200),
    "observed walk": partial(walk, 200, observe=lambda walker: walker.x[2]),
    "walk in a field": partial(walk, 100, potential=lambda x: -3 * x[2]),
    "walk on a torus": lambda: walk(20, [3.0, 0, 0], 0.2, space=sj.surfaces.torus(2, 1)),
    "walk on a gyroid": lambda: walk(10, [0.0, 0, 0], 1e-3, space=sj.surfaces.gyroid()),
    "walk on a mesh": mesh_walk,
    "walk with a wall": partial(walk, 20, reflect=lambda x: x[2] + 0.3 + 0.2 * x[0] * x[1]),
    "Stepper": own_loop,
    "scores": scores,
    "radial CDF": lambda: partial(sj.radial_cdf, jnp.linspace(0, 3, POINTS), 0.3),
    "first free walk": partial(walk, 10),
    "first pilot run": pilot_run,
}
TRICKS = {
    "scalarise": ["walk on a torus"],
    "fused_loops": ["walk in a field", "walk on a torus", "first pilot run"],
    "structural_zeros": ["walk in a field"],
    "barriers": ["Stepper"],
    "materialise": ["scores"],
    "pairs": ["Stepper"],
    "elementary": ["free walk", "walk on a gyroid"],
    "threefry": ["free walk"],
    "indexing": ["free walk", "walk on a mesh"],
    "search": ["radial CDF"],
    "bit_index": ["free walk"],
    "reductions": ["observed walk"],
    "compaction": ["walk with a wall", "walk on a mesh"],
    "batches": ["scores"],
    "numpy": ["first free walk"],
    "one_core": ["free walk"],
    "quick_compile": ["first pilot run"],
    "accelerator": ["free walk"],  # on a CPU this changes no compiled code, so it shows the noise
}


def time_here(workload):
    jax.devices()  # starting the backend is no part of a first call
    call = WORKLOADS[workload]()

    def once():
        start = time.perf_counter()
        jax.block_until_ready(call())
        return time.perf_counter() - start

    first, warm = once(), []
    if workload.startswith("first"):
        return first
    while sum(warm) < SECONDS:
        warm.append(once())
    return min(warm)


@cache
def seconds(workload, setting):
    environment = os.environ | {"SPHEREJAX_TRICKS": setting, "JAX_ENABLE_COMPILATION_CACHE": "0"}
    command = [sys.executable, __file__, "--workload", workload]
    return float(subprocess.check_output(command, env=environment, text=True))


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=TRICKS, default=TRICKS, help="these tricks")
    parser.add_argument("--workload", choices=WORKLOADS, help="time only this, in this process")
    args = parser.parse_args()
    if args.workload:
        print(time_here(args.workload))
        return
    print(f"JAX {jax.__version__}")
    print(f"{'trick':18}{'workload':20}{'on (ms)':>10}{'off (ms)':>10}{'off / on':>10}")
    for trick in args.only:
        for workload in TRICKS[trick]:
            on, off = seconds(workload, "on"), seconds(workload, f"off:{trick}")
            row = f"{trick:18}{workload:20}{1e3 * on:10.1f}{1e3 * off:10.1f}{off / on:10.2f}"
            print(row, flush=True)


if __name__ == "__main__":
    main()
