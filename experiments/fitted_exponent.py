"""Which power of θ/sin θ (θ/sinh θ in hyperbolic space) is best, over dimension and time?"""

import numpy as np

import spherejax as sj

from _common import flags, panels, save

arguments = flags(__doc__, spheres="2,3,8", saddles="2", points=16, longest=4.0)
spaces = [sj.Sphere(int(dim)) for dim in arguments.spheres.split(",") if dim]
spaces += [sj.Hyperbolic(int(dim)) for dim in arguments.saddles.split(",") if dim]
taus = np.geomspace(0.02, arguments.longest, arguments.points)

figure, (left, right) = panels(2)
results = {"taus": taus}
for space in spaces:
    fits = [sj.fit.exponent(tau, space=space) for tau in taus]
    exponents = np.array([fit.params["exponent"] for fit in fits])
    before, after = np.array([(fit.kl_before, fit.kl) for fit in fits]).T
    name, style = (f"S{space.dim}", "o-") if space.curvature > 0 else (f"H{space.dim}", "s--")
    results[name] = {
        "exponent": exponents,
        "kl_paper": before,
        "kl_fitted": after,
        "converged": [fit.converged for fit in fits],
    }
    label = f"${name[0]}^{{{space.dim}}}$"
    left.semilogx(taus, exponents - (space.dim - 1) / 2, style, markersize=3, label=label)
    # Where the paper's formula is exact to rounding, there is nothing to gain.
    right.loglog(taus, np.where(before > 1e-20, before / after, np.nan), style, markersize=3)
    print(f"{name}: {exponents[0]:.4f} at τ = {taus[0]:g}, {exponents[-1]:.4f} at τ = {taus[-1]:g}")

left.set_yscale("symlog", linthresh=0.01)
left.set(xlabel="τ (dimensionless time)", ylabel="best exponent − (D − 1)/2")
right.set(xlabel="τ (dimensionless time)", ylabel="KL of the paper's exponent / KL of the best")
figure.legend(loc="outside right center")
save(arguments, figure, results)
