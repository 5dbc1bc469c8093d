"""Fit the parameters of a propagator to the exact kernel, with optax."""

from spherejax.fit._families import bessel, exponent, normalization
from spherejax.fit._fit import Fit, propagator
from spherejax.fit._storage import load, save

__all__ = ["Fit", "bessel", "exponent", "load", "normalization", "propagator", "save"]
