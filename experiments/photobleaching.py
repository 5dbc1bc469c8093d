"""How does a bleached cap on a vesicle recover its brightness?"""

import jax

import spherejax as sj

from _common import against_exact, flags, panels, save

args = flags(__doc__, walkers=200_000, steps=100, diffusivity=1.0, radius=5.0, time=20.0)
figure, axes = panels()
results = {}
for angle in 0.3, 0.8, 1.57:
    spot = {"diffusivity": args.diffusivity, "radius": args.radius, "angle": angle}  # µm²/s and µm
    curve = sj.applications.simulate_bleach_recovery(
        jax.random.key(args.seed), args.time, **spot, n_walkers=args.walkers, n_steps=args.steps
    )
    exact = sj.applications.bleach_recovery(curve.times, **spot)
    results[angle] = against_exact(axes, curve, exact, f"cap of {angle} rad")
axes.set(xlabel="time (s)", ylabel="brightness, relative to before the bleach")
save(args, figure, results)
