"""The likelihood of pairs of fixes, and its maximum for many groups of pairs at once.

Two fixes a time Δt apart are separated as the kernel at τ = rate·Δt + offset, where the rate is
2D/R² and the offset 2σ²/R². Arrays of parameters are (2, groups): the rates, then the offsets.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from spherejax._core.groups import places_within
from spherejax.tracks.data import Tracks
from spherejax.tracks.estimating.kernel import information, log_density

_MOST_ROUNDS = 300
_SETTLED = 1e-7  # a gain in log likelihood that is a move of under 0.001 standard errors
_LEAST_SPREAD = 0.05  # of Δt, below which rate and offset cannot be told apart


class Pairs(NamedTuple):
    """Pairs of fixes in the order of their first, in consecutive groups that are not empty."""

    first: np.ndarray
    last: np.ndarray
    theta: np.ndarray
    elapsed: np.ndarray
    sizes: np.ndarray

    @classmethod
    def of(cls, tracks: Tracks, lags: Sequence[int], overlap: int = 2) -> "Pairs":
        """One group, in which at most `overlap` pairs of each lag cover any step."""
        lengths = np.bincount(tracks.track)
        place = places_within(lengths)
        ahead = np.repeat(lengths, lengths) - place
        used = [(lag < ahead) & (place % max(lag // overlap, 1) == 0) for lag in lags]
        first, which = np.nonzero(np.stack(used, 1))
        last = first + np.asarray(lags)[which]
        chord, cochord = np.zeros((2, len(first)))
        for axis in tracks.points.T:
            x, y = axis[first], axis[last]
            chord += (x - y) ** 2
            cochord += (x + y) ** 2
        theta = 2 * np.arctan2(np.sqrt(chord), np.sqrt(cochord))
        elapsed = tracks.time[last] - tracks.time[first]
        return cls(first, last, theta, elapsed, np.array([len(first)]))

    def by_track(self, tracks: Tracks) -> "Pairs":
        return self._replace(sizes=np.bincount(tracks.track[self.first]))

    def only(self, groups: np.ndarray) -> "Pairs":
        if groups.all():
            return self
        return self._subset(self.spread(groups), self.sizes[groups])

    def sample(self, most: int) -> "Pairs":
        """One group of about this many pairs at most, the same on every call."""
        count = len(self.first)
        kept = np.random.default_rng(0).random(count) < most / count
        return self._subset(kept, kept.sum(keepdims=True))

    def _subset(self, kept: np.ndarray, sizes: np.ndarray) -> "Pairs":
        return Pairs(self.first[kept], self.last[kept], self.theta[kept], self.elapsed[kept], sizes)

    def spread(self, of_groups: np.ndarray) -> np.ndarray:
        return np.repeat(of_groups, self.sizes, axis=-1)

    def total(self, of_pairs: np.ndarray) -> np.ndarray:
        return np.add.reduceat(of_pairs, np.cumsum(self.sizes) - self.sizes, axis=-1)

    def mean(self, of_pairs: np.ndarray) -> np.ndarray:
        return self.total(of_pairs) / self.sizes

    def tau(self, parameters: np.ndarray) -> np.ndarray:
        rate, offset = self.spread(parameters)
        return rate * self.elapsed + offset

    def tell_offset(self) -> np.ndarray:
        """Whether each group has the different Δt that it takes to fit an offset."""
        return self.mean(self.elapsed**2) > (1 + _LEAST_SPREAD**2) * self.mean(self.elapsed) ** 2


def expansion(pairs: Pairs, parameters: np.ndarray) -> np.ndarray:
    """Six rows: the log likelihood, its gradient, and the three entries of the information."""
    tau, elapsed = pairs.tau(parameters), pairs.elapsed
    value, slope = log_density(pairs.theta, tau)
    weight = information(tau)
    mixed = weight * elapsed
    terms = value, slope * elapsed, slope, mixed * elapsed, mixed, weight
    return np.stack([pairs.total(term) for term in terms])


def maximise(pairs: Pairs, free: np.ndarray, offset: float = 0.0) -> tuple[np.ndarray, np.ndarray]:
    """The best parameters and their `expansion`, by Fisher scoring with backtracking.

    Groups that are not `free` keep the given offset.
    """
    # ⟨cos θ⟩ = exp(−τ) gives the scale of τ at any step size.
    typical = -np.log1p(-pairs.mean(2 * np.sin(pairs.theta / 2) ** 2).clip(0, 0.9))
    rate = 0.8 * typical / np.exp(pairs.mean(np.log(pairs.elapsed)))
    parameters = np.stack([rate, np.where(free, 0.2 * typical, offset)])
    local = expansion(pairs, parameters)
    stride, active = np.ones(len(rate)), np.arange(len(rate))
    for _ in range(_MOST_ROUNDS):
        step = _scoring_step(parameters[:, active], local[:, active], free[active]) * stride[active]
        promised = (step * local[1:3, active]).sum(0)
        going = promised > _SETTLED + 1e-13 * abs(local[0, active])
        if not going.any():
            break
        pairs, active = pairs.only(going), active[going]
        trial = (parameters[:, active] + step[:, going]).clip(0)
        there = expansion(pairs, trial)
        achieved = (there[0] - local[0, active]) / promised[going]
        better = achieved > 0
        parameters[:, active[better]], local[:, active[better]] = trial[:, better], there[:, better]
        # A parabola through what was promised and achieved peaks at this multiple of the step.
        peak = 0.5 / (1 - achieved).clip(0.25, 2.5)
        stride[active] = np.minimum(stride[active] * peak, 1)
    return parameters, local


def _scoring_step(parameters: np.ndarray, local: np.ndarray, free: np.ndarray) -> np.ndarray:
    """The step to the top of the quadratic model, among parameters that are not negative."""
    (rate, offset), (_, g0, g1, h00, h01, h11) = parameters, local
    drop = np.where(free, -offset, 0)
    with np.errstate(all="ignore"):
        inside = np.stack([h11 * g0 - h01 * g1, h00 * g1 - h01 * g0]) / (h00 * h11 - h01**2)
    exact_fixes = np.stack([np.maximum((g0 - h01 * drop) / h00, -rate), drop])
    at_rest = np.stack([-rate, np.maximum((g1 + h01 * rate) / h11, -offset)])

    def gain(step: np.ndarray) -> np.ndarray:
        u, v = step
        return g0 * u + g1 * v - (h00 * u**2 + 2 * h01 * u * v + h11 * v**2) / 2

    edge = np.where(free & (gain(at_rest) > gain(exact_fixes)), at_rest, exact_fixes)
    allowed = free & np.isfinite(inside).all(0) & (parameters + inside >= 0).all(0)
    return np.where(allowed, inside, edge)
