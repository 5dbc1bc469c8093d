"""The flat torus: several angles, each of which diffuses on its own circle."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from spherejax._core import parts
from spherejax._core.checks import as_count
from spherejax._core.parts import Parts
from spherejax._core.vectors import dot, norm
from spherejax.spaces.base import tiny_square
from spherejax.spaces.geodesic import Geodesic
from spherejax.spaces.isotropic import Separation
from spherejax.spaces.mover import Mover


@jax.tree_util.register_static
@dataclass(frozen=True)
class Angles(Geodesic):
    """Points are `dim` angles in radians, such as torsion angles. Results lie in [−π, π).

    The kernel is a product of wrapped normals, so it is no function of the distance alone.

    Args:
        dim: the number of angles, from 1 to 2047.

    >>> import spherejax as sj
    >>> print(f"{sj.Angles(2).distance([3, 0], [-3, 0]):.3f}")  # 2π − 6
    0.283
    """

    dim: int = 2
    curvature: ClassVar[float] = 0.0
    _is_smooth: ClassVar[bool] = False
    _is_flat: ClassVar[bool] = True

    def __post_init__(self) -> None:
        object.__setattr__(self, "dim", as_count("dim of Angles", self.dim, 1, 2047))

    @property
    def origin(self) -> Array:
        """All angles 0."""
        with jax.ensure_compile_time_eval():
            return jnp.zeros(self.dim)

    @property
    def _width(self) -> int:
        return self.dim

    def _mover(self, scale: Array) -> "AnglesMover":
        return AnglesMover(self, scale)

    def _longest_step(self) -> float:
        return 2 / self.dim

    def _offset(self, x: Any) -> Any:
        return 0 * abs(x).max(-1)  # NaN, unless all are finite

    def _project(self, x: Array) -> Array:
        return wrapped(x)

    def _distance(self, x: Array, y: Array) -> Array:
        return norm(self._log(x, y))

    def _distance_above_zero(self, x: Array, y: Array) -> Array:
        way = self._log(x, y)
        return jnp.sqrt(dot(way, way) + tiny_square(x))

    def _exp(self, x: Array, v: Array) -> Array:
        return wrapped(x + v)

    def _log(self, x: Array, y: Array) -> Array:
        return wrapped(y - x)

    def _to_tangent(self, x: Array, v: Array) -> Array:
        return v + jnp.zeros_like(x)

    def _transport(self, x: Array, y: Array, v: Array) -> Array:
        return v + jnp.zeros_like(x + y)

    def _gradient(self, x: Array, partials: Array) -> Array:
        return partials

    def _separations(self, x: Array, y: Array) -> Separation:
        """On each circle."""
        turn = self._log(x, y)
        return Separation(abs(turn), math.pi - abs(turn), jnp.cos(turn))


def wrapped(angles: Array) -> Array:
    """Into [−π, π). An angle that is there already keeps every digit."""
    near = angles - math.tau * jnp.round(angles * (1 / math.tau))
    # The nearest float32 to π is above it.
    edge = np.nextafter(np.asarray(math.pi, angles.dtype), 0, dtype=angles.dtype)
    near = jnp.where(near > edge, near - math.tau, near)
    return near + jax.lax.stop_gradient(jnp.maximum(near, -edge) - near)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class AnglesMover(Mover):
    def place(self, points: Array) -> Parts:
        return self.split(self.space._accept(points.T).T)

    def tangent(self, place: Parts, components: Parts) -> Parts:
        return components if len(components) == len(place) else self.split(parts.join(components))

    def tangential(self, place: Parts, vector: Parts) -> Parts:
        return vector

    def advance(self, place: Parts, direction: Parts, length: Array) -> tuple[Parts, Parts]:
        return tuple(map(wrapped, parts.combined(1, place, length, direction))), direction

    def toward(self, place: Parts, other: Parts) -> Parts:
        return tuple(map(wrapped, parts.combined(1, other, -1, place)))

    def beyond_ball(self, x: Array, center: Array, radius: Array) -> Array:
        return self.space._distance_above_zero(center, x) - radius

    def curvature(self, place: Parts) -> tuple[Array, Parts]:
        return 0 * parts.inner(place, place), parts.scaled(0, place)
