"""How long does a membrane protein take to find a receptor patch from the far pole?"""

import jax
import numpy as np

import spherejax as sj

from _common import against_exact, flags, panels, save

args = flags(__doc__, walkers=100_000, steps=1250, diffusivity=0.5, radius=1.0, time=400.0)
figure, axes = panels()
results = {}
for angle in 0.001, 0.03, 1.0:
    cell = {"diffusivity": args.diffusivity, "radius": args.radius, "angle": angle}  # µm²/s and µm
    hit_times, survival = sj.applications.simulate_search(
        jax.random.key(args.seed), args.time, **cell, n_walkers=args.walkers, n_steps=args.steps
    )
    early = jax.tree.map(lambda values: values[: args.steps // 4], survival)
    exact = sj.applications.search_survival(early.times, **cell)
    mean = float(np.minimum(hit_times, args.time).mean())
    exact_mean = float(sj.applications.mean_search_time(**cell))
    results[angle] = against_exact(axes, early, exact, f"patch of {angle} rad")
    results[angle] |= {"mean_time": mean, "exact_mean_time": exact_mean}
    print(f"patch of {angle} rad: mean time {mean:.3f} s, exactly {exact_mean:.3f} s")
axes.set(xlabel="time (s)", ylabel="fraction still searching")
save(args, figure, results)
