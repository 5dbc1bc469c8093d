"""How does switching change the time that a membrane protein takes to find its receptor?

It spends half its time in each of two forms, and starts at the far pole in either. In one case a
form is ten times slower, and in the other only one form binds. The lines are finite volumes.
"""

import jax
import jax.numpy as jnp
import numpy as np

import spherejax as sj

import _switching
from _common import flags, panels, save

args = flags(__doc__, walkers=10_000, angle=0.2, tolerance=0.01)
CASES = {"one form is slow": ([0.1, 1], [np.inf, np.inf]), "one form binds": ([1, 1], [0, np.inf])}
RATES, LINE = np.geomspace(0.03, 10, 6), np.geomspace(0.02, 100, 30)
(figure, axes), results = panels(), {}

for colour, (name, (factors, reactivities)) in enumerate(CASES.items()):

    def exact(rate, factors=factors, reactivities=reactivities):
        return _switching.mean_times(
            rate * (1 - np.eye(2)), factors, args.angle, reactivities
        ).mean()

    def search(rate, factors=factors, reactivities=reactivities):
        receptor = sj.Cap([0, 0, -1], args.angle)
        return sj.first_passage(
            jax.random.key(args.seed),
            [0, 0, 1],
            sj.Reactive(receptor, lambda carry: jnp.array(reactivities)[carry]),
            carry=sj.carries.switching(rate * (1 - np.eye(2)), start=[0.5, 0.5]),
            diffusivity=lambda x, carry: jnp.array(factors)[carry],
            n_walkers=args.walkers,
            tolerance=args.tolerance,
        )

    print(name)
    results[name] = []
    for rate in RATES:
        hits = search(rate)
        results[name].append(
            {"rate": rate, "mean": hits.mean, "stderr": hits.stderr, "exact": exact(rate)}
        )
        print(
            f"  rate {rate:5.2f}: {hits.mean:6.2f} ± {hits.stderr:.2f}, exactly {exact(rate):6.2f}"
        )
    means, errors = ([row[key] for row in results[name]] for key in ("mean", "stderr"))
    axes.errorbar(RATES, means, errors, fmt=f"C{colour}o", label=name)
    axes.plot(LINE, [*map(exact, LINE)], f"C{colour}")

axes.axhline(
    -4 * np.log(np.sin(args.angle / 2)), color="grey", ls=":", label="always fast, and binding"
)
axes.set(
    xscale="log", xlabel="rate of switching, per unit τ", ylabel="mean time to bind (τ)", ylim=0
)
axes.legend()
save(args, figure, results)
