"""The fast steps on spheres, rotations and saddles. Tests hold them to `space.exp`."""

import math
from abc import abstractmethod
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from spherejax._core.checks import nan_unless
from spherejax._core.elementary import half_turn_sincos, sincos
from spherejax._core.fence import fenced_pair
from spherejax.spaces.hyperbolic import within_limit
from spherejax.spaces.rotations import Rotations, velocity
from spherejax.walk import parts
from spherejax.walk.lengths import draw_length
from spherejax.walk.movers.base import Mover, draw_words_and_direction
from spherejax.walk.noise import Noise
from spherejax.walk.parts import Parts, combined, inner, scaled


@dataclass(frozen=True)
class _ConstantCurvatureMover(Mover):
    @abstractmethod
    def tangent(self, x: Parts, components: Parts) -> Parts:
        """The unit tangent vector with these components in some orthonormal frame."""

    def place(self, points: Array) -> Parts:
        return self.split(self.space._accept(points.T).T)

    def draw(self, place: Parts, noise: Noise) -> tuple[Parts, Array]:
        words, components = draw_words_and_direction(noise, self.space.dim)
        return self.tangent(place, components), draw_length(self.table, words.real)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SphereMover(_ConstantCurvatureMover):
    """Unit vectors, with the last coordinate apart. Rotations are a sphere of radius 2."""

    def split(self, rows: Array) -> Parts:
        return (*parts.split(rows[:-1]), rows[-1])

    def results(self, place: Parts) -> dict[str, Array]:
        return {"positions": self.space._accept(self.points(place).T).T}

    def inner(self, place: Parts, a: Parts, b: Parts) -> Array:
        return inner(a, b) / self.space.curvature

    def tangential(self, place: Parts, vector: Parts) -> Parts:
        return combined(1, vector, -inner(place, vector), place)

    def gradient(self, place: Parts, partials: Array) -> Parts:
        return scaled(self.space.curvature, super().gradient(place, partials))

    def velocity(self, place: Parts, field: Array) -> Parts:
        if isinstance(self.space, Rotations):
            field = velocity(self.points(place).T, field.T).T
        return super().velocity(place, field)

    def tangent(self, x: Parts, components: Parts) -> Parts:
        return scaled(self._scale, _transported(x, components))

    def advance(self, place: Parts, direction: Parts, length: Array) -> tuple[Parts, Parts]:
        sine, cosine = sincos(length * self._scale)
        end = _turned(place, direction, cosine, sine / self._scale)
        return end, combined(cosine, direction, -sine * self._scale, place)

    def diffuse(self, place: Parts, noise: Noise) -> Parts:
        words, components = draw_words_and_direction(noise, self.space.dim)
        turn = fenced_pair(
            lambda: half_turn_sincos(draw_length(self.table, words.real) * self._scale)
        )
        return _turned(place, _transported(place, components), turn.imag, turn.real)

    def nudge(self, place: Parts, vector: Parts) -> Parts:
        moved = combined(1, place, 1, vector)
        return scaled(1 / jnp.sqrt(inner(moved, moved)), moved)

    @property
    def _scale(self) -> float:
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


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class HyperbolicMover(_ConstantCurvatureMover):
    """Points and vectors by their spatial coordinates, from which the time coordinate follows."""

    def split(self, rows: Array) -> Parts:
        return parts.split(rows[1:])

    def points(self, place: Parts) -> Array:
        time = _time(place)
        return nan_unless(within_limit(time), parts.join((time, *place)))

    def inner(self, place: Parts, a: Parts, b: Parts) -> Array:
        # The Minkowski product, rearranged so that it does not cancel far from the origin.
        outward = [inner(v, place) / (1 + inner(place, place)) for v in (a, b)]
        sideways = [combined(1, v, -k, place) for v, k in zip((a, b), outward, strict=True)]
        return inner(*sideways) + outward[0] * outward[1]

    def tangential(self, place: Parts, vector: Parts) -> Parts:
        return vector

    def gradient(self, place: Parts, partials: Array) -> Parts:
        spatial = combined(1, self.split(partials), partials[0] / _time(place), place)
        return combined(1, spatial, inner(place, spatial), place)

    def tangent(self, x: Parts, components: Parts) -> Parts:
        time = _time(x)
        along = nan_unless(within_limit(time), inner(x, components))
        return combined(1, components, along / (1 + time), x)

    def advance(self, place: Parts, direction: Parts, length: Array) -> tuple[Parts, Parts]:
        sinh, cosh = _sinh_cosh(length)
        return combined(cosh, place, sinh, direction), combined(cosh, direction, sinh, place)

    def diffuse(self, place: Parts, noise: Noise) -> Parts:
        words, components = draw_words_and_direction(noise, self.space.dim)
        boost = fenced_pair(lambda: _sinh_cosh(draw_length(self.table, words.real)))
        return combined(boost.imag, place, boost.real, self.tangent(place, components))

    def nudge(self, place: Parts, vector: Parts) -> Parts:
        return combined(1, place, 1, vector)


def _time(spatial: Parts) -> Array:
    return jnp.sqrt(1 + inner(spatial, spatial))


def _sinh_cosh(length: Array) -> tuple[Array, Array]:
    growth = jnp.expm1(length)
    sinh = (growth + growth / (1 + growth)) / 2
    return sinh, 1 + growth - sinh
