"""When does a swimming bacterium's motion turn from ballistic to diffusive?"""

import jax
import numpy as np

import spherejax as sj

from _common import against_exact, flags, panels, save

args = flags(
    __doc__, walkers=50_000, steps=5000, speed=20.0, rotational_diffusivity=0.06, time=500.0
)
swimmer = {"speed": args.speed, "rotational_diffusivity": args.rotational_diffusivity}
curve = sj.applications.simulate_swimmer_msd(
    jax.random.key(args.seed), args.time, **swimmer, n_walkers=args.walkers, n_steps=args.steps
)
shown = np.unique(np.geomspace(1, args.steps, 30).astype(int))
curve = jax.tree.map(lambda values: values[shown], curve)
figure, axes = panels()
axes.loglog(curve.times, (args.speed * curve.times) ** 2, ":", color="grey", label="$v^2t^2$")
diffusive = args.speed**2 * curve.times / args.rotational_diffusivity
axes.loglog(curve.times, diffusive, "--", color="grey", label="$v^2t/D_r$")
results = against_exact(axes, curve, sj.applications.swimmer_msd(curve.times, **swimmer), "walk")
axes.set(xlabel="time (s)", ylabel="mean squared displacement (µm²)")
save(args, figure, results)
