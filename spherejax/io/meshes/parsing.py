"""What the mesh parsers share: their result, and the parsing of text and numbers."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from spherejax.io.text import decode, strip_byte_order_mark

_SPACES = str.maketrans(
    {"\t": " ", "\xa0": " ", "\r": "\n", "\x1a": None, "\ufeff": None, "−": "-"}
)


class PolygonMesh(NamedTuple):
    vertices: np.ndarray
    corners: np.ndarray  # the vertex indices of all polygons, concatenated
    sizes: np.ndarray  # the number of corners of each polygon

    @classmethod
    def of_triangles(cls, vertices: np.ndarray, faces: np.ndarray) -> "PolygonMesh":
        return cls(vertices, faces.ravel(), np.full(len(faces), 3))


def mesh_text(data: bytes) -> str:
    """Decode the bytes, and normalise spaces, line ends and minus signs."""
    text = strip_byte_order_mark(decode(data))
    return text.replace("\r\n", "\n").translate(_SPACES).rstrip("\0")


def numbers(words: Sequence[str], whole: bool = False) -> np.ndarray:
    try:
        values = np.fromiter(map(float, words), float, len(words))
    except ValueError:
        word = next(word for word in words if not _is_number(word))
        if re.fullmatch(r"[+-]?\d+,\d+(e[+-]?\d+)?", word, re.IGNORECASE):
            raise ValueError(
                "its numbers have decimal commas, so export it with decimal points"
            ) from None
        raise ValueError(f"{word[:30]!r} stands where a number should") from None
    return whole_numbers(values) if whole else values


def whole_numbers(values: np.ndarray) -> np.ndarray:
    bad = (values != np.round(values)) | ~(abs(values.astype(float)) < 2**53)
    if bad.any():
        raise ValueError(f"{values[bad][0]:g} stands where an index or a count should")
    return values.astype(np.int64)


def points(lines: Sequence[str]) -> np.ndarray:
    """The first three numbers of each line. Colours or a weight may follow them."""
    words = [word for line in lines for word in line.split(None, 3)[:3]]
    values = numbers(words)
    if len(words) < 3 * len(lines):
        short = next(line for line in lines if len(line.split()) < 3)
        raise ValueError(f"the vertex {short.strip()[:60]!r} has fewer than three coordinates")
    return values.reshape(-1, 3)


def _is_number(word: str) -> bool:
    try:
        float(word)
    except ValueError:
        return False
    return True
