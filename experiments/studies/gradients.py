"""Is the gradient of `run.mean` right?

Each problem is differentiated with several keys, at the steps that the library chooses for the mean
itself. If that warns of too few steps, it is differentiated again with as many as the warning asks
for. The gradient must then be within two tolerances, with no warning. An error counts only as far
as it exceeds three standard errors.
"""

import re
import sys
import warnings

import jax
import numpy as np
from _known_gradients import PROBLEMS

import spherejax as sj

import _parent  # noqa: F401
from _common import flags, panels, save

args = flags(__doc__, walkers=10_000, keys=40, tolerance=0.01, only="")


def chosen_steps(problem):
    # A parameter of 0 may switch its term off, and the steps must resolve that term.
    physics = problem.walk(problem.at or 0.3)
    del physics["observe"]
    return problem.steps or int(sj.choose_steps(**physics, tolerance=args.tolerance))


def measured(problem, steps):
    """The relative error of the gradient, and its standard error."""

    def mean(p, key):
        sizes = {"n_steps": steps, "every": steps, "n_walkers": args.walkers}
        run = sj.simulate(key, **problem.walk(p), **sizes, tolerance=args.tolerance)
        return run.mean[-1].ravel()[0]

    gradient = jax.jit(jax.grad(mean))
    keys = jax.random.split(jax.random.key(args.seed), args.keys)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        ratios = np.array([gradient(problem.at, key) for key in keys], float) / problem.slope
    said = "; ".join({str(each.message) for each in caught if each.category is UserWarning})
    error, noise = ratios.mean() - 1, ratios.std(ddof=1) / np.sqrt(args.keys)
    is_right = abs(error) - 3 * noise <= 2 * args.tolerance and not said
    return {"steps": steps, "error": error, "noise": noise, "is_right": is_right, "warning": said}


results = {}
print(f"{'problem':30}   right  steps  error (%)")
for name in (name for name in PROBLEMS if any(part in name for part in args.only.split("|"))):
    problem = PROBLEMS[name]
    rows = results[name] = [measured(problem, chosen_steps(problem))]
    if advice := re.search(r"n_steps by at least (\d+)", rows[0]["warning"]):
        rows.append(measured(problem, int(advice[1]) * rows[0]["steps"]))
    cells = (f"{r['steps']:6}{100 * r['error']:6.1f} ± {100 * r['noise']:.1f}" for r in rows)
    print(
        f"{name:30}{problem.slope:8.4f}",
        *cells,
        "" if rows[-1]["is_right"] else "MISSED",
        flush=True,
    )

figure, axes = panels()
figure.set_size_inches(7, 1.5 + 0.2 * len(results))
axes.axvspan(-200 * args.tolerance, 200 * args.tolerance, color="0.9")
for attempt, label in enumerate(["chosen steps", "as many as a warning asks for"]):
    found = {name: rows[attempt] for name, rows in results.items() if attempt < len(rows)}
    errors, noises = ([100 * row[key] for row in found.values()] for key in ("error", "noise"))
    axes.errorbar(errors, list(found), xerr=2 * np.array(noises), fmt="o", ms=3, label=label)
axes.set(xlabel="error of the gradient (%), ± 2 standard errors", ylim=(len(results), -1))
axes.legend()
save(args, figure, results)
sys.exit(not all(rows[-1]["is_right"] for rows in results.values()))
