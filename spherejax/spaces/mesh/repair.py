"""From a soup of polygons to triangles that share their edges. NumPy, on the host."""

import numpy as np

_WELD = 1e-6  # of the mesh's size: vertices on seams that are this close are one


def repair(vertices: np.ndarray, faces: np.ndarray) -> tuple[np.ndarray, np.ndarray, list[str]]:
    """Clean vertices and faces, and a line for each change. A clean mesh is left as it is."""
    notes: list[str] = []

    def note(count: int | np.integer, what: str) -> None:
        if count:
            notes.append(what.format(f"{count:,}"))

    used = np.unique(faces).size
    faces = _first_equal_row(vertices)[faces]
    faces = _weld_seams(vertices, faces[~np.logical_or(*_redundant(faces))])[faces]
    note(used - np.unique(faces).size, "merged {} duplicate vertices")
    collapsed, repeated = _redundant(faces)
    note(collapsed.sum(), "dropped {} faces with a repeated vertex")
    note(repeated.sum(), "dropped {} duplicate faces")
    faces = faces[~(collapsed | repeated)]
    if not len(faces) or not double_areas(vertices, faces).any():
        raise ValueError("the mesh has no face with any area")
    note(len(vertices) - used, "dropped {} vertices that no face uses")
    kept, renumbered = np.unique(faces, return_inverse=True)
    vertices, faces = vertices[kept], renumbered.reshape(-1, 3)
    reverse, pieces = _winding(vertices, faces)
    note(reverse.sum(), "turned {} faces that were wound inward or against their neighbours")
    note(pieces if pieces > 1 else 0, "found {} separate pieces: a walker stays on its own")
    return vertices, np.where(reverse[:, None], faces[:, ::-1], faces), notes


def triangulate(polygons: list[np.ndarray]) -> np.ndarray:
    """Fans from the first corner, for arrays of polygons with any number of corners."""
    fans = [
        np.stack([group[:, [0, k, k + 1]] for k in range(1, group.shape[1] - 1)], 1).reshape(-1, 3)
        for group in polygons
    ]
    return np.concatenate(fans)


def edge_ends(faces: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The two vertices of edge 3·face + i, which lies opposite that face's corner i."""
    return faces[:, [1, 2, 0]].ravel(), faces[:, [2, 0, 1]].ravel()


def double_areas(vertices: np.ndarray, faces: np.ndarray) -> np.ndarray:
    a, b, c = vertices[faces.T]
    return np.linalg.norm(np.cross(b - a, c - a), axis=1)


def twins(vertices: np.ndarray, faces: np.ndarray) -> np.ndarray:
    """For each edge, the same edge as its other face lists it; on a boundary, itself."""
    names = _edge_names(faces)
    order = np.argsort(names, kind="stable")
    crowded = np.flatnonzero(names[order[2:]] == names[order[:-2]])
    if crowded.size:
        start, end = (vertices[ends[order[crowded[0]]]] for ends in edge_ends(faces))
        raise ValueError(
            f"the mesh has {np.unique(names[order[crowded]]).size:,} non-manifold edges, where "
            f"three or more faces meet, such as from {start} to {end}: split or remove them"
        )
    paired = np.flatnonzero(names[order[1:]] == names[order[:-1]])
    twin = np.arange(names.size)
    twin[order[paired]], twin[order[paired + 1]] = order[paired + 1], order[paired]
    return twin


def _redundant(faces: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Which faces name a vertex twice, and which others repeat an earlier face."""
    collapsed = (faces == np.roll(faces, 1, axis=1)).any(1)
    repeated = _first_equal_row(np.sort(faces, axis=1)) != np.arange(len(faces))
    return collapsed, repeated & ~collapsed


def _edge_names(faces: np.ndarray) -> np.ndarray:
    start, end = edge_ends(faces.astype(np.int64))
    return np.minimum(start, end) * (faces.max(initial=0) + 1) + np.maximum(start, end)


def _first_equal_row(rows: np.ndarray) -> np.ndarray:
    order = np.lexsort(rows.T)
    opens_group = np.r_[True, (rows[order[1:]] != rows[order[:-1]]).any(1)][: len(rows)]
    first = np.empty(len(rows), np.int64)
    first[order] = order[opens_group][np.cumsum(opens_group) - 1]
    return first


def _weld_seams(vertices: np.ndarray, faces: np.ndarray) -> np.ndarray:
    """For each vertex, the first boundary vertex that it nearly coincides with."""
    _, edge, counts = np.unique(_edge_names(faces), return_inverse=True, return_counts=True)
    start, end = (ends[counts[edge] == 1] for ends in edge_ends(faces))
    lengths = np.linalg.norm(vertices[start] - vertices[end], axis=1)
    if not lengths.any():
        return np.arange(len(vertices))
    rim = np.union1d(start, end)
    cell = 4 * min(
        _WELD * np.ptp(vertices[rim], axis=0).max(), 1e-3 * np.median(lengths[lengths > 0])
    )
    scaled = (vertices[rim] - vertices[rim].min(0)) / cell
    # Two points within a quarter of a cell share a cell in one of four staggered grids.
    partners = [rim[_first_equal_row(np.floor(scaled + shift / 4))] for shift in range(4)]
    return components(len(vertices), np.tile(rim, 4), np.concatenate(partners))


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


def _winding(vertices: np.ndarray, faces: np.ndarray) -> tuple[np.ndarray, int]:
    """Which faces to reverse so that each piece is wound outward, and the number of pieces."""
    twin, (start, _) = twins(vertices, faces), edge_ends(faces)
    inner = np.flatnonzero(twin > np.arange(twin.size))
    here, there, clash = inner // 3, twin[inner] // 3, start[inner] == start[twin[inner]]
    # Node 2·face is a face as it is, and the next its reverse. A one-sided piece joins the two.
    first, second = 2 * here, 2 * there + clash
    sides = components(2 * len(faces), np.r_[first, first ^ 1], np.r_[second, second ^ 1])
    reverse = sides[::2] > sides[1::2]
    _, piece = np.unique(np.minimum(sides[::2], sides[1::2]), return_inverse=True)
    corners = vertices[faces]
    centres = (
        np.stack([np.bincount(piece, c) for c in corners.mean(1).T], 1)
        / np.bincount(piece)[:, None]
    )
    a, b, c = np.moveaxis(corners - centres[piece, None], 1, 0)
    volumes = np.where(reverse, -1, 1) * (a * np.cross(b, c)).sum(1)
    volume, area = np.bincount(piece, volumes), np.bincount(piece, double_areas(vertices, faces))
    # A sheet encloses too little to have an outside, so there the majority decides.
    minority = np.bincount(piece, reverse) > np.bincount(piece) / 2
    inward = np.where(abs(volume) > 0.02 * area**1.5, volume < 0, minority)
    return (reverse ^ inward[piece]) & (sides[::2] != sides[1::2]), len(centres)
