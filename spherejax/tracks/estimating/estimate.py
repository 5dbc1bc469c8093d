"""From tracks to D and the position error, in the tracks' own units."""

import os
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from spherejax._core.public_api import public_host
from spherejax.tracks.data import Tracks, require_tracks
from spherejax.tracks.estimating import storage
from spherejax.tracks.estimating.diagnostics import ByLag, Quantiles, diagnose
from spherejax.tracks.estimating.fix_errors import (
    FixErrors,
    are_alike,
    are_misstated,
    describe_errors,
    differing_errors,
    median_errors,
    notes_on_errors,
)
from spherejax.tracks.estimating.isotropy import check_isotropy
from spherejax.tracks.estimating.likelihood import Pairs, maximise
from spherejax.tracks.estimating.state_space import StateSpace
from spherejax.tracks.estimating.turning import Turns, check_turns
from spherejax.tracks.estimating.uncertainty import Fit
from spherejax.tracks.path.errors import ErrorGroups

_LONGEST_LAG = 32
_MANY_STILL = 0.1  # a share of the steps
_PILOT = 200_000  # pairs, which are plenty for choosing the lags


class ByTrack(NamedTuple):
    """The estimates of single tracks. Two fixes cannot tell motion from error, and give NaN."""

    name: np.ndarray
    n_points: np.ndarray
    diffusivity: np.ndarray
    interval: np.ndarray
    position_error: np.ndarray
    position_error_interval: np.ndarray


