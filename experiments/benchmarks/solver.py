"""How fast is `sj.solve`: beside walkers and scikit-fem, with gradients, and on large meshes?

Each call has a slightly different number, so that none reuses the factors of the one before.
"""

import itertools
import subprocess
import sys
from functools import partial

import jax
import numpy as np

import spherejax as sj

import _parent  # noqa: F401
from _common import best_times, flags, panels, save, timed
from _finite_volumes import NORTH, PI, SOUTH
from _known_passages import on_the_sphere
from _known_rare_events import RARE_EVENTS

args = flags(__doc__, walkers=20_000, vertices=1_000_000, only="walkers,peer,warm,gradients,sizes")
NEARLY_ONE = (1 + 1e-6 * k for k in itertools.count())


def passage(height, angle, **options):
    potential = lambda x: -height * x[2] ** 2  # noqa: E731
    return sj.solve.passage(NORTH, sj.Cap(SOUTH, angle), potential=potential, **options)


def walkers():
    """A mean time to 0.1%. The walkers' time is scaled from fewer of them to that noise."""
    rows = {}
    for height, angle in (1.0, 0.1), (3.0, 0.5):
        options = on_the_sphere(angle, lambda x, h=height: -h * x[2] ** 2).options
        walk = partial(
            sj.first_passage, jax.random.key(args.seed), n_walkers=args.walkers, **options
        )
        solve = lambda h=height, a=angle: passage(h * next(NEARLY_ONE), a).mean  # noqa: E731
        times, hits = best_times({"walk": walk, "solve": solve}, 2), walk()
        ratio = times["walk"] * (hits.stderr / hits.mean / 1e-3) ** 2 / times["solve"]
        rows[f"{height:g} kT, a cap of {angle:g}"] = {
            "seconds": times["solve"],
            "ratio": float(ratio),
        }
    return rows


def by_scikit_fem(height, degree, refinements):
    """The hemisphere is the unit disc under the stereographic map, which keeps the Laplacian."""
    import skfem
    from skfem.helpers import dot, grad

    element = getattr(skfem, f"ElementTriP{degree}")()
    mesh = (skfem.MeshTri if degree == 1 else skfem.MeshTri2).init_circle(refinements)
    basis = skfem.Basis(mesh, element)
    stretch = 2 / (1 + (np.asarray(basis.global_coordinates()) ** 2).sum(0))
    weight = np.exp(height * (stretch - 1) ** 2)
    matrix = skfem.BilinearForm(lambda u, v, _: weight * dot(grad(u), grad(v)) / 2).assemble(basis)
    load = skfem.LinearForm(lambda v, _: weight * stretch**2 * v).assemble(basis)
    times = skfem.solve(*skfem.condense(matrix, load, D=basis.get_dofs()))
    return times[(basis.doflocs**2).sum(0).argmin()]


def peer():
    """scikit-fem gets its fastest degree and coarsest mesh that are as accurate, if it has any."""
    try:
        import skfem  # noqa: F401
    except ImportError:
        return {"scikit-fem": "is not installed"}
    rows = {}
    for height in 5.0, 10.0, 20.0, 40.0:
        exact = on_the_sphere(PI / 2, lambda x, h=height: -h * x[2] ** 2).mean
        with jax.enable_x64(True):
            error = abs(float(passage(height, PI / 2).mean) / exact - 1)
            calls = {"ours": lambda h=height: passage(h * next(NEARLY_ONE), PI / 2).mean}
            for degree, most in (1, 7), (2, 6), (4, 5):
                errors = (
                    abs(by_scikit_fem(height, degree, n) / exact - 1) for n in range(1, most + 1)
                )
                if level := next((n for n, e in enumerate(errors, 1) if e <= error), None):
                    calls[degree] = lambda h=height, d=degree, n=level: by_scikit_fem(h, d, n)
            times = best_times(calls)
        ours = times.pop("ours")
        rows[f"{height:g} kT"] = {
            "error": error,
            "seconds": ours,
            "ratio": min(times.values(), default=np.inf) / ours,
        }
    return rows


def warm():
    rows = {}
    for name, (function, *arguments) in RARE_EVENTS.items():
        function(*arguments)
        for count in range(1, 4):  # these displace the factors that are kept
            sj.solve.rates(1, space=sj.Angles(1), decay=next(NEARLY_ONE) * count)
        rows[name] = {"seconds": timed(lambda f=function, a=arguments: f(*a))[1]}
    return rows


def gradients():
    def curve(height, angle, **options):
        potential = lambda x: -height * x[2] ** 2  # noqa: E731
        regions = {"absorb": sj.Cap(SOUTH, angle), "potential": potential}
        return sj.solve.evolve(NORTH, np.linspace(1, 20, 20), **regions, **options)

    rows = {}
    for name, solve, read in ("passage", passage, "mean"), ("evolve", curve, "survival"):
        fixed = {"resolution": solve(4.0, 0.1).resolution}
        value = lambda *a, s=solve, r=read, f=fixed: getattr(s(*a, **f), r).sum()  # noqa: E731
        compiled = {"value": jax.jit(value), "both": jax.jit(jax.value_and_grad(value, (0, 1)))}
        times = best_times(
            {k: lambda f=f: f(4 * next(NEARLY_ONE), 0.1) for k, f in compiled.items()}
        )
        rows[name] = {"seconds": times["value"], "ratio": times["both"] / times["value"]}
    return rows


# Each size runs in a process of its own, so that its peak memory is its own.
ON_A_TORUS = """
import resource, sys, time
import numpy as np, spherejax as sj
side = int(int(sys.argv[1]) ** 0.5)
u, v = np.indices((side, side)).reshape(2, -1)
corners = (u[:, None] + [0, 1, 1, 0]) % side * side + (v[:, None] + [0, 0, 1, 1]) % side
a, b = 2 * np.pi * u / side, 2 * np.pi * v / side
mesh = sj.Mesh(np.c_[(2 + np.cos(b)) * np.cos(a), (2 + np.cos(b)) * np.sin(a), np.sin(b)], corners)
start = time.perf_counter()
sj.solve.passage([-1, 0, 0], sj.Cap([3, 0, 0], 0.5), space=mesh, potential=lambda x: x[2])
peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
print(time.perf_counter() - start, peak / (1e9 if sys.platform == "darwin" else 1e6))
"""


def sizes():
    rows = {}
    for count in args.vertices // 16, args.vertices // 4, args.vertices:
        output = subprocess.check_output([sys.executable, "-c", ON_A_TORUS, str(count)], text=True)
        rows[f"{count:,} vertices"] = dict(
            zip(("seconds", "GB"), map(float, output.split()), strict=True)
        )
    return rows


results = {}
for part in (
    part for part in (walkers, peer, warm, gradients, sizes) if part.__name__ in args.only
):
    results[part.__name__] = part()
    for name, row in results[part.__name__].items():
        shown = row if isinstance(row, str) else ", ".join(f"{k} {v:.3g}" for k, v in row.items())
        print(f"{part.__name__}: {name}: {shown}", flush=True)

seconds = {
    f"{part}: {name}": row["seconds"]
    for part, rows in results.items()
    for name, row in rows.items()
    if isinstance(row, dict)
}
figure, axes = panels()
figure.set_size_inches(7, 1.5 + 0.2 * len(seconds))
axes.semilogx(list(seconds.values()), list(seconds), "o")
axes.set(xlabel="seconds a solve", ylim=(len(seconds), -1))
save(args, figure, results)
