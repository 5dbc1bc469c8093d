"""Reading the stated error and the class of quality of each fix from a table."""

import re
from collections.abc import Iterable, Mapping
from typing import Any

import numpy as np

from spherejax.io.tables.numbers import is_missing, looks_numeric
from spherejax.io.tables.table import Table
from spherejax.tracks.data import METRES, MOST_CLASSES
from spherejax.tracks.reading.fixes import ellipses

_FILLS = (655.35, 999.9, 6553.5, 9999, 9999.9, 9999.99, 32767, 65535, 99999, 999999, 9999999)
_HUGE = 1e9
_ARGOS = 0.5**0.5  # the axes of an Argos ellipse, and its radius, are √2 standard deviations
_MAX_CLASSES = 12  # in a column that the user did not name
_SENSOR = re.compile(r"gps|gnss|argos|fastloc|doppler|geoloc|radio|vhf|sigfox", re.I)


class ErrorColumns:
    """The columns of errors. `used` collects the headings that had any."""

    def __init__(self, table: Table, is_chosen: bool, notes: list[str]) -> None:
        self._table, self._is_chosen, self._notes = table, is_chosen, notes
        self.used: list[str] = []

    def on_the_globe(self, lat: np.ndarray, radius: float) -> np.ndarray:
        """An ellipse in km for each fix, from the most detailed columns that its row fills."""
        # Argos always writes metres, so its columns need no note.
        error, degree = np.full((len(lat), 3), np.nan), np.radians(radius)
        with np.errstate(invalid="ignore"):
            eastward = degree * np.cos(np.radians(lat))
        sources: list[tuple[tuple[str, ...], float, str]] = [
            (("semi-major", "semi-minor", "bearing"), _ARGOS, "m"),
            (("error radius",), _ARGOS, "m"),
            (("lat error", "lon error"), 1.0, "deg"),
            (("y error", "x error"), 1.0, "m"),
            (("error",), 1.0, "m"),
            (("accuracy",), 1.0, "m"),
        ]
        for keys, factor, usual in sources:
            axes = keys[:2]
            if not set(axes) <= self._table.cells.keys():
                continue
            degrees = zip(axes, (degree, eastward), strict=False)
            sizes = [factor * self._lengths(key, usual, "km", length) for key, length in degrees]
            bearing = self._bearing() if "bearing" in keys else 0.0
            if self._fill(error, ellipses(sizes[0], sizes[-1], bearing), keys) and factor != _ARGOS:
                self._note_unit(axes, "metres" if usual == "m" else "degrees")
        return error

    def along_axes(self, unit: str, scale: np.ndarray) -> np.ndarray:
        """Standard deviations along x, y and z. One that is not stated for z is that of x.

        `scale` has the factor that brought each coordinate to `unit`.
        """
        table, error = self._table, np.full((len(self._table.lines), 3), np.nan)

        def sizes(key: str, axis: int) -> np.ndarray:
            if table.units[key] in ("", table.units["xyz"[axis]]):
                return self._stated(key) * scale[axis]
            return self._lengths(key, unit, unit)

        for x, y in ("x error", "y error"), ("error", "error"):
            if {x, y} <= table.cells.keys():
                keys = dict.fromkeys(key for key in (x, y, "z error") if key in table.cells)
                along_x = sizes(x, 0)
                along_z = sizes("z error", 2) if "z error" in keys else along_x
                found = along_x, sizes(y, int(x != y)), np.where(along_z > 0, along_z, along_x)
                if self._fill(error, np.stack(found, 1), keys):
                    self._note_unit(keys, "the unit of the coordinates")
        return error

    def _fill(self, error: np.ndarray, found: np.ndarray, keys: Iterable[str]) -> bool:
        """Copy the rows that `error` still lacks, and say whether there were any."""
        new = np.isnan(error[:, 0]) & np.isfinite(found).all(1)
        error[new] = found[new]
        if new.any():
            self.used += [self._table.headings[key] for key in keys if key in self._table.cells]
        return bool(new.any())

    def _note_unit(self, keys: Iterable[str], assumed: str) -> None:
        bare = [repr(self._table.headings[k][:60]) for k in keys if not self._table.units[k]]
        if bare:
            self._notes.append(f"The errors in {' and '.join(bare)} were taken to be in {assumed}.")

    def _stated(self, key: str) -> np.ndarray:
        """The column as it is written, with NaN where it states no error."""
        values = self._numbers(key)
        return np.where((values > 0) & (values < _HUGE) & ~np.isin(values, _FILLS), values, np.nan)

    def _lengths(self, key: str, usual: str, wanted: str, degree: Any = None) -> np.ndarray:
        """The column in the unit `wanted`, in which one degree has the length `degree`."""
        values, unit = self._stated(key), self._table.units[key] or usual
        if unit == wanted or np.isnan(values).all():
            return values
        if unit == "deg" and degree is not None:
            return values * degree
        if {unit, wanted} <= METRES.keys():
            return values * METRES[unit] / METRES[wanted]
        if wanted == "length" and unit in METRES:
            self._note(
                f"The coordinates name no unit, and were taken to share the errors', {unit}."
            )
            return values
        heading = self._table.headings[key][:60]
        return self._unreadable(f"{heading} is in {unit[:20]}, which does not convert to {wanted}")

    def _bearing(self) -> np.ndarray | float:
        if "bearing" not in self._table.cells:
            return np.nan
        values = self._numbers("bearing")
        values = np.degrees(values) if self._table.units["bearing"] == "rad" else values
        return np.where(abs(values) <= 360, values, np.nan)

    def _numbers(self, key: str) -> np.ndarray:
        try:
            return self._table.numbers(key, if_empty="state no error")[0]
        except ValueError as error:
            return self._unreadable(str(error))

    def _unreadable(self, why: str) -> np.ndarray:
        if self._is_chosen:
            raise ValueError(why)
        self._note(f"A column of errors was not used: {why}.")
        return np.full(len(self._table.lines), np.nan)

    def _note(self, note: str) -> None:
        if note not in self._notes:
            self._notes.append(note)


