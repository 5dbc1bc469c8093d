"""Joining vertices that coincide, unless that would glue surfaces that only touch."""

import numpy as np

from spherejax.spaces.mesh.topology import (
    components,
    edge_ends,
    edge_keys,
    first_equal_row,
    redundant,
    rings,
)

_WELD = 1e-6  # boundary vertices closer than this fraction of the mesh's size are merged


def weld(vertices: np.ndarray, faces: np.ndarray) -> np.ndarray:
    """For each vertex, the first of the vertices that it is merged with.

    Merging may make three or more faces share an edge only if it was a boundary edge of each. That
    is so in an STL file, which stores every triangle separately.
    """
    unjoined, target = np.arange(len(vertices)), first_equal_row(vertices)
    target = _seams(vertices, _distinct(target[faces]))[target]
    if (target[faces] == faces).all():
        return target
    faces = _distinct(faces)
    n_faces = rings(faces)[1]
    fallback = None
    while (wrong := _wrongly_joined(faces, n_faces, target)).any():
        # Undo those merges. The first time, keep any that only close a seam between two faces.
        fallback = _along_open_edges(faces, n_faces, target) if fallback is None else unjoined
        target = np.where(wrong[target], fallback, target)
    return target


def _distinct(faces: np.ndarray) -> np.ndarray:
    return faces[~np.logical_or(*redundant(faces))]


def _seams(vertices: np.ndarray, faces: np.ndarray) -> np.ndarray:
    """For each vertex, the first boundary vertex that it nearly coincides with."""
    is_open = rings(faces)[1] == 1
    start, end = (ends[is_open] for ends in edge_ends(faces))
    lengths = np.linalg.norm(vertices[start] - vertices[end], axis=1)
    if not lengths.any():
        return np.arange(len(vertices))
    rim = np.union1d(start, end)
    cell = 4 * min(
        _WELD * np.ptp(vertices[rim], axis=0).max(), 1e-3 * np.median(lengths[lengths > 0])
    )
    scaled = (vertices[rim] - vertices[rim].min(0)) / cell
    # Two points within a quarter of a cell share a cell in one of four staggered grids.
    partners = [rim[first_equal_row(np.floor(scaled + shift / 4))] for shift in range(4)]
    return components(len(vertices), np.tile(rim, 4), np.concatenate(partners))


def _wrongly_joined(faces: np.ndarray, n_faces: np.ndarray, target: np.ndarray) -> np.ndarray:
    """A mask of the merged vertices that add faces to an edge which already had two or more."""
    welded, glued = target[faces], np.zeros(len(target), bool)
    collapsed, repeated = redundant(welded)
    live = ~(collapsed | repeated)
    before = n_faces.reshape(-1, 3)[live].ravel()
    worse = (before > 1) & (rings(welded[live])[1] > before)
    for ends in edge_ends(welded[live]):
        glued[ends[worse]] = True
    # Where two closed cells share a wall, its faces are now duplicates, so undo the whole wall.
    walls = components(len(target), *edge_ends(welded[repeated]))
    return np.isin(walls, walls[glued])


def _along_open_edges(faces: np.ndarray, n_faces: np.ndarray, target: np.ndarray) -> np.ndarray:
    """A map like that of `weld`, which only joins boundary edges that coincide in pairs."""
    sides = np.flatnonzero(n_faces == 1)
    _, edge, counts = np.unique(
        edge_keys(target[faces])[sides], return_inverse=True, return_counts=True
    )
    paired = counts[edge] == 2
    sides = sides[paired][np.argsort(edge[paired], kind="stable")]
    ends = np.stack(edge_ends(faces), 1)[sides]
    ends = np.take_along_axis(ends, target[ends].argsort(1), 1)
    return components(len(target), ends[::2].ravel(), ends[1::2].ravel())
