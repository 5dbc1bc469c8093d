"""What is known of each fix besides its coordinates, and the geometry of its error."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from spherejax.tracks.data import Clock
from spherejax.tracks.path.errors import typical_error
from spherejax.tracks.path.frames import east_north, to_ellipse

_UNKNOWN_ERROR = 1e300


@dataclass(frozen=True)
class Fixes:
    """Fields of `Tracks`, with a row for each fix as it was given."""

    time: np.ndarray
    labels: Any = None
    lines: np.ndarray | None = None
    epoch: np.datetime64 | None = None
    error: np.ndarray | None = None
    quality: np.ndarray | None = None
    # Standard deviations along x, y and z. They become ellipses once the centre is known.
    axis_error: np.ndarray | None = None
    clock: Clock | None = None
    row_name: str = "index {}"

    def imprecision(self, rows: np.ndarray) -> np.ndarray:
        """The stated error of these fixes, or else one that is typical of their class."""
        size = np.full(len(rows), _UNKNOWN_ERROR)
        if self.quality is not None:
            size = np.array([*map(typical_error, self.quality[rows])], float)
            size[np.isnan(size)] = _UNKNOWN_ERROR
        for stated, axes in (self.axis_error, 3), (self.error, 2):
            if stated is not None:
                rms = np.sqrt((stated[rows, :axes] ** 2).mean(1))
                size = np.where(np.isnan(rms) | np.isinf(size), size, rms)
        return size


def ellipses(first: np.ndarray, second: np.ndarray, bearing: np.ndarray | float) -> np.ndarray:
    """Rows of major axis, minor axis and bearing, from two axes and the bearing of the first.

    A row is NaN unless both axes are positive. With no bearing, it is a circle of equal variance.
    """
    with np.errstate(invalid="ignore"):
        turned = (bearing + 90.0 * (second > first)) % 180
    rows = np.stack([np.maximum(first, second), np.minimum(first, second), turned], 1)
    unknown = np.isnan(turned)
    rows[unknown] = np.hypot(first, second)[unknown, None] * [0.5**0.5, 0.5**0.5, 0]
    rows[~((first > 0) & (second > 0) & np.isfinite(rows).all(1))] = np.nan
    return rows


def tangent_ellipses(axis_error: np.ndarray, points: np.ndarray) -> np.ndarray:
    """Project errors along x, y and z onto the sphere at these unit vectors. North is +z."""
    spread = east_north(points) * axis_error[:, None]
    return ellipses(*to_ellipse(spread @ spread.mT).T)
