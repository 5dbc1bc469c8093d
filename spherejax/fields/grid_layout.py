"""Where a file's cells lie on the sphere: from its GeoTIFF tags, its shape or its values."""

import math
from collections.abc import Mapping
from itertools import pairwise
from typing import Any

import numpy as np

MOST_CHANNELS = 256  # after the map
_SCALE, _MATRIX, _KEYS = 33550, 34264, 34735
_MODEL, _ANGLE_UNIT, _PROJECTION, _METHOD = 1024, 2054, 3072, 3075
_PROJECTED, _EQUIRECTANGULAR = 1, 17
_PLATE_CARREE = 4087, 4088, 32662, 32663, 54001, 54002
_DEGREES_A_UNIT = {9101: 180 / np.pi, 9103: 1 / 60, 9104: 1 / 3600, 9105: 0.9}
_METRES_A_DEGREE = 111_260
_CURE = "with gdalwarp -t_srs EPSG:4326 -te -180 -90 180 90 -dstnodata nan -ot Float32"


def tagged_layout(tags: Mapping[int, Any], rows: int, columns: int) -> tuple[bool, bool] | None:
    """Whether rows lie on the poles, and a column is repeated. None if the tags do not say."""
    if _MATRIX in tags:
        across, skew, _, _, twist, down = tags[_MATRIX][:6]
    elif _SCALE in tags:
        (across, down), skew, twist = tags[_SCALE][:2], 0, 0
    else:
        return None
    entries = np.reshape(tags.get(_KEYS, ()), (-1, 4))[1:]
    keys = {key: value for key, place, _, value in entries.tolist() if place == 0}
    unit = _DEGREES_A_UNIT.get(keys.get(_ANGLE_UNIT, 0), 1.0)
    projected = keys.get(_MODEL) == _PROJECTED
    if projected and (
        keys.get(_PROJECTION) in _PLATE_CARREE or keys.get(_METHOD) == _EQUIRECTANGULAR
    ):
        projected, unit = False, 1 / _METRES_A_DEGREE
    if projected or skew or twist:
        raise ValueError(f"is turned, or in a map projection: put it on the whole globe {_CURE}")
    counts, cell = np.array([rows, columns]), unit * abs(np.array([down, across], float))
    # A cell too many is the second pole, or the repeated column. A Gaussian grid has half.
    spare = counts - np.array([180, 360]) / np.maximum(cell, 1e-300)
    slack = 0.6 + 1e-3 * counts
    if not ((spare > -slack) & (spare < 1 + slack)).all():
        height, width = counts * cell
        raise ValueError(
            f"covers {width:.4g}° by {height:.4g}°, not the whole globe: put it on one {_CURE}"
        )
    poles, cyclic = abs(spare - 1) < 0.25
    return bool(poles), bool(cyclic)


def guessed_layout(values: np.ndarray) -> tuple[bool, bool]:
    """The same, for values (rows, columns, channels) that come with no coordinates."""
    rows, columns = values.shape[:2]
    if columns == 2 * rows or min(rows, columns) < 5:
        return False, False
    slack = 1e-6 * np.ptp(np.nan_to_num(values), axis=(0, 1))

    def alike(a: np.ndarray, b: np.ndarray) -> bool:
        return bool(((abs(a - b) <= slack) | (np.isnan(a) & np.isnan(b))).all())

    def level(row: int) -> bool:
        return alike(values[row], values[row, :1])

    # Such as 2.5°, 1.25° or 0.1°, with a count of rows that no picture would have.
    round_spacing = rows % 2 == 1 and rows > 18 and 14400 % (rows - 1) == 0
    square_cells = rows % 2 == 1 and columns - 2 * (rows - 1) in (0, 1)
    # A masked pole tells nothing, and nor does a band of one value.
    beside_poles = [inner for end, inner in ((0, 1), (-1, -2)) if not np.isnan(values[end]).all()]
    one_value = level(0) and level(-1) and bool(beside_poles) and not any(map(level, beside_poles))
    repeats = alike(values[:, 0], values[:, -1]) and not alike(values[:, 0], values[:, 1])
    poles = square_cells or one_value or (round_spacing and rows < columns < 2 * rows)
    return poles, repeats or (square_cells and columns % 2 == 1)


def map_axis(shape: tuple[int, ...]) -> int | None:
    """The axis of the rows, which the columns follow: where the shape is most like a map's.

    None if two places are alike. If there is none, the rows come first.
    """
    pairs = [(i, *pair) for i, pair in enumerate(pairwise(shape))]
    crowded = {i for i, *_ in pairs if math.prod(shape[i + 2 :]) > MOST_CHANNELS}
    twice = {i for i, rows, columns in pairs if rows > 3 and abs(columns - 2 * rows) <= 2}
    wide = {i for i, rows, columns in pairs if rows > 7 and 1 < columns / rows < 2.3}
    if twice - crowded:
        twice, wide = twice - crowded, wide - crowded
    # Times are far more often first than last, so a 2:1 pair does not win against a later one.
    places = sorted({*twice, *(i for i in wide if i >= min(twice, default=0))}) or [0]
    return places[0] if len(places) == 1 else None
