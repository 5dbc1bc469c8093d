"""Masks that confine the NaN of an invalid entry to that entry, in gradients too.

In reverse mode, a NaN inside a computation reaches every shared parameter as 0·NaN, even if the
user has masked its entry out. So an invalid entry is computed from a valid placeholder, and set to
NaN afterwards (the "double where" trick).
"""

from collections.abc import Callable
from functools import reduce
from operator import and_
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from spherejax._core.checks import Numbers
from spherejax._core.vectors import with_derivatives_of


class Entries(NamedTuple):
    """A batch of values, which of them are valid, and a value to compute with for the others."""

    values: Array
    valid: Array  # with the leading shape of the values
    placeholder: Numbers = 1

    @classmethod
    def of_vectors(cls, vectors: Array) -> "Entries":
        return cls(vectors, jnp.isfinite(vectors).all(-1), 0)

    @property
    def safe(self) -> Array:
        """The values, with the placeholder for each that is invalid."""
        values, valid, placeholder = self
        replaced = jnp.where(_padded(valid, values), values, jnp.asarray(placeholder, values.dtype))
        return with_derivatives_of(replaced, values)


def each_entry(function: Callable[..., Array], *arguments: Entries) -> Array:
    """Apply `function` to batches that broadcast, with NaN wherever an input is invalid."""
    result = function(*(entries.safe for entries in arguments))
    return masked(_padded(reduce(and_, (e.valid for e in arguments)), result), result)


def _padded(valid: Array, like: Array) -> Array:
    """Append axes of length 1 to the mask, so that it broadcasts against `like`."""
    return jnp.reshape(valid, jnp.shape(valid) + (1,) * (like.ndim - jnp.ndim(valid)))


@jax.custom_jvp
def masked(valid: Array, value: Array) -> Array:
    """Set the invalid entries to NaN, and their derivatives too unless the (co)tangent is 0."""
    return jnp.where(jnp.broadcast_to(valid, value.shape), value, jnp.nan)


@masked.defjvp
def _masked_jvp(primals: tuple[Array, Array], tangents: tuple[Array, Array]) -> tuple[Array, Array]:
    valid, value = primals
    valid = jnp.broadcast_to(valid, value.shape)

    def marked(_: object, change: Array) -> Array:
        return jnp.where(valid | (change == 0), change, jnp.nan)

    # The test for 0 is not linear, so JAX cannot transpose it. Declared as a symmetric linear
    # solve, the same function is applied to tangents and to cotangents.
    change = lax.custom_linear_solve(lambda x: x, tangents[1], marked, symmetric=True)
    return masked(valid, value), change


@jax.custom_jvp
def nan_derivative_at(where: Array, x: Array) -> Array:
    """Zeros whose derivative in x is NaN at `where`. Add them to flag a gradient as wrong."""
    return jnp.zeros_like(x)


nan_derivative_at.defjvps(None, lambda dx, _, where, x: masked(~where, dx) * where.astype(x.dtype))
