"""Reading the columns that tracks need from a table, keyed by their roles."""

import re
from collections.abc import Mapping
from functools import partial
from itertools import islice

from spherejax.io.tables.headings import normalise
from spherejax.io.tables.layout import HeaderMatch
from spherejax.io.tables.numbers import is_missing
from spherejax.io.tables.sources import Source, declared_columns, read_source
from spherejax.io.tables.table import Row, Selection, Table
from spherejax.tracks.reading.choice import Choice, choose_columns, without
from spherejax.tracks.reading.columns import CALENDAR, ROLES, find_columns, missing_roles

_SAMPLE, _MAX_ID_CANDIDATES, _MAX_COLUMNS = 50, 100, 1000
_MEASUREMENT = re.compile(r"\s*[+-]?\d*[.,]\d{3,}[1-9]\d*\s*|.*\d:\d\d:\d\d.*|\d{4}-\d\d-\d\d")


class TrackFile:
    """A table of tracks. `chosen` holds the headings that the user gave for some roles."""

    _empty: frozenset[int] = frozenset()  # columns that turned out to have no values
    _choice: Choice  # of the last reading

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

    def read_filled(self) -> Table:
        """Read the table. A column that has no values yields its role to the next best."""
        while True:
            table = self.read()
            empty = self._empty | {
                i
                for role, i in self._choice.positions.items()
                if role in (*ROLES, "date") and role not in self._chosen
                if all(map(is_missing, table.cells[role]))
            }
            if empty == self._empty or not self._recognise(without(table.header, empty)).complete:
                return table
            self._empty = empty

    def notes(self, table: Table) -> list[str]:
        """Point out repeated headings, and the first row that lacks fields but was used."""
        short = (line for line, count in table.short_rows.items() if count >= self._needed)
        return self._choice.notes + [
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
        header = without(header, self._empty)
        self._choice = choose_columns(header[:_MAX_COLUMNS], sample, self._chosen)
        positions = self._choice.positions
        self.id_candidates = _id_candidates(header, sample[:_SAMPLE], positions)
        measured = [role for role in positions if role in (*ROLES[1:], "date")]
        self._needed = max(positions[role] for role in measured) + 1
        wanted = positions | (self.id_candidates if with_id_candidates else {})
        return Selection(wanted, measured, is_named_row=lambda row, width: len(row) == width)


def _id_candidates(header: Row, sample: list[Row], taken: dict[str, int]) -> dict[str, int]:
    """The unused columns of names or whole numbers. Measurements and times cannot be ids."""
    used = {i for role, i in taken.items() if role in ROLES or role in CALENDAR}
    return {
        f"column {i}": i
        for i, heading in enumerate(header[:_MAX_ID_CANDIDATES])
        if heading.strip() and i not in used
        if not any(_MEASUREMENT.fullmatch(row[i][:60]) for row in sample if i < len(row))
    }
