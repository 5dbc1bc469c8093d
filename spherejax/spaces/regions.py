"""Regions that walkers end in or are kept out of, each known by its signed distance."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from spherejax._core import parts
from spherejax._core.checks import Numbers, as_floats, common_shape, is_traced, nan_unless, require
from spherejax._core.functions import like, stamped, traced_array
from spherejax._core.parts import Parts
from spherejax._core.vectors import dot, norm
from spherejax._xla.indexing import take
from spherejax.spaces.base import Space
from spherejax.spaces.mesh.boundary import Boundary
from spherejax.spaces.mover import Mover, Place


class Region(ABC):
    """`a | b` is a union, and `~a` a complement."""

    @abstractmethod
    def _probe(self, mover: Mover, place: Place) -> tuple[Array, Parts]:
        """The signed distance, negative inside, and the unit vector along which it grows."""

    @abstractmethod
    def _checked(self, name: str, space: Space, dtype: Any) -> "Region":
        """This region ready for a walk on the space, or an error if it does not suit it."""

    def _room(self, mover: Mover, place: Place) -> Array:
        """Signed like the distance, and no larger, however far the boundary is."""
        return self._probe(mover, place)[0]

    @property
    def _count(self) -> int:
        """The regions in it that results tell apart."""
        return 1

    def _nearest(self, mover: Mover, place: Place) -> tuple[Array, Array]:
        """The room to the nearest of those, and its index. Inside any, 0 and the first."""
        room = self._room(mover, place)
        return jnp.maximum(room, 0), jnp.zeros(room.shape, jnp.int32)

    def _level(self, x: Array) -> list[Array]:
        """The values at one point of the functions that it is made of, with their signs."""
        return [jnp.ones(())]

    def _as_ball(self, mover: Mover) -> tuple[Array, Array, int] | None:
        """If it is one ball, its centre, its radius and 1; for the outside of one, −1."""
        return None

    def _members(self) -> tuple["Region", ...]:
        return (self,)

    def _smallest_parts(self) -> list["Region"]:
        """Those that it is the union of. Of a batch of caps, only the smallest."""
        return [self]

    @property
    def _may_be_a_band(self) -> bool:
        """Thin, and yet flat on both sides: a function may be, or what lies between caps."""
        gaps = [sum(cap._count for cap in part._atoms(Cap)) for part in self._atoms(Complement)]
        return bool(self._atoms(Level)) or max(gaps, default=0) > 1

    def _atoms(self, kind: type) -> list[Any]:
        """Its parts of this kind, however they are joined."""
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

    def _checked(self, name: str, space: Space, dtype: Any) -> "Cap":
        center, angle = as_floats(center=space._widened(self.center), angle=self.angle)
        space._check_shape(f"the center of {name}", center)
        shape = common_shape(center=center.shape[:-1], angle=angle.shape)
        if len(shape) > 1 or 0 in shape:
            raise ValueError(
                f"a Cap in {name} takes one center and angle, or a list of them, "
                f"but their shapes are {center.shape} and {angle.shape}"
            )
        largest = math.pi if space._is_flat else space.max_distance  # beyond it, one meets itself
        allowed = "between 0 and π, in radians" if math.isfinite(largest) else "positive and finite"
        require(f"the angle of {name}", angle, lambda a: (a > 0) & (a < largest), allowed)
        if space._isotropic is not None:
            space._check_points(f"the center of {name}", center)
        require(f"the center of {name}", center, np.isfinite, "finite")
        xp = _numpy_for(center, angle)
        return Cap(xp.broadcast_to(center, (*shape, space._width)), xp.broadcast_to(angle, shape))

    @property
    def _count(self) -> int:
        return self.angle.size

    def _smallest_parts(self) -> list[Region]:
        index = np.argmin(np.asarray(self.angle)) if self.angle.ndim else ...
        return [Cap(np.asarray(self.center)[index], np.asarray(self.angle)[index])]

    def _as_ball(self, mover: Mover) -> tuple[Array, Array, int] | None:
        center, angle = self._accepted(mover)
        return (center.ravel(), angle.reshape(()), 1) if self._count == 1 else None

    def _probe(self, mover: Mover, place: Place) -> tuple[Array, Parts]:
        beyond, balls = self._ball(mover, place)
        return mover.distance_to_rim(beyond, place, *balls)

    def _room(self, mover: Mover, place: Place) -> Array:
        beyond, balls = self._ball(mover, place)
        return parts.per_walker(beyond)(mover.points(place), *balls)

    def _nearest(self, mover: Mover, place: Place) -> tuple[Array, Array]:
        room, first = super()._nearest(mover, place)
        return room, self._closest(mover, place, 0) if self.angle.ndim else first

    def _ball(self, mover: Mover, place: Place) -> tuple[Callable[..., Array], tuple[Array, ...]]:
        """`beyond_ball` for the nearest cap, and its arguments that differ between walkers."""
        center, angle = self._accepted(mover)
        if not angle.ndim:
            return lambda x: mover.beyond_ball(x, center, angle), ()
        index = self._closest(mover, place, -jnp.inf)
        angle = nan_unless(jnp.isfinite(angle.sum() + center.sum()), angle)
        return mover.beyond_ball, (take(center, index).T, take(angle, index))

    def _closest(self, mover: Mover, place: Place, floor: float) -> Array:
        """A loop over the caps, so that the program does not grow with their number."""
        x, rank = mover.points(place), jax.vmap(mover.rank_of_ball, (-1, None, None))

        def closer(best: Array, cap: tuple[Array, ...]) -> tuple[Array, None]:
            # As one complex number, the rank and the index come from one loop over the walkers.
            this = lax.complex(jnp.maximum(rank(x, *cap[:2]), floor), cap[2])
            return jnp.where(this.real < best.real, this, best), None

        caps = *self._accepted(mover), jnp.arange(self._count, dtype=x.dtype)
        best, _ = lax.scan(closer, lax.complex(jnp.full_like(x[0], jnp.inf), 0 * x[0]), caps)
        return jnp.nan_to_num(best.imag).astype(jnp.int32)

    def _accepted(self, mover: Mover) -> tuple[Array, Array]:
        center, angle = (jnp.asarray(a, mover.scale.dtype) for a in (self.center, self.angle))
        allowed = (angle > 0) & (angle < mover.space.max_distance)
        return mover.as_center(center), nan_unless(allowed, angle)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Level(Region):
    """Where a user's function of one point is negative."""

    function: Callable[[Array], Array]

    def _checked(self, name: str, space: Space, dtype: Any) -> "Level":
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
        return Level(function)

    def _level(self, x: Array) -> list[Array]:
        return [self.function(x)]

    def _probe(self, mover: Mover, place: Place) -> tuple[Array, Parts]:
        return mover.distance_to_zeros(self.function, place)

    def _room(self, mover: Mover, place: Place) -> Array:
        """A function that levels off, as tanh does, is trusted only as far as its slope lasts."""

        def slope_and_reach(x: Array) -> tuple[Array, Array]:
            slope, bend = jax.linearize(jax.grad(self._in_its_type), x)
            along = slope / norm(slope)
            return norm(slope), norm(slope) / abs(dot(along, bend(along)))

        slope, reach = parts.per_walker(slope_and_reach)(mover.points(place))
        value, _, steepness = mover.slope(self.function, place)
        distance = value / jnp.where(steepness > 0, steepness, 1)
        return jnp.sign(value) * jnp.fmin(abs(distance), reach * (slope / steepness))

    def _in_its_type(self, x: Array) -> Array:
        return self.function(x).astype(x.dtype)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Complement(Region):
    region: Region

    def _checked(self, name: str, space: Space, dtype: Any) -> "Complement":
        region = self.region._checked(name, space, dtype)
        if isinstance(region, Reactive):
            raise ValueError("a Reactive has no complement: write sj.Reactive(~region, rate)")
        return Complement(region)

    def _room(self, mover: Mover, place: Place) -> Array:
        return -self.region._room(mover, place)

    def _as_ball(self, mover: Mover) -> tuple[Array, Array, int] | None:
        ball = self.region._as_ball(mover)
        return ball and (*ball[:2], -ball[2])

    def _level(self, x: Array) -> list[Array]:
        return [-value for value in self.region._level(x)]

    def _probe(self, mover: Mover, place: Place) -> tuple[Array, Parts]:
        distance, normal = self.region._probe(mover, place)
        return -distance, parts.scaled(-1, normal)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Union(Region):
    regions: tuple[Region, ...]
    numbers: Any = None  # once checked: for each member, the user's count of its regions

    def _checked(self, name: str, space: Space, dtype: Any) -> Region:
        """Its caps become one batch, and its rates those of one `Reactive` round the whole."""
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
        xp = _numpy_for(given)
        rates = [xp.broadcast_to(getattr(m, "rate", np.inf), (m._count,)) for m in given]
        return Reactive(whole, xp.concatenate(rates).astype(dtype))

    @property
    def _count(self) -> int:
        return sum(region._count for region in self.regions)

    def _smallest_parts(self) -> list[Region]:
        return [part for region in self.regions for part in region._smallest_parts()]

    def _room(self, mover: Mover, place: Place) -> Array:
        return reduce(jnp.minimum, (region._room(mover, place) for region in self.regions))

    def _nearest(self, mover: Mover, place: Place) -> tuple[Array, Array]:
        def nearer(a: tuple[Array, Array], b: tuple[Array, Array]) -> tuple[Array, Array]:
            return parts.chosen((a[0] < b[0]) | ((a[0] == b[0]) & (a[1] < b[1])), a, b)

        found = [region._nearest(mover, place) for region in self.regions]
        pairs = zip(found, map(jnp.asarray, self.numbers), strict=True)
        return reduce(nearer, ((room, take(numbers, i)) for (room, i), numbers in pairs))

    def _level(self, x: Array) -> list[Array]:
        return [value for region in self.regions for value in region._level(x)]

    def _members(self) -> tuple[Region, ...]:
        return self.regions

    def _probe(self, mover: Mover, place: Place) -> tuple[Array, Parts]:
        probes = (region._probe(mover, place) for region in self.regions)
        return reduce(lambda a, b: parts.chosen((a[0] < b[0]) | jnp.isnan(a[0]), a, b), probes)


