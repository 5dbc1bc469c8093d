"""The flat torus: several angles, each of which diffuses on its own circle."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from spherejax._core import components
from spherejax._core.checks import as_count
from spherejax._core.components import Components
from spherejax._core.vectors import dot, norm
from spherejax.spaces.base import tiny_square
from spherejax.spaces.geodesic import Geodesic, RadialFunction, Separation
from spherejax.spaces.geometry import Geometry
from spherejax.spaces.sphere import Sphere


@jax.tree_util.register_static
@dataclass(frozen=True)
class Angles(Geodesic):
    """Points are `dim` angles in radians, such as torsion angles. Results lie in [−π, π).

    The kernel is a product of wrapped normals, so it does not depend on the distance alone. Every
    vector of `dim` numbers is tangent, and `exp` gives x + v, wrapped.

    Args:
        dim: the number of angles, from 1 to 2047.

    >>> import spherejax as sj
    >>> print(f"{sj.Angles(2).distance([3, 0], [-3, 0]):.3f}")  # 2π − 6
    0.283
    """

    dim: int = 2
    curvature: ClassVar[float] = 0.0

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

    def _geometry(self, scale: Array) -> "AnglesGeometry":
        return AnglesGeometry(self, scale)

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

    @property
    def _factor(self) -> Sphere:
        return Sphere(1)

    def _sum_over_factors(self, function: RadialFunction, x: Array, y: Array, tau: Array) -> Array:
        turn = self._log(x, y)
        on_circles = Separation(abs(turn), math.pi - abs(turn), jnp.cos(turn))
        return function(on_circles, tau[..., None], self._factor).sum(-1)

    def _largest_radius(self) -> float:
        return math.pi

    def _uniform_points(self, key: Array, count: int) -> Array:
        return wrapped(math.tau * jax.random.uniform(key, (count, self.dim)))


def wrapped(angles: Array) -> Array:
    """Wrap angles into [−π, π). One that is there already keeps every digit."""
    near = angles - math.tau * jnp.round(angles * (1 / math.tau))
    # The nearest float32 to π is above it.
    edge = np.nextafter(np.asarray(math.pi, angles.dtype), 0, dtype=angles.dtype)
    near = jnp.where(near > edge, near - math.tau, near)
    return near + jax.lax.stop_gradient(jnp.maximum(near, -edge) - near)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class AnglesGeometry(Geometry):
    space: Angles
    has_seams: ClassVar[bool] = True
    has_exact_geodesics: ClassVar[bool] = True

    def position_of(self, points: Array) -> Components:
        return self.split(self.space._accept(points.T).T)

    def from_frame(self, position: Components, local: Components) -> Components:
        return local if len(local) == len(position) else self.split(components.join(local))

    def to_tangent(self, position: Components, vector: Components) -> Components:
        return vector

    def advance(
        self, position: Components, direction: Components, length: Array
    ) -> tuple[Components, Components]:
        return tuple(map(wrapped, components.combined(1, position, length, direction))), direction

    def retract(self, position: Components, vector: Components) -> Components:
        # A direction and a length would lose the derivative where the vector is 0.
        return tuple(map(wrapped, components.combined(1, position, 1, vector)))

    def log(self, position: Components, other: Components) -> Components:
        return tuple(map(wrapped, components.combined(1, other, -1, position)))

    def distance_to_ball(self, x: Array, center: Array, radius: Array) -> Array:
        return self.space._distance_above_zero(center, x) - radius

    def ricci_size(self, position: Components) -> float:
        return 0.0
