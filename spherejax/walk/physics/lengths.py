"""Step lengths from a tabulated inverse CDF.

The table is indexed by the bits of the tail probability as a float32: its exponent and the top
of its mantissa. That grid is nearly uniform in the logarithm, so it keeps both tails out to
2⁻³², and reading it takes no search, logarithm or square root.
"""

from functools import cache
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import chebyshev

from spherejax._core.random_words import WORD
from spherejax._xla.barriers import fusion_barrier
from spherejax._xla.indexing import take
from spherejax.distribution.law import RadialLaw
from spherejax.propagators.choice import name_of
from spherejax.propagators.domain import Propagator
from spherejax.spaces.radial import Isotropic, LocalModel

_MANTISSA_BITS = 8  # linear interpolation is then within 5e-7 of the CDF
_SHIFT = 23 - _MANTISSA_BITS
_ONE = 127 << 23
_CELLS = (31 << _MANTISSA_BITS) + 1  # on each side of the median
_KNOTS = (_ONE + (np.arange(_CELLS + 1, dtype=np.int32) << _SHIFT)).view(np.float32)

# Where K or τ varies, there is a table for each of these: K·τ, or τ/`longest_varying` from 0 to 1.
BENDS = np.linspace(-1, 1, 17)


def length_table(propagator: Propagator, tau: Array, space: Isotropic) -> Array:
    """Intercept + i·slope of the length against the random word, for each cell."""
    law, smooth = RadialLaw.of(propagator, tau, space), name_of(propagator) is not None
    octaves, weights = _within_octaves(tau.dtype)
    words: Any = octaves if smooth else knots(tau.dtype)
    lengths = law.quantile(abs(words) / (2 * WORD), words < 0)
    if smooth:  # a built-in law needs only a few points in each octave of its tails
        first = lengths[..., :1]
        rises = sum((lengths - first)[..., i, None] * row for i, row in enumerate(weights))
        each = first + rises
        lengths = jnp.concatenate([each[..., :-2].reshape(2, -1), each[:, -1, -2:]], 1)
    return lax.complex(*lines_through(lengths)).ravel()


@cache
def _within_octaves(dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
    """Chebyshev points in each octave of the words, and their weights at its knots and two more."""
    count = 10 if dtype == np.float32 else 20
    points, wanted = (
        chebyshev.chebpts1(count),
        2 * _KNOTS[: 2**_MANTISSA_BITS + 2].astype(float) - 3,
    )
    weights = np.linalg.solve(*(chebyshev.chebvander(x, count - 1).T for x in (points, wanted)))
    words = np.multiply.outer(np.outer([1, -1], 2.0 ** np.arange(31)), (points + 3) / 2)
    return words.astype(dtype), weights.astype(dtype)


def knots(dtype: np.dtype) -> np.ndarray:
    """The words at the edges of the cells: the lower tail, and negative, the upper."""
    return np.array([[1], [-1]], dtype) * _KNOTS


def lines_through(values: Any) -> tuple[Any, Any]:
    words = knots(values.dtype)
    slopes = (values[..., 1:] - values[..., :-1]) / np.diff(words)
    return values[..., :-1] - slopes * words[:, :-1], slopes


def length_tables_by_curvature(propagator: Propagator, tau: Array) -> Array:
    curvatures = BENDS.astype(tau.dtype) / lax.stop_gradient(tau)
    return lax.map(lambda k: length_table(propagator, tau, LocalModel(k)), curvatures).ravel()


def length_tables_by_time(propagator: Propagator, space: Isotropic, dtype: np.dtype) -> Array:
    """Lengths over √τ, which change slowly with τ."""
    taus = (np.maximum(BENDS + 1, 1e-6) / 2 * longest_varying(space)).astype(dtype)
    return lax.map(lambda tau: length_table(propagator, tau, space) / jnp.sqrt(tau), taus).ravel()


def longest_varying(space: Isotropic) -> float:
    return 4 / (space.dim * abs(space.curvature))


def draw_length(table: Array, word: Array, row: Array | int = 0) -> Array:
    return _on_line(table, _cell(word, row), word)


def draw_length_between(tables: Array, word: Array, bend: Array) -> Array:
    """Interpolate quadratically between the three tables nearest to `bend`, from −1 to 1."""
    last = len(BENDS) - 1
    position = (jnp.clip(bend, -1, 1) + 1) * (last / 2)
    row = jnp.clip(jnp.round(position), 1, last - 1)
    cell = fusion_barrier(lambda: _cell(word, row.astype(jnp.int32)))
    below, middle, above = (_on_line(tables, cell + i * (2 * _CELLS), word) for i in (-1, 0, 1))
    offset = position - row
    return middle + offset / 2 * (above - below + offset * (above + below - 2 * middle))


def _cell(word: Array, row: Array | int) -> Array:
    bits = lax.bitcast_convert_type(lax.stop_gradient(word).astype(jnp.float32), jnp.int32)
    return (((bits & 0x7FFFFFFF) - _ONE) >> _SHIFT) + ((bits >> 31) & _CELLS) + row * (2 * _CELLS)


def _on_line(table: Array, cell: Array, word: Array) -> Array:
    line = take(table, cell)
    return line.real + line.imag * word
