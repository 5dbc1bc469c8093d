"""Loops in the form that suits the device.

On an accelerator, each iteration of an XLA loop launches at least one kernel, and the host waits
for the device whenever the loop's condition depends on data. So there the body is unrolled, and the
condition is checked only once in many iterations. On a CPU the loop is a plain scan or while loop.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from spherejax._xla.platforms import by_platform

_UNROLL, _BETWEEN_CHECKS = 8, 64


def repeated(
    advance: Callable[[Any], Any],
    state: Any,
    count: int | Array,
    is_needed: Callable[[Any], Array] | None = None,
    fuse: bool = True,
) -> Any:
    """Apply `advance` to the state `count` times. The loop may stop once `is_needed` is false.

    It can be differentiated if `count` is an int and there is no `is_needed`. With `fuse`, an
    accelerator unrolls the loop, which suits a short body.
    """
    advance = jax.jit(advance)  # traced once for both forms

    def several(state: Any, length: int, unroll: int) -> Any:
        return lax.scan(lambda now, _: (advance(now), None), state, None, length, unroll=unroll)[0]

    def loop(body: Callable[[Any], Any], state: Any, iterations: Any) -> Any:
        def goes_on(now: tuple[Any, Array]) -> Array:
            return (now[1] > 0) & (is_needed is None or is_needed(now[0]))

        start = state, jnp.asarray(iterations, jnp.uint32)
        return lax.while_loop(goes_on, lambda now: (body(now[0]), now[1] - 1), start)[0]

    fixed, unroll = isinstance(count, int) and is_needed is None, _UNROLL if fuse else 1

    def on_cpu(state: Any) -> Any:
        return several(state, count, 1) if fixed else loop(advance, state, count)  # type: ignore[arg-type]

    def elsewhere(state: Any) -> Any:
        if fixed:
            return several(state, count, unroll)  # type: ignore[arg-type]
        iterations, rest = divmod(count, _BETWEEN_CHECKS)
        state = loop(lambda now: several(now, _BETWEEN_CHECKS, unroll), state, iterations)
        return several(state, rest, unroll) if isinstance(rest, int) else loop(advance, state, rest)

    return by_platform(state, cpu=on_cpu, other=elsewhere)


def scan_summarised(
    body: Callable[[Any], Any], summary: Callable[[Any], Any], state: Any, length: int
) -> tuple[Any, Any]:
    """A scan of a short body, which keeps the `summary` of each row that the body returns.

    A summary takes several launches, so an accelerator makes those of several rows together.
    """
    body, summary = jax.jit(body), jax.jit(summary)  # traced once for both forms

    def each_alone(state: Any, length: int) -> tuple[Any, Any]:
        def iterate(state: Any, _: None) -> tuple[Any, Any]:
            state, row = body(state)
            return state, summary(row)

        return lax.scan(iterate, state, None, length)

    def together(state: Any) -> tuple[Any, Any]:
        def iterate(state: Any, _: None) -> tuple[Any, Any]:
            state, rows = lax.scan(lambda now, _: body(now), state, None, _UNROLL, unroll=True)
            return state, jax.vmap(summary)(rows)

        state, groups = lax.scan(iterate, state, None, length // _UNROLL)
        state, rest = each_alone(state, length % _UNROLL)
        return state, jax.tree.map(
            lambda a, b: jnp.concatenate([lax.collapse(a, 0, 2), b]), groups, rest
        )

    if length < 8 * _UNROLL:
        return each_alone(state, length)
    return by_platform(state, cpu=partial(each_alone, length=length), other=together)


def scan_first(
    count: Array, body: Callable[[Any, Any], Any], state: Any, rows: Any, like: Any, length: int
) -> tuple[Any, Any]:
    """`lax.scan` over the first `count` of `length` rows. Later results, shaped `like`, are 0."""

    def iterate(index: Array, loop: tuple[Any, Any]) -> tuple[Any, Any]:
        pick = partial(lax.dynamic_index_in_dim, index=index, keepdims=False)
        put = partial(lax.dynamic_update_index_in_dim, index=index, axis=0)
        state, row = body(loop[0], jax.tree.map(pick, rows))
        return state, jax.tree.map(put, loop[1], row)

    zeros = jax.tree.map(lambda a: jnp.zeros((length, *a.shape), a.dtype), like)
    return lax.fori_loop(jnp.zeros_like(count), count, iterate, (state, zeros))
