"""Assembling the time of each row, from one column or from several."""

import re
from contextlib import suppress
from dataclasses import replace
from datetime import date, timedelta
from functools import cache, partial
from itertools import islice, pairwise, takewhile

import numpy as np

from spherejax.io.tables.dates import seconds_from_text
from spherejax.io.tables.numbers import is_missing, looks_numeric
from spherejax.io.tables.table import Table
from spherejax.tracks.data import SECONDS, Clock
from spherejax.tracks.reading.fixes import Fixes

_UNIX_TIMES = (5e8, 2e9)  # the years 1985 to 2033
_CLOCK = r"\d\d?:[\d:.,]+[ a-zA-Z.]*([+-][\d:]+)?"
_CLOCK_OF_DATE = re.compile(r"[ T]\d\d?:\d\d[\d:.,]*( ?[AaPp][Mm])?")
_TIME_OF_DAY = re.compile(r"(\d\d?):(\d\d)(?::(\d\d(?:[.,]\d+)?))?(?: ?([AaPp])\.?[Mm])?")
_DOTTED_CLOCK = re.compile(r"[0-2]?\d\.[0-5]\d\.[0-5]\d")
_DOTTED_DATE = re.compile(r"\d+\. ?\d\d?\. ?\d+(\.|\s.*)?")
_DAY_ZERO = re.compile(r"^\s*1899-12-3[01][ T]")  # a spreadsheet's date for a bare time of day


def join_time_columns(table: Table, notes: list[str]) -> Table:
    """Join the columns of the day, the time of day and the zone, where they are apart."""
    cells, headings = dict(table.cells), dict(table.headings)
    is_day = headings["time"] == headings.get("date")
    if is_day and "utc" in cells and _are_clocks(cells["utc"]) and _examples(cells["utc"]):
        cells["time"], headings["time"] = cells["utc"], headings["utc"]
    if (
        "date" in cells
        and not is_day
        and all(map(_DOTTED_CLOCK.fullmatch, _examples(cells["time"])))
    ):
        cells["time"] = [cell.replace(".", ":", 2) for cell in cells["time"]]
    clock = list(takewhile(cells.__contains__, ("hour", "minute", "second")))
    day = ["year", "month", "day"] if {"month", "day"} <= cells.keys() else ["year", "day of year"]
    if set(day) <= cells.keys() and "date" not in cells:
        cells["date"] = [_day(*parts) for parts in zip(*(cells[p] for p in day), strict=True)]
        headings["date"] = " + ".join(headings[part] for part in day)
        if headings["time"] == headings["year"]:
            cells["time"], headings["time"] = cells["date"], headings["date"]
    days, heading = cells.get("date"), headings.get("date")
    if (
        heading == headings["time"]
        and clock[:1] == ["hour"]
        and not any(map(_time_of_day, _examples(cells["time"])))  # midnight is a placeholder
    ):
        cells["time"] = [_clock(*parts) for parts in zip(*(cells[p] for p in clock), strict=True)]
        headings["time"] = " + ".join(headings[part] for part in clock)
        is_clock = True
    else:
        if days is not None and any(map(_DAY_ZERO.match, _examples(cells["time"]))):
            cells["time"] = [_DAY_ZERO.sub("", cell) for cell in cells["time"]]
        is_clock = _are_clocks(cells["time"])
    if days is not None and heading != headings["time"]:
        if is_clock and _has_a_better_clock(days, cells["time"]):
            cells["time"], headings["time"] = days, headings["date"]
        elif is_clock:
            cells["time"] = _joined(days, cells["time"])
            headings["time"] = f"{heading} + {headings['time']}"
        elif "lon" in cells and len(set(days)) > 1 and _may_be_clocks(cells["time"], days):
            raise ValueError(
                f"the time may be in {heading} or in {headings['time']}, or split between them: "
                "keep one column with the whole time, or write the time of day as 13:45:00"
            )
    zones = _examples(cells.get("zone", []))
    is_bare = all(
        re.search(r":\d\d([.,]\d+)?( ?[AaPp][Mm])?$", c) for c in _examples(cells["time"])
    )
    # Beside a time in UTC, a zone only says where the animal was.
    is_local = is_bare and not re.search("utc|gmt", headings["time"], re.IGNORECASE)
    if (
        zones
        and is_local
        and all(re.fullmatch(r"[A-Z]{3,5}|\w+/[\w/-]+|(UTC|GMT)?[+-]\d\d:?\d\d", z) for z in zones)
    ):
        pairs = zip(cells["time"], cells["zone"], strict=True)
        cells["time"] = ["" if is_missing(a) or is_missing(b) else f"{a} {b}" for a, b in pairs]
        notes.append(
            f"The times were read in the zones of the column {headings['zone']!r}. If they are in "
            "UTC, add that to their heading."
        )
        headings["time"] += f" + {headings['zone']}"
    return replace(table, cells=cells, headings=headings)


def _are_clocks(cells: list[str]) -> bool:
    return all(re.fullmatch(_CLOCK, cell) for cell in _examples(cells))


