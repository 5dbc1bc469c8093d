"""Reading and writing CSV and other delimited text.

The rows go through `csv`, because a reader that picks columns does not notice a row with a field
too many, whose values then stand in the wrong columns.
"""

import csv
import io
import re
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import chain, islice
from operator import itemgetter
from pathlib import Path

from spherejax.io.formats import open_decompressed, unsupported_format
from spherejax.io.tables.headings import name_and_unit, unit_in_cell
from spherejax.io.tables.layout import SAMPLE, Layout, Recognise, find_layout, is_comment
from spherejax.io.tables.numbers import is_missing, looks_numeric
from spherejax.io.tables.table import Row, Select, Table
from spherejax.io.text import ENCODING_SAMPLE, FALLBACK, detect_encoding, strip_byte_order_mark


def read_table(path: Path, recognise: Recognise, select: Select) -> Table:
    """Read a text table, gzipped or not. Only the selected columns are kept in memory.

    Args:
        path: the file. Error messages do not name it, so the caller should.
        recognise: rates a row as the header.
        select: chooses columns from the header that was found, or raises if it lacks some.
    """

    def read(encoding: str, errors: str = "strict") -> Table:
        with open_decompressed(path) as file, io.TextIOWrapper(file, encoding, errors) as text:
            lines = (strip_byte_order_mark(line.strip(" \n\x1a")) + "\n" for line in text)
            return _collect(find_layout(lines, recognise), select)

    encoding = _text_encoding(path)
    try:
        return read(encoding)
    except UnicodeError as error:
        if encoding != "utf-8":
            raise ValueError(f"the file is damaged or cut short ({error})") from error
        return replace(read(*FALLBACK), encoding_guessed=True)


def table_bytes(rows: Iterable[Row], delimiter: str) -> bytes:
    """Rows as delimited text, with formulas escaped and a byte order mark if it is not ASCII."""
    text = io.StringIO()
    csv.writer(text, delimiter=delimiter, lineterminator="\n").writerows(
        [cell if looks_numeric(cell) or is_missing(cell) else escape_formula(cell) for cell in row]
        for row in rows
    )
    written = text.getvalue()
    return written.encode("utf-8" if written.isascii() else "utf-8-sig")


def escape_formula(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    return f"'{text}" if text.startswith(tuple("=+-@\t\r")) else text


def _text_encoding(path: Path) -> str:
    with open_decompressed(path) as file:
        start = file.read(ENCODING_SAMPLE)
    if advice := unsupported_format(start):
        raise ValueError(f"this is {advice}, and save the table as CSV")
    encoding = detect_encoding(start)
    if encoding == "utf-8" and len(re.findall(rb"[\0-\x08]", start.rstrip(b"\0"))) > 3:
        raise ValueError("this is not text: save the table as CSV")
    return encoding


def _collect(layout: Layout, select: Select) -> Table:
    """Sort the rows below the header into units, comments, repeated headers and data."""
    delimiter, header, preamble, rows, data_line = layout
    first = list(islice(rows, SAMPLE))
    sample = [row for line, row in first if any(row) and line >= data_line]
    positions, measured_keys, keep_empty_rows, is_named_row = select(header, sample)
    width, measured = len(header), [positions[key] for key in measured_keys]
    needed = max(measured, default=width - 1) + 1
    table = Table(
        cells={},
        headings={
            key: header[i].strip() if any(header) else str(i + 1) for key, i in positions.items()
        },
        units={key: name_and_unit(header[i])[1] for key, i in positions.items()},
        lines=[],
        header=header,
        measured=measured_keys,
        delimiter=delimiter,
        preamble=preamble,
    )
    # itemgetter returns a bare item for one index, and a list of it for a slice.
    at = list(positions.values())
    pick = itemgetter(*at) if len(at) > 1 else itemgetter(slice(at[0], at[0] + 1))
    headers = {tuple(pick(header))} if any(header) else set()
    flat: list[str] = []
    lines = table.lines

    def is_skipped(row: Row) -> bool:
        """Whether a row that starts with # is a comment."""
        if is_named_row is None:
            return is_comment(row, width)
        if not is_named_row(row, width):
            return True
        # A measured column holds no names. It may hold a unit, or Excel's ### for a narrow cell.
        is_units = not lines and any(map(unit_in_cell, row))
        return 0 in measured and is_comment(row, width) and not (is_units or "###" in row[0])

    for line, row in chain(first, rows):
        if line < data_line:
            preamble.append(row)
            if len(row) == width:
                table.units.update(_units(positions, row))
            continue
        if not any(row):
            # In a single column, a blank line is an empty cell.
            if not (keep_empty_rows and (row or width == 1)):
                continue
            row = row or [""]
        elif row[0][:1] == "#" and is_skipped(row):
            continue
        if len(row) != width:
            _check_fields(line, row, width, delimiter, in_data=bool(lines))
            if len(row) < width:
                table.short_rows[line] = len(row)
            row = row + [""] * (width - len(row))
        cells = pick(row)
        if not lines and measured and _is_subheading([row[i] for i in measured], cells):
            preamble.append(row)
            table.subheadings[line] = dict(zip(positions, cells, strict=True))
            headers.add(tuple(cells))
            table.units.update(_units(positions, row))
        elif not row[needed - 1][-1:].isdigit() and tuple(cells) in headers:
            table.dropped["repeated header"] += 1
        else:
            flat.extend(cells)
            lines.append(line)
    return replace(table, cells={key: flat[i :: len(at)] for i, key in enumerate(positions)})


def _check_fields(line: int, row: Row, width: int, delimiter: str, in_data: bool) -> None:
    """Refuse a row of another width than the table's if its cells may be in the wrong columns."""
    count = f"line {line} has {len(row)} fields, but the table has {width} columns"
    if "".join(row[width:]).strip():
        raise ValueError(f"{count}: put quotes round values that hold {delimiter!r}")
    has_content = in_data or any(re.search(r"\d", cell) or unit_in_cell(cell) for cell in row)
    if delimiter == " " and len(row) < width and has_content:
        raise ValueError(f"{count}, and spaces do not show which field is missing")


def _is_subheading(measured: Row, selected: Sequence[str]) -> bool:
    """Whether a row holds units, or further names such as TrackMate puts below its header."""
    text = "".join(measured)
    only_dashes = "-" in text and all(map(is_missing, selected))
    return not re.search(r"\d", text) and (only_dashes or not all(map(is_missing, measured)))


def _units(positions: dict[str, int], row: Row) -> dict[str, str]:
    return {key: unit for key, i in positions.items() if (unit := unit_in_cell(row[i]))}
