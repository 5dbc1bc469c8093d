"""A loop that each lane of a block leaves in its own time, without all waiting for the last."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from spherejax._xla.indexing import put_last, take_last
from spherejax._xla.platforms import by_platform
from spherejax._xla.scalarise import scalarised

_FEWEST_LANES = 1024  # that gain from being gathered
_ROUNDS = 16  # on an accelerator, between two looks by the host


def until_done(
    advance: Callable[[Any], Any],
    is_busy: Callable[[Any], Array],
    state: Any,
    most: int,
    share: int,
) -> Any:
    """Repeat `advance`, which leaves a lane that is not busy as it is, at most `most` times.

    Each leaf has the lanes on its last axis. On a CPU, once only one lane in `share` is busy, those
    are gathered into a smaller block.
    """
    lanes = jax.tree.leaves(state)[0].shape[-1]

    def repeat(state: Any, rounds: Any, once: Any, few: int, stride: int = 1) -> tuple[Any, Any]:
        def goes_on(now: tuple[Any, Array]) -> Array:
            return (is_busy(now[0]).sum(dtype=jnp.int32) > few) & (now[1] < most)

        return lax.while_loop(goes_on, lambda now: (once(now[0]), now[1] + stride), (state, rounds))

    once, few = (
        jax.jit(scalarised(advance, lanes)),
        lanes // share if lanes >= _FEWEST_LANES else 0,
    )

    def on_cpu(state: Any) -> Any:
        state, rounds = repeat(state, 0, once, few)
        if not few:
            return state
        index = _first(is_busy(state), few)
        rest = jax.tree.map(lambda a: take_last(jnp.minimum(index, lanes - 1), a), state)
        rest, _ = repeat(rest, rounds, scalarised(advance, few), 0)
        return jax.tree.map(lambda a, b: put_last(index, a, b), state, rest)

    def elsewhere(state: Any) -> Any:
        several = partial(lax.fori_loop, 0, _ROUNDS, lambda _, now: once(now), unroll=2)
        return repeat(state, 0, several, 0, _ROUNDS)[0]

    return by_platform(state, cpu=on_cpu, other=elsewhere)


def _first(flags: Array, count: int) -> Array:
    """The indices of the first so many flags that are set, and then indices past the end."""
    lanes = jnp.arange(len(flags), dtype=jnp.int32)
    slots = jnp.where(flags, jnp.cumsum(flags, dtype=jnp.int32) - 1, count + lanes)
    return put_last(slots, len(flags) + lanes[:count], lanes)
