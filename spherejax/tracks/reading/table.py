"""From a delimited text file to the cells of the columns that tracks need."""

import re
from collections import Counter
from collections.abc import Iterator, Mapping
from itertools import accumulate, chain, islice
from operator import itemgetter
from pathlib import Path
from typing import NamedTuple

import numpy as np

from spherejax._core.headings import name_and_unit, plain, unit_named
from spherejax._core.numerals import is_missing, looks_numeric, read_numbers
from spherejax._core.text_tables import Text, possible_headers, read_text, rows_below
from spherejax.tracks.reading.columns import CALENDAR, ROLES, find_columns, missing_roles

SPARE = "spare "
_SAMPLE, _MOST_SPARES = 50, 100


class Table(NamedTuple):
    """Cells, headings and units by role."""

    cells: dict[str, list[str]]
    headings: dict[str, str]
    units: dict[str, str]
    lines: list[int]
    separator: str
    dropped: Counter[str]
    notes: list[str]
    legacy: bool = False  # not Unicode, so that the code page is a guess
    has_spares: bool = False

    def where(self, role: str, row: int) -> str:
        return f"line {self.lines[row]}, column {self.headings[role]}"

    def numbers(self, role: str) -> np.ndarray:
        """With the decimal mark that the time and the coordinates show together."""
        numeric = {
            r: cells for r, cells in self.cells.items() if r in ROLES[1:] and _is_numeric(cells)
        }
        columns = {role: self.cells[role]}
        return read_numbers(columns, self.separator, self.where, witnesses=numeric)[role]


def _is_numeric(cells: list[str]) -> bool:
    return 2 * sum(looks_numeric(cell) or is_missing(cell) for cell in cells[:_SAMPLE]) > len(
        cells[:_SAMPLE]
    )


def read_table(path: Path, chosen: Mapping[str, str], with_spares: bool = False) -> Table:
    """`with_spares` adds each other column that may hold ids, as the role SPARE + its number."""

    def parse(text: Text) -> Table:
        skip, separator, header, columns = _find_header(text, chosen)
        rows = rows_below(text, separator, skip)
        if separator == " " and columns.get("date", columns["time"]) == columns["time"]:
            rows = ((line, _with_clocks_joined(row)) for line, row in rows)
        first = list(islice(rows, _SAMPLE))
        if _has_row_names([row for _, row in first], len(header)):
            header, columns = ["", *header], {role: i + 1 for role, i in columns.items()}
        spares = _spares([row for _, row in first], header, columns)
        table = _collect(
            chain(first, rows), header, columns | spares if with_spares else columns, separator
        )
        if {"Category", "Collection"} <= set(header) and not table.units["time"]:
            table.units["time"] = "frame"  # Imaris calls the number of the frame "Time"
        return table._replace(legacy=text.legacy, has_spares=bool(spares))

    return read_text(path, parse)


def _with_clocks_joined(row: list[str]) -> list[str]:
    """R puts no quotes round a date and its time, which spaces then part."""
    for i, cell in enumerate(row[1:]):
        if ":" in cell and re.fullmatch(r"\d{4}-\d\d-\d\d \d\d:[\d:.]+", f"{row[i]} {cell}"):
            return [*row[:i], f"{row[i]} {cell}", *_with_clocks_joined(row[i + 2 :])]
    return row


def _has_row_names(rows: list[list[str]], width: int) -> bool:
    """R's write.table numbers the rows, and gives that column no heading."""
    longer = all(len(row) == width + 1 and row[0].isdecimal() for row in rows)
    return longer and any(row[-1] for row in rows) and len({row[0] for row in rows}) == len(rows)


def _spares(rows: list[list[str]], header: list[str], taken: dict[str, int]) -> dict[str, int]:
    """Ids are names or whole numbers, and not measurements or times."""
    used = {i for role, i in taken.items() if role in ROLES or role in CALENDAR}
    measured = re.compile(r"\s*[+-]?\d*[.,]\d{3,}[1-9]\d*\s*|.*\d:\d\d:\d\d.*|\d{4}-\d\d-\d\d")
    return {
        f"{SPARE}{i}": i
        for i, heading in enumerate(header[:_MOST_SPARES])
        if heading.strip() and i not in used
        if not any(measured.fullmatch(row[i][:60]) for row in rows if i < len(row))
    }


