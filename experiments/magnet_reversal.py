"""How long does a magnetic particle take to reverse, against its barrier and its damping?

With one easy axis, precession changes nothing, and the time follows Brown's asymptote. A field at
an angle breaks that symmetry, and then low damping shortens the time in units of τ.
"""

import numpy as np

import spherejax as sj

from _common import flags, panels, save
from _known_rare_events import magnet

args = flags(__doc__, field=0.4)
BARRIERS, DAMPINGS = np.array([2, 4, 7, 10, 20, 30, 45, 60.0]), np.array([0.02, 0.05, 0.2, 1, 5])


def reversal_time(damping, height, field):
    """The relaxation time of the magnetisation, which is one over the slowest rate."""
    return 1 / float(sj.solve.rates(1, **magnet(damping, float(height), field)).rates[0].real)


uniaxial = np.array([reversal_time(np.inf, height, 0.0) for height in BARRIERS])
brown = np.sqrt(np.pi) / 2 * np.exp(BARRIERS) / BARRIERS**1.5
print("barrier (kT)  reversal time  over Brown's")
for row in zip(BARRIERS, uniaxial, uniaxial / brown, strict=True):
    print("{:12.0f}  {:13.5g}  {:12.4f}".format(*row))
oblique = {h: np.array([reversal_time(a, h, args.field) for a in DAMPINGS]) for h in (5, 10)}

figure, (times, ratios, damped) = panels(3)
times.semilogy(BARRIERS, brown, c="grey", label="Brown's asymptote")
times.semilogy(BARRIERS, uniaxial, "o", label="sj.solve.rates")
times.set(xlabel="barrier σ (kT)", ylabel="reversal time τ")
ratios.plot(BARRIERS, uniaxial / brown, "o", label="sj.solve.rates")
ratios.plot(
    fine := np.linspace(4, 60),
    1 + 1 / fine + 7 / (4 * fine**2),
    c="grey",
    label="1 + 1/σ + 7/(4σ²)",
)
ratios.set(xlabel="barrier σ (kT)", ylabel="time over Brown's asymptote")
for height, found in oblique.items():
    damped.loglog(DAMPINGS, found, "o-", label=f"σ = {height}")
    print(f"σ = {height} with the field, at damping {DAMPINGS}: {found.round(2)}")
damped.set(xlabel="damping α", ylabel="reversal time τ, with a field at 45°")
for axes in times, ratios, damped:
    axes.legend()
results = {"barriers": BARRIERS, "uniaxial": uniaxial, "brown": brown, "dampings": DAMPINGS}
save(args, figure, results | {"oblique": oblique})
