"""Which columns of a table hold values at vertices, and which one numbers the vertices."""

import re
from collections import Counter
from collections.abc import Sequence
from itertools import chain
from pathlib import Path

import numpy as np

from spherejax.io.tables.delimited import read_table, table_bytes
from spherejax.io.tables.headings import name_and_unit
from spherejax.io.tables.layout import SAMPLE, HeaderMatch
from spherejax.io.tables.numbers import are_integers, is_number, mostly_numbers, row_order
from spherejax.io.tables.table import Row, Selection, Table
from spherejax.io.vertex_columns import select_columns

_VERTEX = re.compile(r"(vertex|vert|vtx|node)(id|idx|index|no|nr|num|number)?|vid")
_INDEX = re.compile(rf"{_VERTEX.pattern}|index|idx|id|i|unnamed0|pointid|vtkoriginalpointids|")
_COORDINATE = re.compile(r"n?[xyz]|(position|pos|coord|normal)[xyz]|(points|normals)[012]")


class TableFile:
    """A `VertexFile` for a text table, with or without a header. Other columns are copied."""

    def __init__(self, path: Path, wanted: Sequence[str]) -> None:
        table = read_table(path, _recognise, _all_columns)
        # A name in another script has no stem, and must not pass for the blank name of an index.
        stems = [name_and_unit(name)[0] or name for name in table.headings.values()]
        table = _vertex_rows(table, stems)
        keys, columns = list(table.cells), list(table.cells.values())
        names = list(table.headings.values())
        index, self._order = _find_index(names, stems if any(table.header) else [""], columns)
        numeric = [i for i, cells in enumerate(columns) if mostly_numbers(cells) and i != index]
        has_coordinates = _has_coordinates(stems)
        values = [
            i
            for i in numeric
            if not (has_coordinates and _COORDINATE.fullmatch(stems[i]))
            and not (_INDEX.fullmatch(stems[i]) and are_integers(columns[i][:SAMPLE]))
        ]
        # Pickles store these attributes by name.
        self._places, self.notes = select_columns(
            names, wanted, values or numeric, lambda i: are_integers(columns[i])
        )
        for i, cells in enumerate(() if wanted else columns):
            if i not in (*numeric, index) and any(map(is_number, cells[:SAMPLE])):
                self.notes.append(
                    f"{names[i][:60]!r} has text among its numbers, and is copied unchanged"
                )
        self._separator, self._top = table.delimiter, table.preamble
        self._rows = list(zip(*columns, strict=True))
        self.names = [names[i] for i in self._places]
        selected = [keys[i] for i in self._places]
        numbers = table.numbers(*selected, if_empty="mark the value as missing")
        self.values = np.stack(numbers, 1)[self._order]
        text = "\n".join(chain.from_iterable(columns[i] for i in self._places))
        marks = Counter(re.findall(r"[.,](?=\d*(?:[eE].*)?$)", text, re.MULTILINE))
        self._mark = "," if marks[","] > marks["."] else "."

    def to_bytes(self, values: np.ndarray) -> bytes:
        rows = [list(row) for row in self._rows]
        for row, numbers in zip(rows, values[np.argsort(self._order)].tolist(), strict=True):
            for i, number in zip(self._places, numbers, strict=True):
                is_nan = number != number
                row[i] = row[i] or "NaN" if is_nan else f"{number:.12g}".replace(".", self._mark)
        return table_bytes(self._top + rows, self._separator)


def _recognise(header: Row) -> HeaderMatch:
    """No name is required, but a row that names the vertex or its coordinates is preferred."""
    if any(map(is_number, header)) or not all(stems := [name_and_unit(h)[0] for h in header]):
        return HeaderMatch(False, 0)
    return HeaderMatch(False, any(map(_VERTEX.fullmatch, stems)) or _has_coordinates(stems))


def _all_columns(header: Row, _: list[Row]) -> Selection:
    return Selection({str(i): i for i in range(len(header))}, keep_empty_rows=True)


def _has_coordinates(stems: list[str]) -> bool:
    return sum(bool(_COORDINATE.fullmatch(stem)) for stem in stems) > 1  # a lone z is a z-score


def _vertex_rows(table: Table, stems: list[str]) -> Table:
    """Keep the rows that stand for vertices. An empty row does, unless vertices are numbered."""
    columns = list(table.cells.values())
    if not any(map(mostly_numbers, columns)):
        raise ValueError("it has no rows of numbers")
    for line, count in table.short_rows.items():
        raise ValueError(f"line {line} has {count} fields, but others have {len(columns)}")
    indices = [cells for stem, cells in zip(stems, columns, strict=True) if _INDEX.fullmatch(stem)]
    if len(columns) == 1 or not indices:
        return table
    filled = [n for n, row in enumerate(zip(*columns, strict=True)) if set(row) - {"", "-"}]
    return table.take(filled) if any(all(cells[n] for n in filled) for cells in indices) else table


def _find_index(
    names: list[str], stems: list[str], columns: list[list[str]]
) -> tuple[int | None, np.ndarray]:
    """The column that numbers the vertices, if there is one, and the rows in vertex order."""
    candidates = [i for i, stem in enumerate(stems) if _INDEX.fullmatch(stem) and len(columns) > 1]
    for i in sorted(candidates, key=lambda i: not _VERTEX.fullmatch(stems[i])):
        if (order := row_order(columns[i])) is not None:
            return i, order
        # "vert" may also mean vertical.
        if _VERTEX.fullmatch(stems[i]) and (stems[i] != "vert" or are_integers(columns[i])):
            raise ValueError(
                f"its column {names[i]!r} must name every vertex once, counting from 0 or from 1"
            )
    return None, np.arange(len(columns[0]))
