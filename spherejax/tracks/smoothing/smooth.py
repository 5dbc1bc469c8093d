"""`smooth`: from tracks and an estimate to the hidden path, in the tracks' own units."""

from dataclasses import replace
from typing import Any

import numpy as np

from spherejax._core.public_api import public_host
from spherejax._core.user_warnings import warn
from spherejax.tracks.data import Tracks, require_tracks
from spherejax.tracks.estimating.estimate import Estimate
from spherejax.tracks.estimating.estimate import estimate as fit_estimate
from spherejax.tracks.estimating.fix_errors import FixErrors
from spherejax.tracks.path.errors import ErrorGroups
from spherejax.tracks.path.frames import to_ellipse, trace
from spherejax.tracks.smoothing.posterior import Posterior
from spherejax.tracks.smoothing.result import Smoothed
from spherejax.tracks.smoothing.times import far_times, requested_times

_WIDEST_ERROR = 0.35  # radians; the path's posterior is no longer Gaussian beyond it
_SOME_DIFFER = 0.2  # a share of tracks well above the 5% whose intervals miss by chance


@public_host
def smooth(
    tracks: Tracks, estimate: Estimate | None = None, at: Any = None, *, clock: str | None = None
) -> Smoothed:
    """The most likely place of each track, and its uncertainty, at its fixes or at any times.

    The path is Brownian with the exact kernel, and each fix has its own error. Between fixes it is
    a Brownian bridge, and beyond the first and last it diffuses freely. The time is linear in the
    number of fixes. There is a warning if the tracks are not Brownian.

    Args:
        tracks: from `read`, `from_lonlat` or `from_xyz`.
        estimate: D and the errors, from `estimate`. By default it is fitted to these tracks.
        at: the times, as dates or as numbers like `tracks.time`. Each track gets all of them, in
            turn. A dict gives each named track its own. By default they are those of the fixes.
        clock: "input" if the numbers in `at` are like the times that you gave, and those differ
            from `tracks.time`; "tracks" to confirm that they are like `tracks.time`.

    >>> import numpy as np, spherejax as sj
    >>> lon, lat = np.random.default_rng(0).normal(0, 0.1, (2, 200)).cumsum(1)
    >>> path = sj.tracks.smooth(sj.tracks.from_lonlat(lon, lat, np.arange(200)), at=[10, 10.5])
    >>> path.points.shape, bool(path.error[0] < path.error[1])
    ((2, 3), True)
    """
    require_tracks(tracks)
    notes: list[str] = []
    track, time = requested_times(tracks, at, clock, notes)
    estimate = fit_estimate(tracks) if estimate is None else _checked(estimate, tracks)
    diffusivities, errors = _of_each_track(tracks, estimate)
    rates = 2 * diffusivities / tracks.radius**2
    plausible_rate = _plausible(rates)
    # A rate that may be 0 could pin the whole path to one place, which its regions would not show.
    rate = np.where(rates[:, 1] == 0, plausible_rate, rates[:, 0])
    heavy_tails = estimate.errors is not None and estimate.errors.heavy_tails
    trusted = replace(tracks, error=None) if estimate.ignored_errors else tracks
    likely, plausible = _fix_covariances(trusted, estimate.errors, errors)
    best, widening = Posterior.most_likely(tracks, rate, likely, heavy_tails)
    points = best.points(track, time)
    wider = Posterior(tracks, plausible_rate, plausible * widening[:, None, None], best.path)
    covariance = wider.covariances(track, time)
    notes += _doubts(estimate, plausible) + far_times(tracks, track, time)
    for note in notes:
        warn(note)
    return Smoothed(
        times=time,
        points=points,
        error=np.sqrt(trace(covariance).clip(0) / 2) * tracks.radius,
        ellipse=to_ellipse(covariance) * [tracks.radius, tracks.radius, 1],
        track=track,
        notes=tuple(notes),
        tracks=tracks,
    )


def _checked(estimate: object, tracks: Tracks) -> Estimate:
    if not isinstance(estimate, Estimate):
        raise TypeError(
            f"estimate must come from sj.tracks.estimate, got {type(estimate).__name__}. "
            "Times go in at="
        )
    if estimate.unit != tracks.unit:
        raise ValueError(f"estimate is in {estimate.unit}, but the tracks are in {tracks.unit}")
    if not 0 <= estimate.diffusivity < np.inf:
        raise ValueError(f"estimate must have a finite D ≥ 0, got {estimate.diffusivity}")
    return estimate


def _plausible(rows: np.ndarray) -> np.ndarray:
    """From rows of a variance and its interval: the variance and its error, added in quadrature.

    This widens a region as Student's t widens an interval. Without it, an error that the data
    cannot tell from 0 would give regions of no size.
    """
    variance, low, high = rows.T
    # An interval that is cut off at 0 shows the error only in its upper half.
    width = np.where(low > 0, high - low, 2 * (high - variance))
    return np.hypot(variance, np.where(np.isfinite(high), width, 0) / 4)


def _of_each_track(tracks: Tracks, estimate: Estimate) -> np.ndarray:
    """D and the position error, each with its interval, as an array of shape (2, tracks, 3).

    They are the pooled ones. If the tracks do not share one D, those that differ get their own.
    """
    names, _, *columns = estimate.by_track
    fitted, (low, high) = np.column_stack(columns), estimate.by_track.interval.T
    differs = (low > estimate.diffusivity) | (high < estimate.diffusivity)
    own = {}
    if len(names) > 1 and differs.mean() > _SOME_DIFFER and estimate.misfit:
        own = dict(zip(names[differs], fitted[differs], strict=True))
    pooled = [estimate.diffusivity, *estimate.interval]
    pooled += [estimate.position_error, *estimate.position_error_interval]
    rows = np.array([own.get(name, pooled) for name in tracks.names])
    return np.where(np.isnan(rows), 0, rows).reshape(-1, 2, 3).swapaxes(0, 1)


def _fix_covariances(
    tracks: Tracks, errors: FixErrors | None, of_tracks: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The most likely covariance of each fix, which sets the path, and one for its uncertainty."""
    groups = ErrorGroups.of(tracks)
    stated = groups.group == len(groups.classes)
    if errors is None:
        rows = np.where(stated[:, None], 1, of_tracks[tracks.track] / tracks.radius)
    else:
        fitted = np.column_stack([errors.position_error, errors.interval]) / tracks.radius
        known = dict(zip(errors.quality, fitted, strict=True))
        if unknown := [name for name in groups.classes if name not in known]:
            raise ValueError(
                f"estimate has no error for the class of quality {unknown[0]!r}: "
                "fit it to tracks that include such fixes"
            )
        rows = np.array([*map(known.get, groups.classes), [errors.factor] * 3])[groups.group]
    likely, plausible = rows[:, 0] ** 2, _plausible(rows**2)
    return likely[:, None, None] * groups.shapes, plausible[:, None, None] * groups.shapes


def _doubts(estimate: Estimate, errors: np.ndarray) -> list[str]:
    doubts = []
    if estimate.misfit:
        doubts.append(
            "The smoothed track assumes Brownian motion, which these tracks depart from, so its "
            "95% regions may hold the true place less often than that."
        )
    if not np.isfinite(estimate.interval[1]):
        doubts.append("The tracks set no upper limit on D, so the regions may be far too small.")
    if np.median(trace(errors)) / 2 > _WIDEST_ERROR**2:
        doubts.append(
            f"The fixes err by more than {_WIDEST_ERROR} of the sphere's radius, so the regions "
            "are only approximate."
        )
    return doubts
