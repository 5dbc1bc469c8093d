"""D and the errors together, by the likelihood of the hidden path, where fixes differ in error.

The maximum is found by the average-information method of variance components.
"""

from dataclasses import replace

import numpy as np

from spherejax._core.groups import places_within
from spherejax.tracks.data import Tracks
from spherejax.tracks.estimating.uncertainty import Fit, is_decorrelated, sandwich
from spherejax.tracks.path.errors import (
    DEGREES_OF_FREEDOM,
    ErrorGroups,
    student_gain,
    student_penalty,
    student_weights,
)
from spherejax.tracks.path.frames import trace
from spherejax.tracks.path.likelihood import Likelihood, Unrolled

_MOST_ROUNDS, _MOST_HALVINGS, _MOST_CORRECTIONS, _MOST_REFITS = 200, 30, 6, 6
_CONVERGED_GAIN = 1e-3  # in log likelihood, which is a move of 0.05 standard errors
EVIDENCE = 2.0  # the log likelihood by which one model of the errors must beat another
_BLOCKS, _SHORTEST_BLOCK = 20, 50
_LEVEL = 1e-3  # of the test of whether tracks share a rate
_WRONG_UNIT = 0.01  # a factor on stated variances that no convention of tag makers explains


class StateSpace:
    """`pooled` has the rate, then the coefficients of the errors. `each` has each track's rate.

    `differs` masks the tracks that do not share the pooled rate. `gaussian_rate` is that rate if
    the errors are Gaussian, so that no fix is taken for a stray.
    """

    pooled: Fit

    def __init__(self, tracks: Tracks, groups: ErrorGroups) -> None:
        self._tracks, self._groups, self._timed = tracks, groups, tracks
        data = _unrolled(tracks, groups)
        self._fit_errors(data)
        self.each = self.pooled if len(tracks.names) == 1 else self._rates(data, self._best.weights)
        self.differs = np.zeros(len(tracks.names), bool)
        if len(tracks.names) > 1 and self._has_several_rates(data):
            self._refit_errors(data)
            # The difference itself widens the pooled interval, so only the value is compared.
            self.differs = self.each.differs_from(self.pooled._replace(deviation=np.zeros((1, 1))))

    def _has_several_rates(self, data: Unrolled) -> bool:
        """A likelihood-ratio test of a rate for each track, in sum and for the most unusual one."""
        from scipy.special import chdtri

        own = Likelihood(data, self._best.value, self._best.weights, self.each.value[0])
        ratios, count = 2 * data.total(own.terms - self._best.terms), len(data.n_steps)
        return bool(
            ratios.sum() > chdtri(count, _LEVEL) or ratios.max() > chdtri(1, _LEVEL / count)
        )

    def _refit_errors(self, data: Unrolled) -> None:
        """Give each track its own rate, or else the steps of fast ones would pass for errors.

        Each track's clock is scaled by its rate, so that one rate serves for all again.
        """
        tracks = self._tracks
        for _ in range(_MOST_REFITS):
            before, scales = self.pooled.value[1:], _relative_rates(self.each, data.n_steps)
            self._timed = replace(tracks, time=tracks.time * scales[tracks.track])
            self._fit_errors(_unrolled(self._timed, self._groups))
            self.each = self._rates(data, self._best.weights)
            if (abs(self.pooled.value[1:] - before) <= self.pooled.deviation[1:]).all():
                break
        rate = self._common_rate(np.ones(len(tracks.time), bool))
        value, deviation, growth = (
            np.r_[new, old[1:]] for new, old in zip(rate[:3], self.pooled[:3], strict=True)
        )
        self.pooled = Fit(value, deviation, growth, rate.decorrelated)

    def _fit_errors(self, data: Unrolled) -> None:
        groups, free = self._groups, np.ones(len(self._groups.sizes) + 1, bool)
        self._fit(data, free)
        # This fit has a free factor on the stated errors, whether or not the factor is then used.
        self.with_factor, self._free_best = self.pooled, (self._best, self.heavy_tails)
        self.is_rescaled = groups.has_stated and _overrules_stated(self._best, self.pooled)
        if groups.has_stated and not self.is_rescaled:
            free[-1] = False
            self._fit(data, free)
        inverse = np.linalg.inv(_information(self._best, free, self.heavy_tails)[1])
        scale = self.pooled.deviation[free, 0] / np.sqrt(np.diag(inverse))
        covariance = np.zeros((len(free), len(free)))
        covariance[np.ix_(free, free)] = inverse * np.outer(scale, scale)
        self._error_covariance = covariance[1:, 1:]

    def _fit(self, data: Unrolled, free: np.ndarray) -> None:
        start = _first_guess(data, self._groups, free)
        self._best, self.heavy_tails, self.gaussian_rate = _best_tails(data, start, free)
        self.pooled = _with_intervals(self._best, free, self.heavy_tails)

    def rival(self, groups: ErrorGroups) -> tuple[np.ndarray, float]:
        """The variances of these other classes, and the log likelihood that they gain."""
        data, free = _unrolled(self._timed, groups), np.ones(len(groups.sizes) + 1, bool)
        best, heavy, _ = _best_tails(data, _first_guess(data, groups, free), free)
        return best.value[1:], _log_likelihood(best, heavy) - _log_likelihood(*self._free_best)

    def steps(self) -> tuple[np.ndarray, np.ndarray]:
        """A length and a τ for each step, which follow the kernel if the model is right."""
        chain = self._best.chain
        tau = trace(chain.blocks)[chain.linked] / 2
        return np.minimum(np.sqrt(tau * chain.innovation_squares()[chain.linked]), np.pi), tau

    def residuals(self) -> tuple[np.ndarray, np.ndarray]:
        """Each fix's offset from the path in the unrolled plane, and the weight that it got."""
        return self._best.chain.residuals(), self._best.weights

    def at_lag(self, lag: int) -> Fit:
        """The rate from every lag-th fix alone, with the errors of the pooled fit."""
        kept = places_within(np.bincount(self._tracks.track)) % lag == 0
        return self._common_rate(kept) if lag > 1 else self.pooled

    def _common_rate(self, kept: np.ndarray) -> Fit:
        data = Unrolled(self._tracks, self._groups, np.zeros(len(kept), int), kept)
        return self._rates(data, self._best.weights[kept])

    def _rates(self, data: Unrolled, weights: np.ndarray) -> Fit:
        """Fit each owner's rate by Fisher scoring with backtracking."""
        value = self._best.value

        def model(rates: np.ndarray) -> np.ndarray:
            point = Likelihood(data, value, weights, rates)
            squares = (point.rate_direction * point.chain.solve(point.rate_direction)).sum(1)
            return np.stack([*map(data.total, (point.terms, point.rate_scores, squares / 2))])

        typical = data.total(data.theta**2) / data.total(data.elapsed) / 2
        rates, step_scale = np.minimum(typical, value[0]), np.ones(len(typical))
        best = model(rates)
        for _ in range(_MOST_ROUNDS):
            step = np.maximum(best[1] / best[2].clip(1e-100), -rates) * step_scale
            if (step * best[1] < _CONVERGED_GAIN).all():
                break
            trial = model(rates + step)
            better = trial[0] >= best[0]
            rates, best = rates + step * better, np.where(better, trial, best)
            step_scale = np.where(better, np.minimum(2 * step_scale, 1), step_scale / 4)
        information = best[2].clip(1e-100)
        point = Likelihood(data, value, weights, rates)
        # The errors were held fixed, so their uncertainty is added by the delta method.
        slopes = point.cross_information() / information[:, None]
        of_errors = (slopes @ self._error_covariance * slopes).sum(1).clip(0)
        scatter = _scatter(data, point.rate_scores)
        deviation = np.sqrt(np.maximum(scatter / information, 1) / information + of_errors)
        decorrelated = is_decorrelated(best[0], data.n_steps)
        return _as_fit(rates[None], deviation[None], data.n_steps[None], decorrelated)


