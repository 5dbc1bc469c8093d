"""How fast is spherejax, as ratios to other codes timed in the same run?"""

import subprocess
import sys
import time
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import spherejax as sj

import _peers
from _common import best_times, flags, panels, save, timed

args = flags(
    __doc__,
    walkers=2_000_000,
    steps=16,
    points=1_000_000,
    rounds=5,
    geomstats_python=sys.executable,
    only="walks,spaces,kernels,draws,mesh,start",
)
key, north, rows = jax.random.key(args.seed), [0, 0, 1], []


def walk(
    n_walkers=args.walkers, n_steps=args.steps, space=sj.Sphere(), x0=None, tau=2.0, **options
):
    x0 = np.asarray(space.origin) if x0 is None else x0
    run = partial(sj.simulate, key, x0, tau, n_steps, space=space, n_walkers=n_walkers, **options)
    return run, n_walkers * n_steps


def peer(make, work, *arguments):
    try:
        return make(*arguments), work
    except ImportError:
        return None


def compare(unit, contestants, ratios):
    """Time the contestants in turns, and record the rate of each over that of its yardstick."""
    present = {name: entry for name, entry in contestants.items() if entry}
    first = {name: timed(function)[1] for name, (function, _) in present.items()}
    warm = best_times({name: entry[0] for name, entry in present.items()}, args.rounds)
    rates = {name: work / warm[name] for name, (_, work) in present.items()}
    for name in contestants:
        row = {"name": name, "unit": unit, "rate": rates.get(name), "against": ratios.get(name)}
        if name in rates:
            row["compile_seconds"] = max(first[name] - warm[name], 0)
            row["ratio"] = rates[name] / rates[ratios[name]] if ratios.get(name) in rates else None
        report(row)
    return rates


def report(row):
    rows.append(row)
    line = "missing" if row["rate"] is None else f"{row['rate'] / 1e6:8.2f} M {row['unit']}/s"
    if row.get("ratio"):
        line += f"  {row['ratio']:6.2f} × {row['against']}"
    if row.get("compile_seconds", 0) > 0.5:
        line += f"  (first call +{row['compile_seconds']:.1f} s)"
    print(f"{row['name']:36}{line}", flush=True)


