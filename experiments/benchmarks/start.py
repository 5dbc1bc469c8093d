"""How long does the first result take in a new process, counted from the end of `import jax`?"""

import os
import subprocess
import sys
import tempfile

import _parent  # noqa: F401
from _common import flags, panels, save

args = flags(__doc__, rounds=3, only="")
BASELINE = "a five-line JAX walk"
PLAIN_WALK = """
def step(x, key):
    x = x + 0.35 * jax.random.normal(key, x.shape)
    return x / jax.numpy.linalg.norm(x, axis=1, keepdims=True), None
walk = jax.jit(lambda key: jax.lax.scan(step, jax.numpy.ones((1000, 3)), jax.random.split(key, 8)))
walk(jax.random.key(0))[0].block_until_ready()"""
ours = """
import spherejax as sj
key, north, field = jax.random.key(0), [0, 0, 1], lambda x: -3 * x[2]
trap, wall = sj.Cap([1, 0, 0], 0.3), sj.Cap([0, 0, -1], 0.5)
jax.block_until_ready(sj.{})""".format
FULL = ours("simulate(key, north, 1, n_walkers=1000, potential=field, absorb=trap, reflect=wall)")
COMMAND = ["reproduce", "--out", str(args.out / "reproduce")]
PROGRAMS = {
    BASELINE: PLAIN_WALK,
    "a free walk": ours("simulate(key, north, 1, 8, n_walkers=1000)"),
    "a force, a trap and a wall": FULL,
    "the same, with a warm cache": FULL,
    "first_passage with a force": ours(
        "first_passage(key, north, trap, n_walkers=1000, potential=field)"
    ),
    "a walk on the torus": ours(
        "simulate(key, [3, 0, 0], 1, n_walkers=1000, space=sj.surfaces.torus(2, 1))"
    ),
    "sample": ours("sample(key, north, 1)"),
    "spherejax reproduce": f"from spherejax.cli.main import main; main({COMMAND})",
}


def seconds(name, folder):
    # An installed package has its bytecode, even where Python is told to write none.
    environment = os.environ | {"PYTHONPYCACHEPREFIX": folder, "PYTHONDONTWRITEBYTECODE": ""}
    environment |= {
        "JAX_ENABLE_COMPILATION_CACHE": str("warm" in name),
        "JAX_COMPILATION_CACHE_DIR": folder,
        "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
    }
    script = f"import jax, time; t = time.perf_counter()\n{PROGRAMS[name]}\n"
    command = [sys.executable, "-c", script + "print(time.perf_counter() - t)"]
    done = subprocess.run(command, check=True, capture_output=True, env=environment)
    return float(done.stdout.split()[-1])


names = [name for name in PROGRAMS if name == BASELINE or args.only in name]
with tempfile.TemporaryDirectory() as caches:  # the first lap fills them
    laps = [{name: seconds(name, caches) for name in names} for _ in range(1 + args.rounds)]
best = {name: min(lap[name] for lap in laps) for name in names}
for name, time in best.items():
    print(f"{name:32}{time:6.2f} s  {time / best[BASELINE]:5.1f} × {BASELINE}")

figure, axes = panels()
axes.barh(names[::-1], [best[name] / best[BASELINE] for name in names[::-1]])
axes.set(xlabel="first result, in five-line JAX walks")
save(args, figure, [{"name": name, "seconds": time} for name, time in best.items()])
