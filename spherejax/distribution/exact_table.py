"""The inverse CDF of the exact kernel for every τ at once, so that a draw costs a few look-ups.

Each space has one table, which is built in float64 on first use and kept in memory. Its rows are
uniform in asinh √(τ/τ₀), and its columns in the normal score Φ⁻¹(u) of the probability u. Its
entries, stretched distances, are smooth in both, so local Lagrange polynomials interpolate them.
"""

import math
from functools import reduce
from operator import mul

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from spherejax._xla.barriers import fusion_barrier
from spherejax._xla.numpy_backend import in_numpy
from spherejax._xla.platforms import host_device
from spherejax._xla.switch import cache_by_tricks
from spherejax.distribution.law import RadialLaw
from spherejax.distribution.quadrature import Stretch
from spherejax.propagators.choice import EXACT, is_cheap_in_numpy
from spherejax.spaces.isotropic import ConstantCurvature

_ROWS, _COLUMNS, _BATCHES = 160, 257, 5
_ROW_STENCIL, _COLUMN_STENCIL = 6, 4
_LARGEST_SCORE = 6.4  # a tail probability of 8e-11


def exact_distance(score: Array, tau: Array, space: ConstantCurvature) -> Array:
    """The quantile of the distance at the probability Φ(score). It is differentiable in τ."""
    offset, longest = _time_range(space)
    tau = jnp.where(tau > longest, longest, tau)
    row = jnp.arcsinh(jnp.sqrt(tau / offset)) * (
        (_ROWS - 1) / math.asinh((longest / offset) ** 0.5)
    )
    column = (score / _LARGEST_SCORE + 1) * ((_COLUMNS - 1) / 2)
    first_row, row_weights = stencil(row, _ROW_STENCIL, _ROWS)
    first_column, column_weights = stencil(column, _COLUMN_STENCIL, _COLUMNS)
    table = jnp.asarray(_table(space), tau.dtype).ravel()
    corner = first_row * _COLUMNS + first_column

    offsets = np.add.outer(np.arange(_ROW_STENCIL) * _COLUMNS, np.arange(_COLUMN_STENCIL))
    entries = fusion_barrier(
        lambda: table.at[corner + offsets.astype(np.int32).reshape(-1, *[1] * corner.ndim)].get(
            mode="promise_in_bounds", wrap_negative_indices=False
        )
    ).reshape(*offsets.shape, *corner.shape)
    # The weights sum to 1 only up to rounding, so interpolate the differences from one entry.
    base = entries[0, 0]
    t = base + sum(
        row_weight * sum(weight * (entries[i, j] - base) for j, weight in enumerate(column_weights))
        for i, row_weight in enumerate(row_weights)
    )
    return Stretch.of(tau, space)._replace(scale=jnp.sqrt(tau)).distance(t)


def _time_range(space: ConstantCurvature) -> tuple[float, float]:
    """τ₀ and the largest τ of the table.

    Well below τ₀, the law of θ/√τ no longer depends on τ. At the largest τ a closed space is
    uniform, and hyperbolic space reaches its limit on τ.
    """
    rate = space.dim * abs(space.curvature)
    return 0.05 / rate, 100.0 if space.curvature < 0 else 80 / rate


def stencil(position: Array, size: int, length: int) -> tuple[Array, list[Array]]:
    """The first of the `size` grid points round a position, and their Lagrange weights."""
    first = jnp.clip(position.astype(jnp.int32) - (size // 2 - 1), 0, length - size)
    local = position - first.astype(position.dtype)
    weights = []
    for k in range(size):
        others = [m for m in range(size) if m != k]
        scale = 1 / math.prod(k - m for m in others)
        weights.append(reduce(mul, (local - m for m in others)) * scale)
    return first, weights


@cache_by_tricks()
def _table(space: ConstantCurvature) -> np.ndarray:
    """Build the table on the host, because it needs float64, which an accelerator may lack."""
    offset, longest = _time_range(space)
    taus = offset * np.sinh(np.linspace(0, math.asinh((longest / offset) ** 0.5), _ROWS)) ** 2
    scores = np.linspace(-_LARGEST_SCORE, _LARGEST_SCORE, _COLUMNS)
    tails = np.array([math.erfc(abs(score) / math.sqrt(2)) / 2 for score in scores])
    build = in_numpy(_rows) if is_cheap_in_numpy(EXACT, space) else _rows
    with jax.enable_x64(True), jax.default_device(host_device()), jax.core.eval_context():
        batches = np.split(taus.clip(1e-16, longest), _BATCHES)
        rows = np.concatenate([build(batch, tails, scores > 0, space) for batch in batches])
    # The first row stands for τ = 0, where the stretch towards the antipode vanishes.
    rows[0] -= np.log1p(1e-8 * np.exp(rows[0]) / space.max_distance)
    return rows


@jax.jit
def _rows(taus: Array, tails: Array, is_upper: Array, space: ConstantCurvature) -> Array:
    def row(tau: Array) -> Array:
        law = RadialLaw.of(EXACT, tau, space)
        t = law.stretched_quantile(tails, is_upper)
        return t + jnp.log(law.rule.stretch.scale / jnp.sqrt(tau))

    return jax.vmap(row)(taus)
