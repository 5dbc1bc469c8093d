"""From the bytes of a delimited text file to the cells of the columns that tracks need.

The rows go through `csv`, because a reader that picks columns does not notice a row with a field
too many, whose values then stand in the wrong columns.
"""

import codecs
import csv
import gzip
import io
import re
import zlib
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from itertools import chain, islice
from operator import itemgetter
from pathlib import Path
from typing import Any, NamedTuple

from spherejax.applications.tracks._columns import (
    find_columns,
    missing_roles,
    name_and_unit,
    unit_named,
)
from spherejax.applications.tracks._numbers import is_missing

_HEADER_WITHIN = 200  # lines
_SEPARATORS = ",;\t| "
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_NOT_TEXT = {
    b"PK\x03\x04": "a workbook or a zip archive",
    b"\xd0\xcf\x11\xe0": "a workbook",
    b"<?xml": "XML",
    b"\x93NUMPY": "a NumPy array",
}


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
    if path.exists() and not (path.is_file() or path.is_dir()):
        raise ValueError("this is not a regular file: save the table first")
    try:
        try:
            return _read(path, chosen, legacy=False)
        except UnicodeDecodeError:
            return _read(path, chosen, legacy=True)
    except (EOFError, zlib.error, gzip.BadGzipFile, UnicodeError) as error:
        raise ValueError(f"the file is damaged or cut short ({error})") from error


def _read(path: Path, chosen: Mapping[str, str], legacy: bool) -> Table:
    with path.open("rb") as raw:
        file: Any = gzip.GzipFile(fileobj=raw) if raw.peek(2)[:2] == b"\x1f\x8b" else raw
        encoding = _encoding(file.read(1024))
        file.seek(0)
        if legacy and encoding == "utf-8":
            # Escapes keep names apart that have bytes which this code page lacks.
            text = io.TextIOWrapper(file, "cp1252", "backslashreplace")
        else:
            text = io.TextIOWrapper(file, encoding)
        with text:
            lines = (line.strip(" \n\x1a").removeprefix("\ufeff") + "\n" for line in text)
            top = [line.removeprefix("ï»¿") for line in islice(lines, _HEADER_WITHIN)]
            skip, separator, header, columns = _find_header(top, chosen)
            rows = _rows(chain(top[skip:], lines), separator, skip)
            return _collect(rows, header, columns, separator)._replace(legacy=legacy)


def _encoding(start: bytes) -> str:
    for magic, kind in _NOT_TEXT.items():
        if start.startswith(magic):
            raise ValueError(f"this is {kind}: save the table as CSV")
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if start.startswith(mark):
            return encoding
    for encoding, high_bytes in {"utf-16-le": start[1::2], "utf-16-be": start[::2]}.items():
        if high_bytes.count(0) > len(start) / 4:
            return encoding
    return "utf-8"


def _find_header(
    lines: list[str], chosen: Mapping[str, str]
) -> tuple[int, str, list[str], dict[str, int]]:
    """The number of the first line that names the columns, its separator, and the columns."""
    nearest: tuple[tuple[int, int], list[str], list[str]] | None = None
    for number, line in enumerate(lines, 1):
        for separator in _SEPARATORS:
            # NumPy writes its header as a comment.
            text = line.lstrip("# ") if line.startswith("# ") else line
            try:
                header = next(csv.reader([text], delimiter=separator, skipinitialspace=True), [])
            except csv.Error:
                continue
            if not any(header) or (separator == " " and re.search(r"[,;\t|]", line)):
                continue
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


def _rows(lines: Iterable[str], separator: str, skipped: int) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True)
    line = skipped + 1
    try:
        for row in reader:
            if any(row):
                yield line, row
            line = skipped + reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"line {line}: a quotation mark is out of place ({error})") from error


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
