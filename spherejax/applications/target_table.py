"""The columns of a table of targets: their roles, their numbers and their units."""

import re
import unicodedata
from typing import Any, NamedTuple

import numpy as np

from spherejax.io.tables.headings import name_and_unit, unit_in_cell, unit_named
from spherejax.io.tables.layout import HeaderMatch
from spherejax.io.tables.numbers import is_missing, looks_numeric
from spherejax.io.tables.sources import Source, read_source
from spherejax.io.tables.table import Row, Selection, Table

SIZES = {"angle", "radius", "diameter"}
RATES = ("rate", "reactivity")
_MAX_TARGETS = 100_000
_NAMES = {
    **{axis: (axis, f"position{axis}", f"center{axis}", f"centre{axis}") for axis in "xyzw"},
    "lon": ("lon", "long", "longitude"),
    "lat": ("lat", "latitude"),
    "angle": ("angle",),
    "radius": ("radius",),
    "diameter": ("diameter",),
    "rate": ("rate",),
    "reactivity": ("reactivity", "kappa", "κ"),
    "name": ("name", "label", "id"),
}


class TargetTable(NamedTuple):
    text: Table
    numbers: dict[str, np.ndarray]  # by role
    units: dict[str, str]
    names: list[str]
    ignored: list[str]  # the headings of the other columns

    def require(self, good: Any, message: str) -> None:
        if not good.all():
            row = self.text.row_name.format(self.text.lines[good.argmin()])
            raise ValueError(f"{row}: {message}")


def read_target_table(source: Source, sheet: str | None) -> TargetTable:
    text = read_source(source, _recognise, _select, sheet)
    if not text.lines:
        raise ValueError("the file has a header but no targets")
    if len(text.lines) > _MAX_TARGETS:
        raise ValueError(f"there are more targets than the limit of {_MAX_TARGETS:,}")
    units = dict(text.units)
    for role in text.cells.keys() & RATES:
        units[role] = _name_and_unit(text.headings[role], units[role])[1]
        _check_rates(text, role)
    for line, cells in text.subheadings.items():
        for cell in (cells[role] for role in text.measured):
            if not (is_missing(cell) or unit_in_cell(cell)):
                row = text.row_name.format(line)
                raise ValueError(f"{row}: {cell[:60]!r} is neither a number nor a known unit")
        given = (role for role in cells.keys() & RATES if not is_missing(cells[role]))
        units |= {role: unit_in_cell(cells[role]) or cells[role].strip() for role in given}
    numeric = [role for role in text.cells if role != "name"]
    numbers = dict(zip(numeric, text.numbers(*numeric, if_empty=""), strict=True))
    labels = text.cells.get("name", [""] * len(text.lines))
    names = [label.strip() or str(i) for i, label in enumerate(labels)]
    used = {columns[0] for columns in _find_columns(text.header).values()}
    ignored = [name.strip() for i, name in enumerate(text.header) if i not in used and name.strip()]
    table = TargetTable(text, numbers, units, names, ignored)
    summary = np.isin(np.char.lower(names), ["total", "totals", "sum", "mean", "average"])
    table.require(~summary, "this row sums up the others: remove it, or rename the target")
    for role in text.measured:
        table.require(np.isfinite(numbers[role]), f"{role} is missing, or no finite number")
    return table


def words_of(unit: str) -> list[str]:
    """The words of a compound unit: 'µm s⁻¹' and 'um_per_s' both have two."""
    words = re.findall(r"[^\W\d_]+", unicodedata.normalize("NFKC", unit))
    return [word for word in words if word.lower() != "per"]


def _check_rates(text: Table, role: str) -> None:
    """Only an empty cell means a perfect trap. A failed formula or a question mark does not."""
    for row, cell in enumerate(text.cells[role]):
        is_infinite = cell.strip().lower().lstrip("+") in ("inf", "infinity")
        if cell.strip() and not is_infinite and (is_missing(cell) or not re.search(r"\d", cell)):
            raise ValueError(
                f"{text.where(role, row)}: {cell[:60]!r} is not a number. Correct the cell, or "
                "write inf for a perfect trap"
            )


def _name_and_unit(heading: str, other: str = "") -> tuple[str, str]:
    """Like `name_and_unit`, but the unit may be compound, as in kappa_nm_per_s."""
    first, *rest = re.split(r"[ _,]+", unicodedata.normalize("NFKC", heading).strip(), maxsplit=1)
    if rest and len(words := words_of(rest[0])) == 2 and all(map(unit_named, words)):
        return name_and_unit(first)[0], rest[0].strip("()[]")
    name, unit = name_and_unit(heading)
    return name, other or unit


def _find_columns(header: Row) -> dict[str, list[int]]:
    """For each role that the header names, the columns that have its preferred name."""
    stems = [_name_and_unit(heading)[0] for heading in header[:1000]]
    best = {role: next((n for n in names if n in stems), "") for role, names in _NAMES.items()}
    return {role: [i for i, s in enumerate(stems) if s == n] for role, n in best.items() if n}


def _recognise(header: Row) -> HeaderMatch:
    roles = _find_columns(header).keys()
    return HeaderMatch(bool(SIZES & roles) and ({"x", "y"} <= roles or "lat" in roles), len(roles))


def _select(header: Row, _: list[Row]) -> Selection:
    if not _recognise(header).complete:
        raise ValueError(
            "found no header with a centre (x, y and z, or lon and lat) and a size (angle, radius "
            "or diameter)"
        )
    found = _find_columns(header)
    # A name only labels a target, so the first of several will do.
    if twice := [header[at[0]] for role, at in found.items() if len(at) > 1 and role != "name"]:
        raise ValueError(f"two columns are named {_name_and_unit(twice[0])[0]}: keep one")
    measured = [role for role in found if role not in ("name", *RATES)]
    positions = {role: columns[0] for role, columns in found.items()}
    return Selection(
        positions, measured, is_named_row=lambda row, _: any(map(looks_numeric, row[1:]))
    )
