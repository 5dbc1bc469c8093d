"""What differs between a CPU and an accelerator, and between versions of the compiler.

XLA compiles a program in the form that it was written in, and optimises all code alike. A CPU wants
batches that fit its cache, an accelerator wants few large launches, and code that runs once is
better compiled quickly than well.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from spherejax._xla.switch import Setting, Trick, cache_by_tricks, is_on

# `with PRETEND_ACCELERATOR(True)` runs an accelerator's forms on the CPU, to test them.
PRETEND_ACCELERATOR = Setting(False)
_QUICK_OPTIONS = {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 1}
_UNOPTIMISED_OPTIONS = {"xla_backend_optimization_level": 0}


def host_device() -> Any:
    """This process's CPU, or None if JAX was told to use none."""
    try:
        return jax.local_devices(backend="cpu")[0]
    except RuntimeError:
        return None


def quickly_compiled(
    function: Callable[..., Any], static_argnums: int | tuple[int, ...] = ()
) -> Callable[..., Any]:
    """`jit` for code that runs too briefly to repay a careful compilation, on concrete values."""
    return _jit_with(_QUICK_OPTIONS, function, static_argnums)


def jit_unoptimised(
    function: Callable[..., Any], static_argnums: int | tuple[int, ...] = ()
) -> Callable[..., Any]:
    """`quickly_compiled`, for code that runs for only about a millisecond."""
    return _jit_with(_UNOPTIMISED_OPTIONS, function, static_argnums)


def _jit_with(
    options: dict[str, Any], function: Callable[..., Any], static: int | tuple[int, ...]
) -> Callable[..., Any]:
    @cache_by_tricks()
    def jitted() -> Any:  # it is made on first use, since trying an option starts the backend
        wanted = options.items() if is_on(Trick.QUICK_COMPILE) else ()
        known = dict(filter(is_known_option, wanted))
        return jax.jit(function, static_argnums=static, compiler_options=known)

    return lambda *arguments: jitted()(*arguments)


@cache
def is_known_option(option: tuple[str, Any]) -> bool:
    """Whether the compiler takes this name and value. Options come and go between versions."""
    try:
        jax.jit(lambda: None).lower().compile(dict([option]))
    except Exception:  # the type depends on the version, and on whether name or value is refused
        return False
    return True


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
