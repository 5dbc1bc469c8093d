"""The maps in a netCDF file, and the rest of the file, which is written back around them."""

import errno
import math
import re
import shutil
import tempfile
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from spherejax._core.checks import import_extra
from spherejax._core.user_warnings import warn
from spherejax.io import healpix
from spherejax.io.cf_meanings import (
    has_no_unit,
    holds_labels,
    seems_to_hold_labels,
    warn_of_directions,
)
from spherejax.io.coordinates import MapAxes, evidence, map_axes
from spherejax.io.formats import parse_errors
from spherejax.io.netcdf import is_packed, open_dataset, outside_valid_range

MOST_VALUES = 2**28  # a year of six-hourly maps at 2.5° on 17 levels
FILL_KEYS = "_FillValue", "missing_value"
PACKING_KEYS = "scale_factor", "add_offset", "_Unsigned"
_STALE = re.compile(
    r"(actual|data)_(range|min|max)\w*|v?(min|max)(imum)?(_?value)?|statistics_\w+|_quantize\w+"
    r"|(least|number_of)_significant_\w+|precision|quantization\w*|_chunksizes",
    re.IGNORECASE,
)
_DEFAULT_FILL = 9.969209968386869e36
_NAMES_SHOWN = 8


@dataclass(frozen=True)
class Container:
    """All of a netCDF file but the values of its maps."""

    dataset: Any  # as stored, with an empty stand-in of the new type for each variable of `names`
    names: tuple[str, ...]  # the variables whose maps are the channels, in order
    axes: MapAxes
    format: str
    history: tuple[str, ...] = ()  # lines to add to the attribute of that name


def read_maps(path: Path, chosen: Sequence[str]) -> tuple[np.ndarray, Container]:
    """The maps of the chosen variables, or of all that hold data, as (rows, columns, channels)."""
    with open_dataset(path, decode_times=False) as opened:
        dataset = _with_all_coordinates(opened)
        # Unless the variables are named, their values help to choose them.
        _check_size(path, dataset.coords.variables if chosen else dataset.variables)
        names, axes = _choose(path, dataset, chosen)
        others = [
            name
            for name, variable in dataset.data_vars.items()
            if name not in names and _is_like_a_map(variable, axes)
        ]
        dropped = others if chosen else []
        _check_size(path, opened.drop_vars(dropped).variables)
        with parse_errors(path, "netCDF"):
            parts = [_maps_of(path, dataset[name], axes) for name in names]
            rest, model = _as_stored(path, dropped, {n: dataset[n] for n in names}, parts)
    if others and not chosen:
        warn(
            f"{path}: copied {_listed(others)} unsmoothed, as labels, integers without a unit, "
            "cell areas or other grids. To smooth one, name it with --variable"
        )
    container = Container(rest, tuple(names), axes, model)
    return parts[0] if len(parts) == 1 else np.concatenate(parts, 2), container


def write_maps(maps: np.ndarray, container: Container, file: BinaryIO) -> None:
    dataset, start = container.dataset.copy(), 0
    for name in container.names:
        variable = dataset[name].variable
        end = start + variable.size // math.prod(maps.shape[:2])
        values = container.axes.from_maps(maps[..., start:end], variable.sizes)
        values, start = values.astype(variable.dtype, copy=False), end
        attrs, masked = dict(variable.attrs), np.isnan(values)
        declared = [key for key in FILL_KEYS if key in attrs]
        if declared or masked.any():
            fill = np.ravel(attrs[declared[0]])[0] if declared else _DEFAULT_FILL
            fill = _DEFAULT_FILL if isinstance(fill, str) else values.dtype.type(fill)
            fill = values.dtype.type(_DEFAULT_FILL if (values == fill).any() else fill)
            attrs |= dict.fromkeys({"_FillValue", *declared}, fill)
            values[masked] = fill
        dataset[name] = type(variable)(variable.dims, values, attrs, variable.encoding)
    if container.history:
        lines = [str(dataset.attrs.get("history", "")).rstrip(), *container.history]
        dataset.attrs["history"] = "\n".join(filter(None, lines))
    for variable in dataset.variables.values():
        if "_FillValue" not in variable.attrs:
            variable.encoding["_FillValue"] = None  # else xarray gives every float one
    with tempfile.TemporaryDirectory() as folder:  # the library writes only to a path
        path = Path(folder, "maps.nc")
        try:
            dataset.to_netcdf(path, format=container.format, engine="netcdf4")
        except (RuntimeError, AttributeError) as error:  # the library's errors are of these types
            raise OSError(errno.EIO, str(error)) from error
        with path.open("rb") as written:
            shutil.copyfileobj(written, file)