def _unrolled(tracks: Tracks, groups: ErrorGroups) -> Unrolled:
    return Unrolled(tracks, groups, tracks.track, np.ones(len(tracks.time), bool))


def _relative_rates(each: Fit, n_steps: np.ndarray) -> np.ndarray:
    """Each track's rate over the mean, kept above 0. Shrinking them would bias the errors down."""
    rates = np.maximum(each.value[0], each.deviation[0].clip(max=each.value[0].max()) / 10)
    return np.asarray(rates / np.average(rates, weights=n_steps))


def _first_guess(data: Unrolled, groups: ErrorGroups, free: np.ndarray) -> np.ndarray:
    """Share the typical squared step between motion and error."""
    moving = data.theta > 0
    square = np.median(data.theta[moving] ** 2)
    rate = square / 4 / np.median(data.elapsed[moving])
    guess = np.array([rate, *[square / 8] * len(groups.classes), *[1.0] * groups.has_stated])
    if groups.has_stated and free[-1]:
        # Errors in a wrong unit may exceed the sphere, and there the likelihood has no slope.
        stated = trace(data.shapes[data.group == len(groups.classes)])
        guess[-1] = square / max(np.median(stated), square)
    return guess


def _best_tails(
    data: Unrolled, start: np.ndarray, free: np.ndarray
) -> tuple[Likelihood, bool, float]:
    """The better fit, whether it has t errors, and the rate with Gaussian ones."""
    gaussian = _maximise(Likelihood(data, start, np.ones(len(data.group))), free, heavy=False)
    squares, rate = gaussian.left_out_squares(), float(gaussian.value[0])
    # For n values of χ² with 2 degrees, this ratio of moments is 2, with a deviation of 2/√n.
    if np.mean(squares**2) <= 2 * (1 + 1 / np.sqrt(len(squares))) * np.mean(squares) ** 2:
        return gaussian, False, rate
    student = _maximise(Likelihood(data, start, gaussian.weights), free, heavy=True)
    gain = _log_likelihood(student, heavy=True) - _log_likelihood(gaussian, heavy=False)
    return (_corrected(student, free), True, rate) if gain > EVIDENCE else (gaussian, False, rate)


