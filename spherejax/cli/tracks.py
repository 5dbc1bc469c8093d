"""`spherejax tracks`: a diffusion constant from a file of measured tracks."""

import json
import math
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated, Any

import typer

import spherejax as sj
from spherejax.cli.flags import JsonOption, OutOption, SheetOption, in_range, parse_numbers
from spherejax.cli.output import Folder, printable, report, table

_FILES = ("tracks.json", "tracks_by_track.csv", "tracks.png")
_TRACKS_SHOWN = 10


def _column(role: str, what: str) -> Any:
    return typer.Option(f"--{role}", metavar="COLUMN", help=f"The column of {what}.")


def tracks(
    file: Annotated[Path, typer.Argument(help="A table: CSV, Excel, Parquet or CF netCDF.")],
    sheet: SheetOption = None,
    track: Annotated[str | None, _column("track", "track ids, or 'none' for one track")] = None,
    time: Annotated[str | None, _column("time", "dates, times or frames")] = None,
    lon: Annotated[str | None, _column("lon", "degrees east")] = None,
    lat: Annotated[str | None, _column("lat", "degrees north")] = None,
    x: Annotated[str | None, _column("x", "x")] = None,
    y: Annotated[str | None, _column("y", "y")] = None,
    z: Annotated[str | None, _column("z", "z")] = None,
    radius: Annotated[
        float | None,
        typer.Option(help="In km for longitude and latitude (default: the Earth's), else fitted."),
    ] = None,
    center: Annotated[
        str | None,
        typer.Option(metavar="X,Y,Z", help="The centre of the sphere (default: fitted)."),
    ] = None,
    date_order: Annotated[
        str | None, typer.Option(metavar="dmy|mdy|ymd", help="For dates such as 01/02/2024.")
    ] = None,
    time_unit: Annotated[
        str | None, typer.Option(metavar="ms|s|min|h|d", help="For times that are plain numbers.")
    ] = None,
    frame_time: Annotated[
        float | None, typer.Option(help="The time between frames, in --time-unit or seconds.")
    ] = None,
    out: OutOption = Path("results/tracks"),
    as_json: JsonOption = False,
) -> None:
    """Estimate a diffusion constant from measured tracks.

    FILE has a time for each fix, and longitude and latitude (Movebank, Argos) or x, y and z on a
    vesicle (TrackMate, trackpy). Columns with the usual names need no flags.
    """
    named = {"track": track, "time": time, "lon": lon, "lat": lat, "x": x, "y": y, "z": z}
    file.stat()
    folder = Folder(out, _FILES, [file])
    data = sj.tracks.read(
        file,
        sheet=sheet,
        columns={role: name for role, name in named.items() if name is not None},
        radius=radius,
        center=None if center is None else parse_numbers("--center", center, 3),
        date_order=date_order,
        time_unit=time_unit,
        frame_time=None if frame_time is None else in_range("--frame-time", frame_time, zero=False),
    )
    fit = sj.tracks.estimate(data)
    saved, spreadsheet, figure = map(folder.file, _FILES)
    fit.save(saved)
    fit.save(spreadsheet)
    sj.plot.tracks(fit, path=figure)
    report(json.loads(saved.read_bytes()), _summary(data, fit), folder, as_json)


def _with_limits(value: float, limits: Iterable[float], unit: str = "", scale: float = 1.0) -> str:
    """Format a value and its confidence interval, as in "1.2 km (1.1 to 1.3)"."""
    value, limits = scale * value, [scale * limit for limit in limits]
    if math.isnan(value):
        return "not determined"
    interval = "" if math.isnan(limits[0]) else f" ({limits[0]:.4g} to {limits[1]:.4g})"
    return f"{value:.4g} {unit}".rstrip() + interval


def _summary(data: sj.tracks.Tracks, fit: sj.tracks.Estimate) -> str:
    sphere = f"radius {data.radius:.5g} {data.length_unit}"
    scale, unit = data.natural_unit(fit.position_error or fit.position_error_interval[1])
    if data.center is not None:
        sphere += f", centre ({', '.join(f'{value:.5g}' for value in data.center)})"
    reasons = ", ".join(f"{reason}: {count:,}" for reason, count in data.dropped.items())
    error = _with_limits(fit.position_error, fit.position_error_interval, unit, scale)
    rows = [
        (
            printable(name),
            f"{count:,}",
            _with_limits(*numbers[:2]),
            _with_limits(numbers[2], numbers[3], "", scale),
        )
        for name, count, *numbers in zip(*(c[:_TRACKS_SHOWN] for c in fit.by_track), strict=True)
    ]
    lines = [
        f"D = {_with_limits(fit.diffusivity, fit.interval, fit.unit)}",
        f"Position error = {error}",
        f"Brackets hold 95% intervals. Tracks: {fit.n_tracks:,}. Fixes: {fit.n_points:,}.",
        "",
        f"Sphere: {sphere}",
        "Columns: " + ", ".join(f"{role} = {name}" for role, name in data.columns.items()),
        f"Rows dropped: {sum(data.dropped.values()):,}" + (f" ({reasons})" if reasons else ""),
        *(f"Note: {note}" for note in fit.notes),
        "",
        table(["track", "fixes", f"D ({fit.unit})", f"error ({unit})"], rows),
    ]
    if fit.n_tracks > _TRACKS_SHOWN:
        lines.append(f"  and {fit.n_tracks - _TRACKS_SHOWN:,} more in {_FILES[1]}")
    if fit.misfit:
        lines.append("\nThe Brownian model does not fit, so D describes only the lags fitted:")
        lines += [f"- {finding}" for finding in fit.misfit]
    else:
        lines.append("\nNo departure from Brownian motion was found.")
    return "\n".join(lines)
