"""Loops in the form that suits the device.

On an accelerator each turn of a loop is at least one launch, and the host waits for every turn
whose condition is data. So there, several rounds are fused into one turn, and many run between two
looks.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from spherejax._xla.platforms import by_platform

_FUSED, _BETWEEN_LOOKS = 8, 64


def repeated(
    advance: Callable[[Any], Any],
    state: Any,
    count: int | Array,
    is_needed: Callable[[Any], Array] | None = None,
    fuse: bool = True,
) -> Any:
    """`advance`, `count` times. Rounds may be left out once the state `is_needed` no more.

    It can be differentiated if the count is an int and no round is left out.
    """
    advance = jax.jit(advance)  # traced once for both forms

    def several(state: Any, rounds: int, unroll: int) -> Any:
        return lax.scan(lambda now, _: (advance(now), None), state, None, rounds, unroll=unroll)[0]

    def loop(body: Callable[[Any], Any], state: Any, turns: Any) -> Any:
        def goes_on(now: tuple[Any, Array]) -> Array:
            return (now[1] > 0) & (is_needed is None or is_needed(now[0]))

        start = state, jnp.asarray(turns, jnp.uint32)
        return lax.while_loop(goes_on, lambda now: (body(now[0]), now[1] - 1), start)[0]

    fixed, unroll = isinstance(count, int) and is_needed is None, _FUSED if fuse else 1

    def on_cpu(state: Any) -> Any:
        return several(state, count, 1) if fixed else loop(advance, state, count)  # type: ignore[arg-type]

    def elsewhere(state: Any) -> Any:
        if fixed:
            return several(state, count, unroll)  # type: ignore[arg-type]
        turns, rest = divmod(count, _BETWEEN_LOOKS)
        state = loop(lambda now: several(now, _BETWEEN_LOOKS, unroll), state, turns)
        return several(state, rest, unroll) if isinstance(rest, int) else loop(advance, state, rest)

    return by_platform(state, cpu=on_cpu, other=elsewhere)
