"""Sums of a kernel of the distance, from a histogram of each point's distances to the others.

One pass over the pairs then serves every τ. The bins are at most 0.8% wide in the squared chord,
so they move the best τ by at most half of that.
"""

from collections.abc import Iterator

import jax
import numpy as np
from scipy.interpolate import CubicSpline
from scipy.special import erf

from spherejax._xla.compiling import jit_unoptimised
from spherejax._xla.platforms import host_device
from spherejax.fit.leave_one_out.chords import Chords
from spherejax.propagators import exact
from spherejax.spaces.angles import Angles
from spherejax.spaces.isotropic import ConstantCurvature

# The exponent of a float64 and the first 7 bits of its mantissa are the number of its bin.
_SHIFT = 52 - 7
_SMALLEST = 2.0**-64  # a squared chord below this counts as 0
_NODES = 128  # distances at which the exact kernel is evaluated
_ROWS, _PAIRS = 128, 2**18  # at once
_UNDERFLOW = -600.0
_NEAREST_BINS = 64

_exact = jit_unoptimised(exact)


def log_sums(
    chords: Chords, rows: np.ndarray, taus: np.ndarray, space: ConstantCurvature | Angles
) -> Iterator[tuple[slice, np.ndarray, np.ndarray]]:
    """For batches of `rows`: their slice, the distance to the nearest other point, and the sums.

    The sums are log Σ kernel over the other points, with a column for each τ. They are −inf at a τ
    that the nearest distances so far show to be too short to be the best.
    """
    first, last = _bin(np.array([_SMALLEST, 1.01 * chords.largest]))
    centres = ((2 * np.arange(first, last + 1) + 1) << (_SHIFT - 1)).view(float)
    theta = chords.distance(centres)
    log_kernels = _log_kernels(theta, taus, space)
    peaks = log_kernels[0]
    relative = log_kernels - peaks
    kernels = np.exp(np.where(relative > _UNDERFLOW - 50, relative, -np.inf))
    spread = 0.0
    for start in range(0, len(rows), _ROWS):
        batch = slice(start, start + _ROWS)
        counts = _histograms(chords, rows[batch], first, last)
        nearest = theta[(counts > 0).argmax(1)]
        spread += (nearest**2).sum() / len(chords.coordinates)
        skip = min(int(np.searchsorted(taus, _shortest_optimum(spread, space))), len(taus) - 8)
        used = np.flatnonzero(counts.any(0))
        sums = np.full((len(counts), len(taus)), -np.inf)
        with np.errstate(divide="ignore"):
            sums[:, skip:] = np.log(counts[:, used] @ kernels[used, skip:])
        # The sum of an outlier underflows, so it is taken in log space over its nearest bins.
        for row in np.flatnonzero(sums[:, skip] < _UNDERFLOW):
            bins = np.flatnonzero(counts[row])[:_NEAREST_BINS]
            low = slice(skip, skip + (sums[row, skip:] < _UNDERFLOW).sum())
            terms = relative[bins, low]
            scaled = counts[row, bins, None] * np.exp(terms - terms[0])
            sums[row, low] = terms[0] + np.log(scaled.sum(0))
        yield batch, nearest, sums + peaks


def _shortest_optimum(mean_square: float, space: ConstantCurvature | Angles) -> float:
    """A τ below which the likelihood only falls, from the mean square nearest distance.

    A kernel is largest at the distance θ near τ = θ²/D, or in hyperbolic space at most 2θ/(D − 1).
    """
    far = mean_square**0.5 / space.dim if space.curvature < 0 else np.inf
    return min(mean_square / space.dim, far) / 4


def _bin(squares: np.ndarray) -> np.ndarray:
    """The bins of these numbers, which are overwritten."""
    bits = squares.view(np.int64)
    return np.right_shift(bits, _SHIFT, out=bits)


def _histograms(chords: Chords, rows: np.ndarray, first: int, last: int) -> np.ndarray:
    counts = np.empty((len(rows), last + 1 - first))
    # Many coordinates make a matrix product, which needs several rows to be fast.
    size = max(_PAIRS // len(chords.coordinates), min(chords.coordinates.shape[1] // 4, 32), 1)
    for start in range(0, len(rows), size):
        some = rows[start : start + size]
        for i, (row, bins) in enumerate(zip(some, _bin(chords.squares(some)), strict=True), start):
            bins -= first
            np.maximum(bins, 0, out=bins)
            counts[i] = np.bincount(bins, minlength=counts.shape[1])
            counts[i, bins[row]] -= 1
    return counts


def _log_kernels(
    theta: np.ndarray, taus: np.ndarray, space: ConstantCurvature | Angles
) -> np.ndarray:
    """The log kernel with a row for each distance. On `Angles` it holds only for short times."""
    flat = -(theta[:, None] ** 2) / (2 * taus)
    if isinstance(space, Angles):
        mass = np.sqrt(2 * np.pi * taus) * erf(np.pi / np.sqrt(2 * taus))
        return flat - space.dim * np.log(mass)
    # The kernel's ratio to the flat one is smooth, so a spline saves most evaluations.
    nodes = theta[-1] * np.sin(np.linspace(0, np.pi / 2, _NODES))[:, None] ** 2
    with jax.enable_x64(True), jax.default_device(host_device()), jax.core.eval_context():
        at_nodes = np.asarray(_exact(nodes, taus, space))
    return flat + CubicSpline(nodes[:, 0], at_nodes + nodes**2 / (2 * taus))(theta)
