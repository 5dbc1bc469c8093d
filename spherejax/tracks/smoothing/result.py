"""A smoothed track, and the table that it is saved as."""

import csv
import io
import os
from dataclasses import dataclass, field
from pathlib import Path

import numpy as np

from spherejax._core.checks import Numbers
from spherejax._core.public_api import public_host
from spherejax.io.files import atomic_write, refuse_to_replace
from spherejax.io.tables.delimited import escape_formula
from spherejax.tracks.data import Tracks
from spherejax.tracks.path.frames import log_map, rotate
from spherejax.tracks.smoothing.times import seconds_in_unit

REGION = float(np.sqrt(2 * np.log(20)))  # the standard deviations that hold 95% in two dimensions
_ROWS_AT_ONCE = 50_000
_ROUNDING = 1e-14  # radians


@dataclass(frozen=True, eq=False)
class Smoothed:
    """Where the tracks most likely were, with a row for each track and time.

    `points` are unit vectors, and `times` and `track` are as in `Tracks`. `error` is the standard
    deviation along one axis, in the tracks' unit of length. `ellipse` has those along the major and
    the minor axis, and the major one's bearing in degrees clockwise from north. The 95% region is
    that ellipse times 2.45. `notes` repeats the warnings.

    >>> import numpy as np, spherejax as sj
    >>> lon, lat = np.random.default_rng(0).normal(0, 0.1, (2, 200)).cumsum(1)
    >>> path = sj.tracks.smooth(sj.tracks.from_lonlat(lon, lat, np.arange(200)))
    >>> path.points.shape, path.error.shape, path.ellipse.shape
    ((200, 3), (200,), (200, 3))
    """

    times: np.ndarray = field(repr=False)
    points: np.ndarray = field(repr=False)
    error: np.ndarray = field(repr=False)
    ellipse: np.ndarray = field(repr=False)
    track: np.ndarray = field(repr=False)
    notes: tuple[str, ...]
    tracks: Tracks

    @public_host
    def contains(self, points: Numbers) -> np.ndarray:
        """Whether each point lies in the 95% region of its row.

        Args:
            points: a unit vector for each row.

        >>> import numpy as np, spherejax as sj
        >>> lon, lat = np.random.default_rng(0).normal(0, 0.1, (2, 200)).cumsum(1)
        >>> path = sj.tracks.smooth(sj.tracks.from_lonlat(lon, lat, np.arange(200)), at=[9.5])
        >>> path.contains(path.points).tolist(), path.contains(-path.points).tolist()
        ([True], [False])
        """
        others = np.asarray(points, float)
        if others.shape != self.points.shape:
            raise ValueError(f"points must have the shape {self.points.shape}, got {others.shape}")
        norms = np.linalg.norm(others, axis=1, keepdims=True)
        if not (abs(norms - 1) < 1e-3).all():
            raise ValueError("points must be unit vectors, as from sj.Sphere(2).from_lonlat")
        offsets = rotate(log_map(self.points, others / norms), np.radians(self.ellipse[:, 2] - 90))
        axes = REGION * self.ellipse[:, :2] / self.tracks.radius + _ROUNDING
        return np.asarray(((offsets / axes) ** 2).sum(1) <= 1)

    @public_host
    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a row for each track and time, atomically, as `spherejax tracks` does.

        The times are dates if the tracks have them, and otherwise on the clock of the input.

        Args:
            path: a .csv file.

        >>> import numpy as np, spherejax as sj
        >>> lon, lat = np.random.default_rng(0).normal(0, 0.1, (2, 200)).cumsum(1)
        >>> sj.tracks.smooth(sj.tracks.from_lonlat(lon, lat, np.arange(200))).save("path.csv")
        """
        if Path(path).suffix.lower() != ".csv":
            raise ValueError(f"path must end in .csv, got {path}")
        refuse_to_replace(self.tracks.source, path)
        columns = _columns(self)
        with atomic_write(path) as file:
            text = io.TextIOWrapper(file, "utf-8-sig", newline="")
            writer = csv.writer(text)
            writer.writerow(columns)
            for start in range(0, len(self.times), _ROWS_AT_ONCE):
                cells = (
                    map(form.format, values[start : start + _ROWS_AT_ONCE].tolist())
                    for values, form in columns.values()
                )
                writer.writerows(zip(*cells, strict=True))
            text.detach()


def _columns(path: Smoothed) -> dict[str, tuple[np.ndarray, str]]:
    """The values and the format of each column, by its heading."""
    tracks = path.tracks
    names = np.array([escape_formula(name) for name in tracks.names], object)
    columns = {"track": (names[path.track], "{}")}
    length = "" if tracks.length_unit == "length" else f" ({tracks.length_unit})"
    if tracks.epoch is None:
        origin, scale, unit = tracks.clock or (0, 1, tracks.time_unit)
        # Tracks of longitudes in an old pickle did not record the clock of their file.
        is_lost = bool(tracks.source) and not tracks.row_name and tracks.center is None
        heading = "time" + " since first fix" * is_lost + f" ({unit})" * (unit != "time")
        columns[heading] = origin + scale * path.times, "{:.14g}"
    else:
        microseconds = path.times * (1e6 * seconds_in_unit(tracks))
        dates = tracks.epoch.astype("M8[us]") + np.rint(microseconds).astype("m8[us]")
        whole = (dates == dates.astype("M8[s]")).all()
        columns["time"] = np.datetime_as_string(dates, "s" if whole else "us", "UTC"), "{}"
    if tracks.center is None:
        x, y, z = path.points.T
        columns["lon"] = np.degrees(np.arctan2(y, x)), "{:.9f}"
        columns["lat"] = np.degrees(np.arctan2(z, np.hypot(x, y))), "{:.9f}"
    else:
        places = tracks.center + tracks.radius * path.points
        columns |= {a + length: (v, "{:.10g}") for a, v in zip("xyz", places.T, strict=True)}
    major, minor, bearing = path.ellipse.T
    return columns | {
        f"error{length}": (path.error, "{:.5g}"),
        f"semi_major_95{length}": (REGION * major, "{:.5g}"),
        f"semi_minor_95{length}": (REGION * minor, "{:.5g}"),
        "bearing (deg)": (bearing, "{:.1f}"),
    }
