"""Parsing dates and times. Each is rewritten as ISO 8601, or refused if it is ambiguous."""

import re
import unicodedata
from collections.abc import Callable
from datetime import date
from functools import cache

import numpy as np

from spherejax._core.checks import import_extra
from spherejax.io.tables.numbers import is_missing
from spherejax.io.tables.zones import is_known, split_zone, with_offset

DATE_ORDERS = ("dmy", "mdy", "ymd")
_MONTHS = "january february march april may june july august september october november december"
_ISO = re.compile(r"\d{4}-\d\d-\d\d(?:[T ]\d\d:\d\d(?::\d\d(?:\.\d+)?)?(Z|[+-]\d\d:?\d\d)?)?", re.A)
_CLOCK = re.compile(
    r"(?:(?<=\d)t|(?<![\d:]))(\d\d?)(:\d\d(?::\d\d(?:[.,]\d+)?)?)(?![\d:])"
    r"\s*(?:([ap])\.?m\b\.?)?\s*(z|utc|gmt)?\s*([+-]\d\d?(?::?\d\d)?(?![\d/-]))?"
)
_COMPACT = re.compile(r"^(\d{8})[t _]?(\d\d)(\d\d)(\d\d)")
_DOTTED_DAY = re.compile(r"\d\. ?\d+\. ?\d")
_DOTTED_CLOCK = re.compile(r"^(.{5,}\d\.?[ t]\d\d?)\.(\d\d)\.(\d\d)(?=$|[ z+.,])")
_WEEKDAY = re.compile(r"\b(mon|tues?|wed(nes)?|thu(rs)?|fri|sat(ur)?|sun)(day)?\b")


def seconds_from_text(
    cells: list[str], where: Callable[[int], str], notes: list[str], order: str | None = None
) -> tuple[np.ndarray, np.datetime64 | None]:
    """Seconds since the earliest of these times, with NaN for an empty cell, and that time."""
    pandas = import_extra("pandas", "tracks")

    def refuse(row: int, why: str) -> ValueError:
        return ValueError(f"{where(row)}: {cells[row][:60]!r} {why}")

    stamps: list[str | None] = []
    zoned: dict[bool, int] = {}
    days: dict[str, int] = {}
    named: dict[int, str] = {}
    respelled = []
    for row, cell in enumerate(cells):
        if match := _ISO.fullmatch(cell):
            stamps.append(cell)
            zoned.setdefault(bool(match[1]), row)
        elif is_missing(cell):
            stamps.append(None)
        else:
            text, name = split_zone(cell)
            day, clock, zone = _split(text)
            stamps.append(clock + zone)
            zoned.setdefault(bool(zone or name), row)
            if name and not zone:
                named[row] = name
            respelled.append((row, days.setdefault(day, row)))
    iso_days = _read_days(days, order, refuse, notes)
    if len(zoned) > 1:
        raise refuse(zoned[False], "has no time zone, but other times have: give all or none one")
    for row, example in respelled:
        stamps[row] = f"{iso_days[example]}T{stamps[row]}"
    # Times with an offset count as one more zone.
    names = set(named.values()) | ({""} if len(named) < len(stamps) - stamps.count(None) else set())
    if len(names) == 1 and named and not is_known(name := min(names)):
        notes.append(
            f"The zone {name} is unknown or ambiguous, so its dates were taken as UTC. Intervals "
            "between fixes are not affected."
        )
    for row, name in named.items():
        stamps[row] = with_offset(str(stamps[row]), name, names)
        if stamps[row] is None:
            raise refuse(
                row, f"is in a zone, {name}, that is unknown or ambiguous: write it as +01:00"
            )
    moments = pandas.to_datetime(stamps, format="ISO8601", utc=True, errors="coerce")
    for row in np.flatnonzero(moments.isna()).tolist():
        if stamps[row] is not None:
            raise refuse(row, "is not a possible date and time")
    if not zoned:
        return np.full(len(cells), np.nan), None
    seconds = np.asarray((moments - moments.min()) / np.timedelta64(1, "s"), np.float64)
    return seconds, moments.min().to_datetime64().astype("datetime64[us]")


