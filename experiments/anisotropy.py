"""How does the fluorescence anisotropy of a dye decay, on a vesicle or in a rigid body?"""

import jax
import numpy as np

import spherejax as sj

from _common import against_exact, flags, panels, save

args = flags(__doc__, walkers=100_000, steps=500, diffusivity=0.01, radius=10.0, time=10_000.0)
vesicle = {"diffusivity": args.diffusivity, "radius": args.radius}  # nm²/ns and nm
figure, (axes, right) = panels(2)
results = {}
for degrees in 0, 55, 90:
    dye = vesicle | {"tilt": np.radians(degrees)}
    curve = sj.applications.simulate_anisotropy(
        jax.random.key(args.seed), args.time, **dye, n_walkers=args.walkers, n_steps=args.steps
    )
    exact = sj.applications.anisotropy(curve.times, **dye)
    results[degrees] = against_exact(axes, curve, exact, f"tilt {degrees}°")
for name, emission in {"parallel": [1, 0, 1], "crossed": [-1, 0, 1]}.items():
    # A protein that is not round, in rad²/ns.
    dye = {"rotational_diffusivity": [0.01, 0.015, 0.04], "absorption": [1, 0, 1]}
    dye["emission"] = emission
    curve = sj.applications.simulate_anisotropy(
        jax.random.key(args.seed), 50.0, **dye, n_walkers=args.walkers, n_steps=args.steps
    )
    exact = sj.applications.anisotropy(curve.times, **dye)
    results[name] = against_exact(right, curve, exact, f"{name} dipoles")
axes.set(xlabel="time (ns)", ylabel="anisotropy", title="on a vesicle")
right.set(xlabel="time (ns)", ylabel="anisotropy", title="in a rigid body")
save(args, figure, results)
