"""Keeping XLA on CPU from repeating work."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax


def fusion_barrier(compute: Callable[[], Any]) -> Any:
    """`compute()`, evaluated once and kept in memory.

    On CPU, XLA copies a shared producer into the loop of each consumer, and one table look-up in
    a loop stops all of it from being vectorised. A branch that is always taken fences it off. On
    other platforms the condition is a constant, and the branch is compiled away.
    """
    always = lax.platform_dependent(
        cpu=lambda: lax.optimization_barrier(jnp.array(True)), default=lambda: True
    )
    traced_once = jax.jit(compute)
    like = traced_once.eval_shape()
    return lax.cond(always, traced_once, lambda: jax.tree.map(jnp.zeros_like, like))


def materialised(value: jax.Array) -> jax.Array:
    """The same floats, stored once. XLA never repeats a division, and LLVM makes this one free."""
    return value / jnp.where(value == value, 1, jnp.full_like(value, 2))
