"""Vector arithmetic along the last axis, with derivatives that stay finite at zero."""

from functools import reduce
from operator import add
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

_SHORT_VECTOR = 4


def dot(a: Array, b: Array) -> Array:
    """The dot product, by multiplying and summing: a GPU rounds a matrix product to 10 bits."""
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
    """`jnp.sqrt` of a JAX array, else `np.sqrt`. XLA would not vectorise `** 0.5`."""
    return jnp.sqrt(square) if isinstance(square, Array) else np.sqrt(square)


def safe_sqrt(square: Array) -> Array:
    """√square, with derivative 0 at 0."""
    zero = square <= 0
    return jnp.where(zero, 0, jnp.sqrt(jnp.where(zero, 1, square)))


def norm(v: Array) -> Array:
    """|v|, with derivative 0 at the zero vector."""
    return safe_sqrt(dot(v, v))


def unit(v: Array) -> Array:
    """v/|v|, which is NaN for a zero vector."""
    return v / jnp.sqrt(dot(v, v))[..., None]


@jax.custom_jvp
def with_derivatives_of(value: Array, twin: Array) -> Array:
    """Return `value`, but differentiate `twin` in its place (a straight-through estimator)."""
    return value


@with_derivatives_of.defjvp
def _twin_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    return with_derivatives_of(*primals), tangents[1]
