"""A table of the kernel of low-dimensional spheres, for every distance and time.

A contour integral for each entry is too slow for a training loop, so log(kernel / flat kernel) is
tabulated. That function is singular only where τ and the gap π − θ vanish together. With both
scaled to [0, 1], and a logarithm subtracted, it is smooth in their ratio and the larger of the two.
At long times the kernel itself is smooth in the gap and exp(−τ/2).

This gives three unit squares of coordinates: 0 where the scaled gap is below the scaled time, 1
where it is above, and 2 for long times. Each cell of a square holds a polynomial in two variables,
which is as accurate as the integral.
"""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import chebyshev

from spherejax._xla.barriers import materialised
from spherejax._xla.elementary import horner, is_single
from spherejax._xla.indexing import take
from spherejax._xla.numpy_backend import in_numpy
from spherejax._xla.switch import cache_by_tricks
from spherejax.propagators.formulas import log_flat

DIMENSIONS = range(2, 11)
_ACROSS, _ALONG = 32, 16  # cells in each square
_LATE, _BATCH = 2.0, 6144

Correction = Callable[[int, Array, Array, Array], Array]  # of the dimension, θ, π − θ and τ


def tabulated(correction: Correction, dim: int, theta: Array, gap: Array, tau: Array) -> Array:
    """Interpolate `correction`, which is log(kernel / flat kernel), from its table.

    The derivative of the result is not accurate, so the caller must supply its own.
    """
    late, scaled_gap, scaled_tau = tau > _LATE, gap * (1 / math.pi), tau * (1 / _LATE)
    larger = jnp.maximum(scaled_gap, scaled_tau)
    ratio = jnp.minimum(scaled_gap, scaled_tau) / larger
    square = jnp.where(late, 2, jnp.where(scaled_gap < scaled_tau, 0, 1)).astype(tau.dtype)
    across = materialised(_ACROSS * jnp.where(late, scaled_gap, ratio))
    along = materialised(_ALONG * jnp.where(late, jnp.exp((_LATE - tau) / 2), larger))
    row, column = jnp.fmin(jnp.floor(across), _ACROSS - 1), jnp.fmin(jnp.floor(along), _ALONG - 1)
    cell = materialised(jnp.maximum((square * _ACROSS + row) * _ALONG + column, 0))

    degree = 3 if is_single(tau) else 7
    table = _table(correction, dim, degree)
    first, terms = cell.astype(jnp.int32) * table.shape[1], iter(range(table.shape[1]))
    entries = jnp.asarray(table.ravel(), tau.dtype)
    u, v = materialised(across - row - 0.5), materialised(along - column - 0.5)
    rows = [
        [take(entries, first + next(terms)) for _ in range(n)] for n in range(degree + 1, 0, -1)
    ]
    smooth = materialised(horner([horner(row, v) if row[1:] else row[0] for row in rows], u))
    return smooth + _singular_part(dim, theta, tau, larger)


def _singular_part(dim: int, theta: Array, tau: Array, larger: Array) -> Array:
    """The term that is subtracted before tabulating, so that the rest is smooth."""
    return jnp.where(tau > _LATE, -log_flat(theta, tau, dim), (1 - dim) / 2 * jnp.log(larger))


@cache_by_tricks()
def _table(correction: Correction, dim: int, degree: int) -> np.ndarray:
    """For each cell, the coefficients of u^i·v^j with i + j ≤ `degree`."""
    points = chebyshev.chebpts1(degree + 1)
    across = ((np.arange(_ACROSS)[:, None] + (points + 1) / 2) / _ACROSS)[:, None, :, None]
    along = ((np.arange(_ALONG)[:, None] + (points + 1) / 2) / _ALONG)[:, None, :]
    early = (across * along, _LATE * along), (along, _LATE * across * along)
    squares = *early, (across, _LATE - 2 * np.log(along))

    @jax.jit
    def smooth_part(scaled_gap: Array, tau: Array) -> Array:
        theta, gap = math.pi * (1 - scaled_gap), math.pi * scaled_gap
        singular = _singular_part(dim, theta, tau, jnp.maximum(scaled_gap, tau / _LATE))
        return correction(dim, theta, gap, tau) - singular

    scaled_gap, tau = np.stack([np.broadcast_arrays(*square) for square in squares], 1)
    values = np.empty(tau.shape)
    # With the nodes sorted by τ, most batches need only the series or only the integral.
    with jax.enable_x64(True):
        for batch in np.argsort(tau, None).reshape(-1, _BATCH):
            values.flat[batch] = in_numpy(smooth_part)(scaled_gap.flat[batch], tau.flat[batch])
    # Fit a Chebyshev series in each cell, truncate it, and convert it to powers of u and v.
    to_series = np.linalg.inv(chebyshev.chebvander(points, degree))
    orders = np.arange(degree + 1)
    wanted = orders[:, None] + orders <= degree
    powers = np.stack(
        [np.pad(chebyshev.cheb2poly(np.eye(n + 1)[n]), (0, degree - n)) for n in range(degree + 1)]
    )
    powers *= 2.0**orders
    coefficients = powers.T @ (to_series @ values @ to_series.T * wanted) @ powers
    return coefficients[..., wanted].reshape(-1, wanted.sum())
