"""Finding the role of each column from the names that trackers and tag makers use."""

import re
from collections.abc import Mapping, Sequence

from spherejax.io.tables.headings import name_and_unit, normalise

_ERROR_WORDS = "sd std stdev se err error uncertainty precision"
_LETTER_WORDS = "ns ew hem hemi hemisphere dir direction ref side cardinal"
OUTLIER_FLAGS = {
    **{f"{who} outlier": f"{who}markedoutlier" for who in ("manually", "algorithm", "import")},
    "outlier": "outlier isoutlier markedoutlier",
}
# In order of preference, normalised, and without words such as UTC or local.
_NAMES = {
    "track": "trackid spottrackid track tracknumber trackno trackname particle particleid "
    "trajectory trajectoryid traj trajid individuallocalidentifier individualid individual "
    "animalid animal deployid deploymentid taglocalidentifier tagid tag ptt platformid "
    "platformidno platform deviceid birdid bird molecule moleculeid id ref collarid collar "
    "device instrument tid mmsi vesselid shipid icao24 stormid buoyid platformnumber",
    "time": "timestamp datetime dateandtime gpsdatetime acquisitiontime acqtime basedatetime "
    "locdate locationdate positiont time gpstime rtctime t seconds minutes hours days date ddate "
    "frame framenumber spotframe timeindex isotime unixtime utc gmt",
    "utc": "utc gmt",
    "date": "date gpsdate rtcdate locdate day",
    "lon": "locationlong longitude lon long lng decimallongitude gpslongitude longitudeew argoslon",
    "lat": "locationlat latitude lat decimallatitude gpslatitude latitudens argoslat",
    **{a: f"position{a} spotposition{a} {a} pos{a} {a}pos {a}position" for a in "xyz"},
    "semi-major": "errorsemimajoraxis argossemimajor semimajoraxis semimajor smaj",
    "semi-minor": "errorsemiminoraxis argossemiminor semiminoraxis semiminor smin",
    "bearing": "errorellipseorientation argosorientation ellipseorientation eor orientation",
    "error radius": "errorradius argoserrorradius",
    **{
        f"{axes.split()[0]} error": " ".join(
            f"{axis}{word} {word}{axis}" for axis in axes.split() for word in _ERROR_WORDS.split()
        )
        for axes in ("lon long longitude", "lat latitude", "x", "y", "z")
    },
    "error": "locationerrornumerical locationerror positionerror horizontalerror "
    "uncertaintyxy xyuncertainty localizationprecision localisationprecision locprec "
    "coordinateuncertaintyinmeters uncertainty precision error",
    "accuracy": "eobshorizontalaccuracyestimate gpshorizontalaccuracy horizontalaccuracy "
    "gpshorizontalerror hacc ehpe accuracy 3derror",
    "quality": "lc argoslc locationclass argoslocationclass locclass locquality locationquality "
    "argoslocationquality lq quality",
    "fix type": "fixtype gpsfixtype gpsfixtyperaw fixstatus fixquality",
    "sensor": "sensortype sensor locationtype loctype type",
    "visible": "visible visibility",
    **OUTLIER_FLAGS,
    "valid": "manuallymarkedvalid",
    "unit": "unit units",
    "zone": "timezone tz tzone",
    **{
        f"{role} letter": letters
        + "".join(f" {axis}{word}" for axis in axes.split() for word in _LETTER_WORDS.split())
        for role, axes, letters in [
            ("lon", "lon long longitude", "ew eorw eastwest ewindicator"),
            ("lat", "lat latitude", "ns nors northsouth nsindicator"),
        ]
    },
}
CALENDAR = {
    "year": "year yr yyyy",
    "month": "month mon mo",
    "day": "day dd dom",
    "day of year": "dayofyear doy yday julianday jday",
    "hour": "hour hr hh",
    "minute": "minute min mins minutes",
    "second": "second sec secs seconds ss",
}
ROLES = ("track", "time", "lon", "lat", "x", "y", "z")
_AXIS_ERRORS = [f"{axis} error" for axis in ROLES[2:]]
# The optional roles. If the user names a column for one, or none, these others are not looked for.
PRECISION = {
    "error": ("semi-major", "semi-minor", "bearing", "error radius", "accuracy", *_AXIS_ERRORS),
    "quality": ("fix type", "sensor"),
}
_CLOCKS = {"utc": "utc|gmt", "local": "local|lmt"}


