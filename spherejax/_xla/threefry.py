"""JAX's random cipher, written out so that XLA vectorises it on CPU."""

import jax
import numpy as np
from jax import Array


def threefry_rounds(key: tuple[Array, Array], count: tuple[Array, Array]) -> tuple[Array, Array]:
    """Threefry-2x32 with all 20 rounds, as in `jax.random`."""
    schedule = *key, key[0] ^ key[1] ^ np.uint32(0x1BD11BDA)
    a, b = count[0] + key[0], count[1] + key[1]
    for group in range(1, 6):
        for shift in (13, 15, 26, 6) if group % 2 else (17, 29, 16, 24):
            a = a + b
            b = ((b << shift) | (b >> (32 - shift))) ^ a
        a, b = a + schedule[group % 3], b + (schedule[(group + 1) % 3] + np.uint32(group))
    return a, b


threefry = jax.jit(threefry_rounds)
