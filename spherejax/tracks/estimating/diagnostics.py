"""Tests of whether tracks are Brownian, with a sentence for each departure that they find."""

import math
from typing import NamedTuple

import numpy as np

from spherejax.tracks.data import Tracks, named_rows
from spherejax.tracks.estimating.likelihood import Pairs
from spherejax.tracks.estimating.state_space import StateSpace
from spherejax.tracks.estimating.uncertainty import Fit
from spherejax.tracks.path.frames import heading
from spherejax.tracks.path.kernel import log_survival

_LAGS = (1, 2, 4, 8, 16, 32, 64)
_FEWEST_PAIRS = 10
_LONGEST_TAU = 2.5  # a longer lag carries too little information for its interval to be trusted
_MOST_STEPS = 20_000
# A departure is reported only if it is both statistically significant and large enough to matter.
_LEAST_CDF_ERROR = 0.05
_LEAST_CDF_ERROR_OF_T = 0.2  # weights fitted to the same steps distort their distribution by 0.12
_STRAY_WEIGHT = 0.2  # that of a fix which is five scales of its t law away
_PARALLEL = 0.5  # radians
_EXCURSION_LEVEL = 0.05  # of the Poisson test of how many such pairs there are


class ByLag(NamedTuple):
    """D fitted to each lag alone, with the position error fixed at its pooled value."""

    lag: np.ndarray
    time: np.ndarray  # the median time between those fixes
    diffusivity: np.ndarray
    interval: np.ndarray


class Quantiles(NamedTuple):
    """A Q-Q plot of the steps against the model. A step's score is √(−2 log P(longer step))."""

    expected: np.ndarray
    observed: np.ndarray


def diagnose(
    tracks: Tracks, pooled: Fit, each: Fit, hidden: StateSpace | None
) -> tuple[ByLag, Quantiles, np.ndarray, list[str]]:
    """Test the fit of all tracks together (`pooled`), given the fits of single tracks (`each`).

    `hidden` is the model behind them if the fixes differ in error.
    Returns D against lag, the quantiles of the steps, the indices of the fixes that end an outlying
    step, and a sentence for each departure from Brownian motion.
    """
    steps = Pairs.of(tracks, [1])
    theta, tau = hidden.steps() if hidden else (steps.theta, steps.tau(pooled.value))
    subsample = np.linspace(0, len(tau) - 1, min(len(tau), _MOST_STEPS)).round().astype(int)
    observed = np.sort(np.sqrt(-2 * log_survival(theta[subsample], tau[subsample])))
    expected = np.sqrt(-2 * np.log1p(-(np.arange(len(subsample)) + 0.5) / len(subsample)))
    quantiles = Quantiles(expected, observed)
    by_lag, trend = _against_lag(tracks, pooled, hidden)
    long_steps = steps.last[_outliers(theta, tau)]
    jumps = _describe_outliers(tracks, long_steps, len(tau))
    least = _LEAST_CDF_ERROR_OF_T if hidden and hidden.heavy_tails else _LEAST_CDF_ERROR
    mixed = _heterogeneity(pooled, each, hidden)
    trips = _excursions(tracks, *hidden.residuals()) if hidden and hidden.heavy_tails else None
    findings = trend, _distribution_misfit(quantiles, least), jumps, mixed, trips
    return by_lag, quantiles, long_steps, [finding for finding in findings if finding]


