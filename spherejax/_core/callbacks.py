"""Calls from compiled code to NumPy and SciPy on the host.

`jax.enable_x64` holds for one thread, and XLA may run a callback on another. If x64 is off there,
JAX narrows the callback's 64-bit arguments and results to 32 bits. So they cross as 32-bit words.
"""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from spherejax._core.functions import traced_array


def call_on_host(function: Callable[..., Any], like: Any, *arguments: Any) -> Any:
    """`function(*arguments)` as a JAX operation, whatever x64 is on the thread that runs it.

    The function gets NumPy arrays and must not use JAX. It may compute in float64 when x64 is off,
    since its results are cast to the types of `like`. Under `vmap` it is called once for each
    member of the batch. It has no derivative: give the caller a `custom_jvp`.

    Args:
        function: a pure function of pytrees of arrays.
        like: a pytree with the shapes and types of its results.
        arguments: pytrees of arrays or numbers.
    """
    arguments = jax.tree.map(jnp.asarray, arguments)
    dtypes = jax.tree.map(lambda array: array.dtype, arguments)
    like = jax.tree.map(_canonical, like)

    def on_words(words: Any) -> Any:
        results = function(*jax.tree.map(_unpack_on_host, words, dtypes))
        return jax.tree.map(_pack_on_host, like, results)

    packed = jax.tree.map(_packed_like, like), jax.tree.map(_pack, arguments)
    words = jax.pure_callback(on_words, *packed, vmap_method="sequential")  # noqa: TID251
    return jax.tree.map(_unpack, words, like)


@contextmanager
def x64_for(name: str, function: Any, *examples: Any) -> Iterator[None]:
    """`jax.enable_x64`, for code that runs a user's function and has its results before it ends.

    A callback in that function does not go through `call_on_host`. If there is one, x64 is turned
    on for every thread.
    """
    with jax.enable_x64(True):
        was_on = jax.enable_x64.get_global()
        if was_on or not traced_array(name, function, *examples).program.calls_host:
            yield
            return
        jax.config.update("jax_enable_x64", True)
        try:
            yield
        finally:
            jax.config.update("jax_enable_x64", False)


def _canonical(like: Any) -> jax.ShapeDtypeStruct:
    return jax.ShapeDtypeStruct(like.shape, jax.dtypes.canonicalize_dtype(like.dtype))


def _word_axes(dtype: np.dtype) -> tuple[int, ...]:
    """The axes that packing appends: real and imaginary part, then the two words of each."""
    if dtype == np.complex128:
        return 2, 2
    return (2,) if dtype in (np.float64, np.int64, np.uint64) else ()


def _packed_like(like: jax.ShapeDtypeStruct) -> jax.ShapeDtypeStruct:
    axes = _word_axes(like.dtype)
    return jax.ShapeDtypeStruct((*like.shape, *axes), np.uint32) if axes else like


def _pack(array: Array) -> Array:
    if array.dtype == np.complex128:
        array = jnp.stack([array.real, array.imag], -1)
    return lax.bitcast_convert_type(array, np.uint32) if _word_axes(array.dtype) else array


def _unpack(words: Array, like: jax.ShapeDtypeStruct) -> Array:
    if like.dtype == np.complex128:
        parts = lax.bitcast_convert_type(words, np.float64)
        return lax.complex(parts[..., 0], parts[..., 1])
    return lax.bitcast_convert_type(words, like.dtype) if _word_axes(like.dtype) else words


def _pack_on_host(like: jax.ShapeDtypeStruct, result: Any) -> np.ndarray:
    array, axes = np.asarray(result, like.dtype), _word_axes(like.dtype)
    return array.ravel().view(np.uint32).reshape(*array.shape, *axes) if axes else array


def _unpack_on_host(words: Array, dtype: np.dtype) -> np.ndarray:
    array, axes = np.asarray(words), _word_axes(dtype)
    return array.ravel().view(dtype).reshape(array.shape[: -len(axes)]) if axes else array
