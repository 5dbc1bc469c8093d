"""Values in a delimited table, with or without a header. Other columns are carried over."""

import csv
import io
import re
from collections import Counter
from collections.abc import Sequence
from itertools import chain

import numpy as np

from spherejax._core.headings import name_and_unit
from spherejax._core.numerals import is_missing, looks_numeric, read_numbers
from spherejax._core.text_tables import Text, as_text
from spherejax.fields.vertex_files.arrays import chosen

_VERTEX = re.compile(r"(vertex|vtx|node)(id|index|no|number)?")
_INDEX = re.compile(rf"{_VERTEX.pattern}|index|idx|id|i|unnamed0|pointid|")
_PLACE = re.compile(r"n?[xyz]|(position|pos|coord|normal)[xyz]|(points|normals)[012]")
_SAMPLE = 200  # rows that show the layout

Row = tuple[int, list[str]]  # a line's number, and its cells


class TableFile:
    def __init__(self, text: Text, wanted: Sequence[str]) -> None:
        lines = list(chain(text.top, text.rest))
        while lines and not lines[-1].strip():
            lines.pop()
        if not lines:
            raise ValueError("it is empty")
        self._separator = _separator(lines)
        self._top, header, rows = _parts(_rows(lines, self._separator), self._separator)
        self._rows = [cells for _, cells in rows]
        columns = list(zip(*self._rows, strict=True))
        names = header or [str(n + 1) for n in range(len(columns))]
        index, self._order = _index(header, columns)
        numeric = [i for i, cells in enumerate(columns) if _is_numeric(cells) and i != index]
        stems = [name_and_unit(name)[0] for name in names]
        measured = [
            i for i in numeric if not (_PLACE.fullmatch(stems[i]) or _INDEX.fullmatch(stems[i]))
        ]
        self._places = chosen(names, wanted, measured or numeric)
        self.names = [names[i].strip() for i in self._places]

        def where(column: str, row: int) -> str:
            return f"line {rows[row][0]}, column {names[int(column)].strip()[:40]}"

        cells = {str(i): list(columns[i]) for i in self._places}
        numbers = read_numbers(cells, self._separator, where, "mark the value as missing")
        self.values = np.stack(list(numbers.values()), 1)[self._order]
        marks = Counter(
            re.findall(r"[.,](?=\d*(?:[eE].*)?$)", "\n".join(chain(*cells.values())), re.M)
        )
        self._mark = "," if marks[","] > marks["."] else "."

    def encoded(self, values: np.ndarray) -> bytes:
        text = io.StringIO()
        writer = csv.writer(text, delimiter=self._separator, lineterminator="\n")
        writer.writerows([list(map(_inert, cells)) for cells in self._top])
        for cells, numbers in zip(
            self._rows, values[np.argsort(self._order)].tolist(), strict=True
        ):
            row = list(map(_inert, cells))
            for place, number in zip(self._places, numbers, strict=True):
                missing = row[place] or "NaN"
                row[place] = (
                    missing if number != number else f"{number:.12g}".replace(".", self._mark)
                )
            writer.writerow(row)
        written = text.getvalue()
        return written.encode("utf-8" if written.isascii() else "utf-8-sig")


def _inert(cell: str) -> str:
    return cell if looks_numeric(cell) or is_missing(cell) else as_text(cell)


def _is_number(cell: str) -> bool:
    return looks_numeric(cell) or cell.strip().lower().lstrip("+-") in ("inf", "infinity")


def _is_numeric(cells: Sequence[str]) -> bool:
    filled = [cell for cell in cells if cell and not is_missing(cell)][:_SAMPLE]
    return 2 * sum(map(_is_number, filled)) > len(filled)


