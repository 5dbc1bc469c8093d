"""Recognising numbers at vertices that must not be averaged: fill values, and codes of regions."""

import re

import numpy as np

from spherejax.io.vertex_columns import are_whole

_HUGE = 1e19
_NINES = re.compile(r"-?(9{4,}(\.9+)?)|-999(\.9+)?")
_INTEGER_LIMITS = -(2**15), 1 - 2**15, 2**15 - 1, 2**16 - 1, -(2**31), 1 - 2**31, 2**31 - 1


def find_fills(values: np.ndarray) -> np.ndarray:
    """Which entries are a usual fill value, and lie far beyond all else in their channel."""
    found = np.zeros(values.shape, bool)
    ends = np.stack([np.fmin.reduce(values), np.fmax.reduce(values)])
    for channel in np.flatnonzero((abs(ends) >= 999).any(0)):
        column = values[:, channel]
        levels = np.unique(column[~np.isnan(column)])
        fills: list[float] = []
        for _ in range(4):  # A file that was merged from others can have several.
            for end in 0, -1:
                if len(levels) > 1 and _is_fill(levels[end], rest := np.delete(levels, end)):
                    fills, levels = [*fills, levels[end]], rest
        found[:, channel] = np.isin(column, fills)
    return found


def _is_fill(value: float, rest: np.ndarray) -> bool:
    """Whether the lowest or the highest value of a channel is a fill value, given the others."""
    if 0 < value < 1e30 and not rest.any():  # a point source
        return False
    if abs(value) >= _HUGE:
        # Amounts such as molecules per cubic metre are huge too, but not alone.
        near = (abs(rest) > 1e-6 * abs(value)).sum()
        return bool(near == 0 or (abs(value) >= 1e30 and near < min(3, len(rest) / 2)))
    if value not in _INTEGER_LIMITS and not _NINES.fullmatch(f"{value:.7g}"):
        return False
    # Heights in metres come within a few thousand of −9999.
    gap = 0.1 if value <= -9999 else 0.75
    return bool(abs(rest - value).min() > gap * abs(value))


def looks_like_labels(column: np.ndarray, faces: np.ndarray) -> bool:
    """Whether these are whole numbers in patches, with borders at which they skip levels.

    Counts differ from one vertex to the next, and a rounded smooth field passes through each level.
    """
    if not are_whole(column):
        return False
    ends = column[np.stack([faces.ravel(), np.roll(faces, 1, 1).ravel()])]
    ends = ends[:, ~np.isnan(ends).any(0)]
    levels, ranks = np.unique(ends, return_inverse=True)
    if len(levels) < 3:
        return False
    ranks = ranks.reshape(ends.shape)
    steps = abs(ranks[0] - ranks[1])
    inside = np.bincount(ranks.ravel(), np.tile(steps == 0, 2)) / np.bincount(ranks.ravel())
    return bool(np.median(inside) > 0.5 and (steps > 1).sum() > 0.2 * (steps > 0).sum())