def _has_a_better_clock(days: list[str], clocks: list[str]) -> bool:
    """Whether the dates have real times of day, which `clocks` do not merely make more precise."""
    if not any(map(_CLOCK_OF_DATE.search, _examples(days))):
        return False
    pairs = zip(map(_time_of_day, days), map(_time_of_day, clocks), strict=True)
    both = {(own, clock) for own, clock in pairs if own is not None}
    refined = (c is not None and 0 <= c - own < (1 if own % 60 else 60) for own, c in both)
    return len({own for own, _ in both}) > 1 and not all(refined)


def _time_of_day(cell: str) -> float | None:
    """The cell's time of day in seconds, or None if it has none."""
    if not (found := _TIME_OF_DAY.search(cell)):
        return None
    hour, minute, second, half = found.groups("")
    hours = int(hour) % 12 + 12 * (half in "Pp") if half else int(hour)
    return 3600 * hours + 60 * int(minute) + float(second.replace(",", ".") or 0)


def _joined(days: list[str], clocks: list[str]) -> list[str]:
    """Append each time of day to its date, replacing any time that the date already has."""

    def join(day: str, clock: str) -> str:
        if is_missing(day) or is_missing(clock):
            return ""
        own = ":" in day and _CLOCK_OF_DATE.search(day)
        return f"{day[: own.start()]} {clock}{day[own.end() :]}" if own else f"{day} {clock}"

    return [*map(join, days, clocks)]


@cache
def _day(*parts: str) -> str:
    """Join the parts as year-month-day. Invalid parts are kept, to be refused with their line."""
    if any(map(is_missing, parts)):
        return ""
    year, *rest = (re.sub(r"[.,]0*$", "", part.strip()) for part in parts)
    year = ("19" if year >= "69" else "20") + year if len(year) == 2 else year
    if len(rest) == 1:
        with suppress(ValueError, OverflowError):
            if 1 <= int(rest[0]) <= 366:
                return str(date(int(year), 1, 1) + timedelta(int(rest[0]) - 1))
    return "-".join([year, *rest])


def _clock(*parts: str) -> str:
    if any(map(is_missing, parts)):
        return ""
    try:
        seconds = sum(float(p.replace(",", ".")) * 60 ** (2 - i) for i, p in enumerate(parts))
        minutes, micro = divmod(round(seconds * 1e6), 60_000_000)
    except (ValueError, OverflowError):
        return ":".join(parts)
    return f"{minutes // 60:02}:{minutes % 60:02}:{micro / 1e6:09.6f}"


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


def holds_dates(cells: list[str]) -> bool:
    examples = _examples(cells)
    compact = r"(19|20)\d\d(0[1-9]|1[0-2])[0-3]\d( ?[0-2]\d[0-5]\d[0-5]\d)?"
    if examples and all(re.fullmatch(compact, cell) for cell in examples):
        return True
    numbers = [
        cell for cell in examples if looks_numeric(cell) and not _DOTTED_DATE.fullmatch(cell)
    ]
    return 2 * len(numbers) < len(examples)


def read_times(
    table: Table, order: str | None, unit: str | None, frame_time: float | None, notes: list[str]
) -> tuple[np.ndarray, str, np.datetime64 | None]:
    """The times as numbers, their unit if it is known, and the date of time 0 if they have one."""
    cells, dated = table.cells["time"], holds_dates(table.cells["time"])
    if frame_time is not None and (dated or table.units["time"] in SECONDS):
        raise ValueError(
            f"--frame-time is for times that count frames, but {table.headings['time']} has "
            "times of its own: name the column of frames with --time"
        )
    if dated:
        time, epoch = seconds_from_text(cells, partial(table.where, "time"), notes, order)
        return time, "s", epoch
    (time,) = table.numbers("time")
    if frame_time is not None:
        return time * frame_time, unit or "s", None
    unit, unix = unit or table.units["time"], unix_unit(time)
    if unix and not unit and "lon" in table.cells:
        notes.append(f"The times were read as Unix times in {unix} (see --time-unit).")
        unit = unix
    return time, unit, np.datetime64(0, "us") if unit == unix != "" else None


def unix_unit(time: np.ndarray) -> str:
    """The unit in which these numbers are Unix times, or ''. A clock that was not set gives 0."""
    known = time[np.isfinite(time)]
    for unit in "s", "ms":
        since = known * SECONDS[unit]
        dated = (_UNIX_TIMES[0] < since) & (since < _UNIX_TIMES[1])
        if 2 * dated.sum() > dated.size and (abs(since[~dated]) < 30 * SECONDS["d"]).all():
            return unit
    return ""


def in_hours(table: Table, fixes: Fixes, unit: str) -> Fixes:
    """Count the times in hours since the earliest."""
    time, epoch, clock = fixes.time, fixes.epoch, fixes.clock
    known = time[np.isfinite(time)]
    if not known.size:
        return fixes
    if unit not in SECONDS:
        raise ValueError(
            f"the times in {table.headings['time']} are plain numbers such as {known[0]:.10g}: "
            f"give --time-unit, one of {', '.join(SECONDS)} (d for a spreadsheet's serial dates), "
            "or for frames --frame-time"
        )
    if epoch is not None:
        epoch = epoch + np.timedelta64(round(known.min() * SECONDS[unit] * 1e6), "us")
    if clock is not None:
        clock = Clock(float(known.min()), 3600 / SECONDS[unit], unit)
    return replace(
        fixes, time=(time - known.min()) * SECONDS[unit] / 3600, epoch=epoch, clock=clock
    )
