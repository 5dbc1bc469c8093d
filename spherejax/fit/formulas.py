"""The formulas of the built-in families. Pickled fits name these functions."""

import math
from collections.abc import Iterable

import jax.numpy as jnp
import numpy as np
from jax import Array

from spherejax import propagators
from spherejax._xla.elementary import horner
from spherejax.fit.parameters import Family
from spherejax.spaces.isotropic import ConstantCurvature
from spherejax.spaces.radial import log_sinc


def _with_exponent(
    params: dict[str, Array], theta: Array, tau: Array, space: ConstantCurvature
) -> Array:
    excess = params["exponent"] - (space.dim - 1) / 2
    return propagators.semiclassical(theta, tau, space) - excess * log_sinc(theta, space.curvature)


def _with_normalization(
    params: dict[str, Array], theta: Array, tau: Array, space: ConstantCurvature
) -> Array:
    first, *others = params["coefficients"]
    log_n = first * tau + _series([0.0, *others], jnp.log1p(tau))
    return propagators.semiclassical(theta, tau, space) + log_n


def _with_polynomial(
    params: dict[str, Array], theta: Array, tau: Array, space: ConstantCurvature
) -> Array:
    rows = [_series(row, (theta / math.pi) ** 2) for row in params["coefficients"]]
    return propagators.bessel(theta, tau, space) + _series(rows, tau)


def _series(coefficients: Iterable[Array | float], x: Array) -> Array:
    """c₁x + c₂x² + ..."""
    return x * horner([*coefficients, 0.0], x)


# Each formula, and parameters of the shapes that it takes. Saved fits rely on both.
FAMILIES: dict[str, tuple[Family, dict[str, float | np.ndarray]]] = {
    "exponent": (_with_exponent, {"exponent": 0.0}),
    "normalization": (_with_normalization, {"coefficients": np.zeros(5)}),
    "bessel": (_with_polynomial, {"coefficients": np.zeros((2, 4))}),
}
