"""JAX's random cipher, written out so that XLA vectorises it on CPU."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from spherejax._core.checks import is_traced
from spherejax._core.fence import fenced

WORD = 2.0**31


def _rounds(key: tuple[Array, Array], count: tuple[Array, Array]) -> tuple[Array, Array]:
    """Threefry-2x32 with all 20 rounds, as in `jax.random`."""
    schedule = *key, key[0] ^ key[1] ^ np.uint32(0x1BD11BDA)
    a, b = count[0] + key[0], count[1] + key[1]
    for group in range(1, 6):
        for shift in (13, 15, 26, 6) if group % 2 else (17, 29, 16, 24):
            a = a + b
            b = ((b << shift) | (b >> (32 - shift))) ^ a
        a, b = a + schedule[group % 3], b + (schedule[(group + 1) % 3] + np.uint32(group))
    return a, b


threefry = jax.jit(_rounds)


def as_word(bits: Array, dtype: np.dtype) -> Array:
    """32 random bits as a float that is uniform on the odd integers within ±2³¹."""
    return lax.bitcast_convert_type(bits | 1, jnp.int32).astype(dtype)


def cipher_key(key: Array) -> Any:
    """Two scrambled words from a JAX key of any kind, so that nearby seeds share nothing."""
    data: Any = jax.random.key_data(key)
    known = not is_traced(data)
    data = np.asarray(data)[:, None] if known else data[:, None]
    count = data[1] ^ np.uint32(0x9E3779B9), ~data[-2]
    return (np if known else jnp).concatenate(_rounds((data[0], data[-1]), count))


def random_words(key: Array, shape: tuple[int, ...], streams: int, dtype: np.dtype) -> Array:
    """Independent words of shape (streams, *shape), for fewer than 2³² entries a stream."""
    entries = jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape)
    rows = np.arange(streams, dtype=np.uint32).reshape(-1, *[1] * len(shape))
    first, second = fenced(lambda: cipher_key(key))
    return as_word(threefry((first, second), (entries, jnp.asarray(rows)))[0], dtype)
