"""The unit sphere of any dimension."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import wraps
from typing import Any, ClassVar, Generic, NoReturn, cast

import jax
import jax.numpy as jnp
from jax import Array

from spherejax._core import components
from spherejax._core.checks import Numbers, as_count
from spherejax._core.components import Components, combined, inner, scaled
from spherejax._core.public_api import public_api
from spherejax._core.series import cos_and_sinc
from spherejax._core.vectors import dot, safe_sqrt, sqrt, squared_chord, unit, with_derivatives_of
from spherejax._xla.elementary import arctan2, arctan_to_one, half_turn_sincos, is_single, sincos
from spherejax._xla.pairs import materialised_pair
from spherejax._xla.settings import Function, with_own_settings
from spherejax.spaces.base import TOLERANCE, tiny_square
from spherejax.spaces.geodesic import Separation
from spherejax.spaces.geometry import ConstantCurvatureGeometry
from spherejax.spaces.isotropic import ConstantCurvature
from spherejax.spaces.lonlat import checked_degrees, lonlat_of, points_at


class UnitVectors(ConstantCurvature):
    """What spheres and unit quaternions share."""

    def _offset(self, x: Any) -> Any:
        return abs(sqrt(dot(x, x)) - 1)

    def _project(self, x: Array) -> Array:
        largest = jax.lax.stop_gradient(abs(x).max(-1, keepdims=True))
        return unit(x / largest)

    def _uniform_points(self, key: Array, count: int) -> Array:
        return unit(jax.random.normal(key, (count, self._width)))

    def _can_project(self, x: Array) -> Array:
        return jnp.isfinite(x).all(-1) & x.any(-1)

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
        acute = 2 * arctan2(jnp.sqrt(shorter + tiny_square(x)), jnp.sqrt(longer))
        return Separation(
            theta=jnp.where(near, acute, math.pi - acute),
            gap=jnp.where(near, math.pi - acute, acute),
            smooth=jnp.where(near, 1 - shorter / 2, shorter / 2 - 1),
        )


class _TwoSphereMethod(Generic[Function]):
    """A static method, which a sphere of another dimension than 2 refuses when it is called."""

    def __init__(self, function: Function) -> None:
        self.function = function

    def __get__(self, sphere: "Sphere | None", owner: type | None = None) -> Function:
        if sphere is None or sphere.dim == 2:
            return self.function

        @wraps(self.function)
        def refuse(*_: object, **__: object) -> NoReturn:
            raise ValueError(
                f"{refuse.__name__} is for Sphere(2), but the space is {sphere}, "
                "whose points have no longitude and latitude"
            )

        return cast(Function, refuse)


@jax.tree_util.register_static
@dataclass(frozen=True)
class Sphere(UnitVectors):
    """Unit vectors in R^(dim+1), for `dim` from 1 to 2047. The origin is (0, ..., 0, 1).

    A tangent vector v at x is perpendicular to x: `to_tangent` gives v − ⟨x, v⟩·x, and `exp` gives
    x·cos|v| + v·sin|v|/|v|.

    Args:
        dim: the dimension of the sphere itself: 1 is a circle.

    >>> import spherejax as sj
    >>> print(sj.Sphere(3).origin)
    [0. 0. 0. 1.]
    """

    dim: int = 2
    curvature: ClassVar[float] = 1.0
    max_distance: ClassVar[float] = math.pi

    def __post_init__(self) -> None:
        object.__setattr__(self, "dim", as_count("dim of a Sphere", self.dim, 1, 2047))

    @_TwoSphereMethod
    @public_api
    def from_lonlat(lon: Numbers, lat: Numbers) -> Array:
        """The point of the 2-sphere, (cos lat·cos lon, cos lat·sin lon, sin lat).

        Args:
            lon: degrees east, in any range, such as −180 to 180 or 0 to 360.
            lat: degrees north, from −90 to 90. It broadcasts with `lon`.

        >>> import spherejax as sj
        >>> print(sj.Sphere.from_lonlat(270, 0))
        [ 0. -1.  0.]
        """
        return points_at(*checked_degrees(lon, lat))

    @_TwoSphereMethod
    @public_api
    def to_lonlat(x: Numbers) -> tuple[Array, Array]:
        """The pair (lon, lat) in degrees: atan2(x₁, x₀) in (−180, 180], and atan2(x₂, |x₀, x₁|).

        At a pole the longitude is 0, and the derivatives of both angles are NaN.

        Args:
            x: points of the 2-sphere, along the last axis.

        >>> import spherejax as sj
        >>> lon, lat = sj.Sphere.to_lonlat([0, -0.8, 0.6])
        >>> print(f"{lon:.2f} {lat:.2f}")
        -90.00 36.87
        """
        angles = Sphere(2)._checked_call("_to_lonlat", {"x": x})
        return angles[..., 0], angles[..., 1]

    def _to_lonlat(self, x: Array) -> Array:
        return lonlat_of(x)

    def _geometry(self, scale: Array) -> "SphereGeometry":
        return SphereGeometry(self, scale)

    def _distance(self, x: Array, y: Array) -> Array:
        return 2 * arctan2(*self._chords(x, y))

    def _cosine(self, x: Array, y: Array) -> Array:
        return dot(x, y)

    def _exp(self, x: Array, v: Array) -> Array:
        v = self._gradient(x, v)
        cos, sinc = cos_and_sinc(dot(v, v), 1)
        return cos[..., None] * x + sinc[..., None] * v

    def _log(self, x: Array, y: Array) -> Array:
        theta = self._separation(x, y).theta[..., None]
        toward = self._gradient(x, jnp.where(theta < math.pi / 2, y - x, y + x))
        sine_squared = dot(toward, toward)[..., None]
        direction = toward / jnp.sqrt(sine_squared + tiny_square(x))
        antipodal = (theta > math.pi / 2) & (sine_squared < jnp.finfo(x.dtype).eps ** 2)
        any_direction = self._tangent(x, jnp.eye(1, self.dim, dtype=x.dtype)[0])
        return theta * jnp.where(antipodal, any_direction, direction)

    def _tangent(self, x: Array, local: Array) -> Array:
        # The frame at the nearer pole, carried along the meridian.
        head, height = x[..., :-1], x[..., -1:]
        side = jnp.where(height < 0, -1, jnp.ones_like(height))
        along = dot(head, local)[..., None]
        return jnp.concatenate([local - head * along / (1 + side * height), -side * along], -1)

    def _in_frame(self, x: Array, v: Array) -> Array:
        """The inverse of `_tangent`."""
        head, height, rise = x[..., :-1], x[..., -1:], v[..., -1:]
        return v[..., :-1] - head * (jnp.where(height < 0, -rise, rise) / (1 + abs(height)))

    def _gradient(self, x: Array, partials: Array) -> Array:
        return partials - dot(x, partials)[..., None] * x

    def _to_tangent(self, x: Array, v: Array) -> Array:
        return self._gradient(x, v)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SphereGeometry(ConstantCurvatureGeometry):
    """Unit vectors, with the last coordinate as its own component.

    It also serves the rotations, which are locally a 3-sphere of radius 2.
    """

    space: UnitVectors
    can_reflect_in_ball: ClassVar[bool] = True

    def split(self, rows: Array) -> Components:
        return (*components.split(rows[:-1]), rows[-1])

    def results(self, position: Components) -> dict[str, Array]:
        return {"positions": self.space._accept(self.points(position).T).T}

    def inner(self, position: Components, a: Components, b: Components) -> Array:
        return inner(a, b) / self.space.curvature

    def to_tangent(self, position: Components, vector: Components) -> Components:
        return combined(1, vector, -inner(position, vector), position)

    def log(self, position: Components, other: Components) -> Components:
        across = self.to_tangent(position, combined(1, other, -1, position))
        sine = jnp.sqrt(inner(across, across) + tiny_square(position[-1]))
        return scaled(arctan2(sine, inner(position, other)) / sine, across)

    def gradient(self, position: Components, partials: Array) -> Components:
        return scaled(self.space.curvature, super().gradient(position, partials))

    def across(self, position: Components, vector: Components) -> Components:
        return components.cross(position, vector)

    def from_frame(self, x: Components, local: Components) -> Components:
        return scaled(self._angle, _transported(x, local))

    def advance(
        self, position: Components, direction: Components, length: Array
    ) -> tuple[Components, Components]:
        sine, cosine = sincos(length * self._angle)
        end = _turned(position, direction, cosine, sine / self._angle)
        return end, combined(cosine, direction, -sine * self._angle, position)

    def advance_roughly(
        self, position: Components, direction: Components, length: Array
    ) -> tuple[Components, Components]:
        half = length * (self._angle / 2)
        tangent = half + half**3 * (1 / 3 + half**2 * (2 / 15))
        factor = 2 / (1 + tangent**2)
        sine, cosine = factor * tangent, 1 - factor * tangent**2
        end = combined(cosine, position, sine / self._angle, direction)
        return end, combined(cosine, direction, -sine * self._angle, position)

    def advance_in_frame(
        self, position: Components, local: Components, length: Callable[[], Array]
    ) -> Components:
        sine, cosine = materialised_pair(lambda: half_turn_sincos(length() * self._angle))
        return _turned(position, _transported(position, local), cosine, sine)

    def retract(self, position: Components, vector: Components) -> Components:
        moved = combined(1, position, 1, vector)
        return scaled(1 / (jnp.sqrt(inner(moved, moved)) + 1e-30), moved)  # XLA's rsqrt is slower

    def reflect_in_ball(
        self,
        position: Components,
        direction: Components,
        length: Array,
        center: Array,
        radius: Array,
        side: int,
    ) -> tuple[Components, Array]:
        """In a cap, each chord is the first one rotated about the axis, so none needs a loop.

        The outside of a cap is a cap too.
        """
        axis, (rim, height) = self.split(side * center[:, None]), half_turn_sincos(radius)
        x, u, height = position, direction, side * height
        level, climb = inner(axis, x), inner(axis, u)
        aside = combined(1, combined(1, axis, -level, x), -climb, u)
        miss = jnp.sqrt(
            inner(aside, aside) + tiny_square(level)
        )  # the sine of the closest approach
        # A path that grazes the rim from inside glides along it.
        depth = jnp.sqrt(jnp.maximum((rim - miss) * (rim + miss), (1e-4 * rim) ** 2))
        half_chord, middle = arctan2(depth, height), arctan2(climb, level)
        passes = (miss >= rim) & (height < 0)
        bounces = jnp.where(passes, 0, jnp.floor((length - middle + half_chord) / (2 * half_chord)))
        end = self.advance(x, u, length - 2 * bounces * half_chord)[0]
        sine, cosine = sincos(2 * bounces * arctan2(depth, miss * height))
        x, u, across = (combined(1, v, -inner(axis, v), axis) for v in (x, u, end))
        sideways = combined(inner(x, across), u, -inner(u, across), x)
        end = combined(1, end, 1, combined(cosine - 1, across, sine / miss, sideways))
        return scaled(1.5 - 0.5 * inner(end, end), end), jnp.where(
            passes, jnp.inf, middle + half_chord
        )

    def distance_to_ball(self, x: Array, center: Array, radius: Array) -> Array:
        if not is_single(x):
            return super().distance_to_ball(x, center, radius)
        near, far = self._shortest_chords(squared_chord(x, center), squared_chord(-x, center))
        ratio = (jnp.where(near < far, near, far) + tiny_square(x)) / jnp.where(
            near < far, far, near
        )
        acute = 2 * arctan_to_one(jnp.sqrt(ratio))
        return jnp.where(near < far, acute, math.pi - acute) / self._angle - radius

    def ball_rank(self, x: Array, center: Array, radius: Array) -> Array:
        """2·sin((θ − a)/2), which needs no inverse tangent."""
        chord, cochord = self._shortest_chords(squared_chord(x, center), squared_chord(-x, center))
        sine, cosine = half_turn_sincos(radius * (self._angle / 2))
        return jnp.sqrt(chord) * cosine - jnp.sqrt(cochord) * sine

    def _shortest_chords(self, near: Array, far: Array) -> tuple[Array, Array]:
        return near, far

    @property
    def _angle(self) -> float:
        """The angle that a unit of length subtends."""
        return math.sqrt(self.space.curvature)


def _in_frame(x: Components, local: Components) -> Components:
    """Use the frame at the nearer pole, carried along the meridian. It has no singular point."""
    head, height = x[:-1], x[-1]
    lean = inner(head, local) / (1 + abs(height))
    pole = jnp.where(height < 0, -1, jnp.ones_like(height))
    return (*combined(1, local, -lean, head), -lean * (height + pole))


@jax.custom_jvp
def _transported(x: Components, local: Components) -> Components:
    """The vector of `_in_frame`, differentiated as if the frame moved with x by parallel transport.

    Any frame gives the same law. This one draws nearby walkers together, so the variance of a
    gradient stays bounded however long the walk.
    """
    return _in_frame(x, local)


@_transported.defjvp
@with_own_settings
def _transported_jvp(
    primals: tuple[Components, Components], tangents: tuple[Components, Components]
) -> tuple[Components, Components]:
    (x, local), (dx, _) = primals, tangents
    direction = _transported(x, local)
    return direction, scaled(-inner(direction, dx), x)


def _turned(x: Components, direction: Components, cosine: Array, sine: Array) -> Components:
    # One Newton step towards unit length keeps rounding from adding up, once a walker moves.
    size = jnp.where(sine == 0, 1, 0.5 + 0.5 * inner(x, x))
    return combined(cosine / size, x, sine, direction)
