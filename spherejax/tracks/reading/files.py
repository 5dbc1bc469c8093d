"""From a user's file to `Tracks`."""

import os
import re
import unicodedata
from collections import Counter
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import replace
from functools import partial
from itertools import islice, pairwise
from pathlib import Path

import numpy as np

from spherejax._core.checks import Numbers
from spherejax._core.headings import plain
from spherejax._core.numerals import is_missing, looks_numeric, read_numbers
from spherejax.tracks.data import Tracks
from spherejax.tracks.reading.arrays import as_radius, from_lonlat, from_xyz, outside
from spherejax.tracks.reading.columns import ROLES, SECONDS
from spherejax.tracks.reading.dates import DATE_ORDERS, seconds_from_text
from spherejax.tracks.reading.table import Table, read_table

_SHOWN = {"true", "t", "yes", "y", "1", "10", "", "na", "wahr", "vrai", "verdadero", "waar"}
_HIDDEN = {"false", "f", "no", "n", "0", "00", "falsch", "faux", "falso", "onwaar"}
_UNIX_TIMES = (5e8, 2e9)  # the years 1985 to 2033


def read(
    path: str | os.PathLike[str],
    *,
    columns: Mapping[str, str] | None = None,
    radius: float | None = None,
    center: Numbers = None,
    date_order: str | None = None,
    time_unit: str | None = None,
) -> Tracks:
    """Tracks from a table of longitude and latitude, or of x, y and z, with a time for each fix.

    Args:
        path: a CSV or other delimited table, gzipped or not. It needs the `tracks` extra.
        columns: names those that are not recognised, by role: track, time, lon, lat, x, y, z.
        radius, center: as in `from_lonlat` and `from_xyz`.
        date_order: "dmy", "mdy" or "ymd", for dates that do not show it.
        time_unit: "ms", "s", "min", "h" or "d", for times that are plain numbers.

    >>> import os, spherejax as sj
    >>> rows = "id,time,lon,lat", "a,0,10,50", "a,1,10.1,50.1", "a,2,10.3,50"
    >>> with open("seal.csv", "w") as file:
    ...     print(*rows, sep=os.linesep, file=file)
    >>> sj.tracks.read("seal.csv", time_unit="h").names.tolist()
    ['a']
    """
    chosen = dict(columns or {})
    for role, name in chosen.items():
        _check_choice("each key of columns", role, ROLES)
        if not isinstance(name, str):
            raise TypeError(f"columns[{role!r}] must be the name of a column, got {name!r}")
    if chosen.keys() & {"lon", "lat"} and chosen.keys() & {"x", "y", "z"}:
        raise ValueError("name the columns of lon and lat or of x, y and z, not both")
    _check_choice("date_order", date_order, DATE_ORDERS)
    _check_choice("time_unit", time_unit, tuple(SECONDS))
    radius = as_radius(radius)
    try:
        table = read_table(Path(path), chosen)
        tracks = _interpret(table, radius, center, date_order, time_unit)
        tracks = replace(tracks, source=Path(path).resolve())
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    if "track" not in table.cells and "track" not in chosen:
        alone = "No column of track ids was recognised, so all rows are one track (see --track)."
        return replace(tracks, notes=(alone, *tracks.notes))
    return tracks


def _check_choice(name: str, value: str | None, allowed: tuple[str, ...]) -> None:
    if value is not None and value not in allowed:
        raise ValueError(f"{name} must be one of {', '.join(allowed)}, got {value!r}")


def _interpret(
    table: Table, radius: float | None, center: Numbers, order: str | None, time_unit: str | None
) -> Tracks:
    notes = list(table.notes)
    table = _with_whole_times(_visible_rows(table))
    axes = ("lon", "lat") if "lon" in table.cells else ("x", "y", "z")
    dated = _holds_dates(table.cells["time"])
    numeric = {role: table.cells[role] for role in (axes if dated else (*axes, "time"))}
    numbers = read_numbers(numeric, table.separator, table.where)
    if dated:
        time = seconds_from_text(table.cells["time"], partial(table.where, "time"), order)
        time_unit = "s"
    else:
        time, time_unit = numbers["time"], time_unit or table.units["time"]
    labels = _labels(table, notes) if "track" in table.cells else None
    if "lon" in axes:
        if center is not None:
            raise ValueError("--center is for x, y and z, but the file has longitude and latitude")
        hours = _hours(table, time, time_unit, notes)
        lon, lat = _degrees(table, "lon", numbers, 360), _degrees(table, "lat", numbers, 90)
        tracks = from_lonlat(lon, lat, hours, labels, radius=radius)
    else:
        units = {table.units[axis] for axis in axes} - {""}
        if len(units) > 1:
            raise ValueError(f"x, y and z must have one unit, but have {', '.join(sorted(units))}")
        points = np.stack([numbers[axis] for axis in axes], 1)
        tracks = from_xyz(points, time, labels, radius=radius, center=center)
        length_unit = units.pop() if units else "length"
        tracks = replace(tracks, length_unit=length_unit, time_unit=time_unit or "time")
    return replace(
        tracks,
        dropped=dict(table.dropped + Counter(tracks.dropped)),
        notes=(*notes, *tracks.notes),
        columns=table.headings,
    )


