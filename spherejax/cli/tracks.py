"""`spherejax tracks`: a diffusion constant from a file of measured tracks."""

import csv
import io
import math
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

from spherejax.applications.tracks import Estimate, Tracks, estimate, read
from spherejax.cli.output import Folder, JsonOption, OutOption, header, parse_numbers, report, table
from spherejax.cli.tracks_figure import printable, tracks_figure

_FILES = ("tracks.json", "tracks_by_track.csv", "tracks.png")
_TRACKS_SHOWN = 10


def _column(role: str, what: str) -> Any:
    return typer.Option(f"--{role}", metavar="COLUMN", help=f"The column of {what}.")


def tracks(
    file: Annotated[Path, typer.Argument(help="A CSV or other delimited table, gzipped or not.")],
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
    data = read(
        file,
        columns={role: name for role, name in named.items() if name is not None},
        radius=radius,
        center=None if center is None else parse_numbers("--center", center, 3),
        date_order=date_order,
        time_unit=time_unit,
    )
    fit = estimate(data)
    document = _document(data, fit)
    folder.save_json(_FILES[0], document)
    folder.save(_FILES[1], lambda target: target.write(_spreadsheet(fit).encode("utf-8-sig")))
    folder.save_figure(_FILES[2], tracks_figure(data, fit))
    report(document, _summary(data, fit), folder, as_json)


def _document(data: Tracks, fit: Estimate) -> dict[str, Any]:
    pooled = "diffusivity interval unit position_error position_error_interval n_tracks n_points"
    return {
        **header("tracks", 1),
        **{name: getattr(fit, name) for name in pooled.split()},
        "length_unit": data.length_unit,
        "time_unit": data.time_unit,
        "radius": data.radius,
        "center": data.center,
        "columns": data.columns,
        "n_dropped": sum(data.dropped.values()),
        "dropped": data.dropped,
        "lags": fit.lags,
        "misfit": fit.misfit,
        "notes": fit.notes,
        "by_lag": fit.by_lag._asdict(),
        "by_track": fit.by_track._asdict(),
    }


def _spreadsheet(fit: Estimate) -> str:
    text = io.StringIO()
    writer = csv.writer(text)
    limits = [
        f"{q}{end}" for q in ("diffusivity", "position_error") for end in ("", "_low", "_high")
    ]
    writer.writerow(["track", "n_points", *limits, "unit"])
    names, counts, *numbers = fit.by_track
    unit = _as_text(fit.unit)
    for name, count, row in zip(names, counts, np.column_stack(numbers).tolist(), strict=True):
        writer.writerow([_as_text(name), count, *("" if math.isnan(v) else v for v in row), unit])
    return text.getvalue()


def _as_text(text: str) -> str:
    """Text that a spreadsheet does not run as a formula."""
    return f"'{text}" if text.startswith(tuple("=+-@\t\r")) else text


def _with_limits(value: float, limits: Any, unit: str = "") -> str:
    if math.isnan(value):
        return "not determined"
    interval = "" if math.isnan(limits[0]) else f" ({limits[0]:.4g} to {limits[1]:.4g})"
    return f"{value:.4g} {unit}".rstrip() + interval


def _summary(data: Tracks, fit: Estimate) -> str:
    sphere = f"radius {data.radius:.5g} {data.length_unit}"
    if data.center is not None:
        sphere += f", centre ({', '.join(f'{value:.5g}' for value in data.center)})"
    reasons = ", ".join(f"{reason}: {count:,}" for reason, count in data.dropped.items())
    error = _with_limits(fit.position_error, fit.position_error_interval, data.length_unit)
    rows = [
        (printable(name), f"{count:,}", _with_limits(*numbers[:2]), _with_limits(*numbers[2:]))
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
        table(["track", "fixes", f"D ({fit.unit})", f"error ({data.length_unit})"], rows),
    ]
    if fit.n_tracks > _TRACKS_SHOWN:
        lines.append(f"  and {fit.n_tracks - _TRACKS_SHOWN:,} more in {_FILES[1]}")
    if fit.misfit:
        lines.append("\nThe Brownian model does not fit, so D describes only the lags fitted:")
        lines += [f"- {finding}" for finding in fit.misfit]
    else:
        lines.append("\nNo departure from Brownian motion was found.")
    return "\n".join(lines)