@dataclass(frozen=True, eq=False)
class Estimate:
    """D and the position error along one axis, pooled over tracks, with 95% intervals.

    `misfit` has a sentence for each way in which the tracks are not Brownian, and `notes` one
    for each thing that was assumed or could not be found. `long_steps` indexes the fixes of
    `tracks` that end a step far too long for diffusion, the worst first. `turns` has the test
    of persistence: `n_turns`, `mean_cosine`, and the one that is `detectable` nine times in ten.

    If the fixes differ in error, `position_error` is that of the median fix, `lags` is empty, and
    `errors` is not None. It has `quality`, `n_points`, `position_error` and `interval` for each
    class, the `factor` on the errors of the `n_stated` fixes that state one, and `heavy_tails`.
    `ignored_errors` says that the stated errors were left out, because the data refute them.

    >>> import numpy as np, spherejax as sj
    >>> lon, lat = np.random.default_rng(0).normal(0, 0.1, (2, 200)).cumsum(1)
    >>> tracks = sj.tracks.from_lonlat(lon, lat, np.arange(200))
    >>> estimate = sj.tracks.estimate(tracks)
    >>> estimate.n_points, estimate.unit, estimate.misfit
    (200, 'km²/h', ())
    """

    diffusivity: float
    interval: tuple[float, float]
    unit: str
    position_error: float
    position_error_interval: tuple[float, float]
    n_tracks: int
    n_points: int
    lags: tuple[int, ...]
    misfit: tuple[str, ...]
    notes: tuple[str, ...]
    by_track: ByTrack = field(repr=False)
    by_lag: ByLag = field(repr=False)
    quantiles: Quantiles = field(repr=False)
    tracks: Tracks | None = field(default=None, repr=False)
    long_steps: np.ndarray | None = field(default=None, repr=False)
    turns: Turns | None = field(default=None, repr=False)
    errors: FixErrors | None = field(default=None, repr=False)
    ignored_errors: bool = field(default=False, repr=False)

    @property
    def verdict(self) -> str:
        """A short sentence on whether the tracks are Brownian."""
        if self.misfit:
            return "The Brownian model does not fit"
        if self.turns and self.turns.too_few:
            return "Too few fixes to tell whether the motion is Brownian"
        if self.interval[0] == 0:
            return "The fixes show too little motion to tell whether it is Brownian"
        return "No departure from Brownian motion was found"

    @public_host
    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the estimate atomically, as `spherejax tracks` does.

        Args:
            path: a .json file for all of it, or a .csv file for a row a track.

        >>> import numpy as np, spherejax as sj
        >>> lon, lat = np.random.default_rng(0).normal(0, 0.1, (2, 200)).cumsum(1)
        >>> sj.tracks.estimate(sj.tracks.from_lonlat(lon, lat, np.arange(200))).save("tracks.json")
        """
        storage.save(path, self)


@public_host
def estimate(tracks: Tracks) -> Estimate:
    """Fit D and the position error by maximum likelihood with the exact kernel.

    If all fixes share one error σ along each axis, the likelihood is that of pairs of fixes at
    several lags: their distance follows the kernel at τ = (2·D·Δt + 2σ²)/R². If the fixes state
    their errors or have classes of quality, it is that of a hidden path, with an error for each.

    Args:
        tracks: from `read`, `from_lonlat` or `from_xyz`.

    >>> import numpy as np, spherejax as sj
    >>> lon, lat = np.random.default_rng(0).normal(0, 0.1, (2, 200)).cumsum(1)
    >>> tracks = sj.tracks.from_lonlat(lon, lat, np.arange(200))
    >>> low, high = sj.tracks.estimate(tracks).interval
    >>> low < (0.1 * 111.2) ** 2 / 2 < high  # steps of 0.1° an hour, in km²/h
    True
    """
    require_tracks(tracks)
    steps = Pairs.of(tracks, (1, 2))
    if not steps.theta.any():
        raise ValueError("no track ever moves, so there is no diffusion to measure")
    fitted = _fit(tracks, steps)
    pooled, each, notes = fitted.pooled, fitted.each, [*tracks.notes, *fitted.notes]
    n_points = np.bincount(tracks.track)
    diffusivity, interval = (a[0] for a in _diffusivity(pooled, tracks))
    error, error_interval = (a[0] for a in fitted.error)
    by_track = [*_diffusivity(each, tracks), *(a.copy() for a in fitted.error_by_track)]
    for column in by_track:
        column[n_points < 3] = np.nan
    if pooled.decorrelated[0]:
        notes.append(
            "Successive fixes are no closer than random points of the sphere, so these tracks "
            "do not determine D: take fixes more often."
        )
    if (still := np.mean(steps.theta[steps.last - steps.first == 1] == 0)) > _MANY_STILL:
        notes.append(
            f"{still:.0%} of the steps have no length, as when coordinates are rounded or a tag "
            "repeats its last fix. That biases D and the errors: keep fixes that are further apart."
        )
    by_lag, quantiles, long_steps, misfit = diagnose(tracks, pooled, each, fitted.hidden)
    turns, persistence = check_turns(tracks)
    misfit += filter(None, [persistence, check_isotropy(tracks)])
    if turns.too_few and not misfit:
        notes.append(
            f"Too few turns ({turns.n_turns}) to tell whether the motion is Brownian: even strong "
            "persistence could go unnoticed."
        )
    return Estimate(
        diffusivity=float(diffusivity),
        interval=tuple(interval.tolist()),
        unit=tracks.unit,
        position_error=float(error),
        position_error_interval=tuple(error_interval.tolist()),
        n_tracks=len(n_points),
        n_points=len(tracks.time),
        lags=fitted.lags,
        misfit=tuple(misfit),
        notes=tuple(notes),
        by_track=ByTrack(tracks.names, n_points, *by_track),
        by_lag=by_lag,
        quantiles=quantiles,
        tracks=tracks,
        long_steps=long_steps,
        turns=turns,
        errors=fitted.errors,
        ignored_errors=fitted.ignored_errors,
    )


class _Fitted(NamedTuple):
    """The fits of all tracks together and of each. An error is a value and its interval."""

    pooled: Fit
    each: Fit
    error: tuple[np.ndarray, np.ndarray]
    error_by_track: tuple[np.ndarray, np.ndarray]
    notes: list[str]
    lags: tuple[int, ...] = ()
    errors: FixErrors | None = None
    hidden: StateSpace | None = None
    ignored_errors: bool = False


def _fit(tracks: Tracks, short_pairs: Pairs) -> _Fitted:
    groups = differing_errors(tracks)
    if groups is None:
        return _by_pairs(tracks, short_pairs)
    fit = StateSpace(tracks, groups)
    if are_alike(tracks, groups, fit):
        fitted = _by_pairs(tracks, short_pairs)
        note = "The fixes show no difference in error between their classes, so all were given one."
        return fitted._replace(notes=[note, *fitted.notes])
    if not are_misstated(tracks, groups, fit):
        return _by_hidden_path(tracks, groups, fit)
    fitted = _fit(replace(tracks, error=None), short_pairs)
    note = (
        "The stated errors do not match the scatter of the fixes, so they were ignored. Check "
        "their unit, and that they are position errors (see --error)."
    )
    return fitted._replace(notes=[note, *fitted.notes], ignored_errors=True)


def _by_pairs(tracks: Tracks, short_pairs: Pairs) -> _Fitted:
    """The fit if all fixes share one unknown error."""
    lags, pairs = _informative_pairs(tracks, short_pairs)
    pooled = Fit.of(pairs, tracks.time)
    each = pooled if len(tracks.names) == 1 else Fit.of(pairs.by_track(tracks), tracks.time)
    error, by_track = (
        (np.sqrt(fit.value[1] / 2) * tracks.radius, np.sqrt(fit.interval()[1] / 2) * tracks.radius)
        for fit in (pooled, each)
    )
    notes = []
    if not pairs.can_fit_offset()[0]:
        error[0][:] = np.nan
        notes.append(
            "Single steps of one duration cannot tell position error from motion: the error was "
            "taken as zero, so D may be too high."
        )
    return _Fitted(pooled, each, error, by_track, notes, lags)


def _by_hidden_path(tracks: Tracks, groups: ErrorGroups, fit: StateSpace) -> _Fitted:
    errors = describe_errors(tracks, groups, fit)
    error, by_track = (median_errors(tracks, groups, fit, k * tracks.track) for k in (0, 1))
    notes = notes_on_errors(tracks, errors, fit)
    return _Fitted(fit.pooled, fit.each, error, by_track, notes, (), errors, fit)


def _informative_pairs(tracks: Tracks, pairs: Pairs) -> tuple[tuple[int, ...], Pairs]:
    """Choose the lags, and return them with their pairs of fixes. `pairs` has lags 1 and 2.

    Lags 1 and 2 are used if the tracks are long enough. The lag then keeps doubling while the
    position error exceeds the motion over it.
    """
    pilot = pairs.sample(_PILOT)
    (rate,), (offset,) = maximise(pilot, pilot.can_fit_offset())[0]
    step = rate * np.median(pairs.elapsed[pairs.last - pairs.first == 1])
    longest = min(_LONGEST_LAG, int(np.bincount(tracks.track).max()) - 1)
    lags = [1]
    while 2 * lags[-1] <= longest and (len(lags) < 2 or lags[-1] * step < offset):
        lags.append(2 * lags[-1])
    return tuple(lags), Pairs.of(tracks, lags) if len(lags) > 2 else pairs


def _diffusivity(fit: Fit, tracks: Tracks) -> tuple[np.ndarray, np.ndarray]:
    """D and its interval, in the tracks' units."""
    return fit.value[0] * tracks.radius**2 / 2, fit.interval()[0] * tracks.radius**2 / 2
