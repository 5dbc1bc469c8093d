"""A loop over a batch whose members finish at different times, with compaction of the active set.

A batched `while_loop` computes every member until the last has finished. Few walkers bounce often
or cross many faces, so most of that work would be wasted.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from spherejax._xla.indexing import put_last, take_last
from spherejax._xla.platforms import by_platform
from spherejax._xla.scalarise import scalarised
from spherejax._xla.switch import Trick, is_on

_SMALLEST_BATCH = 1024  # that gains from compaction
_BETWEEN_CHECKS = 16  # iterations on an accelerator, where the host waits for each check


def until_done(
    advance: Callable[[Any], Any],
    is_busy: Callable[[Any], Array],
    state: Any,
    most: int,
    one_in: int,
) -> Any:
    """Repeat `advance` until no member of the batch is busy, or at most `most` times.

    `advance` must leave a member that is not busy as it is. The batch is each leaf's last axis.
    On a CPU, once only 1/`one_in` of the members are busy, they are gathered into a smaller batch.
    """
    size = jax.tree.leaves(state)[0].shape[-1]

    def repeat(state: Any, done: Any, once: Any, few: int, stride: int = 1) -> tuple[Any, Any]:
        def goes_on(now: tuple[Any, Array]) -> Array:
            return (is_busy(now[0]).sum(dtype=jnp.int32) > few) & (now[1] < most)

        return lax.while_loop(goes_on, lambda now: (once(now[0]), now[1] + stride), (state, done))

    once = jax.jit(scalarised(advance, size))
    few = size // one_in if size >= _SMALLEST_BATCH and is_on(Trick.COMPACTION) else 0

    def on_cpu(state: Any) -> Any:
        state, done = repeat(state, 0, once, few)
        if not few:
            return state
        index = _first(is_busy(state), few)
        rest = jax.tree.map(lambda a: take_last(jnp.minimum(index, size - 1), a), state)
        rest, _ = repeat(rest, done, scalarised(advance, few), 0)
        return jax.tree.map(lambda a, b: put_last(index, a, b), state, rest)

    def elsewhere(state: Any) -> Any:
        several = partial(lax.fori_loop, 0, _BETWEEN_CHECKS, lambda _, now: once(now), unroll=2)
        return repeat(state, 0, several, 0, _BETWEEN_CHECKS)[0]

    return by_platform(state, cpu=on_cpu, other=elsewhere)


def where_needed(
    function: Callable[[Any], Array], is_needed: Array, inputs: Any, otherwise: Array
) -> Array:
    """`where(is_needed, function(inputs), otherwise)`, for a costly function that few members need.

    On a CPU those are gathered into small batches, as many as it takes. The inputs must be floats
    of one type. They are gathered as one array, which compiles faster.
    """
    size, (leaves, structure) = len(is_needed), jax.tree.flatten(inputs)
    few = max(size // 32, 32)

    def for_all() -> Array:
        return lax.cond(
            is_needed.any(),
            lambda: jnp.where(is_needed, function(inputs), otherwise),
            lambda: otherwise,
        )

    def one_batch(loop: tuple[Array, Array]) -> tuple[Array, Array]:
        waiting, results = loop
        is_real, index = lax.top_k(waiting, few)
        rows = [jnp.atleast_2d(leaf) for leaf in leaves]
        # Spare slots point past the end. Slicing `index` would turn `top_k` into a full sort.
        index = jnp.where(is_real > 0, index, size + jnp.arange(few, dtype=index.dtype))
        gathered = take_last(jnp.minimum(index, size - 1), jnp.concatenate(rows))
        parts = jnp.split(gathered, np.cumsum([*map(len, rows)])[:-1])
        taken = (
            part if leaf.ndim > 1 else part[0] for part, leaf in zip(parts, leaves, strict=True)
        )
        found = function(jax.tree.unflatten(structure, taken))
        return put_last(index, waiting, jnp.zeros_like(is_real)), put_last(index, results, found)

    def for_few() -> Array:
        start = is_needed.astype(jnp.float32), otherwise
        return lax.while_loop(lambda loop: loop[0].max() > 0, one_batch, start)[1]

    if size <= few or not is_on(Trick.COMPACTION):
        return for_all()
    return by_platform(cpu=for_few, other=for_all)


def completed(
    function: Callable[..., Any], is_missing: Array, inputs: Any, found: Any, at_once: int
) -> Any:
    """`found`, with the results of `function(*inputs)` for the members that it is missing.

    Unlike `where_needed`, it takes any pytrees, and its cost stays in proportion to the members
    that need it when those are many. On a CPU they are gathered `at_once` at a time.
    """
    size = len(is_missing)

    def for_all() -> Any:
        def fill() -> Any:
            return jax.tree.map(partial(jnp.where, is_missing), function(*inputs), found)

        return lax.cond(is_missing.any(), fill, lambda: found)

    def for_few() -> Any:
        queue = _first(is_missing, size + -size % at_once)

        def one_batch(number: Array, so_far: Any) -> Any:
            index = lax.dynamic_slice_in_dim(queue, number * at_once, at_once)
            # Spare slots repeat the first member, which is known to be fit for the function.
            taken = jax.tree.map(
                partial(take_last, jnp.where(index < size, index, index[0])), inputs
            )
            return jax.tree.map(partial(put_last, index), so_far, function(*taken))

        batches = (is_missing.sum(dtype=jnp.int32) + (at_once - 1)) // at_once
        return lax.fori_loop(np.int32(0), batches, one_batch, found)

    if size <= at_once or not is_on(Trick.COMPACTION):
        return for_all()
    return by_platform(cpu=for_few, other=for_all)


def _first(flags: Array, count: int) -> Array:
    """The indices of the first `count` flags that are set, and then indices past the end."""
    indices = jnp.arange(len(flags), dtype=jnp.int32)
    slots = jnp.where(flags, jnp.cumsum(flags, dtype=jnp.int32) - 1, count + indices)
    return put_last(slots, len(flags) + jnp.arange(count, dtype=jnp.int32), indices)
