"""The heat kernel of a sphere as a sum over its harmonics."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax


def log_multiplicity(dim: int, l: int) -> float:
    """log of the number of harmonics of degree l ≥ 1."""
    return (
        math.log(2 * l + dim - 1) + math.lgamma(l + dim - 1) - math.lgamma(dim) - math.lgamma(l + 1)
    )


def harmonic_sum(dim: int, cosine: Array, tau: Array, l_max: int) -> Array:
    """The kernel times the sphere's area, as a Gegenbauer series up to the degree `l_max`."""

    def add_degree(state: tuple[Array, ...], row: Array) -> tuple[tuple[Array, ...], None]:
        total, before, harmonic = state
        l, log_count = row
        total += jnp.exp(log_count - l * (l + dim - 1) * tau / 2) * harmonic
        after = ((2 * l + dim - 1) * cosine * harmonic - l * before) / (l + dim - 1)
        return (total, harmonic, after), None

    rows = np.array([(l, log_multiplicity(dim, l)) for l in range(1, l_max + 1)], cosine.dtype)
    ones = jnp.ones_like(cosine * tau)
    start: tuple[Array, ...] = (ones, jnp.ones_like(cosine), cosine)
    return lax.scan(add_degree, start, jnp.asarray(rows.reshape(l_max, 2)))[0][0]
