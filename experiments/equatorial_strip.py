"""Is the older method, walking in a thin strip about the equator of S³, as good as S² itself?"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

import spherejax as sj

from _common import best_times, flags, panels, save

args = flags(__doc__, walkers=100_000, tau=1.0)
key = jax.random.key(args.seed)


def outside_strip(half_width, x):
    return half_width - jnp.abs(jnp.arcsin(x[0]))


def height_on_s2(walker):
    return walker.x[-1] / jnp.linalg.norm(walker.x[-3:])


figure, axes = panels()
results = {}
for half_width in 0.4, 0.2, 0.1, None:
    space = sj.Sphere(3 if half_width else 2)
    options = {"reflect": Partial(outside_strip, half_width)} if half_width else {}
    options |= {"space": space, "n_walkers": args.walkers, "observe": height_on_s2, "keep": "none"}
    options["tolerance"] = np.inf  # steps wider than the strip are the point here
    walks = {
        n: partial(sj.simulate, key, space.origin, args.tau, n, every=n, **options)
        for n in ((1, 2, 4, 16) if half_width else (1,))
    }
    seconds, runs = best_times(walks, rounds=1), [walk() for walk in walks.values()]
    errors = [abs(float(run.mean[-1]) - float(np.exp(-args.tau))) for run in runs]
    label = f"S³, strip ±{half_width}, 1 to 16 steps" if half_width else "S², one exact step"
    axes.loglog(list(seconds.values()), errors, "o-", label=label)
    results[label] = {"steps": list(walks), "seconds": list(seconds.values()), "error": errors}
    print(label, results[label])
axes.axhline(float(runs[0].stderr[-1]), color="grey", ls=":", label="sampling noise")
axes.set(
    xlabel=f"time for {args.walkers:,} walkers (s)", ylabel=f"error of ⟨cos θ⟩ at τ = {args.tau:g}"
)
figure.legend(loc="outside upper center", ncols=2, fontsize="small")
save(args, figure, results)
