"""Reading `Tracks` from a user's file."""

from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path

import numpy as np

from spherejax._core.checks import Numbers, require_positive, require_scalar
from spherejax._core.public_api import public_host
from spherejax.io.tables.dates import DATE_ORDERS
from spherejax.io.tables.sources import Source, as_source, source_name
from spherejax.io.tables.table import Table
from spherejax.tracks.data import SECONDS, Clock, Tracks
from spherejax.tracks.reading.angles import read_degrees
from spherejax.tracks.reading.arrays import (
    EARTH_RADIUS,
    as_radius,
    tracks_from_degrees,
    tracks_from_points,
    unit_vectors,
)
from spherejax.tracks.reading.columns import PRECISION, ROLES, is_track_heading
from spherejax.tracks.reading.coordinates import degrees_advice, read_points
from spherejax.tracks.reading.fixes import Fixes
from spherejax.tracks.reading.flags import unflagged_rows
from spherejax.tracks.reading.labels import better_labels, read_labels
from spherejax.tracks.reading.precision import ErrorColumns, read_quality
from spherejax.tracks.reading.table import TrackFile
from spherejax.tracks.reading.times import holds_dates, in_hours, join_time_columns, read_times
from spherejax.tracks.reading.track_ids import needs_a_better_id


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
    z_scale: float | None = None,
) -> Tracks:
    """Tracks from a table of longitude and latitude, or of x, y and z, with a time for each fix.

    Args:
        path: a CSV or other delimited table, gzipped or not, which needs the `tracks` extra; a
            Parquet file, an Excel workbook or CF trajectories in netCDF, which need `parquet`,
            `excel` or `netcdf`; or a `pandas.DataFrame` or an `xarray.Dataset`.
        sheet: the name of a workbook's sheet, if several hold tracks.
        columns: the headings of columns that are not recognised, keyed by role: track, time, lon,
            lat, x, y, z, error (a standard deviation) or quality (a class). "none" says that there
            is no column of track, error or quality.
        radius, center: as in `from_lonlat` and `from_xyz`.
        date_order: "dmy", "mdy" or "ymd", for dates that do not show it.
        time_unit: "ms", "s", "min", "h" or "d", for times that are plain numbers.
        frame_time: for times that count frames, the time between two: in `time_unit`, or seconds.
        z_scale: the factor that brings z to the unit of x and y, such as the spacing of slices.

    >>> import os, spherejax as sj
    >>> rows = "id,time,lon,lat", "a,0,10,50", "a,1,10.1,50.1", "a,2,10.3,50"
    >>> with open("seal.csv", "w") as file:
    ...     print(*rows, sep=os.linesep, file=file)
    >>> sj.tracks.read("seal.csv", time_unit="h").names.tolist()
    ['a']
    """
    chosen = dict(columns or {})
    for role, name in chosen.items():
        _check_choice("each key of columns", role, (*ROLES, *PRECISION))
        if not isinstance(name, str):
            raise TypeError(f"columns[{role!r}] must be the name of a column, got {name!r}")
    if chosen.keys() & {"lon", "lat"} and chosen.keys() & {"x", "y", "z"}:
        raise ValueError("name the columns of lon and lat or of x, y and z, not both")
    _check_choice("date_order", date_order, DATE_ORDERS)
    _check_choice("time_unit", time_unit, tuple(SECONDS))
    radius = as_radius(radius)
    factors = {"frame_time": frame_time, "z_scale": z_scale}
    given = {name: factor for name, factor in factors.items() if factor is not None}
    require_scalar(**given)
    require_positive(**given)
    source = as_source(path)
    try:
        file = TrackFile(source, chosen, sheet)
        notes: list[str] = []
        table = unflagged_rows(file.read_filled(), notes)
        notes += file.notes(table)
        table = join_time_columns(table, notes)
        headings = {role: h for role, h in table.headings.items() if role in (*ROLES, "visible")}
        time, time_unit, epoch = read_times(table, date_order, time_unit, frame_time, notes)
        clock = None if holds_dates(table.cells["time"]) else Clock(0.0, 1.0, time_unit)
        fixes = Fixes(time, epoch=epoch, clock=clock, row_name=table.row_name)
        errors = ErrorColumns(table, "error" in chosen, notes)
        if "lon" in table.cells:
            for flag, value in ("--center", center), ("--z-scale", z_scale):
                if value is not None:
                    raise ValueError(
                        f"{flag} is for x, y and z, but the file has longitude and latitude"
                    )
            fixes = in_hours(table, fixes, time_unit)
            degrees = read_degrees(table, notes)
            points = unit_vectors(*degrees)
            fixes = replace(fixes, error=errors.on_the_globe(degrees[1], radius or EARTH_RADIUS))
        else:
            points, length_unit, scale = read_points(table, z_scale, notes)
            fixes = replace(fixes, axis_error=errors.along_axes(length_unit, scale))
        quality, classes = read_quality(table, chosen)
        used = {"error": errors.used, "quality": classes}
        headings |= {role: " + ".join(names) for role, names in used.items() if names}
        labels = _track_labels(file, table, "track" in chosen, points, fixes.time, headings, notes)
        fixes = replace(fixes, labels=labels, lines=np.array(table.lines), quality=quality)
        if "lon" in table.cells:
            tracks = tracks_from_degrees(*degrees, fixes, radius)
        else:
            units = length_unit, time_unit or "time"
            with _suggesting_degrees(table, points, dated=epoch is not None):
                tracks = tracks_from_points(points, fixes, radius, center, units, scale[2])
    except ValueError as error:
        raise ValueError(f"{source_name(path)}: {error}") from None
    dropped, notes = dict(table.dropped + Counter(tracks.dropped)), [*notes, *tracks.notes]
    source = source.resolve() if isinstance(source, Path) else None
    return replace(tracks, dropped=dropped, notes=tuple(notes), columns=headings, source=source)


def _track_labels(
    file: TrackFile,
    table: Table,
    is_chosen: bool,
    points: np.ndarray,
    time: np.ndarray,
    headings: dict[str, str],
    notes: list[str],
) -> np.ndarray | None:
    """The ids. The other columns are read only if these are in doubt."""
    labels = read_labels(table, "track", notes) if "track" in table.cells else None
    is_sure = is_track_heading(headings.get("track", ""))
    if is_chosen or (is_sure and not needs_a_better_id(labels, time)):
        return labels
    if file.id_candidates:
        table = unflagged_rows(file.read(with_id_candidates=True), [])
    return better_labels(table, file.id_candidates, labels, points, time, headings, notes)


@contextmanager
def _suggesting_degrees(table: Table, points: np.ndarray, dated: bool) -> Iterator[None]:
    """A GIS calls longitude, latitude and height X, Y and Z. Say so if they lie on no sphere."""
    try:
        yield
    except ValueError as error:
        in_range = not (abs(points[:, :2]) > [360, 90]).any()
        if dated and in_range and not table.units["x"] and "on no sphere" in str(error):
            advice = degrees_advice(table.headings["x"], table.headings["y"])
            raise ValueError(f"{error}. {advice}") from None
        raise


def _check_choice(name: str, value: str | None, allowed: tuple[str, ...]) -> None:
    if value is not None and value not in allowed:
        raise ValueError(f"{name} must be one of {', '.join(allowed)}, got {value!r}")
