"""Reading `Tracks` from a user's file."""

import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np

from spherejax._core.checks import Numbers, require_positive, require_scalar
from spherejax._core.groups import group_numbers
from spherejax._core.public_api import public_host
from spherejax.io.tables.dates import DATE_ORDERS, seconds_from_text
from spherejax.io.tables.headings import normalise, unit_named
from spherejax.io.tables.numbers import is_missing
from spherejax.io.tables.sources import Source, as_source, source_name
from spherejax.io.tables.table import Table
from spherejax.tracks.data import Tracks
from spherejax.tracks.reading import track_ids
from spherejax.tracks.reading.angles import read_degrees
from spherejax.tracks.reading.arrays import (
    as_radius,
    tracks_from_degrees,
    tracks_from_points,
    unit_vectors,
)
from spherejax.tracks.reading.columns import ROLES, SECONDS, is_track_heading
from spherejax.tracks.reading.table import TrackFile
from spherejax.tracks.reading.times import holds_dates, in_hours, join_time_columns

_TRUE = {"true", "t", "yes", "y", "1", "10", "", "na", "wahr", "vrai", "verdadero", "waar"}
_FALSE = {"false", "f", "no", "n", "0", "00", "falsch", "faux", "falso", "onwaar"}


@public_host
def read(
    path: Source,
    *,
    sheet: str | None = None,
    columns: Mapping[str, str] | None = None,
    radius: float | None = None,
    center: Numbers = None,
    date_order: str | None = None,
    time_unit: str | None = None,
    frame_time: float | None = None,
) -> Tracks:
    """Tracks from a table of longitude and latitude, or of x, y and z, with a time for each fix.

    Args:
        path: a CSV or other delimited table, gzipped or not, which needs the `tracks` extra; a
            Parquet file, an Excel workbook or CF trajectories in netCDF, which need `parquet`,
            `excel` or `netcdf`; or a `pandas.DataFrame` or an `xarray.Dataset`.
        sheet: the name of a workbook's sheet, if several hold tracks.
        columns: the headings of columns that are not recognised, keyed by role: track, time, lon,
            lat, x, y or z.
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
    source = as_source(path)
    try:
        file = TrackFile(source, chosen, sheet)
        table = _visible_rows(file.read())
        notes = file.notes(table)
        table = join_time_columns(table, notes)
        headings = {role: h for role, h in table.headings.items() if role in (*ROLES, "visible")}
        time, time_unit = _times(table, date_order, time_unit, frame_time)
        if "lon" in table.cells:
            if center is not None:
                raise ValueError(
                    "--center is for x, y and z, but the file has longitude and latitude"
                )
            time, degrees = in_hours(table, time, time_unit, notes), read_degrees(table, notes)
            points = unit_vectors(*degrees)
        else:
            points = np.stack(table.numbers(*"xyz"), 1)
        labels = _labels(table, "track", notes) if "track" in table.cells else None
        in_doubt = not is_track_heading(headings.get("track", ""))
        if "track" not in chosen and (in_doubt or track_ids.needs_a_better_id(labels, time)):
            wider = (
                _visible_rows(file.read(with_id_candidates=True)) if file.id_candidates else table
            )
            labels = _better_labels(
                wider, file.id_candidates, labels, points, time, headings, notes
            )
        lines = np.array(table.lines)
        if "lon" in table.cells:
            tracks = tracks_from_degrees(*degrees, time, labels, radius, lines)
        else:
            units = _length_unit(table), time_unit or "time"
            tracks = tracks_from_points(points, time, labels, radius, center, units, lines)
    except ValueError as error:
        raise ValueError(f"{source_name(path)}: {error}") from None
    dropped, notes = dict(table.dropped + Counter(tracks.dropped)), [*notes, *tracks.notes]
    source = source.resolve() if isinstance(source, Path) else None
    return replace(tracks, dropped=dropped, notes=tuple(notes), columns=headings, source=source)


def _check_choice(name: str, value: str | None, allowed: tuple[str, ...]) -> None:
    if value is not None and value not in allowed:
        raise ValueError(f"{name} must be one of {', '.join(allowed)}, got {value!r}")


def _times(
    table: Table, order: str | None, unit: str | None, frame_time: float | None
) -> tuple[np.ndarray, str]:
    """The times as numbers, and their unit if it is known."""
    cells, dated = table.cells["time"], holds_dates(table.cells["time"])
    if frame_time is not None and (dated or table.units["time"] in SECONDS):
        raise ValueError(
            f"--frame-time is for times that count frames, but {table.headings['time']} has "
            "times of its own: name the column of frames with --time"
        )
    if dated:
        return seconds_from_text(cells, partial(table.where, "time"), order), "s"
    (time,) = table.numbers("time")
    if frame_time is not None:
        return time * frame_time, unit or "s"
    return time, unit or table.units["time"]


def _length_unit(table: Table) -> str:
    """The unit of x, y and z, from their headings or from a column of units, as Imaris writes."""
    listed = {unit_named(cell) for cell in set(table.cells.get("unit", ())) if not is_missing(cell)}
    units = {table.units[axis] for axis in "xyz"} - {""} or listed - {"", "frame", *SECONDS}
    if len(units) > 1:
        raise ValueError(f"x, y and z must have one unit, but have {', '.join(sorted(units))}")
    return units.pop() if units else "length"


def _better_labels(
    table: Table,
    keys: Iterable[str],
    labels: np.ndarray | None,
    points: np.ndarray,
    time: np.ndarray,
    headings: dict[str, str],
    notes: list[str],
) -> np.ndarray | None:
    """Replace or refine the labels by one of the columns `keys`, if it separates tracks better."""
    together, named = np.zeros(len(time), int), None if labels is None else group_numbers(labels)
    candidates = {key: table.cells[key] for key in keys}
    role, refines = track_ids.best_column(candidates, together, points, time, named), False
    if role is None and named is not None:
        role, refines = track_ids.best_column(candidates, named, points, time, named), True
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
        if normalise(mark) not in _TRUE | _FALSE:
            where = table.where("visible", marks.index(mark))
            raise ValueError(f"{where}: {mark[:60]!r} is neither true nor false")
    hidden = {mark for mark in set(marks) if normalise(mark) in _FALSE}
    if not hidden:
        return table
    rows = [row for row, mark in enumerate(marks) if mark not in hidden]
    if not rows:
        raise ValueError(f"every row is marked as not visible, in {table.headings['visible']}")
    dropped = table.dropped + Counter({"visible=false": len(marks) - len(rows)})
    return replace(table.take(rows), dropped=dropped)


def _labels(table: Table, role: str, notes: list[str]) -> np.ndarray:
    """The track ids, normalised so that ids which look the same are equal."""
    cells = table.cells[role]
    names = {
        cell: re.sub(
            r"^(-?\d+)[.,]0+$", r"\1", " ".join(unicodedata.normalize("NFKC", cell).split())
        )
        for cell in dict.fromkeys(cells)
    }
    alike: dict[str, str] = {}
    for name in names.values():
        if (similar := alike.setdefault(name.casefold().rstrip("."), name)) != name:
            notes.append(f"Ids such as {similar!r} and {name!r} were kept as different tracks.")
            break
    if rounded := next((n for n in names.values() if re.fullmatch(r"\d[.,]\d+E\+\d\d", n)), None):
        notes.append(f"A spreadsheet has rounded ids such as {rounded}, which can merge tracks.")
    if table.encoding_guessed and not all(map(str.isascii, names)):
        notes.append("The file is not Unicode: ids were read as Windows-1252, and may look wrong.")
    return np.array([names[cell] for cell in cells], object)
