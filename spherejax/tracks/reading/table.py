"""From a delimited text file to the cells of the columns that tracks need."""

import re
from collections import Counter
from collections.abc import Iterator, Mapping
from operator import itemgetter
from pathlib import Path
from typing import NamedTuple

from spherejax._core.headings import name_and_unit, unit_named
from spherejax._core.numerals import is_missing
from spherejax._core.text_tables import Text, possible_headers, read_text, rows_below
from spherejax.tracks.reading.columns import find_columns, missing_roles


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

    def where(self, role: str, row: int) -> str:
        return f"line {self.lines[row]}, column {self.headings[role]}"


def read_table(path: Path, chosen: Mapping[str, str]) -> Table:
    def parse(text: Text) -> Table:
        skip, separator, header, columns = _find_header(text, chosen)
        table = _collect(rows_below(text, separator, skip), header, columns, separator)
        return table._replace(legacy=text.legacy)

    return read_text(path, parse)


def _find_header(
    text: Text, chosen: Mapping[str, str]
) -> tuple[int, str, list[str], dict[str, int]]:
    """The number of the first line that names the columns, its separator, and the columns."""
    nearest: tuple[tuple[int, int], list[str], list[str]] | None = None
    for number, separator, header in possible_headers(text):
        found = find_columns(header[:1000], chosen)
        missing = missing_roles(found, chosen)
        if not missing:
            for role, matches in found.items():
                if len(matches) > 1:
                    raise ValueError(
                        f"{len(matches)} columns are named like {header[matches[0]]!r}: "
                        f"keep one {role} column, or name it in full with its flag"
                    )
            return number, separator, header, {role: i for role, (i,) in found.items()}
        merit = len(found), len(header) if separator != " " else 0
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
    width = max(i for i, heading in enumerate(header) if heading.strip()) + 1
    measured = [i for role, i in columns.items() if role not in ("track", "visible")]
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
