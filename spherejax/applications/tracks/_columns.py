"""Which column is which, from the names that trackers and tag makers give them."""

import re
import unicodedata
from collections.abc import Mapping, Sequence

# In order of preference, as `plain` spells them.
_NAMES = {
    "track": "trackid track tracknumber trackno trackname particle particleid trajectory "
    "trajectoryid traj trajid individuallocalidentifier individualid individual animalid animal "
    "deployid deploymentid taglocalidentifier tagid tag ptt platformid platformidno platform "
    "deviceid birdid bird molecule moleculeid id ref",
    "time": "timestamp datetime dateandtime datetimeutc timestamputc utcdatetime gpsdatetime "
    "acquisitiontime locdate locationdate positiont time timeutc utctime gmttime gpstime t "
    "seconds minutes hours days date dateutc utcdate gmtdate ddate frame framenumber",
    "date": "date dateutc utcdate gmtdate gpsdate locdate day",
    "lon": "locationlong longitude lon long lng decimallongitude gpslongitude",
    "lat": "locationlat latitude lat decimallatitude gpslatitude",
    **{axis: f"position{axis} {axis} pos{axis} {axis}pos {axis}position" for axis in "xyz"},
    "visible": "visible visibility",
}
ROLES = ("track", "time", "lon", "lat", "x", "y", "z")
SECONDS = {"ms": 1e-3, "s": 1.0, "min": 60.0, "h": 3600.0, "d": 86400.0}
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


def find_columns(header: Sequence[str], chosen: Mapping[str, str]) -> dict[str, list[int]]:
    """For each role that this row names, the columns that have the best name for it."""
    stems = [name_and_unit(heading)[0] for heading in header]
    found = {}
    for role, names in _NAMES.items():
        if role in chosen:
            wanted = chosen[role].strip()
            tries = [
                [i for i, heading in enumerate(header) if heading.strip() == wanted],
                [i for i, heading in enumerate(header) if plain(heading) == plain(wanted) != ""],
                [i for i, stem in enumerate(stems) if stem == plain(wanted) != ""],
            ]
        else:
            tries = [[i for i, stem in enumerate(stems) if stem == name] for name in names.split()]
        if matches := next(filter(None, tries), None):
            found[role] = matches
    cartesian = chosen.keys() & {"x", "y", "z"} or not (
        chosen.keys() & {"lon", "lat"} or {"lon", "lat"} <= found.keys()
    )
    if cartesian and not found.keys() & {"x", "y", "z"}:
        return found
    unused = ("lon", "lat") if cartesian else ("x", "y", "z")
    return {role: matches for role, matches in found.items() if role not in unused}


def missing_roles(found: Mapping[str, object], chosen: Mapping[str, str]) -> list[str]:
    axes = ("x", "y", "z") if found.keys() & {"x", "y", "z"} else ("lon", "lat")
    needed = {"time", *axes, *(role for role, name in chosen.items() if name.lower() != "none")}
    return [role for role in ROLES if role in needed and role not in found]
