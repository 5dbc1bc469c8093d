"""Geometry as a function of distance alone, for any constant curvature."""

import math
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from spherejax._xla.elementary import horner

# Anything with `dim`, `curvature` and `max_distance`: a space of constant curvature or a model.
Isotropic = Any

# −log(sin r / r) = Σ ζ(2k)·(r/π)^(2k)/k
_LOG_SINC_SERIES = (0, 1 / 6, 1 / 180, 1 / 2835, 1 / 37800, 1 / 467775, 691 / 3831077250)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class LocalModel:
    """The sphere, plane or hyperbolic plane with a surface's Gaussian curvature at one point."""

    curvature: Array
    dim: int = field(default=2, metadata={"static": True})

    @property
    def max_distance(self) -> Array:
        closed = self.curvature > 0
        return jnp.where(closed, jnp.pi / jnp.sqrt(jnp.where(closed, self.curvature, 1)), jnp.inf)


def log_sinc(theta: Array, curvature: float | Array) -> Array:
    """log(sin θ / θ) at curvature 1, log(sinh θ / θ) at −1, and smoothly for all others."""
    signed_square = curvature * theta**2
    small = abs(signed_square) < 0.04
    r = jnp.sqrt(jnp.where(small, 1, abs(signed_square)))

    def closed() -> Array:
        return jnp.log(abs(jnp.sin(r)) / r)

    def open_() -> Array:
        return r + jnp.log(-jnp.expm1(-2 * r) / (2 * r))

    if isinstance(curvature, float):
        far = closed() if curvature > 0 else open_()
    else:
        far = jnp.where(curvature > 0, closed(), open_())
    return jnp.where(small, -horner(_LOG_SINC_SERIES, jnp.where(small, signed_square, 0)), far)


def log_unit_sphere_area(dim: int) -> float:
    return math.log(2) + (dim + 1) / 2 * math.log(math.pi) - math.lgamma((dim + 1) / 2)


def log_shell_area(theta: Array, space: Isotropic) -> Array:
    """log of the area of the points at distance θ: it turns a kernel into a radial pdf."""
    area = log_unit_sphere_area(space.dim - 1)
    if space.dim == 1:
        return jnp.full_like(theta, area)
    return area + (space.dim - 1) * (jnp.log(theta) + log_sinc(theta, space.curvature))


def supplement(theta: Array) -> Array:
    """|π − θ|, including the part of π that the float type drops."""
    leading = float(np.asarray(math.pi, theta.dtype))
    # The maximum keeps the compiler from merging the two constants again.
    return abs(jnp.maximum(leading - theta, -1) + math.sin(leading))
