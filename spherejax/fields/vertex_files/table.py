"""Values in a delimited table, with or without a header. Other columns are carried over."""

import csv
import io
import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from itertools import chain

import numpy as np

from spherejax._core.headings import name_and_unit
from spherejax._core.numerals import is_missing, looks_numeric, read_numbers
from spherejax._core.text_tables import Text, as_text
from spherejax.fields.vertex_files.arrays import chosen

_VERTEX = re.compile(r"(vertex|vert|vtx|node)(id|idx|index|no|nr|num|number)?|vid")
_INDEX = re.compile(rf"{_VERTEX.pattern}|index|idx|id|i|unnamed0|pointid|vtkoriginalpointids|")
_PLACE = re.compile(r"n?[xyz]|(position|pos|coord|normal)[xyz]|(points|normals)[012]")
_LIKE_AN_ERROR = re.compile(r"#[¡¿]?[^\W\d_]([^\W\d_]|[/.0])*[!?]?")  # of a spreadsheet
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
        # A name in another script has no stem, and is not the blank name of an index.
        stems = [name_and_unit(name)[0] or name.strip() for name in header]
        filled = [row for row in rows if set(row[1]) - {"", "-"}]
        indices = [i for i, stem in enumerate(stems) if _INDEX.fullmatch(stem) and len(stems) > 1]
        if any(all(cells[i] for _, cells in filled) for i in indices):
            rows = filled  # a vertex would have its number
        self._rows = [cells for _, cells in rows]
        columns = list(zip(*self._rows, strict=True))
        names = header or [str(n + 1) for n in range(len(columns))]
        index, self._order = _index(header, stems or [""], columns)
        numeric = [i for i, cells in enumerate(columns) if _is_numeric(cells) and i != index]
        stems = stems or names
        has_places = _has_places(stems)
        measured = [
            i
            for i in numeric
            if not (has_places and _PLACE.fullmatch(stems[i]))
            and not (_INDEX.fullmatch(stems[i]) and _is_whole(columns[i][:_SAMPLE]))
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
    text = unicodedata.normalize("NFKC", cell)
    return looks_numeric(text) or text.strip().lower().lstrip("+-") in ("inf", "infinity")


def _is_numeric(cells: Sequence[str]) -> bool:
    filled = [cell for cell in cells if cell and not is_missing(cell)][:_SAMPLE]
    return 2 * sum(map(_is_number, filled)) > len(filled)


def _floats(cells: Sequence[str]) -> np.ndarray | None:
    try:
        return np.array([float(cell.replace(",", ".")) for cell in cells])
    except ValueError:
        return None


def _is_whole(cells: Sequence[str]) -> bool:
    """As an index is, and a column that shares its name is not: "vert" may mean vertical."""
    numbers = _floats([cell for cell in cells if not is_missing(cell)])
    return numbers is not None and all(map(float.is_integer, numbers))


def _is_remark(cells: list[str]) -> bool:
    return bool(cells and cells[0].startswith("#")) and not (
        is_missing(cells[0]) or (cells[0].isupper() and _LIKE_AN_ERROR.fullmatch(cells[0]))
    )


def _separator(lines: list[str]) -> str:
    """The one that most lines have outside quotes. A single column gets a tab, which it lacks."""
    bare = [re.sub(r'"[^"]*"', "0", line).strip(" \n") for line in lines]
    body = [line for line in bare if re.search(r"\d", line) and line[0] != "#"][-_SAMPLE:]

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
    filled = [cells for _, cells in rows if cells and not cells[0].startswith("#")]
    sample = [cells for cells in filled if not all(map(is_missing, cells))][-_SAMPLE:] or [[]]
    width = Counter(map(len, sample[::-1])).most_common(1)[0][0]
    full = zip(*(cells for cells in sample if len(cells) == width), strict=True)
    numeric = [i for i, cells in enumerate(full) if _is_numeric(cells[-3 * len(cells) // 4 :])]

    def is_heading(cells: list[str]) -> bool:
        # pandas numbers the columns that have no name.
        unnamed = width > 1 and cells == ["", *map(str, range(width - 1))]
        if len(cells) != width or unnamed or cells[0].startswith("# "):
            return any(cells)
        return not all(_is_number(cells[i]) or is_missing(cells[i]) for i in numeric)

    def has_numbers(cells: list[str]) -> bool:
        return len(cells) == width and not is_heading(cells) and any(map(_is_number, cells))

    def has_a_slip(cells: list[str]) -> bool:
        begun = any(re.match(r"\s*[+-]?\d+[.,]\d", cell) for cell in cells)
        return len(cells) == width and begun and not _is_remark(cells)

    first = next((n for n, (_, cells) in enumerate(rows) if has_numbers(cells)), None)
    if first is None or not numeric:
        raise ValueError("it has no rows of numbers")
    headings = [n for n in range(first) if is_heading(rows[n][1]) or _is_units(rows[n][1])]
    # Below a header, a row with a slip in a number is data all the same.
    while len(headings) > 1 and has_a_slip(rows[headings[-1]][1]):
        headings.pop()
    first = headings[-1] + 1 if headings else 0
    while headings and rows[headings[-1]][1][0].startswith("#") and not rows[first][1]:
        first += 1  # a blank line below a remark is no gap
    top, body = [cells for _, cells in rows[:first]], []
    for line, cells in rows[first:]:
        if _is_remark(cells):
            continue
        if len(cells) == width or (width == 1 and not cells):  # there a blank line is a gap
            body.append((line, cells or [""]))
        elif cells:
            raise ValueError(f"line {line} has {len(cells)} fields, but others have {width}")
    titles = [cells for cells in top[::-1] if any(cells) and not _is_units(cells)] or [[]]
    # Units without brackets look like names, unless the row above is plainly the header.
    sure = (cells for cells in titles[:2] if len(cells) == width and _names_vertices(cells))
    header = next(sure, titles[0])
    header = [header[0].lstrip("# "), *header[1:]] if header else header
    if separator == " " and header[:1] == [""] and len(header) > width:
        header = header[1:]
    if len(header) == width - 1 > 0:  # R leaves its row names out
        header = ["", *header]
    return top, header if len(header) == width else [], body


def _names_vertices(cells: list[str]) -> bool:
    stems = [name_and_unit(cell)[0] for cell in cells]
    is_text = all(stems) and not any(map(_is_number, cells))
    return is_text and (any(map(_VERTEX.fullmatch, stems)) or _has_places(stems))


def _has_places(stems: list[str]) -> bool:
    return sum(bool(_PLACE.fullmatch(stem)) for stem in stems) > 1  # else z is a score


def _is_units(cells: list[str]) -> bool:
    units = [cell.strip() for cell in cells if cell.strip() not in ("", "-")]
    return bool(units) and all(re.fullmatch(r"\(\D*\d?\)|\[\D*\d?]", unit) for unit in units)


def _numbering(cells: Sequence[str]) -> np.ndarray | None:
    """The rows in the order of these numbers, if they count all rows from 0 or from 1."""
    if (numbers := _floats(cells)) is None:
        return None
    order = numbers.argsort()
    return order if numbers.min() in (0, 1) and (np.diff(numbers[order]) == 1).all() else None


def _index(
    header: list[str], stems: list[str], columns: list[tuple[str, ...]]
) -> tuple[int | None, np.ndarray]:
    """The column that numbers the vertices, if one does, and the rows in their order."""
    candidates = [i for i, stem in enumerate(stems) if _INDEX.fullmatch(stem) and len(columns) > 1]
    for i in sorted(candidates, key=lambda i: not _VERTEX.fullmatch(stems[i])):
        if (order := _numbering(columns[i])) is not None:
            return i, order
        if _VERTEX.fullmatch(stems[i]) and (stems[i] != "vert" or _is_whole(columns[i])):
            raise ValueError(
                f"its column {header[i]!r} must name every vertex once, counting from 0 or from 1"
            )
    return None, np.arange(len(columns[0]))
