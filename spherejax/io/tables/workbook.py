"""Reading one sheet of an Excel workbook, through openpyxl.

Faster readers turn an error such as #DIV/0! into an empty cell, which in a table of targets means
a perfect trap.
"""

import re
import warnings
import zipfile
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from dataclasses import replace
from itertools import chain, islice, repeat
from typing import Any, BinaryIO, NamedTuple

from spherejax._core.checks import import_extra
from spherejax.io.formats import parse_errors
from spherejax.io.tables import limits
from spherejax.io.tables.cells import cell_text
from spherejax.io.tables.columnar import with_durations
from spherejax.io.tables.layout import SAMPLE, HeaderMatch, Layout, Recognise, possible_headers
from spherejax.io.tables.rows import collect
from spherejax.io.tables.table import Row, Select, Table

_MAX_ROWS = 2**20  # as in Excel
_TOO_LONG = f"a sheet has more rows than the limit of {_MAX_ROWS:,}"
_XML_OF_A_ROW = 4_000_000  # bytes; Excel's 16,384 columns of numbers take a fifth of this
_WORKBOOK = "xl/workbook.xml"


class _Uncomputed(str):
    """A formula whose result is not stored in the file."""


class _Sheet(NamedTuple):
    name: str
    match: HeaderMatch
    header: Row
    header_row: int


def read_workbook(file: BinaryIO, recognise: Recognise, select: Select, sheet: str | None) -> Table:
    """Read the named sheet, or else the only visible one that has the caller's columns."""
    has_formulas, is_stale = _inspect(file)
    openpyxl = import_extra("openpyxl", "excel")
    with ExitStack() as stack:

        def load(values: bool) -> Any:
            with _reading():
                book = openpyxl.load_workbook(
                    file, read_only=True, data_only=values, keep_links=False
                )
            return stack.enter_context(closing(book))

        book, formulas = load(True), load(False) if has_formulas else None

        def rows(name: str) -> Iterator[Row]:
            return _rows(book[name], formulas and formulas[name], is_stale)

        sheets = [_find_header(name, rows(name), recognise) for name in _names(book, sheet)]
        name, _, header, header_row = _choose(sheets)
        below = (_fitted(row, len(header)) for row in islice(rows(name), header_row, None))
        table = collect(Layout(",", header, [], enumerate(below, header_row + 1)), select)
    title = repr(name).replace("{", "{{").replace("}", "}}")
    table = replace(
        table, row_name=f"sheet {title}, row {{}}" if len(book.sheetnames) > 1 else "row {}"
    )
    for key, cells in table.cells.items():
        # Other columns are only looked at, as one beside a coordinate is for N or S.
        if key in table.measured or recognise([table.headings[key]]).known:
            for row in (row for row, cell in enumerate(cells) if type(cell) is _Uncomputed):
                raise ValueError(
                    f"{table.where(key, row)}: the file stores no result for {cells[row][:60]!r}. "
                    "Open it in Excel or LibreOffice, recalculate it and save it"
                )
    return with_durations(table)


@contextmanager
def _reading() -> Iterator[None]:
    # openpyxl warns of the styles and extensions that it skips.
    with parse_errors("it", "an Excel workbook"), warnings.catch_warnings(action="ignore"):
        yield


def _inspect(file: BinaryIO) -> tuple[bool, bool]:
    """Check the limits. Return whether there are formulas, and whether they await calculation."""
    with _reading():
        archive = zipfile.ZipFile(file)
    if _WORKBOOK not in archive.namelist():
        raise ValueError(
            "this is a zip archive or a workbook, but not .xlsx: unpack it, or save it as .xlsx"
        )
    limits.check_size(sum(member.file_size for member in archive.infolist()))
    has_formulas = False
    for name in archive.namelist():
        is_cells = re.fullmatch(r"xl/(worksheets/[^/]+|sharedStrings)\.xml", name)
        rows = texts = 0
        for block in _blocks(archive, name) if is_cells else ():
            rows, texts = rows + block.count(b"</row>"), texts + block.count(b"</si>")
            limits.check_size(rows=texts)
            if rows > _MAX_ROWS:
                raise ValueError(_TOO_LONG)
            has_formulas = has_formulas or b"</f>" in block or b":f>" in block
            if re.search(rb"</(\w+:)?sheetData>", block):
                break
            # openpyxl holds a whole row, or a whole shared string, in memory.
            if len(block) >= _XML_OF_A_ROW and not re.search(rb"row[> ]|si>", block):
                raise ValueError(
                    f"a row or a cell is longer than the limit of {_XML_OF_A_ROW // 10**6} MB"
                )
    flags = (re.search(rb'fullCalcOnLoad="(1|true)"', b) for b in _blocks(archive, _WORKBOOK))
    return has_formulas, any(flags)


