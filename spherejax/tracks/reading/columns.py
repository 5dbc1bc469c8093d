"""Which column is which, from the names that trackers and tag makers give them."""

from collections.abc import Mapping, Sequence

from spherejax._core.headings import name_and_unit, plain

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
