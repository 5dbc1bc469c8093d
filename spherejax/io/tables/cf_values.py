"""The values of a netCDF variable as its CF attributes define them: dates, flags and units."""

import warnings
from datetime import timedelta
from functools import cache
from typing import Any

import numpy as np

from spherejax._core.checks import import_extra
from spherejax.io.netcdf import outside_valid_range
from spherejax.io.tables.headings import unit_named

_UNWRITTEN = (-(2**31) + 1, -(2**63) + 2, -(2**63))  # netCDF's default fills, and xarray's NaT
_REAL_CALENDARS = ("", "standard", "gregorian", "proleptic_gregorian")


def attribute(variable: Any, key: str) -> str:
    """An attribute as text, also if xarray has used it to decode the values."""
    return str(variable.attrs.get(key, variable.encoding.get(key, ""))).strip()


def unit_of(variable: Any) -> str:
    text = attribute(variable, "units").split(" since ")[0]
    return unit_named(text) or ("" if text == "1" else text)


def stored_values(variable: Any) -> np.ndarray:
    """The values, with NaN outside their valid range."""
    values = np.asarray(variable.values)
    if values.dtype.kind in "iuf" and (outside := outside_valid_range(variable)).any():
        return np.where(outside, np.nan, values)
    return values


def decoded(values: np.ndarray, variable: Any) -> np.ndarray:
    """Flags as their meanings, and times as dates. A model's calendar gives elapsed times."""
    if values.dtype.kind not in "iuf":
        return np.array([_elapsed(v) for v in values], object) if _is_cftime(values) else values
    flags = np.ravel(variable.attrs.get("flag_values", ()))
    meanings = attribute(variable, "flag_meanings").split()
    if flags.dtype.kind in "iuf" and len(flags) == len(meanings) > 0:
        words = dict(zip(flags.tolist(), meanings, strict=True))
        return np.array([words.get(value, value) for value in values.tolist()], object)
    clock = _clock(attribute(variable, "units"), attribute(variable, "calendar").lower())
    if clock is None:
        return values
    origin, microseconds = clock
    numbers = values.astype(float)
    missing = ~(abs(numbers * microseconds) < 4e18) | np.isin(values, _UNWRITTEN)
    # The whole part is exact as an integer, where a float would lose microseconds.
    fraction, whole = np.modf(np.where(missing, 0, numbers * min(microseconds, 1)))
    scale = max(int(microseconds), 1)
    since = whole.astype(np.int64) * scale + np.round(fraction * scale).astype(np.int64)
    return np.where(missing, np.datetime64("NaT", "us"), origin + since.astype("m8[us]"))


@cache
def _clock(units: str, calendar: str) -> tuple[np.datetime64, float] | None:
    """The date that a time counts from, and its unit in microseconds, if it is a real date."""
    unit, since, start = units.partition(" since ")
    if not since or calendar not in _REAL_CALENDARS:
        return None
    cftime = import_extra("cftime", "netcdf")
    is_fine = unit.lower().startswith("nanosecond")  # xarray writes this, and cftime lacks it
    try:
        with warnings.catch_warnings(action="ignore"):
            units = f"microseconds since {start}" if is_fine else units
            zero, one = cftime.num2date([0, 1], units, calendar or "standard")
            # The standard calendar is Julian before 1582, and NumPy's is not.
            origin = np.timedelta64(_elapsed(zero), "us")
    except (ValueError, OverflowError, TypeError):
        return None
    step = 1e-3 if is_fine else (one - zero) / timedelta(microseconds=1)
    return np.datetime64("1970-01-01", "us") + origin, step


def _is_cftime(values: np.ndarray) -> bool:
    return values.dtype == object and any(hasattr(value, "calendar") for value in values)


def _elapsed(date: Any) -> timedelta | None:
    """The time since 1970 began, in the date's own calendar."""
    if not hasattr(date, "calendar"):
        return None
    return date - date.replace(year=1970, month=1, day=1, hour=0, minute=0, second=0, microsecond=0)
