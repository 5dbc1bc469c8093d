"""Reflection: a step is a geodesic that bounces off walls like a billiard ball.

Billiard paths are reversible and preserve volume, so walkers keep the uniform law on the allowed
region at any step size, whatever the wall's shape.
"""

from dataclasses import replace
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from spherejax._core import components
from spherejax._core.components import Components
from spherejax._core.vectors import safe_sqrt
from spherejax._xla.compaction import until_done
from spherejax.spaces.boundaries import without_bisection
from spherejax.spaces.geometry import Geometry, Position
from spherejax.spaces.regions import LevelSet, Region, distance_bound, signed_distance

_CONTACT = 1e-3  # a point within this share of the step's length from a wall is on it
_MOST_STRIDES = 400


class _Ray(NamedTuple):
    """A batch of steps that are being traced, a stride at a time."""

    position: Position
    direction: Components
    distance: Array  # to the wall
    slope: Array  # d distance / d length
    left: Array  # the length that remains
    stride: Array  # the length to try next
    caught: Array  # whether it met the wall inside the trap, where the wall no longer matters
    # These stay constant. They are fields so that compaction gathers them with the others.
    full_stride: Array
    contact: Array
    scale: Array
    carried: Components | None  # a tangent vector that is transported, and mirrored at the wall


@jax.jit
def follow_reflected(
    wall: Region,
    geometry: Geometry,
    start: Position,
    direction: Components,
    length: Array,
    trap: Region | None = None,
) -> Position:
    """Where geodesics of this length end if they reflect off the wall.

    One that meets the wall inside the trap goes straight on, since a bounce would hide its depth.
    """
    contact, ball = _contact(geometry, start, length), (~wall)._as_ball(geometry)
    if ball is None or not geometry.can_reflect_in_ball:
        return _trace(wall, trap, geometry, start, direction, length, contact)[0]
    end, to_wall = geometry.reflect_in_ball(start, direction, length, *ball)
    if trap is None:
        return end
    straight, touch = (geometry.advance(start, direction, s)[0] for s in (length, to_wall))
    caught = (to_wall < length) & (signed_distance(trap, geometry, touch)[0] <= contact)
    return components.select(caught, straight, end)


@jax.jit
def reflected_with_heading(
    wall: Region,
    geometry: Geometry,
    start: Position,
    direction: Components,
    length: Array,
    trap: Region | None,
) -> tuple[Position, Components]:
    """`follow_reflected`, and also the direction at the end."""
    if (~wall)._as_ball(geometry) is None or not geometry.can_reflect_in_ball:
        contact = _contact(geometry, start, length)
        return _trace(wall, trap, geometry, start, direction, length, contact)[:2]
    follow = partial(follow_reflected, wall, geometry, start, direction, trap=trap)
    return jax.jvp(follow, (length,), (jnp.ones_like(length),))


@jax.jit
def reflected_with_vector(
    wall: Region,
    geometry: Geometry,
    start: Position,
    direction: Components,
    length: Array,
    trap: Region | None,
    vector: Components,
) -> tuple[Position, Components]:
    """`follow_reflected`, and also a tangent vector that is transported and reflected with it."""
    contact = _contact(geometry, start, length)
    end, _, moved = _trace(wall, trap, geometry, start, direction, length, contact, vector)
    assert moved is not None
    return end, moved


def _advanced(geometry: Geometry, ray: _Ray, length: Array) -> _Ray:
    if ray.carried is None:
        position, direction = geometry.advance(ray.position, ray.direction, length)
        return ray._replace(position=position, direction=direction)
    moved = geometry.advance_with(ray.position, ray.direction, length, ray.carried)
    return ray._replace(position=moved[0], direction=moved[1], carried=moved[2])


def _contact(geometry: Geometry, start: Position, length: Array) -> Array:
    rounding = 8 * jnp.finfo(length.dtype).eps * abs(geometry.points(start)).max(0)
    return _CONTACT * length + rounding