def _log_likelihood(point: Likelihood, heavy: bool) -> float:
    return float(point.terms.sum() + (student_gain(point.chain, point.weights) if heavy else 0))


def _maximise(point: Likelihood, free: np.ndarray, heavy: bool) -> Likelihood:
    one_block, reached = np.zeros(len(point.weights), int), -np.inf
    for _ in range(_MOST_ROUNDS):
        if heavy:
            point = Likelihood(point.data, point.value, student_weights(point.chain, point.weights))
        gradient, step = point.scores(one_block)[free, 0], np.zeros(len(free))
        step[free] = _bounded_newton(point.value[free], gradient, *_information(point, free))
        if step[free] @ gradient > _CONVERGED_GAIN / 10:
            point = _line_search(point, step)
        before, reached = reached, point.terms.sum() + student_penalty(point.weights)
        if reached - before < _CONVERGED_GAIN:
            break
    return point


def _corrected(point: Likelihood, free: np.ndarray) -> Likelihood:
    """Remove the bias of variational Bayes, which takes some of the motion for error.

    These are Newton steps on the likelihood with each weight integrated out.
    """
    for _ in range(_MOST_CORRECTIONS):
        scale, correlation = _information(point, free, heavy=True)
        gradient = point.scores(np.zeros(len(point.weights), int))[free, 0]
        gain = student_gain(point.chain, point.weights)
        for k, nudge in enumerate(np.eye(len(free))[free] * (1e-3 / scale[:, None])):
            chain = Likelihood(point.data, point.value + nudge, point.weights).chain
            gradient[k] += (student_gain(chain, point.weights) - gain) / nudge.sum()
        value = point.value.copy()
        step = _bounded_newton(value[free], gradient, scale, correlation)
        if step @ gradient < 0.1:
            break
        value[free] += np.maximum(step, -value[free] / 2)
        for _ in range(3):
            point = Likelihood(point.data, value, student_weights(point.chain, point.weights))
    return point


