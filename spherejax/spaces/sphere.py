"""The unit sphere of any dimension."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from spherejax._core import parts
from spherejax._core.checks import as_count
from spherejax._core.parts import Parts, combined, inner, scaled
from spherejax._core.series import cos_and_sinc
from spherejax._core.vectors import dot, safe_sqrt, sqrt, squared_chord, unit, with_derivatives_of
from spherejax._xla.elementary import arctan2, arctan_to_one, half_turn_sincos, is_single, sincos
from spherejax._xla.pairs import materialised_pair
from spherejax._xla.settings import with_own_settings
from spherejax.spaces.base import TOLERANCE, tiny_square
from spherejax.spaces.isotropic import ConstantCurvature, Separation
from spherejax.spaces.mover import ConstantCurvatureMover


class UnitVectors(ConstantCurvature):
    """What spheres and unit quaternions share."""

    def _offset(self, x: Any) -> Any:
        return abs(sqrt(dot(x, x)) - 1)

    def _project(self, x: Array) -> Array:
        largest = jax.lax.stop_gradient(abs(x).max(-1, keepdims=True))
        return unit(x / largest)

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


@jax.tree_util.register_static
@dataclass(frozen=True)
class Sphere(UnitVectors):
    """Unit vectors in R^(dim+1), for `dim` from 1 to 2047. The origin is (0, ..., 0, 1).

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

    def _mover(self, scale: Array) -> "SphereMover":
        return SphereMover(self, scale)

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

    def _tangent(self, x: Array, components: Array) -> Array:
        # The frame at the nearer pole, carried along the meridian.
        head, height = x[..., :-1], x[..., -1:]
        side = jnp.where(height < 0, -1, jnp.ones_like(height))
        along = dot(head, components)[..., None]
        return jnp.concatenate([components - head * along / (1 + side * height), -side * along], -1)

    def _gradient(self, x: Array, partials: Array) -> Array:
        return partials - dot(x, partials)[..., None] * x

    def _to_tangent(self, x: Array, v: Array) -> Array:
        return self._gradient(x, v)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SphereMover(ConstantCurvatureMover):
    """Unit vectors, with the last coordinate apart. Rotations are a sphere of radius 2."""

    has_billiards: ClassVar[bool] = True

    def split(self, rows: Array) -> Parts:
        return (*parts.split(rows[:-1]), rows[-1])

    def results(self, place: Parts) -> dict[str, Array]:
        return {"positions": self.space._accept(self.points(place).T).T}

    def inner(self, place: Parts, a: Parts, b: Parts) -> Array:
        return inner(a, b) / self.space.curvature

    def tangential(self, place: Parts, vector: Parts) -> Parts:
        return combined(1, vector, -inner(place, vector), place)

    def toward(self, place: Parts, other: Parts) -> Parts:
        across = self.tangential(place, combined(1, other, -1, place))
        sine = jnp.sqrt(inner(across, across) + tiny_square(place[-1]))
        return scaled(arctan2(sine, inner(place, other)) / sine, across)

    def gradient(self, place: Parts, partials: Array) -> Parts:
        return scaled(self.space.curvature, super().gradient(place, partials))

    def tangent(self, x: Parts, components: Parts) -> Parts:
        return scaled(self._angle, _transported(x, components))

    def advance(self, place: Parts, direction: Parts, length: Array) -> tuple[Parts, Parts]:
        sine, cosine = sincos(length * self._angle)
        end = _turned(place, direction, cosine, sine / self._angle)
        return end, combined(cosine, direction, -sine * self._angle, place)

    def stride(self, place: Parts, components: Parts, length: Callable[[], Array]) -> Parts:
        turn = materialised_pair(lambda: half_turn_sincos(length() * self._angle))
        return _turned(place, _transported(place, components), turn.imag, turn.real)

    def nudge(self, place: Parts, vector: Parts) -> Parts:
        moved = combined(1, place, 1, vector)
        return scaled(1 / (jnp.sqrt(inner(moved, moved)) + 1e-30), moved)  # XLA's rsqrt is slower

    def within_ball(
        self, place: Parts, direction: Parts, length: Array, center: Array, radius: Array, side: int
    ) -> tuple[Parts, Array]:
        """Either side of a cap is a cap, whose chords are all the first, turned about its axis."""
        axis, (rim, height) = self.split(side * center[:, None]), half_turn_sincos(radius)
        x, u, height = place, direction, side * height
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

    def beyond_ball(self, x: Array, center: Array, radius: Array) -> Array:
        if not is_single(x):
            return super().beyond_ball(x, center, radius)
        near, far = self._shortest_chords(squared_chord(x, center), squared_chord(-x, center))
        ratio = (jnp.where(near < far, near, far) + tiny_square(x)) / jnp.where(
            near < far, far, near
        )
        acute = 2 * arctan_to_one(jnp.sqrt(ratio))
        return jnp.where(near < far, acute, math.pi - acute) / self._angle - radius

    def rank_of_ball(self, x: Array, center: Array, radius: Array) -> Array:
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


def _in_frame(x: Parts, components: Parts) -> Parts:
    """The frame at the nearer pole, carried along the meridian: no branch, no singular point."""
    head, height = x[:-1], x[-1]
    lean = inner(head, components) / (1 + abs(height))
    pole = jnp.where(height < 0, -1, jnp.ones_like(height))
    return (*combined(1, components, -lean, head), -lean * (height + pole))


@jax.custom_jvp
def _transported(x: Parts, components: Parts) -> Parts:
    """`_in_frame`, differentiated as if the frame moved with x by parallel transport.

    Any frame gives the same law. This one draws nearby walkers together, so the variance of a
    gradient stays bounded however long the walk.
    """
    return _in_frame(x, components)


@_transported.defjvp
@with_own_settings
def _transported_jvp(
    primals: tuple[Parts, Parts], tangents: tuple[Parts, Parts]
) -> tuple[Parts, Parts]:
    (x, components), (dx, _) = primals, tangents
    direction = _transported(x, components)
    return direction, scaled(-inner(direction, dx), x)


def _turned(x: Parts, direction: Parts, cosine: Array, sine: Array) -> Parts:
    # One Newton step towards unit length keeps rounding from adding up, once a walker moves.
    size = jnp.where(sine == 0, 1, 0.5 + 0.5 * inner(x, x))
    return combined(cosine / size, x, sine, direction)
