"""`spherejax tracks`: a diffusion constant and a smoothed track from a file of fixes."""

import json
import math
import re
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

import spherejax as sj
from spherejax.cli.flags import JsonOption, OutOption, SheetOption, in_range, parse_numbers
from spherejax.cli.output import Folder, printable, report, table

_FILES = ("tracks.json", "tracks_by_track.csv", "tracks.png")
_SMOOTHED_FILES = ("tracks_smoothed.csv", "tracks_smoothed.png")
_TRACKS_SHOWN, _MOST_PLACES = 10, 10_000_000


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
    error: Annotated[
        str | None, _column("error", "each fix's error, as a standard deviation, or 'none'")
    ] = None,
    quality: Annotated[
        str | None, _column("quality", "classes of quality, such as Argos's, or 'none'")
    ] = None,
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
    every: Annotated[
        float | None,
        typer.Option(help="The time between smoothed places: in hours for longitude and latitude."),
    ] = None,
    at: Annotated[
        list[str] | None,
        typer.Option(
            metavar="TIME",
            help="Smooth at this ISO date, in UTC unless it names a zone, or at this number of the "
            "file's column of times, which with --frame-time is a frame. Repeatable.",
        ),
    ] = None,
    smooth: Annotated[bool, typer.Option(help="Write and draw the smoothed track.")] = True,
    z_scale: Annotated[
        float | None, typer.Option(help="The factor that brings z to the unit of x and y.")
    ] = None,
    out: OutOption = Path("results/tracks"),
    as_json: JsonOption = False,
) -> None:
    """Estimate a diffusion constant from measured tracks, and smooth them.

    FILE has a time for each fix, and longitude and latitude (Movebank, Argos) or x, y and z on a
    vesicle (TrackMate, trackpy). Columns with the usual names need no flags.
    """
    named = {"track": track, "time": time, "lon": lon, "lat": lat, "x": x, "y": y, "z": z}
    named |= {"error": error, "quality": quality}
    file.stat()
    if (every is not None) + bool(at) + (not smooth) > 1:
        raise ValueError("give only one of --every, --at and --no-smooth")
    folder = Folder(out, _FILES + _SMOOTHED_FILES * smooth, [file])
    data = sj.tracks.read(
        file,
        sheet=sheet,
        columns={role: name for role, name in named.items() if name is not None},
        radius=radius,
        center=None if center is None else parse_numbers("--center", center, 3),
        date_order=date_order,
        time_unit=time_unit,
        frame_time=None if frame_time is None else in_range("--frame-time", frame_time, zero=False),
        z_scale=None if z_scale is None else in_range("--z-scale", z_scale, zero=False),
    )
    times: Any
    times, reading = _given_times(data, at, frame_time) if at else (None, "")
    if every is not None:
        times = _regular_times(data, in_range("--every", every, zero=False))
    fit = sj.tracks.estimate(data)
    with warnings.catch_warnings():
        if not as_json:  # the summary has the same sentences
            warnings.simplefilter("ignore", UserWarning)
        clock = "input" if at else "tracks"
        try:
            path = sj.tracks.smooth(data, fit, times, clock=clock) if smooth else None
        except ValueError as problem:
            raise ValueError(re.sub(r"^at\b(\[\d+\])?", "--at", str(problem))) from None
    saved, spreadsheet, figure = map(folder.file, _FILES)
    fit.save(saved)
    fit.save(spreadsheet)
    sj.plot.tracks(fit, path=figure)
    summary = _summary(data, fit)
    if path is not None:
        spreadsheet, figure = map(folder.file, _SMOOTHED_FILES)
        path.save(spreadsheet)
        sj.plot.tracks(path, path=figure)
        summary += _smoothed_summary(path, reading)
    report(json.loads(saved.read_bytes()), summary, folder, as_json)


def _given_times(
    data: sj.tracks.Tracks, texts: list[str], frame_time: float | None
) -> tuple[list[Any], str]:
    """Dates, or numbers like those of the file, and a sentence on how they were read."""
    is_unix = data.epoch is not None and (data.clock or data.epoch == np.datetime64(0, "s"))
    are_numbers = {bool(re.fullmatch(r"\s*[+-]?[\d.]+([eE][+-]?\d+)?\s*", t)) for t in texts}
    if is_unix and len(are_numbers) > 1:
        raise ValueError("give every --at as a date, or every one as a Unix time")
    if data.epoch is not None and not (is_unix and all(are_numbers)):
        is_zoned = all(re.search(r":\d\d[\d.]*\s*([+-]\d|[b-oq-z])", t, re.I) for t in texts)
        return texts, "Dates of --at that name no zone were taken as UTC." * (not is_zoned)
    numbers = [parse_numbers("--at", text, 1)[0] * (frame_time or 1) for text in texts]
    return numbers, "--at counts frames, and --frame-time converts them." * bool(frame_time)


