"""Is `sj.solve` within its tolerance, on rare events and on the walkers' own problems?

The problems of the other studies are taken as they are, wherever the solver takes their space. A
result may be off by the tolerance, and by the error of its reference where that is known to be
larger. The study fails on a result that is further off with no warning.
"""

import re
import sys
import warnings
from collections import Counter
from functools import partial
from types import SimpleNamespace

import jax
import numpy as np
from _awkward_regions import CASES as REGIONS
from _known_gradients import PROBLEMS as GRADIENTS

import spherejax as sj

import _parent  # noqa: F401
from _common import flags, panels, save, timed
from _known_answers import CASES as WALKS
from _known_passages import PASSAGES
from _known_rare_events import RARE_EVENTS

args = flags(__doc__, tolerance=1e-3, only="")
OPTIONS, WRONG = {"tolerance": args.tolerance}, "WRONG"
# These references are of a sphere or a disc that the mesh only approximates, or are asymptotic.
ROUGH = "icosphere|mesh disc|mesh, |a bridge|reverse-time|beside a large trap"


def of_passage(make):
    options, exact = make()
    return sj.solve.passage(options.pop("x0"), **options, **OPTIONS).mean, exact


def of_walk(make):
    """The study's own measure of a run is applied to the survivors, and to those absorbed."""
    case = make()
    count, end = len(case.exact), np.max(case.tau)

    def measured(positions, times, region):
        run = SimpleNamespace(positions=positions, hit_times=times, hit_region=region)
        return np.stack([np.ravel(values) for values in case.measure(run)], -1).astype(np.float32)

    def of_survivors(x):
        rows = np.reshape(x, (-1, x.shape[-1]))
        values = measured(rows, np.full(len(rows), np.inf), np.full(len(rows), -1))
        return values.reshape(*x.shape[:-1], count)

    def observe(walker):
        like, x = jax.ShapeDtypeStruct((count,), np.float32), walker.x.astype(np.float32)
        return jax.pure_callback(of_survivors, like, x, vmap_method="expand_dims")

    times = np.linspace(0, end, 401)[1:] if "absorb" in case.options else case.tau
    out = sj.solve.evolve(case.x0, times, observe, **case.options, **OPTIONS)
    found, middles = np.array(out.mean[-1], float), np.array(out.times[1:] + out.times[:-1]) / 2
    for region, gains in enumerate(np.diff(np.array(out.shares, float), axis=0).T):
        starts = np.tile(case.x0, (len(middles), 1))
        found += gains @ measured(starts, middles, np.full(len(middles), region))
    # The solver does not tell where on a trap walkers land, which one problem also asks.
    first = int(make is WALKS["leaving a hemisphere"])
    return found[first:], case.exact[first:]


def of_region(case, role):
    problem, regions = case.as_trap, {"absorb": case.function}
    if role == "wall":
        problem, regions = case.as_wall, {"absorb": case.target, "reflect": case.function}
    if problem.x0.ndim > 1:  # the starts are drawn from the slowest mode
        return sj.solve.rates(1, space=case.space, **regions, **OPTIONS).rates, 1 / problem.mean
    return sj.solve.passage(problem.x0, space=case.space, **regions, **OPTIONS).mean, problem.mean


def of_gradient(problem):
    def mean(p):
        options = problem.walk(p)
        if "carry" in options:
            raise ValueError("space must be without a carry")
        return sj.solve.evolve(options.pop("x0"), **options, **OPTIONS).mean[-1].ravel()[0]

    return jax.grad(mean)(problem.at), problem.slope


def judged(name, compute):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        try:
            found, exact = compute()
        except ValueError as refusal:
            is_other = re.match("space must be|the implicit surface is not closed", str(refusal))
            return {"verdict": "other space" if is_other else "refused", "message": str(refusal)}
    errors = np.ravel(np.asarray(found, float) / exact - 1)
    error = float(errors[abs(errors).argmax()])
    is_right = abs(error) <= args.tolerance + (0.01 if re.search(ROUGH, name) else 0)
    said = "; ".join(str(each.message) for each in caught if each.category is UserWarning)
    return {
        "verdict": "warned" if said else "right" if is_right else WRONG,
        "error": error,
        "message": said,
    }


problems = {
    **{f"rare: {name}": partial(*call, **OPTIONS) for name, call in RARE_EVENTS.items()},
    **{f"passage: {name}": partial(of_passage, make) for name, make in PASSAGES.items()},
    **{f"walk: {name}": partial(of_walk, make) for name, make in WALKS.items()},
    **{
        f"region: {name}, {role}": partial(of_region, case, role)
        for name, case in REGIONS.items()
        for role in ["trap"] + ["wall"] * (case.as_wall is not None)
    },
    **{f"gradient: {name}": partial(of_gradient, each) for name, each in GRADIENTS.items()},
}
results = {}
for name in (name for name in problems if re.search(args.only, name)):
    row, seconds = timed(partial(judged, name, problems[name]))
    if row["verdict"] != "other space":
        results[name] = row
        error = f"{row.get('error', np.nan):+9.1e} {seconds:4.0f} s"
        print(f"{name:44}{error}", row["verdict"], row["message"], flush=True)
print(*(f"{n} {verdict}" for verdict, n in Counter(r["verdict"] for r in results.values()).items()))

shown = {name: abs(row["error"]) for name, row in results.items() if "error" in row}
halves = np.array_split(list(shown), 2)
figure, columns = panels(2)
figure.set_size_inches(12, 1.5 + 0.13 * len(halves[0]))
for axes, names in zip(columns, filter(len, halves), strict=False):
    axes.semilogx([max(shown[name], 1e-8) for name in names], names, "o", ms=3)
    axes.axvline(args.tolerance, color="grey", ls=":")
    axes.tick_params(axis="y", labelsize=7)
    axes.set(
        xlabel="relative difference from the reference", xlim=(5e-9, 0.1), ylim=(len(names), -1)
    )
save(args, figure, results)
sys.exit("\n".join(name for name, row in results.items() if row["verdict"] == WRONG) or None)
