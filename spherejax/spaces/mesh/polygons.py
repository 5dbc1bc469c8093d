"""Triangulation of polygons, convex or not, by fans and ear clipping."""

from typing import NamedTuple

import numpy as np

from spherejax._core.groups import places_within
from spherejax.spaces.mesh.repair import counted

_MOST_FACES = 2**26
_MOST_CONCAVE_CORNERS = 2000
_FANS_TRIED = 6
_FLAT = 1e-9  # a triangle may have a negative area up to this fraction of its polygon's


class Polygons(NamedTuple):
    corners: np.ndarray  # the vertex indices of all polygons, concatenated
    sizes: np.ndarray

    @classmethod
    def alike(cls, faces: np.ndarray) -> "Polygons":
        """Polygons from an array with one row for each, so that all have the same size."""
        return cls(faces.ravel(), np.full(len(faces), faces.shape[1]))


def triangulate(vertices: np.ndarray, polygons: Polygons) -> tuple[np.ndarray, list[str]]:
    """The triangles of each polygon in turn, and notes on what was split.

    A polygon becomes the fan from its first corner, unless that fan would overlap itself.
    """
    _check(vertices, polygons)
    corners, sizes = polygons.corners.astype(np.int64), polygons.sizes
    firsts, slots = np.cumsum(sizes) - sizes, np.cumsum(sizes - 2) - (sizes - 2)
    start, step = np.repeat(firsts, sizes - 2), places_within(sizes - 2)
    triangles = corners[np.stack([start, start + step + 1, start + step + 2], 1)]
    crossing = 0
    for size in np.unique(sizes[sizes > 3]):
        which = np.flatnonzero(sizes == size)
        outlines = corners[firsts[which, None] + np.arange(size)]
        cuts, failed = _triangulate_flat(_project_to_plane(vertices[outlines]))
        crossing += failed
        rows = np.arange(len(which))[:, None, None]
        triangles[slots[which, None] + np.arange(size - 2)] = outlines[rows, cuts]
    return triangles, counted(
        ((sizes > 3).sum(), "split {} polygons into triangles"),
        (crossing, "found {} polygons that cross themselves, whose area is in doubt"),
    )


def _check(vertices: np.ndarray, polygons: Polygons) -> None:
    corners, count = polygons.corners, (polygons.sizes - 2).sum()
    if count > _MOST_FACES:
        raise ValueError(f"the mesh has {count:,} faces, and the limit is {_MOST_FACES:,}")
    if corners.min() < 0 or corners.max() >= len(vertices):
        raise ValueError(
            f"faces must hold indices from 0 to {len(vertices) - 1}, "
            f"got {corners.min():.0f} to {corners.max():.0f}"
        )
    # Beyond this, products of lengths overflow.
    broken = corners[~(abs(vertices).max(1) < 1e38)[corners.astype(np.int64)]]
    if broken.size:
        raise ValueError(
            f"vertices must be finite and below 1e38, but vertex {broken[0]:.0f} is "
            f"{vertices[int(broken[0])]}"
        )


def _project_to_plane(outlines: np.ndarray) -> np.ndarray:
    """Each polygon's corners as complex numbers in its mean plane, running anticlockwise."""
    spokes = outlines - outlines[:, :1]
    normals = np.cross(spokes[:, :-1], spokes[:, 1:])
    normal = normals.sum(1)
    # The two lobes of a figure of eight can cancel.
    largest = normals[np.arange(len(normals)), (normals**2).sum(2).argmax(1)]
    normal = np.where(normal.any(1, keepdims=True), normal, largest)
    first = np.cross(normal, np.eye(3)[abs(normal).argmin(1)])
    axes = np.stack([first, np.cross(normal, first)], 1)
    axes /= np.maximum(np.linalg.norm(axes, axis=2, keepdims=True), 1e-300)
    return (spokes * (axes[:, :1] + 1j * axes[:, 1:])).sum(2)


def _signed_area(a: np.ndarray, b: np.ndarray, c: np.ndarray) -> np.ndarray:
    """Twice the signed area of a triangle."""
    return ((b - a).conj() * (c - a)).imag


def _triangulate_flat(outlines: np.ndarray) -> tuple[np.ndarray, int]:
    """Triangulate plane polygons of one size: try a few fans, and then ear clipping.

    Returns the corners of each polygon's triangles, and the number of polygons for which both
    failed.
    """
    count, size = outlines.shape
    fan = np.stack([np.zeros(size - 2, int), np.arange(1, size - 1), np.arange(2, size)], 1)
    cuts, remaining = np.tile(fan, (count, 1, 1)), np.arange(count)
    for apex in range(min(size, _FANS_TRIED)):
        turned = (fan + apex) % size
        areas = _signed_area(*np.moveaxis(outlines[remaining][:, turned], -1, 0))
        covers = areas.min(1) >= -_FLAT * abs(areas).sum(1)
        cuts[remaining[covers]], remaining = turned, remaining[~covers]
    if size <= 5:  # every triangulation of such a polygon is a fan
        return cuts, remaining.size
    if remaining.size and size > _MOST_CONCAVE_CORNERS:
        raise ValueError(
            f"a concave face has {size:,} corners, and the limit is {_MOST_CONCAVE_CORNERS:,}: "
            "export the mesh as triangles"
        )
    clipped = {row: ears for row in remaining if (ears := _clip_ears(outlines[row]))}
    for row, ears in clipped.items():
        cuts[row] = ears
    return cuts, remaining.size - len(clipped)


def _clip_ears(outline: np.ndarray) -> list[list[int]]:
    """Ear clipping: keep cutting off a corner whose triangle contains no other corner.

    Returns the triangles, or an empty list if it gets stuck.
    """
    slack = _FLAT * abs(_signed_area(outline[0], outline[:-1], outline[1:]).sum())
    remaining, ears, at, misses = list(range(len(outline))), [], 0, 0
    while len(remaining) > 2 and misses < len(remaining):
        at %= len(remaining)
        ear = [remaining[at - 1], remaining[at], remaining[(at + 1) % len(remaining)]]
        a, b, c = outline[ear]
        is_ear = (area := _signed_area(a, b, c)) >= -slack
        if area > slack:
            rest = outline[remaining]
            depth = np.min(
                [_signed_area(a, b, rest), _signed_area(b, c, rest), _signed_area(c, a, rest)], 0
            )
            # A polygon with a hole repeats the ends of the bridge to it, so ignore equal points.
            is_ear = not ((depth >= -slack) & (rest != a) & (rest != b) & (rest != c)).any()
        if is_ear:
            ears.append(ear)
            del remaining[at]
        at, misses = at + 1, 0 if is_ear else misses + 1
    return ears if len(remaining) == 2 else []
