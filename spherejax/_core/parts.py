"""A block of vectors as a tuple of arrays, each with the walkers on its last axis.

A few coordinates get an array each, which is what lets XLA vectorise across walkers. Many share
one (coordinates, walkers) array, so that the compiled code does not grow with the dimension.
"""

from collections.abc import Callable
from functools import reduce
from operator import add
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

Parts = tuple[Array, ...]
_FEW = 4


def split(rows: Array) -> Parts:
    """The parts of a (coordinates, walkers) array."""
    return tuple(rows) if len(rows) <= _FEW else (rows,)


def join(parts: Parts) -> Array:
    return jnp.concatenate([jnp.atleast_2d(part) for part in parts])


def inner(a: Parts, b: Parts) -> Array:
    products = (p * q for p, q in zip(a, b, strict=True))
    return reduce(add, (p.sum(0) if p.ndim == 2 else p for p in products))


def scaled(factor: Array | float, a: Parts) -> Parts:
    return tuple(factor * part for part in a)


def combined(p: Array | float, a: Parts, q: Array | float, b: Parts) -> Parts:
    """p·a + q·b."""
    return tuple(p * u + q * v for u, v in zip(a, b, strict=True))


def chosen(condition: Array, a: Any, b: Any) -> Any:
    """Walker by walker, the pytree `a` where the condition holds and `b` elsewhere."""
    return jax.tree.map(lambda u, v: jnp.where(condition, u, v), a, b)


def per_walker(function: Callable[..., Any]) -> Callable[..., Any]:
    """A function of one walker's values, applied along the last axis."""
    return jax.vmap(function, in_axes=-1, out_axes=-1)
