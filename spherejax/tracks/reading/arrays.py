"""Tracks from arrays of degrees, or of points near a sphere."""

from contextlib import suppress
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from spherejax._core.checks import Numbers, as_floats, is_traced, require, require_positive
from spherejax._core.masked_arrays import masked_as_missing
from spherejax._core.public_api import public_host
from spherejax.io.tables.dates import seconds_from_text
from spherejax.tracks.data import SECONDS, Clock, Tracks
from spherejax.tracks.reading.cleaning import Cleaner
from spherejax.tracks.reading.fixes import Fixes, ellipses
from spherejax.tracks.reading.precision import class_labels
from spherejax.tracks.reading.sphere_fit import fit_sphere
from spherejax.tracks.reading.times import unix_unit

EARTH_RADIUS = 6371.0088  # the mean radius in km


@public_host
@masked_as_missing("lon", "lat", "time", "track", "error", "quality")
def from_lonlat(
    lon: Numbers,
    lat: Numbers,
    time: Any,
    track: Any = None,
    *,
    radius: float | None = None,
    error: Numbers = None,
    quality: Any = None,
) -> Tracks:
    """Tracks from degrees east and north.

    Args:
        lon, lat: one entry for each fix. Fixes with NaN or a mask are dropped and counted.
        time: dates, durations or numbers of hours.
        track: a label for each fix; by default all are one track.
        radius: in km; by default the Earth's.
        error: the standard deviation along each axis in km, as one number or one for each fix; or
            rows of those along the major and the minor axis, and the major's bearing in degrees.
            NaN or 0 says that none is stated.
        quality: a class for each fix, such as its Argos location class.

    >>> import spherejax as sj
    >>> tracks = sj.tracks.from_lonlat([10, 10.1, 10.3], [50, 50.1, 50], [0, 1, 2])
    >>> tracks.points.shape, tracks.unit
    ((3, 3), 'km²/h')
    """
    lon, lat = _as_float64("lon", lon), _as_float64("lat", lat)
    if lon.ndim != 1 or lon.shape != lat.shape:
        raise ValueError(
            f"lon and lat must be vectors of one length, got shapes {lon.shape} and {lat.shape}"
        )
    require("lon", lon, lambda v: ~outside(v, 360), "in degrees, from -360 to 360")
    require("lat", lat, lambda v: ~outside(v, 90), "in degrees, from -90 to 90")
    radius = as_radius(radius)
    notes: list[str] = []
    fixes, dated = _fixes(len(lon), time, track, error, quality, notes)
    if dated:
        clock = fixes.clock and Clock(fixes.clock.origin / 3600, 1.0, "h")
        fixes = replace(fixes, time=fixes.time / 3600, clock=clock)
    elif unit := unix_unit(fixes.time):
        notes.append(
            f"The times were read as hours, but are as large as Unix times in {unit}. If they are "
            f"such, give them as dates: np.asarray(time, 'datetime64[{unit}]')."
        )
    tracks = tracks_from_degrees(lon, lat, fixes, radius)
    return replace(tracks, notes=(*notes, *tracks.notes))


def tracks_from_degrees(
    lon: np.ndarray, lat: np.ndarray, fixes: Fixes, radius: float | None
) -> Tracks:
    degrees = np.stack([lon, lat], 1)
    # A receiver with no fix writes zeros, for both coordinates or for one, or a pole.
    suspects = [(lon == 0) & (lat == 0), (lon == 0) | (lat == 0) | (abs(lat) == 90)]
    cleaner = Cleaner(unit_vectors(lon, lat), fixes, SECONDS["h"])
    cleaner.clean(degrees, suspects, divides=False)
    degrees = degrees[cleaner.rows]
    if (abs(degrees).max(0) <= [2 * np.pi, np.pi / 2]).all() and np.ptp(degrees) > 3:
        cleaner.notes.append(
            "Longitude and latitude were read as degrees, but are as small as radians."
        )
    return cleaner.tracks(radius or EARTH_RADIUS, None, "km", "h")


