"""What reading gives, and estimating takes."""

from dataclasses import dataclass, field
from pathlib import Path

import numpy as np


@dataclass(frozen=True, eq=False)
class Tracks:
    """Fixes in the order of track and time, from `read`, `from_lonlat` or `from_xyz`.

    `points` are unit vectors, and `track` indexes `names`. `center` is None for longitude and
    latitude. `dropped` counts the rows left out by reason, and `notes` says what was assumed.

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
    source: Path | None = field(default=None, repr=False)  # the file, which no save replaces

    @property
    def unit(self) -> str:
        """The unit of a diffusion constant."""
        return f"{self.length_unit}²/{self.time_unit}"
