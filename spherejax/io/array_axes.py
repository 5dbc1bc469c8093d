"""Telling from its shape which axes of a bare array hold a map."""

import math
from itertools import pairwise

from spherejax.io.healpix import CURE, nside_of_shape

MOST_CHANNELS = 256  # on the axes after the rows and columns


def map_axis(shape: tuple[int, ...]) -> int | None:
    """The axis of an array's rows: the first of the two adjacent axes that look most like a map.

    Return None if two pairs of axes are equally likely, and 0 if no pair is.
    """
    places = _likely_axes(shape) or [0]
    return places[0] if len(places) == 1 else None


def healpix_complaint(shape: tuple[int, ...]) -> str:
    """What to say of an array that looks like HEALPix maps and not like an image, or ""."""
    nside = nside_of_shape(shape)
    # The months and hours of a HEALPix map are (12, 24, pixels).
    if nside is None or any(shape[i] > 12 or 12 * nside**2 <= 768 for i in _likely_axes(shape)):
        return ""
    return f"has the shape {shape} of HEALPix maps with nside {nside}, not of an image: {CURE}"


def _likely_axes(shape: tuple[int, ...]) -> list[int]:
    pairs = [(i, *pair) for i, pair in enumerate(pairwise(shape))]
    crowded = {i for i, *_ in pairs if math.prod(shape[i + 2 :]) > MOST_CHANNELS}
    twice = {i for i, rows, columns in pairs if rows > 3 and abs(columns - 2 * rows) <= 2}
    wide = {i for i, rows, columns in pairs if rows > 7 and 1 < columns / rows < 2.3}
    if twice - crowded:
        twice, wide = twice - crowded, wide - crowded
    # Times are far more often first than last, so a 2:1 pair does not win against a later one.
    return sorted({*twice, *(i for i in wide if i >= min(twice, default=0))})
