"""How good is the paper's formula on spheres and hyperbolic spaces of several dimensions?"""

import jax
import numpy as np

import spherejax as sj

from _common import flags, panels, save

arguments = flags(__doc__, spheres="2,3,16", saddles="2,16", points=30)
jax.config.update("jax_enable_x64", True)
taus = np.geomspace(0.01, 5, arguments.points)

figure, axes = panels(2, sharey=True)
results = {"taus": taus}
families = ("S", sj.Sphere, arguments.spheres), ("H", sj.Hyperbolic, arguments.saddles)
for panel, (letter, make, dims) in zip(axes, families, strict=True):
    for dim in map(int, filter(None, dims.split(","))):
        kl = sj.kl_divergence(taus, space=make(dim), propagator=sj.propagators.semiclassical)
        results[f"{letter}{dim}"] = kl = np.asarray(kl)
        note = " (exact: rounding only)" if (letter, dim) == ("H", 3) else ""
        panel.loglog(taus, kl, label=f"${letter}^{{{dim}}}${note}")
        print(f"{letter}{dim}: KL {kl[0]:.1e} at τ = {taus[0]:g}, {kl[-1]:.1e} at τ = {taus[-1]:g}")
    title = "spheres" if letter == "S" else "hyperbolic spaces"
    panel.set(xlabel="τ (dimensionless time)", title=title)
    panel.legend()
axes[0].set_ylabel("KL(exact ‖ the paper's formula) (nats)")
save(arguments, figure, results)
