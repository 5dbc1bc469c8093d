"""A space's geometry for a block of points at once: all that a walk may ask of it at each step."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from spherejax._core import parts
from spherejax._core.parts import Parts
from spherejax._core.vectors import norm, safe_sqrt

# Where the points of a block are, in whatever form suits their mover.
Place = Any


@dataclass(frozen=True)
class Mover(ABC):
    """Tangent vectors are ambient vectors, as `Parts`. Tests hold each mover to `space.exp`."""

    space: Any
    scale: Array  # the length of a typical move, in the float type of the points

    differentiable: ClassVar[bool] = True
    has_billiards: ClassVar[bool] = False  # it has `within_ball`

    @abstractmethod
    def place(self, points: Array) -> Place:
        """From a (coordinates, points) array; NaN for a point that is off the space."""

    @abstractmethod
    def tangent(self, place: Place, components: Parts) -> Parts:
        """The tangent vector with these components in some orthonormal frame."""

    @abstractmethod
    def tangential(self, place: Place, vector: Parts) -> Parts: ...

    @abstractmethod
    def advance(self, place: Place, direction: Parts, length: Array) -> tuple[Place, Parts]:
        """Follow geodesics, and return where they end and in which direction."""

    def stride(self, place: Place, components: Parts, length: Callable[[], Array]) -> Place:
        """`advance` along `tangent`. The length is a function, so that it can join a fused loop."""
        return self.advance(place, self.tangent(place, components), length())[0]

    def nudge(self, place: Place, vector: Parts) -> Place:
        """Move by a short vector that was tangent nearby, to second order."""
        return self.advance(place, *self.polar(place, self.tangential(place, vector)))[0]

    def toward(self, place: Place, other: Place) -> Parts:
        """The tangent vector that leads to a place nearby, to second order."""
        return self.tangential(place, self.split(self.points(other) - self.points(place)))

    def afresh(self, place: Place) -> Place:
        """The same points, with no memory of how they got there."""
        return place

    def points(self, place: Place) -> Array:
        """To a (coordinates, points) array."""
        return parts.join(place)

    def results(self, place: Place) -> dict[str, Array]:
        """The fields of a `Run` that say where walkers are."""
        return {"positions": self.points(place)}

    def split(self, rows: Array) -> Parts:
        return parts.split(rows)

    def inner(self, place: Place, a: Parts, b: Parts) -> Array:
        return parts.inner(a, b)

    def gradient(self, place: Place, partials: Array) -> Parts:
        """The Riemannian gradient, from partial derivatives in the coordinates."""
        return self.tangential(place, self.split(partials))

    def velocity(self, place: Place, field: Array) -> Parts:
        """A user's tangent vectors in this mover's form."""
        return self.tangential(place, self.split(field))

    def polar(self, place: Place, vector: Parts) -> tuple[Parts, Array]:
        """The direction and length of tangent vectors; the direction of 0 is 0."""
        length = safe_sqrt(self.inner(place, vector, vector))
        return parts.scaled(1 / jnp.where(length > 0, length, 1), vector), length

    def slope(
        self, function: Callable[..., Array], place: Place, *more: Array
    ) -> tuple[Array, Parts, Array]:
        """A function's value, and the direction and size of its gradient along the space.

        `more` are its further arguments, each with the walkers on its last axis.
        """
        points = self.points(place)
        value, partials = parts.per_walker(jax.value_and_grad(function))(points, *more)
        partials = jnp.where(jnp.isfinite(partials), partials, 0)
        return value.astype(points.dtype), *self.polar(place, self.gradient(place, partials))

    def distance_to_zeros(
        self, function: Callable[..., Array], place: Place, *more: Array
    ) -> tuple[Array, Parts]:
        """Signed, and right near them, with the unit vector along which it grows."""
        value, normal, steepness = self.slope(function, place, *more)
        return value / jnp.where(steepness > 0, steepness, 1), normal

    def beyond_ball(self, x: Array, center: Array, radius: Array) -> Array:
        """How far one point is outside a ball, at least: here, one of the surrounding space."""
        return norm(x - center) - radius

    def rank_of_ball(self, x: Array, center: Array, radius: Array) -> Array:
        """Anything that grows with `beyond_ball` and has its sign."""
        return self.beyond_ball(x, center, radius)

    def distance_to_rim(
        self, beyond: Callable[..., Array], place: Place, *more: Array
    ) -> tuple[Array, Parts]:
        """`distance_to_zeros`, for a function that is `beyond_ball`."""
        return self.distance_to_zeros(beyond, place, *more)

    def within_ball(
        self, place: Place, direction: Parts, length: Array, center: Array, radius: Array, side: int
    ) -> tuple[Place, Array]:
        """Where geodesics end that bounce inside a ball, or for `side` −1 outside it, and the
        length before their first bounce."""
        raise NotImplementedError

    def as_center(self, points: Array) -> Array:
        return points

    def has_escaped(self, place: Place) -> Array | bool:
        """Whether a point is so far out that it will not come back."""
        return False

    def spoil(self, place: Place, bad: Array) -> Place:
        """NaN for the bad points, so that they cannot pass for results."""

        def spoiled(leaf: Array) -> Array:
            return jnp.where(bad, jnp.nan, leaf) if leaf.dtype == self.scale.dtype else leaf

        return jax.tree.map(spoiled, place)

    def curvature(self, place: Place) -> tuple[Array, Parts]:
        """Where the Gaussian curvature varies, its value and its gradient."""
        raise NotImplementedError

    def sharpness(self, place: Place) -> Array | None:
        """The squared curvature that a move has to resolve, where that limits its length."""
        return None


@dataclass(frozen=True)
class ConstantCurvatureMover(Mover):
    def place(self, points: Array) -> Parts:
        return self.split(self.space._accept(points.T).T)

    def beyond_ball(self, x: Array, center: Array, radius: Array) -> Array:
        return self.space._shortest(self.space._separation(center, x)) - radius

    def distance_to_rim(
        self, beyond: Callable[..., Array], place: Place, *more: Array
    ) -> tuple[Array, Parts]:
        return self.slope(beyond, place, *more)[:2]

    def as_center(self, points: Array) -> Array:
        return self.space._accept(points)
