"""Choosing the columns of values at vertices: those asked for, or else all that are not labels."""

import re
from collections.abc import Callable, Sequence
from typing import Protocol

import numpy as np

COLOUR = re.compile(r"(diffuse_)?(red|green|blue|alpha)|(rgba?|\w*colou?rs?):\d", re.IGNORECASE)
_KINDS = (
    "labels?|region|roi|parcel|parcellation|parc|aparc|aseg|annot|annotation|atlas|segment|"
    "segmentation|seg|cluster|class|category|type|group|zone|part|patch|component|domain|material|"
    "tag|network|structure|lobe|tissue|flags?"
)
_LABEL = re.compile(rf"\b(({_KINDS}) ?(ids?|no|nr|num|number|idx|index|code|key)?|ids?|code)$")
_AMOUNT = re.compile(
    r"^(n|num|number)\b|\b(per|in|by|counts?|mean|median|sum|total|max|min|intensity|signal)\b"
)


class VertexFile(Protocol):
    """A file that has been read, and can be written again with other values."""

    values: np.ndarray  # (vertices, channels)
    names: list[str]  # of the channels
    notes: list[str]  # on what was left out

    def to_bytes(self, values: np.ndarray) -> bytes: ...


def select_columns(
    names: Sequence[str],
    wanted: Sequence[str],
    default: Sequence[int],
    is_whole: Callable[[int], bool],
) -> tuple[list[int], list[str]]:
    """The indices of the wanted columns, each given by its name or its number from 1, and notes.

    If none is wanted, they are the default ones less the labels: those that are named as labels
    are, and hold only whole numbers. The name "v" also stands for the components "v:0", "v:1", ….
    """
    places = []
    for name in map(str.strip, wanted):
        matches = [i for i, other in enumerate(names) if other.strip() == name]
        matches = matches or [i for i, n in enumerate(names) if re.sub(r":\d+$", "", n) == name]
        if not matches and name.isdecimal() and 1 <= int(name) <= len(names):
            matches = [int(name) - 1]
        if not matches:
            raise ValueError(f"it has no column {name!r} among {ascii(list(names))[:200]}")
        places += matches
    if places:
        return list(dict.fromkeys(places)), []
    labels = [i for i in default if names_labels(names[i]) and is_whole(i)]
    if not default:
        raise ValueError(f"it has no column of values among {ascii(list(names))[:200]}")
    if len(labels) == len(default):
        raise ValueError(
            f"its column {names[labels[0]][:60]!r} holds labels, which have no mean. If they are "
            "amounts, name the column with --column (columns= in Python)"
        )
    return [i for i in default if i not in labels], label_notes([names[i] for i in labels])


def label_notes(names: Sequence[str]) -> list[str]:
    return [f"{name[:60]!r} holds labels, and is copied unchanged" for name in names]


def names_labels(name: str) -> bool:
    """Whether the name ends as "RegionId" or "yeo_network_7" does, and unlike "cluster size"."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", re.sub(r"[(\[].*", "", name))
    words = " ".join(re.findall(r"[^\W\d_]+", spaced.lower()))
    return bool(_LABEL.search(words)) and not _AMOUNT.search(words)


def are_whole(values: np.ndarray) -> bool:
    """Whether all the values that are not NaN are whole numbers."""
    return not (abs(values - np.round(values)) > 0).any() if values.dtype.kind == "f" else True


def as_float(dtype: np.dtype) -> np.dtype:
    """The type in which smoothed values of this type are stored, since they are not whole."""
    return dtype if dtype.kind == "f" else np.dtype(np.float32 if dtype.itemsize < 4 else float)
