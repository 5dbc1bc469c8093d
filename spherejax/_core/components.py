"""A batch of vectors as a tuple of arrays, each with the walkers on its last axis.

With up to four coordinates, each has an array of its own, which lets XLA vectorise across walkers.
More share one (coordinates, walkers) array, so that the program does not grow with the dimension.
"""

from collections.abc import Callable
from functools import reduce
from operator import add
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

Components = tuple[Array, ...]
Tree = TypeVar("Tree")
_FEW = 4


def split(rows: Array) -> Components:
    """The components of a (coordinates, walkers) array."""
    return tuple(rows) if len(rows) <= _FEW else (rows,)


def join(vector: Components) -> Array:
    return jnp.concatenate([jnp.atleast_2d(part) for part in vector])


def inner(a: Components, b: Components) -> Array:
    products = (p * q for p, q in zip(a, b, strict=True))
    return reduce(add, (p.sum(0) if p.ndim == 2 else p for p in products))


def cross(a: Components, b: Components) -> Components:
    return tuple(a[i - 2] * b[i - 1] - a[i - 1] * b[i - 2] for i in range(3))


def scaled(factor: Array | float, a: Components) -> Components:
    return tuple(factor * part for part in a)


def combined(p: Array | float, a: Components, q: Array | float, b: Components) -> Components:
    """p·a + q·b."""
    return tuple(p * u + q * v for u, v in zip(a, b, strict=True))


def select(condition: Array, a: Tree, b: Tree) -> Tree:
    """For each walker, the pytree `a` where the condition holds and `b` elsewhere."""
    return jax.tree.map(lambda u, v: jnp.where(condition, u, v), a, b)


def broadcast(tree: Tree, n_walkers: int) -> Tree:
    """Repeat each leaf that holds one walker for the whole batch."""
    return jax.tree.map(lambda a: jnp.broadcast_to(a, (*a.shape[:-1], n_walkers)), tree)


def per_walker(function: Callable[..., Any]) -> Callable[..., Any]:
    """A function of one walker's values, applied along the last axis."""
    return jax.vmap(function, in_axes=-1, out_axes=-1)
