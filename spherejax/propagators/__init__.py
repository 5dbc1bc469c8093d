"""Formulas for the log density per unit volume at a distance.

A propagator is a plain function `(theta, tau, space)`, right up to a factor that depends on τ
alone. These are the bare formulas: `sj.log_kernel` checks arguments and normalises.
"""

from spherejax.propagators.formulas import (
    bessel,
    corrected,
    gaussian,
    hke,
    projected,
    semiclassical,
)
from spherejax.propagators.heat import exact
from spherejax.propagators.paper import legendre_radial_pdf, van_vleck_determinant

__all__ = [
    "bessel",
    "corrected",
    "exact",
    "gaussian",
    "hke",
    "legendre_radial_pdf",
    "projected",
    "semiclassical",
    "van_vleck_determinant",
]
