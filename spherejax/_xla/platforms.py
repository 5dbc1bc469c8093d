"""What differs between a CPU and an accelerator.

XLA compiles a program in the form that it was written in. A CPU wants batches that fit its cache,
and an accelerator wants few large launches.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from spherejax._xla.switch import Setting, Trick, is_on

# `with PRETEND_ACCELERATOR(True)` runs an accelerator's forms on the CPU, to test them.
PRETEND_ACCELERATOR = Setting(False)


def host_device() -> Any:
    """This process's CPU, or None if JAX was told to use none."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return None


def by_platform(*arguments: Any, cpu: Callable[..., Any], other: Callable[..., Any]) -> Any:
    """Two forms of one computation. Both are traced, and the one for the device is compiled."""
    if not is_on(Trick.ACCELERATOR):
        return cpu(*arguments)
    if PRETEND_ACCELERATOR.value:
        return other(*arguments)
    return lax.platform_dependent(*arguments, cpu=cpu, default=other)


def in_batches(function: Callable[..., Any], rows: Any, cpu: int, other: int) -> Any:
    """`function` on batches of rows, of a size for the device.

    `cpu` rows fit a CPU's cache. Batches so small would leave an accelerator idle between launches,
    so it takes `other` rows, which only bounds the memory. The plain form does so everywhere.
    """
    count = len(jax.tree.leaves(rows)[0])

    def mapped(size: int) -> Any:
        batches = -(-count // max(size, 1))
        if batches < 2:
            return function(rows)
        # Batches of one size compile the function once. The last overlaps the one before it.
        size = -(-count // batches)
        size += -size % 256 if size > 4096 else 0  # whole vector registers
        starts = np.minimum(size * np.arange(batches), count - size)

        @jax.jit
        def at(start: Any) -> Any:
            return function(jax.tree.map(lambda a: lax.dynamic_slice_in_dim(a, start, size), rows))

        def fill(whole: Any, start: Any) -> tuple[Any, None]:
            put = partial(lax.dynamic_update_slice_in_dim, start_index=start, axis=0)
            return jax.tree.map(put, whole, at(start)), None

        like = at.eval_shape(starts[0])
        empty = jax.tree.map(lambda a: jnp.zeros((count, *a.shape[1:]), a.dtype), like)
        return lax.scan(fill, empty, jnp.asarray(starts))[0]

    if not is_on(Trick.BATCHES):
        return mapped(other)
    if count <= cpu or cpu == other:
        return mapped(cpu)
    return by_platform(cpu=partial(mapped, cpu), other=partial(mapped, other))
