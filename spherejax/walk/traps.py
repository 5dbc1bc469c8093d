"""Absorption, including the walkers that cross a boundary and return within one step."""

import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import ndtri

from spherejax.walk import parts
from spherejax.walk.movers.base import Mover, Place
from spherejax.walk.noise import BRIDGE, HIT_TIME, Noise, uniform
from spherejax.walk.regions import Region


def crossed(before: Array, after: Array, tau: Array, noise: Noise) -> Array:
    """Whether the Brownian bridge between two signed distances touched the boundary."""
    return (after <= 0) | (uniform(noise.pair(BRIDGE).real) < jnp.exp(before * after * (-2 / tau)))


def hit_fraction(before: Array, after: Array, tau: Array, noise: Noise) -> Array:
    """How far into its step such a bridge first touched.

    The time before the hit over the time after it is inverse Gaussian, drawn here by the method
    of Michael, Schucany and Haas.
    """
    words = noise.pair(HIT_TIME)
    first, second = uniform(words.real), uniform(words.imag)
    after = jnp.maximum(abs(after), 1e-7 * jnp.sqrt(tau))
    spread = ndtri(first / 2) ** 2 * tau / (2 * before * after)
    root = 1 + spread + jnp.sqrt(spread) * jnp.sqrt(2 + spread)
    ratio = jnp.where(second * (1 + 1 / root) < 1, root, 1 / root)
    return jnp.where(before > 0, before / (before + after * ratio), 0)


def onto_boundary(region: Region, mover: Mover, place: Place, strides: Array) -> Place:
    """The nearest points of the region's boundary, by Newton's method along its normal.

    A level function overstates the distance far from its zeros, so `strides` limit the moves.
    """

    def approach(place: Place, stride: Array) -> tuple[Place, None]:
        distance, normal = region._probe(mover, place)
        length = jnp.minimum(abs(distance), stride)
        return mover.advance(place, parts.scaled(-jnp.sign(distance), normal), length)[0], None

    return lax.scan(approach, place, strides)[0]
