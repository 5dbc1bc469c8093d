"""The mean leave-one-out log likelihood on a grid of τ, over all the points or a sample of them."""

from typing import NamedTuple

import numpy as np
from scipy.spatial import KDTree

from spherejax.fit.leave_one_out import histograms, torus
from spherejax.fit.leave_one_out.chords import Chords
from spherejax.spaces.angles import Angles
from spherejax.spaces.isotropic import ConstantCurvature

MOST_PAIRS = 2**31  # on the 2-sphere, where they take about 20 seconds
_FEWEST_ROWS = 256
_REPLICATES = 64
_NEIGHBOURS = 64  # among which a point's isolation is judged
_COARSE = 4  # of the grid's points to one, where each costs a pass over the pairs


class Likelihood(NamedTuple):
    """Its `values` are up to a constant, and −inf at a τ that cannot be the best."""

    values: np.ndarray
    replicates: np.ndarray  # a row for each bootstrap of the sample, if there is a sample
    n_predicted: int
    mean_square_nearest: float

    @classmethod
    def of(
        cls, points: np.ndarray, taus: np.ndarray, space: ConstantCurvature | Angles
    ) -> "Likelihood":
        chords = Chords.of(points[np.lexsort(points.T)], space)  # so that their order cannot matter
        rows, weights = _predicted(chords)
        short = taus[taus < torus.LONG] if isinstance(space, Angles) else taus
        totals, spread = np.full((len(weights), len(taus)), -np.inf), 0.0
        totals[:, : len(short)] = 0
        for batch, nearest, sums in histograms.log_sums(chords, rows, short, space):
            skip = np.isinf(sums[0]).sum()
            totals[:, :skip] = -np.inf
            totals[:, skip : len(short)] += weights[:, batch] @ sums[:, skip:]
            spread += weights[0, batch] @ nearest**2
        if len(short) < len(taus):
            _add_long_times(totals, chords.coordinates, rows, weights, taus)
        return cls(totals[0], totals[1:], len(rows), spread)


def _predicted(chords: Chords) -> tuple[np.ndarray, np.ndarray]:
    """The rows to predict, and their weights in the mean and then in each bootstrap replicate.

    A few isolated points can decide the optimum. So a sample takes a point the more surely, the
    further it is from its neighbours, and weights it by the inverse of that chance.
    """
    n, random = len(chords.coordinates), np.random.default_rng(0)
    count = max(int(MOST_PAIRS / (n * chords.cost)), _FEWEST_ROWS)
    if count >= n:
        return random.permutation(n), np.full((1, n), 1 / n)
    order = KDTree(chords.coordinates, _NEIGHBOURS, balanced_tree=True).indices
    gaps = []
    for group in np.array_split(order, max(n // _NEIGHBOURS, 1)):
        squares = chords.squares(group, group)
        np.fill_diagonal(squares, np.inf)
        gaps.append(chords.distance(squares.min(1)) ** 2)
    chances = count / (2 * n) + _shares(np.concatenate(gaps) + 1e-300, count / 2)
    chances = np.minimum(chances, 1)
    # A systematic sample along the tree's order covers the space evenly.
    taken = random.permutation(np.flatnonzero(np.diff(np.floor(np.cumsum(np.r_[0.5, chances])))))
    noise = random.normal(size=(_REPLICATES, len(taken))) * np.sqrt(1 - chances[taken])
    weights = np.r_[np.ones((1, len(taken))), 1 + noise] / chances[taken]
    drawn = chances[taken] < 1  # these stand for all the points that were not sure to be taken
    weights[:, drawn] *= (chances < 1).sum() / weights[:, drawn].sum(1, keepdims=True)
    return order[taken], weights / n


def _shares(sizes: np.ndarray, total: float) -> np.ndarray:
    """Numbers that sum to `total`, in proportion to `sizes` except that none exceeds 1."""
    rising = np.sort(sizes)
    scales = (total - np.arange(len(sizes))[::-1]) / np.cumsum(rising)
    return np.minimum(sizes * scales[scales * rising <= 1][-1], 1)


def _add_long_times(
    totals: np.ndarray, angles: np.ndarray, rows: np.ndarray, weights: np.ndarray, taus: np.ndarray
) -> None:
    """Fill in the long times of `Angles` that may be the best. Each takes a pass of its own."""

    def fill(index: int) -> None:
        totals[:, index] = weights @ torus.log_sums(angles, rows, taus[index])

    first = int(np.searchsorted(taus, torus.LONG))
    few, share = rows[:_FEWEST_ROWS], weights[0, :_FEWEST_ROWS] / weights[0, :_FEWEST_ROWS].sum()
    for index in range(first, len(taus), _COARSE):
        at_twin = torus.log_sums(angles[[0, 0]], np.array([0]), taus[index])[0]
        if at_twin + np.log(len(angles)) < totals[0].max():
            break  # not even a kernel's peak is high enough, and it only falls
        sums = torus.log_sums(angles, few, taus[index])
        mean = share @ sums
        if mean + 5 * np.linalg.norm(share * (sums - mean)) >= totals[0].max():
            fill(index)
    while True:
        best = int(totals[0].argmax())
        near = range(max(best - 2, first), min(best + 3, len(taus)))
        if not (missing := [i for i in near if totals[0, i] == -np.inf]):
            return
        fill(min(missing, key=lambda i: abs(i - best)))
