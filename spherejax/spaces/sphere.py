"""The unit sphere of any dimension."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from spherejax._core.checks import as_count
from spherejax._core.elementary import arctan2
from spherejax._core.vectors import (
    cos_and_sinc,
    dot,
    safe_sqrt,
    sqrt,
    squared_chord,
    unit,
    with_derivatives_of,
)
from spherejax.spaces.base import TOLERANCE, ConstantCurvature, Separation, hair


class UnitVectors(ConstantCurvature):
    """What spheres and unit quaternions share."""

    def _offset(self, x: Any) -> Any:
        return abs(sqrt(dot(x, x)) - 1)

    def _project(self, x: Array) -> Array:
        largest = jax.lax.stop_gradient(abs(x).max(-1, keepdims=True))
        return unit(x / largest)

    def _accept(self, x: Array) -> Array:
        offset = self._offset(x)[..., None]
        projected = x / jnp.where(offset <= TOLERANCE, jnp.sqrt(dot(x, x))[..., None], jnp.nan)
        # Rounding a unit vector once more would cost nearby points digits of their separation.
        settled = offset <= 2 * jnp.finfo(x.dtype).eps
        return with_derivatives_of(jnp.where(settled, x, projected), projected)

    def _chords(self, x: Array, y: Array) -> tuple[Array, Array]:
        return safe_sqrt(squared_chord(x, y)), safe_sqrt(squared_chord(-x, y))

    def _separation(self, x: Array, y: Array) -> Separation:
        chord_squared, cochord_squared = squared_chord(x, y), squared_chord(-x, y)
        near = chord_squared < cochord_squared
        shorter = jnp.where(near, chord_squared, cochord_squared)
        longer = jnp.where(near, cochord_squared, chord_squared)
        acute = 2 * arctan2(jnp.sqrt(shorter + hair(x)), jnp.sqrt(longer))
        return Separation(
            theta=jnp.where(near, acute, math.pi - acute),
            gap=jnp.where(near, math.pi - acute, acute),
            smooth=jnp.where(near, 1 - shorter / 2, shorter / 2 - 1),
        )


@jax.tree_util.register_static
@dataclass(frozen=True)
class Sphere(UnitVectors):
    """Unit vectors in R^(dim+1), for `dim` from 1 to 2047. The origin is (0, ..., 0, 1)."""

    dim: int = 2
    curvature: ClassVar[float] = 1.0
    max_distance: ClassVar[float] = math.pi

    def __post_init__(self) -> None:
        object.__setattr__(self, "dim", as_count("dim of a Sphere", self.dim, 1, 2047))

    def _distance(self, x: Array, y: Array) -> Array:
        return 2 * arctan2(*self._chords(x, y))

    def _exp(self, x: Array, v: Array) -> Array:
        v = self._gradient(x, v)
        cos, sinc = cos_and_sinc(dot(v, v), 1)
        return cos[..., None] * x + sinc[..., None] * v

    def _log(self, x: Array, y: Array) -> Array:
        theta = self._separation(x, y).theta[..., None]
        toward = self._gradient(x, jnp.where(theta < math.pi / 2, y - x, y + x))
        sine_squared = dot(toward, toward)[..., None]
        direction = toward / jnp.sqrt(sine_squared + hair(x))
        antipodal = (theta > math.pi / 2) & (sine_squared < jnp.finfo(x.dtype).eps ** 2)
        any_direction = self._tangent(x, jnp.eye(1, self.dim, dtype=x.dtype)[0])
        return theta * jnp.where(antipodal, any_direction, direction)

    def _tangent(self, x: Array, components: Array) -> Array:
        # The frame at the nearer pole, carried along the meridian.
        head, height = x[..., :-1], x[..., -1:]
        side = jnp.where(height < 0, -1, jnp.ones_like(height))
        along = dot(head, components)[..., None]
        return jnp.concatenate([components - head * along / (1 + side * height), -side * along], -1)

    def _gradient(self, x: Array, partials: Array) -> Array:
        return partials - dot(x, partials)[..., None] * x
