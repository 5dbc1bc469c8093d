"""Which faces share which edges. NumPy, on the host.

Side 3·face + i of a face lies opposite its corner i. An edge is the sides with the same two ends.
"""

import numpy as np


def edge_ends(faces: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The vertices at which each side starts and ends."""
    return faces[:, [1, 2, 0]].ravel(), faces[:, [2, 0, 1]].ravel()


def edge_names(faces: np.ndarray) -> np.ndarray:
    """For each side, a number that only the sides of its edge share."""
    start, end = edge_ends(faces.astype(np.int64))
    return np.minimum(start, end) << 32 | np.maximum(start, end)


def rings(faces: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each side, the next in a cycle through those of its edge, and how many they are."""
    names = edge_names(faces)
    order = np.argsort(names, kind="stable")
    firsts = np.flatnonzero(np.diff(names[order], prepend=-1))
    sizes = np.diff(firsts, append=names.size)
    after = np.arange(1, names.size + 1)
    after[firsts + sizes - 1] = firsts
    following, crowd = np.empty_like(order), np.empty_like(order)
    following[order], crowd[order] = order[after], np.repeat(sizes, sizes)
    return following, crowd


def redundant(faces: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Which faces name a vertex twice, and which others repeat an earlier face."""
    collapsed = (faces == np.roll(faces, 1, axis=1)).any(1)
    repeated = first_equal_row(np.sort(faces, axis=1)) != np.arange(len(faces))
    return collapsed, repeated & ~collapsed


def first_equal_row(rows: np.ndarray) -> np.ndarray:
    order = np.lexsort(rows.T)
    opens_group = np.r_[True, (rows[order[1:]] != rows[order[:-1]]).any(1)][: len(rows)]
    first = np.empty(len(rows), np.int64)
    first[order] = order[opens_group][np.cumsum(opens_group) - 1]
    return first


def components(count: int, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """The lowest node connected to each node, by hooking trees and halving paths."""
    root = np.arange(count)
    while (apart := root[first] != root[second]).any():
        first, second = first[apart], second[apart]
        ends = root[first], root[second]
        np.minimum.at(root, np.maximum(*ends), np.minimum(*ends))
        while (root != root[root]).any():
            root = root[root]
    return root
