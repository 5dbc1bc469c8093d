"""Conditions that stay Python booleans if they can, so that a pass is traced only if it may run."""

from collections.abc import Callable, Iterable
from functools import partial

import jax
import jax.numpy as jnp
from jax import Array, lax

from spherejax._core.components import Tree

Flag = bool | Array


def either(*flags: Flag) -> Flag:
    if any(flag is True for flag in flags):
        return True
    traced = [flag for flag in flags if flag is not False]
    return bool(traced) and jax.tree.reduce(jnp.logical_or, traced)


def both(first: Flag, second: Flag) -> Flag:
    return negated(either(negated(first), negated(second)))


def anywhere(flags: Iterable[Flag]) -> Flag:
    """Whether any entry of any of them is true."""
    return either(*(flag if isinstance(flag, bool) else flag.any() for flag in flags))


def negated(flag: Flag) -> Flag:
    return not flag if isinstance(flag, bool) else ~flag


def where(flag: Flag, if_true: Tree, if_false: Tree) -> Tree:
    if isinstance(flag, bool):
        return if_true if flag else if_false
    return jax.tree.map(partial(jnp.where, flag), if_true, if_false)


def only_if(flag: Flag, compute: Callable[[], Tree], otherwise: Tree) -> Tree:
    """Under `vmap`, it is computed for all if the flag is true for any."""
    if isinstance(flag, bool):
        return compute() if flag else otherwise
    return lax.cond(_for_whole_batch(flag), compute, lambda: otherwise)


@jax.custom_batching.custom_vmap
def _for_whole_batch(flag: Array) -> Array:
    """JAX cannot transpose a `cond` of tangents whose condition differs within a `vmap`."""
    return flag


@_for_whole_batch.def_vmap
def _true_anywhere(size: int, is_batched: list[bool], flag: Array) -> tuple[Array, bool]:
    return _for_whole_batch(flag.any()), False
