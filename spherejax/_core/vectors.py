"""Vector arithmetic along the last axis, with derivatives that stay finite at zero."""

import math
from collections.abc import Callable, Sequence
from functools import reduce
from operator import add
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from spherejax._core.elementary import horner, sincos

_SHORT_VECTOR = 4
_SERIES_BELOW = 1e-2


def dot(a: Array, b: Array) -> Array:
    """Multiply and sum: a matrix product would be rounded to 10 bits on a GPU."""
    if a.shape[-1] > _SHORT_VECTOR:
        return (a * b).sum(-1)
    # Written out, a short sum fuses with its neighbours and vectorises across the points.
    return reduce(add, (a[..., i] * b[..., i] for i in range(a.shape[-1])))


def squared_chord(a: Array, b: Array) -> Array:
    """|a − b|², written out like `dot`."""
    if a.shape[-1] > _SHORT_VECTOR:
        return dot(a - b, a - b)
    return reduce(add, ((a[..., i] - b[..., i]) ** 2 for i in range(a.shape[-1])))


def sqrt(square: Any) -> Any:
    """The root in NumPy or in JAX, as the argument is. XLA would not vectorise `** 0.5`."""
    return jnp.sqrt(square) if isinstance(square, Array) else np.sqrt(square)


def safe_sqrt(square: Array) -> Array:
    """√square, with derivative 0 at 0."""
    zero = square <= 0
    return jnp.where(zero, 0, jnp.sqrt(jnp.where(zero, 1, square)))


def norm(v: Array) -> Array:
    return safe_sqrt(dot(v, v))


def unit(v: Array) -> Array:
    """v/|v|, which is NaN for a zero vector."""
    return v / jnp.sqrt(dot(v, v))[..., None]


def even_function(
    square: Array, series: Sequence[float], closed_form: Callable[[Array], Array]
) -> Array:
    """An even function of r, from r²: a series near 0 keeps every derivative right there."""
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


@jax.custom_jvp
def with_derivatives_of(value: Array, twin: Array) -> Array:
    """`value`, differentiated as `twin`, which equals it up to rounding."""
    return value


@with_derivatives_of.defjvp
def _twin_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    return with_derivatives_of(*primals), tangents[1]


def take(table: Array, index: Array) -> Array:
    """Rows of a table, for indices known to be in range."""
    return table.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
