"""Gathers and scatters without the checks that would keep XLA from vectorising them."""

from jax import Array


def take(table: Array, index: Array) -> Array:
    """Rows of a table, for indices known to be in range."""
    return table.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


def take_last(index: Array, array: Array) -> Array:
    return take(array, index) if array.ndim == 1 else array[..., index]


def put_last(index: Array, array: Array, values: Array) -> Array:
    """An index past the end is dropped."""
    at = array.at[..., index]
    return at.set(values, mode="drop", unique_indices=True, wrap_negative_indices=False)
