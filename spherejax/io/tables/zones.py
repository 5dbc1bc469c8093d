"""Turning the name of a time zone into an offset from UTC."""

import re
from collections.abc import Collection
from datetime import datetime
from zoneinfo import ZoneInfo

# Hours ahead of UTC.
_ZONES = {
    -10: "HST",
    -9: "AKST",
    -8: "AKDT PST",
    -7: "PDT MST",
    -6: "MDT",
    -5: "CDT EST",
    -4: "EDT",
    -3.5: "NST",
    -3: "ADT BRT",
    -2.5: "NDT",
    -2: "BRST",
    0: "UTC GMT UT WET",
    1: "CET MEZ MET WEST WAT",
    2: "CEST MESZ MEST EET SAST CAT",
    3: "EEST MSK EAT IDT",
    8: "AWST HKT SGT",
    9: "JST KST",
    9.5: "ACST",
    10: "AEST",
    10.5: "ACDT",
    11: "AEDT",
    12: "NZST",
    13: "NZDT",
}
_OFFSETS = {name: hours for hours, names in _ZONES.items() for name in names.split()}
# An abbreviation that several zones share is resolved by another one in the same file.
_SHARED = {
    **{("CST", other): -6 for other in ("CDT", "EST", "MST", "PST")},
    ("AST", "ADT"): -4,
    ("BST", "GMT"): 1,
    ("IST", "GMT"): 1,
    ("IST", "IDT"): 2,
}
_NAME = re.compile(
    rf"(?<![A-Za-z])[(\[]?([A-Z][A-Za-z]+(?:/[A-Z][\w-]+)+|(?!SAT\b|OCT\b|SEPT\b|OKT\b)[A-Z]{{2,4}}T|"
    rf"(?i:{'|'.join(name for name in _OFFSETS if name not in ('UTC', 'GMT'))})|UTC|GMT)\b[)\]]?"
)


def split_zone(text: str) -> tuple[str, str]:
    """The text without its zone's name, and that name. A name as in UTC+2 stays in the text."""
    match = _NAME.search(text) if ":" in text else None
    if not match or re.match(r"\s*[+-]\d", text[match.end() :]):
        return text, ""
    name = match[1] if "/" in match[1] else match[1].upper()
    return f"{text[: match.start()]} {text[match.end() :]}", name


def is_known(name: str) -> bool:
    """Whether the name settles the offset from UTC without help from other names."""
    return "/" in name or name in _OFFSETS


def with_offset(stamp: str, name: str, all_names: Collection[str]) -> str | None:
    """Append the zone's offset to an ISO time. Return None if the zone is unknown or ambiguous."""
    if "/" in name:
        try:
            return datetime.fromisoformat(stamp).replace(tzinfo=ZoneInfo(name)).isoformat()
        except (KeyError, OSError, ValueError):
            return None
    shared = (
        hours for (one, other), hours in _SHARED.items() if one == name and other in all_names
    )
    # If all times share one zone, their differences do not depend on its offset.
    hours = _OFFSETS.get(name, next(shared, 0 if len(all_names) == 1 else None))
    if hours is None:
        return None
    return f"{stamp}{'-' if hours < 0 else '+'}{int(abs(hours)):02}:{int(abs(hours) % 1 * 60):02}"
