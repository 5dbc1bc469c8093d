"""Choosing one column for each role, where the headings offer several or none."""

import re
from collections.abc import Collection, Mapping
from typing import NamedTuple

from spherejax.io.tables.headings import name_and_unit, normalise
from spherejax.io.tables.numbers import looks_numeric
from spherejax.io.tables.table import Row
from spherejax.tracks.reading.columns import ROLES, find_columns, is_track_heading, missing_roles
from spherejax.tracks.reading.coordinates import degrees_advice


class Choice(NamedTuple):
    positions: dict[str, int]
    notes: list[str]


def choose_columns(header: Row, sample: list[Row], chosen: Mapping[str, str]) -> Choice:
    """The column of each role. `sample` has the first rows, and `chosen` the user's headings."""
    found, notes = find_columns(header, chosen), list[str]()
    if missing := missing_roles(found, chosen):
        raise ValueError(_refusal(missing, found, header, sample, chosen))
    # pandas writes trackpy's index beside the column of frames that it came from.
    if {header[i].strip() for i in found["time"]} == {"frame"}:
        found["time"] = found["time"][-1:]
    # R gives the heading X to row names.
    if "x" in found and header[found["y"][0]].strip() == "y":
        found["x"] = [i for i in found["x"] if header[i].strip() != "X"] or found["x"]
    # Of several dates with one heading, the nearest belongs to the time.
    if len({header[i].strip() for i in found.get("date", ())}) == 1:
        found["date"] = [min(found["date"], key=lambda i: abs(i - found["time"][0]))]
    for role in (role for role in (*ROLES, "date") if role in found):
        matches, name = found[role], header[found[role][0]].strip()
        if len({tuple(_cells(sample, i)) for i in matches}) == 1:
            continue
        if role == "track" and role not in chosen and not is_track_heading(name):
            # These are ids of something else, such as satellites, unless the motion says otherwise.
            return choose_columns(without(header, matches), sample, chosen)
        if any(header[i].strip() != name for i in matches):
            raise ValueError(
                f"{len(matches)} columns are named like {name!r}: "
                f"keep one {role} column, or name it in full with its flag"
            )
        if role not in chosen:
            notes.append(
                f"{len(matches)} columns are named {name[:60]!r}, and the first was used. For the "
                f"second, give --{role} {name[:60] + '.1'!r}."
            )
    role = "lat" if "lat" in found else "y"
    name = header[found[role][0]].strip()
    second = normalise(name)[:-1] + "2"
    if role not in chosen and name.endswith("1") and second in map(normalise, header):
        notes.append(f"Of the numbered coordinates, the first were used, such as {name[:60]!r}.")
    return Choice({role: i for role, (i, *_) in found.items()}, notes)


def without(header: Row, columns: Collection[int]) -> Row:
    """The header with these headings blank, so that they get no role."""
    return ["" if i in columns else heading for i, heading in enumerate(header)]


def _cells(sample: list[Row], column: int) -> list[str]:
    return [row[column].strip() for row in sample if column < len(row)]


def _refusal(
    missing: list[str],
    found: dict[str, list[int]],
    header: Row,
    sample: list[Row],
    chosen: Mapping[str, str],
) -> str:
    def is_within(column: int, limit: int) -> bool:
        numbers = filter(looks_numeric, _cells(sample, column))
        wholes = (re.findall(r"\d+", cell)[0][:9] for cell in numbers)
        return not name_and_unit(header[column])[1] and all(int(w) <= limit for w in wholes)

    wanted = ", ".join(f"{r} named {chosen[r]!r}" if r in chosen else r for r in missing)
    where = f"among {ascii(header)[:300]}" if any(header) else "as the file has no header"
    cure = "Name columns with --time, and --lon and --lat or --x, --y and --z"
    if not set(missing) & set(ROLES):
        cure = f"Check --{missing[0]}"
    if missing == ["z"] and "z" not in chosen:
        cure = "Points with x and y alone lie on no sphere: give --z, or --lon and --lat"
        x, y = found["x"][0], found["y"][0]
        if is_within(x, 360) and is_within(y, 90):
            cure = f"{degrees_advice(header[x], header[y])}. Points in a plane lie on no sphere"
    return f"found no column for {wanted} {where}. {cure}"
