"""Delimited text files as people save them: their encoding, separator, header and rows.

The rows go through `csv`, because a reader that picks columns does not notice a row with a field
too many, whose values then stand in the wrong columns.
"""

import codecs
import csv
import gzip
import io
import re
import zlib
from collections.abc import Callable, Iterator
from itertools import chain, islice
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

from spherejax._core.foreign import foreign_format

Parsed = TypeVar("Parsed")
_HEADER_WITHIN = 200  # lines
_SEPARATORS = ",;\t| "
_BYTE_ORDER_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


class Text(NamedTuple):
    top: list[str]  # the lines among which the header is
    rest: Iterator[str]
    legacy: bool  # not Unicode, so that the code page is a guess


def read_text(path: Path, parse: Callable[[Text], Parsed]) -> Parsed:
    if path.exists() and not (path.is_file() or path.is_dir()):
        raise ValueError("this is not a regular file: save the table first")
    try:
        try:
            return _read(path, parse, legacy=False)
        except UnicodeDecodeError:
            return _read(path, parse, legacy=True)
    except (EOFError, zlib.error, gzip.BadGzipFile, UnicodeError) as error:
        raise ValueError(f"the file is damaged or cut short ({error})") from error


def possible_headers(text: Text) -> Iterator[tuple[int, str, list[str]]]:
    """Each of the first lines under each separator: its number, the separator, and its cells."""
    for number, line in enumerate(text.top, 1):
        # NumPy writes its header as a comment.
        bare = line.lstrip("# ") if line.startswith("# ") else line
        for separator in _SEPARATORS:
            try:
                header = next(csv.reader([bare], delimiter=separator, skipinitialspace=True), [])
            except csv.Error:
                continue
            if any(header) and not (separator == " " and re.search(r"[,;\t|]", line)):
                yield number, separator, header


def rows_below(text: Text, separator: str, skipped: int) -> Iterator[tuple[int, list[str]]]:
    reader = csv.reader(
        chain(text.top[skipped:], text.rest),
        delimiter=separator,
        skipinitialspace=True,
        strict=True,
    )
    line = skipped + 1
    try:
        for row in reader:
            if any(row):
                yield line, row
            line = skipped + reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"line {line}: a quotation mark is out of place ({error})") from error


def as_text(text: str) -> str:
    """Text that a spreadsheet does not run as a formula."""
    return f"'{text}" if text.startswith(tuple("=+-@\t\r")) else text


def _read(path: Path, parse: Callable[[Text], Parsed], legacy: bool) -> Parsed:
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
            return parse(Text(top, lines, legacy))


def _encoding(start: bytes) -> str:
    if kind := foreign_format(start):
        raise ValueError(f"this is {kind}, and save the table as CSV")
    for mark, encoding in _BYTE_ORDER_MARKS.items():
        if start.startswith(mark):
            return encoding
    for encoding, high_bytes in {"utf-16-le": start[1::2], "utf-16-be": start[::2]}.items():
        if high_bytes.count(0) > len(start) / 4 and b"\0\0\0" not in start:
            return encoding
    if len(re.findall(rb"[\0-\x08]", start.rstrip(b"\0"))) > 3:
        raise ValueError("this is not text: save the table as CSV")
    return "utf-8"
