"""How does the fluorescence anisotropy of a dye on a vesicle decay, upright or tilted?"""

import jax
import numpy as np

import spherejax as sj

from _common import against_exact, flags, panels, save

args = flags(__doc__, walkers=100_000, steps=500, diffusivity=0.01, radius=10.0, time=10_000.0)
vesicle = {"diffusivity": args.diffusivity, "radius": args.radius}  # nm²/ns and nm
figure, axes = panels()
results = {}
for degrees in 0, 55, 90:
    dye = vesicle | {"tilt": np.radians(degrees)}
    curve = sj.applications.simulate_anisotropy(
        jax.random.key(args.seed), args.time, **dye, n_walkers=args.walkers, n_steps=args.steps
    )
    exact = sj.applications.anisotropy(curve.times, **dye)
    results[degrees] = against_exact(axes, curve, exact, f"tilt {degrees}°")
axes.set(xlabel="time (ns)", ylabel="anisotropy")
save(args, figure, results)
