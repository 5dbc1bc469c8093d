"""A flat chart for each face, and how each unfolds into its neighbours across its edges.

They are built in float64 on the host. Sides (half-edges) are numbered as in `topology.py`.
"""

from typing import Any, NamedTuple

import numpy as np

from spherejax._core.groups import places_within
from spherejax.spaces.mesh.repair import counted
from spherejax.spaces.mesh.topology import edge_ends, edge_keys, rings

# Flags in the two low bits of a link. FLIPPED: the two faces are wound in opposite senses.
# MIRRORED: the edge is on the boundary, so the link leads back into the same face.
FLIPPED, MIRRORED = 1, 2
_THINNEST = 1e-6  # the least margin in the triangle inequality, as a fraction of the mean edge
_SMOOTHING_RINGS = 8
_MOST_WAYS = 2**25  # the most ordered pairs of faces that may meet at non-manifold edges


class Forks(NamedTuple):
    """Every face that a walker can enter from each side, if the mesh has non-manifold edges.

    Those are edges of three or more faces. `links` and `unfoldings` are as in `Charts`, but have a
    row for each way from one face into another.
    """

    ways: Any  # for each side, the first of its rows and their number
    heights: Any  # the height of each side's face above that side
    links: Any
    unfoldings: Any


class Charts(NamedTuple):
    """The shape and axes of each face, and the tables for crossing its sides."""

    # In its own axes, a face has the corners (0, 0), (base, 0) and (apex, height).
    shapes: Any  # (faces, 3)
    axes: Any  # (faces, 2, 3)
    # For each side: 16·(the next face at its edge) + 4·(that face's corner opposite the edge) +
    # flags.
    links: Any
    # For each side: the barycentric coordinates of its opposite corner in the next face, once the
    # two are unfolded into a plane. The real part is the weight of that face's opposite corner, and
    # the imaginary part is the weight of this side's end vertex.
    unfoldings: Any
    curvature: Any  # smoothed K at each corner, (faces, 3)
    forks: Forks | None = None


def side_lengths(vertices: np.ndarray, faces: np.ndarray) -> tuple[np.ndarray, int]:
    """Side lengths (faces, 3) that give every face an area, and the number of degenerate faces."""
    start, end = edge_ends(faces)
    lengths = np.linalg.norm(vertices[start] - vertices[end], axis=1).reshape(-1, 3)
    # Dropping a degenerate face would open a crack. Adding one tiny length to every edge gives it
    # an area instead (Sharp and Crane's intrinsic mollification).
    shortfall = _THINNEST * lengths.mean() - (lengths.sum(1) - 2 * lengths.max(1))
    return lengths + max(shortfall.max(), 0), int((shortfall > 0).sum())


def build_charts(vertices: np.ndarray, faces: np.ndarray) -> tuple[Charts, list[str]]:
    """The charts of a mesh, and a note if any degenerate faces had to be widened."""
    start, end = edge_ends(faces)
    lengths, flat = side_lengths(vertices, faces)
    semi = lengths.sum(1, keepdims=True) / 2
    areas = np.sqrt(semi[:, 0] * (semi - lengths).prod(1))
    heights = (2 * areas[:, None] / lengths).ravel()
    to_start, to_end = lengths[:, [2, 0, 1]], lengths[:, [1, 2, 0]]
    # Where the height from each corner meets its edge, as a fraction from the edge's start.
    feet = (0.5 + (to_start - to_end) * (to_start + to_end) / (2 * lengths**2)).ravel()

    def unfolded(near: np.ndarray, far: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        flipped = start[near] == start[far]
        links = 4 * (4 * (far // 3) + far % 3) + FLIPPED * flipped + MIRRORED * (near == far)
        on_corner = -heights[near] / heights[far]
        on_end = feet[near] - on_corner * np.where(flipped, feet[far], 1 - feet[far])
        return links.astype(np.int32), on_corner + 1j * on_end

    following, n_faces = rings(faces)
    forks = None
    if (n_faces > 2).any():
        ways, near, far = _ways(faces, n_faces)
        forks = Forks(ways, heights, *unfolded(near, far))
    shapes = np.stack([lengths[:, 2], feet[2::3] * lengths[:, 2], heights[2::3]], 1)
    angles = np.arctan2(4 * areas[:, None], to_start**2 + to_end**2 - lengths**2)
    curvature = _smoothed_curvature(faces, angles, areas, start[n_faces != 2], end[n_faces != 2])
    across = unfolded(np.arange(n_faces.size), following)
    charts = Charts(shapes, _axes(vertices[faces]), *across, curvature, forks)
    return charts, counted((flat, "gave {} faces of almost no area a tiny width"))


def _ways(faces: np.ndarray, n_faces: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`Forks.ways`, and for each row the side that it leaves by and the side that it enters by."""
    counts = np.maximum(n_faces - 1, 1)
    if counts[n_faces > 2].sum() > _MOST_WAYS:
        raise ValueError(
            f"up to {n_faces.max():,} faces meet at an edge, and such edges may join at most "
            f"{_MOST_WAYS // 2:,} pairs of faces: check the indices of the faces"
        )
    keys = edge_keys(faces)
    order = np.argsort(keys, kind="stable")
    rank, first = np.argsort(order), np.searchsorted(keys[order], keys)
    near = np.repeat(np.arange(n_faces.size), counts)
    far = order[first[near] + ((rank - first)[near] + 1 + places_within(counts)) % n_faces[near]]
    return np.stack([np.cumsum(counts) - counts, counts], 1).astype(np.int32), near, far


def _axes(corners: np.ndarray) -> np.ndarray:
    """Two orthonormal axes in the plane of each face, the first from corner 0 to corner 1."""
    base, side = corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]
    # If the base has no length, take a direction at right angles to the other sides.
    point = ~base.any(1)
    base[point] = np.cross(side[point], np.eye(3)[abs(side[point]).argmin(1)])
    base[~base.any(1), 0] = 1
    first = base / np.linalg.norm(base, axis=1, keepdims=True)
    normal = np.cross(first, side)
    # A face with collinear corners has no plane of its own, so take any plane through their line.
    flat = np.linalg.norm(normal, axis=1) <= 1e-12 * np.linalg.norm(side, axis=1)
    normal[flat] = np.cross(first[flat], np.eye(3)[abs(first[flat]).argmin(1)])
    second = np.cross(normal, first)
    return np.stack([first, second / np.linalg.norm(second, axis=1, keepdims=True)], 1)


def _smoothed_curvature(
    faces: np.ndarray, angles: np.ndarray, areas: np.ndarray, *rim: np.ndarray
) -> np.ndarray:
    """Gaussian curvature at each corner: angle defect over area, both smoothed over a few rings.

    The vertices in `rim`, of boundary and non-manifold edges, contribute to neither.
    """
    corners = faces.ravel()
    defect = 2 * np.pi - np.bincount(corners, angles.ravel())
    area = np.bincount(corners, np.repeat(areas / 3, 3))
    for on_boundary in rim:
        defect[on_boundary] = area[on_boundary] = 0
    defect, area = (spread_over_rings(faces, amount, _SMOOTHING_RINGS) for amount in (defect, area))
    return (defect / np.maximum(area, 1e-300))[faces]


def spread_over_rings(faces: np.ndarray, amount: np.ndarray, rings: int) -> np.ndarray:
    """Let an amount at each vertex diffuse to its neighbours, keeping the total."""
    valence = np.bincount(faces.ravel())
    for _ in range(rings):
        amount = np.bincount(faces.ravel(), np.repeat((amount / valence)[faces].mean(1), 3))
    return amount