def lasting_attributes(variable: Any) -> dict[str, Any]:
    """The attributes of a decoded variable that still hold for its smoothed values."""
    # A valid range is in the units and the type of the stored numbers.
    ranges = () if _was_plain_float(variable) else ("valid_range", "valid_min", "valid_max")
    attrs = variable.attrs.items()
    return {key: value for key, value in attrs if not (_STALE.fullmatch(str(key)) or key in ranges)}


def _was_plain_float(variable: Any) -> bool:
    stored = np.dtype(variable.encoding.get("dtype", int))
    return stored.kind == "f" and not is_packed(variable)


def _with_all_coordinates(dataset: Any) -> Any:
    """Make coordinates of grid mappings, and of latitudes and longitudes that no variable lists."""
    return dataset.set_coords(
        name
        for name, variable in dataset.data_vars.items()
        if (variable.ndim == 0 and "grid_mapping_name" in variable.attrs)
        or (
            variable.ndim in (1, 2)
            and (evidence("latitude", variable) or evidence("longitude", variable))
            and not re.search(r"bnds|bounds|vertices", str(name))
            and not set(variable.dims) <= set(dataset.coords)
        )
    )


def _choose(path: Path, dataset: Any, chosen: Sequence[str]) -> tuple[list[str], MapAxes]:
    """The variables to smooth, and the axes that they share."""
    variables = {n: v for n, v in dataset.data_vars.items() if v.dtype.kind in "biuf" and v.size}
    if unknown := [name for name in chosen if name not in variables]:
        raise ValueError(f"{path} has no data named {unknown[0]!r}: it has {_listed(variables)}")
    auxiliary = {
        word
        for variable in dataset.variables.values()
        for key in ("bounds", "cell_measures")
        for word in str(variable.attrs.get(key, "")).split()
    }
    found: dict[str, MapAxes] = {}
    complaints: dict[str, str] = {}
    for name in dict.fromkeys(chosen) or (name for name in variables if name not in auxiliary):
        try:
            axes = map_axes(variables[name])
            if axes is None and not chosen:
                continue
            if axes is None:
                raise ValueError("has no axes of latitude and longitude")
            if holds_labels(variables[name]):
                raise ValueError("holds flags or classes, and a mean of labels is no label")
            if not chosen and seems_to_hold_labels(variables[name]):
                raise ValueError("holds labels, which have no mean: for amounts, give --variable")
            found[name] = axes
        except ValueError as error:
            complaints[name] = f"{name!r} in {path} {error}"
    if complaints and (chosen or not found):
        raise ValueError(complaints[max(complaints, key=lambda name: variables[name].size)])
    if not found:
        raise ValueError(f"{path} {_why_no_maps(variables)}")
    # Beside measurements, integers without a unit are masks or the numbers of regions.
    measured = [name for name in found if chosen or not _is_bare_integer(variables[name])]
    names = measured or list(found)
    grids = {found[name].dims: name for name in reversed(names)}
    if len(grids) > 1:
        raise ValueError(
            f"{path} has variables on different grids, such as {_listed(sorted(grids.values()))}: "
            "choose those of one grid with --variable"
        )
    return names, found[names[0]]


def _is_like_a_map(variable: Any, axes: MapAxes) -> bool:
    """Whether a variable is on these axes or on others, and is not the bounds of a coordinate."""
    return set(axes.dims) <= set(variable.dims) or sum(size > 4 for size in variable.shape) > 1


