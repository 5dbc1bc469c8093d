"""Repairs a triangle soup into a surface whose faces share their edges. NumPy, on the host."""

from typing import Any, NamedTuple

import numpy as np

from spherejax.spaces.mesh.topology import components, edge_ends, redundant, rings
from spherejax.spaces.mesh.weld import weld


class Given(NamedTuple):
    """How the vertices that the user gave relate to the repaired mesh."""

    corners: Any  # the given vertex at each corner, (faces, 3)
    vertices: Any  # the repaired vertex for each given one, or −1


def repair(
    vertices: np.ndarray, faces: np.ndarray
) -> tuple[np.ndarray, np.ndarray, Given, list[str]]:
    """Weld vertices, drop redundant faces and unused vertices, and orient the faces.

    Returns the vertices, the faces, their relation to those given, and a note for each change. A
    clean mesh is left as it is.
    """
    target = weld(vertices, faces)
    used, joined = (np.count_nonzero(np.bincount(f.ravel())) for f in (faces, target[faces]))
    collapsed, repeated = redundant(target[faces])
    corners = faces[~(collapsed | repeated)]
    if not len(corners) or not double_areas(vertices, target[corners]).any():
        raise ValueError("the mesh has no face with any area")
    kept = np.bincount(target[corners].ravel(), minlength=len(vertices)) > 0
    renumbered = np.where(kept, np.cumsum(kept) - 1, -1)[target].astype(np.int32)
    following, n_faces = rings(renumbered[corners])
    reverse = _winding(vertices[kept], renumbered[corners], following, n_faces)
    corners = np.where(reverse[:, None], corners[:, ::-1], corners).astype(np.int32)
    n_components = np.unique(
        components(len(corners), np.arange(n_faces.size) // 3, following // 3)
    ).size
    notes = counted(
        (used - joined, "merged {} duplicate vertices"),
        (collapsed.sum(), "dropped {} faces with a repeated vertex"),
        (repeated.sum(), "dropped {} duplicate faces"),
        (len(vertices) - used, "dropped {} vertices that no face uses"),
        (reverse.sum(), "turned {} faces that were wound inward or against their neighbours"),
        (round((1 / n_faces[n_faces > 2]).sum()), "found {} edges where three or more faces meet"),
        (
            n_components if n_components > 1 else 0,
            "found {} separate pieces: a walker stays on its own",
        ),
    )
    return vertices[kept], renumbered[corners], Given(corners, renumbered), notes


def counted(*findings: tuple[int | np.integer, str]) -> list[str]:
    """Format each (count, template) as a note, leaving out those whose count is 0."""
    return [what.format(f"{count:,}") for count, what in findings if count]


def face_normals(corners: np.ndarray) -> np.ndarray:
    """The normal of each triangle, with twice its area as its length."""
    spokes = corners[:, 1:] - corners[:, :1]
    return np.cross(spokes[:, 0], spokes[:, 1])


def double_areas(vertices: np.ndarray, faces: np.ndarray) -> np.ndarray:
    """Twice the area of each face."""
    return np.linalg.norm(face_normals(vertices[faces]), axis=1)


def _winding(
    vertices: np.ndarray, faces: np.ndarray, twin: np.ndarray, n_faces: np.ndarray
) -> np.ndarray:
    """Which faces to reverse, so that each patch joined by manifold edges is wound outward."""
    start, _ = edge_ends(faces)
    inner = np.flatnonzero((n_faces == 2) & (twin > np.arange(twin.size)))
    here, there, clash = inner // 3, twin[inner] // 3, start[inner] == start[twin[inner]]
    # Build the orientation double cover: node 2·face is the face, and the next node its reverse. On
    # a non-orientable patch the two are connected, and its faces are left as they are.
    first, second = 2 * here, 2 * there + clash
    sides = components(2 * len(faces), np.r_[first, first ^ 1], np.r_[second, second ^ 1])
    reverse = sides[::2] > sides[1::2]
    _, patch = np.unique(np.minimum(sides[::2], sides[1::2]), return_inverse=True)
    corners = vertices[faces]
    centres = (
        np.stack([np.bincount(patch, c) for c in corners.mean(1).T], 1)
        / np.bincount(patch)[:, None]
    )
    a, b, c = np.moveaxis(corners - centres[patch, None], 1, 0)
    volumes = np.where(reverse, -1, 1) * (a * np.cross(b, c)).sum(1)
    volume, area = np.bincount(patch, volumes), np.bincount(patch, double_areas(vertices, faces))
    # A nearly flat patch encloses too little to have an outside, so it follows most of its faces.
    minority = np.bincount(patch, reverse) > np.bincount(patch) / 2
    inward = np.where(abs(volume) > 0.02 * area**1.5, volume < 0, minority)
    return (reverse ^ inward[patch]) & (sides[::2] != sides[1::2])
