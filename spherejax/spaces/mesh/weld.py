"""Joining vertices that coincide, unless that would glue surfaces that only touch."""

import numpy as np

from spherejax.spaces.mesh.topology import (
    components,
    edge_ends,
    edge_names,
    first_equal_row,
    redundant,
    rings,
)

_WELD = 1e-6  # of the mesh's size: vertices on seams that are this close are one


def weld(vertices: np.ndarray, faces: np.ndarray) -> np.ndarray:
    """For each vertex, the first of those that it is joined with.

    Three or more faces come to share an edge only if each had it open, as in an STL file, which
    cannot say otherwise.
    """
    alone, target = np.arange(len(vertices)), first_equal_row(vertices)
    target = _seams(vertices, _distinct(target[faces]))[target]
    if (target[faces] == faces).all():
        return target
    faces = _distinct(faces)
    crowd = rings(faces)[1]
    instead = None
    while (glued := _glued(faces, crowd, target)).any():
        # What is taken apart may have had seams of its own. They get one chance to close.
        instead = _along_open_edges(faces, crowd, target) if instead is None else alone
        target = np.where(glued[target], instead, target)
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


def _glued(faces: np.ndarray, crowd: np.ndarray, target: np.ndarray) -> np.ndarray:
    """Which joined vertices bring more faces to an edge that was closed already."""
    welded, glued = target[faces], np.zeros(len(target), bool)
    collapsed, repeated = redundant(welded)
    live = ~(collapsed | repeated)
    before = crowd.reshape(-1, 3)[live].ravel()
    worse = (before > 1) & (rings(welded[live])[1] > before)
    for ends in edge_ends(welded[live]):
        glued[ends[worse]] = True
    # Where two cells share a wall, its faces have become one: the whole wall comes apart.
    walls = components(len(target), *edge_ends(welded[repeated]))
    return np.isin(walls, walls[glued])


def _along_open_edges(faces: np.ndarray, crowd: np.ndarray, target: np.ndarray) -> np.ndarray:
    """The joins that close an edge which exactly two faces have open."""
    sides = np.flatnonzero(crowd == 1)
    _, edge, counts = np.unique(
        edge_names(target[faces])[sides], return_inverse=True, return_counts=True
    )
    paired = counts[edge] == 2
    sides = sides[paired][np.argsort(edge[paired], kind="stable")]
    ends = np.stack(edge_ends(faces), 1)[sides]
    ends = np.take_along_axis(ends, target[ends].argsort(1), 1)
    return components(len(target), ends[::2].ravel(), ends[1::2].ravel())
