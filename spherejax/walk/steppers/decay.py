"""Removal at a rate: a walker ends once its hazard, ∫ rate dτ, exceeds an exponential variate.

A constant rate does not depend on the path. The time of removal is then drawn before the step,
which is cut short there, so the time, the place and the race with a trap need no approximation.

A rate that varies is split in Strang's way: it has its value at the start of a step for the first
half, and that at the end for the second. The hazard is then the trapezoidal rule, of weak order 2,
and a walker rests at the end whose rate removed it, so never where the rate is 0.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from spherejax._core.carried import Field, values_at
from spherejax._core.checks import nan_unless
from spherejax.spaces.geometry import Geometry, Position
from spherejax.walk.steppers.noise import Noise, Stream, uniform


class Ending(NamedTuple):
    """What decay did to each walker's last step."""

    removed: Array
    share: Array  # of the step's τ, after which it was cut short, or 1

    @classmethod
    def none_yet(cls, like: Array) -> "Ending":
        return cls(jnp.zeros(like.shape, bool), jnp.ones_like(like))


def rate_at(decay: Field, geometry: Geometry, position: Position) -> Array:
    """The rate for each walker, or NaN where it is negative or not finite."""
    x = geometry.points(position)
    rate = values_at(decay, x).astype(x.dtype)
    return nan_unless((rate >= 0) & (rate < jnp.inf), rate)


def at_constant_rate(hazard: Array, noise: Noise) -> Ending:
    """Draw the removals in a step whose hazard, the rate times τ, is known beforehand."""
    level = _exponential(noise)
    removed = level < hazard
    return Ending(removed, jnp.where(removed, level / jnp.where(removed, hazard, 1), 1))


def at_two_rates(first: Array, second: Array, touch: Array, noise: Noise) -> Ending:
    """Draw the removals, from the hazards of the two halves of a step.

    A trap wins unless the removal comes before `touch`, the share at which it absorbs, or 1.
    """
    level = _exponential(noise)
    is_early, ends = level < first, level < first + second
    part = jnp.where(is_early, level, level - first) / jnp.where(is_early, first, second)
    share = jnp.where(is_early, part, 1 + part) / 2
    removed = ends & ((share < touch) | (touch >= 1))
    return Ending(removed, jnp.where(removed, jnp.minimum(share, 1), 1))


def rests_at_start(share: Array, is_absorbed: Array) -> Array:
    """Where the rate varies. The end of a step that a trap absorbs is no place for a walker."""
    return (share < 0.5) | is_absorbed


def _exponential(noise: Noise) -> Array:
    """Small variates decide rare removals, and this form keeps their digits."""
    return -jnp.log1p(-uniform(noise.pair(Stream.DECAY)[0]))
