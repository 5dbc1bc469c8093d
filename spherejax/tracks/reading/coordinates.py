"""Reading x, y and z in one unit."""

import numpy as np

from spherejax.io.tables.headings import unit_named
from spherejax.io.tables.numbers import is_missing
from spherejax.io.tables.table import Table
from spherejax.tracks.data import METRES, SECONDS


def read_points(
    table: Table, z_scale: float | None, notes: list[str]
) -> tuple[np.ndarray, str, np.ndarray]:
    """The points, their unit, and the factor by which each axis was multiplied."""
    units = {axis: table.units[axis] for axis in ("xy" if z_scale else "xyz") if table.units[axis]}
    # Imaris writes the unit in a column of its own.
    listed = {unit_named(cell) for cell in set(table.cells.get("unit", ())) if not is_missing(cell)}
    named = list(dict.fromkeys(units.values())) or sorted(listed - {"", "frame", *SECONDS})
    scale = np.array([1, 1, z_scale or 1.0])
    if len(named) > 1:
        if len(units) < (2 if z_scale else 3) or not set(named) <= METRES.keys():
            cure = ": give the factor for z as --z-scale" * (units.get("x", "") == units.get("y"))
            raise ValueError(f"x, y and z must have one unit, but have {', '.join(named)}{cure}")
        scale[: len(units)] = [METRES[unit] / METRES[named[0]] for unit in units.values()]
        notes.append(f"The coordinates in {' and '.join(named[1:])} were converted to {named[0]}.")
    if z_scale:
        notes.append(f"z was multiplied by {z_scale:g}.")
    return np.stack(table.numbers(*"xyz"), 1) * scale, named[0] if named else "length", scale


def degrees_advice(x_heading: str, y_heading: str) -> str:
    return (
        "If x and y are longitude and latitude in degrees, "
        f"give --lon {x_heading.strip()[:60]!r} --lat {y_heading.strip()[:60]!r}"
    )
