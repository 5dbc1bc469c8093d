"""Random numbers addressed by (walker, step, stream), so no result depends on blocks or devices."""

import math
from enum import IntEnum
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from spherejax._core import components
from spherejax._core.components import Components
from spherejax._core.random_words import WORD, as_word
from spherejax._xla.elementary import half_turn_sincos
from spherejax._xla.pairs import Pair, materialised_pair
from spherejax._xla.threefry import threefry

Counter = tuple[Array, Array]  # a 64-bit number, as its low and high words


class Stream(IntEnum):
    """Each use of randomness within a step has its own stream."""

    MOVE = 0
    BRIDGE = 1
    HIT_TIME = 2
    DIRECTION = 3  # in many dimensions, a direction also takes the streams after this one
    DECAY = 2**20
    TURNS = 2**21  # and the next, for a rigid body
    CARRY = 2**22  # `walker.key`
    PROCESSES = 2**22 + 1  # and those after it, one for each part of a carry


class Noise(NamedTuple):
    """The random numbers of one batch of walkers in one step."""

    key: Array
    walkers: Counter
    step: Array
    dtype: np.dtype

    @classmethod
    def of(
        cls, key: Array, n_walkers: int, step: Array, dtype: DTypeLike, block: Array | int = 0
    ) -> "Noise":
        """For walkers that are numbered from 0. Each `block` has other numbers."""
        low = jnp.arange(n_walkers, dtype=jnp.uint32)
        return cls(key, (low, jnp.full_like(low, block)), step, np.dtype(dtype))

    @property
    def n_walkers(self) -> int:
        return len(self.walkers[0])

    def pair(self, stream: int | np.ndarray) -> Pair:
        """Two independent words for each walker. A column of streams gives a row for each.

        A word is uniform on the odd integers within ±2³¹.
        """

        def draw() -> Pair:
            first, second = self.bits(stream)
            return as_word(first, self.dtype), as_word(second, self.dtype)

        return materialised_pair(draw)

    def bits(self, stream: int | np.ndarray) -> Pair:
        """The words of `pair` as unsigned integers."""
        low, high = self.walkers
        key = self.key[0] + high, self.key[1] + np.asarray(stream, np.uint32)
        return threefry(key, (low, self.step))

    def again(self) -> "Noise":
        """New numbers in every stream, for a second move within the step."""
        return self._replace(key=self.key + np.array([0, 2**16], np.uint32))

    def for_gradients(self) -> "Noise":
        """New numbers in every stream, which no walk uses unless it is differentiated."""
        return self._replace(key=self.key + np.array([0, 2**24], np.uint32))

    def turn(self, word: Array) -> Pair:
        """The sine and cosine of a uniform angle."""
        return materialised_pair(lambda: half_turn_sincos(word * (math.pi / WORD)))


def add_to_counter(counter: Counter, amount: Array | int) -> Counter:
    low = counter[0] + jnp.asarray(amount, jnp.uint32)
    return low, counter[1] + (low < counter[0]).astype(jnp.uint32)


def uniform(word: Array) -> Array:
    """A word as a uniform variate in (0, 1]."""
    return abs(word) * (1 / WORD)


def box_muller(words: Pair) -> Pair:
    """Two independent standard normal variates."""
    radius = jnp.sqrt(-2 * jnp.log(uniform(words[0])))
    sine, cosine = half_turn_sincos(words[1] * (math.pi / WORD))
    return radius * cosine, radius * sine


def random_direction(noise: Noise, dim: int) -> tuple[Array, Components]:
    """A word from which to draw a length, and a uniform unit vector of `dim` components."""
    word, angle = noise.pair(Stream.MOVE)
    if dim == 1:
        return word, (jnp.sign(angle),)
    if dim == 2:
        return word, noise.turn(angle)
    if dim == 3:
        height = noise.pair(Stream.DIRECTION)[0] / WORD
        return word, (*components.scaled(jnp.sqrt(1 - height**2), noise.turn(angle)), height)
    # These are Box-Muller pairs of normal variates, less a factor that normalising removes.
    radii, angles = noise.pair(Stream.DIRECTION + np.arange((dim + 1) // 2)[:, None])
    pairs = components.scaled(jnp.sqrt(1e-12 - jnp.log(uniform(radii))), noise.turn(angles))
    normals = components.split(jnp.concatenate(pairs)[:dim])
    return word, components.scaled(1 / jnp.sqrt(components.inner(normals, normals)), normals)


def gaussian_length(word: Array, dim: int) -> Array:
    """The length of a standard normal vector. Unless `dim` is 2, only its mean square is exact."""
    exponential = -jnp.log(uniform(word))
    return jnp.sqrt(dim + min(math.sqrt(2 * dim), dim) * (exponential - 1))
