"""A binary search that keeps one index for each query.

`jnp.searchsorted` keeps two bounds and puts NaN in order at every step. XLA gives each bound a loop
of its own, which makes the search about twice as slow on CPU.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from spherejax._xla.indexing import take
from spherejax._xla.switch import Trick, is_on


def interval_of(edges: Array, x: Array) -> Array:
    """The i with edges[i] < x ≤ edges[i + 1], or the nearest interval. NaN may get any."""
    if not is_on(Trick.SEARCH):
        return jnp.searchsorted(edges[1:-1], x)
    last = len(edges) - 2

    def halve(index: Array, stride: Array) -> tuple[Array, None]:
        further = jnp.minimum(index + stride, last)
        return jnp.where(take(edges, further) < x, further, index), None

    strides = 2 ** np.arange(last.bit_length(), dtype=np.int32)[::-1]
    return lax.scan(halve, jnp.zeros(x.shape, jnp.int32), jnp.asarray(strides))[0]