def walks():
    n, steps, few = args.walkers, args.steps, max(args.walkers // 20, 1)
    one = jax.devices()[:1]
    variants = {
        "S², Legendre moment every step": walk(observe=sj.observers.legendre(2)),
        "S², 200-bin histogram at the end": walk(observe=sj.observers.histogram(200), every=steps),
        "S², potential": walk(potential=lambda x: -3 * x[2]),
        "S², absorbing cap": walk(absorb=sj.Cap([0, 0, -1], 0.5)),
        "S², reflecting cap": walk(few, reflect=sj.Cap([0, 0, -1], 0.5)),
        "S², one device": walk(devices=one),
        "S², ten times the walkers": walk(
            10 * n, keep="none", observe=sj.observers.legendre(1), every=steps
        ),
    }
    others = {
        "S²": walk(),
        "numba": peer(_peers.numba_walk, n * steps, n, steps, 2.0),
        "wanderwalk": peer(_peers.wanderwalk_walk, few * steps, few, steps, 2.0),
    }
    long = "S², 1,000 walkers, 100,000 steps"
    rates = compare(
        "steps",
        {"NumPy": (_peers.numpy_walk(n, steps, 2.0), n * steps), **others, **variants}
        | {long: walk(1000, 100_000, devices=one)},
        dict.fromkeys(others, "NumPy") | dict.fromkeys(variants, "S²") | {long: "S², one device"},
    )
    command = [args.geomstats_python, Path(_peers.__file__), str(few), str(steps)]
    result = subprocess.run(command, capture_output=True, text=True)
    rate = None if result.returncode else few * steps / float(result.stdout.split()[-1])
    ratio = rate and rate / rates["NumPy"]
    report({"name": "geomstats", "unit": "steps", "rate": rate, "ratio": ratio, "against": "NumPy"})


def spaces():
    for name, space, dtype in (
        ("S², float64", sj.Sphere(2), np.float64),
        ("S³", sj.Sphere(3), np.float32),
        ("H²", sj.Hyperbolic(2), np.float32),
        ("S¹²⁷", sj.Sphere(127), np.float32),
    ):
        n, tau = max(2 * args.walkers // (space.dim + 1), 1), 2 / space.dim
        numpy = _peers.numpy_walk(n, args.steps, tau, space.dim, space.curvature, dtype)
        with jax.enable_x64(dtype is np.float64):
            contestants = {
                f"NumPy on {name}": (numpy, n * args.steps),
                name: walk(n, space=space, tau=tau),
            }
            compare("steps", contestants, {name: f"NumPy on {name}"})


def kernels():
    with jax.enable_x64(True):
        n, few = args.points, max(args.points // 10, 1)
        y, taus = sj.sample_uniform(key, n), jnp.geomspace(1e-3, 3, n)
        log_prob, series = jax.jit(sj.log_prob), _peers.geometric_kernels_values
        others = {
            "GeometricKernels under jit": peer(series, n, y, 0.1, True),
            "log_prob, one τ": (partial(log_prob, y, y[0], 0.1), n),
            "log_prob, a τ per entry": (partial(log_prob, y, y[0], taus), n),
        }
        yardstick = {"GeometricKernels": peer(series, few, y[:few], 0.1, False)}
        compare("values", yardstick | others, dict.fromkeys(others, "GeometricKernels"))


@jax.jit
def geodesic_random_walk(x, taus):
    def step(x, step_key):
        v = jax.random.normal(step_key, x.shape) * jnp.sqrt(taus / 100)[:, None]
        v -= (v * x).sum(-1, keepdims=True) * x
        length = jnp.linalg.norm(v, axis=-1, keepdims=True)
        return jnp.cos(length) * x + jnp.sinc(length / jnp.pi) * v, None

    return jax.lax.scan(step, x, jax.random.split(key, 100))[0]


def draws():
    n = max(args.points // 10, 1)
    x, taus = sj.sample_uniform(key, n), jnp.geomspace(1e-3, 3, n)
    contestants = {
        "100-step walk in JAX": (partial(geodesic_random_walk, x, taus), n),
        "sample, a τ per entry": (partial(sj.sample, key, x, taus), n),
    }
    compare("draws", contestants, {"sample, a τ per entry": "100-step walk in JAX"})


def mesh():
    import trimesh

    ball, n = trimesh.creation.icosphere(4), max(args.walkers // 10, 1)
    space = sj.Mesh(ball.vertices, ball.faces)
    tracer = peer(_peers.potpourri3d_walk, n // 4, ball.vertices, ball.faces, n // 4, 0.05)
    ours = walk(n, space=space, x0=north, tau=args.steps * 0.05**2)
    compare("steps", {"potpourri3d": tracer, "mesh": ours}, {"mesh": "potpourri3d"})


def start():
    code = "import jax, spherejax as sj; print(sj.simulate(jax.random.key(0), [0, 0, 1], 1, 8, n_walkers=1000).positions)"  # noqa: E501
    laps = []
    for _ in range(3):
        begun = time.perf_counter()
        subprocess.run([sys.executable, "-c", code], check=True, capture_output=True)
        laps.append(time.perf_counter() - begun)
    rows.append({"name": "a new process to its first result", "seconds": min(laps)})
    print(f"{rows[-1]['name']:36}{min(laps):8.2f} s")


print(f"On {jax.device_count()} x {jax.devices()[0].device_kind}, JAX {jax.__version__}")
for section in walks, spaces, kernels, draws, mesh, start:
    if section.__name__ in args.only.split(","):
        section()

figure, axes = panels()
rated = [row for row in rows if row.get("rate")][::-1]
figure.set_size_inches(8, 1.5 + 0.25 * len(rated))
axes.barh([f"{row['name']} ({row['unit']})" for row in rated], [row["rate"] for row in rated])
axes.set(xscale="log", xlabel="steps, values or draws a second")
save(args, figure, rows)
