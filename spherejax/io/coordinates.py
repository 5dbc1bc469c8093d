"""Finding the latitudes and longitudes of an `xarray.DataArray`, by CF attributes or by name."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from spherejax.io import healpix

_REGRID = "put it on a global grid first, as with cdo remapbil,global_1"
_SPELLINGS = {
    "latitude": (r"degrees?[_ ]?n(orth)?", r"(nav_|[gx]|y_?)?lat(itude)?s?(_?\d+|_[a-z]+)?", "y"),
    "longitude": (r"degrees?[_ ]?e(ast)?", r"(nav_|g|x_?)?lon(g|gitude)?s?(_?\d+|_[a-z]+)?", "x"),
}
_NARROWEST_BAND = 45  # degrees of latitude, below which a band round the globe is a region
_OTHER_SYSTEMS = {"grid_latitude": "rotated", "projection_y_coordinate": "projected"}


@dataclass(frozen=True)
class MapAxes:
    """Where an array has its maps, and in which order it has their rows and columns."""

    dims: tuple[str, str]  # of the rows and the columns
    rows: np.ndarray  # the indices that sort them from north to south
    columns: np.ndarray  # and from west to east
    latitudes: np.ndarray  # sorted, in degrees
    cyclic: bool  # whether the last of the sorted columns repeats the first

    def to_maps(self, values: np.ndarray, dims: Sequence[str]) -> np.ndarray:
        """The values as (rows, columns, channels)."""
        moved = np.moveaxis(values, [dims.index(dim) for dim in self.dims], (0, 1))
        return moved[np.ix_(self.rows, self.columns)].reshape(*moved.shape[:2], -1)

    def from_maps(self, maps: Any, sizes: Mapping[str, int]) -> Any:
        """The inverse of `to_maps`, for a NumPy or a JAX array."""
        dims = [*self.dims, *(dim for dim in sizes if dim not in self.dims)]
        unsorted = maps[np.ix_(np.argsort(self.rows), np.argsort(self.columns))]
        return unsorted.reshape([sizes[dim] for dim in dims]).transpose([*map(dims.index, sizes)])


def evidence(kind: str, variable: Any) -> int:
    """How surely a variable is the "latitude" or "longitude": 2 by CF, 1 by its name, or 0."""
    units, _, letter = _SPELLINGS[kind]
    unit, standard, axis, long_name = (
        str(variable.attrs.get(key, "")).strip().lower()
        for key in ("units", "standard_name", "axis", "long_name")
    )
    if variable.dtype.kind not in "iuf" or standard.startswith(("grid_l", "projection_")):
        return 0
    if standard == kind or re.fullmatch(units, unit):
        return 2
    name = str(variable.name).lower()
    is_axis = letter in (axis, name) and unit.startswith("deg")
    return int(is_axis or long_name == kind or is_named(kind, name))


def is_named(kind: str, name: object) -> bool:
    """Whether this is a usual name for the "latitude" or the "longitude"."""
    return bool(re.fullmatch(_SPELLINGS[kind][1], str(name).lower()))


def map_axes(array: Any) -> MapAxes | None:
    """The axes of the array's maps, or None if it has no latitudes and longitudes.

    Any grid but a global one of rows and columns raises a ValueError, whose message needs the
    array's name before it.
    """
    if healpix.is_declared_healpix(array):
        raise ValueError(f"is a HEALPix map: {healpix.CURE}")
    for coordinate in array.coords.values():
        attrs = coordinate.attrs
        system = _OTHER_SYSTEMS.get(str(attrs.get("standard_name")))
        if system or str(attrs.get("grid_mapping_name")).startswith("rotated"):
            raise ValueError(f"is on a {system or 'rotated'} grid: {_REGRID}")
    lat, lon = (_coordinate(kind, array) for kind in _SPELLINGS)
    if lat is None and lon is None:
        lat, lon = _bare_y_and_x(array)
    if lat is None or lon is None or not (lat.ndim and lon.ndim):
        return None
    if lat.ndim == 1 and lat.dims == lon.dims:
        if nside := healpix.nside_of(lat.size):
            raise ValueError(f"has the cells of a HEALPix map with nside {nside}: {healpix.CURE}")
        raise ValueError(f"is on an unstructured or a reduced grid, or at stations: {_REGRID}")
    lat, lon = _along_one_axis(lat), _along_one_axis(lon)
    if lat.ndim > 1 or lon.ndim > 1 or lat.dims == lon.dims:
        raise ValueError(f"is on a curvilinear grid: {_REGRID}")
    north, east = _degrees(lat), _degrees(lon)
    rows, (columns, cyclic) = _row_order(north), _column_order(east)
    return MapAxes((*lat.dims, *lon.dims), rows, columns, north[rows].clip(-90, 90), cyclic)


def rounding_of(spacing: float) -> float:
    """How far a stored coordinate may be from the true one, in degrees. Some have two decimals."""
    return max(min(0.006, spacing / 20), spacing / 1000)


def _coordinate(kind: str, array: Any) -> Any:
    found = [c for c in array.coords.values() if evidence(kind, c)]
    return max(found, key=lambda c: (c.ndim == 1, evidence(kind, c), c.ndim), default=None)


def _bare_y_and_x(array: Any) -> tuple[Any, Any]:
    """Coordinates named y and x, if they can hardly be anything but degrees on the globe."""
    y, x = array.coords.get("y"), array.coords.get("x")
    if y is None or x is None or not all(c.size and c.dtype.kind in "iuf" for c in (y, x)):
        return None, None
    is_global = -90.1 < y.min() < -60 and 60 < y.max() < 90.1 and 300 < np.ptp(x.values) < 361
    return (y, x) if is_global else (None, None)


def _along_one_axis(coordinate: Any) -> Any:
    """Drop the axes along which a coordinate is constant, as after `numpy.meshgrid`."""
    for dim in coordinate.dims:
        if coordinate.ndim > 1 and coordinate.size:
            first = coordinate.isel({dim: 0}, drop=True)
            if (abs(coordinate.variable - first.variable) < 1e-4).all():
                coordinate = first
    return coordinate


def _degrees(coordinate: Any) -> np.ndarray:
    values = coordinate.values.astype(float)
    if len(values) < 2 or not (abs(values) < 1e4).all():
        raise ValueError(f"needs two or more values of {coordinate.name!r}, and none missing")
    is_radians = str(coordinate.attrs.get("units")).lower().startswith("rad")
    return np.asarray(np.degrees(values) if is_radians else values)


def _row_order(latitudes: np.ndarray) -> np.ndarray:
    order = np.argsort(-latitudes)
    north, south, steps = latitudes[order[0]], latitudes[order[-1]], -np.diff(latitudes[order])
    if max(north, -south) > 90.01:
        raise ValueError(f"has latitudes from {south:g} to {north:g}, which are past a pole")
    if steps.min() < 1e-6:
        raise ValueError(f"has the latitude {latitudes[order[steps.argmin()]]:g} twice: drop one")
    if lacks_a_cap(latitudes[order]) and north - south < _NARROWEST_BAND:
        raise ValueError(_regional("latitudes", south, north))
    return order


def lacks_a_cap(latitudes: np.ndarray) -> bool:
    """Whether rows from north to south stop short of a pole, as those of an ocean do."""
    steps = -np.diff(latitudes)
    # Some global grids have no rows on the poles, and rows of equal area end 1.37 steps short.
    reach = 1.45 * max(steps[0], steps[-1], np.median(steps))
    return bool(max(90 - latitudes[0], 90 + latitudes[-1]) > reach)


def _column_order(longitudes: np.ndarray) -> tuple[np.ndarray, bool]:
    """The order of the columns, and whether one meridian is there twice: first and last."""
    order = np.argsort(longitudes % 360)
    gaps = np.diff(longitudes[order] % 360, append=longitudes[order[0]] % 360 + 360)
    cyclic = bool(gaps.min() < 36 / len(order))
    if cyclic:
        order = np.roll(order, -1 - gaps.argmin())
    spacing = 360 / (len(order) - cyclic)
    errors = (longitudes[order] - longitudes[order[0]] - spacing * np.arange(len(order))) % 360
    if np.minimum(errors, 360 - errors).max() <= 2 * rounding_of(spacing):
        return order, cyclic
    if gaps.max() > 1.9 * np.sort(gaps)[-2]:
        raise ValueError(_regional("longitudes", longitudes[0], longitudes[-1]))
    raise ValueError(f"has longitudes that repeat or are not evenly spaced: {_REGRID}")


def _regional(what: str, start: float, end: float) -> str:
    return (
        f"is regional, with {what} from {start:g}° to {end:g}°: extend it to the whole globe with "
        "missing values, as with xarray's reindex or cdo remapnn,global_1"
    )
