"""Sums, maxima and counts over a batch, in the form that suits the device."""

from collections.abc import Callable
from functools import partial, reduce

import jax.numpy as jnp
from jax import Array

from spherejax._xla.platforms import by_platform
from spherejax._xla.switch import Trick, is_on

_FOLD = 16


def _over_last_axis(
    combine: Callable[[Array, Array], Array], reduction: Callable[..., Array], values: Array
) -> Array:
    """On CPU, XLA reduces one number at a time, but it vectorises arithmetic between slices."""

    def folded(values: Array) -> Array:
        while values.shape[-1] % _FOLD == 0 and values.shape[-1] > _FOLD**2:
            values = reduce(combine, jnp.split(values, _FOLD, -1))
        return reduction(values, -1)

    if not is_on(Trick.REDUCTIONS):
        return reduction(values, -1)
    return by_platform(values, cpu=folded, other=lambda values: reduction(values, -1))


batch_sum = partial(_over_last_axis, jnp.add, jnp.sum)
batch_max = partial(_over_last_axis, jnp.maximum, jnp.max)
batch_any = partial(_over_last_axis, jnp.logical_or, jnp.any)


def bin_counts(index: Array, size: int) -> Array:
    """How often each of 0, …, size − 1 occurs. A larger index is not counted."""

    def counted(copies: int) -> Array:
        copy = jnp.arange(len(index), dtype=jnp.int32) % copies
        counts = jnp.zeros((copies, size), jnp.int32).at[copy, index].add(1, mode="drop")
        return counts.sum(0, jnp.int32)

    if not is_on(Trick.REDUCTIONS):
        return counted(1)
    # On an accelerator each addition is atomic, and those to one counter wait for each other.
    copies = max(min(len(index) // 64, 2**17 // size), 1)
    return by_platform(cpu=lambda: counted(1), other=lambda: counted(copies))
