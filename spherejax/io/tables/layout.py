"""Finding the delimiter and the header of a text table.

The line whose names the caller knows best settles both. If the caller knows no line, the delimiter
is inferred from the rows of numbers, and the header is any row of text above them.
"""

import csv
import re
from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from itertools import accumulate, chain, islice, product
from typing import NamedTuple

from spherejax.io.tables.headings import is_like_units, is_rule, is_unit_row
from spherejax.io.tables.inference import find_data, infer_delimiter
from spherejax.io.tables.numbers import is_number, mostly_numbers
from spherejax.io.tables.table import Row

SAMPLE = 200  # lines that are searched for the header, and rows that show the layout
_INFERRED_FROM = 4_000_000  # characters at the top of a file that has no known header
_DELIMITERS = ",;\t| "

NumberedRow = tuple[int, Row]


class HeaderMatch(NamedTuple):
    """How well a row suits a caller as the header."""

    complete: bool  # it names every column that is needed, so it is certainly the header
    known: int  # how many of its names the caller knows; one alone may be a coincidence
    has_timestamps: bool = False  # it names a column that holds both a date and a time of day


Recognise = Callable[[Row], HeaderMatch]


class Layout(NamedTuple):
    delimiter: str
    header: Row  # a heading for each column, blank if the file has no header
    above: list[Row]  # the rows down to the header
    below: Iterator[NumberedRow]  # the other rows
    data_line: int = 0  # no data come before this line


def find_layout(lines: Iterator[str], recognise: Recognise) -> Layout:
    """The header may lack columns, or be blank. It is for the caller to say what is missing."""
    top = list(islice(lines, SAMPLE))
    best, found = HeaderMatch(False, 1), None
    for number, delimiter in product(range(1, len(top) + 1), _DELIMITERS):
        for header in _headers_ending(top[:number], delimiter):
            if (match := recognise(header))[:2] > best[:2]:
                best, found = match, (number, delimiter, header)
        if best.complete:
            break
    if found is None:
        return _infer_layout(_without_blank_end(chain(top, lines)), recognise)
    number, delimiter, header = found
    rows = _rows(chain(top[number:], lines), delimiter, number)
    # R's write.table leaves timestamps unquoted, and gives its row names no heading.
    if delimiter == " " and best.has_timestamps:
        rows = ((line, _join_date_and_time(row)) for line, row in rows)
    first = list(islice(rows, SAMPLE))
    # A decimal comma in a comma-separated row also makes one field too many. R quotes its header.
    may_be_split = delimiter == "," and not top[number - 1].startswith('"')
    if _has_row_names([row for _, row in first if any(row)][:50], len(header), may_be_split):
        header = ["", *header]
    sample = [row for _, row in first if any(row)]
    width, rows = _width(header, sample, delimiter), chain(first, rows)
    if width < len(header):
        rows = _without_remarks(rows, sample, width, len(header))
    above = [_split(line, delimiter) for line in top[:number]]
    return Layout(delimiter, header[:width], above, rows)


def possible_headers(upper: Row, lower: Row) -> list[Row]:
    """A row joined to the one above it, as in Mastodon's files, and the row alone."""
    if not any(lower):
        return []
    if not (any(upper) and len(upper) == len(lower) > 2) or any(map(is_number, lower)):
        return [lower]
    # A heading in the upper row also covers the blank cells to its right.
    groups: Iterator[str] = accumulate(
        upper, lambda left, heading: heading if heading.strip() else left
    )
    columns = zip(upper, groups, lower, strict=True)
    return [[f"{group} {low}".strip() if low.strip() else up for up, group, low in columns], lower]


def _width(header: Row, sample: list[Row], delimiter: str) -> int:
    """The columns up to the last that has a heading, or that most rows fill."""
    named = max(i for i, heading in enumerate(header) if heading.strip()) + 1
    # Decimal commas that were taken for delimiters also fill columns without a heading.
    has_points = any(is_number(cell) and "." in cell for row in sample for cell in row)
    if delimiter == "," and not has_points:
        return named
    filled = Counter(
        i for row in sample for i, cell in enumerate(row[: len(header)]) if cell.strip()
    )
    return max([named, *(i + 1 for i, count in filled.items() if 2 * count > len(sample))])