def _regular_times(data: sj.tracks.Tracks, every: float) -> dict[str, np.ndarray]:
    """The multiples of this interval within each track, counted from a midnight if it has dates."""
    edges = np.searchsorted(data.track, np.arange(len(data.names) + 1))
    starts, ends = data.time[edges[:-1]], data.time[edges[1:] - 1]
    zero = -data.clock.origin / data.clock.scale if data.clock else 0.0
    if data.epoch is not None:
        unit = np.timedelta64(1, data.time_unit)  # type: ignore[call-overload]
        zero = float((data.epoch.astype("M8[D]") - data.epoch) / unit)
    starts = zero + every * np.ceil((starts - zero) / every - 1e-9)
    counts = np.floor((ends - starts) / every + 1e-9) + 1
    if not counts.any():
        raise ValueError(f"--every {every:g} {data.time_unit} is longer than any track")
    if counts.sum() > _MOST_PLACES:
        raise ValueError(
            f"--every {every:g} {data.time_unit} gives {counts.sum():.3g} places, but the limit is "
            f"{_MOST_PLACES:,}: choose a longer interval"
        )
    return {
        name: start + every * np.arange(count)
        for name, start, count in zip(data.names, starts, counts, strict=True)
    }


def _smoothed_summary(path: sj.tracks.Smoothed, reading: str) -> str:
    error = float(np.median(path.error))
    scale, unit = path.tracks.natural_unit(error)
    count = f"{len(path.times):,} place{'s' * (len(path.times) > 1)}"
    lines = [f"Smoothed: {count}, with a median error of {scale * error:.3g} {unit}."]
    lines += filter(None, [reading, *path.notes])
    if len(path.times) <= _TRACKS_SHOWN:
        columns = dict(list(path.table().items())[:-3])
        headings, (names, times, *places) = [*map(printable, columns)], columns.values()
        is_dated = times.dtype.kind == "M"
        headings[1] += " (UTC)" * is_dated
        cells = [
            map(printable, names),
            (_date(t) if is_dated else f"{t:.14g}" for t in times),
        ]
        cells += [map("{:.7g}".format, values) for values in places]
        lines.append(table(headings, zip(*cells, strict=True)))
    return "\n\n" + "\n".join(lines)


def _date(date: np.datetime64) -> str:
    return str(date).replace("T", " ").removesuffix(".000000")


def _with_limits(value: float, limits: Iterable[float], unit: str = "", scale: float = 1.0) -> str:
    """Format a value and its confidence interval, as in "1.2 km (1.1 to 1.3)"."""
    value, limits = scale * value, [scale * limit for limit in limits]
    if math.isnan(value):
        return "not determined"
    if value == 0 and limits[1] > 0:
        return f"undetected (below {limits[1]:.4g} {unit}".rstrip() + ")"
    interval = f" ({limits[0]:.4g} to {limits[1]:.4g})" if limits[0] < limits[1] else ""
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
        f"Position error{' of the median fix' * bool(fit.errors)} = {error}",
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
    lines += _error_lines(data, fit)
    if fit.misfit:
        lines.append(f"\n{fit.verdict}, so D describes only the time between nearby fixes:")
        lines += [f"- {finding}" for finding in fit.misfit]
    else:
        lines.append(f"\n{fit.verdict}.")
        if fit.turns and not fit.turns.too_few:
            lines.append(
                f"The turns have a mean cosine of {fit.turns.mean_cosine:.2f}. A persistence of "
                f"{fit.turns.detectable:.2f} would be found nine times in ten."
            )
    return "\n".join(lines)


def _error_lines(data: sj.tracks.Tracks, fit: sj.tracks.Estimate) -> list[str]:
    if fit.errors is None:
        return []
    classes, counts, errors, intervals, n_stated, factor, _ = fit.errors
    rows = [
        (printable(name) or "none", f"{count:,}", _with_limits(error, interval))
        for name, count, error, interval in zip(classes, counts, errors, intervals, strict=True)
    ]
    if n_stated:
        rows.append(
            ("with an error", f"{n_stated:,}", f"{factor:.3g} × " * (factor != 1) + "stated")
        )
    return ["", table(["quality", "fixes", f"error ({data.length_unit})"], rows)]
