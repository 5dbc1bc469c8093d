"""What the formats that are text share: their encodings, and their numbers."""

import codecs
import re
from collections.abc import Sequence

import numpy as np

WIDE_MARKS = codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE
_SPACES = str.maketrans(
    {"\t": " ", "\xa0": " ", "\r": "\n", "\x1a": None, "\ufeff": None, "−": "-"}
)


def decoded(data: bytes) -> str:
    """Text with plain spaces and line ends."""
    even, odd = data[:200:2].count(0), data[1:200:2].count(0)
    if data.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif data.startswith(WIDE_MARKS):
        encoding = "utf-16"
    elif abs(even - odd) > len(data[:200]) / 3:
        encoding = "utf-16-le" if odd > even else "utf-16-be"
    else:
        encoding = "utf-8"
    try:
        text = data.decode(encoding)
    except UnicodeDecodeError:
        text = data.decode("latin-1" if encoding == "utf-8" else encoding, "replace")
    return text.replace("\r\n", "\n").translate(_SPACES).removeprefix("ï»¿").rstrip("\0")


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
