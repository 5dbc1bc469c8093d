"""Making a `Table` of the rows below a header, whatever their source."""

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import chain, islice
from operator import itemgetter

from spherejax.io.tables.headings import name_and_unit, unit_in_cell
from spherejax.io.tables.inference import is_comment
from spherejax.io.tables.layout import SAMPLE, Layout
from spherejax.io.tables.numbers import is_missing, is_number
from spherejax.io.tables.table import Row, Select, Table


def collect(layout: Layout, select: Select) -> Table:
    """Sort the rows below the header into units, comments, repeated headers and data."""
    delimiter, header, preamble, rows, data_line = layout
    first = list(islice(rows, SAMPLE))
    sample = [row for line, row in first if any(row) and line >= data_line]
    positions, measured_keys, keep_empty_rows, is_named_row = select(header, sample)
    width, measured = len(header), [positions[key] for key in measured_keys]
    needed = max(measured, default=width - 1) + 1
    # If rows end in a blank cell, a stray delimiter pushes only that beyond the table.
    ends_blank = 2 * sum(len(row) == width and not row[-1] for row in sample) > len(sample)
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
            is_shifted = ends_blank and len(row) > width and is_number(row[width - 1])
            _check_fields(line, row, width, delimiter, bool(lines), is_shifted)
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


def _check_fields(
    line: int, row: Row, width: int, delimiter: str, in_data: bool, is_shifted: bool
) -> None:
    """Refuse a row of another width than the table's if its cells may be in the wrong columns."""
    count = f"line {line} has {len(row)} fields, but the table has {width} columns"
    if is_shifted or "".join(row[width:]).strip():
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
