"""Targets for `first_passage`, from a table that has a row for each."""

import math
import re
import unicodedata
from typing import Any

import numpy as np

from spherejax._core.checks import require_positive
from spherejax._core.public_api import public_host
from spherejax._core.user_warnings import warn
from spherejax.applications.target_table import (
    RATES,
    SIZES,
    TargetTable,
    read_target_table,
    words_of,
)
from spherejax.io.tables.headings import normalise, unit_named
from spherejax.io.tables.sources import Source, as_source, source_name
from spherejax.spaces.base import Space
from spherejax.spaces.isotropic import ConstantCurvature
from spherejax.spaces.regions import Cap, Reactive
from spherejax.spaces.sphere import Sphere

_POWERS_OF_TEN = {"nm": -9, "µm": -6, "mm": -3, "cm": -2, "m": 0, "km": 3}
_SPEED = re.compile(r"([^\W\d_]+)(?:(?: */ *|[ _]per[ _]|_)([^\W\d_]+)|[ .·*]+([^\W\d_]+)\^?[-−]1)")
_OTHER_UNITS = re.compile(
    r"k?hz|[fpnuμ]s(ec)?|pm|å|angstroms?|y(ea)?rs?|\w*(met(er|re)|second)s?", re.IGNORECASE
)
_LIKE_A_RATE = re.compile(r"k|k(on|a|f|cat|bind).{0,4}|.*(rate|reactiv|kappa|κ).*")


@public_host
def read_targets(
    path: Source,
    *,
    space: Space = Sphere(2),
    radius: float | None = None,
    diffusivity: float | None = None,
    sheet: str | None = None,
    return_columns: bool = False,
) -> tuple[Any, ...]:
    """The caps in a table, for `absorb`, and their names.

    A centre is `x`, `y`, `z`, or on the 2-sphere `lon` and `lat` in degrees, and is moved onto the
    space. A size is an `angle`, in radians unless its heading says degrees, or a `radius` or a
    `diameter`. `name` is optional, and so is `rate` or `reactivity`. A target whose rate or
    reactivity is empty or `inf` absorbs at first contact. A reactivity with a unit, such as nm/s,
    is converted to the unit of the table's lengths.

    Args:
        path: a CSV or other text table, an Excel workbook, a Parquet file or a DataFrame.
        space: where the targets are.
        radius: R of a sphere or of hyperbolic space, in the unit of the table's lengths. By
            default it is 1.
        diffusivity: D, which makes a `reactivity` κ the rate κ·R/D of `sj.Reactive`.
        sheet: the name of a workbook's sheet, if several hold targets.
        return_columns: whether to return a third value, a dictionary with the headings that were
            `used`, by role, those `ignored`, and the `length_unit` and `time_unit` in which
            `radius` and `diffusivity` were taken, or None where the table names none.

    >>> import os, spherejax as sj
    >>> with open("receptors.csv", "w") as file:
    ...     print("name,lon,lat,radius", "A,0,90,0.1", "B,30,0,0.2", sep=os.linesep, file=file)
    >>> caps, names = sj.applications.read_targets("receptors.csv", radius=2.0)
    >>> print(caps.angle, names)
    [0.05 0.1 ] ['A', 'B']
    """
    given = {"radius": radius, "diffusivity": diffusivity}
    require_positive(**{name: value for name, value in given.items() if value is not None})
    source = as_source(path)
    try:
        table = read_target_table(source, sheet)
        centers, roles = _centers(table, space)
        caps = Cap(centers, _angles(table, space, radius))
        rates = _rates(table, radius or 1, diffusivity)
        columns = [_columns(table, roles)] if return_columns else []
    except ValueError as error:
        raise ValueError(f"{source_name(path)}: {error}") from error
    return caps if rates is None else Reactive(caps, rates), table.names, *columns


def _centers(table: TargetTable, space: Space) -> tuple[np.ndarray, list[str]]:
    """The centres, and the roles of the columns that gave them."""
    numbers, axes = table.numbers, [axis for axis in "xyzw" if axis in table.numbers]
    if len(axes) == space._width:
        _length_unit(table, axes)
        points = np.stack([numbers[axis] for axis in axes], 1)
    elif {"lon", "lat"} <= numbers.keys() and space == Sphere(2):
        axes = ["lon", "lat"]
        lon, lat = (_radians(table, role) for role in axes)
        table.require(abs(lat) <= math.pi / 2 + 1e-3, "lat is beyond the pole")
        points = np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], 1)
    else:
        raise ValueError(f"a centre on {space} needs {space._width} of the columns x, y, z and w")
    if isinstance(space, ConstantCurvature):
        table.require(points.any(1), "the centre is a zero vector")
    return np.asarray(space.project(points)), axes


