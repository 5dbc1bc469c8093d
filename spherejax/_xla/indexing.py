"""Gathers and scatters without index checks.

Plain indexing wraps negative indices and clamps the rest. XLA computes those checks in the loop of
the gather, one element at a time.
"""

from jax import Array

from spherejax._xla.switch import Trick, is_on


def take(table: Array, index: Array) -> Array:
    """Rows of a table, for indices known to be in range."""
    if not is_on(Trick.INDEXING):
        return table[index]
    return table.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def take_last(index: Array, array: Array) -> Array:
    """`array[..., index]`, for indices known to be in range."""
    return take(array, index) if array.ndim == 1 else array[..., index]


def put_last(index: Array, array: Array, values: Array) -> Array:
    """Set `array[..., index]`, for distinct indices from 0 up. One past the end is dropped."""
    at = array.at[..., index]
    if not is_on(Trick.INDEXING):
        return at.set(values, mode="drop")
    return at.set(values, mode="drop", unique_indices=True, wrap_negative_indices=False)
