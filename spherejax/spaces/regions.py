"""Regions that walkers end in or are kept out of, each known by its signed distance."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial, reduce
from typing import Any, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jax.typing import DTypeLike

from spherejax._core import components
from spherejax._core.carried import Field, parameters_of, values_at
from spherejax._core.checks import Numbers, as_floats, common_shape, is_traced, nan_unless, require
from spherejax._core.components import Components
from spherejax._core.functions import like, stamped, traced_array
from spherejax._core.vectors import dot
from spherejax._xla.indexing import take
from spherejax._xla.pairs import index_of_least
from spherejax.spaces import reactivity
from spherejax.spaces.base import Space
from spherejax.spaces.geometry import Geometry, Position
from spherejax.spaces.level_sets import BoundarySurvey, Crossing, lower_bound, nearest_crossing
from spherejax.spaces.mesh.boundary import Boundary

Kind = TypeVar("Kind", bound="Region")
ToBalls = Callable[[Array, Array, Array], Array]  # from a point, centres and radii to distances


class Region(ABC):
    """`a | b` is a union, and `~a` a complement."""

    @abstractmethod
    def _signed_distance(self, geometry: Geometry, position: Position) -> tuple[Array, Components]:
        """The signed distance, negative inside, and the unit vector along which it grows."""

    @abstractmethod
    def _checked(self, name: str, space: Space, dtype: DTypeLike) -> "Region":
        """Check that the region suits the space, and return it as an argument of jitted code."""

    @abstractmethod
    def _levels(self, to_balls: ToBalls, x: Array, on_edge: bool = False) -> Array:
        """For each member, a number that is negative if it holds the point, and needs no search.

        `on_edge` says that the point is on the boundary of a mesh.
        """

    def _distance_bound(self, geometry: Geometry, position: Position) -> Array:
        """A bound with the sign of the distance and no greater size, even far from the boundary."""
        return self._signed_distance(geometry, position)[0]

    @property
    def _count(self) -> int:
        """The number of its members that results tell apart."""
        return 1

    @property
    def _candidates(self) -> int:
        """About how many caps one search of it measures for each walker. It must not be traced."""
        return sum(cap._candidates for cap in self._find(Cap))

    def _nearest(self, geometry: Geometry, position: Position) -> tuple[Array, Array]:
        """The distance to the nearest member and its index, or 0 and the first that holds it."""
        bound = self._distance_bound(geometry, position)
        return jnp.maximum(bound, 0), jnp.zeros(bound.shape, jnp.int32)

    def _function_values(self, x: Array) -> list[Array]:
        """The values at one point of the functions that it is made of, with their signs."""
        return [jnp.ones(())]

    def _as_ball(self, geometry: Geometry) -> tuple[Array, Array, int] | None:
        """If it is one ball: its centre, its radius, and 1 for the inside or −1 for the outside."""
        return None

    def _members(self) -> tuple["Region", ...]:
        return (self,)

    def _smallest_members(self) -> list["Region"]:
        """The regions that it is the union of. Only the smallest represents a batch of caps."""
        return [self]

    @property
    def _may_be_thin(self) -> bool:
        """Whether it could be a thin band, whose flat sides give no sign of how thin it is.

        A level set could, and so could the gap between caps.
        """
        gaps = [sum(cap._count for cap in part._find(Cap)) for part in self._find(Complement)]
        return bool(self._find(LevelSet)) or max(gaps, default=0) > 1

    def _find(self, kind: type[Kind]) -> list[Kind]:
        """All the regions of this class that it is built from."""
        leaves = jax.tree.leaves(self, lambda node: isinstance(node, kind))
        return [leaf for leaf in leaves if isinstance(leaf, kind)]

    def __or__(self, other: Any) -> "Region":
        return Union((*self._members(), *as_region("the other side of |", other)._members()))

    def __ror__(self, other: Any) -> "Region":
        return as_region("the other side of |", other) | self

    def __invert__(self) -> "Region":
        return Complement(self)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Cap(Region):
    """The points within `angle` radians of `center`.

    On a surface with lengths of its own, `angle` is the radius of a ball about `center`.

    Args:
        center: a point of the space. With a leading axis there are that many caps, each a region
            of its own.
        angle: the radius, or one for each. `~cap` is the outside, and `a | b` a union.

    >>> import jax, numpy as np, spherejax as sj
    >>> south = sj.Cap([0, 0, -1], np.pi / 2)
    >>> run = sj.simulate(jax.random.key(0), [0, 0, 1], 20, 200, n_walkers=1000, absorb=south)
    >>> print(f"{run.hit_times.mean():.1f}")  # 2·log 2
    1.4
    """

    center: Numbers
    angle: Numbers

    def _checked(self, name: str, space: Space, dtype: DTypeLike) -> "Cap":
        center, angle = as_floats(center=space._widened(self.center), angle=self.angle)
        space._check_shape(f"the center of {name}", center)
        shape = common_shape(center=center.shape[:-1], angle=angle.shape)
        if len(shape) > 1 or 0 in shape:
            raise ValueError(
                f"a Cap in {name} takes one center and angle, or a list of them, "
                f"but their shapes are {center.shape} and {angle.shape}"
            )
        largest = space._largest_radius()
        allowed = "between 0 and π, in radians" if math.isfinite(largest) else "positive and finite"
        require(f"the angle of {name}", angle, lambda a: (a > 0) & (a < largest), allowed)
        space._check_center(f"the center of {name}", center)
        xp = _numpy_for(center, angle)
        return Cap(xp.broadcast_to(center, (*shape, space._width)), xp.broadcast_to(angle, shape))

    @property
    def _count(self) -> int:
        return self.angle.size

    @property
    def _candidates(self) -> int:
        return self._count

    def _levels(self, to_balls: ToBalls, x: Array, on_edge: bool = False) -> Array:
        angles = jnp.atleast_1d(self.angle)
        return to_balls(x, jnp.atleast_2d(self.center), nan_unless(angles > 0, angles))

    def _smallest_members(self) -> list[Region]:
        index = np.argmin(np.asarray(self.angle)) if self.angle.ndim else ...
        return [Cap(np.asarray(self.center)[index], np.asarray(self.angle)[index])]

    def _as_ball(self, geometry: Geometry) -> tuple[Array, Array, int] | None:
        center, angle = self._accepted(geometry)
        return (center.ravel(), angle.reshape(()), 1) if self._count == 1 else None

    def _signed_distance(self, geometry: Geometry, position: Position) -> tuple[Array, Components]:
        distance, balls = self._ball(geometry, position)
        return geometry.ball_distance_and_normal(distance, position, *balls)

    def _distance_bound(self, geometry: Geometry, position: Position) -> Array:
        distance, balls = self._ball(geometry, position)
        return components.per_walker(distance)(geometry.points(position), *balls)

    def _nearest(self, geometry: Geometry, position: Position) -> tuple[Array, Array]:
        bound, first = super()._nearest(geometry, position)
        return bound, self._closest(geometry, position, 0) if self.angle.ndim else first

    def _ball(
        self, geometry: Geometry, position: Position
    ) -> tuple[Callable[..., Array], tuple[Array, ...]]:
        """`distance_to_ball` for the nearest cap, and its arguments that differ between walkers."""
        center, angle = self._accepted(geometry)
        if not angle.ndim:
            return lambda x: geometry.distance_to_ball(x, center, angle), ()
        index = self._closest(geometry, position, -jnp.inf)
        angle = nan_unless(jnp.isfinite(angle.sum() + center.sum()), angle)
        return geometry.distance_to_ball, (take(center, index).T, take(angle, index))

    def _closest(self, geometry: Geometry, position: Position, floor: float) -> Array:
        """The index of the nearest cap. Distances below `floor` count as equal."""
        x, rank = geometry.points(position), jax.vmap(geometry.ball_rank, (-1, None, None))

        def score(center: Array, angle: Array) -> Array:
            return jnp.maximum(rank(x, center, angle), floor)

        return index_of_least(score, self._accepted(geometry), x[0])

    def _accepted(self, geometry: Geometry) -> tuple[Array, Array]:
        center, angle = (jnp.asarray(a, geometry.scale.dtype) for a in (self.center, self.angle))
        allowed = (angle > 0) & (angle < geometry.space.max_distance)
        return geometry.as_center(center), nan_unless(allowed, angle)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class LevelSet(Region):
    """Where a user's function of one point is negative."""

    function: Callable[[Array], Array]
    survey: BoundarySurvey | None = None
    is_thorough: bool = field(default=True, metadata={"static": True})  # see `nearest_crossing`

    def _checked(self, name: str, space: Space, dtype: DTypeLike) -> "LevelSet":
        function = traced_array(name, self.function, like(dtype, space._width))
        result = function.result
        if result.shape or not jnp.issubdtype(result.dtype, jnp.floating):
            raise ValueError(
                f"{name} must return one signed distance for one point, negative inside, "
                f"but it returned {result.dtype} of shape {result.shape}"
            )
        if function.is_stepwise:
            raise ValueError(
                f"{name} only jumps between values, so it does not tell how far its boundary is: "
                "return a signed distance, such as x[2] for where(x[2] < 0, -1., 1.)"
            )
        return LevelSet(function)

    def _function_values(self, x: Array) -> list[Array]:
        return [self.function(x)]

    def _levels(self, to_balls: ToBalls, x: Array, on_edge: bool = False) -> Array:
        return self.function(x).astype(x.dtype)[None]

    def _signed_distance(self, geometry: Geometry, position: Position) -> tuple[Array, Components]:
        crossing = self._crossing(geometry, position)
        return crossing.signed_distance, crossing.normal

    def _distance_bound(self, geometry: Geometry, position: Position) -> Array:
        return lower_bound(self._crossing(geometry, position), self.survey)

    def _crossing(self, geometry: Geometry, position: Position) -> Crossing:
        return nearest_crossing(self.function, geometry, position, self.is_thorough)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Complement(Region):
    region: Region

    def _checked(self, name: str, space: Space, dtype: DTypeLike) -> "Complement":
        region = self.region._checked(name, space, dtype)
        if isinstance(region, Reactive):
            raise ValueError("a Reactive has no complement: write sj.Reactive(~region, rate)")
        return Complement(region)

    def _distance_bound(self, geometry: Geometry, position: Position) -> Array:
        return -self.region._distance_bound(geometry, position)

    def _as_ball(self, geometry: Geometry) -> tuple[Array, Array, int] | None:
        ball = self.region._as_ball(geometry)
        return ball and (*ball[:2], -ball[2])

    def _function_values(self, x: Array) -> list[Array]:
        return [-value for value in self.region._function_values(x)]

    def _levels(self, to_balls: ToBalls, x: Array, on_edge: bool = False) -> Array:
        return -self.region._levels(to_balls, x, on_edge).min(keepdims=True)

    def _signed_distance(self, geometry: Geometry, position: Position) -> tuple[Array, Components]:
        distance, normal = self.region._signed_distance(geometry, position)
        return -distance, components.scaled(-1, normal)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Union(Region):
    regions: tuple[Region, ...]
    numbers: Any = None  # once checked: the indices that the user knows each member's regions by

    def _checked(self, name: str, space: Space, dtype: DTypeLike) -> Region:
        """Merge the caps into one batch, and the reactive members into one outer `Reactive`."""
        given = [member._checked(name, space, dtype) for member in self.regions]
        members = [m.region if isinstance(m, Reactive) else m for m in given]
        ends = np.cumsum([0, *(member._count for member in members)])
        numbered = [
            (member, np.arange(first, last, dtype=np.int32))
            for member, first, last in zip(members, ends, ends[1:], strict=False)
        ]
        caps = [pair for pair in numbered if isinstance(pair[0], Cap)]
        if len(caps) > 1:
            numbered = [_batched(caps), *(p for p in numbered if not isinstance(p[0], Cap))]
        whole = Union(*zip(*numbered, strict=True)) if len(numbered) > 1 else numbered[0][0]
        if not any(isinstance(member, Reactive) for member in given):
            return whole
        if any(callable(getattr(member, "rate", None)) for member in given):
            parts = [(getattr(member, "rate", np.inf), member._count) for member in given]
            return Reactive(whole, Partial(partial(reactivity.joined_rates, parts)))
        xp = _numpy_for(given)
        rates = [xp.broadcast_to(getattr(m, "rate", np.inf), (m._count,)) for m in given]
        return Reactive(whole, reactivity.all_or_nan(xp.concatenate(rates).astype(dtype)))

    @property
    def _count(self) -> int:
        return sum(region._count for region in self.regions)

    def _smallest_members(self) -> list[Region]:
        return [part for region in self.regions for part in region._smallest_members()]

    def _distance_bound(self, geometry: Geometry, position: Position) -> Array:
        return reduce(
            jnp.minimum, (region._distance_bound(geometry, position) for region in self.regions)
        )

    def _nearest(self, geometry: Geometry, position: Position) -> tuple[Array, Array]:
        def nearer(a: tuple[Array, Array], b: tuple[Array, Array]) -> tuple[Array, Array]:
            return components.select((a[0] < b[0]) | ((a[0] == b[0]) & (a[1] < b[1])), a, b)

        found = [region._nearest(geometry, position) for region in self.regions]
        pairs = zip(found, map(jnp.asarray, self.numbers), strict=True)
        return reduce(nearer, ((bound, take(numbers, i)) for (bound, i), numbers in pairs))

    def _function_values(self, x: Array) -> list[Array]:
        return [value for region in self.regions for value in region._function_values(x)]

    def _levels(self, to_balls: ToBalls, x: Array, on_edge: bool = False) -> Array:
        levels = jnp.concatenate([region._levels(to_balls, x, on_edge) for region in self.regions])
        if self.numbers is None:
            return levels
        return levels[jnp.argsort(jnp.concatenate(self.numbers))]

    def _members(self) -> tuple[Region, ...]:
        return self.regions

    def _signed_distance(self, geometry: Geometry, position: Position) -> tuple[Array, Components]:
        probes = (region._signed_distance(geometry, position) for region in self.regions)
        return reduce(lambda a, b: components.select((a[0] < b[0]) | jnp.isnan(a[0]), a, b), probes)