def _without_remarks(
    rows: Iterator[NumberedRow], sample: list[Row], width: int, padded: int
) -> Iterator[NumberedRow]:
    """Cut off what stands under blank headings, unless a stray delimiter may have put it there."""
    numeric = mostly_numbers(row[width - 1] for row in sample if len(row) >= width)
    for line, row in rows:
        if width < len(row) <= padded and any(row[width:]):
            last, beyond = row[width - 1 : width + 1]
            is_shifted = is_number(beyond) if numeric else is_number(last)
            row = row if is_shifted else row[:width]
        yield line, row


def _rows(lines: Iterable[str], delimiter: str, skipped: int = 0) -> Iterator[NumberedRow]:
    """Each row, with the number of the line on which it starts."""
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
    line = skipped + 1
    try:
        for row in reader:
            yield line, row
            line = skipped + reader.line_num + 1
    except csv.Error as error:
        if "field limit" in str(error):
            raise ValueError(
                f"line {line} has a cell that is longer than the limit of "
                f"{csv.field_size_limit():,} characters, or a quotation mark that is not closed"
            ) from error
        raise ValueError(f"line {line}: a quotation mark is out of place ({error})") from error


def _split(line: str, delimiter: str) -> Row:
    """Split one line, and tolerate a stray quotation mark, which a title may have."""
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return []


def _headers_ending(lines: list[str], delimiter: str) -> list[Row]:
    """The headers that may end at the last of these lines."""

    def headings(line: str) -> Row:
        if delimiter == " " and re.search(r"[,;\t|]", line):
            return []
        # NumPy writes its header as a comment.
        return _split(line.lstrip("# ") if line.startswith("# ") else line, delimiter)

    return possible_headers(headings(lines[-2]) if len(lines) > 1 else [], headings(lines[-1]))


def _has_row_names(rows: list[Row], width: int, may_be_split: bool) -> bool:
    """Whether each row starts with a number of its own, in a column that has no heading."""
    if not all(len(row) == width + 1 and row[0].isdecimal() for row in rows):
        return False
    if may_be_split and all(row[-1].isdecimal() and "." not in "".join(row) for row in rows):
        return False
    return any(row[-1] for row in rows) and len({row[0] for row in rows}) == len(rows)


def _join_date_and_time(row: Row) -> Row:
    for i, cell in enumerate(row[1:]):
        if ":" in cell and re.fullmatch(r"\d{4}-\d\d-\d\d \d\d:[\d:.]+", f"{row[i]} {cell}"):
            return [*row[:i], f"{row[i]} {cell}", *_join_date_and_time(row[i + 2 :])]
    return row


def _without_blank_end(lines: Iterable[str]) -> Iterator[str]:
    blank: list[str] = []
    for line in lines:
        blank.append(line)
        if line.strip():
            yield from blank
            blank.clear()


def _infer_layout(all_lines: Iterator[str], recognise: Recognise) -> Layout:
    lines, size = [], 0
    while size < _INFERRED_FROM and (line := next(all_lines, "")):
        lines.append(line)
        size += len(line)
    if not lines:
        raise ValueError("the file is empty")
    delimiter = infer_delimiter(lines)
    rest = _rows(chain(lines, all_lines), delimiter)
    numbered = list(islice(rest, len(lines)))
    rows = [row for _, row in numbered]
    width, start = find_data(rows)
    titles = [n for n in range(start) if not (is_rule(rows[n]) or is_unit_row(rows[n]))]

    # Units without brackets look like names, so the row above them may be the better header.
    def merit(n: int) -> tuple[int, bool]:
        row, is_wide = rows[n], len(rows[n]) == width
        is_candidate = n == titles[-1] or (is_wide and all(row[1:]) and row[0][:1] != "#")
        return is_wide and recognise(row).known, is_candidate and not is_like_units(row)

    at = max(titles[:-3:-1], key=merit, default=-1)
    header = [rows[at][0].lstrip("# "), *rows[at][1:]] if titles else []
    if delimiter == " " and header[:1] == [""] and len(header) > width:  # the # of a comment
        header = header[1:]
    if len(header) == width - 1 > 0:  # R gives its row names no heading
        header = ["", *header]
    header = header if len(header) == width else [""] * width
    data_line = numbered[start][0] if start < len(rows) else len(lines) + 1
    return Layout(delimiter, header, rows[: at + 1], chain(numbered[at + 1 :], rest), data_line)
