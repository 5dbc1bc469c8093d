"""A space's geometry for a batch of points: all that a walk may ask of the space in a step."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
from jax import Array

from spherejax._core import components
from spherejax._core.components import Components
from spherejax._core.vectors import norm, safe_sqrt

# Where the points of a batch are. Only their `Geometry` looks inside: it may hold coordinates, or
# faces and barycentric weights. Each leaf has the walkers on its last axis.
Position = Any


@dataclass(frozen=True)
class Geometry(ABC):
    """Tangent vectors are vectors of the surrounding space. Tests compare this with `space.exp`."""

    space: Any
    scale: Array  # the length of a typical move, in the float type of the points

    differentiable: ClassVar[bool] = True
    has_seams: ClassVar[bool] = False  # whether coordinates jump somewhere along a path
    can_reflect_in_ball: ClassVar[bool] = False  # whether it implements `reflect_in_ball`
    has_exact_balls: ClassVar[bool] = False  # whether one step along the normal reaches a ball
    has_exact_geodesics: ClassVar[bool] = False  # whether `advance` is a formula
    # Where the work of a move grows with its length: how many times `scale` is still affordable.
    affordable_length: ClassVar[float] = math.inf

    @abstractmethod
    def position_of(self, points: Array) -> Position:
        """Convert a (coordinates, points) array. A point that is off the space becomes NaN."""

    def points(self, position: Position) -> Array:
        """Convert to a (coordinates, points) array."""
        return components.join(position)

    def results(self, position: Position) -> dict[str, Array]:
        """The fields of a `Run` that say where walkers are."""
        return {"positions": self.points(position)}

    def from_results(self, results: dict[str, Array]) -> Position:
        """The inverse of `results`."""
        return self.position_of(results["positions"])

    def split(self, rows: Array) -> Components:
        """The components of vectors that are given as a (coordinates, points) array."""
        return components.split(rows)

    def mask(self, position: Position, bad: Array) -> Position:
        """Replace the bad points with NaN, so that they cannot pass for results."""

        def masked(leaf: Array) -> Array:
            return jnp.where(bad, jnp.nan, leaf) if leaf.dtype == self.scale.dtype else leaf

        return jax.tree.map(masked, position)

    def forget_contact(self, position: Position) -> Position:
        """The same points. On a mesh, they no longer record having touched its boundary."""
        return position

    def has_escaped(self, position: Position) -> Array | bool:
        """Whether a point is so far out that it will not come back."""
        return False

    # Tangent vectors

    @abstractmethod
    def from_frame(self, position: Position, local: Components) -> Components:
        """The tangent vector with these components in some orthonormal frame."""

    @abstractmethod
    def to_tangent(self, position: Position, vector: Components) -> Components:
        """The part of a vector that is tangent to the space."""

    def inner(self, position: Position, a: Components, b: Components) -> Array:
        return components.inner(a, b)

    def polar(self, position: Position, vector: Components) -> tuple[Components, Array]:
        """The direction and length of tangent vectors. The direction of 0 is 0."""
        length = safe_sqrt(self.inner(position, vector, vector))
        return components.scaled(1 / jnp.where(length > 0, length, 1), vector), length

    def velocity(self, position: Position, field: Array) -> Components:
        """Convert tangent vectors from the form in which users give them."""
        return self.to_tangent(position, self.split(field))

    def vectors(self, position: Position, vector: Components) -> Array:
        """Convert tangent vectors of a surface to the form in which users get them."""
        return components.join(vector)

    def across(self, position: Position, vector: Components) -> Components:
        """On a surface, the tangent vector turned by a right angle, one way or the other."""
        one, zero = jnp.ones_like(vector[0]), jnp.zeros_like(vector[0])
        first, second = (self.from_frame(position, axis) for axis in ((one, zero), (zero, one)))
        along_first, along_second = (self.inner(position, vector, a) for a in (first, second))
        return components.combined(along_first, second, -along_second, first)

    def gradient(self, position: Position, partials: Array) -> Components:
        """The Riemannian gradient, from partial derivatives in the coordinates."""
        return self.to_tangent(position, self.split(partials))

    def value_and_gradient(
        self, function: Callable[..., Array], position: Position, *more: Array
    ) -> tuple[Array, Components, Array]:
        """A function's value, and the direction and size of its gradient along the space.

        `more` are its further arguments, each with the walkers on its last axis.
        """
        points = self.points(position)
        value, partials = components.per_walker(jax.value_and_grad(function))(points, *more)
        partials = jnp.where(jnp.isfinite(partials), partials, 0)
        return value.astype(points.dtype), *self.polar(position, self.gradient(position, partials))

    # Geodesics

    @abstractmethod
    def advance(
        self, position: Position, direction: Components, length: Array
    ) -> tuple[Position, Components]:
        """Follow geodesics, and return where they end and in which direction."""

    def advance_with(
        self, position: Position, direction: Components, length: Array, vector: Components
    ) -> tuple[Position, Components, Components]:
        """`advance`, and also a tangent vector after parallel transport.

        At constant curvature, only its part along the geodesic changes.
        """
        end, later = self.advance(position, direction, length)
        turn = components.combined(1, later, -1, direction)
        along = self.inner(position, vector, direction)
        return end, later, components.combined(1, vector, along, turn)

    def advance_roughly(
        self, position: Position, direction: Components, length: Array
    ) -> tuple[Position, Components]:
        """A cheaper `advance` along the same geodesic, for a length up to 1, to 0.1% of that."""
        return self.advance(position, direction, length)

    def advance_in_frame(
        self, position: Position, local: Components, length: Callable[[], Array]
    ) -> Position:
        """`advance` along `from_frame`. The length is a function, so that it can join one loop."""
        return self.advance(position, self.from_frame(position, local), length())[0]

    def retract(self, position: Position, vector: Components) -> Position:
        """Move by a short vector that was tangent nearby. It is right to second order."""
        return self.advance(position, *self.polar(position, self.to_tangent(position, vector)))[0]

    def carried_nearby(
        self, position: Position, vector: Components, square: Array | None = None
    ) -> Components:
        """A vector that was tangent nearby, and had this squared length or else 1, as one here.

        Projection alone would shorten it. One step of Newton's method restores its length.
        """
        moved = self.to_tangent(position, vector)
        kept = self.inner(position, moved, moved)
        if square is not None:
            kept /= jnp.where(square > 0, square, 1)
        return components.scaled(1.5 - 0.5 * kept, moved)

    def nudged(self, position: Position, vector: Components) -> Position:
        """Move by a tangent vector that is 0, so that the position gains only its derivatives."""
        return components.combined(1, position, 1, vector)

    def log(self, position: Position, other: Position) -> Components:
        """The tangent vector that leads to a position nearby. It is right to second order."""
        return self.to_tangent(position, self.split(self.points(other) - self.points(position)))

    # Curvature

    def curvature(self, position: Position) -> tuple[Array, Components]:
        """On a surface, the Gaussian curvature and its gradient."""
        raise NotImplementedError

    def ricci_size(self, position: Position) -> Array | float:
        """The absolute Ricci curvature, which on a surface is that of the Gaussian curvature."""
        return abs(self.curvature(position)[0])

    def squared_curvature(self, position: Position) -> Array | float:
        """The largest principal curvature squared, if `advance` has to resolve it, and else 0."""
        return 0.0

    # Distances to regions

    def distances_to_edges(self, reach: Array) -> Array | None:
        """If the space may have open edges, a table for `distance_to_edge` out to this reach."""
        return None

    def distance_to_edge(self, position: Position, table: Array) -> Array:
        """Roughly how far the nearest open edge is. Unlike `mesh.boundary`, it can be traced."""
        raise NotImplementedError

    def as_center(self, points: Array) -> Array:
        """The centres of balls, from rows of coordinates."""
        return points

    def distance_to_ball(self, x: Array, center: Array, radius: Array) -> Array:
        """A lower bound on how far one point is outside a ball.

        By default the ball is one of the surrounding space.
        """
        return norm(x - center) - radius

    def ball_rank(self, x: Array, center: Array, radius: Array) -> Array:
        """A cheaper number that orders balls as `distance_to_ball` does, and has its sign."""
        return self.distance_to_ball(x, center, radius)

    def ball_distance_and_normal(
        self, distance: Callable[..., Array], position: Position, *more: Array
    ) -> tuple[Array, Components]:
        """The signed distance along the space and its normal, from `distance_to_ball`."""
        value, normal, steepness = self.value_and_gradient(distance, position, *more)
        return value / jnp.where(steepness > 0, steepness, 1), normal

    def reflect_in_ball(
        self,
        position: Position,
        direction: Components,
        length: Array,
        center: Array,
        radius: Array,
        side: int,
    ) -> tuple[Position, Array]:
        """Follow geodesics that reflect inside a ball, or for `side` −1 outside it.

        Return where they end, and their length before the first reflection.
        """
        raise NotImplementedError


@dataclass(frozen=True)
class ConstantCurvatureGeometry(Geometry):
    has_exact_balls: ClassVar[bool] = True
    has_exact_geodesics: ClassVar[bool] = True

    def position_of(self, points: Array) -> Components:
        return self.split(self.space._accept(points.T).T)

    def ricci_size(self, position: Position) -> float:
        return abs(self.space.curvature) * (self.space.dim - 1)

    def distances_to_edges(self, reach: Array) -> Array | None:
        """If the space may have open edges, a table for `distance_to_edge` out to this reach."""
        return None

    def distance_to_edge(self, position: Position, table: Array) -> Array:
        """Roughly how far the nearest open edge is. Unlike `mesh.boundary`, it can be traced."""
        raise NotImplementedError

    def as_center(self, points: Array) -> Array:
        return self.space._accept(points)

    def distance_to_ball(self, x: Array, center: Array, radius: Array) -> Array:
        return self.space._shortest(self.space._separation(center, x)) - radius

    def ball_distance_and_normal(
        self, distance: Callable[..., Array], position: Position, *more: Array
    ) -> tuple[Array, Components]:
        return self.value_and_gradient(distance, position, *more)[:2]
