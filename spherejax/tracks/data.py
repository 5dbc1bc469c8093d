"""The `Tracks` type, which the readers return and `estimate` takes."""

from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import numpy as np

from spherejax._core.public_api import public_host

SECONDS = {"ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}
METRES = {"nm": 1e-9, "µm": 1e-6, "mm": 1e-3, "cm": 1e-2, "m": 1.0, "km": 1e3}
MOST_CLASSES = 50  # of quality
_NATURAL = {unit: size for unit, size in METRES.items() if unit != "cm"}
_MAX_LISTED = 8


class Clock(NamedTuple):
    """The user's own times, which are `origin + scale * tracks.time`, in `unit`."""

    origin: float
    scale: float
    unit: str


@dataclass(frozen=True, eq=False)
class Tracks:
    """Fixes sorted by track and time, from `read`, `from_lonlat` or `from_xyz`.

    `points` are unit vectors, and `track` indexes `names`. `center` is None for longitude and
    latitude. `dropped` counts the rows left out by reason, and `notes` says what was assumed.
    `lines` has each fix's line or row in its file, or its index in the arrays. If the times were
    dates, `epoch` is the date of time 0, in UTC. If they were numbers or durations that differ
    from `time`, they are `clock.origin + clock.scale * time`, in `clock.unit`.

    `error` has the stated error of each fix, or NaN: the standard deviations along the major and
    the minor axis in `length_unit`, and the bearing of the major axis in degrees clockwise from
    north. `quality` has each fix's class, such as an Argos location class, or "". Either is None
    if no fix has one.

    >>> import numpy as np, spherejax as sj
    >>> lon, lat = np.random.default_rng(0).normal(0, 0.1, (2, 200)).cumsum(1)
    >>> tracks = sj.tracks.from_lonlat(lon, lat, np.arange(200))
    >>> tracks.points.shape, tracks.unit
    ((200, 3), 'km²/h')
    """

    points: np.ndarray = field(repr=False)
    time: np.ndarray = field(repr=False)
    track: np.ndarray = field(repr=False)
    names: np.ndarray
    radius: float
    center: np.ndarray | None
    length_unit: str
    time_unit: str
    dropped: dict[str, int]
    notes: tuple[str, ...]
    columns: dict[str, str] = field(default_factory=dict)
    source: Path | None = field(default=None, repr=False)  # `save` refuses to overwrite it
    lines: np.ndarray | None = field(default=None, repr=False)
    epoch: np.datetime64 | None = None
    error: np.ndarray | None = field(default=None, repr=False)
    quality: np.ndarray | None = field(default=None, repr=False)
    clock: Clock | None = None
    row_name: str = field(default="", repr=False)  # how a message names one of `lines`

    @property
    def unit(self) -> str:
        """The unit of a diffusion constant."""
        return f"{self.length_unit}²/{self.time_unit}"

    @public_host
    def natural_unit(self, length: float) -> tuple[float, str]:
        """The unit in which a length reads best, and the factor that converts to it.

        Args:
            length: in `length_unit`.

        >>> import spherejax as sj
        >>> sj.tracks.from_lonlat([10, 10.1, 10.3], [50, 50.1, 50], [0, 1, 2]).natural_unit(0.0026)
        (1000.0, 'm')
        """
        own = _NATURAL.get(self.length_unit)
        if own is None or not 0 < length < np.inf:
            return 1.0, self.length_unit
        unit = [name for name, size in _NATURAL.items() if size <= max(length * own, 1e-9)][-1]
        return own / METRES[unit], unit


def track_edges(tracks: Tracks) -> np.ndarray:
    """The index of each track's first fix, and then the number of fixes."""
    return np.searchsorted(tracks.track, np.arange(len(tracks.names) + 1))


def require_tracks(tracks: object) -> None:
    if not isinstance(tracks, Tracks):
        raise TypeError(
            "tracks must come from sj.tracks.read, from_lonlat or from_xyz, "
            f"got {type(tracks).__name__}"
        )


def named_rows(rows: np.ndarray, row_name: str) -> str:
    """List rows for a message. With the name "line {}", that is "lines 7, 9 and 12 more"."""
    if len(rows) > 1:
        row_name = (
            "indices {}" if row_name == "index {}" else "s {}".join(row_name.rsplit(" {}", 1))
        )
    more = f" and {len(rows) - _MAX_LISTED:,} more" * (len(rows) > _MAX_LISTED)
    return row_name.format(", ".join(map(str, rows[:_MAX_LISTED])) + more)
