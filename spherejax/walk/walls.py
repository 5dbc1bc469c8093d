"""Reflection: a step is a geodesic that bounces off walls like a billiard ball.

Billiard paths are reversible and preserve volume, so walkers keep the uniform law on the allowed
region at any step size, whatever the wall's shape.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from spherejax._core.vectors import safe_sqrt
from spherejax.walk import parts
from spherejax.walk.movers.base import Mover, Place
from spherejax.walk.parts import Parts
from spherejax.walk.regions import Region

_CONTACT = 1e-3  # of the step's length: this close to a wall is on it
_MOST_STRIDES = 400


class _Ball(NamedTuple):
    place: Place
    direction: Parts
    clearance: Array
    climb: Array  # d clearance / d length
    left: Array
    stride: Array


def bounce_along(
    wall: Region, mover: Mover, start: Place, direction: Parts, length: Array
) -> Place:
    """Where geodesics of this length end if they reflect off the wall."""
    contact = _CONTACT * length + 8 * jnp.finfo(length.dtype).eps * abs(mover.points(start)).max(0)
    full_stride = jnp.maximum(length / 3, jnp.sqrt(mover.tau) / 4)

    def arrive(place: Place, direction: Parts, left: Array) -> _Ball:
        clearance, normal = wall._probe(mover, place)
        climb = mover.inner(place, direction, normal)
        recoil = jnp.where((clearance <= contact) & (climb < 0), -2 * climb, 0)
        turned = parts.combined(1, direction, recoil, normal)
        return _Ball(place, turned, clearance, climb + recoil, left, full_stride)

    def roll(ball: _Ball) -> _Ball:
        stride = jnp.minimum(ball.left, ball.stride)
        ahead, _ = wall._probe(mover, mover.advance(ball.place, ball.direction, stride)[0])
        run = stride * _first_zero(ball.clearance, ball.climb * stride, ahead)
        moved = arrive(*mover.advance(ball.place, ball.direction, run), ball.left - run)
        # Landing well inside the wall means that the parabola was a poor guide: look closer.
        retry = ball._replace(stride=run / 2)
        rolled = parts.chosen(moved.clearance < -contact, retry, moved)
        return parts.chosen(ball.left > 0, rolled, ball)

    ball, _ = lax.while_loop(
        lambda state: (state[0].left > 0).any() & (state[1] < _MOST_STRIDES),
        lambda state: (roll(state[0]), state[1] + 1),
        (arrive(start, direction, length), 0),
    )
    # The rare ball that is wedged, or ends a hair inside the wall, stays where it was.
    end = parts.chosen((ball.left > 0) | (ball.clearance < 0), start, ball.place)
    return mover.spoil(end, jnp.isnan(ball.clearance + ball.left))


def _first_zero(start: Array, slope: Array, end: Array) -> Array:
    """Where in (0, 1] the parabola with these ends and first slope falls through 0, else 1."""
    bend = end - start - slope
    start = jnp.maximum(start, 0)
    discriminant = slope**2 - 4 * start * bend
    root = safe_sqrt(discriminant)
    zero = jnp.where(slope < 0, 2 * start / (root - slope), (slope + root) / (-2 * bend))
    return jnp.where((discriminant > 0) & (zero > 0) & (zero < 1), zero, 1)