def _blocks(archive: zipfile.ZipFile, name: str) -> Iterator[bytes]:
    """A member in blocks, which overlap so that the end of a formula is whole in one."""
    with _reading():
        member = archive.open(name)
    with member:
        block = b""
        while True:
            with _reading():
                if not (more := member.read(_XML_OF_A_ROW)):
                    return
            yield (block := block[-3:] + more)


def _names(book: Any, wanted: str | None) -> list[str]:
    names = [sheet.title for sheet in book.worksheets]
    if not names:
        raise ValueError("the workbook has no sheet of cells")
    if wanted is None:
        return [name for name in names if book[name].sheet_state == "visible"] or names
    if found := [n for n in names if n.strip().casefold() == str(wanted).strip().casefold()]:
        return [wanted] if wanted in found else found[:1]
    raise ValueError(f"there is no sheet {wanted!r}: give --sheet one of {repr(names)[:300]}")


def _find_header(name: str, rows: Iterator[Row], recognise: Recognise) -> _Sheet:
    """The row that the caller knows best, or else the first of the fullest."""
    top = list(islice(rows, SAMPLE)) or [[]]
    at = max(range(len(top)), key=lambda n: sum(map(bool, top[n])))
    best = _Sheet(name, HeaderMatch(False, 0), top[at], at + 1)
    for number, (upper, lower) in enumerate(zip([[], *top], top, strict=False), 1):
        width = max(len(upper), len(lower))
        for header in possible_headers(
            *(row + [""] * (width - len(row)) for row in (upper, lower))
        ):
            if (match := recognise(header))[:2] > best.match[:2]:
                best = _Sheet(name, match, header, number)
        if best.match.complete:
            break
    return best


def _choose(sheets: list[_Sheet]) -> _Sheet:
    complete = [sheet.name for sheet in sheets if sheet.match.complete]
    if len(complete) > 1:
        raise ValueError(
            f"{len(complete)} sheets have the columns: give --sheet one of {repr(complete)[:300]}"
        )
    best = max(sheets, key=lambda sheet: (*sheet.match[:2], any(sheet.header)))
    if not any(best.header):
        raise ValueError(f"the sheet {best.name!r} is empty")
    return best


def _fitted(row: Row, width: int) -> Row:
    """Cells cannot slip into other columns as in text, so those beside the table are left out."""
    is_comment = len(row) == 1 and row[0].startswith("#")
    return row if is_comment else row[:width] + [""] * (width - len(row))


def _rows(values: Any, formulas: Any, is_stale: bool) -> Iterator[Row]:
    """Each row of a sheet as text, from the first, without the blank cells at its end."""

    def text(cell: Any, formula: Any) -> str:
        # A program that does not calculate leaves the result out, or writes 0 and marks the file.
        is_absent = cell.value is None and cell.data_type != "str"
        if (is_absent or (is_stale and cell.value == 0)) and formula and formula.data_type == "f":
            return _Uncomputed(getattr(formula.value, "text", formula.value))
        return cell_text(cell.value)

    def all_rows(sheet: Any) -> Iterator[Any]:
        sheet.reset_dimensions()  # some programs record too small a range
        return sheet.iter_rows()

    pairs = zip(all_rows(values), all_rows(formulas) if formulas else repeat(()), strict=False)
    size = 0
    for _ in range(_MAX_ROWS // 128 + 1):
        with _reading():
            batch = [
                list(map(text, cells, chain(written, repeat(None))))
                for cells, written in islice(pairs, 128)
            ]
        if not batch:
            return
        # A shared string is stored once, and can fill every row.
        size += sum(map(len, chain.from_iterable(batch)))
        limits.check_size(size)
        for row in batch:
            while row and not row[-1]:
                row.pop()
            yield row
    raise ValueError(_TOO_LONG)
