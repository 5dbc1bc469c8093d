"""Is the gradient of `run.mean` right, at the steps that the library chooses?

Each problem is differentiated with several keys. An error counts only as far as it exceeds three
standard errors, and may be twice the tolerance, since the steps are chosen for the mean itself.
"""

import sys

import jax
import numpy as np
from _known_gradients import PROBLEMS

import spherejax as sj

import _parent  # noqa: F401
from _common import flags, panels, save

args = flags(__doc__, walkers=10_000, keys=40, tolerance=0.01, only="")


def gradients(problem):
    """The number of steps, and a gradient for each key."""
    # A parameter of 0 may switch its term off, and the steps must resolve that term.
    physics = problem.walk(problem.at or 0.3)
    del physics["observe"]
    steps = problem.steps or sj.choose_steps(**physics, tolerance=args.tolerance)

    def mean(p, key):
        sizes = {"n_steps": steps, "every": int(steps), "n_walkers": args.walkers}
        return sj.simulate(key, **problem.walk(p), **sizes).mean[-1].ravel()[0]

    gradient = jax.jit(jax.grad(mean))
    keys = jax.random.split(jax.random.key(args.seed), args.keys)
    return int(steps), np.array([gradient(problem.at, key) for key in keys], float)


results = {}
print(f"{'problem':26}steps    right  error (%)     scatter (%)")
for name in (name for name in PROBLEMS if any(part in name for part in args.only.split("|"))):
    (steps, found), right = gradients(PROBLEMS[name]), PROBLEMS[name].slope
    error, scatter = found.mean() / right - 1, found.std(ddof=1) / abs(right)
    noise = scatter / np.sqrt(args.keys)
    missed = not abs(error) - 3 * noise <= 2 * args.tolerance
    results[name] = {
        "steps": steps,
        "right": right,
        "error": error,
        "noise": noise,
        "missed": missed,
    }
    shown = f"{100 * error:5.1f} ± {100 * noise:.1f}"
    print(
        f"{name:26}{steps:5}{right:9.4f}  {shown:14}{100 * scatter:5.1f}",
        "MISSED" * missed,
        flush=True,
    )
    jax.clear_caches()

figure, axes = panels()
figure.set_size_inches(7, 1.5 + 0.2 * len(results))
errors, noises = (
    100 * np.array([row[key] for row in results.values()]) for key in ("error", "noise")
)
axes.axvspan(-200 * args.tolerance, 200 * args.tolerance, color="0.9")
axes.errorbar(errors, list(results), xerr=2 * noises, fmt="o", ms=3)
axes.set(xlabel="error of the gradient (%), ± 2 standard errors", ylim=(len(results), -1))
save(args, figure, results)
sys.exit(any(row["missed"] for row in results.values()))
