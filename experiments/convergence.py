"""How does the error fall with the number of steps, and how long does a given accuracy take?

A walk's ⟨cos θ⟩ is one step's to the power n, so the bias is computed without sampling noise.
"""

from functools import partial

import jax
import numpy as np

import spherejax as sj

from _common import best_times, flags, panels, save

args = flags(__doc__, tau=2.0, bias=1e-4, walkers=200_000)
counts = np.unique(np.geomspace(1, 10**5, 150).round().astype(int))
nodes, weights = np.polynomial.legendre.leggauss(400)
figure, (orders, costs) = panels(2)
results, walks = {}, {}
for name in "projected", "gaussian", "hke", "semiclassical", "bessel", "exact":
    propagator, step = getattr(sj.propagators, name), args.tau / counts[:, None]
    reach = np.minimum(10 * np.sqrt(step), np.pi)
    theta = reach * (nodes + 1) / 2
    with jax.enable_x64(True):
        masses = np.asarray(sj.radial_pdf(theta, step, propagator=propagator)) * weights
    loss = (masses * 2 * np.sin(theta / 2) ** 2).sum(1) / masses.sum(1)
    bias = abs((1 - loss) ** counts - np.exp(-args.tau))
    enough = int(counts[np.argmax(np.maximum.accumulate(bias[::-1])[::-1] < args.bias)])
    orders.loglog(counts[counts <= 1000], np.maximum(bias, 1e-16)[counts <= 1000], label=name)
    results[name] = {"steps": counts, "bias": bias, "steps_needed": enough}
    start = jax.random.key(args.seed), [0, 0, 1], args.tau, enough
    options = {"propagator": propagator, "n_walkers": args.walkers, "tolerance": np.inf}
    walks[name] = partial(sj.simulate, *start, **options)

for name, seconds in best_times(walks, rounds=1).items():
    results[name]["seconds"] = seconds
    print(f"{name:14}{results[name]['steps_needed']:6} steps {seconds:8.3f} s")
orders.set(xlabel="steps", ylabel=f"bias of ⟨cos θ⟩ at τ = {args.tau:g}")
orders.legend(fontsize="small", loc=(0.03, 0.17), ncols=2)
labels = [f"{name}, n = {row['steps_needed']}" for name, row in results.items()]
costs.barh(labels, [row["seconds"] for row in results.values()], log=True)
costs.set(xlabel=f"time to a bias below {args.bias:g} (s)", title=f"{args.walkers:,} walkers")
save(args, figure, results)
