"""Targets for `first_passage`, from a table that has a row for each."""

import math
import os
import warnings
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from spherejax._core.checks import require_positive
from spherejax._core.headings import name_and_unit
from spherejax._core.numerals import looks_numeric, read_numbers
from spherejax._core.text_tables import Text, possible_headers, read_text, rows_below
from spherejax.spaces.base import Space
from spherejax.spaces.isotropic import ConstantCurvature
from spherejax.spaces.regions import Cap, Reactive
from spherejax.spaces.sphere import Sphere

_MOST_TARGETS = 100_000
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


class _Table(NamedTuple):
    numbers: dict[str, np.ndarray]
    units: dict[str, str]
    names: list[str]
    lines: list[int]

    def require(self, good: Any, complaint: str) -> None:
        if not good.all():
            raise ValueError(f"line {self.lines[good.argmin()]}: {complaint}")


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
    `diameter`. `name` is optional, and so is `rate` or `reactivity`, where an empty cell is a trap.

    Args:
        path: the file.
        space: where the targets are.
        radius: R of a sphere or saddle, in the unit of the table's lengths. By default it is 1.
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
        table = read_text(Path(path), _parse)
        caps = Cap(_centers(table, space), _angles(table, space, radius))
        rates = _rates(table, radius or 1, diffusivity)
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from error
    return caps if rates is None else Reactive(caps, rates), table.names


def _parse(text: Text) -> _Table:
    skip, separator, header, columns = _find_header(text)
    width = max(i for i, heading in enumerate(header) if heading.strip()) + 1
    numeric = [role for role in columns if role != "name"]
    rows: list[list[str]] = []
    lines = []
    for line, row in rows_below(text, separator, skip):
        if row == header or (row[0].startswith("#") and not any(map(looks_numeric, row[1:]))):
            continue
        if "".join(row[width:]).strip() or (len(row) < width and separator == " "):
            raise ValueError(f"line {line} has {len(row)} fields, but the header has {width}")
        if len(rows) == _MOST_TARGETS:
            raise ValueError(f"there are more targets than the limit of {_MOST_TARGETS:,}")
        rows.append(row + [""] * (width - len(row)))
        lines.append(line)
    if not rows:
        raise ValueError("the file has a header but no targets")
    cells = {role: [row[i].strip() for row in rows] for role, i in columns.items()}
    numbers = read_numbers(
        {role: cells[role] for role in numeric},
        separator,
        lambda role, row: f"line {lines[row]}, column {header[columns[role]].strip()}",
    )
    names = [name or str(i) for i, name in enumerate(cells.get("name", [""] * len(rows)))]
    units = {role: name_and_unit(header[columns[role]])[1] for role in numeric}
    table = _Table(numbers, units, names, lines)
    summary = np.isin(np.char.lower(names), ["total", "totals", "sum", "mean", "average"])
    table.require(~summary, "this row sums up the others: remove it, or rename the target")
    for role in (role for role in numeric if role not in ("rate", "reactivity")):
        table.require(np.isfinite(numbers[role]), f"{role} is missing, or no finite number")
    return table


def _find_header(text: Text) -> tuple[int, str, list[str], dict[str, int]]:
    for number, separator, header in possible_headers(text):
        stems = [name_and_unit(heading)[0] for heading in header[:1000]]
        best = {role: next((n for n in names if n in stems), "") for role, names in _NAMES.items()}
        columns = {role: stems.index(name) for role, name in best.items() if name}
        if _SIZES & columns.keys() and ({"x", "y"} <= columns.keys() or "lat" in columns):
            if twice := [name for name in best.values() if name and stems.count(name) > 1]:
                raise ValueError(f"two columns are named {twice[0]}: keep one")
            return number, separator, header, columns
    raise ValueError(
        "found no header with a centre (x, y and z, or lon and lat) and a size (angle, radius or "
        "diameter)"
    )


def _centers(table: _Table, space: Space) -> np.ndarray:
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


def _angles(table: _Table, space: Space, radius: float | None) -> np.ndarray:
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
    table: _Table, space: Space, radius: float | None, size: str, largest: float
) -> None:
    """A length is an angle only over the radius of the sphere, which the table may contradict."""
    if radius is None and table.units[size]:
        raise ValueError(f"its sizes are in {table.units[size]}, so give the radius of the cell")
    if radius and table.units[size] and largest > radius / 2:
        warnings.warn(
            f"the targets are as large as the cell if its radius, {radius:g}, is in "
            f"{table.units[size]} like their sizes: give both in one unit",
            stacklevel=4,
        )
    if space == Sphere(2) and set("xyz") <= table.numbers.keys():
        own = np.median(np.linalg.norm([table.numbers[axis] for axis in "xyz"], axis=0))
        if abs(own - 1) > 0.01 and not 0.7 < own / (radius or 1) < 1.4:
            raise ValueError(
                f"its centres lie {own:.3g} from the origin, but the radius of the cell is "
                f"{radius or 1:g}: give that radius, in the unit of the table"
            )


def _rates(table: _Table, radius: float, diffusivity: float | None) -> np.ndarray | None:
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
