"""How fast is spherejax, as ratios to other codes timed in the same run?"""

import subprocess
import sys
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

import spherejax as sj

import _parent  # noqa: F401
import _peers
from _common import best_times, flags, panels, save, timed

args = flags(
    __doc__,
    walkers=2_000_000,
    steps=16,
    points=1_000_000,
    rounds=5,
    geomstats_python=sys.executable,
    only="in_c,walks,costs,checks,spaces,kernels,draws,mesh",
)
key, north, rows = jax.random.key(args.seed), [0, 0, 1], []


def walk(
    n_walkers=args.walkers, n_steps=args.steps, space=sj.Sphere(), x0=None, tau=2.0, **options
):
    options = {"tolerance": np.inf} | options  # the section `checks` times the check
    x0 = np.asarray(space.origin) if x0 is None else x0
    run = partial(sj.simulate, key, x0, tau, n_steps, space=space, n_walkers=n_walkers, **options)
    return run, n_walkers * n_steps


def peer(make, work, *arguments):
    try:
        return make(*arguments), work
    except ImportError:
        return None


def compare(unit, contestants, ratios):
    """Time the contestants in turns, and record the rate of each relative to its baseline."""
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
        ratio = row["ratio"]
        line += (
            f"  {1 / ratio:6.2f} free steps"
            if row["against"] == "free"
            else f"  {ratio:6.2f} × {row['against']}"
        )
    if row.get("compile_seconds", 0) > 0.5:
        line += f"  (first call +{row['compile_seconds']:.1f} s)"
    print(f"{row['name']:36}{line}", flush=True)


def in_c():
    """Enough walkers that the start of the C program does not count."""
    n = 4 * args.walkers
    contestants = {
        "vectorised C": peer(_peers.c_walk, n * args.steps, n, args.steps, args.out),
        "S², as many walkers": walk(n),
    }
    compare("steps", contestants, {"S², as many walkers": "vectorised C"})


def walks():
    n, steps, few = args.walkers, args.steps, max(args.walkers // 20, 1)

    def jitted(key):
        return sj.simulate(key, north, 2.0, steps, n_walkers=n).positions

    variants = {
        "S², Legendre moment every step": walk(observe=sj.observers.legendre(2)),
        "S², 200-bin histogram at the end": walk(observe=sj.observers.histogram(200), every=steps),
        "S², under the user's jit": (partial(jax.jit(jitted), key), n * steps),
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
        | {long: walk(1000, 100_000)},
        dict.fromkeys(others, "NumPy") | dict.fromkeys(variants, "S²") | {long: "S²"},
    )
    command = [args.geomstats_python, Path(_peers.__file__), str(few), str(steps)]
    result = subprocess.run(command, capture_output=True, text=True)
    rate = None if result.returncode else few * steps / float(result.stdout.split()[-1])
    ratio = rate and rate / rates["NumPy"]
    report({"name": "geomstats", "unit": "steps", "rate": rate, "ratio": ratio, "against": "NumPy"})


def costs():
    """What one step of each kind costs, in free steps of τ = 0.1."""
    import trimesh

    ball, torus, south = trimesh.creation.icosphere(4), sj.surfaces.torus(2, 1), [0, 0, -1]
    step, few = partial(walk, args.walkers // 2, 32, tau=3.2), args.walkers // 8

    def scores(space):
        x, taus = (
            sj.sample_uniform(key, args.points, space=space),
            np.geomspace(1e-3, 3, args.points),
        )
        arguments = sj.sample(key, x, taus, space=space), x, jnp.asarray(taus)
        return partial(jax.jit(partial(sj.score, space=space)), *arguments), args.points

    works = {
        "a potential": step(potential=lambda x: -3 * x[2]),
        "a trap": step(absorb=sj.Cap(south, 0.5)),
        "outside a cap": step(reflect=sj.Cap(south, 0.5)),
        "inside a cap": step(reflect=~sj.Cap(north, 0.7)),
        "switching": step(
            carry=sj.carries.switching([[0, 2], [1, 0]]),
            diffusivity=lambda x, carry: jnp.array([1, 0.1])[carry],
        ),
        "a swimmer": step(carry=sj.carries.heading(1.0), drift=lambda x, carry: 2 * carry),
        "a rigid body": step(space=sj.Rotations(), diffusivity=[1, 2, 4]),
        "a user's wall": walk(few, 32, tau=3.2, reflect=lambda x: x[2] + 0.3 + 0.2 * x[0] * x[1]),
        "torus": walk(few, 32, torus, tau=3.2),
        "icosphere": walk(few, 32, sj.Mesh(ball.vertices, ball.faces), north, 32 * 0.05**2),
        "score on S²": scores(sj.Sphere(2)),
        "score on SO(3)": scores(sj.Rotations()),
    }
    compare("steps", {"free": step()} | works, dict.fromkeys(works, "free"))


def checks():
    """Each walk at its chosen steps. A new τ each time keeps the verdict from being reused."""
    torus, taus = sj.surfaces.torus(2, 1), iter(np.linspace(2, 2.01, 1000))
    for name, share, options in (
        ("potential", 1, {"x0": north, "potential": lambda x: -10 * x[2]}),
        ("trap", 1, {"x0": north, "absorb": sj.Cap([0, 0, -1], 0.1)}),
        ("wall", 0.1, {"x0": north, "reflect": ~sj.Cap(north, 0.7)}),
        ("torus", 0.1, {"x0": torus.origin, "space": torus}),
    ):
        n, steps = int(share * args.walkers / 2), sj.choose_steps(tau=2.01, **options)

        def run(tolerance, n=n, steps=steps, options=options):
            return sj.simulate(
                key, tau=next(taus), n_steps=steps, n_walkers=n, tolerance=tolerance, **options
            )

        plain, checked = f"{name}, unchecked", f"{name}, checked"
        walks = {plain: (partial(run, np.inf), n * steps), checked: (partial(run, 0.01), n * steps)}
        compare("steps", walks, {checked: plain})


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
        baseline = {"GeometricKernels": peer(series, few, y[:few], 0.1, False)}
        ratios = dict.fromkeys(others, "GeometricKernels under jit")
        compare(
            "values",
            baseline | others,
            ratios | {"GeometricKernels under jit": "GeometricKernels"},
        )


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


print(f"On {jax.device_count()} x {jax.devices()[0].device_kind}, JAX {jax.__version__}")
for section in in_c, walks, costs, checks, spaces, kernels, draws, mesh:
    if section.__name__ in args.only.split(","):
        section()

figure, axes = panels()
rated = [row for row in rows if row.get("rate")][::-1]
figure.set_size_inches(8, 1.5 + 0.25 * len(rated))
axes.barh([f"{row['name']} ({row['unit']})" for row in rated], [row["rate"] for row in rated])
axes.set(xscale="log", xlabel="steps, values or draws a second")
save(args, figure, rows)
