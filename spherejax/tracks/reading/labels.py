"""Reading the track id of each row, from the column that is named so or that acts as one."""

import re
import unicodedata
from collections.abc import Iterable

import numpy as np

from spherejax._core.groups import group_numbers
from spherejax.io.tables.table import Table
from spherejax.tracks.reading import track_ids
from spherejax.tracks.reading.flags import is_flag


def read_labels(table: Table, role: str, notes: list[str]) -> np.ndarray:
    """The track ids, normalised so that ids which look the same are equal."""
    cells = table.cells[role]
    names = {
        cell: re.sub(
            r"^(-?\d+)[.,]0+$", r"\1", " ".join(unicodedata.normalize("NFKC", cell).split())
        )
        for cell in dict.fromkeys(cells)
    }
    alike: dict[str, str] = {}
    for name in names.values():
        if (similar := alike.setdefault(name.casefold().rstrip("."), name)) != name:
            notes.append(f"Ids such as {similar!r} and {name!r} were kept as different tracks.")
            break
    if rounded := next((n for n in names.values() if re.fullmatch(r"\d[.,]\d+E\+\d\d", n)), None):
        notes.append(f"A spreadsheet has rounded ids such as {rounded}, which can merge tracks.")
    if table.encoding_guessed and not all(map(str.isascii, names)):
        notes.append("The file is not Unicode: ids were read as Windows-1252, and may look wrong.")
    return np.array([names[cell] for cell in cells], object)


def better_labels(
    table: Table,
    keys: Iterable[str],
    labels: np.ndarray | None,
    points: np.ndarray,
    time: np.ndarray,
    headings: dict[str, str],
    notes: list[str],
) -> np.ndarray | None:
    """Replace or refine the labels by one of the columns `keys`, if it separates tracks better."""
    together, named = np.zeros(len(time), int), None if labels is None else group_numbers(labels)
    # Outliers and imprecise fixes also lie apart from the others.
    judgements = f"{headings.get('error')} + {headings.get('quality')}".split(" + ")
    candidates = {
        key: table.cells[key]
        for key in keys
        if table.headings[key] not in judgements
        and not is_flag(table.headings[key], table.cells[key])
    }
    role, refines = track_ids.best_column(candidates, together, points, time, named), False
    if role is None and named is not None:
        role, refines = track_ids.best_column(candidates, named, points, time, named), True
    if role is None:
        if labels is None:
            notes.append(
                "No column of track ids was recognised, so all rows are one track (see --track)."
            )
        return labels
    name, found = table.headings[role], read_labels(table, role, notes)
    notes.append(
        f"The column {name[:60]!r} tells tracks apart, so it was used as an id (see --track)."
    )
    headings["track"] = f"{name} + {headings['track']}" if refines else name
    return found + "/" + labels if refines else found
