"""Numbering the members of groups. NumPy, on the host."""

from collections.abc import Hashable, Iterable

import numpy as np


def places_within(sizes: np.ndarray) -> np.ndarray:
    """0, 1, …, size − 1 for each size, end to end."""
    return np.arange(sizes.sum()) - np.repeat(np.cumsum(sizes) - sizes, sizes)


def group_numbers(labels: Iterable[Hashable]) -> np.ndarray:
    """For each label, how many different ones came before its first."""
    seen: dict[Hashable, int] = {}
    return np.array([seen.setdefault(label, len(seen)) for label in labels], int)
