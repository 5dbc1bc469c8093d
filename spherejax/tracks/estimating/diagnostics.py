"""Evidence on whether the tracks are Brownian, and what it says in words."""

import math
from typing import NamedTuple

import numpy as np

from spherejax.tracks.data import Tracks, named_rows
from spherejax.tracks.estimating.kernel import log_survival
from spherejax.tracks.estimating.likelihood import Pairs
from spherejax.tracks.estimating.uncertainty import Fit

_LAGS = (1, 2, 4, 8, 16, 32, 64)
_FEWEST_PAIRS = 10
_LONGEST_TAU = 2.5  # beyond it a lag says so little that its interval cannot be trusted
_MOST_STEPS = 20_000
# A fault is named only if it is both beyond chance and large enough to matter.
_SURE = 3.0
_FACTOR = 1.15
_MISPLACED = 0.05


class ByLag(NamedTuple):
    """D from the fixes that are `lag` apart alone, with the position error held as pooled."""

    lag: np.ndarray
    time: np.ndarray  # the median time between those fixes
    diffusivity: np.ndarray
    interval: np.ndarray


class Quantiles(NamedTuple):
    """Sorted steps, as the √(−2 log P(longer)) of each, beside what the model expects."""

    expected: np.ndarray
    observed: np.ndarray


def diagnose(
    tracks: Tracks, pooled: Fit, each: Fit
) -> tuple[ByLag, Quantiles, np.ndarray, list[str]]:
    steps = Pairs.of(tracks, [1])
    tau = steps.tau(pooled.value)
    chosen = np.linspace(0, len(tau) - 1, min(len(tau), _MOST_STEPS)).round().astype(int)
    observed = np.sort(np.sqrt(-2 * log_survival(steps.theta[chosen], tau[chosen])))
    expected = np.sqrt(-2 * np.log1p(-(np.arange(len(chosen)) + 0.5) / len(chosen)))
    quantiles = Quantiles(expected, observed)
    by_lag, trend = _against_lag(tracks, pooled)
    long_steps = steps.last[_far_too_long(steps.theta, tau)]
    jumps = _jumps(tracks, long_steps, len(tau))
    findings = trend, _shape(quantiles), jumps, _variety(pooled, each)
    return by_lag, quantiles, long_steps, [finding for finding in findings if finding]


def _against_lag(tracks: Tracks, pooled: Fit) -> tuple[ByLag, str | None]:
    rows, trend = [], None
    for lag in _LAGS:
        pairs = Pairs.of(tracks, [lag], overlap=1)
        if lag > 1 and (
            len(pairs.theta) < _FEWEST_PAIRS or np.median(pairs.tau(pooled.value)) > _LONGEST_TAU
        ):
            break
        fit = Fit.of(pairs, tracks.time, pooled.value[1, 0])
        if lag > 1 and fit.mixed[0]:
            break
        rate = fit.value[0, 0]
        rows.append((lag, np.median(pairs.elapsed), rate, fit.interval()[0, 0]))
        if lag > 1 and _differ(fit, pooled)[0]:
            verb, cause = "rises", "directed or persistent"
            if rate < pooled.value[0, 0]:
                verb, cause = "falls", "confined, or returns to the same places"
            trend = (
                f"D {verb} with the lag, to {rate * tracks.radius**2 / 2:.3g} {tracks.unit} over "
                f"{lag} steps: the motion is {cause}."
            )
    lags, times, rates, limits = map(np.array, zip(*rows, strict=True))
    return ByLag(lags, times, rates * tracks.radius**2 / 2, limits * tracks.radius**2 / 2), trend


def _shape(quantiles: Quantiles) -> str | None:
    expected, observed = (-np.expm1(-(score**2) / 2) for score in quantiles)
    worst = np.argmax(abs(expected - observed))
    # Kolmogorov's statistic passes 2/√n less than once in a thousand times.
    if abs(expected - observed)[worst] < max(2 / math.sqrt(len(expected)), _MISPLACED):
        return None
    return (
        f"The steps have the wrong distribution: {expected[worst]:.0%} are shorter than a length "
        f"that {observed[worst]:.0%} should be. Rests, bursts or errors of varying size do that."
    )


def _far_too_long(theta: np.ndarray, tau: np.ndarray) -> np.ndarray:
    """Which steps are, the worst first."""
    excess = theta**2 / (2 * tau)
    # One wild fix can inflate the fit until it looks ordinary. The shorter steps are not fooled.
    moving = excess[excess > 0]
    scale = min(1, 10 * np.quantile(moving, 0.7)) if len(moving) > 6 else 1
    long = np.flatnonzero(excess > scale * math.log(1e4 * len(theta)))
    return long[np.argsort(-excess[long], kind="stable")]


def _jumps(tracks: Tracks, ends: np.ndarray, count: int) -> str | None:
    if not ends.size:
        return None
    word = "line" if tracks.source else "index"
    where = "" if tracks.lines is None else f", ending at {named_rows(tracks.lines[ends], word)}"
    return (
        f"Steps far too long for diffusion: {ends.size:,} of {count:,}{where}. Such flights, "
        "outliers or wrong links distort the estimates."
    )


def _variety(pooled: Fit, each: Fit) -> str | None:
    differ = _differ(each, pooled)
    if differ.mean() <= 0.03:
        return None
    return f"The tracks do not share one D: it differs in {differ.sum():,} of {len(differ):,}."


def _differ(fit: Fit, pooled: Fit) -> np.ndarray:
    (low, high), (least, most) = fit.interval(_SURE)[0].T, pooled.interval(_SURE)[0, 0]
    rate, common = fit.value[0], pooled.value[0, 0]
    return ((low > most) & (rate > common * _FACTOR)) | ((high < least) & (rate < common / _FACTOR))
