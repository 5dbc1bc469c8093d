"""What does an exact bridge cost, beside a free step and beside steps that follow the score?

The ends are uniform, and the draw is at half the time. Steps are added until the mean squared
distance from the geodesic's midpoint is within 1% of that of exact bridges between the same ends.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

import spherejax as sj

import _parent  # noqa: F401
from _common import best_times, flags, panels, save, timed

args = flags(__doc__, bridges=500_000, stepped=200_000, tau=0.5, rounds=9)
key, *keys = jax.random.split(jax.random.key(args.seed), 3)
FREE_STEPS, results = 100, {}


@partial(jax.jit, static_argnums=0)
def follow_score(space, x0, x1, n_steps):
    """Euler-Maruyama steps of the bridge's own equation, to half the time."""
    h = args.tau / 2 / n_steps

    def step(number, x):
        drift = sj.score(x, x1, args.tau - number * h, space=space)
        noise = jax.random.normal(jax.random.fold_in(key, number), drift.shape)
        return space.exp(x, h * drift + jnp.sqrt(h) * noise)

    return jax.lax.fori_loop(0, n_steps, step, x0)


def steps_for_one_percent(space, x0, x1):
    middle = space.exp(x0, space.log(x0, x1) / 2)

    def spread(y):
        return float((space.distance(y, middle) ** 2).mean())

    draws = (
        sj.sample_bridge(each, x0, x1, args.tau / 2, args.tau, space=space)
        for each in jax.random.split(key, 8)
    )
    exact, n_steps = np.mean([*map(spread, draws)]), 4
    while abs(spread(follow_score(space, x0, x1, n_steps)) / exact - 1) > 0.01:
        n_steps += n_steps // 4
    return n_steps


for space in sj.Sphere(2), sj.Rotations():
    x0, x1 = (sj.sample_uniform(each, args.bridges, space=space) for each in keys)
    draw = partial(sj.sample_bridge, key, x0, space=space)
    opposite = -x0 if space.dim == 2 else space.compose(x0, [1, 0, 0, 0])
    first = timed(partial(draw, x1, args.tau / 2, args.tau))[1]
    few = x0[: args.stepped], x1[: args.stepped]
    n_steps = steps_for_one_percent(space, *few)
    walk = partial(sj.simulate, key, np.asarray(space.origin), 1.0, FREE_STEPS, space=space)
    stepped = f"{n_steps} steps along the score"
    contestants = {
        "free step": (partial(walk, n_walkers=args.bridges), args.bridges * FREE_STEPS),
        "bridge": (partial(draw, x1, args.tau / 2, args.tau), args.bridges),
        "bridge, τ = 1e-8": (partial(draw, x1, 5e-9, 1e-8), args.bridges),
        "bridge, one end opposite": (
            partial(draw, x1.at[0].set(opposite[0]), 5e-9, 1e-8),
            args.bridges,
        ),
        "bridge, all ends opposite": (partial(draw, opposite, 5e-9, 1e-8), args.bridges),
        stepped: (partial(follow_score, space, *few, n_steps), args.stepped),
    }
    seconds = best_times({name: entry[0] for name, entry in contestants.items()}, args.rounds)
    costs = {name: seconds[name] / work for name, (_, work) in contestants.items()}
    results[str(space)] = {name: cost / costs["free step"] for name, cost in costs.items()}
    print(f"{space}: a free step takes {1e9 * costs['free step']:.2f} ns")
    print(f"  The first call takes {first:.0f} s.")
    for name, cost in [*results[str(space)].items()][1:]:
        print(f"  {name:30}{cost:8.0f} free steps")
    print(f"  The bridge is {costs[stepped] / costs['bridge']:.1f} times as fast as those steps.")

others = {}
for space in sj.Angles(2), sj.Sphere(7), sj.Sphere(64), sj.Hyperbolic(2):
    starts = np.tile(space.origin, (args.bridges // 25, 1))
    ends = sj.sample(keys[0], starts, args.tau, space=space)
    draw = partial(sj.sample_bridge, key, starts, ends, args.tau / 2, args.tau, space=space)
    others[str(space)] = 1e6 * best_times({"draw": draw})["draw"] / len(starts)
    print(f"{space}: {others[str(space)]:.2g} µs a draw")

figure, columns = panels(2)
for axes, (name, costs) in zip(columns, results.items(), strict=True):
    axes.barh([*costs][1:], [*costs.values()][1:], log=True)
    axes.set(title=name, xlabel="cost of one draw, in free steps", xlim=(10, None))
save(args, figure, results | {"microseconds": others})