def _is_bare_integer(variable: Any) -> bool:
    is_integer = np.dtype(variable.encoding["dtype"]).kind in "biu" and not is_packed(variable)
    return is_integer and has_no_unit(variable)


def _why_no_maps(variables: dict[str, Any]) -> str:
    for name, variable in variables.items():
        if variable.ndim and (nside := healpix.nside_of_shape(variable.shape[-1:]) or 0) > 1:
            return f"has {name!r} in the shape of a HEALPix map with nside {nside}: {healpix.CURE}"
    if not variables:
        return "is empty, or has its data in groups: save one with xarray.open_dataset(group=...)"
    return (
        f"has no coordinates of latitude and longitude for {_listed(variables)}: give them the "
        "units degrees_north and degrees_east"
    )


def _check_size(path: Path, variables: Mapping[str, Any]) -> None:
    # A chunk is expanded whole, and may be larger than its variable.
    count = sum(
        max(variable.size, math.prod(variable.encoding.get("chunksizes") or ()))
        for variable in variables.values()
    )
    if count > MOST_VALUES:
        raise ValueError(
            f"{path} holds {count:,} values, and the limit is {MOST_VALUES:,}: choose fewer "
            "variables with --variable, or save fewer times or a coarser grid"
        )


def _maps_of(path: Path, variable: Any, axes: MapAxes) -> np.ndarray:
    variable = variable.compute()
    warn_of_directions(f"{variable.name!r} in {path}", variable)
    values = variable.values.astype(np.result_type(variable.dtype, np.float32), copy=False)
    if (outside := outside_valid_range(variable)).any():
        warn(
            f"{outside.sum():,} values of {variable.name!r} in {path} are outside its valid range, "
            "and count as missing"
        )
        values = np.where(outside, np.nan, values)
    return axes.to_maps(values, variable.dims)


def _as_stored(
    path: Path, dropped: list[str], chosen: dict[str, Any], parts: list[np.ndarray]
) -> tuple[Any, str]:
    """The variables undecoded, so that those not smoothed stay as they are, and the format."""
    xarray, netcdf = import_extra("xarray", "netcdf"), import_extra("netCDF4", "netcdf")
    undecoded = ("mask_and_scale", "decode_times", "decode_timedelta", "decode_coords")
    with netcdf.Dataset(str(path.resolve())) as file:
        store = xarray.backends.NetCDF4DataStore(file)
        opened = xarray.open_dataset(store, **dict.fromkeys(undecoded, False))
        unwritable = [
            name
            for name, variable in file.variables.items()
            if isinstance(variable.datatype, netcdf.CompoundType | netcdf.VLType)
            and variable.dtype is not str
        ]
        if lost := [*file.groups, *unwritable]:
            warn(
                f"{path}: left out {_listed(lost)}, as groups or variables of the file's own types"
            )
        dataset = opened.drop_vars({*dropped, *unwritable})
        for (name, variable), maps in zip(chosen.items(), parts, strict=True):
            stored = dataset[name]
            keys = "coordinates", *(FILL_KEYS if _was_plain_float(variable) else ())
            attrs = lasting_attributes(variable)
            attrs |= {key: stored.attrs[key] for key in keys if key in stored.attrs}
            encoding = {"zlib": True, "complevel": 1} if stored.encoding.get("zlib") else {}
            empty = np.broadcast_to(maps.dtype.type(0), stored.shape)
            dataset[name] = xarray.Variable(stored.dims, empty, attrs, encoding)
        unlimited = set(opened.encoding.get("unlimited_dims", ())) & set(dataset.dims)
        dataset.encoding = {"unlimited_dims": unlimited}
        dataset.set_close(None)
        # xarray cannot write the 64-bit data format, all of whose types netCDF-4 has.
        return dataset.load(), file.data_model.replace("3_64BIT_DATA", "4").removesuffix("_OFFSET")


def _listed(names: Any) -> str:
    shown = [repr(name)[:40] for name in names]
    return ", ".join(shown[:_NAMES_SHOWN]) + ", …" * (len(shown) > _NAMES_SHOWN) or "none"
