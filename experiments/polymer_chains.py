"""What do Kratky-Porod chains look like, and how far apart are their ends?"""

import jax
import numpy as np

import spherejax as sj

from _common import against_exact, flags, panels, save

args = flags(__doc__, walkers=1_000_000, bonds=1000, length=150.0)
key, results = jax.random.key(args.seed), {}
figure, (shapes, memory, ends) = panels(3)
for colour, persistence in enumerate((10.0, 50.0, 250.0)):  # nm; DNA has 50
    chain, label = (
        {"persistence_length": persistence, "n_bonds": args.bonds},
        f"$l_p$ = {persistence:g} nm",
    )
    few = sj.applications.simulate_chains(
        key, args.length, **chain, n_walkers=4, conformations=True
    )
    shapes.plot(few.conformations[..., 0].T, few.conformations[..., 2].T, f"C{colour}", lw=1)
    every = max(n for n in range(1, args.bonds // 20 + 2) if args.bonds % n == 0)
    many = sj.applications.simulate_chains(
        key, args.length, **chain, n_walkers=args.walkers, every=every
    )
    curve = many.tangent_correlation
    exact = sj.applications.chain_tangent_correlation(curve.times, persistence_length=persistence)
    results[persistence] = against_exact(memory, curve, exact, label) | {
        "mean_square_size": many.mean_square_size.mean[-1],
        "exact_mean_square_size": sj.applications.chain_mean_square_size(args.length, **chain),
    }
    distances = np.linalg.norm(many.end_to_end, axis=1)
    ends.hist(distances, 100, range=(0, args.length), density=True, histtype="step", label=label)
shapes.set(xlabel="x (nm)", ylabel="z (nm)", aspect="equal")
memory.set(xlabel="arc length (nm)", ylabel="tangent correlation")
ends.set(xlabel="end-to-end distance (nm)", ylabel="pdf (1/nm)")
ends.legend(loc="upper left")
save(args, figure, results)