def unit_vectors(lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
    with np.errstate(invalid="ignore"):
        east, north = np.radians(lon % 360), np.radians(lat)
        ring = np.cos(north)
        return np.stack([ring * np.cos(east), ring * np.sin(east), np.sin(north)], 1)


@public_host
@masked_as_missing("points", "time", "track", "error", "quality")
def from_xyz(
    points: Numbers,
    time: Any,
    track: Any = None,
    *,
    radius: float | None = None,
    center: Numbers = None,
    error: Numbers = None,
    quality: Any = None,
) -> Tracks:
    """Tracks from rows of x, y, z near a sphere, onto which they are projected.

    Args:
        points: one row for each fix. Fixes with NaN or a mask are dropped and counted.
        time: numbers in any unit, or dates or durations, which count in seconds.
        track: a label for each fix; by default all are one track.
        radius, center: of the sphere. What is not given is fitted to the points.
        error, quality: as in `from_lonlat`, with errors in the unit of the points. North is +z.

    >>> import numpy as np, spherejax as sj
    >>> tracks = sj.tracks.from_xyz(2 * np.eye(3), [0, 1, 2], radius=2, center=[0, 0, 0])
    >>> tracks.points.shape, tracks.radius
    ((3, 3), 2.0)
    """
    points = _as_float64("points", points)
    if points.ndim != 2 or points.shape[1] != 3:
        raise ValueError(f"points must have one row of x, y, z a fix, got shape {points.shape}")
    notes: list[str] = []
    fixes, dated = _fixes(len(points), time, track, error, quality, notes)
    units = "length", "s" if dated else "time"
    tracks = tracks_from_points(points, fixes, as_radius(radius), center, units)
    return replace(tracks, notes=(*notes, *tracks.notes))


def tracks_from_points(
    points: np.ndarray,
    fixes: Fixes,
    radius: float | None,
    center: Numbers,
    units: tuple[str, str],
    z_scale: float = 1.0,
) -> Tracks:
    if center is not None:
        center = _as_float64("center", center)
        if center.shape != (3,) or not np.isfinite(center).all():
            raise ValueError(f"center must be three finite numbers, got {center}")
    cleaner = Cleaner(points, fixes, SECONDS.get(units[1]))
    cleaner.clean(points, [abs(points).sum(1) == 0], divides=fixes.labels is not None)
    center, radius, notes = fit_sphere(points[cleaner.rows], center, radius, z_scale)
    cleaner.notes += notes
    return cleaner.tracks(radius, center, *units)


def outside(degrees: np.ndarray, limit: float) -> np.ndarray:
    return np.isfinite(degrees) & (abs(degrees) > limit)


def _as_float64(name: str, value: Numbers) -> np.ndarray:
    if is_traced(value):
        raise TypeError(f"{name} is traced, but tracks are fitted on the host: call outside jit")
    with jax.enable_x64(True):
        (array,) = as_floats(**{name: value})
    return np.array(array, np.float64)


def as_radius(radius: float | None) -> float | None:
    if radius is None:
        return None
    value = _as_float64("radius", radius)
    if value.ndim:
        raise ValueError(f"radius must be one number, got shape {value.shape}")
    require_positive(radius=value)
    return float(value)


def _fixes(
    count: int, time: Any, track: Any, error: Numbers, quality: Any, notes: list[str]
) -> tuple[Fixes, bool]:
    """The arguments, checked, and whether the times are known to be seconds."""
    if quality is not None:
        quality = np.asarray(quality, object)
        if quality.shape != (count,):
            raise ValueError(
                f"quality must have one entry a fix ({count}), got shape {quality.shape}"
            )
        quality = class_labels(quality)
    fixes, dated = _times(time, notes)
    error = None if error is None else _ellipses(_as_float64("error", error), count)
    return replace(fixes, labels=track, error=error, quality=quality), dated


def _ellipses(error: np.ndarray, count: int) -> np.ndarray:
    if error.shape not in ((), (count,), (count, 3)):
        raise ValueError(
            f"error must be a number, one for each fix ({count}), or a row of major axis, minor "
            f"axis and bearing for each, got shape {error.shape}"
        )
    if error.ndim < 2:
        error = np.stack(np.broadcast_arrays(error, error, np.zeros(count)), 1)
    sizes = error[:, :2]
    require("error", sizes, lambda v: ~(v < 0) & ~np.isinf(v), "finite and not negative, or NaN")
    return ellipses(*error.T)


def _times(time: Any, notes: list[str]) -> tuple[Fixes, bool]:
    """The times as numbers, and whether they are known to be seconds."""
    array: np.ndarray = np.empty(0) if is_traced(time) else np.asarray(time)
    if array.dtype == object and not any(isinstance(item, str) for item in array.flat):
        with suppress(TypeError):  # numbers with None among them, as opposed to dates
            return Fixes(array.astype(float)), False
    if array.dtype.kind in "OU" and array.ndim == 1:
        seconds, epoch = seconds_from_text(list(map(str, array)), "time[{}]".format, notes)
        return Fixes(seconds, epoch=epoch), True
    if array.dtype.kind in "mM":
        if array.dtype in ("datetime64[Y]", "datetime64[M]"):  # these have no length in seconds
            array = array.astype("datetime64[D]")
        known = array[~np.isnat(array)]
        origin: Any = known.min() if known.size else array
        second, epoch, clock = np.timedelta64(1, "s"), None, None
        if known.size and array.dtype.kind == "M":
            epoch = origin.astype("datetime64[us]")
        elif known.size:
            clock = Clock(float(origin / second), 1.0, "s")
        return Fixes((array - origin) / second, epoch=epoch, clock=clock), True
    return Fixes(_as_float64("time", time)), False
