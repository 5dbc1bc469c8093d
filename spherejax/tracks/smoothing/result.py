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
from spherejax.tracks.path.frames import degrees, log_map, rotate
from spherejax.tracks.smoothing.times import own_times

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
    def table(self) -> dict[str, np.ndarray]:
        """The columns of the track, time, place and error, as `pandas.DataFrame` takes them.

        The times are dates in UTC if the tracks have dates, and otherwise on the input's clock.

        >>> import numpy as np, spherejax as sj
        >>> lon, lat = np.random.default_rng(0).normal(0, 0.1, (2, 200)).cumsum(1)
        >>> list(sj.tracks.smooth(sj.tracks.from_lonlat(lon, lat, np.arange(200))).table())[:5]
        ['track', 'time (h)', 'lon', 'lat', 'error (km)']
        """
        tracks = self.tracks
        length = "" if tracks.length_unit == "length" else f" ({tracks.length_unit})"
        columns = {
            "track": tracks.names[self.track],
            _time_heading(tracks): own_times(tracks, self.times),
        }
        if tracks.center is None:
            columns["lon"], columns["lat"] = degrees(self.points)
        else:
            places = tracks.center + tracks.radius * self.points
            columns |= {axis + length: values for axis, values in zip("xyz", places.T, strict=True)}
        major, minor, bearing = self.ellipse.T
        return columns | {
            f"error{length}": self.error,
            f"semi_major_95{length}": REGION * major,
            f"semi_minor_95{length}": REGION * minor,
            "bearing (deg)": bearing,
        }

    @public_host
    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the `table` atomically, as `spherejax tracks` does.

        Args:
            path: a .csv file.

        >>> import numpy as np, spherejax as sj
        >>> lon, lat = np.random.default_rng(0).normal(0, 0.1, (2, 200)).cumsum(1)
        >>> sj.tracks.smooth(sj.tracks.from_lonlat(lon, lat, np.arange(200))).save("path.csv")
        """
        if Path(path).suffix.lower() != ".csv":
            raise ValueError(f"path must end in .csv, got {path}")
        refuse_to_replace(self.tracks.source, path)
        columns = self.table()
        with atomic_write(path) as file:
            text = io.TextIOWrapper(file, "utf-8-sig", newline="")
            writer = csv.writer(text)
            writer.writerow(columns)
            for start in range(0, len(self.times), _ROWS_AT_ONCE):
                rows = slice(start, start + _ROWS_AT_ONCE)
                cells = [_as_text(heading, values[rows]) for heading, values in columns.items()]
                writer.writerows(zip(*cells, strict=True))
            text.detach()


def _as_text(heading: str, values: np.ndarray) -> list[str]:
    if values.dtype.kind == "M":
        whole = (values == values.astype("M8[s]")).all()
        return np.datetime_as_string(values, "s" if whole else "us", "UTC").tolist()
    if heading == "track":
        return list(map(escape_formula, values))
    digits = (
        5 if heading.startswith(("error", "semi", "bearing")) else 14 if "time" in heading else 12
    )
    return list(map(f"{{:.{digits}g}}".format, values.tolist()))


def _time_heading(tracks: Tracks) -> str:
    if tracks.epoch is not None:
        return "time"
    unit = tracks.clock.unit if tracks.clock else tracks.time_unit
    # Tracks of longitudes in an old pickle did not record the clock of their file.
    is_lost = bool(tracks.source) and not tracks.row_name and tracks.center is None
    return "time" + " since first fix" * is_lost + f" ({unit})" * (unit != "time")
