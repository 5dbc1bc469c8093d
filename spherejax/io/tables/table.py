"""A table of named columns, whatever kind of file it came from.

A source (see `sources.py`) shows the header to the caller, who selects columns and gives each a
key. The source then returns those columns as a `Table`. Its cells are text in every format, so one
set of rules reads them.
"""

from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import NamedTuple

import numpy as np

from spherejax.io.tables.numbers import mostly_numbers, read_numbers

Row = list[str]


class Selection(NamedTuple):
    """The columns that a caller wants."""

    positions: dict[str, int]  # in the header, by key
    measured: Sequence[str] = ()  # keys of the columns that have digits in every row of data
    keep_empty_rows: bool = False
    # Where a name may start with #: whether such a row, in a table of this width, is data.
    is_named_row: Callable[[Row, int], bool] | None = None


Select = Callable[[Row, list[Row]], Selection]  # takes the header and the first rows


@dataclass(frozen=True)
class Table:
    """The selected columns. `cells`, `headings` and `units` are indexed by the caller's keys."""

    cells: dict[str, list[str]]
    headings: dict[str, str]
    units: dict[str, str]
    lines: list[int]  # the number of each row in its file
    header: Row  # the headings of all columns, which are blank if the file has none
    measured: Sequence[str] = ()
    dropped: Counter[str] = field(default_factory=Counter)  # rows left out, by reason
    row_name: str = "line {}"  # how a message names one of `lines`
    # The rest describes a text file. Other sources keep the defaults.
    delimiter: str = ","
    preamble: list[Row] = field(default_factory=list)  # all rows above the data
    subheadings: dict[int, dict[str, str]] = field(default_factory=dict)  # cells, by line and key
    short_rows: dict[int, int] = field(default_factory=dict)  # fields before padding, by line
    encoding_guessed: bool = False

    def where(self, key: str, row: int) -> str:
        return f"{self.row_name.format(self.lines[row])}, column {self.headings[key][:60]}"

    def numbers(self, *keys: str, if_empty: str = "drop the row") -> list[np.ndarray]:
        """These columns as floats, with NaN for a missing value. Any other text is refused.

        They share one decimal mark with the measured columns. `if_empty` tells the user, in an
        error, what emptying the cell would do, if that is a cure.
        """
        context = {key: self.cells[key] for key in self.measured if mostly_numbers(self.cells[key])}
        columns = {key: self.cells[key] for key in keys}
        return read_numbers(columns, context, self.delimiter, self.where, if_empty)

    def take(self, rows: Sequence[int]) -> "Table":
        """The table with only these rows."""
        cells = {key: [column[row] for row in rows] for key, column in self.cells.items()}
        return replace(self, cells=cells, lines=[self.lines[row] for row in rows])
