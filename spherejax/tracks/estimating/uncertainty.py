"""Fitted parameters, with intervals that allow for pairs that share steps and fixes.

To first order, the error of an estimate is Σ leverage·score over the pairs. A pair's score is ∂ log
p/∂τ, and its leverage is the inverse Fisher information times (Δt, 1). The variance of that sum is
computed in two ways, and the larger is used: from the model, which works for any amount of data,
and by a block sandwich estimator, which holds even if the model is wrong.
"""

from typing import NamedTuple

import numpy as np

from spherejax._core.groups import places_within
from spherejax.tracks.estimating.likelihood import Pairs, maximise
from spherejax.tracks.path.kernel import (
    LOG_UNIFORM,
    information,
    log_density,
    relative_information,
)

_BLOCKS = 20
_LAGS_IN_A_BLOCK = 8
_EVIDENCE = 4.0  # the log likelihood by which a fit must beat uniformly random fixes
_PAIRS_AT_ONCE = 32768
_Z_SCORE, _LEAST_RATIO = 3.0, 1.15


class Fit(NamedTuple):
    """Estimates and their standard errors, of shape (2, groups): the rates, then the offsets."""

    value: np.ndarray
    deviation: np.ndarray
    growth: np.ndarray  # the slope of the deviation against the true value
    decorrelated: np.ndarray  # (groups,): fixes look independent, so the rate has no upper bound
    # A mask of the groups whose offset may be 0, and their fit with the offset fixed at 0.
    zero_offset: "tuple[np.ndarray, Fit] | None" = None

    @classmethod
    def of(cls, pairs: Pairs, time: np.ndarray, offset: float | None = None) -> "Fit":
        """Fit each group. The offset is fitted too where it can be, unless it is given."""
        free = pairs.can_fit_offset() & (offset is None)
        value, (log_likelihood, _, _, h00, h01, h11) = maximise(pairs, free, offset or 0.0)
        with np.errstate(all="ignore"):
            inverse = np.array([[h11, -h01], [-h01, h00]]) / (h00 * h11 - h01**2)
            inverse = np.where(free, inverse, np.array([[1, 0], [0, np.nan]])[..., None] / h00)
            leverage = pairs.spread(inverse[:, 0]) * pairs.elapsed + pairs.spread(inverse[:, 1])
            modelled, own = _model_variance(pairs, time, value, leverage)
            variance = np.fmax(modelled, _block_variance(pairs, value, leverage))
            deviation = np.where(value.any(0) & ~np.isnan(modelled), np.sqrt(variance), np.nan)
            growth = np.fmin(np.sqrt(own * variance / modelled), deviation / value)
        fit = cls(value, deviation, growth, is_decorrelated(log_likelihood, pairs.sizes))
        doubtful = free & (fit.interval()[1, :, 0] == 0)
        if not doubtful.any():
            return fit
        return fit._replace(zero_offset=(doubtful, cls.of(pairs.only(doubtful), time, 0.0)))

    def interval(self, z: float = 1.959964) -> np.ndarray:
        """Confidence limits at the normal score z, of shape (2, groups, 2).

        If its standard error is linear in the true value, an estimate is a shifted gamma variable,
        whose cube root is close to normal (the Wilson-Hilferty approximation).
        """
        value, deviation, growth = (a[..., None] for a in self[:3])
        root = 1 - np.minimum(growth, 1) ** 2 / 9 + np.array([z, -z]) * growth / 3
        with np.errstate(all="ignore"):
            limits = value + deviation / growth * (1 / root.clip(0) ** 3 - 1)
        if self.zero_offset:
            # The offset cannot be negative, so the fit with a zero offset bounds the rate above.
            groups, fit = self.zero_offset
            most = np.fmax(fit.interval(z)[0, :, 1], self.value[0, groups])
            limits[0, groups, 1] = np.minimum(limits[0, groups, 1], most)
        return np.where(self.decorrelated[:, None], [0, np.inf], limits.clip(0))

    def differs_from(self, pooled: "Fit") -> np.ndarray:
        """Whether each group's rate differs from the pooled rate, significantly and materially."""
        (low, high), (least, most) = self.interval(_Z_SCORE)[0].T, pooled.interval(_Z_SCORE)[0, 0]
        rate, common = self.value[0], pooled.value[0, 0]
        return ((low > most) & (rate > common * _LEAST_RATIO)) | (
            (high < least) & (rate < common / _LEAST_RATIO)
        )