class Wrapper(Region):
    """It lies where the region in it does."""

    region: Any

    def _level(self, x: Array) -> list[Array]:
        return self.region._level(x)

    def _probe(self, mover: Mover, place: Place) -> tuple[Array, Parts]:
        return self.region._probe(mover, place)

    def _room(self, mover: Mover, place: Place) -> Array:
        return self.region._room(mover, place)

    def _smallest_parts(self) -> list[Region]:
        return self.region._smallest_parts()


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Whole(Wrapper):
    """A union that is one item of a list, and so counts as one region."""

    region: Region

    def _checked(self, name: str, space: Space, dtype: Any) -> "Whole":
        region = self.region._checked(name, space, dtype)
        if isinstance(region, Reactive):
            raise ValueError(f"in {name}, make each Reactive an item of the list, without |")
        return Whole(region)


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
            wall, and inf a trap.

    >>> import jax, numpy as np, spherejax as sj
    >>> south = sj.Reactive(sj.Cap([0, 0, -1], np.pi / 2), 2.0)
    >>> hits = sj.first_passage(jax.random.key(0), [0, 0, 1], south, n_walkers=20_000)
    >>> print(f"{hits.mean:.1f}")  # 2·log 2 + 2/rate
    2.4
    """

    region: Any
    rate: Numbers

    def _checked(self, name: str, space: Space, dtype: Any) -> "Reactive":
        if name == "reflect":
            raise ValueError("a Reactive binds walkers, so it belongs in absorb, not in reflect")
        region = as_region("the region of a Reactive", self.region)._checked(name, space, dtype)
        (rate,) = as_floats(rate=self.rate)
        if isinstance(region, Reactive):
            raise ValueError("a Reactive cannot hold another: list them side by side")
        if rate.shape not in ((), (region._count,)):
            raise ValueError(
                f"rate must be one number, or one for each of the {region._count} regions, "
                f"but its shape is {rate.shape}"
            )
        require("rate", rate, lambda r: r >= 0, "0 or more")
        return Reactive(region, rate.astype(dtype))

    @property
    def _count(self) -> int:
        return self.region._count

    def _probe(self, mover: Mover, place: Place) -> tuple[Array, Parts]:
        distance, normal = self.region._probe(mover, place)
        return nan_unless(jnp.all(self.rate >= 0), distance), normal

    def _nearest(self, mover: Mover, place: Place) -> tuple[Array, Array]:
        return self.region._nearest(mover, place)

    def _rate_at(self, mover: Mover, place: Place) -> Array:
        rate = jnp.asarray(self.rate)
        return take(rate, nearest(self, mover, mover.afresh(place))) if rate.ndim else rate


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Rim(Region):
    """What lies beyond a mesh's boundary. A walker that bounced off it counts as beyond."""

    boundary: Boundary

    def _checked(self, name: str, space: Space, dtype: Any) -> "Rim":
        if not space._owns(self.boundary):
            raise ValueError(f"{name} is the boundary of a mesh that is not the space of the walk")
        if name != "absorb":
            raise ValueError(
                f"a mesh's boundary reflects unless it absorbs: leave it out of {name}"
            )
        return self

    def _probe(self, mover: Mover, place: Place) -> tuple[Array, Parts]:
        away = self.boundary._away(place.face, mover.points(place).T)
        side = jnp.where(place.touched, -1, 1).astype(away.dtype)
        normal, _ = mover.polar(place, mover.velocity(place, away.T))
        return side * jnp.sqrt(dot(away, away)), parts.scaled(side, normal)


@jax.jit  # so that it is traced once, however many parts of a step call it
def probe(region: Region, mover: Mover, place: Place) -> tuple[Array, Parts]:
    """The signed distance to a region, negative inside, and the direction in which it grows."""
    return region._probe(mover, place)


@jax.jit
def room_to(region: Region, mover: Mover, place: Place) -> Array:
    return region._room(mover, place)


@jax.jit
def nearest(region: Region, mover: Mover, place: Place) -> Array:
    """The index of the nearest of its regions, or of the first that holds the place."""
    return region._nearest(mover, place)[1]


def checked_region(name: str, value: Any, space: Space, dtype: Any) -> Region | None:
    return None if value is None else as_region(name, value)._checked(name, space, dtype)


def as_region(name: str, value: Any) -> Region:
    if isinstance(value, Region):
        return value
    if isinstance(value, Boundary):
        return Rim(value)
    if isinstance(value, list | tuple) and value:
        items = [Whole(item) if isinstance(item, Union) else item for item in value]
        return Union(tuple(part for item in items for part in as_region(name, item)._members()))
    if callable(value):
        return Level(stamped(name, value))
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
