"""The likelihood of a diffusion tensor, and its maximum.

A tensor is held as a factor B of D = B·Bᵀ. The six coordinates near it are the entries of the
symmetric S in B·exp(S)·Bᵀ, so every tensor that is tried is positive definite.
"""

from typing import NamedTuple

import numpy as np

from spherejax.tracks.rotation import short_time, wigner
from spherejax.tracks.rotation.steps import Steps

ROWS, COLUMNS = np.array([0, 1, 2, 1, 0, 0]), np.array([0, 1, 2, 2, 2, 1])
BASIS = np.zeros((6, 3, 3))
BASIS[range(6), ROWS, COLUMNS] = BASIS[range(6), COLUMNS, ROWS] = 1

_SHORT_STEP = np.diag([0.5, 0.5, 0.5, 1, 1, 1])  # its Fisher information
_TOLERANCE = 1e-4  # the error of a step's log density, above which the series is summed
_ROUGH = 0.02  # the same for the Hessian, which only sets the width of intervals
_SAMPLE = 4000  # steps, which give the width of an interval to about 1%
_DIFFERENCE = 3e-3


class Likelihood(NamedTuple):
    """The log density of each step with respect to uniform rotations, its error and its scores."""

    log_density: np.ndarray
    error: np.ndarray
    scores: np.ndarray  # (6, steps)
    long: np.ndarray  # the steps for which the series was tried

    @classmethod
    def of(
        cls,
        factor: np.ndarray,
        steps: Steps,
        tolerance: float = _TOLERANCE,
        long: np.ndarray | None = None,
    ) -> "Likelihood":
        """Given `long`, each step keeps its formula, so that differences are smooth."""
        left, roots, right = np.linalg.svd(factor)
        axes, roots, back = left[:, ::-1], roots[::-1], right[::-1]
        # The scores of the axes divide by the gaps between principal values.
        values = roots**2
        for i in 1, 2:
            values[i] = max(values[i], values[i - 1] * (1 + 1e-6))
        turns = axes.T @ steps.turns.T
        rows, error = short_time.expansion(values, turns, steps.elapsed)
        if long is None:
            long = np.flatnonzero(error > tolerance)
        if len(long):
            summed, its_error = wigner.series(values, turns[:, long], steps.elapsed[long])
            is_better = its_error < error[long]
            better = long[is_better]
            rows[:, better], error[better] = summed[:, is_better], its_error[is_better]
        first, second, gradient = ROWS[3:], COLUMNS[3:], rows[4:]
        torques = gradient[first] * turns[second] - gradient[second] * turns[first]
        leverage = roots[first] * roots[second] / (values[first] - values[second])
        scores = np.vstack([values[:, None] * rows[1:4], leverage[:, None] * torques])
        return cls(rows[0], error, congruence(back).T @ scores, long)


class Maximum(NamedTuple):
    factor: np.ndarray
    likelihood: Likelihood
    information: np.ndarray  # observed, in the coordinates near `factor`
    converged: bool


def congruence(matrix: np.ndarray) -> np.ndarray:
    """The map from the six entries of S to those of matrix·S·matrixᵀ."""
    return (matrix @ BASIS @ matrix.T)[:, ROWS, COLUMNS].T


def maximise(steps: Steps) -> Maximum:
    """Climb from the moment estimate, until the observed information confirms a maximum."""
    factor, count = _moment_estimate(steps), len(steps.elapsed)
    here, information = Likelihood.of(factor, steps), count * _SHORT_STEP
    if count > 2 * _SAMPLE:  # the information then costs less than the steps that it saves
        information = _information(factor, steps)
    for attempt in range(4):
        start, (factor, here) = factor, _climbed(factor, steps, here, information)
        if attempt and factor is start:
            break
        information, score = _information(factor, steps), here.scores.sum(1)
        if score @ np.linalg.solve(information, score) < 0.01:
            return Maximum(factor, here, information, True)
    return Maximum(factor, here, information, False)


def _climbed(
    factor: np.ndarray, steps: Steps, here: Likelihood, information: np.ndarray
) -> tuple[np.ndarray, Likelihood]:
    """BFGS, until the next move would be about a hundredth of a standard error."""
    for _ in range(30):
        score = here.scores.sum(1)
        move = np.linalg.solve(information, score)
        if score @ move < 3e-4:
            break
        move /= max(1, abs(move).max())
        for _ in range(6):
            there = Likelihood.of(_moved(factor, move), steps)
            # The slack allows for steps that change from one formula to the other.
            if there.log_density.sum() > here.log_density.sum() - 0.01:
                break
            move /= 3
        else:
            break
        change, expected = score - there.scores.sum(1), information @ move
        if change @ move > 1e-3 * (expected @ move):
            learnt = np.outer(change, change) / (change @ move)
            information = information + learnt - np.outer(expected, expected) / (expected @ move)
        factor, here = _moved(factor, move), there
    return factor, here


def _information(factor: np.ndarray, steps: Steps) -> np.ndarray:
    """The negative Hessian, from differences of the scores. A flat direction gets almost none."""
    count = len(steps.elapsed)
    for size in min(count, _SAMPLE), count:
        chosen = np.random.default_rng(0).permutation(count)[:size]
        sample = Steps(*(column[chosen] for column in steps))
        base = Likelihood.of(factor, sample, _ROUGH)
        nearby = (_moved(factor, move) for move in _DIFFERENCE * np.eye(6))
        moved = (Likelihood.of(near, sample, long=base.long) for near in nearby)
        changes = np.array([base.scores.mean(1) - there.scores.mean(1) for there in moved])
        levels, directions = np.linalg.eigh((changes + changes.T) / (2 * _DIFFERENCE))
        if size == count or levels[0] > 0.05:  # a sample cannot measure a weak curvature
            break
    return (directions * np.maximum(count * levels, 1e-3)) @ directions.T


def _moved(factor: np.ndarray, move: np.ndarray) -> np.ndarray:
    levels, directions = np.linalg.eigh(np.tensordot(move, BASIS, 1))
    return factor @ (directions * np.exp(levels / 2)) @ directions.T


def _moment_estimate(steps: Steps) -> np.ndarray:
    """A start from ⟨R⟩ = exp(−(tr D − D)·t), which need not give a positive definite tensor."""
    angle = np.linalg.norm(steps.turns, axis=1)
    weights = 1 / steps.elapsed
    squares, axes = np.linalg.eigh((steps.turns.T * weights) @ steps.turns / len(angle))
    if squares[0] <= 1e-12 * squares[2]:
        raise ValueError(
            "orientations never turn about some axis of the body, so no positive definite tensor "
            "fits them: give orientations that were measured in all three angles"
        )
    # Each diagonal entry of 1 − R is twice the quaternion's squares along the other two axes.
    parts = (steps.turns @ axes * np.sinc(angle / (2 * np.pi))[:, None] / 2) ** 2
    lost = 2 * weights @ (parts.sum(1, keepdims=True) - parts)
    lost = np.minimum(lost, 0.95 * weights.sum())
    rates = np.zeros(3)
    for _ in range(8):  # Newton's method rises steadily to the root of a concave function
        decayed = np.expm1(-rates[:, None] * steps.elapsed)
        rates += (lost + decayed @ weights) / (1 + decayed).sum(1)
    return axes * np.sqrt(np.maximum(rates.sum() / 2 - rates, squares / 8))
