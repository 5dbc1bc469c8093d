"""Step lengths from a tabulated inverse CDF. `plain_walk.py` shows the same with `jnp.interp`."""

from functools import cache

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import chebyshev

from spherejax._core.random_words import WORD
from spherejax._xla.tail_tables import CELLS_PER_OCTAVE, interpolate_three_rows, knots, tabulate
from spherejax.distribution.law import RadialLaw
from spherejax.propagators.choice import name_of
from spherejax.propagators.domain import Propagator
from spherejax.spaces.isotropic import ConstantCurvature
from spherejax.spaces.radial import Isotropic, LocalModel

# Where the law varies between walkers, a table has a row for each of these values of a parameter.
# The parameter is K·τ on a surface, and 2τ/`longest_varying` − 1 at constant curvature.
ROW_PARAMETERS = np.linspace(-1, 1, 17)


def length_table(propagator: Propagator, tau: Array, space: Isotropic) -> Array:
    """A table of one row, which `tail_tables.interpolate` reads with a random word."""
    law = RadialLaw.of(propagator, tau, space)

    def quantiles(words: np.ndarray) -> Array:
        return law.quantile(jnp.asarray(abs(words) / (2 * WORD)), jnp.asarray(words < 0))

    if name_of(propagator) is None:
        return tabulate(quantiles(knots(tau.dtype)))
    # A built-in law is smooth, so a few quantiles in each octave determine all the others.
    words, weights = _within_octaves(tau.dtype)
    few = quantiles(words)
    first = few[..., :1]
    each = first + sum((few - first)[..., i, None] * row for i, row in enumerate(weights))
    return tabulate(jnp.concatenate([each[..., :-2].reshape(2, -1), each[:, -1, -2:]], 1))


@cache
def _within_octaves(dtype: np.dtype) -> tuple[np.ndarray, np.ndarray]:
    """Chebyshev points in each octave of the words, and their interpolation weights.

    The weights give the values at the octave's knots, and at the two knots after them.
    """
    count = 10 if dtype == np.float32 else 20
    points, wanted = chebyshev.chebpts1(count), 2 * knots(np.dtype(float))[0] - 3
    at_points, at_wanted = (
        chebyshev.chebvander(x, count - 1).T for x in (points, wanted[: CELLS_PER_OCTAVE + 2])
    )
    words = np.multiply.outer(np.outer([1, -1], 2.0 ** np.arange(31)), (points + 3) / 2)
    return words.astype(dtype), np.linalg.solve(at_points, at_wanted).astype(dtype)


def length_table_by_curvature(propagator: Propagator, tau: Array) -> Array:
    curvatures = ROW_PARAMETERS.astype(tau.dtype) / lax.stop_gradient(tau)
    return lax.map(lambda k: length_table(propagator, tau, LocalModel(k)), curvatures).ravel()


def length_table_by_time(
    propagator: Propagator, space: ConstantCurvature, dtype: np.dtype
) -> Array:
    """It holds lengths over √τ, which change slowly with τ."""
    taus = (np.maximum(ROW_PARAMETERS + 1, 1e-6) / 2 * longest_varying(space)).astype(dtype)
    return lax.map(lambda tau: length_table(propagator, tau, space) / jnp.sqrt(tau), taus).ravel()


def longest_varying(space: ConstantCurvature) -> float:
    """The τ of the last row of `length_table_by_time`."""
    return 4 / (space.dim * abs(space.curvature))


def interpolate_between_rows(table: Array, word: Array, parameter: Array) -> Array:
    """Interpolate quadratically between the three rows nearest to a parameter from −1 to 1."""
    last = len(ROW_PARAMETERS) - 1
    place = (jnp.clip(parameter, -1, 1) + 1) * (last / 2)
    row = jnp.clip(jnp.round(place), 1, last - 1)
    below, middle, above = interpolate_three_rows(table, word, row)
    offset = place - row
    return middle + offset / 2 * (above - below + offset * (above + below - 2 * middle))
