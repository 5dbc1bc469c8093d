"""JAX's operations that move or cast entries, for the scalariser and the NumPy backend alike.

The rearranging rules take NumPy arrays of any content. The keyword-only arguments of a rule are the
parameters that it understands.
"""

from collections.abc import Callable
from typing import Any

import numpy as np


def broadcast_in_dim(x: np.ndarray, *, shape: Any, broadcast_dimensions: Any) -> np.ndarray:
    sizes = dict(zip(broadcast_dimensions, x.shape, strict=True))
    x = x.transpose(sorted(range(x.ndim), key=broadcast_dimensions.__getitem__))
    x = x.reshape([sizes.get(axis, 1) for axis in range(len(shape))])
    return x if x.shape == shape else np.broadcast_to(x, shape)


def _slice(x: Any, *, start_indices: Any, limit_indices: Any, strides: Any) -> Any:
    return x[(*map(slice, start_indices, limit_indices, strides or [1] * x.ndim), ...)]


def _reshape(x: np.ndarray, *, new_sizes: Any, dimensions: Any) -> np.ndarray:
    return (x if dimensions is None else x.transpose(dimensions)).reshape(new_sizes)


def _pad(x: np.ndarray, value: np.ndarray, *, padding_config: Any) -> np.ndarray:
    for axis, (low, high, between) in enumerate(padding_config):
        count = x.shape[axis]
        source = np.arange(count + max(count - 1, 0) * between + low + high) - low
        real = (source % (between + 1) == 0) & (source >= 0) & (source < count * (between + 1))
        filler = np.broadcast_to(value, (*x.shape[:axis], 1, *x.shape[axis + 1 :]))
        x = np.concatenate([x, filler], axis)
        x = x.take(np.where(real, source // (between + 1), count), axis)
    return x


def _unstack(x: np.ndarray, *, axis: int) -> list[np.ndarray]:
    return [np.moveaxis(x, axis, 0)[i, ...] for i in range(x.shape[axis])]


def converted(x: Any, *, new_dtype: Any) -> Any:
    """A cast as XLA does it: a float saturates at the ends of an integer type, and NaN gives 0."""
    kinds = x.dtype.kind, np.dtype(new_dtype).kind
    if kinds[0] == "c" != kinds[1]:
        return converted(x.real, new_dtype=new_dtype)
    if kinds[0] != "f" or kinds[1] not in "iu":
        return x.astype(new_dtype, copy=False)
    limits = np.iinfo(new_dtype)
    low, high = x <= float(limits.min), x >= float(limits.max)
    cast = np.where(low | high | np.isnan(x), 0, x).astype(new_dtype)
    cast[low], cast[high] = limits.min, limits.max
    return cast[()]


REARRANGING: dict[str, Callable[..., Any]] = {
    "broadcast_in_dim": broadcast_in_dim,
    "slice": _slice,
    "reshape": _reshape,
    "pad": _pad,
    "unstack": _unstack,
    "squeeze": lambda x, *, dimensions: x.squeeze(tuple(dimensions)),
    "transpose": lambda x, *, permutation: x.transpose(permutation),
    "rev": lambda x, *, dimensions: np.flip(x, tuple(dimensions)),
    "concatenate": lambda *xs, dimension: np.concatenate(xs, dimension),
    "stack": lambda *xs, axis: np.stack(xs, axis),
    "split": lambda x, *, sizes, axis: np.split(x, np.cumsum(sizes)[:-1], axis),
    "iota": lambda *, dtype, shape, dimension: np.indices(shape, dtype)[dimension],
}
