"""The name and the unit in the heading of a column."""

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
_UNITS = {word: unit for unit, words in _SPELLINGS.items() for word in words.split()}


def plain(name: str) -> str:
    return re.sub(r"[\W_]+", "", unicodedata.normalize("NFKC", name).casefold())


def unit_named(text: str) -> str:
    """The unit that this text spells, or ''."""
    return _UNITS.get(unicodedata.normalize("NFKC", text).casefold().strip(" ()[]"), "")


def name_and_unit(heading: str) -> tuple[str, str]:
    """'Position X (µm)' and 'position_x_um' both give ('positionx', 'µm')."""
    text = unicodedata.normalize("NFKC", heading).strip()
    if match := re.fullmatch(r"(.+?)\s*[(\[](.*)[)\]]", text):
        return plain(match[1]), unit_named(match[2]) or match[2].strip()
    if (match := re.fullmatch(r"(.+)[ _./-](\w+)", text)) and unit_named(match[2]):
        return plain(match[1]), unit_named(match[2])
    # "hours" names its unit, but a column called "d" need not hold days.
    return plain(text), unit_named(text) if len(text) > 3 else ""
