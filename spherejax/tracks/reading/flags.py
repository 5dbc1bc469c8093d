"""Leaving out the rows that a file marks as outliers, by Movebank's rules."""

import re
from collections import Counter
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from spherejax.io.tables.headings import normalise
from spherejax.io.tables.numbers import is_missing
from spherejax.io.tables.table import Table
from spherejax.tracks.reading.columns import OUTLIER_FLAGS

_TRUE = {"true", "t", "yes", "y", "1", "wahr", "vrai", "verdadero", "waar"}
_FALSE = {"false", "f", "no", "n", "0", "falsch", "faux", "falso", "onwaar"}
_FLAG_HEADING = re.compile(r"outlier|visible|valid(?:ity)?$|suspect|reject|flag(?:ged)?$")


def unflagged_rows(table: Table, notes: list[str]) -> Table:
    """Drop the rows that are not visible, and the outliers that were not then marked as valid."""
    hidden, outlier = _marked(table, "visible", False), np.zeros(len(table.lines), bool)
    for key in OUTLIER_FLAGS:
        outlier |= _optional_marks(table, key, notes)
    outlier &= ~hidden & ~_optional_marks(table, "valid", notes)
    if not (left_out := hidden | outlier).any():
        return table
    if hidden.all():
        raise ValueError(f"every row is marked as not visible, in {table.headings['visible']}")
    if left_out.all():
        raise ValueError("every row is marked as an outlier")
    counts = Counter({"visible=false": int(hidden.sum()), "marked as outlier": int(outlier.sum())})
    return replace(table.take(np.flatnonzero(~left_out).tolist()), dropped=table.dropped + counts)


def is_flag(heading: str, cells: Iterable[str]) -> bool:
    """Whether a column passes judgement on fixes, going by its heading or its true and false."""
    words = {_word(cell) for cell in set(cells) if not is_missing(cell)}
    # Single letters and digits may as well name tracks.
    is_boolean = words <= _TRUE | _FALSE and all(len(word) > 1 for word in words)
    return is_boolean or bool(_FLAG_HEADING.search(normalise(heading)))


def _optional_marks(table: Table, key: str, notes: list[str]) -> np.ndarray:
    try:
        return _marked(table, key, True)
    except ValueError as error:
        notes.append(f"A column of flags was not used: {error}.")
        return np.zeros(len(table.lines), bool)


def _marked(table: Table, key: str, value: bool) -> np.ndarray:
    """Mask the rows in which this column, if there is one, has this value."""
    if key not in table.cells:
        return np.zeros(len(table.lines), bool)
    cells = table.cells[key]
    words = {cell: _word(cell) for cell in dict.fromkeys(cells) if not is_missing(cell)}
    for cell, word in words.items():
        if word not in _TRUE | _FALSE:
            where = table.where(key, cells.index(cell))
            raise ValueError(f"{where}: {cell[:60]!r} is neither true nor false")
    marks = {cell for cell, word in words.items() if word in (_TRUE if value else _FALSE)}
    return np.array([cell in marks for cell in cells], bool)


def _word(cell: str) -> str:
    """The cell as a plain word. −1 is kept, since it marks an outlier in scikit-learn."""
    return "-1" if cell.strip().startswith("-1") else normalise(re.sub(r"[.,]0+\s*$", "", cell))
