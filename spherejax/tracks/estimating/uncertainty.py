"""Fitted parameters with intervals that allow for pairs that share steps and fixes.

To first order an estimate's error is Σ lever·score over the pairs. The variance of that sum is
found twice: from the model, which needs no minimum of data, and from the scatter between blocks
of the data, which needs no model. The larger counts.
"""

from typing import NamedTuple

import numpy as np

from spherejax._core.groups import places_within
from spherejax.tracks.estimating.kernel import LOG_UNIFORM, information, log_density, retention
from spherejax.tracks.estimating.likelihood import Pairs, maximise

_BLOCKS = 20
_LAGS_IN_A_BLOCK = 8
_EVIDENCE = 4.0  # the log likelihood by which a fit must beat fixes that are strewn at random
_PAIRS_AT_ONCE = 32768


class Fit(NamedTuple):
    """Arrays of (2, groups): the rates, then the offsets."""

    value: np.ndarray
    deviation: np.ndarray
    growth: np.ndarray  # of the deviation with the true value
    mixed: np.ndarray  # (groups,): each fix has forgotten the last, so that no rate is too high
    errorless: "tuple[np.ndarray, Fit] | None" = None  # groups whose offset may be 0, and so fitted

    @classmethod
    def of(cls, pairs: Pairs, time: np.ndarray, offset: float | None = None) -> "Fit":
        """Fit each group. The offset is fitted too where it can be, unless it is given."""
        free = pairs.tell_offset() & (offset is None)
        value, (log_likelihood, _, _, h00, h01, h11) = maximise(pairs, free, offset or 0.0)
        with np.errstate(all="ignore"):
            inverse = np.array([[h11, -h01], [-h01, h00]]) / (h00 * h11 - h01**2)
            inverse = np.where(free, inverse, np.array([[1, 0], [0, np.nan]])[..., None] / h00)
            lever = pairs.spread(inverse[:, 0]) * pairs.elapsed + pairs.spread(inverse[:, 1])
            modelled, own = _model_variance(pairs, time, value, lever)
            variance = np.fmax(modelled, _block_variance(pairs, value, lever))
            deviation = np.where(value.any(0) & ~np.isnan(modelled), np.sqrt(variance), np.nan)
            growth = np.fmin(np.sqrt(own * variance / modelled), deviation / value)
        fit = cls(value, deviation, growth, log_likelihood - LOG_UNIFORM * pairs.sizes < _EVIDENCE)
        doubtful = free & (fit.interval()[1, :, 0] == 0)
        if not doubtful.any():
            return fit
        return fit._replace(errorless=(doubtful, cls.of(pairs.only(doubtful), time, 0.0)))

    def interval(self, z: float = 1.959964) -> np.ndarray:
        """(2, groups, 2): the limits at this normal score.

        With its deviation linear in the truth, an estimate is a shifted gamma variable, whose
        cube root is close to normal (Wilson and Hilferty).
        """
        value, deviation, growth = (a[..., None] for a in self[:3])
        root = 1 - np.minimum(growth, 1) ** 2 / 9 + np.array([z, -z]) * growth / 3
        with np.errstate(all="ignore"):
            limits = value + deviation / growth * (1 / root.clip(0) ** 3 - 1)
        if self.errorless:
            # No offset is below zero, so no rate is above what a zero offset allows.
            groups, fit = self.errorless
            most = np.fmax(fit.interval(z)[0, :, 1], self.value[0, groups])
            limits[0, groups, 1] = np.minimum(limits[0, groups, 1], most)
        return np.where(self.mixed[:, None], [0, np.inf], limits.clip(0))


def _model_variance(
    pairs: Pairs, time: np.ndarray, parameters: np.ndarray, lever: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The variance of each estimate, and the coefficient in it of that parameter's square.

    The scores of two pairs that have the part c of their τ in common have the covariance
    I(τ₁)·I(τ₂)/I(c). That is exact in the plane, and on the sphere if one spans the other.
    """
    weight = lever * information(pairs.tau(parameters))
    rate, offset = pairs.spread(parameters)
    start, end = time[pairs.first], time[pairs.last]
    reach = np.searchsorted(pairs.first, pairs.last, "right") - np.arange(len(start))
    sums = np.empty((2, *weight.shape))
    for low in range(0, len(start), _PAIRS_AT_ONCE):
        part = slice(low, low + _PAIRS_AT_ONCE)
        counts = reach[part]
        later = places_within(counts)
        p = np.repeat(np.arange(low, low + len(counts)), counts)
        q = p + later
        first, last = pairs.first[q], pairs.last[p]
        same_fixes = 1.0 * (pairs.first[p] == first) + (last == pairs.last[q]) + (last == first)
        shared = np.stack([np.minimum(end[p], end[q]) - start[q], same_fixes / 2])
        common = rate[p] * shared[0] + offset[p] * shared[1]
        partner = weight.take(q, axis=1) * ((1 + (later > 0)) / retention(common))
        for total, square in zip(sums, (common**2, shared**2), strict=True):
            row_sums = np.add.reduceat(partner * square, np.cumsum(counts) - counts, axis=1)
            total[:, part] = weight[:, part] * row_sums
    variance, own = pairs.total(sums)
    return variance, own


def _block_variance(pairs: Pairs, parameters: np.ndarray, lever: np.ndarray) -> np.ndarray:
    """The sandwich variance. Short tracks are blocks as they are, and long ones are cut up."""
    influence = lever * log_density(pairs.theta, pairs.tau(parameters))[1]
    influence -= pairs.spread(pairs.mean(influence))
    begins = np.flatnonzero(pairs.first[1:] > np.maximum.accumulate(pairs.last)[:-1]) + 1
    lengths = np.diff(begins, prepend=0, append=len(pairs.first))
    shortest = 2 * _LAGS_IN_A_BLOCK * (pairs.last - pairs.first).max()
    block = pairs.spread(np.maximum(pairs.sizes // _BLOCKS, shortest))
    edges = np.flatnonzero(places_within(lengths) % block == 0)
    group = np.searchsorted(np.cumsum(pairs.sizes), edges, "right")
    share = np.diff(edges, append=len(block)) / pairs.sizes[group]
    # A block pulls the fit toward itself, which hides its own share of its scatter.
    squares = np.add.reduceat(influence, edges, axis=1) ** 2 / np.where(share < 1, 1 - share, 1)
    return np.stack([np.bincount(group, row) for row in squares])