def is_decorrelated(log_likelihood: np.ndarray, n_steps: np.ndarray) -> np.ndarray:
    """Whether a fit is hardly better than uniformly random fixes."""
    return log_likelihood - LOG_UNIFORM * n_steps < _EVIDENCE


def sandwich(sums: np.ndarray, counts: np.ndarray, group: np.ndarray) -> np.ndarray:
    """The variance of each group's total, from the scatter between its blocks.

    A block has a sum of `counts` terms, and belongs to one `group`.
    """
    share = counts / np.bincount(group, counts)[group]
    residuals = sums - share * np.bincount(group, sums)[group]
    # The fit is pulled toward each block, which shrinks its residual. 1/(1 − share) corrects that.
    return np.bincount(group, residuals**2 / np.where(share < 1, 1 - share, 1))


def _model_variance(
    pairs: Pairs, time: np.ndarray, parameters: np.ndarray, leverage: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The variance of each estimate, and the coefficient in it of that parameter's square.

    If two pairs share the part c of their τ, their scores have the covariance I(τ₁)·I(τ₂)/I(c),
    where I is the Fisher information. That is exact in the plane, and on the sphere if one pair
    spans the other.
    """
    weight = leverage * information(pairs.tau(parameters))
    rate, offset = pairs.spread(parameters)
    start, end = time[pairs.first], time[pairs.last]
    n_overlapping = np.searchsorted(pairs.first, pairs.last, "right") - np.arange(len(start))
    sums = np.empty((2, *weight.shape))
    for low in range(0, len(start), _PAIRS_AT_ONCE):
        part = slice(low, low + _PAIRS_AT_ONCE)
        counts = n_overlapping[part]
        later = places_within(counts)
        p = np.repeat(np.arange(low, low + len(counts)), counts)
        q = p + later
        first, last = pairs.first[q], pairs.last[p]
        same_fixes = 1.0 * (pairs.first[p] == first) + (last == pairs.last[q]) + (last == first)
        shared = np.stack([np.minimum(end[p], end[q]) - start[q], same_fixes / 2])
        common = rate[p] * shared[0] + offset[p] * shared[1]
        partner = weight.take(q, axis=1) * ((1 + (later > 0)) / relative_information(common))
        for total, square in zip(sums, (common**2, shared**2), strict=True):
            row_sums = np.add.reduceat(partner * square, np.cumsum(counts) - counts, axis=1)
            total[:, part] = weight[:, part] * row_sums
    variance, own = pairs.total(sums)
    return variance, own


def _block_variance(pairs: Pairs, parameters: np.ndarray, leverage: np.ndarray) -> np.ndarray:
    """The sandwich variance over blocks. A short track is one block, and a long one several."""
    influence = leverage * log_density(pairs.theta, pairs.tau(parameters))[1]
    begins = np.flatnonzero(pairs.first[1:] > np.maximum.accumulate(pairs.last)[:-1]) + 1
    lengths = np.diff(begins, prepend=0, append=len(pairs.first))
    shortest = 2 * _LAGS_IN_A_BLOCK * (pairs.last - pairs.first).max()
    block = pairs.spread(np.maximum(pairs.sizes // _BLOCKS, shortest))
    edges = np.flatnonzero(places_within(lengths) % block == 0)
    group = np.searchsorted(np.cumsum(pairs.sizes), edges, "right")
    sums = np.add.reduceat(influence, edges, axis=1)
    return np.stack([sandwich(row, np.diff(edges, append=len(block)), group) for row in sums])
