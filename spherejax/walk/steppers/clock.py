"""When each step begins, and how long it lasts."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from spherejax.spaces.base import Floats


class Clock(NamedTuple):
    """Equal steps within each interval. The steps are counted through all of the intervals."""

    starts: Array  # the start of each interval, and then the end of the walk
    taus: Array  # the duration of a step in each interval
    n_steps: Array  # the steps in each interval

    @classmethod
    def of(cls, tau: Floats, n_steps: Array) -> "Clock":
        """`tau` is one total time, or the ends of the intervals."""
        starts = jnp.concatenate([jnp.zeros(1, tau.dtype), jnp.atleast_1d(tau)])
        return cls(starts, jnp.diff(starts) / n_steps.astype(tau.dtype), n_steps)

    @property
    def longest(self) -> Array:
        return self.taus.max()

    def interval(self, step: Array) -> Array | int:
        if len(self.taus) == 1:
            return 0
        return jnp.minimum(step // self.n_steps, len(self.taus) - 1).astype(jnp.int32)

    def tau(self, step: Array) -> Array:
        return self.taus[self.interval(step)]

    def time(self, step: Array) -> Array:
        """The time after this many steps."""
        if len(self.taus) == 1:
            return step.astype(self.taus.dtype) * self.taus[0]
        start = self.starts[jnp.minimum(step // self.n_steps, len(self.taus))]
        return start + (step % self.n_steps).astype(self.taus.dtype) * self.tau(step)
