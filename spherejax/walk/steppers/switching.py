"""A Markov chain in continuous time, advanced over any duration by a table of its transitions.

The table holds exp(Q·t) at 32 times in each octave, and is read linearly between them. That makes
an error of at most 4e-5 in a probability, and of 6e-5·(rate·t)² in a short step.
"""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from spherejax._core.checks import is_traced
from spherejax._core.functions import like
from spherejax._xla.indexing import take
from spherejax.spaces.base import Floats, Space
from spherejax.spaces.geometry import Geometry, Position
from spherejax.walk.steppers.carried import Process
from spherejax.walk.steppers.noise import Noise, uniform

_PER_OCTAVE, _OCTAVES, _FIRST_OCTAVE = 32, 60, -16  # of the time, in units of the shortest stay
_FEW_STATES = 4  # up to which comparisons are faster than a look-up


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Switching(Process):
    """A state's row lists the other states, from the next one round to the one before it."""

    rate: Floats  # of leaving the state with the shortest stay; NaN if the chain is not valid
    table: Floats  # (time, state, other): the cumulated chances to be in the other states
    start: Floats  # the cumulated chances of the first states, without the last

    @classmethod
    def of(cls, rates: Floats, start: Floats) -> "Switching":
        """`rates` has zeros on its diagonal, and `start` holds a probability for each state."""
        xp: Any = jnp if is_traced(rates) else np
        count, rate = len(rates), rates.sum(1).max()
        jumps = rates / xp.where(rate > 0, rate, 1)
        generator = jumps - xp.diag(jumps.sum(1))
        times = (2.0 ** (_FIRST_OCTAVE + np.arange(_PER_OCTAVE) / _PER_OCTAVE))[:, None, None]
        term = chances = generator * times.astype(rates.dtype)
        for order in 2, 3, 4:
            term = _product(term, generator[None]) * (times / order).astype(rates.dtype)
            chances = chances + term

        def doubled(chances: Any, _: None = None) -> tuple[Any, Any]:
            # Staying is taken as 1 minus the rest, so small chances keep their digits.
            moves = chances * (1 - xp.eye(count, dtype=rates.dtype))
            whole = moves + xp.eye(count, dtype=rates.dtype) * (1 - moves.sum(-1, keepdims=True))
            return _product(whole, whole), moves

        if xp is jnp:
            octaves = jax.lax.scan(doubled, chances, None, _OCTAVES)[1]
        else:
            octaves = np.empty((_OCTAVES, *chances.shape))
            for octave in octaves:
                chances, octave[...] = doubled(chances)
        states = np.arange(count)[:, None]
        others = octaves.reshape(-1, count, count)[
            :, states, (states + np.arange(1, count)) % count
        ]
        return cls(rate, others.cumsum(-1), start.cumsum()[:-1])

    @property
    def n_states(self) -> int:
        return self.table.shape[1]

    def example(self, space: Space, dtype: DTypeLike) -> jax.ShapeDtypeStruct:
        return like(np.int32)

    def first(self, geometry: Geometry, position: Position, noise: Noise, stream: int) -> Array:
        level = uniform(noise.pair(stream)[0])
        return (level > self.start[:, None]).sum(0, dtype=jnp.int32)

    def is_valid(self) -> Array:
        return jnp.all(self.start >= 0) & (self.rate >= 0)

    def half_step(
        self,
        geometry: Geometry,
        position: Position,
        value: Array,
        words: tuple[Array, Array],
        half: int,
        tau: Array,
        more_variance: Array | float,
    ) -> Array:
        level, passed = uniform(words[half]), jnp.ones_like(value)
        for chance in self._chances(value, tau / 2):
            passed += level > chance
        return jnp.where(value + passed < self.n_states, 0, -self.n_states) + (value + passed)

    def _chances(self, states: Array, duration: Array) -> list[Array]:
        """Each walker's row of the table."""
        count, time = self.n_states, self.rate * duration
        place = (jnp.log2(jnp.maximum(time, 2.0**_FIRST_OCTAVE)) - _FIRST_OCTAVE) * _PER_OCTAVE
        row = jnp.fmin(jnp.floor(place), len(self.table) - 2)
        ratio = time * jnp.exp2(-_FIRST_OCTAVE - row / _PER_OCTAVE)
        later = jnp.clip((ratio - 1) / (2 ** (1 / _PER_OCTAVE) - 1), 0, 1)
        # Before the first row, the chances grow in proportion to the time.
        weights, index = (jnp.minimum(ratio, 1) - later, later), row.astype(jnp.int32)
        if duration.ndim or count > _FEW_STATES:
            flat, row_length = jnp.ravel(self.table), count - 1
            firsts = [((index + i) * count + states) * row_length for i in (0, 1)]
            return [
                weights[0] * take(flat, firsts[0] + other)
                + weights[1] * take(flat, firsts[1] + other)
                for other in range(row_length)
            ]
        rows = weights[0] * self.table[index] + weights[1] * self.table[index + 1]
        chances = [*rows[0]]
        for state in range(1, count):
            chances = [
                jnp.where(states == state, *pair) for pair in zip(rows[state], chances, strict=True)
            ]
        return chances


def _product(a: Any, b: Any) -> Any:
    return jnp.matmul(a, b, precision="highest") if is_traced(a) else a @ b