def _separator(lines: list[str]) -> str:
    """The one that most lines have outside quotes. A single column gets a tab, which it lacks."""
    bare = [re.sub(r'"[^"]*"', "0", line).strip(" \n") for line in lines]
    body = [line for line in bare[-_SAMPLE:] if re.search(r"\d", line) and line[0] != "#"]

    def most_have(pattern: str) -> bool:
        return 2 * sum(bool(re.search(pattern, line)) for line in body) > len(body)

    for separator in "\t;|":
        if most_have(re.escape(separator)):
            return separator
    if most_have(r"\D,|,\D|,$|\.\d+,|,\d+[.,]"):  # commas that no decimal mark explains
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
    if _numbering([line.partition(",")[0] for line in pairs]) is not None:
        return ","
    raise ValueError(f"{pairs[0]!r} may be one number or two: add a line of column names")


def _rows(lines: list[str], separator: str) -> list[Row]:
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=True)
    try:
        return [(reader.line_num, cells) for cells in reader]
    except csv.Error as error:
        raise ValueError(f"line {reader.line_num}: a quotation mark is out of place") from error


def _parts(rows: list[Row], separator: str) -> tuple[list[list[str]], list[str], list[Row]]:
    """What stands above the data, the names of the columns if there are any, and the data."""
    sample = [cells for _, cells in rows[-_SAMPLE:] if cells]
    width = Counter(map(len, sample[::-1])).most_common(1)[0][0]
    full = zip(*(cells for cells in sample if len(cells) == width), strict=True)
    numeric = [i for i, cells in enumerate(full) if _is_numeric(cells[-3 * len(cells) // 4 :])]

    def is_data(cells: list[str]) -> bool:
        # pandas numbers the columns that have no name.
        unnamed = width > 1 and cells == ["", *map(str, range(width - 1))]
        plain = len(cells) == width and not unnamed and not cells[0].startswith("# ")
        return plain and all(_is_number(cells[i]) or is_missing(cells[i]) for i in numeric)

    first = next((n for n, (_, cells) in enumerate(rows[:_SAMPLE]) if is_data(cells)), None)
    if first is None or not numeric:
        raise ValueError("it has no rows of numbers")
    # In a single column, a blank line below the header is a missing value.
    while width == 1 and first > 1 and not rows[first - 1][1] and any(c for _, c in rows[:first]):
        first -= 1
    top, body = [cells for _, cells in rows[:first]], []
    for line, cells in rows[first:]:
        if len(cells) == width or (width == 1 and not cells):
            body.append((line, cells or [""]))
        elif cells:
            raise ValueError(f"line {line} has {len(cells)} fields, but others have {width}")
    header = next((cells for cells in top[::-1] if any(cells)), [])
    header = [header[0].lstrip("# "), *header[1:]] if header else header
    header = (
        header[1:] if separator == " " and header[:1] == [""] and len(header) > width else header
    )
    header = ["", *header] if len(header) == width - 1 > 0 else header  # R leaves its row names out
    return top, header if len(header) == width else [], body


def _numbering(cells: Sequence[str]) -> np.ndarray | None:
    """The rows in the order of these numbers, if they count all rows from 0 or from 1."""
    if not all(cell.strip().isdecimal() and len(cell) < 12 for cell in cells):
        return None
    numbers = np.array([int(cell) for cell in cells])
    order = numbers.argsort()
    return order if numbers.min() < 2 and (np.diff(numbers[order]) == 1).all() else None


def _index(header: list[str], columns: list[tuple[str, ...]]) -> tuple[int | None, np.ndarray]:
    """The column that numbers the vertices, if one does, and the rows in their order."""
    stems = [name_and_unit(name)[0] for name in header] or [""]
    candidates = [i for i, stem in enumerate(stems) if _INDEX.fullmatch(stem) and len(columns) > 1]
    for i in sorted(candidates, key=lambda i: not _VERTEX.fullmatch(stems[i])):
        if (order := _numbering(columns[i])) is not None:
            return i, order
        if _VERTEX.fullmatch(stems[i]):
            raise ValueError(
                f"its column {header[i]!r} must name every vertex once, counting from 0 or from 1"
            )
    return None, np.arange(len(columns[0]))
