"""Are the steps that `simulate` chooses enough, and not many more, and do too few get a warning?

For each problem it walks with the chosen steps, which may be uneven, and then with fewer and fewer
equal ones, until the error is three tolerances. An error counts only as far as it exceeds two
standard errors.
"""

import re
import sys
import warnings

import jax
import numpy as np

import spherejax as sj

import _parent  # noqa: F401
from _common import flags, panels, save
from _known_answers import CASES as OF_FORCES
from _known_states import CASES as OF_STATES

CASES = OF_FORCES | OF_STATES
args = flags(__doc__, walkers=200_000, tolerance=0.01, only="")


def walk(case, n_steps):
    """The steps taken, the largest relative error with its noise, and whether it warned."""
    options = case.options | {
        "n_walkers": int(args.walkers * case.walkers),
        "tolerance": args.tolerance,
    }
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        try:
            run = sj.simulate(jax.random.key(args.seed), case.x0, case.tau, n_steps, **options)
        except ValueError:  # steps so large that walkers are lost
            return {"steps": n_steps, "equal": n_steps, "error": 1.0, "noise": 0.0, "warned": True}
    error, noise = max(
        (abs(values.mean() / exact - 1), values.std() / abs(exact) / np.sqrt(values.size))
        for values, exact in zip(case.measure(run), case.exact, strict=True)
    )
    found = {"error": error, "noise": noise, "warned": bool(caught)}
    return found | {"steps": steps_taken(run), "equal": run.n_steps * run.settings.get("parts", 1)}


def steps_taken(run):
    """In each interval of tau, on average, with every part of a split step counted."""
    extra = sum(parts - (stop - start) for start, stop, parts in run.settings.get("splits", []))
    return run.n_steps + round(extra / np.size(run.settings["tau"]))


def exceeds(row, tolerances):
    return row["error"] - 2 * row["noise"] > tolerances * args.tolerance


results, misses = {}, []
print(f"{'problem':26}chosen  error (%)     fewest  ratio")
for name in (name for name in CASES if re.search(args.only, name)):
    case = CASES[name]()
    rows = [walk(case, None)]
    while rows[-1]["equal"] > 1 and not exceeds(rows[-1], 3):
        rows.append(walk(case, int(rows[-1]["equal"] / 1.3)))
    chosen = rows[0]
    # Noise can only lower the fewest steps that suffice, so the ratio errs on the high side.
    enough = next((i for i, row in enumerate(rows) if exceeds(row, 1)), len(rows))
    fewest = rows[max(enough - 1, 0)]["equal"]
    verdicts = {
        "beyond its tolerance": exceeds(chosen, 1),
        "warned at the chosen steps": chosen["warned"],
        "over 4 times the fewest": chosen["steps"] > 4 * fewest,
        "silently wrong": any(exceeds(row, 3) and not row["warned"] for row in rows),
    }
    missed = [verdict for verdict, holds in verdicts.items() if holds]
    misses += [f"{name}: {verdict}" for verdict in missed]
    results[name] = {"walks": rows, "fewest": fewest, "missed": missed}
    error = f"{100 * chosen['error']:.2f} ± {100 * chosen['noise']:.2f}"
    print(
        f"{name:26}{chosen['steps']:6}  {error:12}{fewest:8}{chosen['steps'] / fewest:7.1f}",
        *missed,
        flush=True,
    )

figure, (errors, ratios) = panels(2)
figure.set_size_inches(11, 2 + 0.16 * len(results))
for warned, style, label in (False, "C0o", "silent"), (True, "C3x", "warned"):
    points = [
        (row["equal"] / result["walks"][0]["equal"], row["error"] / args.tolerance)
        for result in results.values()
        for row in result["walks"]
        if row["warned"] == warned
    ]
    errors.loglog(*zip(*points, strict=True), style, ms=4, label=label)
for height in 1, 3:
    errors.axhline(height, color="grey", ls=":")
errors.set(xlabel="steps given / equal steps chosen", ylabel="error / tolerance", ylim=(0.03, 30))
errors.legend()
ratios.barh(list(results), [r["walks"][0]["steps"] / r["fewest"] for r in results.values()])
ratios.axvline(4, color="grey", ls=":")
ratios.set(xlabel="steps chosen / fewest that suffice", ylim=(len(results), -1))
ratios.tick_params(axis="y", labelsize=8)
save(args, figure, results)
sys.exit("\n".join(misses) or None)