class Wrapper(Region):
    """A region with the same shape as the one that it wraps."""

    region: Any

    def _function_values(self, x: Array) -> list[Array]:
        return self.region._function_values(x)

    def _levels(self, to_balls: ToBalls, x: Array, on_edge: bool = False) -> Array:
        levels = self.region._levels(to_balls, x, on_edge)
        return levels.min(keepdims=True) if self._count == 1 else levels

    def _signed_distance(self, geometry: Geometry, position: Position) -> tuple[Array, Components]:
        return self.region._signed_distance(geometry, position)

    def _distance_bound(self, geometry: Geometry, position: Position) -> Array:
        return self.region._distance_bound(geometry, position)

    def _smallest_members(self) -> list[Region]:
        return self.region._smallest_members()


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Grouped(Wrapper):
    """A union that is one item of a list, and so counts as one region."""

    region: Region

    def _checked(self, name: str, space: Space, dtype: DTypeLike) -> "Grouped":
        region = self.region._checked(name, space, dtype)
        if isinstance(region, Reactive):
            raise ValueError(f"in {name}, make each Reactive an item of the list, without |")
        return Grouped(region)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Reactive(Wrapper):
    """For `absorb`: a wall that binds some of the walkers that touch it, and turns the rest back.

    It takes the flux rate·p/2, so that ∂p/∂n = rate·p where the diffusivity is 1. Each step draws
    how deep a free path would have gone. That much is the push back out, and the walker is bound
    with the chance 1 − exp(−rate·depth), whatever the size of the step.

    Args:
        region: anything that `absorb` takes. Walkers must start outside it.
        rate: per unit length, or one for each of its regions: κ·R/D for a reactivity κ. 0 is a
            wall, and inf a trap. A function `rate(carry)` gives each walker's from its state.

    >>> import jax, numpy as np, spherejax as sj
    >>> south = sj.Reactive(sj.Cap([0, 0, -1], np.pi / 2), 2.0)
    >>> hits = sj.first_passage(jax.random.key(0), [0, 0, 1], south, n_walkers=20_000)
    >>> print(f"{hits.mean:.1f}")  # 2·log 2 + 2/rate
    2.4
    """

    region: Any
    rate: Numbers | Callable[..., Numbers]

    def _checked(self, name: str, space: Space, dtype: DTypeLike) -> "Reactive":
        if name == "reflect":
            raise ValueError("a Reactive binds walkers, so it belongs in absorb, not in reflect")
        region = as_region("the region of a Reactive", self.region)._checked(name, space, dtype)
        if isinstance(region, Reactive):
            raise ValueError("a Reactive cannot hold another: list them side by side")
        if callable(self.rate):  # the problem traces it, once the carry is known
            if "carry" not in (parameter.name for parameter in parameters_of(self.rate)):
                raise TypeError("rate must be numbers, or a function with a parameter named carry")
            return Reactive(
                region, Partial(partial(reactivity.rate_of_carry, self.rate, region._count))
            )
        rate = reactivity.for_each_region(self.rate, region._count)
        require("rate", rate, lambda r: r >= 0, "0 or more")
        return Reactive(region, reactivity.all_or_nan(rate.astype(dtype)))

    @property
    def _count(self) -> int:
        return self.region._count

    def _signed_distance(self, geometry: Geometry, position: Position) -> tuple[Array, Components]:
        distance, normal = self.region._signed_distance(geometry, position)
        if callable(self.rate):
            return distance, normal
        return nan_unless(jnp.ravel(self.rate)[0] >= 0, distance), normal

    def _nearest(self, geometry: Geometry, position: Position) -> tuple[Array, Array]:
        return self.region._nearest(geometry, position)

    def _rate_at(self, geometry: Geometry, position: Position) -> Array:
        """A function of the carry must be bound to it. Where it is negative, the rate is NaN."""

        def index() -> Array:
            return nearest(self, geometry, geometry.forget_contact(position))

        if not callable(self.rate):
            rate = jnp.asarray(self.rate)
            return take(rate, index()) if rate.ndim else rate
        rates = values_at(cast(Field, self.rate), geometry.points(position))
        rate = jnp.take_along_axis(rates, index()[None], 0)[0] if rates.ndim > 1 else rates
        return jnp.where(rate >= 0, rate, jnp.nan)

    def _is_perfect(self, geometry: Geometry, position: Position) -> Array | bool:
        """Whether the nearest member binds every walker that touches it, whatever its state."""
        return not callable(self.rate) and self._rate_at(geometry, position) == jnp.inf


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class MeshBoundary(Region):
    """What lies beyond a mesh's boundary. A walker that has just bounced off it is inside."""

    boundary: Boundary

    def _checked(self, name: str, space: Space, dtype: DTypeLike) -> "MeshBoundary":
        if not space._owns(self.boundary):
            raise ValueError(f"{name} is the boundary of a mesh that is not the space of the walk")
        if name != "absorb":
            raise ValueError(
                f"a mesh's boundary reflects unless it absorbs: leave it out of {name}"
            )
        return self

    def _levels(self, to_balls: ToBalls, x: Array, on_edge: bool = False) -> Array:
        return jnp.full(1, -1e30 if on_edge else 1e30, x.dtype)

    def _signed_distance(self, geometry: Geometry, position: Position) -> tuple[Array, Components]:
        away = self.boundary._away(position.face, geometry.points(position).T)
        side = jnp.where(position.touched, -1, 1).astype(away.dtype)
        normal, _ = geometry.polar(position, geometry.velocity(position, away.T))
        return side * jnp.sqrt(dot(away, away)), components.scaled(side, normal)


