"""Fit the parameters of a propagator to the exact kernel, with optax."""

from spherejax.fit.cross_validation import bandwidth
from spherejax.fit.families import bessel, exponent, normalization
from spherejax.fit.fitting import Fit, propagator
from spherejax.fit.storage import load, save

__all__ = ["Fit", "bandwidth", "bessel", "exponent", "load", "normalization", "propagator", "save"]
