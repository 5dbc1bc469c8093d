"""The triangle of a bridge's two ends and its point, to which symmetry reduces the draw."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from spherejax.distribution.bridges.variates import Seeds
from spherejax.propagators.domain import tau_limits
from spherejax.propagators.heat import log_correction
from spherejax.spaces.sphere import Sphere


class Ends(NamedTuple):
    """A batch of bridges, seen from the end that is nearer in time."""

    distance: Array
    gap: Array  # π − distance on a sphere, accurate where the distance has no digits left for it
    near_time: Array  # from the near end to the point
    far_time: Array  # from the point to the far end, and no shorter

    @property
    def mean(self) -> Array:
        """How far from the near end the point would be on average in flat space."""
        return self.distance * (self.near_time / (self.near_time + self.far_time))

    @property
    def variance(self) -> Array:
        """The variance along one axis that the point would have in flat space."""
        return self.near_time * (self.far_time / (self.near_time + self.far_time))


class Apex(NamedTuple):
    """The third corner: at the distance r from the near end, at the angle φ from the far one.

    In hyperbolic space, cosh r and sinh r stand for cos r and sin r.
    """

    height: Array  # cos r
    along: Array  # sin r·cos φ
    across: Array  # sin r·sin φ

    @classmethod
    def missing(cls, ends: Ends, seeds: Seeds) -> "Apex":
        nan = seeds.like(jnp.nan * ends.mean)
        return cls(nan, nan, nan)

    @property
    def is_missing(self) -> Array:
        return jnp.isnan(self.height)

    def kept_if(self, is_accepted: Array) -> "Apex":
        return self._replace(height=jnp.where(is_accepted, self.height, jnp.nan))


def correction(dim: int, closed: bool, theta: Array, gap: Array, tau: Array) -> Array:
    """`log_correction`, also below the shortest τ of a kernel, where it no longer depends on τ."""
    time = jnp.maximum(tau, tau_limits(tau, Sphere())[0] / 8)
    return log_correction(dim, closed, theta, gap, time)