@jax.jit  # so that it is traced once, however many parts of a step call it
def signed_distance(
    region: Region, geometry: Geometry, position: Position
) -> tuple[Array, Components]:
    """The signed distance to a region, negative inside, and the direction in which it grows."""
    return region._signed_distance(geometry, position)


@jax.jit
def distance_bound(region: Region, geometry: Geometry, position: Position) -> Array:
    return region._distance_bound(geometry, position)


@jax.jit
def nearest(region: Region, geometry: Geometry, position: Position) -> Array:
    """The index of the nearest member, or of the first that contains the position."""
    return region._nearest(geometry, position)[1]


def checked_region(name: str, value: object, space: Space, dtype: DTypeLike) -> Region | None:
    return None if value is None else as_region(name, value)._checked(name, space, dtype)


def as_region(name: str, value: Any) -> Region:
    if isinstance(value, Region):
        return value
    if isinstance(value, Boundary):
        return MeshBoundary(value)
    if isinstance(value, list | tuple) and value:
        items = [Grouped(item) if isinstance(item, Union) else item for item in value]
        return Union(tuple(part for item in items for part in as_region(name, item)._members()))
    if callable(value):
        return LevelSet(stamped(name, value))
    raise TypeError(
        f"{name} must be a region such as sj.Cap(center, angle), a list of regions, "
        f"or a signed distance function, got {value!r}"
    )


def _batched(caps: list[tuple[Any, np.ndarray]]) -> tuple[Cap, np.ndarray]:
    xp = _numpy_for(caps)
    centers = xp.concatenate([xp.atleast_2d(cap.center) for cap, _ in caps])
    angles = xp.concatenate([xp.atleast_1d(cap.angle) for cap, _ in caps])
    return Cap(centers, angles), np.concatenate([numbers for _, numbers in caps])


def _numpy_for(*trees: Any) -> Any:
    return jnp if is_traced(*trees) else np
