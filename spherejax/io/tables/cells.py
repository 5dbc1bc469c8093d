"""Writing typed values as the text that a CSV file would hold, with no digit lost."""

import datetime
from typing import Any

import numpy as np

from spherejax._core.checks import import_extra
from spherejax.io.text import decode


class Seconds(str):
    """A duration. Its type gives the unit, whatever the heading says."""


def cell_text(value: object) -> str:
    """One value as text. A missing one is empty."""
    if isinstance(value, str):
        return value.strip()
    if isinstance(value, float | np.floating):
        # Ids and dates such as 20240131 become floats in a column with a gap.
        if float(value).is_integer() and abs(float(value)) < 1e16:
            return str(int(value))
        return str(value) if value == value else ""
    if isinstance(value, datetime.timedelta):
        return Seconds(cell_text(value / datetime.timedelta(seconds=1)))
    if isinstance(value, bytes):
        return decode(value).strip("\0 ")
    return "" if value is None else str(value)


def column_text(values: Any) -> list[str]:
    """A NumPy array or a pandas column as text."""
    pandas = import_extra("pandas", "tracks")
    if isinstance(values, np.ndarray):  # pandas takes only the machine's byte order
        values = values.astype(values.dtype.newbyteorder("="), copy=False)
    column = pandas.Series(values)
    kind = column.dtype.kind
    if kind == "f":
        own = getattr(column.dtype, "numpy_dtype", getattr(column.dtype, "subtype", column.dtype))
        numbers = column.to_numpy(own, na_value=np.nan)
        # A float32 keeps its own shortest digits, as in a CSV file: 0.1 and not 0.10000000149.
        return list(map(cell_text, numbers.tolist() if own == np.float64 else numbers))
    if kind == "m":
        seconds = (column / pandas.Timedelta(seconds=1)).to_numpy(float, na_value=np.nan)
        return [Seconds(cell_text(value)) for value in seconds.tolist()]
    if kind == "M":
        return _dates(pandas.DatetimeIndex(column))
    try:
        codes, distinct = pandas.factorize(column)
    except (TypeError, NotImplementedError):  # lists and records cannot be hashed
        return list(map(cell_text, column))
    # The code of a missing value is -1. Equal cells share one string, which saves memory.
    return np.array([*map(cell_text, distinct), ""], object)[codes].tolist()


def _dates(index: Any) -> list[str]:
    """ISO 8601 in the column's own zone, since another column may hold the time of day."""
    clock, zones = index.tz_localize(None).to_numpy(), np.array("")
    missing = np.isnat(clock)
    if index.tz is not None:
        utc = index.tz_convert(None).to_numpy()
        ahead = np.where(missing, 0, (clock - utc) / np.timedelta64(1, "m")).astype(int)
        offsets, which = np.unique(ahead, return_inverse=True)
        names = [f"{'-' if m < 0 else '+'}{abs(m) // 60:02}:{abs(m) % 60:02}" for m in offsets]
        clock, zones = utc + ahead.astype("m8[m]"), np.array(names, str)[which]
    unit = next(
        (u for u in ("s", "ms", "us") if ((clock.astype(f"M8[{u}]") == clock) | missing).all()),
        "ns",
    )
    text = np.char.add(clock.astype(f"M8[{unit}]").astype(str), zones)
    return [cell.replace("T", " ") for cell in np.where(missing, "", text).tolist()]