def find_columns(header: Sequence[str], chosen: Mapping[str, str]) -> dict[str, list[int]]:
    """For each role that this row names, the columns that have the best name for it."""
    stems = [name_and_unit(heading)[0] for heading in header]
    spellings = [
        {re.sub("|".join(_CLOCKS.values()), "", name) for name in (stem, normalise(heading))}
        | {stem}
        for stem, heading in zip(stems, header, strict=True)
    ]

    def named(names: str) -> list[int]:
        tries = ([i for i, some in enumerate(spellings) if name in some] for name in names.split())
        return next(filter(None, tries), [])

    found = {}
    overruled = {key for role in chosen.keys() & PRECISION for key in PRECISION[role]}
    for role, names in _NAMES.items():
        if role in overruled:
            continue
        if role in chosen:
            wanted = chosen[role].strip()
            tries = [
                [i for i, heading in enumerate(header) if heading.strip() == wanted],
                [
                    i
                    for i, heading in enumerate(header)
                    if normalise(heading) == normalise(wanted) != ""
                ],
                [i for i, stem in enumerate(stems) if stem == normalise(wanted) != ""],
                _repeat_named(header, wanted),
            ]
        if matches := next(filter(None, tries), None) if role in chosen else named(names):
            found[role] = matches
    # Coordinates may be numbered, as the two solutions of an Argos fix are.
    for axes in ("lon", "lat"), ("x", "y", "z"):
        first = {a: named(" ".join(f"{name}1" for name in _NAMES[a].split())) for a in axes}
        if all(first.values()) and not found.keys() & {"lon", "lat", "y", "z"}:
            found |= {axis: columns for axis, columns in first.items() if axis not in chosen}
    in_degrees = all(name_and_unit(header[found[a][0]])[1] == "deg" for a in found.keys() & {*"xy"})
    if in_degrees and found.keys() >= {*"xy"} and not {*found, *chosen} & {"lon", "lat"}:
        found |= {} if chosen.keys() & {*"xyz"} else {"lon": found["x"], "lat": found["y"]}
    calendar = {part: matches for part, names in CALENDAR.items() if (matches := named(names))}
    # These are the minute if they follow the hour. Elsewhere "mi" may be miles.
    hours = calendar.get("hour") or named("hours")
    minutes = [i for name in ("mm", "mn", "mi") for i in named(name) if i - 1 in hours]
    calendar = {"minute": minutes} | calendar if minutes else calendar
    if "year" in calendar:
        for i in sorted({*named("mm"), *named("mn")} - {*minutes}):
            calendar.setdefault("minute" if "month" in calendar else "month", [i])
        if hours and "minute" in calendar:  # alone, "hours" is a time that has passed
            calendar["hour"] = hours
    if "year" in calendar and ({"month", "day"} <= calendar.keys() or "day of year" in calendar):
        if found.get("date") == calendar.get("day"):
            found.pop("date", None)
        if "time" not in chosen and found.get("time") in (None, *calendar.values()):
            found["time"] = calendar["year"]
        found |= calendar
    elif "date" in found and found.get("time") in (found["date"], *calendar.values()):
        found |= {"time": found["date"], **calendar} if "hour" in calendar else {}
    _keep_to_one_clock(found, header)
    return _keep_one_coordinate_system(found, header, chosen)


def _repeat_named(header: Sequence[str], name: str) -> list[int]:
    """The column that pandas would call so: "lon.1" is the second with the heading "lon"."""
    stem, _, number = name.rpartition(".")
    alike = [i for i, heading in enumerate(header) if heading.strip() == stem != ""]
    return alike[int(number) :][:1] if re.fullmatch(r"[1-9]\d?", number) else []


def _keep_to_one_clock(found: dict[str, list[int]], header: Sequence[str]) -> None:
    """Prefer UTC columns, which have no daylight saving, unless only the others include a date."""
    clocks = [
        next((k for k, marks in _CLOCKS.items() if re.search(marks, normalise(h))), "")
        for h in header
    ]
    timing = [role for role in ("time", "date", *CALENDAR) if role in found]
    for clock in "utc", "", "local":
        on_it = {role: [i for i in found[role] if clocks[i] == clock] for role in timing}
        if all(on_it.values()):
            found |= on_it
            return
    # With one date for two clocks, both stay, so that the user is asked which it belongs to.
    if "date" not in found:
        for role in timing:
            found[role] = [i for i in found[role] if clocks[i] == "utc"] or found[role]


def _keep_one_coordinate_system(
    found: dict[str, list[int]], header: Sequence[str], chosen: Mapping[str, str]
) -> dict[str, list[int]]:
    cartesian = chosen.keys() & {"x", "y", "z"} or not (
        chosen.keys() & {"lon", "lat"} or {"lon", "lat"} <= found.keys()
    )
    if cartesian and found.keys() & {"x", "y", "z"}:
        return {role: columns for role, columns in found.items() if role[:3] not in ("lon", "lat")}
    # "Visibility" is a flag in TrackMate, but the weather in the log of a ship or a survey.
    if "visible" in found and "visibility" in normalise(header[found["visible"][0]]):
        del found["visible"]
    for role in found.keys() & {"lon", "lat"}:
        beside = {"after": max(found[role]) + 1, "before": min(found[role]) - 1}
        parts = {name_and_unit(header[i])[1]: i for i in found[role]}
        if len(parts) == len(found[role]) and {"deg", "min"} <= set(parts) <= {"deg", "min", "s"}:
            found[role] = [parts.pop("deg")]
            found |= {f"{role} {unit}": [i] for unit, i in parts.items()}
        for side, i in beside.items():  # a neighbour of any name may hold N, S, E or W
            found |= {f"{role} {side}": [i]} if 0 <= i < len(header) and header[i].strip() else {}
    return {role: matches for role, matches in found.items() if role not in ("x", "y", "z")}


def is_track_heading(heading: str) -> bool:
    """Whether a heading surely means tracks. "id" may number rows, and "instrument" be a model."""
    return bool(re.search("track|particle|traj|individual|animal", normalise(heading)))


def missing_roles(found: Mapping[str, object], chosen: Mapping[str, str]) -> list[str]:
    axes = ("x", "y", "z") if found.keys() & {"x", "y", "z"} else ("lon", "lat")
    needed = {"time", *axes, *(role for role, name in chosen.items() if name.lower() != "none")}
    return [role for role in (*ROLES, *PRECISION) if role in needed and role not in found]
