"""Smoothing an `xarray.DataArray` on the grid that its coordinates describe."""

import sys
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from spherejax._core.checks import Numbers, is_traced
from spherejax._core.user_warnings import warn
from spherejax.fields.fill_values import name_fill_values
from spherejax.fields.grid_layout import grid_of_coordinates
from spherejax.fields.on_grid import channel_batches, check_image_shape, smooth_on_grid, state_error
from spherejax.io.cf_meanings import holds_labels
from spherejax.io.coordinates import MapAxes
from spherejax.io.netcdf import outside_valid_range
from spherejax.io.netcdf_grids import FILL_KEYS, PACKING_KEYS, lasting_attributes


def is_data_array(value: object) -> bool:
    return isinstance(value, getattr(sys.modules.get("xarray"), "DataArray", ()))


def is_dataset(value: object) -> bool:
    return isinstance(value, getattr(sys.modules.get("xarray"), "Dataset", ()))


def decoded(array: Any) -> Any:
    """The array unpacked, with NaN for all that its attributes declare not to be data."""
    if holds_labels(array):
        raise ValueError("image has flag_values or flag_masks, and a mean of labels is no label")
    if keys := array.attrs.keys() & {*FILL_KEYS, *PACKING_KEYS}:
        stored = array.variable.copy(deep=False)
        stored.encoding = {key: value for key, value in stored.encoding.items() if key not in keys}
        xarray = sys.modules["xarray"]
        dataset = xarray.Dataset({"values": stored})
        plain = xarray.decode_cf(dataset, decode_times=False, decode_timedelta=False)["values"]
        array = array.copy(deep=False, data=plain.values)
        array.attrs, array.encoding = plain.attrs, plain.encoding
    # Arithmetic drops the encoding but may keep the attributes, whose range is then stale.
    if "dtype" in array.encoding and (outside := outside_valid_range(array)).any():
        warn(f"{outside.sum():,} values of image are outside its valid range, and count as missing")
        array = array.copy(deep=False, data=np.where(outside, np.nan, array.values))
    return array


def labelled_like(array: Any, values: Any) -> Any:
    """Smoothed values with the coordinates of `array`. Traced ones cannot be labelled."""
    if is_traced(values):
        return values
    result = array.copy(deep=False, data=np.require(values, requirements="W"))
    result.attrs = lasting_attributes(array)
    # With the old encoding, `to_netcdf` would round the result to the old integers.
    result.encoding = {k: v for k, v in array.encoding.items() if k in ("zlib", "grid_mapping")}
    return result


def smooth_by_coordinates(
    array: Any, axes: MapAxes, tau: Numbers, poles: bool | None, cyclic: bool | None
) -> Any:
    """The smoothed values, in the array's own order. They are computed in float64 unless traced."""
    if array.dtype.kind not in "biuf":
        raise TypeError(f"image must hold real numbers, but its type is {array.dtype}")
    check_image_shape("image", (len(axes.rows), len(axes.columns), min(array.size, 1)))
    grid = grid_of_coordinates("image", axes, poles, cyclic)
    maps: Any = axes.to_maps(array.values, array.dims)
    maps = maps.astype(np.result_type(maps, np.float32), copy=False)
    name_fill_values(maps)
    if is_traced(tau, jnp.zeros(())):
        maps = smooth_on_grid(maps, tau, grid)
    else:
        with jax.enable_x64(True):
            source, maps = maps, np.empty_like(maps)
            for batch in channel_batches(maps.shape):
                maps[..., batch] = smooth_on_grid(source[..., batch].astype(float), tau, grid)
    state_error(grid, tau)
    return axes.from_maps(maps, array.sizes)
