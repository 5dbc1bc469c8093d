"""The vertices of a mesh as diffusion sees them, for smoothing and for the solver."""

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from spherejax.spaces.mesh.topology import edge_ends, rotate_in_face


def fans(faces: np.ndarray, following: np.ndarray) -> np.ndarray:
    """The node at each corner. A node is a fan of corners that are connected through edges.

    A vertex where two fans only touch becomes two nodes, because no walker passes through a point.
    """
    sides, start = np.arange(faces.size, dtype=np.int32), edge_ends(faces)[0]
    same_way = start == start[following]
    far = rotate_in_face(following, 1), rotate_in_face(following, 2)
    here = np.r_[rotate_in_face(sides, 1), rotate_in_face(sides, 2)]
    there = np.r_[np.where(same_way, *far), np.where(same_way, *far[::-1])].astype(np.int32)
    links = sparse.csr_array((np.ones(here.size, bool), (here, there)), (faces.size,) * 2)
    count, fan = connected_components(links, directed=False)
    vertex = np.empty(count, np.int64)
    vertex[fan] = faces.ravel()
    return np.argsort(np.argsort(vertex, kind="stable")).astype(np.int32)[fan].reshape(-1, 3)
