"""Targets for `first_passage`, from a table that has a row for each."""

import math
import os
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from spherejax._core.checks import require_positive
from spherejax._core.public_api import public_host
from spherejax._core.user_warnings import warn
from spherejax.io.tables.delimited import read_table
from spherejax.io.tables.headings import name_and_unit, unit_in_cell
from spherejax.io.tables.layout import HeaderMatch
from spherejax.io.tables.numbers import is_missing, looks_numeric
from spherejax.io.tables.table import Row, Selection
from spherejax.spaces.base import Space
from spherejax.spaces.isotropic import ConstantCurvature
from spherejax.spaces.regions import Cap, Reactive
from spherejax.spaces.sphere import Sphere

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
_SIZES = {"angle", "radius", "diameter"}


class _Targets(NamedTuple):
    numbers: dict[str, np.ndarray]
    units: dict[str, str]
    names: list[str]
    lines: list[int]

    def require(self, good: Any, message: str) -> None:
        if not good.all():
            raise ValueError(f"line {self.lines[good.argmin()]}: {message}")


@public_host
def read_targets(
    path: str | os.PathLike[str],
    *,
    space: Space = Sphere(2),
    radius: float | None = None,
    diffusivity: float | None = None,
) -> tuple[Any, list[str]]:
    """The caps in a CSV or other text table, for `absorb`, and their names.

    A centre is `x`, `y`, `z`, or on the 2-sphere `lon` and `lat` in degrees, and is moved onto the
    space. A size is an `angle`, in radians unless its heading says degrees, or a `radius` or a
    `diameter`. `name` is optional, and so is `rate` or `reactivity`. A target whose rate or
    reactivity is empty absorbs at first contact.

    Args:
        path: the file.
        space: where the targets are.
        radius: R of a sphere or of hyperbolic space, in the unit of the table's lengths. By
            default it is 1.
        diffusivity: D, which makes a `reactivity` κ the rate κ·R/D of `sj.Reactive`.

    >>> import os, spherejax as sj
    >>> with open("receptors.csv", "w") as file:
    ...     print("name,lon,lat,radius", "A,0,90,0.1", "B,30,0,0.2", sep=os.linesep, file=file)
    >>> caps, names = sj.applications.read_targets("receptors.csv", radius=2.0)
    >>> print(caps.angle, names)
    [0.05 0.1 ] ['A', 'B']
    """
    given = {"radius": radius, "diffusivity": diffusivity}
    require_positive(**{name: value for name, value in given.items() if value is not None})
    try:
        table = _read(Path(path))
        caps = Cap(_centers(table, space), _angles(table, space, radius))
        rates = _rates(table, radius or 1, diffusivity)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error
    return caps if rates is None else Reactive(caps, rates), table.names


def _read(path: Path) -> _Targets:
    text = read_table(path, _recognise, _select)
    if not text.lines:
        raise ValueError("the file has a header but no targets")
    if len(text.lines) > _MAX_TARGETS:
        raise ValueError(f"there are more targets than the limit of {_MAX_TARGETS:,}")
    for line, cells in text.subheadings.items():
        for cell in (cells[role] for role in text.measured):
            if not (is_missing(cell) or unit_in_cell(cell)):
                raise ValueError(f"line {line}: {cell[:60]!r} is neither a number nor a known unit")
    numeric = [role for role in text.cells if role != "name"]
    numbers = dict(zip(numeric, text.numbers(*numeric), strict=True))
    labels = text.cells.get("name", [""] * len(text.lines))
    names = [label.strip() or str(i) for i, label in enumerate(labels)]
    table = _Targets(numbers, text.units, names, text.lines)
    summary = np.isin(np.char.lower(names), ["total", "totals", "sum", "mean", "average"])
    table.require(~summary, "this row sums up the others: remove it, or rename the target")
    for role in text.measured:
        table.require(np.isfinite(numbers[role]), f"{role} is missing, or no finite number")
    return table


def _find_columns(header: Row) -> dict[str, list[int]]:
    """For each role that the header names, the columns that have its preferred name."""
    stems = [name_and_unit(heading)[0] for heading in header[:1000]]
    best = {role: next((n for n in names if n in stems), "") for role, names in _NAMES.items()}
    return {role: [i for i, s in enumerate(stems) if s == n] for role, n in best.items() if n}


def _recognise(header: Row) -> HeaderMatch:
    roles = _find_columns(header).keys()
    return HeaderMatch(bool(_SIZES & roles) and ({"x", "y"} <= roles or "lat" in roles), len(roles))


