"""Random numbers addressed by (walker, step, stream), so no result depends on blocks or devices."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from spherejax._core.elementary import half_turn_sincos

# Each use of randomness within a step has its own stream.
STEP, BRIDGE, HIT_TIME, FIRST_DIRECTION = range(4)
WORD = 2.0**31


@jax.jit
def threefry(key: tuple[Array, Array], count: tuple[Array, Array]) -> tuple[Array, Array]:
    """Threefry-2x32 with all 20 rounds, as in `jax.random`, which on CPU does not unroll it."""
    schedule = *key, key[0] ^ key[1] ^ np.uint32(0x1BD11BDA)
    a, b = count[0] + key[0], count[1] + key[1]
    for group in range(1, 6):
        for shift in (13, 15, 26, 6) if group % 2 else (17, 29, 16, 24):
            a = a + b
            b = ((b << shift) | (b >> (32 - shift))) ^ a
        a, b = a + schedule[group % 3], b + (schedule[(group + 1) % 3] + np.uint32(group))
    return a, b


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

    def pair(self, stream: int | np.ndarray) -> tuple[Array, Array]:
        """Two independent numbers a walker, uniform on the odd integers within ±2³¹.

        A column of streams gives a row of numbers for each.
        """
        streams = jnp.asarray(stream, jnp.uint32)
        root = self.key[0], self.key[1]
        key = self.fenced(lambda: jnp.stack(threefry(root, (self.step, streams))))

        def draw() -> tuple[Array, ...]:
            words = threefry((key[0], key[1]), self.walkers)
            return tuple(
                lax.bitcast_convert_type(w | 1, jnp.int32).astype(self.dtype) for w in words
            )

        return self.stored(draw)

    def turn(self, word: Array) -> tuple[Array, Array]:
        """The sine and cosine of a uniform angle."""
        return self.stored(lambda: half_turn_sincos(word * (math.pi / WORD)))

    def stored(self, compute: Callable[[], tuple[Array, ...]]) -> tuple[Array, Array]:
        """Two arrays of one shape, computed in one pass and kept in memory.

        On CPU, XLA gives each output its own loop and repeats shared work in all of them. One
        complex output makes one loop, and a branch that is always taken fences it off. On other
        platforms the condition is a constant, and the branch is compiled away.
        """
        both = self.fenced(lambda: lax.complex(*compute()))
        return both.real, both.imag

    def fenced(self, compute: Callable[[], Array]) -> Array:
        always = lax.platform_dependent(
            cpu=lambda: self.step != ~np.uint32(0), default=lambda: True
        )
        traced_once = jax.jit(compute)
        like = traced_once.eval_shape()
        return lax.cond(always, traced_once, lambda: jnp.zeros(like.shape, like.dtype))


def uniform(word: Array) -> Array:
    """A word as a number in (0, 1]."""
    return abs(word) * (1 / WORD)
