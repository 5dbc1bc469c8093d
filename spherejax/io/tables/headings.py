"""Parsing the name and the unit in a column's heading."""

import re
import unicodedata

_SPELLINGS = {
    "ms": "ms msec millisecond milliseconds",
    "s": "s sec secs second seconds",
    "min": "min mins minute minutes",
    "h": "h hr hrs hour hours",
    "d": "d day days",
    "frame": "frame frames framenumber",
    "µm": "μm um micron microns micrometer micrometre",
    "pixel": "px pixel pixels",
    "deg": "deg degree degrees dd °",
    "rad": "rad radian radians",
    **{unit: unit for unit in ("nm", "mm", "cm", "m", "km")},
}
_NO_UNIT = {"", "-", "none", "unitless", "a.u."}
_UNITS = {word: unit for unit, words in _SPELLINGS.items() for word in words.split()}


def normalise(name: str) -> str:
    """The name in lower case, with only its letters and digits."""
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", name).casefold())


def unit_named(text: str) -> str:
    """The standard symbol of the unit that this text names, or ''."""
    return _UNITS.get(unicodedata.normalize("NFKC", text).casefold().strip(" ()[]"), "")


def name_and_unit(heading: str) -> tuple[str, str]:
    """'Position X (µm)' and 'position_x_um' both give ('positionx', 'µm')."""
    text = unicodedata.normalize("NFKC", heading).strip()
    if match := re.fullmatch(r"(.+?)\s*[(\[](.*)[)\]]", text):
        return normalise(match[1]), unit_named(match[2]) or match[2].strip()
    if (match := re.fullmatch(r"(.+)[ _./-](\w+)", text)) and unit_named(match[2]):
        return normalise(match[1]), unit_named(match[2])
    # "hours" names its unit, but a column called "d" need not hold days.
    return normalise(text), unit_named(text) if len(text) > 3 else ""


def unit_in_cell(cell: str) -> str:
    """The unit in a cell below the header: a known one, any text in brackets, or ''."""
    bracketed = re.fullmatch(r"[(\[](.*)[)\]]", cell.strip())
    return unit_named(cell) or (bracketed[1].strip() if bracketed else "")


def is_like_units(row: list[str]) -> bool:
    """Whether a row has only known units and short symbols, with a dash or a unit such as mm."""
    cells = {cell.strip() for cell in row}
    others = {c for c in cells - _NO_UNIT if not (c.islower() and unit_named(c))}
    has_sign = bool(cells & _NO_UNIT - {""}) or any(len(c) > 1 for c in cells - others - {"min"})
    return has_sign and all(len(c) <= 3 and c.lower() not in ("id", "roi") for c in others)


def is_rule(row: list[str]) -> bool:
    """Whether a row is blank, or a line of dashes such as underlines a header."""
    return not "".join(row).strip(" -=_")


def is_unit_row(row: list[str]) -> bool:
    """Whether a row holds only units in brackets, dashes and empty cells."""
    units = [cell.strip() for cell in row if cell.strip() not in ("", "-")]
    return bool(units) and all(re.fullmatch(r"\(\D*\d?\)|\[\D*\d?]", unit) for unit in units)
