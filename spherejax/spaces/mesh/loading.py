"""Triangulating the polygons of a mesh file."""

from pathlib import Path

import numpy as np

from spherejax._core.groups import places_within
from spherejax.io.formats import parse_errors
from spherejax.io.meshes.files import read_polygons
from spherejax.spaces.mesh.polygons import Polygons, triangulate
from spherejax.spaces.mesh.repair import counted


def read_mesh(path: Path) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """Vertices, triangles, and a note for each change that was made to the faces."""
    (vertices, corners, sizes), kind = read_polygons(path)
    with parse_errors(path, kind):
        vertices, proper = np.asarray(vertices, np.float64), sizes > 2
        if proper.any():
            polygons = Polygons(corners[np.repeat(proper, sizes)], sizes[proper])
            triangles, notes = triangulate(vertices, polygons)
            notes += counted(((~proper).sum(), "dropped {} faces of fewer than three corners"))
            return vertices, _in_stored_order(triangles, polygons.sizes, kind), notes
    raise ValueError(f"{path} holds no faces: it is empty, cut short, or a cloud of points")


def _in_stored_order(triangles: np.ndarray, sizes: np.ndarray, kind: str) -> np.ndarray:
    """Put faces and corners in the order that stored runs and checkpoints refer to."""
    size, place = np.repeat(sizes, sizes - 2), places_within(sizes - 2)
    second_half = (size == 4) & (place == 1)
    triangles[second_half] = np.roll(triangles[second_half], -1, 1)
    if kind == "OBJ" and (sizes != 4).any():
        return triangles
    return triangles[np.argsort(np.where(size > 4, 6, size + place), kind="stable")]
