"""Random numbers for rejection sampling, addressed by entry and by trial.

Each entry has a cipher key of its own. So its draw does not depend on which other entries share
its batch, or on how many trials they need.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from spherejax._core.random_words import cipher_key
from spherejax._xla.barriers import fusion_barrier
from spherejax._xla.elementary import half_turn_sincos
from spherejax._xla.threefry import threefry

# The streams of an entry. IMAGE picks an image of the far end, and each sampler counts its trials.
IMAGE, DIRECTION, VON_MISES, ENVELOPE, _NEW_KEYS = range(5)


class Seeds(NamedTuple):
    """The two words of a Threefry key for each entry."""

    first: Array
    second: Array

    @classmethod
    def of(cls, key: Array, shape: tuple[int, ...]) -> "Seeds":
        entries = jnp.arange(math.prod(shape), dtype=jnp.uint32).reshape(shape)
        first, second = fusion_barrier(lambda: cipher_key(key))
        return cls(*threefry((first, second), (entries, jnp.uint32(0))))

    def like(self, value: Array) -> Array:
        """The value for each entry. Under shard_map it varies over the devices as the keys do.

        JAX needs that of the first state of a loop.
        """
        is_odd = (self.first & 1 > 0).reshape(
            self.first.shape + (1,) * (value.ndim - self.first.ndim)
        )
        return jnp.where(is_odd, value, value)

    def fold_in(self, number: Array) -> "Seeds":
        """Independent keys for each `number`, which broadcasts with the entries."""
        return Seeds(*threefry(self, (number, jnp.uint32(_NEW_KEYS))))

    def split(self, count: int) -> "Seeds":
        """`count` independent keys for each entry, on a new last axis."""
        return self._with_axis.fold_in(jnp.arange(count, dtype=jnp.uint32))

    @property
    def _with_axis(self) -> "Seeds":
        return Seeds(self.first[..., None], self.second[..., None])

    def uniforms(self, stream: int, pair: Array | int, dtype: DTypeLike) -> tuple[Array, Array]:
        """Two independent variates in (0, 1], which resolve 2e-10 near 0."""
        words = threefry(self, (jnp.asarray(pair, jnp.uint32), jnp.uint32(stream)))
        first, second = (
            ((word >> 1).astype(jnp.int32).astype(dtype) + 0.5) / 2.0**31 for word in words
        )
        return first, second

    def normals(self, count: int, dtype: DTypeLike) -> Array:
        """`count` standard normal variates on a new last axis, by the Box-Muller transform."""
        size, turn = self._with_axis.uniforms(DIRECTION, jnp.arange(-(-count // 2)), dtype)
        # A variate can round to 1, and a vector of length 0 would have no direction.
        radius = jnp.sqrt(jnp.maximum(-2 * jnp.log(size), 1e-9))
        sine, cosine = half_turn_sincos(math.tau * turn - math.pi)
        return jnp.concatenate([radius * cosine, radius * sine], -1)[..., :count]


def truncated_exponential(tail: Array, rate: Array) -> Array:
    """The x in [0, 1] that has the probability `tail` above it, under the density ∝ exp(−rate·x).

    The rate is positive.
    """
    mass = -jnp.expm1(-rate)
    below = (1 - tail) * mass
    log_left = jnp.where(below < 0.5, jnp.log1p(-below), jnp.log(tail * mass + jnp.exp(-rate)))
    return jnp.minimum(-log_left / rate, 1)


def least_rate(like: Array) -> float:
    """A rate whose exponential law on [0, 1] is uniform to rounding."""
    return float(np.finfo(like.dtype).eps) / 4
