"""Each face laid flat, and how it unfolds into its neighbours. Built in float64 on the host."""

from typing import Any, NamedTuple

import numpy as np

from spherejax._core.groups import places_within
from spherejax.spaces.mesh.repair import counted
from spherejax.spaces.mesh.topology import edge_ends, edge_names, rings

# The two low bits of a link.
FLIPPED, MIRRORED = 1, 2
_THINNEST = 1e-6  # of the mean edge: the least by which two sides exceed the third
_SMOOTHING_RINGS = 8
_MOST_WAYS = 2**25  # from one face into another, over all edges of three or more faces


class Forks(NamedTuple):
    """The ways on from each side, in a mesh that has edges of three or more faces."""

    ways: Any  # for each side, its first row below and the number of its rows
    heights: Any  # of its face over each side
    links: Any
    unfoldings: Any


class Charts(NamedTuple):
    # In its own axes, a face has the corners (0, 0), (base, 0) and (apex, height).
    shapes: Any  # (faces, 3)
    axes: Any  # (faces, 2, 3)
    # For each side: 4·(4·face + corner facing it) for the next face at its edge, plus the flags.
    links: Any
    # The near corner's barycentric weights in the far face: on its corner + i·on the edge's end.
    unfoldings: Any
    curvature: Any  # smoothed K at each corner, (faces, 3)
    forks: Forks | None = None


def side_lengths(vertices: np.ndarray, faces: np.ndarray) -> tuple[np.ndarray, int]:
    """Lengths, (faces, 3), with which every face has an area, and how many faces had none."""
    start, end = edge_ends(faces)
    lengths = np.linalg.norm(vertices[start] - vertices[end], axis=1).reshape(-1, 3)
    # Dropping a flat face would open a crack. Lengthening every edge by a hair gives it an area.
    shortfall = _THINNEST * lengths.mean() - (lengths.sum(1) - 2 * lengths.max(1))
    return lengths + max(shortfall.max(), 0), int((shortfall > 0).sum())


def build_charts(vertices: np.ndarray, faces: np.ndarray) -> tuple[Charts, list[str]]:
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

    following, crowd = rings(faces)
    forks = None
    if (crowd > 2).any():
        ways, near, far = _ways(faces, crowd)
        forks = Forks(ways, heights, *unfolded(near, far))
    shapes = np.stack([lengths[:, 2], feet[2::3] * lengths[:, 2], heights[2::3]], 1)
    angles = np.arctan2(4 * areas[:, None], to_start**2 + to_end**2 - lengths**2)
    curvature = _smoothed_curvature(faces, angles, areas, start[crowd != 2], end[crowd != 2])
    across = unfolded(np.arange(crowd.size), following)
    charts = Charts(shapes, _axes(vertices[faces]), *across, curvature, forks)
    return charts, counted((flat, "gave {} faces of almost no area a hair's width"))


def _ways(faces: np.ndarray, crowd: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """`Forks.ways`, and for each row the side that it leaves by and the side that it enters by."""
    counts = np.maximum(crowd - 1, 1)
    if counts[crowd > 2].sum() > _MOST_WAYS:
        raise ValueError(
            f"up to {crowd.max():,} faces meet at an edge, and such edges may join at most "
            f"{_MOST_WAYS // 2:,} pairs of faces: check the indices of the faces"
        )
    names = edge_names(faces)
    order = np.argsort(names, kind="stable")
    rank, first = np.argsort(order), np.searchsorted(names[order], names)
    near = np.repeat(np.arange(crowd.size), counts)
    far = order[first[near] + ((rank - first)[near] + 1 + places_within(counts)) % crowd[near]]
    return np.stack([np.cumsum(counts) - counts, counts], 1).astype(np.int32), near, far


def _axes(corners: np.ndarray) -> np.ndarray:
    base, side = corners[:, 1] - corners[:, 0], corners[:, 2] - corners[:, 0]
    # A base of no length is widened at right angles to the other sides.
    point = ~base.any(1)
    base[point] = np.cross(side[point], np.eye(3)[abs(side[point]).argmin(1)])
    base[~base.any(1), 0] = 1
    first = base / np.linalg.norm(base, axis=1, keepdims=True)
    normal = np.cross(first, side)
    # A flat face has no plane of its own: any through its line serves.
    flat = np.linalg.norm(normal, axis=1) <= 1e-12 * np.linalg.norm(side, axis=1)
    normal[flat] = np.cross(first[flat], np.eye(3)[abs(first[flat]).argmin(1)])
    second = np.cross(normal, first)
    return np.stack([first, second / np.linalg.norm(second, axis=1, keepdims=True)], 1)


def _smoothed_curvature(
    faces: np.ndarray, angles: np.ndarray, areas: np.ndarray, *rim: np.ndarray
) -> np.ndarray:
    """Angle defect over area, after both have diffused over a few rings of neighbours."""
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
