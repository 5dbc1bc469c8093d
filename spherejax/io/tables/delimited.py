"""Reading and writing CSV and other delimited text.

The rows go through `csv`, because a reader that picks columns does not notice a row with a field
too many, whose values then stand in the wrong columns.
"""

import csv
import io
import re
from collections.abc import Iterable, Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import TextIO

import numpy as np

from spherejax.io.formats import open_decompressed, unsupported_format
from spherejax.io.tables import limits
from spherejax.io.tables.layout import Recognise, find_layout
from spherejax.io.tables.numbers import is_missing, looks_numeric
from spherejax.io.tables.rows import collect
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
            return collect(find_layout(_lines(text), recognise), select)

    encoding = _text_encoding(path)
    _measure(path)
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


def _measure(path: Path) -> None:
    """Refuse a file past the limits before any of it is kept. Gzip does not record a large size."""
    with open_decompressed(path) as file:
        limits.check_size(path.stat().st_size)
        size = lines = unbroken = 0
        # A character has at most 4 bytes. `_lines` will refuse a longer line, with its number.
        while unbroken <= 4 * limits.MAX_LINE + 4 and (block := file.read(2**18)):
            codes = np.frombuffer(block, np.uint8)
            ends = int(np.count_nonzero(codes == ord("\n")) or np.count_nonzero(codes == ord("\r")))
            size, lines = size + len(block), lines + ends
            unbroken = 0 if ends else unbroken + len(block)
            limits.check_size(size, lines - 1)


def _lines(text: TextIO) -> Iterator[str]:
    longest = limits.MAX_LINE
    for number, line in enumerate(iter(partial(text.readline, longest + 1), ""), 1):
        if len(line) > longest:
            limits.check_length(len(line.rstrip("\n")), f"line {number}")
        yield strip_byte_order_mark(line.strip(" \n\x1a")) + "\n"
