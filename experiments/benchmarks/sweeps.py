"""Does a sweep over meshes, or over numbers of walkers, reuse its programs and its memory?"""

import resource
import sys
import time
from pathlib import Path

import jax
import numpy as np

import spherejax as sj

import _parent  # noqa: F401
from _common import flags, panels, save

args = flags(__doc__, sizes=300)
key, programs = jax.random.key(args.seed), []
jax.monitoring.register_event_duration_secs_listener(
    lambda event, *_, **__: programs.extend([event] * event.endswith("backend_compile_duration"))
)


def on_a_tube(index):
    """Every tube has another number of vertices, faces and open edges."""
    around, along = 12 + index, 4 + index // 10
    i, j = np.mgrid[:around, :along].reshape(2, -1)
    angle = 2 * np.pi * i / around
    vertices = np.c_[np.cos(angle), np.sin(angle), j / (along - 1)]
    corners = (i[:, None] + [0, 1, 1, 0]) % around * along + j[:, None] + [0, 0, 1, 1]
    tube = sj.Mesh(vertices, corners[j < along - 1])
    return sj.simulate(key, vertices[1], 0.1, n_walkers=1000, space=tube, potential=lambda x: x[2])


def with_walkers(index):
    count = index + round(10 ** (1 + 5 * index / args.sizes))
    options = {"potential": lambda x: x[2], "observe": lambda walker: walker.x[2]}
    return sj.simulate(key, [0, 0, 1], 1, 8, n_walkers=count, **options)


def usage(start):
    maps, peak = Path("/proc/self/maps"), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return {
        "seconds": time.perf_counter() - start,
        "programs": len(programs),
        "memory maps": maps.read_bytes().count(b"\n") if maps.exists() else 0,
        "peak GB": peak / (1e9 if sys.platform == "darwin" else 1e6),
    }


figure, grid = panels(2, 2)
results = {}
for name, walk in ("numbers of walkers", with_walkers), ("meshes", on_a_tube):
    programs.clear()
    start, rows = time.perf_counter(), results.setdefault(name, [])
    for index in range(args.sizes):
        jax.block_until_ready(walk(index))
        rows.append(usage(start))
    print(f"{args.sizes} {name}:", ", ".join(f"{v:,.4g} {what}" for what, v in rows[-1].items()))
    for axes, what in zip(grid.flat, rows[0], strict=True):
        axes.plot([row[what] for row in rows], label=name)
        axes.set(xlabel="walks so far", ylabel=what)
grid[0, 0].legend()
save(args, figure, results)
