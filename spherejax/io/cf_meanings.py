"""Telling from its name and CF attributes that a variable has no plain mean."""

import re
from typing import Any

from spherejax._core.user_warnings import warn
from spherejax.io.vertex_columns import are_whole, names_labels

_FLOW = r"(winds?|currents?|velocity|stress|momentum|flux|transport)"
_COMPONENT = re.compile(
    rf"\b(east|north|west|south)ward\b|\b[uv] (component|{_FLOW})\b"
    rf"|\b(zonal|meridional|[xy]) (\w+ )?(?<!mean ){_FLOW}\b"
)
_COMPONENT_NAME = re.compile(r"[uv](wnd|wind|grd|vel|as?|o|\d+m?)?|tau[uvxy]")
_DIRECTION = re.compile(r"\b(from|to|winds?|waves?|currents?) direction\b")


def holds_labels(variable: Any) -> bool:
    return bool({"flag_values", "flag_masks", "flag_meanings"} & variable.attrs.keys())


def has_no_unit(variable: Any) -> bool:
    return str(variable.attrs.get("units", "")).lower() in ("", "1", "none")


def seems_to_hold_labels(variable: Any) -> bool:
    """Whether these are whole numbers without a unit, under a name such as "region"."""
    names = variable.name, variable.attrs.get("long_name", "")
    is_named = any(names_labels(str(name)) for name in names)
    return is_named and has_no_unit(variable) and are_whole(variable.values)


def warn_of_directions(name: str, variable: Any) -> None:
    """Warn if the variable is an eastward or northward component, or a direction."""
    titles = " | ".join(str(variable.attrs.get(key, "")) for key in ("standard_name", "long_name"))
    words = re.sub(r"[-_]", " ", titles.lower())
    # A bare "u" or "v" may be anything, so its name counts only with the unit of a speed or stress.
    has_unit = re.match(r"c?m[ ./]*s|N[ ./]*m|Pa", str(variable.attrs.get("units")))
    if _DIRECTION.search(words):
        warn(
            f"{name} is a direction, but is averaged as a number, so that 359° and 1° give 180°: "
            "smooth its sine and cosine instead"
        )
    elif _COMPONENT.search(words) or (
        has_unit and _COMPONENT_NAME.fullmatch(str(variable.name).lower())
    ):
        warn(
            f"{name} is a component of a vector, but is smoothed as a scalar. That is wrong within "
            "a few widths of a pole, where east and north turn: there, smooth the vector's three "
            "Cartesian components instead"
        )
