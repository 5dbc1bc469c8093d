"""How fast is a switching walk beside Smoldyn, when each takes the steps that an error of 1% needs?

The walkers switch between the factors 1 and 0.1 on D, and ⟨z⟩ at τ = 1 has a closed form.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from scipy.linalg import expm

import spherejax as sj

import _parent  # noqa: F401
import _peers
from _common import best_times, cores, flags, panels, save

args = flags(__doc__, walkers=400_000)
RATES, FACTORS = np.array([[-2.0, 2], [1, -1]]), [1, 0.1]
FEW = 20_000  # molecules in a run of Smoldyn, which takes a time quadratic in that to place them
EXACT = expm(RATES - np.diag(FACTORS))[0].sum()


def ours(n_steps):
    run = sj.simulate(
        jax.random.key(args.seed),
        [0, 0, 1],
        1.0,
        n_steps,
        n_walkers=args.walkers,
        carry=sj.carries.switching(RATES),
        diffusivity=lambda x, carry: jnp.array(FACTORS)[carry],
        tolerance=np.inf,
    )
    return float(run.positions[:, 2].mean())


def errors_until_small(walk):
    """The relative error at more and more steps, until it is within 1%."""
    errors, n_steps = {}, 1
    while not errors or abs([*errors.values()][-1]) > 0.01:
        errors[n_steps] = walk(n_steps) / EXACT - 1
        n_steps += max(n_steps // 3, 1)
    return errors


def theirs(n_steps, runs=args.walkers // 2 // FEW):
    walk = partial(_peers.smoldyn_switching, FEW, RATES, FACTORS, 1.0, n_steps)
    return np.mean([walk(seed + 1) for seed in range(runs)])


def seconds_a_step(walk, n_walkers):
    """By a difference, which leaves out Smoldyn's start and its placing of the molecules."""
    times = best_times({n: partial(walk, n) for n in (10, 1010)})
    return (times[1010] - times[10]) / 1000 / n_walkers


walks = {"spherejax": (ours, ours, args.walkers), "Smoldyn": (theirs, partial(theirs, runs=1), FEW)}
(figure, axes), results = panels(), {}
for name, (walk, *timing) in walks.items():
    try:
        errors = errors_until_small(walk)
    except ImportError:
        print(f"{name} is missing")
        continue
    steps, step = max(errors), seconds_a_step(*timing)
    results[name] = {"errors": errors, "seconds": steps * step}
    print(f"{name:10}{steps:3} steps of {1e9 * step:.1f} ns, with an error of {errors[steps]:+.2%}")
    axes.loglog([*errors], np.abs([*errors.values()]), "o-", label=name)
if len(results) == 2:
    ratio = results["Smoldyn"]["seconds"] / results["spherejax"]["seconds"]
    print(
        f"That is {ratio:.0f} times as fast, or {ratio / cores():.0f} if Smoldyn used every core."
    )
axes.set(xlabel="steps", ylabel="relative error of ⟨z⟩")
axes.legend()
save(args, figure, results)
