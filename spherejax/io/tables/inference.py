"""Inferring the delimiter and the first row of data from a table's numbers."""

import re
from collections import Counter

from spherejax.io.tables.headings import is_unit_row
from spherejax.io.tables.numbers import is_missing, is_number, mostly_numbers, row_order
from spherejax.io.tables.table import Row

_SAMPLE = 200  # rows


def infer_delimiter(lines: list[str]) -> str:
    """The delimiter that most rows have outside quotes. A single column gets a tab."""
    # A quoted cell counts as data, but no comma beside it is a decimal mark.
    bare = [re.sub(r'"[^"]*"', "q0q", line).strip(" \n") for line in lines]
    body = [line for line in bare if re.search(r"\d", line) and line[0] != "#"][-_SAMPLE:] or bare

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


def find_data(rows: list[Row]) -> tuple[int, int]:
    """The number of columns, and the index of the first row of data."""
    filled = [row for row in rows if row and not is_comment(row, 0)]
    sample = [row for row in filled if not all(map(is_missing, row))][-_SAMPLE:] or [[""]]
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

    def numbers_the_columns(n: int) -> bool:
        counts = ([*map(str, range(start, start + width))] for start in (0, 1))
        if width < 2 or [cell.strip() for cell in rows[n]] not in counts:
            return False
        below = next(filter(any, rows[n + 1 :]), [])
        return len(below) == width and is_heading(below) and not any(map(is_number, below))

    def has_a_typo(row: Row, above: Row) -> bool:
        if len(row) != width or is_comment(row, width):
            return False
        if any(re.match(r"\s*[+-]?\d+[.,]\d", cell) for cell in row):
            return True
        # A heading may hold a number too, so "about 1.5" is data only below a full row of names.
        is_named = len(above) == width and all(above[width > 1 :]) and not is_comment(above, width)
        cells = [row[i] for i in numeric if not is_missing(row[i])]
        has_value = any(is_number(cell) or re.search(r"\d[.,]\d", cell) for cell in cells)
        has_digits = all(re.search(r"\d", cell) for cell in cells)
        return is_named and has_value and has_digits

    data = (n for n, row in enumerate(rows) if has_numbers(row) and not numbers_the_columns(n))
    first = next(data, None)
    if first is None or not numeric:  # only text, so the first full row is taken as the header
        return width, next((n + 1 for n, row in enumerate(rows) if len(row) == width), 0)
    headings = [n for n in range(first) if is_heading(rows[n]) or is_unit_row(rows[n])]
    # Below a header, a row with a mistyped number is data, and will be refused with its line.
    while len(headings) > 1 and has_a_typo(rows[headings[-1]], rows[headings[-2]]):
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
