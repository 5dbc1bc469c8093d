"""Points of a function's boundary, found from its signs, and the line search as seen from there."""

from typing import Generic, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from spherejax._core import components
from spherejax._core.components import Components
from spherejax._xla.compiling import quickly_compiled
from spherejax._xla.scalarise import scalarised
from spherejax.spaces.base import Space
from spherejax.spaces.geometry import Geometry, Position
from spherejax.spaces.level_sets import REACH, Function, nearest_crossing, slope_at
from spherejax.walk.steppers.noise import Noise, random_direction

WALKERS = 2048
_KEY = np.array([0xA4093822, 0x299F31D0], np.uint32)
_DESCENTS = 12
T = TypeVar("T")


class Views(NamedTuple, Generic[T]):
    """Each column is a point of the boundary, and each row a distance from it.

    The first half of the points comes from random hops, and the second from descents.
    """

    is_found: T
    is_zero: T  # whether the function vanishes there, rather than jumps
    spacing: T  # of floats at the point's coordinates
    saw_flat: T  # whether the function was flat anywhere
    estimates: T  # negative where the point at that distance is in the region
    is_flat: T
    blurs: T
    # These have a leading axis for the two ways along the normal: inwards, and outwards.
    is_inside: T
    newtons: T  # |f|/|∇f|


@quickly_compiled
def view_boundary(
    function: Function, sign: Array, space: Space, starts: Array, radii: Array, hops: Array
) -> Views[Array]:
    def signed(x: Array) -> Array:
        return sign * function(x)

    unit, size = radii[0], 2 * WALKERS
    geometry, outside = space._geometry(unit / REACH), jax.tree_util.Partial(signed)
    end, crossed, saw_flat = _explore(outside, geometry, geometry.position_of(starts.T), unit, hops)
    # Hops find what has no slope, and descents find what is too small to land on.
    hop = jax.tree.map(
        lambda *parts: jnp.concatenate(parts, -1), crossed, _descend(outside, geometry, end)
    )
    is_found = _is_inside(outside, geometry, hop.start, hop.heading, hop.length) != hop.is_inside
    position, heading = _bisect(outside, geometry, hop)
    away = components.scaled(jnp.where(hop.is_inside, 1, -1).astype(unit.dtype), heading)
    slope = slope_at(outside, geometry, position)
    normal = components.select(slope.steepness > 0, slope.uphill, away)

    def view(radius: Array) -> tuple[Array, ...]:
        length = jnp.full(size, radius)
        seen = nearest_crossing(outside, geometry, geometry.advance(position, away, length)[0])
        ends = (
            geometry.advance(position, components.scaled(way, normal), length)[0] for way in (-1, 1)
        )
        slopes = [slope_at(outside, geometry, end) for end in ends]
        sides = jnp.stack([s.value <= 0 for s in slopes]), jnp.stack([s.newton for s in slopes])
        estimate = seen.side * jnp.minimum(seen.estimate, seen.reach)
        return estimate, seen.is_flat, seen.slope.blur, *sides

    *views, is_inside, newtons = lax.map(scalarised(view, size), radii)
    views += [is_inside.swapaxes(0, 1), newtons.swapaxes(0, 1)]
    spacing = jnp.finfo(unit.dtype).eps * abs(geometry.points(position)).max(0)
    is_found, is_zero = is_found & ~jnp.isnan(slope.value), slope.newton <= 8 * slope.blur
    return Views(is_found, is_zero, spacing, saw_flat, *views)


class _Hop(NamedTuple):
    start: Position
    heading: Components
    length: Array
    is_inside: Array  # at the start


def _is_inside(
    function: Function, geometry: Geometry, start: Position, heading: Components, length: Array
) -> Array:
    end, _ = geometry.advance(start, heading, length)
    return components.per_walker(function)(geometry.points(end)) <= 0


