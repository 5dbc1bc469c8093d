"""JAX's random cipher, written out.

On CPU, JAX compiles its own as a loop over the rounds, which XLA neither fuses nor vectorises well.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from spherejax._xla.switch import Trick, is_on


def threefry_rounds(key: tuple[Array, Array], count: tuple[Array, Array]) -> tuple[Array, Array]:
    """Threefry-2x32 with all 20 rounds, as in `jax.random`. It takes NumPy arrays too."""
    schedule = *key, key[0] ^ key[1] ^ np.uint32(0x1BD11BDA)
    a, b = count[0] + key[0], count[1] + key[1]
    for group in range(1, 6):
        for shift in (13, 15, 26, 6) if group % 2 else (17, 29, 16, 24):
            a = a + b
            b = ((b << shift) | (b >> (32 - shift))) ^ a
        a, b = a + schedule[group % 3], b + (schedule[(group + 1) % 3] + np.uint32(group))
    return a, b


@jax.jit
def threefry(key: tuple[Array, Array], count: tuple[Array, Array]) -> tuple[Array, Array]:
    """Two random words for each pair of counters. All four arrays broadcast."""
    if is_on(Trick.THREEFRY):
        return threefry_rounds(key, count)
    from jax.extend.random import threefry2x32_p  # only when needed: see jaxprs.py

    first, second = threefry2x32_p.bind(*jnp.broadcast_arrays(*key, *count))
    return first, second
