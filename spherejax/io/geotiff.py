"""Reading the extent of a grid from its GeoTIFF tags."""

from collections.abc import Mapping
from typing import Any

import numpy as np

_SCALE, _MATRIX, _KEYS = 33550, 34264, 34735
_MODEL, _ANGLE_UNIT, _PROJECTION, _METHOD = 1024, 2054, 3072, 3075
_PROJECTED, _EQUIRECTANGULAR = 1, 17
_PLATE_CARREE = 4087, 4088, 32662, 32663, 54001, 54002
_DEGREES_PER_UNIT = {9101: 180 / np.pi, 9103: 1 / 60, 9104: 1 / 3600, 9105: 0.9}
_METRES_PER_DEGREE = 111_260
_CURE = "with gdalwarp -t_srs EPSG:4326 -te -180 -90 180 90 -dstnodata nan -ot Float32"


def tagged_layout(tags: Mapping[int, Any], rows: int, columns: int) -> tuple[bool, bool] | None:
    """Whether the outer rows lie on the poles and the last column repeats the first, or None."""
    if _MATRIX in tags:
        across, skew, _, _, twist, down = tags[_MATRIX][:6]
    elif _SCALE in tags:
        (across, down), skew, twist = tags[_SCALE][:2], 0, 0
    else:
        return None
    entries = np.reshape(tags.get(_KEYS, ()), (-1, 4))[1:]
    keys = {key: value for key, place, _, value in entries.tolist() if place == 0}
    unit = _DEGREES_PER_UNIT.get(keys.get(_ANGLE_UNIT, 0), 1.0)
    projected = keys.get(_MODEL) == _PROJECTED
    if projected and (
        keys.get(_PROJECTION) in _PLATE_CARREE or keys.get(_METHOD) == _EQUIRECTANGULAR
    ):
        projected, unit = False, 1 / _METRES_PER_DEGREE
    if projected or skew or twist:
        raise ValueError(f"is turned, or in a map projection: put it on the whole globe {_CURE}")
    counts, cell = np.array([rows, columns]), unit * abs(np.array([down, across], float))
    # One surplus cell is the second pole or the repeated column. A Gaussian grid has half a cell.
    surplus = counts - np.array([180, 360]) / np.maximum(cell, 1e-300)
    tolerance = 0.6 + 1e-3 * counts
    if not ((surplus > -tolerance) & (surplus < 1 + tolerance)).all():
        height, width = counts * cell
        raise ValueError(
            f"covers {width:.4g}° by {height:.4g}°, not the whole globe: put it on one {_CURE}"
        )
    poles, cyclic = abs(surplus - 1) < 0.25
    return bool(poles), bool(cyclic)
