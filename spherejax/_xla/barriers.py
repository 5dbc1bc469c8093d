"""Barriers that make XLA compute a value once and store it.

On CPU, XLA copies a shared producer into the loop of each consumer, so the work is repeated. One
table look-up in such a loop also stops all of it from being vectorised. XLA removes
`lax.optimization_barrier` before it fuses, so that alone does not help.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax

from spherejax._xla.switch import Trick, is_on


def fusion_barrier(compute: Callable[[], Any]) -> Any:
    """`compute()`, evaluated once and kept in memory.

    XLA does not fuse across a conditional, so the work goes in a branch that is always taken. On
    other platforms than the CPU the condition is a constant, and the branch is compiled away.
    """
    if not is_on(Trick.BARRIERS):
        return compute()
    traced_once = jax.jit(compute)
    like = traced_once.eval_shape()
    return lax.cond(secretly_true(), traced_once, lambda: jax.tree.map(jnp.zeros_like, like))


@jax.jit
def secretly_true() -> jax.Array:
    """XLA cannot see its value on CPU. The scalariser knows it by its name."""
    return lax.platform_dependent(
        cpu=lambda: lax.optimization_barrier(jnp.array(True)), default=lambda: True
    )


def materialised(value: jax.Array) -> jax.Array:
    """The same floats, stored once. XLA never repeats a division, and LLVM makes this one free."""
    if not is_on(Trick.MATERIALISE):
        return value
    return value / jnp.where(value == value, 1, jnp.full_like(value, 2))
