"""Hyperbolic space, as the upper sheet of the hyperboloid.

Minkowski products of far points cancel almost entirely, so every formula here is a sum of
positive terms built from the spatial coordinates.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from spherejax._core import components
from spherejax._core.checks import Numbers, as_count, as_floats, nan_unless, on_host, require
from spherejax._core.components import Components, combined, inner
from spherejax._core.masks import Entries, each_entry, masked
from spherejax._core.public_api import public_api
from spherejax._core.series import cos_and_sinc
from spherejax._core.vectors import dot, safe_sqrt, sqrt
from spherejax._xla.elementary import is_single
from spherejax._xla.pairs import materialised_pair
from spherejax.spaces.base import Floats, tiny_square
from spherejax.spaces.geodesic import Separation
from spherejax.spaces.geometry import ConstantCurvatureGeometry
from spherejax.spaces.isotropic import ConstantCurvature

_LAST_MOVE = 2.1  # no move of a first passage is longer, so none ends past the limit


def point_limit(x: Any) -> float:
    """The distance from the origin at which rounding moves a point sideways by about 0.2."""
    return 15.0 if is_single(x) else 35.0


@jax.tree_util.register_static
@dataclass(frozen=True)
class Hyperbolic(ConstantCurvature):
    """The hyperboloid of curvature −1, time coordinate first, for `dim` from 2 to 64.

    The origin is (1, 0, ..., 0). Points lie within 15 of it in float32, and 35 in float64.
    With Minkowski's product, `to_tangent` gives v + ⟨x, v⟩·x, and `exp` gives
    x·cosh|v| + v·sinh|v|/|v|.

    Args:
        dim: the dimension. A point has `dim` + 1 coordinates, with x₀² − x₁² − ... = 1.

    >>> import spherejax as sj
    >>> print(f"{sj.Hyperbolic(2).project([0, 0.75, 0])[0]:.2f}")
    1.25
    """

    dim: int = 2
    curvature: ClassVar[float] = -1.0
    max_distance: ClassVar[float] = math.inf

    def __post_init__(self) -> None:
        object.__setattr__(self, "dim", as_count("dim of a Hyperbolic space", self.dim, 2, 64))

    @staticmethod
    @public_api
    def to_ball(x: Numbers) -> Array:
        """The point of the Poincaré ball, x₁.../(1 + x₀), which has one coordinate fewer.

        Args:
            x: points of the hyperboloid, along the last axis.

        >>> import spherejax as sj
        >>> print(f"{sj.Hyperbolic.to_ball([1.25, 0.75, 0])[0]:.3f}")
        0.333
        """
        space = Hyperbolic(_coordinates("x", x, 3) - 1)
        return space._checked_call("_to_ball", {"x": x})

    @staticmethod
    @public_api
    def from_ball(z: Numbers) -> Array:
        """The point of the hyperboloid, (1 + |z|², 2z)/(1 − |z|²).

        Args:
            z: points of the Poincaré ball, along the last axis.

        >>> import spherejax as sj
        >>> print(f"{sj.Hyperbolic.from_ball([1 / 3, 0])[0]:.2f}")
        1.25
        """
        _coordinates("z", z, 2)
        (z,) = as_floats(z=z)
        inside = f"within the unit ball, and {point_limit(z):g} or less from its centre"
        if (host := on_host(z)) is not None:
            require("the length of z", np.linalg.norm(host, axis=-1), _in_ball, inside)
        return _from_ball(z)

    def _to_ball(self, x: Array) -> Array:
        return x[..., 1:] / (1 + x[..., :1])

    def _to_tangent(self, x: Array, v: Array) -> Array:
        overlap = dot(x[..., 1:], v[..., 1:]) - x[..., 0] * v[..., 0]
        return v + overlap[..., None] * x

    def _exp_part(self, x: Array, v: Array) -> Array:
        time = dot(x[..., 1:], v[..., 1:]) / x[..., 0]
        return jnp.concatenate([time[..., None], v[..., 1:] + jnp.zeros_like(x[..., 1:])], -1)

    def _inner(self, x: Array, a: Array, b: Array) -> Array:
        (a_out, a_side), (b_out, b_side) = (_parts_of_tangent(x, v[..., 1:]) for v in (a, b))
        return dot(a_side, b_side) + a_out * b_out

    def _offset(self, x: Any) -> Any:
        time = _time(x[..., 1:])
        return abs(x[..., 0] / time - 1) + ~within_limit(time)

    def _why_not_a_point(self, row: np.ndarray) -> str:
        if np.isfinite(row).all() and not within_limit(np.abs(row).max() * 1.01):
            return f"which is {past_limit(row)}"
        return super()._why_not_a_point(row)

    def _point_limit(self, x: Floats) -> tuple[float, str]:
        return point_limit(x), past_limit(x)

    def _chance_of_return(self, x: np.ndarray) -> float:
        farthest = math.acosh(max(float(x[..., 0].max()), 1))
        return math.exp(min((self.dim - 1) * (farthest + _LAST_MOVE - point_limit(x)), 0))

    def _why_lost(self, x: Floats) -> str:
        return f"it went {past_limit(x)}"

    def _geometry(self, scale: Array) -> "HyperbolicGeometry":
        return HyperbolicGeometry(self, scale)

    def _project(self, x: Array) -> Array:
        return _lift(x[..., 1:])

    def _can_project(self, x: Array) -> Array:
        return jnp.isfinite(x[..., 1:]).all(-1)

    def _distance(self, x: Array, y: Array) -> Array:
        return 2 * jnp.arcsinh(safe_sqrt(_cosh_minus_one(x, y) / 2))

    def _separation(self, x: Array, y: Array) -> Separation:
        theta = 2 * jnp.arcsinh(jnp.sqrt(_cosh_minus_one(x, y) / 2 + tiny_square(x)))
        return Separation(theta, theta, theta**2 / 2)

    def _exp(self, x: Array, v: Array) -> Array:
        cosh, sinhc = cos_and_sinc(_tangent_square(x, v[..., 1:]), -1)
        end = _lift(cosh[..., None] * x[..., 1:] + sinhc[..., None] * v[..., 1:])
        return masked(within_limit(end[..., :1]), end)

    def _log(self, x: Array, y: Array) -> Array:
        _, sinhc = cos_and_sinc(self._separation(x, y).theta ** 2, -1)
        return (y - x - _cosh_minus_one(x, y)[..., None] * x) / sinhc[..., None]

    def _tangent(self, x: Array, local: Array) -> Array:
        # The frame at the origin, boosted to x.
        along = dot(x[..., 1:], local)[..., None]
        return jnp.concatenate([along, local + x[..., 1:] * along / (1 + x[..., :1])], -1)

    def _in_frame(self, x: Array, v: Array) -> Array:
        """The inverse of `_tangent`."""
        outward, sideways = _parts_of_tangent(x, v[..., 1:])
        return sideways + outward[..., None] * x[..., 1:] / (1 + x[..., :1])

    def _gradient(self, x: Array, partials: Array) -> Array:
        spatial = partials[..., 1:] + partials[..., :1] * x[..., 1:] / x[..., :1]
        along = dot(x[..., 1:], spatial)[..., None]
        return jnp.concatenate([along * x[..., :1], spatial + along * x[..., 1:]], -1)


def within_limit(time: Any) -> Any:
    return time <= math.cosh(point_limit(time) + 1e-4)


def past_limit(x: Any) -> str:
    """The end of a sentence about a point that `within_limit` rejects."""
    cure = "enable float64, or " if is_single(x) else ""
    return (
        f"further than {point_limit(x):g} from the origin, the limit of hyperbolic points in "
        f"{x.dtype}: {cure}work with distances alone (log_kernel, radial_quantile)"
    )


def _time(spatial: Any) -> Any:
    return sqrt(1 + dot(spatial, spatial))


def _lift(spatial: Array) -> Array:
    return jnp.concatenate([_time(spatial)[..., None], spatial], -1)


def _tangent_square(x: Array, spatial: Array) -> Array:
    """The squared length of the tangent vector at `x` that has this spatial part."""
    outward, sideways = _parts_of_tangent(x, spatial)
    return dot(sideways, sideways) + outward**2


def _parts_of_tangent(x: Array, spatial: Array) -> tuple[Array, Array]:
    outward = dot(spatial, x[..., 1:]) / x[..., 0] ** 2
    return outward, spatial - outward[..., None] * x[..., 1:]


def _coordinates(name: str, points: Numbers, fewest: int) -> int:
    shape = as_floats(**{name: points})[0].shape
    if not shape or shape[-1] < fewest:
        raise ValueError(f"{name} must have {fewest} or more coordinates, but its shape is {shape}")
    return shape[-1]


def _in_ball(length: Any) -> Any:
    return length <= math.tanh(point_limit(length) / 2)


@jax.jit
def _from_ball(z: Array) -> Array:
    def lifted(z: Array) -> Array:
        return _lift(2 * z / (1 - dot(z, z))[..., None])

    return each_entry(lifted, Entries(z, _in_ball(jnp.sqrt(dot(z, z))), 0))


def _cosh_minus_one(x: Array, y: Array) -> Array:
    """cosh d − 1 = (|a − b|² + |a ∧ b|²)/(x₀y₀ + 1 + a·b), for spatial parts a and b."""
    x, y = jnp.broadcast_arrays(x, y)
    # The rounding of the difference is magnified by x₀, so x must be the inner point.
    swap = x[..., :1] > y[..., :1]
    x, y = jnp.where(swap, y, x), jnp.where(swap, x, y)
    overlap, times = dot(x[..., 1:], y[..., 1:]), x[..., 0] * y[..., 0]
    opposed = overlap < -1
    scale = x[..., 0] ** 2 / (times + 1 + jnp.where(opposed, 0, overlap))
    aligned = scale * _tangent_square(x, y[..., 1:] - x[..., 1:])
    return jnp.where(opposed, times - overlap - 1, aligned)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class HyperbolicGeometry(ConstantCurvatureGeometry):
    """Points and vectors by their spatial coordinates, from which the time coordinate follows."""

    space: Hyperbolic

    def split(self, rows: Array) -> Components:
        return components.split(rows[1:])

    def points(self, position: Components) -> Array:
        time = _time_of_components(position)
        return nan_unless(within_limit(time), components.join((time, *position)))

    def inner(self, position: Components, a: Components, b: Components) -> Array:
        # The Minkowski product, rearranged so that it does not cancel far from the origin.
        outward = [inner(v, position) / (1 + inner(position, position)) for v in (a, b)]
        sideways = [combined(1, v, -k, position) for v, k in zip((a, b), outward, strict=True)]
        return inner(*sideways) + outward[0] * outward[1]

    def to_tangent(self, position: Components, vector: Components) -> Components:
        return vector

    def vectors(self, position: Components, vector: Components) -> Array:
        return components.join((inner(position, vector) / _time_of_components(position), *vector))

    def log(self, position: Components, other: Components) -> Components:
        cosh_minus_one = _cosh_minus_one(self.points(position).T, self.points(other).T)
        sinh = jnp.sqrt(cosh_minus_one * (cosh_minus_one + 2) + tiny_square(cosh_minus_one))
        across = combined(1, combined(1, other, -1, position), -cosh_minus_one, position)
        return components.scaled(jnp.arcsinh(sinh) / sinh, across)

    def gradient(self, position: Components, partials: Array) -> Components:
        spatial = combined(
            1, self.split(partials), partials[0] / _time_of_components(position), position
        )
        return combined(1, spatial, inner(position, spatial), position)

    def from_frame(self, x: Components, local: Components) -> Components:
        time = _time_of_components(x)
        along = nan_unless(within_limit(time), inner(x, local))
        return combined(1, local, along / (1 + time), x)

    def advance(
        self, position: Components, direction: Components, length: Array
    ) -> tuple[Components, Components]:
        sinh, cosh = _sinh_cosh(length)
        return combined(cosh, position, sinh, direction), combined(cosh, direction, sinh, position)

    def advance_in_frame(
        self, position: Components, local: Components, length: Callable[[], Array]
    ) -> Components:
        sinh, cosh = materialised_pair(lambda: _sinh_cosh(length()))
        return combined(cosh, position, sinh, self.from_frame(position, local))

    def retract(self, position: Components, vector: Components) -> Components:
        return combined(1, position, 1, vector)

    def has_escaped(self, position: Components) -> Array:
        return inner(position, position) > math.sinh(point_limit(self.scale) - _LAST_MOVE) ** 2


def _time_of_components(spatial: Components) -> Array:
    return jnp.sqrt(1 + inner(spatial, spatial))


def _sinh_cosh(length: Array) -> tuple[Array, Array]:
    growth = jnp.expm1(length)
    sinh = (growth + growth / (1 + growth)) / 2
    return sinh, 1 + growth - sinh
