"""Which faces share which edges. NumPy, on the host.

A "side" is a half-edge: side 3·face + i lies opposite corner i of that face. An edge is the set of
sides that have the same two end vertices.
"""

import numpy as np


def edge_ends(faces: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The vertices at which each side starts and ends."""
    return faces[:, [1, 2, 0]].ravel(), faces[:, [2, 0, 1]].ravel()


def edge_keys(faces: np.ndarray) -> np.ndarray:
    """For each side, an integer that identifies its edge."""
    start, end = edge_ends(faces.astype(np.int64))
    return np.minimum(start, end) << 32 | np.maximum(start, end)


def rings(faces: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For each side, the next side in a cycle round its edge, and the number of faces there.

    On a manifold edge the next side is the twin, and on a boundary edge it is the side itself.
    """
    keys = edge_keys(faces)
    order = np.argsort(keys, kind="stable")
    firsts = np.flatnonzero(np.diff(keys[order], prepend=-1))
    sizes = np.diff(firsts, append=keys.size)
    after = np.arange(1, keys.size + 1)
    after[firsts + sizes - 1] = firsts
    following, n_faces = np.empty_like(order), np.empty_like(order)
    following[order], n_faces[order] = order[after], np.repeat(sizes, sizes)
    return following, n_faces


def rotate_in_face(sides: np.ndarray, by: int) -> np.ndarray:
    """The side that comes `by` places after each of these in its own face."""
    return sides - sides % 3 + (sides + by) % 3


def redundant(faces: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Masks of the faces that repeat a vertex, and of the others that repeat an earlier face."""
    collapsed = (faces == np.roll(faces, 1, axis=1)).any(1)
    repeated = first_equal_row(np.sort(faces, axis=1)) != np.arange(len(faces))
    return collapsed, repeated & ~collapsed


def first_equal_row(rows: np.ndarray) -> np.ndarray:
    """For each row, the index of the first row that equals it."""
    order = np.lexsort(rows.T)
    opens_group = np.r_[True, (rows[order[1:]] != rows[order[:-1]]).any(1)][: len(rows)]
    first = np.empty(len(rows), np.int64)
    first[order] = order[opens_group][np.cumsum(opens_group) - 1]
    return first


def components(count: int, first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Label each of `count` nodes with the lowest node of its connected component.

    The edges join `first` to `second`. The method is union-find, by hooking and pointer jumping.
    """
    root = np.arange(count)
    while (apart := root[first] != root[second]).any():
        first, second = first[apart], second[apart]
        ends = root[first], root[second]
        np.minimum.at(root, np.maximum(*ends), np.minimum(*ends))
        while (root != root[root]).any():
            root = root[root]
    return root
