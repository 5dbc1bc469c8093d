"""Reflection: a step is a geodesic that bounces off walls like a billiard ball.

Billiard paths are reversible and preserve volume, so walkers keep the uniform law on the allowed
region at any step size, whatever the wall's shape.
"""

from dataclasses import replace
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from spherejax._core import parts
from spherejax._core.parts import Parts
from spherejax._core.vectors import safe_sqrt
from spherejax._xla.compaction import until_done
from spherejax.spaces.mover import Mover, Place
from spherejax.spaces.regions import Region, probe, room_to

_CONTACT = 1e-3  # of the step's length: this close to a wall is on it
_MOST_STRIDES = 400


class _Ball(NamedTuple):
    place: Place
    direction: Parts
    clearance: Array
    climb: Array  # d clearance / d length
    left: Array
    stride: Array
    caught: Array  # by the trap, so that the wall no longer matters
    full_stride: Array
    contact: Array
    scale: Array

    def mover(self, of_block: Mover) -> Mover:
        """For these lanes, which may be a few of the block's."""
        return replace(of_block, scale=self.scale)


@jax.jit
def bounce_along(
    wall: Region,
    mover: Mover,
    start: Place,
    direction: Parts,
    length: Array,
    trap: Region | None = None,
) -> Place:
    """Where geodesics of this length end if they reflect off the wall.

    One that meets the wall inside the trap goes straight on: a bounce would hide how deep it got.
    """
    contact = _CONTACT * length + 8 * jnp.finfo(length.dtype).eps * abs(mover.points(start)).max(0)
    if (room := (~wall)._as_ball(mover)) is not None and mover.has_billiards:
        end, first_contact = mover.within_ball(start, direction, length, *room)
        if trap is None:
            return end
        straight, touch = (mover.advance(start, direction, s)[0] for s in (length, first_contact))
        caught = (first_contact < length) & (probe(trap, mover, touch)[0] <= contact)
        return parts.chosen(caught, straight, end)

    # Equal steps are checked against a wall's thickness. Those of each walker's own length are
    # long until it is near, so each must be searched, at up to twice the cost.
    wary = mover.scale.ndim > 0 and wall._may_be_a_band

    def arrive(ball: _Ball) -> tuple[_Ball, Array]:
        """Turned back if it touches, and the climb with which it came."""
        clearance, normal = probe(wall, ball.mover(mover), ball.place)
        climb, caught = mover.inner(ball.place, ball.direction, normal), ball.caught
        touches = clearance <= ball.contact
        if trap is not None:
            caught |= touches & (probe(trap, ball.mover(mover), ball.place)[0] <= ball.contact)
        recoil = jnp.where(touches & (climb < 0) & ~caught, -2 * climb, 0)
        turned = parts.combined(1, ball.direction, recoil, normal)
        return ball._replace(
            direction=turned, clearance=clearance, climb=climb + recoil, caught=caught
        ), climb

    def roll(ball: _Ball) -> _Ball:
        stride, advance = jnp.minimum(ball.left, ball.stride), ball.mover(mover).advance
        ahead, _ = probe(wall, ball.mover(mover), advance(ball.place, ball.direction, stride)[0])
        run = stride * _first_zero(ball.clearance, ball.climb * stride, ahead)
        run = jnp.where(ball.caught, ball.left, run)
        place, direction = advance(ball.place, ball.direction, run)
        moved, climb = arrive(
            ball._replace(
                place=place, direction=direction, left=ball.left - run, stride=ball.full_stride
            )
        )
        # Landing well inside the wall means that the parabola was a poor guide: look closer.
        doubtful = moved.clearance < -ball.contact
        if wary:  # a ball that sets out from a curved wall only seems to have passed through
            dips = _may_dip((ball.clearance, ball.climb), (moved.clearance, climb), run)
            doubtful |= dips & (climb > 0) & ((ball.climb < 0) | (ball.clearance > run))
        rolled = parts.chosen(doubtful & ~moved.caught, ball._replace(stride=run / 2), moved)
        return parts.chosen(ball.left > 0, rolled, ball)

    zero, stride = jnp.zeros_like(length), jnp.maximum(length / 3, mover.scale / 4)
    fixed = stride, contact, mover.scale + zero
    ball, _ = arrive(_Ball(start, direction, zero, zero, length, stride, zero > 0, *fixed))
    # Most steps lie within the empty balls round their two ends.
    straight, heading = mover.advance(start, direction, length)
    rooms = [room_to(wall, mover, end) for end in (start, straight)]
    clear = (rooms[0] + rooms[1] > length) & (jnp.minimum(*rooms) > contact)
    if wary:  # a function overstates the room where its slope fades
        clearance, normal = probe(wall, mover, straight)
        ahead = clearance, mover.inner(straight, heading, normal)
        clear &= ~_may_dip((ball.clearance, ball.climb), ahead, length)
    ball = parts.chosen(clear, ball._replace(place=straight, left=zero), ball)
    ball = until_done(roll, lambda ball: ball.left > 0, ball, _MOST_STRIDES, 4)
    # The rare ball that is wedged, or ends a hair inside the wall, stays where it was.
    end = parts.chosen((ball.left > 0) | ((ball.clearance < 0) & ~ball.caught), start, ball.place)
    return mover.spoil(end, jnp.isnan(ball.clearance + ball.left))


def _may_dip(start: tuple[Array, Array], end: tuple[Array, Array], length: Array) -> Array:
    """Whether the clearance and climb at the ends of a path point to a zero between them."""
    return (start[0] < -start[1] * length) | (end[0] < end[1] * length)


def _first_zero(start: Array, slope: Array, end: Array) -> Array:
    """Where in (0, 1] the parabola with these ends and first slope falls through 0, else 1."""
    bend = end - start - slope
    start = jnp.maximum(start, 0)
    discriminant = slope**2 - 4 * start * bend
    root = safe_sqrt(discriminant)
    zero = jnp.where(slope < 0, 2 * start / (root - slope), (slope + root) / (-2 * bend))
    return jnp.where((discriminant > 0) & (zero > 0) & (zero < 1), zero, 1)


def slack(points: Array) -> Array:
    """How far inside a wall rounding may put a point that is on it."""
    return 16 * jnp.finfo(points.dtype).eps * abs(points).max(0)
