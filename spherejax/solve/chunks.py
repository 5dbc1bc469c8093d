"""A function of each row, compiled for one chunk, so that refining a mesh compiles nothing new."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from spherejax._core.checks import is_traced
from spherejax._xla.compiling import quickly_compiled

CHUNK = 128
_MANY = 100_000  # known rows, for which a second program with larger chunks pays
_MOST_AT_ONCE = 4096  # traced rows; a loop over chunks bounds the memory, but compiles for longer


def for_each(function: Callable[..., Any], shared: Any, rows: Any, *static: Any) -> Any:
    """`function(*static, shared, row)` for each row. Known arrays give NumPy arrays."""
    count = len(jax.tree.leaves(rows)[0])
    if not is_traced(shared, rows):
        with jax.core.eval_context():
            return _known(function, static, jax.device_put(shared), rows, count)
    if count <= _MOST_AT_ONCE:
        return _on_chunk(function, static, shared, rows)
    padded = np.minimum(np.arange(count + -count % CHUNK), count - 1).reshape(-1, CHUNK)
    found = lax.map(
        jax.checkpoint(partial(_on_chunk, function, static, shared)), take(rows, padded)
    )
    return jax.tree.map(lambda a: a.reshape(padded.size, *a.shape[2:])[:count], found)


def _known(
    function: Callable[..., Any], static: tuple[Any, ...], shared: Any, rows: Any, count: int
) -> Any:
    size, rows, whole = CHUNK * (1 if count < _MANY else 16), jax.tree.map(np.asarray, rows), None
    for first in range(0, count, size):
        index = np.minimum(first + np.arange(size), count - 1)
        leaves, structure = jax.tree.flatten(_on_host(function, static, shared, take(rows, index)))
        whole = whole or [np.empty((count, *leaf.shape[1:]), leaf.dtype) for leaf in leaves]
        for array, leaf in zip(whole, leaves, strict=True):
            array[first : first + size] = np.asarray(leaf)[: count - first]
    return jax.tree.unflatten(structure, whole or [])


def _on_chunk(function: Callable[..., Any], static: tuple[Any, ...], shared: Any, rows: Any) -> Any:
    return jax.vmap(partial(function, *static, shared))(rows)


_on_host = quickly_compiled(_on_chunk, (0, 1))


def take(rows: Any, index: Any) -> Any:
    xp = numpy_for(index)
    return jax.tree.map(lambda a: (a if xp is np else jnp.asarray(a))[index], rows)


def select(condition: Any, first: Any, second: Any) -> Any:
    """For each row, that of `first` where the condition holds, and else that of `second`."""
    xp = numpy_for(condition, first, second)

    def choose(a: Any, b: Any) -> Any:
        return xp.where(xp.reshape(condition, condition.shape + (1,) * (a.ndim - 1)), a, b)

    return jax.tree.map(choose, first, second)


def numpy_for(*trees: Any) -> Any:
    return jnp if is_traced(*trees) else np


def capacity_for(count: int) -> int:
    """A whole number of chunks, from a short list, so that similar meshes share programs."""
    chunks = max(math.ceil(count / CHUNK), 1)
    unit = 1 << max(chunks.bit_length() - (2 if chunks < 1024 else 4), 0)
    return CHUNK * unit * math.ceil(chunks / unit)