def _trace(
    wall: Region,
    trap: Region | None,
    geometry: Geometry,
    start: Position,
    direction: Components,
    length: Array,
    contact: Array,
    carried: Components | None = None,
) -> tuple[Position, Components, Components | None]:
    """Find each bounce off a wall of any shape, from parabolas through the distance."""
    # A stride can pass through a thin wall. Fixed steps are shorter than a gap between caps is
    # thin, so they are spared that check.
    is_function = bool(wall._find(LevelSet))
    checks_strides = is_function or (geometry.scale.ndim > 0 and wall._may_be_thin)

    # The distance ahead only proposes where to stop, and the one found there checks that.
    guide = without_bisection(wall)

    def reflect(ray: _Ray, local: Geometry) -> tuple[_Ray, Array]:
        """Reflect the direction if the ray is on the wall. Also return its slope before that."""
        distance, normal = signed_distance(wall, local, ray.position)
        slope, caught = local.inner(ray.position, ray.direction, normal), ray.caught
        touches = distance <= ray.contact
        if trap is not None:
            caught |= touches & (signed_distance(trap, local, ray.position)[0] <= ray.contact)
        recoil = jnp.where(touches & (slope < 0) & ~caught, -2 * slope, 0)
        turned = components.combined(1, ray.direction, recoil, normal)
        ray = ray._replace(direction=turned, distance=distance, slope=slope + recoil, caught=caught)
        if ray.carried is not None:
            flip = jnp.where(recoil > 0, -2 * local.inner(ray.position, ray.carried, normal), 0)
            ray = ray._replace(carried=components.combined(1, ray.carried, flip, normal))
        return ray, slope

    def advance(ray: _Ray) -> _Ray:
        """Go one stride, or to the wall if that is nearer."""
        local, stride = replace(geometry, scale=ray.scale), jnp.minimum(ray.left, ray.stride)
        ahead, _ = signed_distance(
            guide, local, local.advance(ray.position, ray.direction, stride)[0]
        )
        short, deepest = jnp.zeros_like(stride), ray.contact
        if is_function:  # it may be flat inside the wall
            ahead = jnp.maximum(ahead, -stride - ray.contact)
            # Bounce just short of it. From just inside, a ray can leave where it thins to a point.
            short = jnp.clip(ray.distance, 0, ray.contact) / 2
            deepest = jnp.where(ray.distance > 0, 0, deepest)
        run = stride * _first_zero(ray.distance - short, ray.slope * stride, ahead - short)
        run = jnp.where(ray.caught, ray.left, run)
        moved = _advanced(local, ray, run)._replace(left=ray.left - run)
        moved, slope = reflect(moved._replace(stride=ray.full_stride), local)
        # If it landed well inside the wall, the parabola was a poor guide, so the stride is halved.
        doubtful = moved.distance < -deepest
        if checks_strides:
            dips = _may_dip((ray.distance, ray.slope), (moved.distance, slope), run)
            # A ray that sets out from a curved wall only seems to have passed through it.
            doubtful |= dips & (slope > 0) & ((ray.slope <= 0) | (ray.distance > run))
        moved = components.select(doubtful & ~moved.caught, ray._replace(stride=run / 2), moved)
        return components.select(ray.left > 0, moved, ray)

    zero, stride = jnp.zeros_like(length), jnp.maximum(length / 3, geometry.scale / 4)
    constants = stride, contact, geometry.scale + zero
    ray = _Ray(start, direction, zero, zero, length, stride, zero > 0, *constants, carried)
    straight, (ray, _) = _advanced(geometry, ray, length), reflect(ray, geometry)
    # Most steps lie within the empty balls round their two ends, and need no search.
    bounds = [distance_bound(wall, geometry, end) for end in (start, straight.position)]
    clear = (bounds[0] + bounds[1] > length) & (jnp.minimum(*bounds) > contact)
    ray = components.select(clear, straight._replace(left=zero, distance=ray.distance), ray)
    ray = until_done(advance, lambda ray: ray.left > 0, ray, _MOST_STRIDES, 4)
    # The rare ray that is stuck in a corner, or ends just inside the wall, stays where it was.
    rejected = (ray.left > 0) | ((ray.distance < 0) & ~ray.caught)
    end, moved = components.select(rejected, (start, carried), (ray.position, ray.carried))
    return geometry.mask(end, jnp.isnan(ray.distance + ray.left)), ray.direction, moved


def _may_dip(start: tuple[Array, Array], end: tuple[Array, Array], length: Array) -> Array:
    """Whether the distance and its slope at the ends of a path point to a zero between them."""
    return (start[0] < -start[1] * length) | (end[0] < end[1] * length)


def _first_zero(start: Array, slope: Array, end: Array) -> Array:
    """Where in (0, 1] the parabola with these ends and first slope falls through 0, or else 1."""
    quadratic = end - start - slope
    start = jnp.maximum(start, 0)
    discriminant = slope**2 - 4 * start * quadratic
    root = safe_sqrt(discriminant)
    zero = jnp.where(slope < 0, 2 * start / (root - slope), (slope + root) / (-2 * quadratic))
    return jnp.where((discriminant > 0) & (zero > 0) & (zero < 1), zero, 1)