def _against_lag(
    tracks: Tracks, pooled: Fit, hidden: StateSpace | None
) -> tuple[ByLag, str | None]:
    """Fit D at each lag, and describe the trend if it departs from the pooled value."""
    rows, trend = [], None
    for lag in _LAGS:
        pairs = Pairs.of(tracks, [lag], overlap=1)
        tau = pooled.value[0] * pairs.elapsed if hidden else pairs.tau(pooled.value)
        if lag > 1 and (len(tau) < _FEWEST_PAIRS or np.median(tau) > _LONGEST_TAU):
            break
        fit = hidden.at_lag(lag) if hidden else Fit.of(pairs, tracks.time, pooled.value[1, 0])
        if lag > 1 and fit.decorrelated[0]:
            break
        rate = fit.value[0, 0]
        rows.append((lag, np.median(pairs.elapsed), rate, fit.interval()[0, 0]))
        if lag > 1 and fit.differs_from(pooled)[0]:
            verb, cause = "rises", "directed or persistent"
            if rate < pooled.value[0, 0]:
                verb, cause = "falls", "confined, or returns to the same places"
            trend = (
                f"D {verb} with the lag, to {rate * tracks.radius**2 / 2:.3g} {tracks.unit} over "
                f"{lag} steps: the motion is {cause}."
            )
    lags, times, rates, limits = map(np.array, zip(*rows, strict=True))
    return ByLag(lags, times, rates * tracks.radius**2 / 2, limits * tracks.radius**2 / 2), trend


def _distribution_misfit(quantiles: Quantiles, least: float) -> str | None:
    """Describe the misfit if the step lengths fail a Kolmogorov-Smirnov test."""
    expected, observed = (-np.expm1(-(score**2) / 2) for score in quantiles)
    worst = np.argmax(abs(expected - observed))
    # Under the model, the statistic exceeds 2/√n less than once in a thousand times.
    if abs(expected - observed)[worst] < max(2 / math.sqrt(len(expected)), least):
        return None
    return (
        f"The steps have the wrong distribution: {expected[worst]:.0%} are shorter than a length "
        f"that {observed[worst]:.0%} should be. Rests, bursts or errors of varying size do that."
    )


def _outliers(theta: np.ndarray, tau: np.ndarray) -> np.ndarray:
    """The indices of the steps that are far too long for diffusion, the worst first."""
    excess = theta**2 / (2 * tau)
    # One outlier can inflate the fitted τ enough to hide itself, so rescale by a robust quantile.
    moving = excess[excess > 0]
    scale = min(1, 10 * np.quantile(moving, 0.7)) if len(moving) > 6 else 1
    long = np.flatnonzero(excess > scale * math.log(1e4 * len(theta)))
    return long[np.argsort(-excess[long], kind="stable")]


def _describe_outliers(tracks: Tracks, ends: np.ndarray, count: int) -> str | None:
    if not ends.size:
        return None
    where = _where(tracks, ends, ", ending at ")
    return (
        f"Steps far too long for diffusion: {ends.size:,} of {count:,}{where}. Such flights, "
        "outliers or wrong links distort the estimates."
    )


def _excursions(tracks: Tracks, residuals: np.ndarray, weights: np.ndarray) -> str | None:
    """Describe the misfit if successive stray fixes leave the path in one direction too often."""
    from scipy.special import pdtrc

    is_stray = weights < _STRAY_WEIGHT
    is_parallel = np.cos(np.diff(heading(residuals))) > math.cos(_PARALLEL)
    pairs = np.flatnonzero(
        is_stray[:-1] & is_stray[1:] & is_parallel & (np.diff(tracks.track) == 0)
    )
    by_chance = len(weights) * is_stray.mean() ** 2 * _PARALLEL / math.pi
    if not pairs.size or pdtrc(pairs.size - 1, by_chance) > _EXCURSION_LEVEL:
        return None
    return (
        "Successive fixes leave the track in one direction, and were taken for strays"
        f"{_where(tracks, np.union1d(pairs, pairs + 1), ': ')}. If those are real excursions, the "
        "smoothed track cuts them short."
    )


def _where(tracks: Tracks, fixes: np.ndarray, lead: str) -> str:
    name = tracks.row_name or ("line {}" if tracks.source else "index {}")  # old pickles have none
    return "" if tracks.lines is None else lead + named_rows(tracks.lines[fixes], name)


def _heterogeneity(pooled: Fit, each: Fit, hidden: StateSpace | None) -> str | None:
    """Describe the misfit if the hidden model finds one, or else over 3% of the tracks differ."""
    differ = hidden.differs if hidden else each.differs_from(pooled)
    if differ.mean() <= (0 if hidden else 0.03):
        return None
    return f"The tracks do not share one D: it differs in {differ.sum():,} of {len(differ):,}."