def _explore(
    function: Function, geometry: Geometry, start: Position, unit: Array, hops: Array
) -> tuple[Position, _Hop, Array]:
    """Walk freely, and keep each walker's crossing of the boundary that was least foreseen."""
    noise = Noise.of(jnp.asarray(_KEY), WALKERS, jnp.uint32(0), unit.dtype, jnp.uint32(0))
    length = unit / 2 * (1 - np.linspace(0, 0.95, WALKERS, dtype=unit.dtype) ** 2) ** 3
    Loop = tuple[Position, Array, Array, _Hop, Array, Array]

    def hop(index: Array, loop: Loop) -> Loop:
        position, value, newton, kept, surprise, saw_flat = loop
        _, local = random_direction(
            noise._replace(step=index.astype(jnp.uint32)), geometry.space.dim
        )
        heading = geometry.from_frame(position, local)
        end = geometry.forget_contact(geometry.advance(position, heading, length)[0])
        slope = slope_at(function, geometry, end)
        is_valid = ~jnp.isnan(slope.value)
        crosses = is_valid & ((value <= 0) != (slope.value <= 0)) & ~jnp.isnan(value)
        now = jnp.clip(jnp.where(value <= 0, slope.newton, newton) / length, 2, 1e3)
        kept, surprise = components.select(
            crosses & (now >= surprise),
            (_Hop(position, heading, length, value <= 0), now),
            (kept, surprise),
        )
        moved = components.select(is_valid, (end, slope.value, slope.newton), loop[:3])
        return *moved, kept, surprise, saw_flat | (is_valid & (slope.steepness == 0))

    slope, zero = slope_at(function, geometry, start), jnp.zeros_like(length)
    none = _Hop(start, slope.uphill, zero, slope.value <= 0)
    loop = start, slope.value, slope.newton, none, zero, zero > 0
    end, _, _, kept, _, saw_flat = lax.fori_loop(0, hops, scalarised(hop, WALKERS), loop)
    return end, kept, saw_flat.any()


def _descend(function: Function, geometry: Geometry, start: Position) -> _Hop:
    """Follow the gradient, and return the hop that crosses the boundary, or else the last."""

    def descend(_: Array, hop: _Hop) -> _Hop:
        end = geometry.forget_contact(geometry.advance(hop.start, hop.heading, hop.length)[0])
        crossing = nearest_crossing(function, geometry, end)
        length = jnp.where(jnp.isinf(crossing.distance), crossing.slope.newton, crossing.distance)
        length = jnp.minimum(length, crossing.reach) + 2 * crossing.slope.blur
        is_inside = crossing.slope.value <= 0
        heading = components.scaled(
            jnp.where(is_inside, 1, -1).astype(length.dtype), crossing.normal
        )
        is_done = (is_inside != hop.is_inside) | jnp.isnan(crossing.slope.value)
        return components.select(is_done, hop, _Hop(end, heading, length, is_inside))

    slope = slope_at(function, geometry, start)
    first = _Hop(start, slope.uphill, jnp.zeros_like(slope.value), slope.value <= 0)
    return lax.fori_loop(0, _DESCENTS, scalarised(descend, WALKERS), first)


def _bisect(function: Function, geometry: Geometry, hop: _Hop) -> tuple[Position, Components]:
    """The point of each hop at which the sign changes, and the heading there."""

    def halve(_: Array, hop: _Hop) -> _Hop:
        middle, heading = geometry.advance(hop.start, hop.heading, hop.length / 2)
        is_inside = components.per_walker(function)(geometry.points(middle)) <= 0
        ahead = components.select(is_inside == hop.is_inside, (middle, heading), hop[:2])
        return _Hop(*ahead, hop.length / 2, hop.is_inside)

    rounds = jnp.finfo(hop.length.dtype).nmant
    hop = lax.fori_loop(0, rounds, scalarised(halve, len(hop.length)), hop)
    return geometry.forget_contact(hop.start), hop.heading
