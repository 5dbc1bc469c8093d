"""The distance to a mesh's boundary, among the edges that can be reached along the surface."""

from dataclasses import dataclass
from types import ModuleType
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from spherejax._core.callbacks import call_on_host
from spherejax._core.vectors import dot
from spherejax._xla.compiling import with_standard_length
from spherejax.spaces.mesh.charts import MIRRORED
from spherejax.spaces.mesh.topology import edge_ends


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Boundary:
    """The open edges of a mesh, for `simulate(absorb=...)`."""

    segments: Any  # (edges, 2, 3): a start and a vector
    nearby: Any  # (faces, 4): candidates for the nearest segment, or −1 on a closed component

    @property
    def _padded(self) -> "Boundary":
        return Boundary(with_standard_length(self.segments), with_standard_length(self.nearby))

    def _away(self, face: Array, points: Array) -> Array:
        """The vector to each point from the nearest point of the boundary."""
        candidates = self.nearby[face]
        away = _from_segments(self.segments[candidates].astype(points.dtype), points[:, None], jnp)
        away = jnp.where(candidates[..., None] < 0, 1e15, away)
        return jnp.take_along_axis(away, dot(away, away).argmin(1)[:, None, None], 1)[:, 0]


def build_boundary(vertices: np.ndarray, faces: np.ndarray, links: np.ndarray) -> Boundary:
    """Find the boundary segments, and for each face the nearest to it and to its neighbours."""
    rim = np.flatnonzero(links & MIRRORED)
    if not rim.size:
        raise ValueError("the mesh is closed, so it has no boundary")
    start, end = (vertices[ends[rim]] for ends in edge_ends(faces))
    segments = np.stack([start, end - start], 1)
    neighbours, centres = (links >> 4).reshape(-1, 3), vertices[faces].mean(1)
    nearest, best = np.full(len(faces), -1), np.full(len(faces), np.inf)
    # Propagate outward from the boundary: each face passes its nearest segment to its neighbours,
    # until no face finds a nearer one.
    frontier, candidates = rim // 3, np.arange(rim.size)
    while frontier.size:
        away = _from_segments(segments[candidates], centres[frontier], np)
        squares = dot(away, away)
        before = best[frontier]
        np.minimum.at(best, frontier, squares)
        improved = (squares < before) & (squares == best[frontier])
        nearest[frontier[improved]] = candidates[improved]
        changed = np.unique(frontier[improved])
        frontier, candidates = neighbours[changed].ravel(), np.repeat(nearest[changed], 3)
    across = nearest[neighbours]
    across.flat[rim] = np.arange(rim.size)
    return Boundary(segments, np.c_[nearest, across].astype(np.int32))


def boundary_of_traced(vertices: Any, faces: Any, links: Array) -> Boundary:
    """`build_boundary` within compiled code, with room for every edge."""
    like = Boundary(
        jax.ShapeDtypeStruct((links.size, 2, 3), vertices.dtype),
        jax.ShapeDtypeStruct((len(faces), 4), np.int32),
    )

    def padded(*arrays: np.ndarray) -> Boundary:
        found = build_boundary(*arrays)
        rows = links.size - len(found.segments)
        return Boundary(np.pad(found.segments, [(0, rows), (0, 0), (0, 0)]), found.nearby)

    return call_on_host(padded, like, lax.stop_gradient(vertices), faces, links)


def _from_segments(segments: Any, points: Any, xp: ModuleType) -> Any:
    """The vector to each point from the nearest point of its segment, in NumPy or JAX (`xp`)."""
    relative, along = points - segments[..., 0, :], segments[..., 1, :]
    square = xp.maximum(dot(along, along), np.finfo(along.dtype).tiny)
    return relative - (xp.clip(dot(relative, along), 0, square) / square)[..., None] * along
