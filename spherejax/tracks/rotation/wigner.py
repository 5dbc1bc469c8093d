"""The heat kernel of a rigid body as the series p = Σ (2l + 1)·tr(exp(−t·Hₗ)·Dˡ(R)).

Hₗ = Σ dᵢ·Jᵢ² is the Hamiltonian of an asymmetric top, and Dˡ is Wigner's matrix. By symmetry only
the entries (m, n) = (j + k, j − k) with j, k ≥ 0 are needed. For the quaternion with
w + iz = cos(β/2)·exp(iφ) and x + iy = sin(β/2)·exp(iψ), they are a cosine series in β times
cos(2jφ)·cos(2kψ).
"""

from functools import cache
from typing import NamedTuple

import numpy as np

_HIGHEST_RANK = 128
_CHUNK = 256  # steps
_DIGITS = 14.0  # terms that have decayed by this many e-folds more than the step's density are cut
_ROUNDING = 36.0  # e-folds, past which a term is lost in float64


class _Rank(NamedTuple):
    """What does not depend on the tensor."""

    squares: np.ndarray  # Jᵢ²
    symmetry: np.ndarray  # it commutes with Hₗ, and has an eigenvalue for each symmetry class
    quarter_turn: np.ndarray  # half the columns of dˡ(π/2), up to their signs


class _Modes(NamedTuple):
    """The eigenvectors v of one Hₗ, by rising rate."""

    rates: np.ndarray
    rate_slopes: np.ndarray  # in each dᵢ
    entries: np.ndarray  # those of `_entries` that are not negligible
    weights: np.ndarray  # vₘ·vₙ and its three derivatives: (4, modes, entries)
    sizes: np.ndarray  # of those four together
    cosines: np.ndarray  # each entry's series in β, with its multiplicity


