"""The likelihood of pairs of fixes, and its maximum for many groups of pairs at once.

A fix is one measured position. The distance between two fixes a time Δt apart follows the kernel at
τ = rate·Δt + offset, where the rate is 2D/R² and the offset 2σ²/R². Arrays of parameters have the
shape (2, groups): the rates, then the offsets.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from spherejax._core.groups import places_within
from spherejax.tracks.data import Tracks
from spherejax.tracks.path.kernel import information, log_density

_MOST_ROUNDS = 300
_CONVERGED_GAIN = 1e-7  # a gain in log likelihood that means a move of under 0.001 standard errors
_LEAST_SPREAD = 0.05  # the relative spread of Δt needed to tell the rate from the offset


class Pairs(NamedTuple):
    """Pairs of fixes, sorted by their first fix, in consecutive groups that are fitted separately.

    `first` and `last` index the fixes. `sizes` counts the pairs in each group, and is never 0.
    """

    first: np.ndarray
    last: np.ndarray
    theta: np.ndarray
    elapsed: np.ndarray
    sizes: np.ndarray

    @classmethod
    def of(cls, tracks: Tracks, lags: Sequence[int], overlap: int = 2) -> "Pairs":
        """The pairs at these lags, as one group. At most `overlap` of each lag cover any step."""
        lengths = np.bincount(tracks.track)
        place = places_within(lengths)
        ahead = np.repeat(lengths, lengths) - place
        used = [(lag < ahead) & (place % max(lag // overlap, 1) == 0) for lag in lags]
        first, which = np.nonzero(np.stack(used, 1))
        last = first + np.asarray(lags)[which]
        chord, antipodal_chord = np.zeros((2, len(first)))
        for axis in tracks.points.T:
            x, y = axis[first], axis[last]
            chord += (x - y) ** 2
            antipodal_chord += (x + y) ** 2
        theta = 2 * np.arctan2(np.sqrt(chord), np.sqrt(antipodal_chord))
        elapsed = tracks.time[last] - tracks.time[first]
        return cls(first, last, theta, elapsed, np.array([len(first)]))

    def by_track(self, tracks: Tracks) -> "Pairs":
        """The same pairs, with one group for each track."""
        return self._replace(sizes=np.bincount(tracks.track[self.first]))

    def only(self, groups: np.ndarray) -> "Pairs":
        """The pairs of the groups that this mask selects."""
        if groups.all():
            return self
        return self._subset(self.spread(groups), self.sizes[groups])

    def sample(self, most: int) -> "Pairs":
        """A reproducible random subsample of about `most` pairs at most, as one group."""
        count = len(self.first)
        kept = np.random.default_rng(0).random(count) < most / count
        return self._subset(kept, kept.sum(keepdims=True))

    def _subset(self, kept: np.ndarray, sizes: np.ndarray) -> "Pairs":
        return Pairs(self.first[kept], self.last[kept], self.theta[kept], self.elapsed[kept], sizes)

    def spread(self, of_groups: np.ndarray) -> np.ndarray:
        """Repeat each group's value for each of its pairs."""
        return np.repeat(of_groups, self.sizes, axis=-1)

    def total(self, of_pairs: np.ndarray) -> np.ndarray:
        """Sum over the pairs of each group."""
        return np.add.reduceat(of_pairs, np.cumsum(self.sizes) - self.sizes, axis=-1)

    def mean(self, of_pairs: np.ndarray) -> np.ndarray:
        return self.total(of_pairs) / self.sizes

    def tau(self, parameters: np.ndarray) -> np.ndarray:
        rate, offset = self.spread(parameters)
        return rate * self.elapsed + offset

    def can_fit_offset(self) -> np.ndarray:
        """Whether Δt varies enough in each group to fit an offset as well as a rate."""
        return self.mean(self.elapsed**2) > (1 + _LEAST_SPREAD**2) * self.mean(self.elapsed) ** 2


def quadratic_model(pairs: Pairs, parameters: np.ndarray) -> np.ndarray:
    """Six rows: the log likelihood, its gradient, and the 3 entries of the Fisher information."""
    tau, elapsed = pairs.tau(parameters), pairs.elapsed
    value, slope = log_density(pairs.theta, tau)
    weight = information(tau)
    cross = weight * elapsed
    terms = value, slope * elapsed, slope, cross * elapsed, cross, weight
    return np.stack([pairs.total(term) for term in terms])


def maximise(pairs: Pairs, free: np.ndarray, offset: float = 0.0) -> tuple[np.ndarray, np.ndarray]:
    """The maximum-likelihood parameters and their `quadratic_model`.

    The method is Fisher scoring with backtracking. Groups that are not `free` keep the given
    offset.
    """
    # ⟨cos θ⟩ = exp(−τ) gives the scale of τ at any step size.
    typical = -np.log1p(-pairs.mean(2 * np.sin(pairs.theta / 2) ** 2).clip(0, 0.9))
    rate = 0.8 * typical / np.exp(pairs.mean(np.log(pairs.elapsed)))
    parameters = np.stack([rate, np.where(free, 0.2 * typical, offset)])
    model = quadratic_model(pairs, parameters)
    step_scale, active = np.ones(len(rate)), np.arange(len(rate))
    for _ in range(_MOST_ROUNDS):
        step = (
            _scoring_step(parameters[:, active], model[:, active], free[active])
            * step_scale[active]
        )
        predicted = (step * model[1:3, active]).sum(0)
        unconverged = predicted > _CONVERGED_GAIN + 1e-13 * abs(model[0, active])
        if not unconverged.any():
            break
        pairs, active = pairs.only(unconverged), active[unconverged]
        trial = (parameters[:, active] + step[:, unconverged]).clip(0)
        trial_model = quadratic_model(pairs, trial)
        achieved = (trial_model[0] - model[0, active]) / predicted[unconverged]
        better = achieved > 0
        parameters[:, active[better]], model[:, active[better]] = (
            trial[:, better],
            trial_model[:, better],
        )
        # The parabola that fits the predicted and achieved gains peaks at this multiple of the
        # step.
        peak = 0.5 / (1 - achieved).clip(0.25, 2.5)
        step_scale[active] = np.minimum(step_scale[active] * peak, 1)
    return parameters, model


def _scoring_step(parameters: np.ndarray, model: np.ndarray, free: np.ndarray) -> np.ndarray:
    """The step that maximises the quadratic model, with the rate and offset kept non-negative.

    If the unconstrained maximum is not allowed, the best point on either boundary is taken.
    """
    (rate, offset), (_, g0, g1, h00, h01, h11) = parameters, model
    drop = np.where(free, -offset, 0)
    with np.errstate(all="ignore"):
        unconstrained = np.stack([h11 * g0 - h01 * g1, h00 * g1 - h01 * g0]) / (h00 * h11 - h01**2)
    zero_offset = np.stack([np.maximum((g0 - h01 * drop) / h00, -rate), drop])
    zero_rate = np.stack([-rate, np.maximum((g1 + h01 * rate) / h11, -offset)])

    def gain(step: np.ndarray) -> np.ndarray:
        u, v = step
        return g0 * u + g1 * v - (h00 * u**2 + 2 * h01 * u * v + h11 * v**2) / 2

    edge = np.where(free & (gain(zero_rate) > gain(zero_offset)), zero_rate, zero_offset)
    allowed = free & np.isfinite(unconstrained).all(0) & (parameters + unconstrained >= 0).all(0)
    return np.where(allowed, unconstrained, edge)
