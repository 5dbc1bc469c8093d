"""Keeping a bad entry's NaN in that entry, in gradients too.

A NaN within a computation reaches every shared parameter on the way back, as 0·NaN, even if the
user has masked its entry out. So a bad entry is computed from a stand-in, and marked afterwards.
"""

from collections.abc import Callable
from functools import reduce
from operator import and_
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from spherejax._core.vectors import with_derivatives_of


class Entries(NamedTuple):
    values: Array
    valid: Array  # with the leading shape of the values
    placeholder: Any = 1

    @classmethod
    def of_vectors(cls, vectors: Array) -> "Entries":
        return cls(vectors, jnp.isfinite(vectors).all(-1), 0)


def each_entry(function: Callable[..., Array], *arguments: Entries) -> Array:
    """`function` of the values, whose leading axes broadcast, and NaN where one is not valid."""

    def safe(values: Array, valid: Array, placeholder: Any) -> Array:
        replaced = jnp.where(_padded(valid, values), values, jnp.asarray(placeholder, values.dtype))
        return with_derivatives_of(replaced, values)

    result = function(*(safe(*entries) for entries in arguments))
    return masked(_padded(reduce(and_, (e.valid for e in arguments)), result), result)


def _padded(valid: Array, like: Array) -> Array:
    return jnp.reshape(valid, jnp.shape(valid) + (1,) * (like.ndim - jnp.ndim(valid)))


@jax.custom_jvp
def masked(valid: Array, value: Array) -> Array:
    """NaN where not valid. So are the derivatives there, unless the entry is not used."""
    return jnp.where(jnp.broadcast_to(valid, value.shape), value, jnp.nan)


@masked.defjvp
def _masked_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    valid, value = primals
    valid = jnp.broadcast_to(valid, value.shape)

    def marked(_: Any, change: Array) -> Array:
        return jnp.where(valid | (change == 0), change, jnp.nan)

    # Telling 0 from the rest is not linear. As a "solve" it runs the same way in both directions.
    change = lax.custom_linear_solve(lambda x: x, tangents[1], marked, symmetric=True)
    return masked(valid, value), change


@jax.custom_jvp
def unknown_slope(where: Array, x: Array) -> Array:
    """Zeros, whose derivative in x is NaN at these places: a true one would be wrong there."""
    return jnp.zeros_like(x)


unknown_slope.defjvps(None, lambda dx, _, where, x: masked(~where, dx) * where.astype(x.dtype))