def series(
    values: np.ndarray, turns: np.ndarray, elapsed: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The same as `short_time.expansion`, for rising `values`. A failed sum has infinite error."""
    # Turns about two axes also add up to one about the third.
    spread = values[:, None] * elapsed
    spread += spread.prod(0) / (6 * spread)
    depth = (turns**2 / (4 * spread)).sum(0)  # about log p(identity) − log p
    fastest = np.minimum(depth + _DIGITS, _ROUNDING) / elapsed  # the last rate that is needed
    # The slowest mode of rank l has a rate of at least a·l² + b·l.
    a, b = values[0], values[0] + np.sqrt(np.prod(values[1:] - values[0]))
    ranks = 2 * fastest / (b + np.sqrt(b**2 + 4 * a * fastest))
    rows, error = np.zeros((7, len(elapsed))), np.full(len(elapsed), np.inf)
    feasible = np.flatnonzero((ranks <= _HIGHEST_RANK) & (depth < _ROUNDING))
    if not len(feasible):
        return rows, error
    order, most = feasible[np.argsort(ranks[feasible])], fastest[feasible].max()
    # With z along the axis that differs most from the others, few entries matter.
    axes = np.array([1, 2, 0] if values[1] ** 2 > values[0] * values[2] else [0, 1, 2])
    places = np.concatenate([[0], 1 + axes, 4 + axes])
    modes = [_modes(l, values[axes], most) for l in range(int(ranks[order[-1]]) + 1)]
    for start in range(0, len(order), _CHUNK):
        part = order[start : start + _CHUNK]
        needed, cut = modes[: int(ranks[part[-1]]) + 1], fastest[part].max()
        sums, peak = _summed(needed, cut, turns[np.ix_(axes, part)], elapsed[part])
        noise = peak * (np.exp(-cut * elapsed[part]) + 1e-15)
        density = np.maximum(sums[0], noise)
        rows[np.ix_(places, part)] = np.vstack([np.log(density), sums[1:] / density])
        error[part] = np.where(density > 10 * noise, noise / density, np.inf)
    return rows, error


def _summed(
    modes: list[_Modes], cut: float, turns: np.ndarray, elapsed: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Rows of p and its six derivatives, and p at the identity."""
    angle = np.linalg.norm(turns, axis=0)
    half_sinc = np.sinc(angle / (2 * np.pi)) / 2
    (x, y, z), w = turns * half_sinc, np.cos(angle / 2)
    across, along = np.hypot(x, y) + 1e-100, np.hypot(z, w) + 1e-100
    orders = np.arange(len(modes))[:, None]
    phases = orders * 2 * np.arctan2([across, z, y], [along, w, x])[:, None]
    (cos_beta, cos_phi, cos_psi), slopes = np.cos(phases), -orders * np.sin(phases)
    j, k = _entries(len(modes) - 1)
    azimuthal = cos_phi[j] * cos_psi[k]

    sums, peak = np.zeros((4, len(elapsed))), np.zeros(len(elapsed))
    polar, polar_slope = np.zeros_like(azimuthal), np.zeros_like(azimuthal)
    smallest = 1e-3 * np.exp(-np.minimum(cut * elapsed, _ROUNDING))
    for l, (rates, rate_slopes, entries, weights, sizes, cosines) in enumerate(modes):
        used = np.searchsorted(rates, cut)
        decay = (2 * l + 1) * np.exp(-rates[:used, None] * elapsed)
        matter = np.flatnonzero((decay / smallest).max(1) @ sizes[:used] > 1)
        entries, weights, cosines = entries[matter], weights[:, :used, matter], cosines[matter]
        small_d = cosines @ cos_beta[: l + 1]
        terms = np.ascontiguousarray(weights) @ (small_d * azimuthal[entries]) * decay
        sums += terms.sum(1)
        sums[1:] -= elapsed * (rate_slopes[:, :used] @ terms[0])
        propagator = weights[0].T @ decay
        polar[entries] += propagator * small_d
        polar_slope[entries] += propagator * (cosines @ slopes[0, : l + 1])
        peak += decay.sum(0)

    by_beta = 2 * (polar_slope * azimuthal).sum(0)
    by_phi = 2 * (polar * slopes[1, j] * cos_psi[k]).sum(0) / along**2
    by_psi = 2 * (polar * cos_phi[j] * slopes[2, k]).sum(0) / across**2
    outward, inward = by_beta * along / across, by_beta * across / along
    # The part of the gradient along the rotation vector is left out, since no score needs it.
    gradient = [outward * x - by_psi * y, outward * y + by_psi * x, by_phi * w - inward * z]
    return np.vstack([sums, half_sinc * np.array(gradient)]), peak


def _modes(l: int, values: np.ndarray, cut: float) -> _Modes:
    squares, symmetry, quarter_turn = _rank(l)
    # Shifting the symmetry classes apart keeps their nearly equal rates from mixing.
    shift = values.max() * (l + 1) ** 2 * symmetry
    levels, vectors = np.linalg.eigh((values[:, None, None] * squares).sum(0) + shift)
    couplings = vectors.T @ squares @ vectors
    rate_slopes = np.diagonal(couplings, axis1=1, axis2=2)
    rates = values @ rate_slopes
    kept = np.argsort(rates)[: np.count_nonzero(rates < cut)]
    gaps = levels[kept, None] - levels
    changes = (couplings[:, kept] / np.where(gaps == 0, np.inf, gaps)) @ vectors.T
    v, (j, k) = vectors.T[kept], _entries(l)
    reach = (abs(v) + values.min() * abs(changes).sum(0)).max(0, initial=0)
    entries = np.flatnonzero(reach[l + j + k] * reach[l + j - k] > np.exp(-_ROUNDING))
    j, k = j[entries], k[entries]
    m, n = l + j + k, l + j - k
    slopes = changes[..., m] * v[:, n] + changes[..., n] * v[:, m]
    weights = np.concatenate([(v[:, m] * v[:, n])[None], slopes])
    sizes = abs(weights[0]) + values.min() * abs(slopes).sum(0)
    multiplicity = np.outer((1 + (j > 0)) * (1 + (k > 0)), 1 + (np.arange(l + 1) > 0))
    cosines = multiplicity * quarter_turn[m] * quarter_turn[n]
    return _Modes(rates[kept], rate_slopes[:, kept], entries, weights, sizes, cosines)


def _entries(l: int) -> tuple[np.ndarray, np.ndarray]:
    """All j and k with j + k ≤ l. Those of each lower rank come first."""
    total, k = np.nonzero(np.tri(l + 1, dtype=bool))
    return total - k, k


@cache
def _rank(l: int) -> _Rank:
    orders = np.arange(-l, l + 1.0)
    raising = np.diag(np.sqrt(l * (l + 1) - orders[:-1] * orders[1:]), -1)
    jx, jy = (raising + raising.T) / 2, (raising - raising.T) / 2  # the latter is i·Jy
    squares = np.stack([jx @ jx, -jy @ jy, np.diag(orders**2)])
    symmetry = np.diag(orders % 2) + np.eye(2 * l + 1)[::-1]
    return _Rank(squares, symmetry, np.linalg.eigh(jx)[1][:, l:])
