"""Which cells of an image have no data, whether its file declares them or not."""

import math
from dataclasses import replace

import numpy as np

from spherejax._core.user_warnings import warn
from spherejax.fields.fill_values import suspected_fill_values
from spherejax.io.geotiff import can_hold, is_no_data
from spherejax.io.picture import Picture


def with_fill_values_masked(name: str, picture: Picture, missing: float | None) -> Picture:
    """Give the picture's no-data value to the cells that hold `missing`, or a likely fill value."""
    if missing is not None:
        if math.isnan(missing):
            return picture
        if not holding(picture, missing).any():
            warn(f"no cell of {name} holds {missing:g}, which was given as missing")
        picture = _with_masked(picture, missing)
    # The levels of a photograph are all data.
    for fill in _likely_fill_values(name, picture) if picture.values.dtype.kind != "u" else ():
        picture = _with_masked(picture, fill)
    return picture


def _with_masked(picture: Picture, fill: float) -> Picture:
    cells = holding(picture, fill).reshape(picture.values.shape)
    if not cells.any():
        return picture
    no_data = picture.no_data
    if no_data is None or not can_hold(picture.values.dtype, no_data):
        no_data = fill
    values = picture.values.copy()
    values[cells] = no_data
    return replace(picture, values=values, no_data=no_data)


def _likely_fill_values(name: str, picture: Picture) -> list[float]:
    maps, fills = np.atleast_3d(picture.values), []
    if picture.mask is not None or not (picture.no_data is None or math.isnan(picture.no_data)):
        maps = np.where(is_masked(picture), np.float32("nan"), maps)
    for value, is_sure in suspected_fill_values(maps).items():
        start = f"{name} holds {value!s} in {np.count_nonzero(maps == value):,} cells"
        if is_sure:
            fills.append(float(value))
            warn(f"{start}, which are masked as a fill value: to keep them, give --missing nan")
        else:
            warn(f"{start}, which are averaged: if they are no data, give --missing {value!s}")
    return fills


def holding(picture: Picture, value: float | None) -> np.ndarray:
    """Which samples stand for no data if `value` does, as (rows, columns, channels)."""
    stored = np.atleast_3d(picture.values)
    if value is None or math.isnan(value):
        return np.zeros(stored.shape, bool)
    cells = is_no_data(stored, value)
    # Pure red is a colour even where 0 stands for no data.
    is_level = picture.is_colour and 0 <= value < 2**16
    return cells & cells.all(-1, keepdims=True) if is_level else cells


def is_masked(picture: Picture) -> np.ndarray:
    cells = np.isnan(np.atleast_3d(picture.values)) | holding(picture, picture.no_data)
    return np.asarray(cells if picture.mask is None else cells | picture.mask[..., None])
