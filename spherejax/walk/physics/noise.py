"""Random numbers addressed by (walker, step, stream), so no result depends on blocks or devices."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from spherejax._core.random_words import WORD, as_word
from spherejax._xla.elementary import half_turn_sincos
from spherejax._xla.pairs import materialised_pair
from spherejax._xla.threefry import threefry

# Each use of randomness within a step has its own stream.
STEP, BRIDGE, HIT_TIME, FIRST_DIRECTION = range(4)


def add_to_counter(counter: tuple[Array, Array], amount: Array | int) -> tuple[Array, Array]:
    """Add to a 64-bit number held as its low and high words."""
    low = counter[0] + jnp.asarray(amount, jnp.uint32)
    return low, counter[1] + (low < counter[0]).astype(jnp.uint32)


class Noise(NamedTuple):
    """The random numbers of one block of walkers at one step."""

    key: Array
    walkers: tuple[Array, Array]
    step: Array
    dtype: np.dtype

    def pair(self, stream: int | np.ndarray) -> Array:
        """Two independent words a walker, as the parts of one complex number.

        A word is uniform on the odd integers within ±2³¹. A column of streams gives a row for each.
        """

        def draw() -> tuple[Array, ...]:
            low, high = self.walkers
            key = self.key[0] + high, self.key[1] + np.asarray(stream, np.uint32)
            return tuple(as_word(bits, self.dtype) for bits in threefry(key, (low, self.step)))

        return materialised_pair(draw)

    def again(self) -> "Noise":
        """All the streams afresh, for a second move within the step."""
        return self._replace(key=self.key + np.array([0, 2**16], np.uint32))

    def turn(self, words: Array) -> tuple[Array, Array]:
        """The sine and cosine of a uniform angle, from the second of two words."""
        both = materialised_pair(lambda: half_turn_sincos(words.imag * (math.pi / WORD)))
        return both.real, both.imag


def uniform(word: Array) -> Array:
    """A word as a number in (0, 1]."""
    return abs(word) * (1 / WORD)
