"""The random part of a step: a uniform direction, and a length from an inverse CDF."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import ndtri

from spherejax._core import components
from spherejax._core.components import Components
from spherejax._core.random_words import WORD
from spherejax._core.vectors import safe_sqrt
from spherejax._xla.tail_tables import interpolate
from spherejax.distribution.exact_table import exact_distance
from spherejax.spaces.geometry import Geometry, Position
from spherejax.walk.steppers.clock import Clock
from spherejax.walk.steppers.lengths import interpolate_between_rows, longest_varying
from spherejax.walk.steppers.noise import Noise, random_direction


class RandomMove(ABC):
    is_light: ClassVar[bool] = False  # whether it is a single look-up and a few products

    @abstractmethod
    def length(
        self, geometry: Geometry, position: Position, word: Array, step: Array, tau: Array
    ) -> Array:
        """The quantile of the length at a random word."""

    def draw(
        self, geometry: Geometry, position: Position, noise: Noise, tau: Array
    ) -> tuple[Components, Array]:
        """The unit direction and the length of a move."""
        word, local = random_direction(noise, geometry.space.dim)
        length = self.length(geometry, position, word, noise.step, tau)
        return geometry.from_frame(position, local), length

    def take(self, geometry: Geometry, position: Position, noise: Noise, tau: Array) -> Position:
        """Follow the geodesic that `draw` gives."""
        return geometry.advance(position, *self.draw(geometry, position, noise, tau))[0]


class HomogeneousMove(RandomMove):
    """A move whose law is the same at every point."""

    def take(self, geometry: Geometry, position: Position, noise: Noise, tau: Array) -> Position:
        word, local = random_direction(noise, geometry.space.dim)
        return geometry.advance_in_frame(
            position, local, lambda: self.length(geometry, position, word, noise.step, tau)
        )


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class FixedTimeMove(HomogeneousMove):
    """At constant curvature, with a row of the table for each interval of the clock."""

    table: Array
    clock: Clock
    is_light: ClassVar[bool] = True

    def length(
        self, geometry: Geometry, position: Position, word: Array, step: Array, tau: Array
    ) -> Array:
        return interpolate(self.table, word, self.clock.interval(step))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class VaryingTimeMove(HomogeneousMove):
    """At constant curvature, where each walker has its own τ, up to `longest_varying`."""

    table: Array

    def length(
        self, geometry: Geometry, position: Position, word: Array, step: Array, tau: Array
    ) -> Array:
        parameter = tau * (2 / longest_varying(geometry.space)) - 1
        return interpolate_between_rows(self.table, word, parameter) * safe_sqrt(tau)


@jax.tree_util.register_static
@dataclass(frozen=True)
class AnyTimeMove(HomogeneousMove):
    """The exact kernel for any positive τ, from the table that `sample` reads. It is slower."""

    def length(
        self, geometry: Geometry, position: Position, word: Array, step: Array, tau: Array
    ) -> Array:
        normal_score = jnp.sign(word) * ndtri(abs(word) / (2 * WORD))
        return exact_distance(normal_score, tau, geometry.space)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class CutShortMove(HomogeneousMove):
    """A `FixedTimeMove`, but a step that ends early follows the exact kernel."""

    whole: FixedTimeMove

    def length(
        self, geometry: Geometry, position: Position, word: Array, step: Array, tau: Array
    ) -> Array:
        is_short = tau < self.whole.clock.tau(step)
        short = AnyTimeMove().length(geometry, position, word, step, jnp.where(is_short, tau, 1))
        return jnp.where(is_short, short, self.whole.length(geometry, position, word, step, tau))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class GaussianMove(HomogeneousMove):
    """A Gaussian in the tangent space, which ignores curvature."""

    table: Array
    table_tau: Array | None  # None if the table was made for the τ of the step itself

    def length(
        self, geometry: Geometry, position: Position, word: Array, step: Array, tau: Array
    ) -> Array:
        return _rescaled(interpolate(self.table, word), tau, self.table_tau)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class LocalSphereMove(RandomMove):
    """On a surface, the move of the sphere or hyperbolic plane with the local curvature K."""

    table: Array
    table_tau: Array | None  # None if the table was made for the τ of the step itself

    def length(
        self, geometry: Geometry, position: Position, word: Array, step: Array, tau: Array
    ) -> Array:
        curvature, _ = geometry.curvature(position)
        # A table that is not rescaled already carries the derivative in τ.
        parameter = curvature * (lax.stop_gradient(tau) if self.table_tau is None else tau)
        length = interpolate_between_rows(self.table, word, parameter)
        return _rescaled(length, tau, self.table_tau)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class CorrectedMove(LocalSphereMove):
    """It adds the shift −τ²·∇K/12, which raises the weak order from 1 to 2."""

    def draw(
        self, geometry: Geometry, position: Position, noise: Noise, tau: Array
    ) -> tuple[Components, Array]:
        direction, length = super().draw(geometry, position, noise, tau)
        _, gradient = geometry.curvature(position)
        shift = components.combined(length, direction, -(tau**2) / 12, gradient)
        return geometry.polar(position, shift)


def _rescaled(length: Array, tau: Array, table_tau: Array | None) -> Array:
    return length if table_tau is None else length * safe_sqrt(tau / table_tau)
