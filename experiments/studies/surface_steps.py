"""On a torus, what do the paper's local sphere and the ∇K term gain over the tangent Gaussian?"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

import spherejax as sj

import _parent  # noqa: F401
from _common import flags, panels, save, timed

args = flags(__doc__, walkers=2_000_000, most_steps=8)
torus, angles = sj.surfaces.torus(2, 1), np.arange(64) * 2 * np.pi / 64

# The exact ⟨cos v⟩ at τ = 1 from the inner equator, where the methods differ most, by solving
# ∂u/∂τ = (ρu′)′/2ρ in a Fourier series.
slope = np.fft.ifft(
    1j * np.fft.fftfreq(64, 1 / 64)[:, None] * np.fft.fft(np.eye(64), axis=0), axis=0
).real
ring = 2 + np.cos(angles)
rates, modes = np.linalg.eig(slope @ (ring[:, None] * slope) / (2 * ring[:, None]))
exact = (modes @ (np.exp(rates) * np.linalg.solve(modes, np.cos(angles)))).real[32].item()


def cos_v(walker):
    return jnp.hypot(walker.x[0], walker.x[1]) - 2


figure, (by_steps, by_time) = panels(2, sharey=True)
counts, results = [2**k for k in range(args.most_steps.bit_length())], {}
for name in "gaussian", "semiclassical", "corrected":
    errors, seconds = [], []
    for n in counts:
        walk = partial(
            sj.simulate,
            jax.random.key(args.seed),
            [1, 0, 0],
            1,
            n,
            space=torus,
            observe=cos_v,
            propagator=getattr(sj.propagators, name),
            n_walkers=args.walkers,
            every=n,
            keep="none",
            tolerance=np.inf,  # coarse steps are the point here
        )
        run = walk()
        errors.append(abs(float(run.mean[-1]) - exact))
        seconds.append(timed(walk)[1])
    by_steps.loglog(counts, errors, "o-", label=name)
    by_time.semilogy(seconds, errors, "o-")
    results[name] = {"steps": counts, "error": errors, "seconds": seconds}
    print(name, results[name])
for axes in by_steps, by_time:
    axes.axhline(float(run.stderr[-1]), color="grey", ls=":", label="sampling noise")
by_steps.set(xlabel="steps", ylabel="error of ⟨cos v⟩ at τ = 1")
by_steps.set_xticks(counts, map(str, counts), minor=False)
by_steps.set_xticks([], minor=True)
by_time.set(xlabel=f"time for {args.walkers:,} walkers (s)")
by_steps.legend()
save(args, figure, results)
