"""Tables that come as typed columns, such as a DataFrame. Only selected columns are converted."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

from spherejax.io.tables import limits
from spherejax.io.tables.cells import Seconds, column_text
from spherejax.io.tables.layout import SAMPLE, Layout, NumberedRow
from spherejax.io.tables.rows import collect
from spherejax.io.tables.table import Row, Select, Table


class Columns(NamedTuple):
    header: Row
    n_rows: int
    # The columns at these positions, as arrays, in consecutive batches of at most this many rows.
    batches: Callable[[list[int], int], Iterator[list[Any]]]
    units: Mapping[int, str] = {}  # by position, where the format stores them
    row_numbers: Sequence[int] | None = None  # if some rows were left out


def read_columns(columns: Columns, select: Select) -> Table:
    """Read the selected columns by the rules for text, which may have rows of units at its top."""
    limits.check_size(rows=columns.n_rows)
    header, everything = columns.header, list(range(len(columns.header)))
    top = next(columns.batches(everything, SAMPLE), []) if header else []
    selection = select(header, [list(row) for row in zip(*map(_cells, top), strict=True)])
    at = sorted(set(selection.positions.values()))
    # A first column that is never empty keeps a row from passing for a blank line or a comment.
    positions = {key: 1 + at.index(i) for key, i in selection.positions.items()}
    layout = Layout(",", ["", *(header[i] for i in at)], [], _rows(columns, at))
    table = collect(layout, lambda *_: selection._replace(positions=positions))
    units = {key: unit for key, i in selection.positions.items() if (unit := columns.units.get(i))}
    table = replace(table, header=header, units=table.units | units, row_name="row {} (from 0)")
    return with_durations(table)


def with_durations(table: Table) -> Table:
    """Give the unit of seconds to each column of durations."""
    units = dict(table.units)
    for key, cells in table.cells.items():
        if Seconds in set(map(type, cells)):
            others = (row for row, cell in enumerate(cells) if cell and type(cell) is not Seconds)
            if key in table.measured and (row := next(others, None)) is not None:
                raise ValueError(
                    f"{table.where(key, row)}: {cells[row][:60]!r} stands among durations: give "
                    "the whole column one type"
                )
            units[key] = "s"
    return replace(table, units=units)


def frame_columns(frame: Any) -> Columns:
    """The columns of a pandas DataFrame, after each named level of its index."""
    names = [
        " ".join(str(part) for part in name if not str(part).startswith("Unnamed: ")).strip()
        if isinstance(name, tuple)
        else str(name)
        for name in frame.columns
    ]
    # trackpy keeps the frame both as the index and as a column.
    levels = {
        str(name): frame.index.get_level_values(level)
        for level, name in enumerate(frame.index.names)
        if name is not None and str(name) not in names
    }
    arrays = [*levels.values(), *(column for _, column in frame.items())]

    def batches(positions: list[int], size: int) -> Iterator[list[Any]]:
        for start in range(0, len(frame), size):
            yield [arrays[i].array[start : start + size] for i in positions]

    return Columns([*levels, *names], len(frame), batches)


def _rows(columns: Columns, positions: list[int]) -> Iterator[NumberedRow]:
    numbers = iter(range(columns.n_rows) if columns.row_numbers is None else columns.row_numbers)
    size = 0
    for batch in columns.batches(positions, 2**16):
        texts = list(map(_cells, batch))
        # A value that is stored once can fill every row, so no metadata show this size.
        size += sum(sum(map(len, cells)) for cells in texts)
        limits.check_size(size)
        for row, number in zip(zip(*texts, strict=True), numbers, strict=False):
            yield number, ["row", *row]


def _cells(values: Any) -> list[str]:
    cells = column_text(values)
    limits.check_length(max(map(len, cells), default=0), "a cell")
    return cells
