"""Tracks as clean arrays: sorted, on the unit sphere, and with a count of what was left out."""

from collections import Counter
from contextlib import suppress
from typing import Any

import jax
import numpy as np

from spherejax._core.checks import Numbers, as_floats, is_traced, require, require_positive
from spherejax.tracks.data import Tracks
from spherejax.tracks.reading.dates import seconds_from_text
from spherejax.tracks.reading.sphere_fit import fit_sphere

EARTH_RADIUS = 6371.0088  # the mean radius in km
NO_TRACK = frozenset({"", "none", "nan", "na", "n/a", "null", "<na>"})
_SOME_CLASHES, _MANY_CLASHES = 0.05, 0.3


def from_lonlat(
    lon: Numbers, lat: Numbers, time: Any, track: Any = None, *, radius: float | None = None
) -> Tracks:
    """Tracks from degrees east and north.

    Args:
        lon, lat: one entry a fix. Fixes with NaN are dropped and counted.
        time: dates, durations or numbers of hours.
        track: a label for each fix; by default all are one track.
        radius: in km; by default the Earth's.

    >>> import spherejax as sj
    >>> tracks = sj.tracks.from_lonlat([10, 10.1, 10.3], [50, 50.1, 50], [0, 1, 2])
    >>> tracks.points.shape, tracks.unit
    ((3, 3), 'km²/h')
    """
    lon, lat = _doubles("lon", lon), _doubles("lat", lat)
    if lon.ndim != 1 or lon.shape != lat.shape:
        raise ValueError(
            f"lon and lat must be vectors of one length, got shapes {lon.shape} and {lat.shape}"
        )
    require("lon", lon, lambda v: ~outside(v, 360), "in degrees, from -360 to 360")
    require("lat", lat, lambda v: ~outside(v, 90), "in degrees, from -90 to 90")
    radius = as_radius(radius) or EARTH_RADIUS
    time, dated = _times(time)
    degrees, time, track, names, dropped, notes = _tidy(
        np.stack([lon, lat], 1), time / 3600 if dated else time, track
    )
    if (abs(degrees).max(0) <= [2 * np.pi, np.pi / 2]).all() and np.ptp(degrees) > 3:
        notes.append("Longitude and latitude were read as degrees, but are as small as radians.")
    east, north = np.radians(degrees[:, 0] % 360), np.radians(degrees[:, 1])
    ring = np.cos(north)
    points = np.stack([ring * np.cos(east), ring * np.sin(east), np.sin(north)], 1)
    return Tracks(points, time, track, names, radius, None, "km", "h", dropped, tuple(notes))


def from_xyz(
    points: Numbers,
    time: Any,
    track: Any = None,
    *,
    radius: float | None = None,
    center: Numbers = None,
) -> Tracks:
    """Tracks from rows of x, y, z near a sphere, onto which they are projected.

    Args:
        points: one row a fix.
        time: numbers in any unit, or dates or durations, which count in seconds.
        track: a label for each fix; by default all are one track.
        radius, center: of the sphere. What is not given is fitted to the points.

    >>> import numpy as np, spherejax as sj
    >>> tracks = sj.tracks.from_xyz(2 * np.eye(3), [0, 1, 2], radius=2, center=[0, 0, 0])
    >>> tracks.points.shape, tracks.radius
    ((3, 3), 2.0)
    """
    points = _doubles("points", points)
    if points.ndim != 2 or points.shape[1] != 3:
        raise ValueError(f"points must have one row of x, y, z a fix, got shape {points.shape}")
    if center is not None:
        center = _doubles("center", center)
        if center.shape != (3,) or not np.isfinite(center).all():
            raise ValueError(f"center must be three finite numbers, got {center}")
    radius = as_radius(radius)
    time, dated = _times(time)
    points, time, track, names, dropped, notes = _tidy(points, time, track)
    center, radius, doubts = fit_sphere(points, center, radius)
    points = (points - center) / np.linalg.norm(points - center, axis=1, keepdims=True)
    units = "length", "s" if dated else "time"
    return Tracks(points, time, track, names, radius, center, *units, dropped, (*notes, *doubts))


def outside(degrees: np.ndarray, limit: float) -> np.ndarray:
    return np.isfinite(degrees) & (abs(degrees) > limit)


def _doubles(name: str, value: Numbers) -> np.ndarray:
    if is_traced(value):
        raise TypeError(f"{name} is traced, but tracks are fitted on the host: call outside jit")
    with jax.enable_x64(True):
        (array,) = as_floats(**{name: value})
    return np.where(np.ma.getmask(value), np.nan, np.asarray(array, np.float64))