def read_quality(table: Table, chosen: Mapping[str, str]) -> tuple[np.ndarray, list[str]]:
    """Each fix's class, from the first column that gives it one, and the headings of those used."""
    quality, used = np.full(len(table.lines), "", object), list[str]()
    for key in "quality", "fix type", "sensor":
        if key not in table.cells:
            continue
        labels = class_labels(table.cells[key])
        classes, blank = set(labels) - {""}, quality == ""
        if "quality" in chosen:
            if len(classes) > MOST_CLASSES:
                raise ValueError(
                    f"{table.headings[key][:60]} has {len(classes):,} values, too many for classes "
                    "of quality. If they are standard deviations, give the column as --error"
                )
        elif not _are_classes(classes, key, "lon" in table.cells, follows=bool(used)):
            continue
        if any(labels[blank]):
            quality[blank] = labels[blank]
            used.append(table.headings[key])
    return quality, used


def _are_classes(values: set[str], key: str, on_the_globe: bool, follows: bool) -> bool:
    """Whether the values are classes, and not a score, a kind of animal or the only sensor."""
    if len(values) > _MAX_CLASSES:
        return False
    if key == "sensor":
        return any(map(_SENSOR.search, values)) and (follows or len(values) > 1)
    numbers = [value for value in values if looks_numeric(value)]
    return not numbers or (on_the_globe and all(re.fullmatch(r"-?\d\d?", n) for n in numbers))


def class_labels(cells: Iterable[object]) -> np.ndarray:
    """Labels in which 3.0 is 3, b is B, and a missing value is empty."""

    def label(cell: str) -> str:
        text = re.sub(r"^(-?\d+)[.,]0*$", r"\1", " ".join(cell.split()))
        return "" if is_missing(text) else text.upper() if len(text) == 1 else text

    texts = [
        cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell) for cell in cells
    ]
    labels = {text: label(text) for text in set(texts)}
    return np.array([labels[text] for text in texts], object)
