"""From tracks to D and the position error, in the tracks' own units."""

import os
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from spherejax._core.public_api import public_host
from spherejax.tracks.data import Tracks
from spherejax.tracks.estimating import storage
from spherejax.tracks.estimating.diagnostics import ByLag, Quantiles, diagnose
from spherejax.tracks.estimating.likelihood import Pairs, maximise
from spherejax.tracks.estimating.uncertainty import Fit

_LONGEST_LAG = 32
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
    `tracks` that end a step far too long for diffusion, the worst first.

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

    The likelihood is that of pairs of fixes at several lags: their distance follows the kernel at
    τ = (2·D·Δt + 2σ²)/R², for an error σ along each axis.

    Args:
        tracks: from `read`, `from_lonlat` or `from_xyz`.

    >>> import numpy as np, spherejax as sj
    >>> lon, lat = np.random.default_rng(0).normal(0, 0.1, (2, 200)).cumsum(1)
    >>> tracks = sj.tracks.from_lonlat(lon, lat, np.arange(200))
    >>> low, high = sj.tracks.estimate(tracks).interval
    >>> low < (0.1 * 111.2) ** 2 / 2 < high  # steps of 0.1° an hour, in km²/h
    True
    """
    if not isinstance(tracks, Tracks):
        raise TypeError(
            "tracks must come from sj.tracks.read, from_lonlat or from_xyz, "
            f"got {type(tracks).__name__}"
        )
    lags, pairs = _informative_pairs(tracks)
    pooled = Fit.of(pairs, tracks.time)
    n_points = np.bincount(tracks.track)
    each = pooled if len(n_points) == 1 else Fit.of(pairs.by_track(tracks), tracks.time)
    diffusivity, interval, error, error_interval = (a[0] for a in _in_units(pooled, tracks.radius))
    by_track = _in_units(each, tracks.radius)
    for column in by_track:
        column[n_points < 3] = np.nan
    notes = list(tracks.notes)
    if not pairs.can_fit_offset()[0]:
        error = np.nan
        notes.append(
            "Single steps of one duration cannot tell position error from motion: the error was "
            "taken as zero, so D may be too high."
        )
    if pooled.decorrelated[0]:
        notes.append(
            "Successive fixes are no closer than random points of the sphere, so these tracks "
            "do not determine D: take fixes more often."
        )
    by_lag, quantiles, long_steps, misfit = diagnose(tracks, pooled, each)
    return Estimate(
        diffusivity=float(diffusivity),
        interval=tuple(interval.tolist()),
        unit=tracks.unit,
        position_error=float(error),
        position_error_interval=tuple(error_interval.tolist()),
        n_tracks=len(n_points),
        n_points=len(tracks.time),
        lags=lags,
        misfit=tuple(misfit),
        notes=tuple(notes),
        by_track=ByTrack(tracks.names, n_points, *by_track),
        by_lag=by_lag,
        quantiles=quantiles,
        tracks=tracks,
        long_steps=long_steps,
    )


def _informative_pairs(tracks: Tracks) -> tuple[tuple[int, ...], Pairs]:
    """Choose the lags, and return them with their pairs of fixes.

    Lags 1 and 2 are used if the tracks are long enough. The lag then keeps doubling while the
    position error exceeds the motion over it.
    """
    pairs = Pairs.of(tracks, (1, 2))
    if not pairs.theta.any():
        raise ValueError("no track ever moves, so there is no diffusion to measure")
    pilot = pairs.sample(_PILOT)
    (rate,), (offset,) = maximise(pilot, pilot.can_fit_offset())[0]
    step = rate * np.median(pairs.elapsed[pairs.last - pairs.first == 1])
    longest = min(_LONGEST_LAG, int(np.bincount(tracks.track).max()) - 1)
    lags = [1]
    while 2 * lags[-1] <= longest and (len(lags) < 2 or lags[-1] * step < offset):
        lags.append(2 * lags[-1])
    return tuple(lags), Pairs.of(tracks, lags) if len(lags) > 2 else pairs


def _in_units(fit: Fit, radius: float) -> list[np.ndarray]:
    """D, its interval, the position error and its interval, in the tracks' units."""
    diffusivity, variance = fit.value * radius**2 / 2
    interval, variance_interval = fit.interval() * radius**2 / 2
    return [diffusivity, interval, np.sqrt(variance), np.sqrt(variance_interval)]
