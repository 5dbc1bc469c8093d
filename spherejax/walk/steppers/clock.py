"""When each step begins, and how long it lasts."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from spherejax.spaces.base import Floats

_FEWEST_ROWS = 64


class Clock(NamedTuple):
    """Equal steps within each interval. The steps are counted through all of the intervals."""

    starts: Array  # the start of each interval, and then the end of the walk
    taus: Array  # the duration of a step in each interval
    n_steps: Array  # the steps in every interval, or a running count with an entry for each start

    @classmethod
    def of(cls, tau: Floats, n_steps: Array) -> "Clock":
        """`tau` is one total time, or the ends of the intervals."""
        starts = jnp.concatenate([jnp.zeros(1, tau.dtype), jnp.atleast_1d(tau)])
        return cls(starts, jnp.diff(starts) / n_steps.astype(tau.dtype), n_steps)

    @classmethod
    def uneven(cls, edges: np.ndarray, counts: np.ndarray, dtype: DTypeLike) -> "Clock":
        """`counts[i]` steps from `edges[i]` to `edges[i + 1]`, as NumPy arrays.

        Empty intervals pad it to one of a few lengths, so that most walks share a program.
        """
        padding = 0, max(1 << (len(counts) - 1).bit_length(), _FEWEST_ROWS) - len(counts)
        rows = edges, np.diff(edges) / counts, np.r_[0, np.cumsum(counts)]
        kinds = dtype, dtype, np.uint32
        return cls._make(
            np.pad(row, padding, "edge").astype(kind) for row, kind in zip(rows, kinds, strict=True)
        )

    @property
    def longest(self) -> Array:
        return self.taus.max()

    @property
    def total_steps(self) -> Array:
        return self.n_steps[-1] if self.n_steps.ndim else self.n_steps * len(self.taus)

    def interval(self, step: Array) -> Array | int:
        if len(self.taus) == 1:
            return 0
        return jnp.minimum(self._locate(step)[0], len(self.taus) - 1).astype(jnp.int32)

    def tau(self, step: Array) -> Array:
        return self.taus[self.interval(step)]

    def time(self, step: Array) -> Array:
        """The time after this many steps."""
        if len(self.taus) == 1:
            return step.astype(self.taus.dtype) * self.taus[0]
        passed, since = self._locate(step)
        start = self.starts[jnp.minimum(passed, len(self.taus))]
        return start + since.astype(self.taus.dtype) * self.tau(step)

    def _locate(self, step: Array) -> tuple[Array, Array]:
        """How many intervals are over after this many steps, and the steps taken since."""
        if not self.n_steps.ndim:
            return step // self.n_steps, step % self.n_steps
        passed = jnp.searchsorted(self.n_steps[1:], step, "right")
        return passed, step - self.n_steps[passed]
