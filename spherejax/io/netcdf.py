"""Opening netCDF files, classic or netCDF-4, as xarray datasets."""

import math
import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np

from spherejax._core.checks import import_extra
from spherejax.io.formats import parse_errors

_LONGEST_COORDINATE = 2**25


@contextmanager
def open_dataset(path: Path, *, decode_times: bool = True) -> Iterator[Any]:
    """A lazily loaded `xarray.Dataset`, unpacked, with NaN for its fill values.

    Check a variable's size before loading it, since a small file can hold a huge one. As in xarray,
    valid ranges are not applied: see `outside_valid_range`.
    """
    xarray, netcdf = import_extra("xarray", "netcdf"), import_extra("netCDF4", "netcdf")
    size = path.stat().st_size
    try:
        file = netcdf.Dataset(str(path.resolve()))  # the library takes some relative paths for URLs
    except (OSError, RuntimeError, UnicodeError) as error:
        cause = getattr(error, "strerror", None) or error
        raise ValueError(f"{path} is damaged, or is not netCDF ({cause})") from error
    with file, warnings.catch_warnings():
        # It says, for example, that both `_FillValue` and `missing_value` will be masked.
        warnings.simplefilter("ignore", xarray.SerializationWarning)
        _check_sizes(path, file, size)
        with parse_errors(path, "netCDF"):
            stored = xarray.open_dataset(xarray.backends.NetCDF4DataStore(file), decode_cf=False)
            for variable in stored.data_vars.values():
                # Cells that were never written hold the default fill value, which xarray ignores.
                if variable.dtype.kind == "f" or (is_packed(variable) and variable.dtype == "i2"):
                    default = netcdf.default_fillvals[variable.dtype.str[1:]]
                    variable.attrs.setdefault("_FillValue", variable.dtype.type(default))
            dataset = xarray.decode_cf(stored, decode_times=decode_times, decode_timedelta=False)
        try:
            yield dataset
        except RuntimeError as error:
            if not str(error).startswith("NetCDF"):
                raise
            raise ValueError(f"{path} is damaged ({error})") from error


def is_netcdf(start: bytes) -> bool:
    """Whether a file with these first bytes is classic netCDF, or HDF5 as netCDF-4 is."""
    return bool(re.match(rb"CDF[\x01\x02\x05]|\x89HDF", start))


def is_packed(variable: Any) -> bool:
    """Whether the variable was stored with a scale or an offset."""
    return bool({"scale_factor", "add_offset"} & {*variable.attrs, *variable.encoding})


def outside_valid_range(variable: Any) -> np.ndarray:
    """Where an unpacked variable is beyond its `valid_range`, `valid_min` or `valid_max`."""
    values, attrs, encoding = variable.values, variable.attrs, variable.encoding
    pair = np.ravel(attrs.get("valid_range", ()))
    limits = pair if len(pair) == 2 else (attrs.get("valid_min"), attrs.get("valid_max"))
    stored = np.dtype(encoding.get("dtype", values.dtype))
    scale, offset = encoding.get("scale_factor", 1), encoding.get("add_offset", 0)
    outside = np.zeros(values.shape, bool)
    for side, given in zip((-1, 1), limits, strict=True):
        limit = np.asarray(given)
        if limit.size != 1 or limit.dtype.kind not in "iuf":
            continue
        if encoding.get("_Unsigned") == "true" and limit.dtype.kind == "i":
            limit = limit.astype(f"u{stored.itemsize}")
        # CF states the limits as packed. Some files, such as NCEP's, give floats as unpacked.
        is_integer = stored.kind in "iu"
        unpacked = is_integer and limit.dtype.kind == "f"
        bound = limit.item() if unpacked else limit.item() * float(scale) + float(offset)
        slack = abs(scale) / 2 if is_integer else 1e-6 * abs(bound)
        outside |= (side if unpacked else side * np.sign(scale)) * (values - bound) > slack
    return outside


def _check_sizes(path: Path, file: Any, size: int) -> None:
    """Refuse what xarray would load on opening if it is huge, and a file that is cut short."""
    for name, variable in file.variables.items():
        count = math.prod(variable.shape)
        if (name in file.dimensions or variable.dtype is str) and count > _LONGEST_COORDINATE:
            raise ValueError(
                f"{path} has {count:,} values of {name!r}, and the limit for a coordinate or for "
                f"text is {_LONGEST_COORDINATE:,}: save a part of it"
            )
    # The library reads zeros past the end of a classic file, and reports no error.
    if file.data_model.startswith("NETCDF3") and size < (least := _least_classic_size(file)):
        raise ValueError(f"{path} is cut short: it has {size:,} bytes of at least {least:,}")


def _least_classic_size(file: Any) -> int:
    """The bytes that the header and the data of a classic file take, without optional padding."""

    def padded(item: Any) -> int:
        length = len(item) if isinstance(item, str | bytes) else np.asarray(item).nbytes
        return 4 + length + -length % 4

    def attributes(owner: Any) -> int:
        return 8 + sum(padded(key) + 4 + padded(value) for key, value in vars(owner).items())

    total = 24 + attributes(file) + sum(padded(name) + 4 for name in file.dimensions)
    for name, variable in file.variables.items():
        total += padded(name) + 16 + 4 * variable.ndim + attributes(variable)
        total += math.prod(variable.shape) * variable.dtype.itemsize
    return int(total)