def _line_search(point: Likelihood, step: np.ndarray) -> Likelihood:
    for halvings in range(_MOST_HALVINGS):
        trial = Likelihood(point.data, (point.value + step / 2**halvings).clip(0), point.weights)
        if trial.terms.sum() > point.terms.sum():
            return trial
    return point


def _bounded_newton(
    value: np.ndarray, gradient: np.ndarray, scale: np.ndarray, correlation: np.ndarray
) -> np.ndarray:
    """The step that maximises the quadratic model and leaves no parameter negative."""
    from scipy.optimize import nnls

    root = np.linalg.cholesky(correlation).T
    target = root @ (value * scale) + np.linalg.solve(root.T, gradient / scale)
    return np.asarray(nnls(root, target)[0] / scale - value)


def _information(
    point: Likelihood, free: np.ndarray, heavy: bool = False
) -> tuple[np.ndarray, np.ndarray]:
    """The roots of the information's diagonal, and the matrix divided by them, with a ridge."""
    information = point.information()[free][:, free]
    scale = np.sqrt(np.diag(information).clip(1e-100))
    correlation = information / np.outer(scale, scale) + 1e-8 * np.eye(len(scale))
    if heavy:  # t errors tell this much less about their scale than known weights would
        scale[1:] *= np.sqrt(DEGREES_OF_FREEDOM / (DEGREES_OF_FREEDOM + 4))
    return scale, correlation


def _with_intervals(point: Likelihood, free: np.ndarray, heavy: bool) -> Fit:
    """The larger of the model's variance and a block sandwich, as for pairs of fixes."""
    data, n_steps = point.data, point.data.n_steps.sum()
    length = max(len(data.group) // _BLOCKS, _SHORTEST_BLOCK)
    block = np.cumsum(places_within(data.n_steps + 1) % length == 0) - 1
    scale, correlation = _information(point, free, heavy)
    covariance = np.linalg.inv(correlation) / np.outer(scale, scale)
    influence, sizes = covariance @ point.scores(block)[free], np.bincount(block)
    scatter = np.concatenate([sandwich(row, sizes, 0 * sizes) for row in influence])
    deviation = np.zeros(len(free))
    deviation[free] = np.sqrt(np.maximum(np.diag(covariance), scatter))
    counts = np.r_[n_steps, np.bincount(data.group)]
    decorrelated = is_decorrelated(point.terms.sum(keepdims=True), n_steps)
    return _as_fit(point.value[:, None], deviation[:, None], counts[:, None], decorrelated)


def _scatter(data: Unrolled, scores: np.ndarray) -> np.ndarray:
    """The variance of each owner's total score, from the scatter between blocks of its steps."""
    scores, owner = scores[data.plane.linked], data.owner[data.plane.linked]
    length = np.maximum(data.n_steps // _BLOCKS, _SHORTEST_BLOCK)[owner]
    edges = np.flatnonzero(places_within(data.n_steps) % length == 0)
    return sandwich(np.add.reduceat(scores, edges), np.diff(edges, append=len(owner)), owner[edges])


def _as_fit(
    value: np.ndarray, deviation: np.ndarray, counts: np.ndarray, decorrelated: np.ndarray
) -> Fit:
    # A variance from n values has a relative error of about √(3/n), once others are fitted too.
    with np.errstate(all="ignore"):
        growth = np.fmin(deviation / value, np.sqrt(3 / (counts + 3)))
    return Fit(value, deviation, growth.clip(1e-6), decorrelated)


def _overrules_stated(point: Likelihood, pooled: Fit) -> bool:
    """Whether the data show that the stated errors need a factor.

    Persistent motion and correlated errors both pass for small errors. So a factor below 1 is
    believed only if the model then fits, or if it is so small that the unit must be wrong.
    """
    low, high = pooled.interval(3.0)[-1, 0]
    fits = np.median(point.left_out_squares()) > 0.75 * 2 * np.log(2)
    return bool(low > 1 or high < (1 if fits else _WRONG_UNIT))