def _radians(table: TargetTable, role: str) -> np.ndarray:
    unit, values = table.units[role], table.numbers[role]
    if unit == "rad":
        return values
    if unit in _POWERS_OF_TEN or re.search(r"rad\b|gon|arc", unit):
        raise ValueError(f"{role} is in {unit}: give it in deg or rad")
    is_reversed = re.fullmatch(r"(°|deg(rees?)?)?[ _]?(w|west|s|south)", unit.lower())
    return values * (-math.pi if is_reversed else math.pi) / 180


def _length_unit(table: TargetTable, roles: list[str]) -> str:
    """The one unit of these lengths, or "". Of two, --radius might be in either."""
    units = {table.units.get(role, "") for role in roles} - {"", "deg", "rad"}
    if len(units) > 1:
        raise ValueError(f"the lengths are in {' and '.join(sorted(units))}: give them one unit")
    return units.pop() if units else ""


def _angles(table: TargetTable, space: Space, radius: float | None) -> np.ndarray:
    size, *others = sorted(SIZES & table.numbers.keys())
    if others:
        raise ValueError(f"both {size} and {others[0]} give the size: keep one")
    unit, values = table.units[size], table.numbers[size] / (2 if size == "diameter" else 1)
    if size == "angle" or re.search(r"deg|rad\b|arc", unit):
        if not isinstance(space, ConstantCurvature) or unit not in ("", "deg", "rad"):
            raise ValueError("an angle is in rad or deg, and not for a surface: give a radius")
        angles = np.radians(values) if unit == "deg" else values
    else:
        _length_unit(table, [size, *"xyz"])
        if isinstance(space, ConstantCurvature):
            _check_radius(table, space, radius, size, values.max())
        angles = values / (radius or 1)
    table.require(angles > 0, f"{size} must be positive")
    table.require(angles < space.max_distance, f"{size} is more than π radians: check its unit")
    return angles


def _check_radius(
    table: TargetTable, space: Space, radius: float | None, size: str, largest: float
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


def _rates(table: TargetTable, radius: float, diffusivity: float | None) -> np.ndarray | None:
    given = [role for role in RATES if role in table.numbers]
    if not given:
        if like := [name for name in table.ignored if _LIKE_A_RATE.fullmatch(normalise(name))]:
            warn(
                f"the column {like[0][:60]!r} was ignored, so the table gives no rates: if it "
                "holds them, name it reactivity (κ, a speed) or rate (κ·R/D)"
            )
        return None
    if len(given) > 1:
        raise ValueError("there are columns for both rate and reactivity: keep one")
    rates = np.where(np.isnan(table.numbers[given[0]]), np.inf, table.numbers[given[0]])
    table.require(rates >= 0, f"{given[0]} must be 0 or more")
    if given == ["reactivity"]:
        if diffusivity is None:
            raise ValueError("a reactivity needs the diffusivity")
        rates = rates * _units(table)[0] * (radius / diffusivity)
    elif _has_a_dimension(unit := table.units["rate"]):
        raise ValueError(
            f"rate is κ·R/D, a pure number, but its unit is {unit[:60]}: if the column holds a "
            "speed κ, name it reactivity"
        )
    return None if np.isinf(rates).all() else rates


def _has_a_dimension(unit: str) -> bool:
    """Whether the text in a heading's brackets is a unit or a factor, and not just a remark."""
    is_known = any(unit_named(w) or _OTHER_UNITS.fullmatch(w) for w in words_of(unit))
    return is_known or bool(re.search(r"%|10|\de-?\d|^1 */", unit))


def _units(table: TargetTable) -> tuple[float, str, str]:
    """The factor that puts the reactivity in the table's unit of length; that unit; its time's."""
    own = _length_unit(table, ["radius", "diameter", *"xyzw"])
    unit = table.units.get("reactivity", "")
    if not _has_a_dimension(unit):
        return 1, own, ""
    speed = _SPEED.fullmatch(unicodedata.normalize("NFKC", unit))
    words = filter(None, speed.groups()) if speed else ("", "")
    length, time = (unit_named(word) or word for word in words)
    is_molar = re.match(r"\w?M\b", unit) and not unit.isupper()
    if not length or is_molar or time in _POWERS_OF_TEN:
        raise ValueError(f"reactivity is a speed, such as µm/s, but its unit is {unit[:60]}")
    if own in ("", length):
        return 1, length, time
    if not {own, length} <= _POWERS_OF_TEN.keys():
        raise ValueError(f"the lengths are in {own}, but reactivity in {unit}: give them one unit")
    return 10.0 ** (_POWERS_OF_TEN[length] - _POWERS_OF_TEN[own]), own, time


def _columns(table: TargetTable, center: list[str]) -> dict[str, Any]:
    headings = table.text.headings
    spare = [role for role in (*"xyzw", "lon", "lat") if role in headings and role not in center]
    _, length, time = _units(table)
    return {
        "used": {role: heading for role, heading in headings.items() if role not in spare},
        "ignored": [*table.ignored, *(headings[role] for role in spare)],
        "length_unit": length or None,
        "time_unit": time or None,
    }
