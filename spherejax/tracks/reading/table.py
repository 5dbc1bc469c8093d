"""Reading the columns that tracks need from a table, keyed by their roles."""

import re
from collections.abc import Mapping
from functools import partial
from itertools import islice

from spherejax.io.tables.headings import normalise
from spherejax.io.tables.layout import HeaderMatch
from spherejax.io.tables.sources import Source, declared_columns, read_source
from spherejax.io.tables.table import Row, Selection, Table
from spherejax.tracks.reading.columns import CALENDAR, ROLES, find_columns, missing_roles

_SAMPLE, _MAX_ID_CANDIDATES, _MAX_COLUMNS = 50, 100, 1000
_MEASUREMENT = re.compile(r"\s*[+-]?\d*[.,]\d{3,}[1-9]\d*\s*|.*\d:\d\d:\d\d.*|\d{4}-\d\d-\d\d")


class TrackFile:
    """A table of tracks. `chosen` holds the headings that the user gave for some roles."""

    def __init__(self, source: Source, chosen: Mapping[str, str], sheet: str | None = None) -> None:
        declared = declared_columns(source)
        if chosen.keys() & {"x", "y", "z"}:
            declared = {role: name for role, name in declared.items() if role in ("track", "time")}
        self._source, self._sheet, self._chosen = source, sheet, {**declared, **chosen}
        self._needed = 0  # the number of fields that a row needs to reach its last coordinate
        # Other columns that may hold track ids. They are read only if they are needed.
        self.id_candidates: dict[str, int] = {}

    def read(self, with_id_candidates: bool = False) -> Table:
        select = partial(self._select, with_id_candidates)
        table = read_source(self._source, self._recognise, select, self._sheet)
        if not table.lines:
            raise ValueError("the file has a header but no rows of data")
        is_imaris = {"Category", "Collection"} <= set(table.header)  # its "Time" counts frames
        if is_imaris or normalise(table.headings["time"]) == "timeindex":
            table.units["time"] = table.units["time"] or "frame"
        return table

    def notes(self, table: Table) -> list[str]:
        """Point out the first row that lacks some fields but was used all the same."""
        short = (line for line, count in table.short_rows.items() if count >= self._needed)
        return [
            f"Line {line} is the first with fewer fields than the header: the missing ones were "
            "taken to be the last."
            for line in islice(short, 1)
        ]

    def _recognise(self, header: Row) -> HeaderMatch:
        found = find_columns(header[:_MAX_COLUMNS], self._chosen)
        return HeaderMatch(
            complete=not missing_roles(found, self._chosen),
            known=len(found.keys() & ROLES),
            has_timestamps=found.get("date") in (None, found.get("time")),
        )

    def _select(self, with_id_candidates: bool, header: Row, sample: list[Row]) -> Selection:
        positions = _positions(header, self._chosen)
        self.id_candidates = _id_candidates(header, sample[:_SAMPLE], positions)
        measured = [role for role in positions if role in (*ROLES[1:], "date")]
        self._needed = max(positions[role] for role in measured) + 1
        wanted = positions | (self.id_candidates if with_id_candidates else {})
        return Selection(wanted, measured, is_named_row=lambda row, width: len(row) == width)


def _positions(header: Row, chosen: Mapping[str, str]) -> dict[str, int]:
    """The column of each role. A role that has no column, or several, is an error."""
    found = find_columns(header[:_MAX_COLUMNS], chosen)
    if missing := missing_roles(found, chosen):
        wanted = ", ".join(f"{r} named {chosen[r]!r}" if r in chosen else r for r in missing)
        where = f"among {ascii(header)[:300]}" if any(header) else "as the file has no header"
        cure = "Name columns with --time, and --lon and --lat or --x, --y and --z"
        if missing == ["z"] and "z" not in chosen:
            cure = "Points with x and y alone lie on no sphere: give --z, or --lon and --lat"
        raise ValueError(f"found no column for {wanted} {where}. {cure}")
    # pandas writes trackpy's index beside the column of frames that it came from.
    if {header[i].strip() for i in found["time"]} == {"frame"}:
        found["time"] = found["time"][-1:]
    for role, matches in found.items():
        if len(matches) > 1 and role in (*ROLES, "date", "visible"):
            raise ValueError(
                f"{len(matches)} columns are named like {header[matches[0]]!r}: "
                f"keep one {role} column, or name it in full with its flag"
            )
    return {role: i for role, (i, *_) in found.items()}


def _id_candidates(header: Row, sample: list[Row], taken: dict[str, int]) -> dict[str, int]:
    """The unused columns of names or whole numbers. Measurements and times cannot be ids."""
    used = {i for role, i in taken.items() if role in ROLES or role in CALENDAR}
    return {
        f"column {i}": i
        for i, heading in enumerate(header[:_MAX_ID_CANDIDATES])
        if heading.strip() and i not in used
        if not any(_MEASUREMENT.fullmatch(row[i][:60]) for row in sample if i < len(row))
    }
