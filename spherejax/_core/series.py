"""Functions that are evaluated from their series."""

import math
from collections.abc import Callable, Sequence

import jax.numpy as jnp
from jax import Array

from spherejax._xla.elementary import horner, sincos

_SERIES_BELOW = 1e-2


def chebyshev(coefficients: Array, x: Array) -> Array:
    """Σ coefficients[..., k]·T_k(x), by Clenshaw's recurrence."""
    later, latest = jnp.zeros_like(x), coefficients[..., -1]
    for k in range(coefficients.shape[-1] - 2, 0, -1):
        later, latest = latest, coefficients[..., k] + 2 * x * latest - later
    return coefficients[..., 0] + x * latest - later


def even_function(
    square: Array, series: Sequence[float], closed_form: Callable[[Array], Array]
) -> Array:
    """Evaluate an even function of r from r².

    Near 0 it uses `series`, the Taylor coefficients in r², because the square root would make the
    derivatives NaN there. Elsewhere it uses `closed_form(r)`.
    """
    small = square < _SERIES_BELOW
    near = horner(series, jnp.where(small, square, 0))
    return jnp.where(small, near, closed_form(jnp.sqrt(jnp.where(small, 1, square))))


def cos_and_sinc(square: Array, sign: int) -> tuple[Array, Array]:
    """cos r and sin(r)/r from r², or for `sign` −1 cosh r and sinh(r)/r."""
    both = sincos if sign > 0 else lambda r: (jnp.sinh(r), jnp.cosh(r))
    cos_series, sinc_series = (
        [(-sign) ** k / math.factorial(2 * k + odd) for k in range(6)] for odd in (0, 1)
    )
    return (
        even_function(square, cos_series, lambda r: both(r)[1]),
        even_function(square, sinc_series, lambda r: both(r)[0] / r),
    )