def as_radius(radius: float | None) -> float | None:
    if radius is None:
        return None
    value = _doubles("radius", radius)
    if value.ndim:
        raise ValueError(f"radius must be one number, got shape {value.shape}")
    require_positive(radius=value)
    return float(value)


def _times(time: Any) -> tuple[np.ndarray, bool]:
    """The times as numbers, and whether they are known to be seconds."""
    array = np.empty(0) if is_traced(time) else np.asarray(time)
    if array.dtype == object and not any(isinstance(item, str) for item in array.flat):
        with suppress(TypeError):  # numbers with None among them, as opposed to dates
            return array.astype(float), False
    if array.dtype.kind in "OU" and array.ndim == 1:
        return seconds_from_text(list(map(str, array)), lambda row: f"time[{row}]"), True
    if array.dtype.kind in "mM":
        known = array[~np.isnat(array)]
        origin: Any = known.min() if known.size else array
        return (array - origin) / np.timedelta64(1, "s"), True
    return _doubles("time", time), False


def _labels(track: Any) -> tuple[np.ndarray, np.ndarray]:
    """The sorted names, and each fix's place among them, or −1 where it has none."""
    labels = np.asarray(track)
    if labels.dtype.kind in "iuf":
        unique, index = np.unique(labels, return_inverse=True)
        texts = [str(label).removesuffix(".0") for label in unique]
    else:
        seen: dict[str, int] = {}
        index = np.array([seen.setdefault(str(label), len(seen)) for label in labels.flat], int)
        texts = list(seen)
    names = sorted(
        (text for text in texts if text.lower() not in NO_TRACK),
        key=lambda name: (name.zfill(20) if name.isdigit() else name, name),
    )
    rank = {name: place for place, name in enumerate(names)}
    places = np.array([rank.get(text, -1) for text in texts], int)
    return np.array(names, object), places[index].reshape(labels.shape)


def _tidy(
    coordinates: np.ndarray, time: np.ndarray, labels: Any
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray, dict[str, int], list[str]]:
    """The usable fixes in order, the names of their tracks, what was dropped, and any doubts."""
    count = len(coordinates)
    names, track = _labels(np.zeros(count, int) if labels is None else labels)
    for name, array in {"time": time, "track": track}.items():
        if array.shape != (count,):
            raise ValueError(f"{name} must have one entry a fix ({count}), got shape {array.shape}")
    rows, dropped, notes = np.arange(count), Counter[str](), []

    def drop(reason: str, bad: np.ndarray) -> np.ndarray:
        dropped[reason] += int(bad.sum())
        return rows[~bad]

    rows = drop("no coordinates", ~np.isfinite(coordinates).all(1))
    rows = drop("no time", ~np.isfinite(time[rows]))
    rows = drop("no track id", track[rows] < 0)
    rows = rows[np.lexsort((time[rows], track[rows]))]
    repeated = (np.diff(track[rows], prepend=-1) == 0) & (np.diff(time[rows], prepend=0) == 0)
    # Ties go by position, so that the order of the rows cannot change which one is kept.
    tied = repeated | np.roll(repeated, -1)
    ties = rows[tied]
    rows[tied] = ties[np.lexsort((*coordinates[ties].T, time[ties], track[ties]))]
    clashes = repeated & (coordinates[rows] != coordinates[np.roll(rows, 1)]).any(1)
    if (share := clashes.sum() / max(len(rows), 1)) > _SOME_CLASHES:
        doubt = (
            f"{share:.0%} of the fixes repeat a time of their track at another place: check that "
            "--track tells the tracks apart, and that --time has the time of day"
        )
        if share > _MANY_CLASHES and labels is None:
            raise ValueError(doubt)
        notes.append(doubt + ".")
    rows = drop("repeated time", repeated)
    rows = drop("alone in its track", np.bincount(track[rows])[track[rows]] < 2)
    if not len(rows):
        reasons = ", ".join(f"{reason}: {n:,}" for reason, n in (+dropped).items()) or "no rows"
        raise ValueError(
            f"no track has two usable fixes ({reasons}). Check --track and --time; "
            "--track none takes all rows as one track"
        )
    used, track = np.unique(track[rows], return_inverse=True)
    return coordinates[rows], time[rows], track, names[used], dict(+dropped), notes
