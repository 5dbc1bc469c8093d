"""Do time and memory grow as they should, with the walkers and with the faces of a mesh?"""

import subprocess
import sys

import _parent  # noqa: F401
from _common import flags, panels, save

args = flags(__doc__, walkers=1_000_000_000, faces=1_000_000)

# Each size runs in a process of its own, so that its peak memory is its own.
MEASURE = """
import resource, sys, time
import jax, numpy as np, spherejax as sj
n, seed = map(int, sys.argv[2:])
if sys.argv[1] == "walkers":
    def job():
        run = sj.simulate(jax.random.key(seed), [0, 0, 1], 2, 2, n_walkers=n, keep="none", every=2,
                          observe=sj.observers.legendre(1))
        return (float(run.mean[-1]) - np.exp(-2)) / float(run.stderr[-1])
else:
    side = int((n / 2) ** 0.5)
    u, v = np.indices((side, side)).reshape(2, -1)
    corners = (u[:, None] + [0, 1, 1, 0]) % side * side + (v[:, None] + [0, 0, 1, 1]) % side
    a, b = 2 * np.pi * u / side, 2 * np.pi * v / side
    points = np.c_[(2 + np.cos(b)) * np.cos(a), (2 + np.cos(b)) * np.sin(a), np.sin(b)]
    def job():
        return sj.Mesh(points, corners).face_areas.sum() / (8 * np.pi**2) - 1
start = time.perf_counter()
check = job()
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
print(time.perf_counter() - start, peak / (1e9 if sys.platform == "darwin" else 1e6), check)
"""

figure, (times, memory) = panels(2)
results = {}
for what, check in ("walkers", "standard errors off"), ("faces", "error of the area"):
    rows = []
    for size in (getattr(args, what) // k for k in (100, 10, 1)):
        output = subprocess.check_output(
            [sys.executable, "-c", MEASURE, what, str(size), str(args.seed)], text=True
        )
        rows.append(
            dict(
                zip(
                    (what, "seconds", "GB", check), (size, *map(float, output.split())), strict=True
                )
            )
        )
        print(rows[-1])
    results[what] = rows
    for axes, measure in (times, "seconds"), (memory, "GB"):
        axes.loglog([row[what] for row in rows], [row[measure] for row in rows], "o-", label=what)
times.set(xlabel="walkers or faces", ylabel="time, compilation included (s)")
memory.set(xlabel="walkers or faces", ylabel="peak memory (GB)")
times.legend()
save(args, figure, results)