def _split(cell: str) -> tuple[str, str, str]:
    """Split a cell into its date as written, and its time of day and UTC offset in ISO 8601."""
    text = unicodedata.normalize("NFKC", cell).lower().strip()
    if ":" not in text:
        text = _COMPACT.sub(r"\1 \2:\3:\4", text)
        text = _DOTTED_CLOCK.sub(r"\1:\2:\3", text)
    match = _CLOCK.search(text)
    if not match:
        return text, "00:00", ""
    hours, rest, half, utc, offset = match.groups()
    hour = int(hours)
    if half and hour <= 12:
        hour = hour % 12 + 12 * (half == "p")
    offset = offset and re.sub(r"^([+-])(\d)(?=$|:|\d\d$)", r"\g<1>0\2", offset)
    day = f"{text[: match.start()]} {text[match.end() :]}"
    return day, f"{hour:02}{rest.replace(',', '.')}", offset or ("Z" if utc else "")


def _read_days(
    days: dict[str, int],
    order: str | None,
    refuse: Callable[[int, str], ValueError],
    notes: list[str],
) -> dict[int, str]:
    """The ISO dates, keyed by their first rows, in the one day-month order that fits them all."""
    readings: dict[str, dict[int, date]] = {o: {} for o in ([order] if order else DATE_ORDERS)}
    for text, row in days.items():
        possible = {o: day for o in readings if (day := _day(text, o, forced=bool(order)))}
        if not possible:
            if any(_day(text, o, forced=True) for o in DATE_ORDERS):
                raise refuse(row, f"is not in the order {' or '.join(readings)} of other dates")
            raise refuse(row, "is not a date such as 2024-01-31 13:45:00, with an optional +01:00")
        readings = {o: readings[o] for o in possible}
        for o, day in possible.items():
            readings[o][row] = day
    if not order and "mdy" in readings and any(map(_DOTTED_DAY.search, days)):
        _prefer_day_first(readings, notes)
    first, *others = readings.values()
    for row, day in first.items():
        if different := next((other[row] for other in others if other[row] != day), None):
            raise refuse(
                row,
                f"is ambiguous: the day and month may be {day:%d %B %Y} or {different:%d %B %Y}. "
                f"Give --date-order {' or '.join(readings)}",
            )
    return {row: day.isoformat() for row, day in first.items()}


def _prefer_day_first(readings: dict[str, dict[int, date]], notes: list[str]) -> None:
    """Dates with dots are seldom month first, so that order is taken only if no other fits."""
    spans = {order: max(days.values()) - min(days.values()) for order, days in readings.items()}
    if len(readings) == 1:
        notes.append("The dates were read month first, as no other order fits (see --date-order).")
    elif readings.keys() == {"dmy", "mdy"}:
        del readings["mdy"]
        if spans["dmy"] > 10 * spans["mdy"]:
            notes.append(
                f"The dates were read day first, and span {spans['dmy'].days} days. With "
                f"--date-order mdy they span {spans['mdy'].days}."
            )


def _day(text: str, order: str, forced: bool) -> date | None:
    parts = re.findall(r"\d+|[^\W\d]+|:", re.sub(r"(?<=\d)(st|nd|rd|th)\b", "", text))
    parts = [part for part in parts if not _WEEKDAY.fullmatch(part)]
    if len(parts) == 1 and len(parts[0]) == 8:
        parts = [parts[0][:4], parts[0][4:6], parts[0][6:]]
    if len(parts) != 3:
        return None
    if len(parts[0]) == 4 and parts[0].isdigit():
        order = "ymd"
    elif not forced and order == "ymd" and parts[1].isalpha():
        return None  # 03-Feb-15 is a spreadsheet's third of February
    year, month, day = (parts[order.index(letter)] for letter in "ymd")
    if len(year) == 2:
        year = ("19" if year >= "69" else "20") + year
    try:
        return date(int(year), _month(month), int(day)) if len(year) == 4 else None
    except (ValueError, OverflowError):
        return None


@cache
def _month(text: str) -> int:
    named = (n for n, name in enumerate(_MONTHS.split(), 1) if name.startswith(text))
    return next(named, 0) if len(text) > 2 else int(text)
