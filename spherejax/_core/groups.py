"""Indexing consecutive groups and repeated labels, with NumPy on the host."""

from collections.abc import Hashable, Iterable

import numpy as np


def places_within(sizes: np.ndarray) -> np.ndarray:
    """Concatenate `arange(size)` for each size: [2, 3] gives [0, 1, 0, 1, 2]."""
    return np.arange(sizes.sum()) - np.repeat(np.cumsum(sizes) - sizes, sizes)


def group_numbers(labels: Iterable[Hashable]) -> np.ndarray:
    """Number the labels in order of first appearance: b, a, b gives [0, 1, 0]."""
    seen: dict[Hashable, int] = {}
    return np.array([seen.setdefault(label, len(seen)) for label in labels], int)
