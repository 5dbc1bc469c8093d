"""`jnp.interp` for a table of quantiles, without its binary search.

The argument is a random word: its sign picks the lower or upper tail, and its size, from 1 to 2³¹,
is proportional to the probability of that tail. The knots are the float32 numbers with a short
mantissa. They are nearly uniform in the logarithm, so both tails are resolved out to 2⁻³², and the
top bits of a word as a float32 are the index of its cell.

A table is flat. It holds a row for each distribution, and in a row the intercept and slope of each
cell as a pair.
"""

from typing import cast

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from spherejax._xla.barriers import fusion_barrier
from spherejax._xla.indexing import take
from spherejax._xla.pairs import unpack
from spherejax._xla.switch import Trick, is_on

CELLS_PER_OCTAVE = 2**8  # linear interpolation is then within 5e-7 of the CDF
_SHIFT = 23 - 8  # the bits of a mantissa that lie within a cell
_ONE = 127 << 23  # the bits of 1.0
_CELLS = 31 * CELLS_PER_OCTAVE + 1  # in each tail
_KNOTS = (_ONE + (np.arange(_CELLS + 1, dtype=np.int32) << _SHIFT)).view(np.float32)


def knots(dtype: np.dtype) -> np.ndarray:
    """The words at the edges of the cells: a positive row for the lower tail, and a negative."""
    return np.array([[1], [-1]], dtype) * _KNOTS


def tabulate(values: Array | np.ndarray, dtype: np.dtype | None = None) -> Array:
    """The table that takes these values at the `knots`. Leading axes become its rows.

    With `dtype`, it is rounded to that float type after the slopes are computed.
    """
    words = knots(values.dtype)
    slopes = (values[..., 1:] - values[..., :-1]) / np.diff(words)
    intercepts = values[..., :-1] - slopes * words[:, :-1]
    packed = np.result_type(dtype or values.dtype, np.complex64)
    if isinstance(intercepts, np.ndarray):
        return cast(Array, (intercepts + 1j * slopes).ravel().astype(packed))  # for a jitted call
    return lax.complex(intercepts, slopes).ravel().astype(packed)


def interpolate(table: Array, word: Array, row: Array | int = 0) -> Array:
    """Read one row for the whole batch."""
    if is_on(Trick.BIT_INDEX):
        return _on_line(table, _cell(word, row), word)
    intercepts, slopes = unpack(jnp.reshape(table, (-1, 2, _CELLS))[row])
    words = knots(slopes.dtype)[:, :-1]
    lower, upper = (jnp.interp(abs(word), words[0], tail) for tail in intercepts + slopes * words)
    return jnp.where(word < 0, upper, lower)


def interpolate_three_rows(table: Array, word: Array, middle: Array) -> list[Array]:
    """The values in the row `middle` and in its two neighbours, from one search."""
    cell = fusion_barrier(lambda: _cell(word, middle.astype(jnp.int32)))
    return [_on_line(table, cell + i * (2 * _CELLS), word) for i in (-1, 0, 1)]


def _cell(word: Array, row: Array | int) -> Array:
    rounded = lax.stop_gradient(word).astype(jnp.float32)
    if is_on(Trick.BIT_INDEX):
        bits = lax.bitcast_convert_type(rounded, jnp.int32)
        cell = (((bits & 0x7FFFFFFF) - _ONE) >> _SHIFT) + ((bits >> 31) & _CELLS)
    else:
        cell = jnp.searchsorted(_KNOTS[1:-1], abs(rounded), "right") + (rounded < 0) * _CELLS
    return cell + row * (2 * _CELLS)


def _on_line(table: Array, cell: Array, word: Array) -> Array:
    intercept, slope = unpack(take(table, cell))
    return intercept + slope * word
