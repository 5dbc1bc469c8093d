"""A conforming mesh of flat segments or triangles, and its refinement by longest-edge bisection.

The cells cover the whole space, whatever its traps and walls. A `Chart` carries them onto it.
"""

from typing import Any, NamedTuple

import numpy as np

from spherejax.solve.chunks import take
from spherejax.spaces.mesh.topology import edge_keys


class Cells(NamedTuple):
    corners: Any  # (cells, dim + 1, flat coordinates)
    vertices: Any  # (cells, dim + 1)
    is_open: Any  # whether the side opposite each corner lies on the boundary of a mesh

    @classmethod
    def closed(cls, corners: np.ndarray, vertices: np.ndarray) -> "Cells":
        return cls(corners, vertices.astype(np.int32), np.zeros(vertices.shape, bool))

    @property
    def dim(self) -> int:
        return self.vertices.shape[-1] - 1

    @property
    def lengths(self) -> np.ndarray:
        """Of the edges: in a triangle, of the side opposite each corner."""
        sides = np.roll(self.corners, -1, 1) - np.roll(self.corners, -2, 1)
        return np.sqrt(np.einsum("cik,cik->ci", sides, sides))

    @property
    def sizes(self) -> np.ndarray:
        return self.lengths.max(1)

    @property
    def volumes(self) -> np.ndarray:
        spans = self.corners[:, 1:] - self.corners[:, :1]
        return np.sqrt(abs(np.linalg.det(spans @ spans.mT))) / self.dim

    @property
    def edges(self) -> np.ndarray:
        """A number for each edge, in the order of `lengths`, which the cells beside it share."""
        if self.dim == 1:
            return np.arange(len(self.vertices)).repeat(2).reshape(-1, 2)
        return np.unique(edge_keys(self.vertices), return_inverse=True)[1].reshape(-1, 3)


def refined(cells: Cells, sizes: np.ndarray | float, most: int) -> tuple[Cells, np.ndarray]:
    """Bisect until each cell is no larger than its entry of `sizes`, or there are `most` cells.

    Also return the index of each cell among the given ones, or −1 if it is new.
    """
    sizes, kept = np.broadcast_to(sizes, len(cells.vertices)), np.arange(len(cells.vertices))
    while (marked := cells.sizes > sizes).any() and len(sizes) < most:
        cells, parents = _bisected(cells, marked)
        is_whole = np.bincount(parents)[parents] == 1
        sizes, kept = sizes[parents], np.where(is_whole, kept[parents], -1)
    return cells, kept


def _bisected(cells: Cells, marked: np.ndarray) -> tuple[Cells, np.ndarray]:
    """Split the longest edge of each marked cell, and as many others as keep the mesh conforming.

    A cell is always split across its longest edge first, which bounds how thin its parts become.
    """
    edges, longest = cells.edges, cells.lengths.argmax(1)
    rows, is_split = np.arange(len(edges)), np.zeros(edges.max() + 1, bool)
    while marked.any():
        is_split[edges[rows, longest][marked]] = True
        marked = is_split[edges].any(1) & ~is_split[edges[rows, longest]]
    numbers = cells.vertices.max() + np.cumsum(is_split, dtype=np.int32)
    midpoints, parents = np.where(is_split, numbers, -1)[edges], rows
    while (splits := (midpoints >= 0).any(1)).any():
        halves, inherited = _halves(take(cells, splits), midpoints[splits], longest[splits])
        cells = Cells(*(np.r_[a[~splits], b] for a, b in zip(cells, halves, strict=True)))
        midpoints = np.r_[midpoints[~splits], inherited]
        parents = np.r_[parents[~splits], parents[splits], parents[splits]]
        longest = midpoints.argmax(1)  # a half has at most one edge left to split
    return cells, parents


def _halves(cells: Cells, midpoints: np.ndarray, edge: np.ndarray) -> tuple[Cells, np.ndarray]:
    """Each half has the midpoint in place of one end of the edge."""
    rows, width = np.arange(len(edge)), cells.dim + 1
    ends = (edge + 1) % width, (edge + 2) % width
    middle = (cells.corners[rows, ends[0]] + cells.corners[rows, ends[1]]) / 2
    halves, inherited = [], []
    for replaced, kept in ends, ends[::-1]:
        half, left = Cells(*(array.copy() for array in cells)), np.full_like(midpoints, -1)
        half.corners[rows, replaced], half.vertices[rows, replaced] = middle, midpoints[rows, edge]
        half.is_open[rows, kept] = False
        if cells.dim == 2:
            left[rows, replaced] = midpoints[rows, replaced]
        halves.append(half)
        inherited.append(left)
    return Cells(*map(np.concatenate, zip(*halves, strict=True))), np.concatenate(inherited)
