"""What does `first_passage` cost, in free steps, and against fixed steps of equal error?

Fixed steps would take hours to show an error of 0.5% on a small target. So a short walk from near
the target measures its effective radius, from which the error of the mean time follows.
"""

from functools import partial

import jax
import numpy as np
from scipy.optimize import brentq

import spherejax as sj

import _parent  # noqa: F401
import _peers
from _common import best_times, cores, flags, panels, save, timed
from _known_passages import NORTH, PASSAGES, SOUTH

args = flags(__doc__, walkers=500_000, rounds=3, error=0.005)
key, results = jax.random.key(args.seed), {"radii": {}, "speedup": {}}
ANGLE, BESIDE, SHORT = 0.01, 0.03, 0.0036
CELL = {"diffusivity": 0.5, "radius": 1, "start_angle": BESIDE}


def seconds_each(**jobs):
    """Each job is a function, and the number of walkers or steps in it."""
    times = best_times({name: job[0] for name, job in jobs.items()}, args.rounds)
    return [times[name] / job[1] for name, job in jobs.items()]


def searching(n_walkers, **options):
    return partial(sj.first_passage, key, n_walkers=n_walkers, **options), n_walkers


def stepping(n_walkers, tau_step, **options):
    options |= {"n_walkers": n_walkers, "tolerance": np.inf}
    return partial(sj.simulate, key, tau=32 * tau_step, n_steps=32, **options), 32 * n_walkers


def our_survival(n_steps):
    start, cap = [np.sin(BESIDE), 0, np.cos(BESIDE)], sj.Cap(NORTH, ANGLE)
    options = {"n_walkers": args.walkers, "absorb": cap, "tolerance": np.inf}
    return np.isinf(sj.simulate(key, start, SHORT, n_steps, **options).hit_times).mean()


def longest_step(survival):
    """The longest step τ, of those tried, that keeps the error of the mean time within `error`."""
    ladder = 144, 100, 72, 50, 36, 25, 18, 12, 9
    for fewest, n_steps in zip((np.nan, *ladder), ladder, strict=False):
        left = survival(n_steps)
        effective = brentq(
            lambda a, left=left: sj.applications.search_survival(SHORT, angle=a, **CELL) - left,
            ANGLE / 3,
            2 * ANGLE,
        )
        if abs(np.log(effective / ANGLE) / np.log(ANGLE / 2)) > args.error:
            return SHORT / fewest
    return SHORT / ladder[-1]


free = stepping(args.walkers, 0.1, x0=NORTH)
for angle in 1, 0.1, 0.01, 1e-3, 1e-4:
    search = searching(args.walkers, x0=NORTH, absorb=sj.Cap(SOUTH, angle))
    step, walker = seconds_each(free=free, search=search)
    results["radii"][angle] = {"free_steps": walker / step, "jumps": search[0]().moves}
    print(f"cap of {angle:<7g}{walker / step:5.0f} free steps, {1e-6 / walker:.2f} M walkers/s")

tau_step = longest_step(our_survival)
print(f"fixed steps may be {tau_step**0.5 / ANGLE:.2f} radii long")
for name in "cap of 0.01", "towards a cap", "torus", "patch on a square":
    options, exact = PASSAGES[name]()
    search = searching(args.walkers // (1 if name[:3] == "cap" else 10), **options)
    span = tau_step * (options["absorb"].angle / ANGLE) ** 2
    step, walker = seconds_each(steps=stepping(args.walkers // 10, span, **options), search=search)
    # `simulate` has to go on until nearly all have arrived.
    hits = search[0]()
    results["speedup"][name] = np.quantile(hits.times, 0.999) / span * step / walker
    error = f"{hits.mean / exact - 1:+.2%} ± {hits.stderr / exact:.2%}"
    print(
        f"{name:18}{results['speedup'][name]:8,.0f} × simulate, {error}, {walker * 1e6:.1f} µs each"
    )
    if name[:3] == "cap":
        ours, mean_time = walker, exact

try:
    theirs = partial(_peers.smoldyn_survival, args.walkers // 5, ANGLE, BESIDE, SHORT)
    span = longest_step(theirs)
    step = (timed(lambda: theirs(400))[1] - timed(lambda: theirs(100))[1]) / 300
    # It drops the molecules that have arrived, so each costs only its own steps.
    results["smoldyn"] = mean_time / span * step / (args.walkers // 5) / ours / cores()
    print(f"{'cap of 0.01':18}{results['smoldyn']:8,.0f} × Smoldyn, {span**0.5 / ANGLE:.2f} radii")
except ImportError:
    print("Smoldyn is missing")

# The caps cover 1% of the sphere, so a walker makes about as many jumps among any number of them.
starts, crowds = sj.sample_uniform(key, args.walkers // 5), {}
for count in 100, 10_000:
    caps = sj.Cap(sj.sample_uniform(jax.random.fold_in(key, count), count), 0.2 / count**0.5)
    crowds[f"{count} caps"] = searching(len(starts), x0=starts, absorb=caps)
few, many = seconds_each(**crowds)
results["10,000 caps over 100"] = many / few
print(f"a walker among 10,000 caps costs {many / few:.2f} of one among 100 ({few * 1e6:.1f} µs)")

for count in 2, 1000:
    caps = [sj.Cap(center, 0.01) for center in np.asarray(sj.sample_uniform(key, count))]
    for name, call in {
        "first_passage": partial(sj.first_passage, key, NORTH, caps),
        "simulate": partial(sj.simulate, key, NORTH, 1e-3, absorb=caps),
    }.items():
        results[f"{name}, {count} caps"] = first = timed(call)[1]
        print(f"first call of {name} with {count} caps: {first:.1f} s")

figure, axes = panels()
axes.semilogx(list(results["radii"]), [r["free_steps"] for r in results["radii"].values()], "o-")
axes.set(xlabel="radius of the target (rad)", ylabel="cost of a walker, in free steps", ylim=0)
save(args, figure, results)
