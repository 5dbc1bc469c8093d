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

from spherejax.io.tables.headings import is_unit_row
from spherejax.io.tables.numbers import is_missing, is_number, mostly_numbers, row_order
from spherejax.io.tables.table import Row

SAMPLE = 200  # lines that are searched for the header, and rows that show the layout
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
        for header in _possible_headers(top[:number], delimiter):
            if (match := recognise(header))[:2] > best[:2]:
                best, found = match, (number, delimiter, header)
        if best.complete:
            break
    if found is None:
        return _infer_layout([*top, *lines], recognise)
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
    width = max(i for i, heading in enumerate(header) if heading.strip()) + 1
    above = [_split(line, delimiter) for line in top[:number]]
    return Layout(delimiter, header[:width], above, chain(first, rows))


def _rows(lines: Iterable[str], delimiter: str, skipped: int = 0) -> Iterator[NumberedRow]:
    """Each row, with the number of the line on which it starts."""
    reader = csv.reader(lines, delimiter=delimiter, skipinitialspace=True, strict=True)
    line = skipped + 1
    try:
        for row in reader:
            yield line, row
            line = skipped + reader.line_num + 1
    except csv.Error as error:
        raise ValueError(f"line {line}: a quotation mark is out of place ({error})") from error


def _split(line: str, delimiter: str) -> Row:
    """Split one line, and tolerate a stray quotation mark, which a title may have."""
    try:
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True), [])
    except csv.Error:
        return []


def _possible_headers(lines: list[str], delimiter: str) -> list[Row]:
    """The last line joined to the one above it, as in Mastodon's files, and the last line alone."""

    def headings(line: str) -> Row:
        if delimiter == " " and re.search(r"[,;\t|]", line):
            return []
        # NumPy writes its header as a comment.
        return _split(line.lstrip("# ") if line.startswith("# ") else line, delimiter)

    upper, lower = headings(lines[-2]) if len(lines) > 1 else [], headings(lines[-1])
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


def _infer_layout(lines: list[str], recognise: Recognise) -> Layout:
    while lines and not lines[-1].strip():
        lines.pop()
    if not lines:
        raise ValueError("the file is empty")
    delimiter = _infer_delimiter(lines)
    numbered = list(_rows(lines, delimiter))
    rows = [row for _, row in numbered]
    width, start = _find_data(rows)
    titles = [n for n in range(start) if any(rows[n]) and not is_unit_row(rows[n])]
    # Units without brackets look like names, so the caller may know the row above them better.
    at = max(
        titles[:-3:-1], key=lambda n: len(rows[n]) == width and recognise(rows[n]).known, default=-1
    )
    header = [rows[at][0].lstrip("# "), *rows[at][1:]] if titles else []
    if delimiter == " " and header[:1] == [""] and len(header) > width:  # the # of a comment
        header = header[1:]
    if len(header) == width - 1 > 0:  # R gives its row names no heading
        header = ["", *header]
    header = header if len(header) == width else [""] * width
    data_line = numbered[start][0] if start < len(rows) else len(lines) + 1
    return Layout(delimiter, header, rows[: at + 1], iter(numbered[at + 1 :]), data_line)


def _infer_delimiter(lines: list[str]) -> str:
    """The delimiter that most rows have outside quotes. A single column gets a tab."""
    # A quoted cell counts as data, but no comma beside it is a decimal mark.
    bare = [re.sub(r'"[^"]*"', "q0q", line).strip(" \n") for line in lines]
    body = [line for line in bare if re.search(r"\d", line) and line[0] != "#"][-SAMPLE:] or bare

    def most_have(pattern: str) -> bool:
        return 2 * sum(bool(re.search(pattern, line)) for line in body) > len(body)

    for delimiter in "\t;|":
        if most_have(re.escape(delimiter)):
            return delimiter
    if most_have(r"\D,|,\D|,$|\.\d+,|,\d+[.,]"):  # commas that cannot be decimal marks
        return ","
    if most_have(" "):
        return " "
    pairs = [line for line in bare if re.fullmatch(r"[+\-−]?\d+(,\d+(e[+-]?\d+)?)?", line, re.I)]
    if not any("," in line for line in pairs):
        return "\t"
    # 1,5 is either one number or two.
    if heading := next((line for line in bare[: bare.index(pairs[0])][::-1] if line), None):
        return "," if "," in heading else "\t"
    if any("," not in line or re.search(r",0\d", line) for line in pairs):
        return "\t"
    if row_order([line.partition(",")[0] for line in pairs]) is not None:
        return ","
    raise ValueError(f"{pairs[0]!r} may be one number or two: add a line of column names")


def _find_data(rows: list[Row]) -> tuple[int, int]:
    """The number of columns, and the index of the first row of data."""
    filled = [row for row in rows if row and not is_comment(row, 0)]
    sample = [row for row in filled if not all(map(is_missing, row))][-SAMPLE:] or [[""]]
    width = Counter(map(len, sample[::-1])).most_common(1)[0][0]
    columns = zip(*(row for row in sample if len(row) == width), strict=True)
    numeric = [
        i for i, cells in enumerate(columns) if mostly_numbers(cells[-3 * len(cells) // 4 :])
    ]

    def is_heading(row: Row) -> bool:
        # pandas numbers the columns that have no name.
        unnamed = width > 1 and row == ["", *map(str, range(width - 1))]
        if len(row) != width or unnamed or row[0].startswith("# "):
            return any(row)
        return not all(is_number(row[i]) or is_missing(row[i]) for i in numeric)

    def has_numbers(row: Row) -> bool:
        return len(row) == width and not is_heading(row) and any(map(is_number, row))

    def has_a_typo(row: Row) -> bool:
        starts_as_number = any(re.match(r"\s*[+-]?\d+[.,]\d", cell) for cell in row)
        return len(row) == width and starts_as_number and not is_comment(row, width)

    first = next((n for n, row in enumerate(rows) if has_numbers(row)), None)
    if first is None or not numeric:  # only text, so the first full row is taken as the header
        return width, next((n + 1 for n, row in enumerate(rows) if len(row) == width), 0)
    headings = [n for n in range(first) if is_heading(rows[n]) or is_unit_row(rows[n])]
    # Below a header, a row with a mistyped number is data, and will be refused with its line.
    while len(headings) > 1 and has_a_typo(rows[headings[-1]]):
        headings.pop()
    start = headings[-1] + 1 if headings else 0
    while headings and rows[headings[-1]][0].startswith("#") and not rows[start]:
        start += 1  # a blank line below a comment is not a missing value
    return width, start


def is_comment(row: Row, width: int) -> bool:
    """Whether a row starts with #, and is not data that starts with a spreadsheet's error."""
    if not (row and row[0].startswith("#")) or is_missing(row[0]):
        return False
    # Errors are translated, as in #NV and #¡VALOR!.
    is_error = row[0].isupper() and re.fullmatch(r"#[¡¿]?[^\W\d_]([^\W\d_]|[/.0])*[!?]?", row[0])
    return not (is_error and len(row) == width)