def _headers(text: Text) -> Iterator[tuple[int, str, list[str]]]:
    """Each possible header, and then that with the line below it, as in Mastodon's files."""
    single = {(number, sep): header for number, sep, header in possible_headers(text)}
    for (number, separator), header in single.items():
        yield number, separator, header
        below = single.get((number + 1, separator), [])
        if len(below) == len(header) > 2 and not any(map(looks_numeric, below)):
            groups = accumulate(header, _spanning)
            pairs = zip(header, groups, below, strict=True)
            yield (
                number + 1,
                separator,
                [f"{g} {b}".strip() if b.strip() else h for h, g, b in pairs],
            )


def _spanning(left: str, heading: str) -> str:
    """A heading may stand for the blank ones to its right."""
    return heading if heading.strip() else left


def _find_header(
    text: Text, chosen: Mapping[str, str]
) -> tuple[int, str, list[str], dict[str, int]]:
    """The number of the first line that names the columns, its separator, and the columns."""
    nearest: tuple[tuple[int, int], list[str], list[str]] | None = None
    for number, separator, header in _headers(text):
        found = find_columns(header[:1000], chosen)
        missing = missing_roles(found, chosen)
        if not missing:
            # pandas writes trackpy's index beside the column of frames that it came from.
            if {header[i].strip() for i in found["time"]} == {"frame"}:
                found["time"] = found["time"][-1:]
            for role, matches in found.items():
                if len(matches) > 1 and role in (*ROLES, "date", "visible"):
                    raise ValueError(
                        f"{len(matches)} columns are named like {header[matches[0]]!r}: "
                        f"keep one {role} column, or name it in full with its flag"
                    )
            return number, separator, header, {role: i for role, (i, *_) in found.items()}
        merit = len(found.keys() & ROLES), len(header) if separator != " " else 0
        if nearest is None or merit > nearest[0]:
            nearest = merit, header, missing
    if nearest is None:
        raise ValueError("the file is empty")
    _, header, missing = nearest
    wanted = ", ".join(f"{r} named {chosen[r]!r}" if r in chosen else r for r in missing)
    cure = "Name columns with --time, and --lon and --lat or --x, --y and --z"
    if missing == ["z"] and "z" not in chosen:
        cure = "Points with x and y alone lie on no sphere: give --z, or --lon and --lat"
    raise ValueError(f"found no column for {wanted} among {ascii(header)[:300]}. {cure}")


def _collect(
    rows: Iterator[tuple[int, list[str]]],
    header: list[str],
    columns: dict[str, int],
    separator: str,
) -> Table:
    headings = {role: header[i].strip() for role, i in columns.items()}
    units = {role: name_and_unit(heading)[1] for role, heading in headings.items()}
    if plain(headings["time"]) == "timeindex":
        units["time"] = "frame"
    width = max(i for i, heading in enumerate(header) if heading.strip()) + 1
    measured = [i for role, i in columns.items() if role in (*ROLES[1:], "date")]
    pick, probe = itemgetter(*columns.values()), measured[-1]
    headers = {pick(header)}
    flat: list[str] = []
    lines: list[int] = []
    notes: list[str] = []
    dropped = Counter[str]()
    for line, row in rows:
        if len(row) != width:
            if row[0].startswith("#") and len(row) < width:
                continue
            if "".join(row[width:]).strip():
                raise ValueError(
                    f"line {line} has {len(row)} fields, but the header has {width}: "
                    f"put quotes round values that hold {separator!r}"
                )
            if separator == " " and lines:
                raise ValueError(f"line {line} lacks a field, and spaces do not show which")
            if max(measured) < len(row) < width and not notes:
                notes.append(
                    f"Line {line} is the first with fewer fields than the header: the missing "
                    "ones were taken to be the last."
                )
            row += [""] * (width - len(row))
        cells = pick(row)
        if not lines and _is_heading([row[i] for i in measured]):
            headers.add(cells)
            for role, cell in zip(columns, cells, strict=True):
                bracketed = re.fullmatch(r"[(\[](.*)[)\]]", cell.strip())
                units[role] = unit_named(cell) or (
                    bracketed[1].strip() if bracketed else units[role]
                )
        elif not row[probe][-1:].isdigit() and cells in headers:
            dropped["repeated header"] += 1
        else:
            flat.extend(cells)
            lines.append(line)
    if not lines:
        raise ValueError("the file has a header but no rows of data")
    by_role = {role: flat[i :: len(columns)] for i, role in enumerate(columns)}
    return Table(by_role, headings, units, lines, separator, dropped, notes)


def _is_heading(cells: list[str]) -> bool:
    """Whether these are further names or units, which TrackMate puts below its header."""
    text = "".join(cells)
    return not re.search(r"\d", text) and ("-" in text or not all(map(is_missing, cells)))