def _select(header: Row, _: list[Row]) -> Selection:
    if not _recognise(header).complete:
        raise ValueError(
            "found no header with a centre (x, y and z, or lon and lat) and a size (angle, radius "
            "or diameter)"
        )
    found = _find_columns(header)
    if twice := [header[columns[0]] for columns in found.values() if len(columns) > 1]:
        raise ValueError(f"two columns are named {name_and_unit(twice[0])[0]}: keep one")
    measured = [role for role in found if role not in ("name", "rate", "reactivity")]
    positions = {role: columns[0] for role, columns in found.items()}
    return Selection(
        positions, measured, is_named_row=lambda row, _: any(map(looks_numeric, row[1:]))
    )


def _centers(table: _Targets, space: Space) -> np.ndarray:
    numbers, axes = table.numbers, [axis for axis in "xyzw" if axis in table.numbers]
    if len(axes) == space._width:
        points = np.stack([numbers[axis] for axis in axes], 1)
    elif {"lon", "lat"} <= numbers.keys() and space == Sphere(2):
        lon, lat = (
            numbers[role] * (1 if table.units[role] == "rad" else math.pi / 180)
            for role in ("lon", "lat")
        )
        table.require(abs(lat) <= math.pi / 2 + 1e-3, "lat is beyond the pole")
        points = np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], 1)
    else:
        raise ValueError(f"a centre on {space} needs {space._width} of the columns x, y, z and w")
    if isinstance(space, ConstantCurvature):
        table.require(points.any(1), "the centre is a zero vector")
    return np.asarray(space.project(points))


def _angles(table: _Targets, space: Space, radius: float | None) -> np.ndarray:
    size, *others = sorted(_SIZES & table.numbers.keys())
    if others:
        raise ValueError(f"both {size} and {others[0]} give the size: keep one")
    unit, values = table.units[size], table.numbers[size] / (2 if size == "diameter" else 1)
    if size == "angle" or unit in ("deg", "rad"):
        if not isinstance(space, ConstantCurvature) or unit not in ("", "deg", "rad"):
            raise ValueError("an angle is in rad or deg, and not for a surface: give a radius")
        angles = np.radians(values) if unit == "deg" else values
    elif len(units := {table.units.get(role, "") for role in (size, *"xyz")} - {""}) > 1:
        raise ValueError(f"the lengths are in {' and '.join(sorted(units))}: give them one unit")
    else:
        if isinstance(space, ConstantCurvature):
            _check_radius(table, space, radius, size, values.max())
        angles = values / (radius or 1)
    table.require(angles > 0, f"{size} must be positive")
    table.require(angles < space.max_distance, f"{size} is more than π radians: check its unit")
    return angles


def _check_radius(
    table: _Targets, space: Space, radius: float | None, size: str, largest: float
) -> None:
    """Check `radius`, which converts lengths to angles, against the table's units and centres."""
    if radius is None and table.units[size]:
        raise ValueError(f"its sizes are in {table.units[size]}, so give the radius of the cell")
    if radius and table.units[size] and largest > radius / 2:
        warn(
            f"the targets are as large as the cell if its radius, {radius:g}, is in "
            f"{table.units[size]} like their sizes: give both in one unit"
        )
    if space == Sphere(2) and set("xyz") <= table.numbers.keys():
        own = np.median(np.linalg.norm([table.numbers[axis] for axis in "xyz"], axis=0))
        if abs(own - 1) > 0.01 and not 0.7 < own / (radius or 1) < 1.4:
            raise ValueError(
                f"its centres lie {own:.3g} from the origin, but the radius of the cell is "
                f"{radius or 1:g}: give that radius, in the unit of the table"
            )


def _rates(table: _Targets, radius: float, diffusivity: float | None) -> np.ndarray | None:
    given = [role for role in ("rate", "reactivity") if role in table.numbers]
    if not given:
        return None
    if len(given) > 1:
        raise ValueError("there are columns for both rate and reactivity: keep one")
    rates = np.where(np.isnan(table.numbers[given[0]]), np.inf, table.numbers[given[0]])
    table.require(rates >= 0, f"{given[0]} must be 0 or more")
    if given == ["reactivity"]:
        if diffusivity is None:
            raise ValueError("a reactivity needs the diffusivity")
        rates = rates * (radius / diffusivity)
    return None if np.isinf(rates).all() else rates
