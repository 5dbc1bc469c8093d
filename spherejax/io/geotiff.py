"""The tags of a GeoTIFF: the extent of its grid, and its no-data value as GDAL applies it."""

import logging
import re
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

NO_DATA_TAG, _METADATA_TAG = 42113, 42112
GEOTIFF_TAGS = 33550, 33922, 34264, 34735, 34736, 34737, _METADATA_TAG
MASK_PAGE = 4  # the subfile type
_ASCII = 2
_STATISTICS = re.compile(
    rb'[ \t]*<Item name="(STATISTICS_\w+|[^"]*actual_range)"[^>]*(/>|>[^<]*</Item>)\n?'
)
_SCALE, _MATRIX, _KEYS, _DOUBLES = 33550, 34264, 34735, 34736
_MODEL, _ANGLE_UNIT, _PROJECTION, _METHOD = 1024, 2054, 3072, 3075
_SEMI_MAJOR_AXIS, _LENGTH_UNIT, _LENGTH_UNIT_SIZE, _STANDARD_PARALLEL = 2057, 3076, 3077, 3078
_PROJECTED, _EQUIRECTANGULAR = 1, 17
_PLATE_CARREE = 4087, 4088, 32662, 32663, 54001, 54002
_DEGREES_PER_UNIT = {9101: 180 / np.pi, 9103: 1 / 60, 9104: 1 / 3600, 9105: 0.9}
_METRES_PER_UNIT = {9002: 0.3048, 9003: 1200 / 3937, 9036: 1000.0}
_EARTH_RADIUS = 6_374_700  # between the mean and the equatorial one, which are both in use
_CURE = "with gdalwarp -t_srs EPSG:4326 -te -180 -90 180 90 -dstnodata nan -ot Float32"


def declared_no_data(path: Path, page: Any) -> float | None:
    """The no-data value in NAME.tif.aux.xml, which GDAL prefers, or else in the page's tag."""
    beside = path.with_name(path.name + ".aux.xml")
    found = beside.is_file() and re.search(rb"<NoDataValue\b[^>]*>([^<]+)", beside.read_bytes())
    text = found[1].decode() if found else page.tags.valueof(NO_DATA_TAG)
    return float(text.replace(",", ".")) if text else None


def is_no_data(values: np.ndarray, no_data: float) -> np.ndarray:
    """Which samples GDAL masks: integers that equal `no_data`, and floats very near it."""
    if values.dtype.kind != "f":
        return np.asarray(values == no_data)
    with np.errstate(over="ignore", invalid="ignore"):
        marker = values.dtype.type(no_data)
        # The sum overflows near the lowest float, so that -3.4e38 also masks -3.4028235e38.
        near = abs(values - marker) < 2 * np.finfo(np.float32).eps * abs(values + marker)
    return np.asarray((values == marker) | (near & (values.itemsize > 2)))


def can_hold(dtype: np.dtype, value: float) -> bool:
    """Whether samples of this type can have this no-data value."""
    if dtype.kind == "f":
        with np.errstate(over="ignore"):
            return bool(np.isfinite(dtype.type(value)) == np.isfinite(value))
    is_whole = dtype.kind in "iu" and float(value).is_integer()
    return is_whole and np.iinfo(dtype).min <= value <= np.iinfo(dtype).max


@contextmanager
def quiet_about_no_data() -> Iterator[None]:
    """Keep tifffile from logging that it cannot parse a no-data value, which we parse ourselves."""

    def is_other(record: logging.LogRecord) -> bool:
        return "GDAL_NODATA" not in record.getMessage()

    logging.getLogger("tifffile").addFilter(is_other)
    try:
        yield
    finally:
        logging.getLogger("tifffile").removeFilter(is_other)


def carried_tag(tiff: Any, tag: Any) -> tuple[Any, ...]:
    """A tag as tifffile writes it. Text keeps its bytes, but for statistics of the old values."""
    if tag.dtype != _ASCII:
        return tag.code, tag.dtype, tag.count, tag.value, True
    tiff.filehandle.seek(tag.valueoffset)
    text = tiff.filehandle.read(tag.count)
    return tag.code, _ASCII, 0, _STATISTICS.sub(b"", text), True


def tagged_layout(tags: Mapping[int, Any], rows: int, columns: int) -> tuple[bool, bool] | None:
    """Whether the outer rows lie on the poles and the last column repeats the first, or None."""
    if _MATRIX in tags:
        across, skew, _, _, twist, down = tags[_MATRIX][:6]
    elif _SCALE in tags:
        (across, down), skew, twist = tags[_SCALE][:2], 0, 0
    else:
        return None
    keys = _numeric_keys(tags)
    unit: np.ndarray = np.full(2, _DEGREES_PER_UNIT.get(keys.get(_ANGLE_UNIT, 0), 1.0))
    projected = keys.get(_MODEL) == _PROJECTED
    if projected and (
        keys.get(_PROJECTION) in _PLATE_CARREE or keys.get(_METHOD) == _EQUIRECTANGULAR
    ):
        metres = _METRES_PER_UNIT.get(keys.get(_LENGTH_UNIT, 0), keys.get(_LENGTH_UNIT_SIZE, 1))
        radius = keys.get(_SEMI_MAJOR_AXIS) or _EARTH_RADIUS
        # The scale from west to east is true on the standard parallel.
        radii = radius * np.cos(np.radians([0, keys.get(_STANDARD_PARALLEL, 0)]))
        projected, unit = False, np.degrees(metres / radii)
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


def _numeric_keys(tags: Mapping[int, Any]) -> dict[int, Any]:
    doubles = np.ravel(tags.get(_DOUBLES, ()))
    return {
        key: float(doubles[value]) if place else value
        for key, place, _, value in np.reshape(tags.get(_KEYS, ()), (-1, 4))[1:].tolist()
        if place == 0 or (place == _DOUBLES and value < len(doubles))
    }
