"""Random numbers as 32-bit words, from the Threefry cipher that `jax.random` uses."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from spherejax._core.checks import is_traced
from spherejax._xla.barriers import fusion_barrier
from spherejax._xla.threefry import threefry, threefry_rounds

WORD = 2.0**31


def as_word(bits: Array, dtype: np.dtype) -> Array:
    """32 random bits as a float that is uniform on the odd integers within ±2³¹."""
    return lax.bitcast_convert_type(bits | 1, jnp.int32).astype(dtype)


def cipher_key(key: Array) -> Any:
    """A Threefry key of two words, hashed from any JAX key so that nearby seeds are unrelated."""
    data: Any = jax.random.key_data(key)
    is_concrete = not is_traced(data)
    data = np.asarray(data)[:, None] if is_concrete else data[:, None]
    words = [*data] * (2 if len(data) == 1 else 1)
    while True:  # the hash takes up to four words at a time
        block, rest = words[:4], words[4:]
        counter = block[1] ^ np.uint32(0x9E3779B9), ~block[-2]
        words = [*threefry_rounds((block[0], block[-1]), counter), *rest]
        if not rest:
            return (np if is_concrete else jnp).concatenate(words)


def random_words(key: Array, shape: tuple[int, ...], streams: int, dtype: np.dtype) -> Array:
    """Independent `as_word` floats of shape (streams, *shape), for under 2³² entries a stream."""
    entries = jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape)
    rows = np.arange(streams, dtype=np.uint32).reshape(-1, *[1] * len(shape))
    first, second = fusion_barrier(lambda: cipher_key(key))
    return as_word(threefry((first, second), (entries, jnp.asarray(rows)))[0], dtype)
