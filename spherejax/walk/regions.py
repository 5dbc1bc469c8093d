"""Regions that walkers end in or are kept out of, each known by its signed distance."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from spherejax._core.checks import Numbers, as_floats, nan_unless, require
from spherejax._core.functions import as_function, result_like
from spherejax._core.vectors import dot, norm
from spherejax.spaces.base import ConstantCurvature, Space
from spherejax.spaces.mesh import Mesh
from spherejax.spaces.mesh.boundary import Boundary
from spherejax.walk import parts
from spherejax.walk.movers.base import Mover, Place
from spherejax.walk.parts import Parts, per_walker


class Region(ABC):
    """`a | b` is a union, and `~a` a complement."""

    @abstractmethod
    def _probe(self, mover: Mover, place: Place) -> tuple[Array, Parts]:
        """The signed distance, negative inside, and the unit vector along which it grows."""

    @abstractmethod
    def _checked(self, name: str, space: Space) -> "Region":
        """This region ready for a walk on the space, or an error if it does not suit it."""

    def _members(self) -> tuple["Region", ...]:
        return (self,)

    def __or__(self, other: Any) -> "Region":
        return Union((self, as_region("the other side of |", other)))

    def __ror__(self, other: Any) -> "Region":
        return self | other

    def __invert__(self) -> "Region":
        return Complement(self)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Cap(Region):
    """The points within `angle` radians of `center`.

    On a surface with lengths of its own, `angle` is the radius of a ball about `center`.
    """

    center: Numbers
    angle: Numbers

    def _checked(self, name: str, space: Space) -> "Cap":
        center, angle = as_floats(center=self.center, angle=self.angle)
        space._check_shape(f"the center of {name}", center)
        if center.ndim != 1 or angle.ndim:
            raise ValueError(f"a Cap in {name} takes one center and one angle: join caps with |")
        largest = getattr(space, "max_distance", math.inf)
        allowed = "between 0 and π, in radians" if math.isfinite(largest) else "positive and finite"
        require(f"the angle of {name}", angle, lambda a: (a > 0) & (a < largest), allowed)
        if isinstance(space, ConstantCurvature):
            space._check_points(f"the center of {name}", center)
        return Cap(center, angle)

    def _probe(self, mover: Mover, place: Place) -> tuple[Array, Parts]:
        space, dtype = mover.space, mover.tau.dtype
        center, angle = self.center.astype(dtype), self.angle.astype(dtype)
        angle = nan_unless((angle > 0) & (angle < getattr(space, "max_distance", math.inf)), angle)
        if not isinstance(space, ConstantCurvature):
            return _level(lambda x: norm(x - center) - angle, mover, place)
        center = space._accept(center)
        distance, normal, _ = _slope(
            lambda x: space._shortest(space._separation(center, x)) - angle, mover, place
        )
        return distance, normal


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Level(Region):
    """Where a user's function of one point is negative."""

    function: Callable[[Array], Array]

    def _checked(self, name: str, space: Space) -> "Level":
        point = jax.ShapeDtypeStruct((space._width,), jnp.result_type(float))
        result = result_like(self.function, point)
        if result.shape or not jnp.issubdtype(result.dtype, jnp.floating):
            raise ValueError(
                f"{name} must return one signed distance for one point, negative inside, "
                f"but it returned {result.dtype} of shape {result.shape}"
            )
        return self

    def _probe(self, mover: Mover, place: Place) -> tuple[Array, Parts]:
        return _level(self.function, mover, place)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Complement(Region):
    region: Region

    def _checked(self, name: str, space: Space) -> "Complement":
        return Complement(self.region._checked(name, space))

    def _probe(self, mover: Mover, place: Place) -> tuple[Array, Parts]:
        distance, normal = self.region._probe(mover, place)
        return -distance, parts.scaled(-1, normal)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Union(Region):
    regions: tuple[Region, ...]

    def _checked(self, name: str, space: Space) -> "Union":
        return Union(tuple(member._checked(name, space) for member in self._members()))

    def _members(self) -> tuple[Region, ...]:
        return tuple(member for region in self.regions for member in region._members())

    def _probe(self, mover: Mover, place: Place) -> tuple[Array, Parts]:
        probes = (region._probe(mover, place) for region in self.regions)
        return reduce(lambda a, b: parts.chosen((a[0] < b[0]) | jnp.isnan(a[0]), a, b), probes)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Rim(Region):
    """What lies beyond a mesh's boundary. A walker that bounced off it counts as beyond."""

    boundary: Boundary

    def _checked(self, name: str, space: Space) -> "Rim":
        if not isinstance(space, Mesh) or len(space.faces) != len(self.boundary.nearby):
            raise ValueError(f"{name} is the boundary of a mesh that is not the space of the walk")
        if name == "reflect":
            raise ValueError(
                "a mesh's boundary reflects unless it absorbs: leave it out of reflect"
            )
        return self

    def _probe(self, mover: Mover, place: Place) -> tuple[Array, Parts]:
        away = self.boundary._away(place.face, mover.points(place).T)
        side = jnp.where(place.touched, -1, 1).astype(away.dtype)
        normal, _ = mover.polar(place, mover.velocity(place, away.T))
        return side * jnp.sqrt(dot(away, away)), parts.scaled(side, normal)


def as_region(name: str, value: Any) -> Region:
    if isinstance(value, Region):
        return value
    if isinstance(value, Boundary):
        return Rim(value)
    if isinstance(value, list | tuple) and value:
        return Union(tuple(as_region(name, member) for member in value))
    if callable(value):
        return Level(as_function(name, value))
    raise TypeError(
        f"{name} must be a region such as sj.Cap(center, angle), a list of regions, "
        f"or a signed distance function, got {value!r}"
    )


def _slope(
    function: Callable[..., Array], mover: Mover, place: Place
) -> tuple[Array, Parts, Array]:
    """A function's value, and the direction and size of its gradient along the space."""
    points = mover.points(place)
    value, partials = per_walker(jax.value_and_grad(function))(points)
    partials = jnp.where(jnp.isfinite(partials), partials, 0)
    return value.astype(points.dtype), *mover.polar(place, mover.gradient(place, partials))


def _level(function: Callable[..., Array], mover: Mover, place: Place) -> tuple[Array, Parts]:
    # Dividing by the slope turns any level function into a distance, near its zeros.
    value, normal, steepness = _slope(function, mover, place)
    return value / jnp.where(steepness > 0, steepness, 1), normal