def _visible_rows(table: Table) -> Table:
    marks = table.cells.get("visible", [])
    for mark in dict.fromkeys(marks):
        if plain(mark) not in _SHOWN | _HIDDEN:
            where = table.where("visible", marks.index(mark))
            raise ValueError(f"{where}: {mark[:60]!r} is neither true nor false")
    hidden = {mark for mark in set(marks) if plain(mark) in _HIDDEN}
    if not hidden:
        return table
    rows = [row for row, mark in enumerate(marks) if mark not in hidden]
    if not rows:
        raise ValueError(f"every row is marked as not visible, in {table.headings['visible']}")
    return table._replace(
        cells={role: [cells[row] for row in rows] for role, cells in table.cells.items()},
        lines=[table.lines[row] for row in rows],
        dropped=table.dropped + Counter({"visible=false": len(marks) - len(rows)}),
    )


def _with_whole_times(table: Table) -> Table:
    """Join a column of days to a column that has only the time of day."""
    cells, headings = dict(table.cells), dict(table.headings)
    days, heading = cells.pop("date", None), headings.pop("date", None)
    if days is not None and heading != headings["time"]:
        clocks = _examples(cells["time"])
        if all(re.fullmatch(r"\d\d?:[\d:.,]+[ a-zA-Z.]*([+-][\d:]+)?", cell) for cell in clocks):
            cells["time"] = [
                "" if is_missing(day) or is_missing(clock) else f"{day} {clock}"
                for day, clock in zip(days, cells["time"], strict=True)
            ]
            headings["time"] = f"{heading} + {headings['time']}"
        elif "lon" in cells and len(set(days)) > 1 and _may_be_clocks(cells["time"], days):
            raise ValueError(
                f"the time may be in {heading} or in {headings['time']}, or split between them: "
                "keep one column with the whole time, or write the time of day as 13:45:00"
            )
    return table._replace(cells=cells, headings=headings)


def _may_be_clocks(times: list[str], days: list[str]) -> bool:
    """Whether these are numbers that start again each day, such as 13.75 or 134500."""
    if not all(map(looks_numeric, _examples(times))):
        return False
    spans: dict[str, list[float]] = {}
    for day, time in zip(days, times, strict=True):
        with suppress(ValueError):
            spans.setdefault(day, []).append(float(time.replace(",", ".")))
    ordered = sorted((min(span), max(span)) for span in spans.values() if span)
    return any(later[0] <= earlier[1] for earlier, later in pairwise(ordered))


def _examples(cells: list[str]) -> list[str]:
    return list(islice((cell.strip() for cell in cells if not is_missing(cell)), 50))


def _holds_dates(cells: list[str]) -> bool:
    examples = _examples(cells)
    compact = r"(19|20)\d\d(0[1-9]|1[0-2])[0-3]\d( ?[0-2]\d[0-5]\d[0-5]\d)?"
    if examples and all(re.fullmatch(compact, cell) for cell in examples):
        return True
    return 2 * sum(map(looks_numeric, examples)) < len(examples)


def _hours(table: Table, time: np.ndarray, unit: str | None, notes: list[str]) -> np.ndarray:
    known = time[np.isfinite(time)]
    if not known.size:
        return time
    if not unit:
        for guess in ("s", "ms"):
            since = known * SECONDS[guess]
            if _UNIX_TIMES[0] < since.min() and since.max() < _UNIX_TIMES[1]:
                notes.append(f"The times were read as Unix times in {guess} (see --time-unit).")
                unit = guess
    if unit not in SECONDS:
        raise ValueError(
            f"the times in {table.headings['time']} are plain numbers such as {known[0]:.10g}: "
            f"give --time-unit, one of {', '.join(SECONDS)} (d for a spreadsheet's serial dates)"
        )
    return (time - known.min()) * SECONDS[unit] / 3600


def _degrees(table: Table, role: str, numbers: dict[str, np.ndarray], limit: float) -> np.ndarray:
    degrees = np.degrees(numbers[role]) if table.units[role] == "rad" else numbers[role]
    if (bad := outside(degrees, limit)).any():
        row = int(bad.argmax())
        raise ValueError(
            f"{table.where(role, row)}: {table.cells[role][row]} is not in degrees from -{limit} "
            f"to {limit}. Correct or empty the cell, or check --lon and --lat"
        )
    return degrees


def _labels(table: Table, notes: list[str]) -> np.ndarray:
    """The track ids, with the spellings that look the same made the same."""
    cells = table.cells["track"]
    names = {
        cell: re.sub(
            r"^(-?\d+)[.,]0+$", r"\1", " ".join(unicodedata.normalize("NFKC", cell).split())
        )
        for cell in dict.fromkeys(cells)
    }
    alike: dict[str, str] = {}
    for name in names.values():
        if (twin := alike.setdefault(name.casefold().rstrip("."), name)) != name:
            notes.append(f"Ids such as {twin!r} and {name!r} were kept as different tracks.")
            break
    if rounded := next((n for n in names.values() if re.fullmatch(r"\d[.,]\d+E\+\d\d", n)), None):
        notes.append(f"A spreadsheet has rounded ids such as {rounded}, which can merge tracks.")
    if table.legacy and not all(map(str.isascii, names)):
        notes.append("The file is not Unicode: ids were read as Windows-1252, and may look wrong.")
    return np.array([names[cell] for cell in cells], object)
