"""Vector arithmetic in few operations, since compiling it takes longer than running it."""

import jax.numpy as jnp
from jax import Array

_TINY = 1e-280


def dot(a: Array, b: Array) -> Array:
    return (a * b).sum(-1)


def norm(v: Array) -> Array:
    """|v|, with derivative 0 at the zero vector."""
    return jnp.sqrt(dot(v, v) + _TINY)


def unit(v: Array) -> Array:
    return v / jnp.sqrt(dot(v, v))[..., None]


def duals_and_volume(spans: Array) -> tuple[Array, Array]:
    """The dual basis of one or two rows, and the length or area that they span.

    Gram-Schmidt keeps both accurate for a thin element.
    """
    first = dot(spans[0], spans[0])
    if len(spans) == 1:
        return spans / first, jnp.sqrt(first)
    slant = dot(spans[0], spans[1]) / first
    across = spans[1] - slant * spans[0]
    second = dot(across, across)
    duals = jnp.stack([spans[0] / first - slant * across / second, across / second])
    return duals, jnp.sqrt(first * second)


def in_span(spans: Array, vector: Array) -> Array:
    """The least-squares weights of the rows."""
    return dot(duals_and_volume(spans)[0], vector)
