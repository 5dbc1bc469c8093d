"""Is a region right whichever function describes it, as a trap and as a wall, in both loops?

A call is right, warned, refused or SILENTLY WRONG, and the study fails on the last. `simulate` has
to give the chance of survival to 1%, and `first_passage` the mean time to 0.5%, beyond three
standard errors. No walker may end beyond a wall.
"""

import re
import sys
import warnings
from collections import Counter

import jax
import numpy as np
from _awkward_regions import CASES

import spherejax as sj

import _parent  # noqa: F401
from _common import flags, panels, save, timed

args = flags(__doc__, walkers=16_000, only="")
KEY, WRONG = jax.random.key(args.seed), "SILENTLY WRONG"


def simulated(problem, **options):
    run = sj.simulate(KEY, tau=problem.tau, **options)
    alive = np.isinf(run.hit_times)
    noise = np.sqrt((1 / problem.survival - 1) / alive.size)
    return alive.mean() / problem.survival - 1, noise, 0.01, run.positions, run.n_steps


def passed(problem, **options):
    hits = sj.first_passage(KEY, **options)
    error, noise = hits.mean / problem.mean - 1, hits.stderr / problem.mean
    return error, noise, 0.005, hits.positions, hits.moves


def judged(case, role, loop):
    problem = case.as_trap if role == "trap" else case.as_wall
    count = int(args.walkers * case.walkers)
    regions = {"absorb": case.function}
    if role == "wall":
        regions = {"absorb": case.target, "reflect": case.function}
    x0 = np.resize(problem.x0, (count, problem.x0.shape[-1]))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        try:
            error, noise, allowed, ends, steps = loop(problem, x0=x0, space=case.space, **regions)
        except ValueError as refusal:
            return {"verdict": "refused", "message": str(refusal)}
    leaked = int((case.depth(np.asarray(ends)) > 1e-3).sum()) if role == "wall" else 0
    is_right = abs(error) <= allowed + 3 * noise and not leaked
    said = [str(each.message) for each in caught if each.category is UserWarning]
    return {
        "verdict": "warned" if said else "right" if is_right else WRONG,
        "message": "; ".join(said + [f"{leaked} beyond the wall"] * bool(leaked)),
        "error": 100 * float(error),
        "noise": 100 * float(noise),
        "steps": float(steps),
    }


results = {}
for name, case in CASES.items():
    for role in ["trap"] + ["wall"] * (case.as_wall is not None):
        for method, loop in ("simulate", simulated), ("first_passage", passed):
            if not re.search(args.only, title := f"{name}: {role}, {method}"):
                continue
            row, seconds = timed(lambda c=case, r=role, f=loop: judged(c, r, f))
            results[title] = row
            figures = "{error:+6.2f} ± {noise:.2f}% {steps:6.0f} steps".format_map(
                {"error": np.nan, "noise": np.nan, "steps": np.nan} | row
            )
            print(
                f"{title:43}{figures} {seconds:4.0f} s", row["verdict"], row["message"], flush=True
            )
print(*(f"{n} {verdict}" for verdict, n in Counter(r["verdict"] for r in results.values()).items()))

figure, axes = panels()
shown = {title: row for title, row in results.items() if row["verdict"] in ("right", WRONG)}
figure.set_size_inches(8, 1.5 + 0.16 * len(shown))
errors, noises = ([row[key] for row in shown.values()] for key in ("error", "noise"))
axes.errorbar(errors, list(shown), xerr=noises, fmt="o", ms=3)
axes.axvline(0, color="grey", ls=":")
axes.tick_params(axis="y", labelsize=7)
axes.set(xlabel="error (%), ± one standard error", ylim=(len(shown), -1))
save(args, figure, results)
sys.exit("\n".join(title for title, row in results.items() if row["verdict"] == WRONG) or None)
