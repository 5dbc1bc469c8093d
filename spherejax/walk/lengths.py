"""Step lengths from a tabulated inverse CDF.

The table is indexed by the bits of the tail probability as a float32: its exponent and the top
of its mantissa. That grid is nearly uniform in the logarithm, so it keeps both tails out to
2⁻³², and reading it takes no search, logarithm or square root.
"""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from spherejax._core.threefry import WORD
from spherejax.distribution.law import RadialLaw
from spherejax.propagators._domain import Propagator
from spherejax.spaces.radial import Isotropic, LocalModel

_MANTISSA_BITS = 8  # linear interpolation is then within 5e-7 of the CDF
_SHIFT = 23 - _MANTISSA_BITS
_ONE = 127 << 23
_CELLS = (31 << _MANTISSA_BITS) + 1  # on each side of the median
_KNOTS = (_ONE + (np.arange(_CELLS + 1, dtype=np.int32) << _SHIFT)).view(np.float32)

# Curved surfaces have a table for each of these values of K·τ.
_BENDS = np.linspace(-1, 1, 17)


def length_table(propagator: Propagator, tau: Array, space: Isotropic) -> Array:
    """Intercept + i·slope of the length against the random word, for each cell."""
    words = np.array([[1], [-1]], tau.dtype) * _KNOTS
    lengths = RadialLaw.of(propagator, tau, space).quantile(abs(words) / (2 * WORD), words < 0)
    slopes = jnp.diff(lengths) / np.diff(words)
    return lax.complex(lengths[:, :-1] - slopes * words[:, :-1], slopes).ravel()


def length_tables_by_curvature(propagator: Propagator, tau: Array) -> Array:
    curvatures = _BENDS.astype(tau.dtype) / lax.stop_gradient(tau)
    return lax.map(lambda k: length_table(propagator, tau, LocalModel(k)), curvatures).ravel()


def draw_length(table: Array, word: Array, row: Array | int = 0) -> Array:
    bits = lax.bitcast_convert_type(lax.stop_gradient(word).astype(jnp.float32), jnp.int32)
    cell = (((bits & 0x7FFFFFFF) - _ONE) >> _SHIFT) + ((bits >> 31) & _CELLS)
    line = take(table, cell + row * (2 * _CELLS))
    return line.real + line.imag * word


def draw_length_by_curvature(tables: Array, word: Array, curvature: Array, tau: Array) -> Array:
    """Interpolate quadratically between the tables of the three nearest curvatures."""
    last = len(_BENDS) - 1
    position = (jnp.clip(curvature * lax.stop_gradient(tau), -1, 1) + 1) * (last / 2)
    row = jnp.clip(jnp.round(position).astype(jnp.int32), 1, last - 1)
    below, middle, above = (draw_length(tables, word, row + shift) for shift in (-1, 0, 1))
    offset = position - row.astype(word.dtype)
    return middle + offset / 2 * (above - below + offset * (above + below - 2 * middle))


def take(table: Array, index: Array) -> Array:
    """Rows of a table, for indices known to be in range."""
    return table.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
