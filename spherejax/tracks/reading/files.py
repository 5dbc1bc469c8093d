"""From a user's file to `Tracks`."""

import os
import re
import unicodedata
from collections import Counter
from collections.abc import Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from spherejax._core.checks import Numbers, require_positive, require_scalar
from spherejax._core.groups import group_numbers
from spherejax._core.headings import plain, unit_named
from spherejax._core.numerals import is_missing
from spherejax.tracks.data import Tracks
from spherejax.tracks.reading import identities
from spherejax.tracks.reading.angles import read_degrees
from spherejax.tracks.reading.arrays import as_radius, on_globe, on_vesicle, unit_vectors
from spherejax.tracks.reading.columns import ROLES, SECONDS, surely_names_tracks
from spherejax.tracks.reading.dates import DATE_ORDERS, seconds_from_text
from spherejax.tracks.reading.table import SPARE, Table, read_table
from spherejax.tracks.reading.times import holds_dates, in_hours, with_whole_times

_SHOWN = {"true", "t", "yes", "y", "1", "10", "", "na", "wahr", "vrai", "verdadero", "waar"}
_HIDDEN = {"false", "f", "no", "n", "0", "00", "falsch", "faux", "falso", "onwaar"}


def read(
    path: str | os.PathLike[str],
    *,
    columns: Mapping[str, str] | None = None,
    radius: float | None = None,
    center: Numbers = None,
    date_order: str | None = None,
    time_unit: str | None = None,
    frame_time: float | None = None,
) -> Tracks:
    """Tracks from a table of longitude and latitude, or of x, y and z, with a time for each fix.

    Args:
        path: a CSV or other delimited table, gzipped or not. It needs the `tracks` extra.
        columns: names those that are not recognised, by role: track, time, lon, lat, x, y, z.
        radius, center: as in `from_lonlat` and `from_xyz`.
        date_order: "dmy", "mdy" or "ymd", for dates that do not show it.
        time_unit: "ms", "s", "min", "h" or "d", for times that are plain numbers.
        frame_time: for times that count frames, the time between two: in `time_unit`, or seconds.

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
    if frame_time is not None:
        require_scalar(frame_time=frame_time)
        require_positive(frame_time=frame_time)
    try:
        table = with_whole_times(_visible_rows(read_table(Path(path), chosen)))
        notes, headings = (
            list(table.notes),
            {r: h for r, h in table.headings.items() if r in (*ROLES, "visible")},
        )
        time, time_unit = _times(table, date_order, time_unit, frame_time)
        if "lon" in table.cells:
            if center is not None:
                raise ValueError(
                    "--center is for x, y and z, but the file has longitude and latitude"
                )
            time, degrees = in_hours(table, time, time_unit, notes), read_degrees(table, notes)
            places = unit_vectors(*degrees)
        else:
            places = np.stack([table.numbers(axis) for axis in "xyz"], 1)
        labels = _labels(table, "track", notes) if "track" in table.cells else None
        in_doubt = not surely_names_tracks(headings.get("track", ""))
        if "track" not in chosen and (in_doubt or identities.needs_a_better_id(labels, time)):
            spares = table
            if table.has_spares:
                spares = _visible_rows(read_table(Path(path), chosen, with_spares=True))
            labels = _better_labels(spares, labels, places, time, headings, notes)
        lines = np.array(table.lines)
        if "lon" in table.cells:
            tracks = on_globe(*degrees, time, labels, radius, lines)
        else:
            units = _length_unit(table), time_unit or "time"
            tracks = on_vesicle(places, time, labels, radius, center, units, lines)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None
    dropped, notes = dict(table.dropped + Counter(tracks.dropped)), [*notes, *tracks.notes]
    return replace(
        tracks, dropped=dropped, notes=tuple(notes), columns=headings, source=Path(path).resolve()
    )


def _check_choice(name: str, value: str | None, allowed: tuple[str, ...]) -> None:
    if value is not None and value not in allowed:
        raise ValueError(f"{name} must be one of {', '.join(allowed)}, got {value!r}")


def _times(
    table: Table, order: str | None, unit: str | None, frame_time: float | None
) -> tuple[np.ndarray, str]:
    """As numbers, and their unit if it is known."""
    cells, dated = table.cells["time"], holds_dates(table.cells["time"])
    if frame_time is not None and (dated or table.units["time"] in SECONDS):
        raise ValueError(
            f"--frame-time is for times that count frames, but {table.headings['time']} has "
            "times of its own: name the column of frames with --time"
        )
    if dated:
        return seconds_from_text(cells, partial(table.where, "time"), order), "s"
    time = table.numbers("time")
    if frame_time is not None:
        return time * frame_time, unit or "s"
    return time, unit or table.units["time"]


def _length_unit(table: Table) -> str:
    """From the headings, or from a column of units as Imaris has."""
    listed = {unit_named(cell) for cell in set(table.cells.get("unit", ())) if not is_missing(cell)}
    units = {table.units[axis] for axis in "xyz"} - {""} or listed - {"", "frame", *SECONDS}
    if len(units) > 1:
        raise ValueError(f"x, y and z must have one unit, but have {', '.join(sorted(units))}")
    return units.pop() if units else "length"


def _better_labels(
    table: Table,
    labels: np.ndarray | None,
    places: np.ndarray,
    time: np.ndarray,
    headings: dict[str, str],
    notes: list[str],
) -> np.ndarray | None:
    """With a column that the motion shows to hold ids, in place of the named one or beside it."""
    together, named = np.zeros(len(time), int), None if labels is None else group_numbers(labels)
    spares = {role: cells for role, cells in table.cells.items() if role.startswith(SPARE)}
    role, refines = identities.best_column(spares, together, places, time, named), False
    if role is None and named is not None:
        role, refines = identities.best_column(spares, named, places, time, named), True
    if role is None:
        if labels is None:
            notes.append(
                "No column of track ids was recognised, so all rows are one track (see --track)."
            )
        return labels
    name, found = table.headings[role], _labels(table, role, notes)
    notes.append(
        f"The column {name[:60]!r} tells tracks apart, so it was used as an id (see --track)."
    )
    headings["track"] = f"{name} + {headings['track']}" if refines else name
    return found + "/" + labels if refines else found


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


def _labels(table: Table, role: str, notes: list[str]) -> np.ndarray:
    """The track ids, with the spellings that look the same made the same."""
    cells = table.cells[role]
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
