"""Longitudes and latitudes, with hemisphere letters, minutes and seconds, or fill values."""

import re
import unicodedata

import numpy as np

from spherejax.io.tables.numbers import is_missing, looks_numeric
from spherejax.io.tables.table import Table
from spherejax.tracks.data import named_rows
from spherejax.tracks.reading.arrays import outside

_LIMITS = {"lon": 360, "lat": 90}
_LETTERS = {"lon": ("e", "w"), "lat": ("n", "s")}
_LETTER = r"(n(?:orth)?|s(?:outh)?|e(?:ast)?|w(?:est)?)"
_PART = r"(\d+(?:[.,]\d+(?:e[+-]\d\d?)?)?)"
_ANGLE = re.compile(
    rf"{_LETTER}? *([+-])? *{_PART}(?:(?: *(?:[°o:d]|deg) *|[ -] *)"
    rf"(?:{_PART}(?:(?: *['′’:m] *|[ -] *)(?:{_PART} *(?:[\"”]|['′’]{{2}})?)?)?)?)? *{_LETTER}?"
)
_FILL = re.compile(r"9{2,}(\.[09]*)?|32767\.0|32768\.0|.*e\+\d\d")
_NO_POSITION = (181, 91), (200, 200)  # as AIS and some collars write it


def read_degrees(table: Table, notes: list[str]) -> tuple[np.ndarray, np.ndarray]:
    """Degrees east and north, with NaN where there is no position."""
    cells = _joined_cells(table)
    degrees = {}
    for role, column in cells.items():
        if column is not table.cells[role] or _has_angle_notation(column):
            degrees[role] = np.array(
                [_parse_angle(table, role, *pair) for pair in enumerate(column)]
            )
        elif re.fullmatch(r"(°|deg(rees?)?)?[ _]?(w|west|s|south)", table.units[role].lower()):
            degrees[role] = -table.numbers(role)[0]
        else:
            (numbers,) = table.numbers(role)
            degrees[role] = np.degrees(numbers) if table.units[role] == "rad" else numbers
    lon, lat = degrees["lon"], degrees["lat"]
    filled = np.any([(lon == x) & (lat == y) for x, y in _NO_POSITION], 0)
    for role, limit in _LIMITS.items():
        for row in np.flatnonzero(outside(degrees[role], limit) & ~filled).tolist():
            filled[row] = bool(_FILL.fullmatch(str(abs(degrees[role][row]))))
            if not filled[row]:
                raise ValueError(
                    f"{table.where(role, row)}: {cells[role][row][:60]} is not in degrees from "
                    f"-{limit} to {limit}. Correct or empty the cell, or check --lon and --lat"
                )
    if filled.any():
        where = named_rows(np.array(table.lines)[filled], table.row_name)
        notes.append(f"Fixes with a fill value for a position were dropped: {where}.")
    return np.where(filled, np.nan, lon), np.where(filled, np.nan, lat)


def _joined_cells(table: Table) -> dict[str, list[str]]:
    """Each angle as one string, joined to its minutes, seconds and letter from other columns."""

    def holds_letters(role: str, column: str) -> bool:
        words = {
            cell.strip().lower()
            for cell in set(table.cells.get(column, ()))
            if not is_missing(cell)
        }
        return bool(words) and all(
            re.fullmatch(_LETTER, w) and w[0] in _LETTERS[role] for w in words
        )

    # Letters beside one coordinate alone may be anything, such as a status.
    sides = [s for s in ("after", "before") if all(holds_letters(r, f"{r} {s}") for r in _LIMITS)]
    whole = {}
    for role in _LIMITS:
        letters = f"{role} {sides[0] if sides else 'letter'}"
        parts = [role, f"{role} min", f"{role} s", *[letters] * holds_letters(role, letters)]
        first, *more = (table.cells[part] for part in parts if part in table.cells)
        whole[role] = (
            first
            if not more
            else [
                "" if is_missing(row[0]) else " ".join(c.strip() for c in row if not is_missing(c))
                for row in zip(first, *more, strict=True)
            ]
        )
    return whole


def _has_angle_notation(cells: list[str]) -> bool:
    """Whether the column uses letters or minutes. A single such cell is a typo, and is refused."""
    some = [cell for cell in cells[:: len(cells) // 200 + 1] if not is_missing(cell)]
    notated = [c for c in some if not looks_numeric(c) or re.search(r"\d +\d\d?\b", c)]
    return 2 * len(notated) > len(some) or (
        len(notated) > 1 and all(_ANGLE.fullmatch(_normalised(cell)) for cell in notated)
    )


def _normalised(cell: str) -> str:
    return (
        unicodedata.normalize("NFKC", cell.replace("˚", "°").replace("´", "'"))
        .strip()
        .lower()
        .replace("−", "-")
    )


def _parse_angle(table: Table, role: str, row: int, cell: str) -> float:
    def refuse(why: str) -> ValueError:
        return ValueError(f"{table.where(role, row)}: {cell[:60]!r} {why}")

    if is_missing(cell):
        return np.nan
    match = _ANGLE.fullmatch(_normalised(cell)[:60])
    if not match or (match[1] and match[6]) or cell.strip().endswith("-"):
        raise refuse("is not an angle such as -11.99, 11.99W or 11°59'25\"W")
    letter, texts = (match[1] or match[6] or " ")[0], [t for t in match.groups()[2:5] if t]
    if letter != " " and letter not in _LETTERS[role]:
        raise refuse("has a letter of the other coordinate: check --lon and --lat")
    if match[2] and letter != " " and (match[2] == "-") != (letter in "ws"):
        raise refuse("has a sign and a letter that disagree")
    parts = [float(text.replace(",", ".")) for text in texts]
    # NMEA runs degrees and minutes together, as 4700.186 N.
    if letter != " " and len(texts) == 1 and re.fullmatch(r"\d{4,5}[.,]\d*[1-9]\d*", texts[0]):
        parts = list(divmod(parts[0], 100))
    if any(part > 60 for part in parts[1:]) or any(part % 1 for part in parts[:-1]):
        raise refuse("is not whole degrees followed by minutes and seconds of up to 60")
    size = sum(part / 60**place for place, part in enumerate(parts))
    return -size if match[2] == "-" or letter in "ws" else size
