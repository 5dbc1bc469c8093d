"""How far into the tail does each propagator follow the exact kernel on the 2-sphere?

KL hardly sees the tail, yet large deviations are where the paper claims its advantage.
"""

import jax
import numpy as np

import spherejax as sj

from _common import flags, panels, save

arguments = flags(__doc__, taus="0.1,0.5", points=600, l_max=20, tolerance=0.1)
jax.config.update("jax_enable_x64", True)
taus = [float(tau) for tau in arguments.taus.split(",")]
theta = np.linspace(0, np.pi, arguments.points + 2)[1:-1]
names = "projected", "gaussian", "hke", "semiclassical", "bessel"

figure, axes = panels(len(taus), 2, sharex=True, squeeze=False)
results = {}
for tau, (top, bottom) in zip(taus, axes.T, strict=True):
    exact = np.asarray(sj.radial_pdf(theta, tau))
    pdfs = {n: sj.radial_pdf(theta, tau, propagator=getattr(sj.propagators, n)) for n in names}
    series = sj.propagators.legendre_radial_pdf(theta, tau, arguments.l_max)
    pdfs[f"Legendre series to l = {arguments.l_max}"] = series
    top.semilogy(theta, exact, color="0.8", linewidth=6, label="exact")
    print(f"τ = {tau:g}: within {arguments.tolerance:.0%} of the exact pdf up to")
    results[tau] = {}
    for name, pdf in pdfs.items():
        error = abs(np.asarray(pdf) / exact - 1)
        # The last point before the first that fails, or the last of all.
        last = max(np.argmin(np.append(error <= arguments.tolerance, False)) - 1, 0)
        results[tau][name] = {
            "reach": theta[last],
            "exact_pdf_at_reach": exact[last],
            "largest_relative_error": error.max(),
            "goes_negative": bool((pdf < 0).any()),
        }
        print(f"  {name:26} θ = {theta[last]:.2f}, where it is {exact[last]:.0e}")
        top.semilogy(theta, np.where(pdf > 0, pdf, np.nan), linewidth=1, label=name)
        bottom.semilogy(theta, error, linewidth=1)
    top.set(title=f"τ = {tau:g}", ylim=(max(exact.min() / 100, 1e-300), 10))
    top.set_ylabel("radial pdf, where positive (1/rad)")
    bottom.axhline(arguments.tolerance, color="black", linestyle=":", linewidth=1)
    bottom.set(xlabel="θ (rad)", ylabel="relative error of the pdf", ylim=(1e-7, 1e4))
figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="outside upper center", ncols=4)
save(arguments, figure, results)
