"""The nearest point of a mesh, by a best-first search of about √faces bounding boxes."""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from spherejax._core.vectors import dot
from spherejax._xla.platforms import in_batches

_POINTS_AT_ONCE = 256  # on a CPU
_FACES_AT_ONCE = 2**24  # on an accelerator


class Clusters(NamedTuple):
    """Groups of nearby faces, with the corners `low` and `high` of each group's bounding box."""

    members: Any  # face indices, with one row for each cluster
    low: Any
    high: Any

    def padded_for(self, n_faces: int) -> "Clusters":
        """With one shape for all meshes of `n_faces` / 2 to `n_faces`. Added boxes are empty."""
        rows, fewest = (2 ** int(math.log2(count) / 2) for count in (n_faces, n_faces / 2))
        columns = max(-(-n_faces // fewest), self.members.shape[1])
        added = [(0, rows - len(self.members)), (0, columns - self.members.shape[1])]
        low, high = (
            np.pad(corner, [added[0], (0, 0)], constant_values=far)
            for corner, far in ((self.low, np.inf), (self.high, -np.inf))
        )
        return Clusters(np.pad(self.members, added, "edge"), low, high)


def build_clusters(corners: np.ndarray) -> Clusters:
    """Group the faces into about √faces clusters, by median splits along the longest axis."""
    depth = int(math.log2(len(corners)) / 2)
    size = -(-len(corners) // 2**depth)
    members, centres = np.resize(np.arange(len(corners)), (1, size * 2**depth)), corners.mean(1)
    for _ in range(depth):
        spots = centres[members]
        longest = np.ptp(spots, axis=1).argmax(1)
        along = np.take_along_axis(spots, longest[:, None, None], 2)[..., 0]
        order = along.argpartition(along.shape[1] // 2, axis=1)
        members = np.take_along_axis(members, order, 1).reshape(2 * len(members), -1)
    low, high = corners.min(1)[members].min(1), corners.max(1)[members].max(1)
    return Clusters(members.astype(np.int32), low, high)


def locate(mesh: Any, points: Array) -> tuple[Array, Array, Array]:
    """The face, barycentric weights and distance of the mesh's point nearest to each point."""
    clusters, dtype = mesh._clusters, points.dtype

    def one(point: Array) -> tuple[Array, Array, Array]:
        fixed = lax.stop_gradient(point)
        outside = jnp.maximum(jnp.maximum(clusters.low - fixed, fixed - clusters.high), 0)

        def visit(search: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            bounds, best, face = search
            cluster = bounds.argmin()
            members = clusters.members[cluster]
            squares = nearest_among(mesh, members, fixed)[1]
            face = jnp.where(squares.min() < best, members[squares.argmin()], face)
            bounds = jnp.where(jnp.arange(len(bounds)) == cluster, jnp.inf, bounds)
            return bounds, jnp.minimum(best, squares.min()), face

        start = dot(outside, outside).astype(dtype), jnp.array(jnp.inf, dtype), jnp.int32(0)
        face = lax.while_loop(lambda search: search[0].min() < search[1], visit, start)[2]
        weights, square = nearest_among(mesh, face, point)
        return face, weights, jnp.sqrt(square)

    most = _FACES_AT_ONCE // clusters.members.shape[1]
    found = in_batches(jax.vmap(one), points.reshape(-1, 3), _POINTS_AT_ONCE, most)
    face, weights, distance = (a.reshape(points.shape[:-1] + a.shape[1:]) for a in found)
    return face, weights, distance


def nearest_among(mesh: Any, faces: Array, point: Array) -> tuple[Array, Array]:
    """For each of these faces, the weights of its nearest point, and the squared distance."""
    relative = point - mesh.vertices[mesh.faces[faces, 0]].astype(point.dtype)
    axes, shapes = (a[faces].astype(point.dtype) for a in (mesh._charts.axes, mesh._charts.shapes))
    return _nearest_on_faces(relative, axes, shapes)


def _nearest_on_faces(relative: Array, axes: Array, shapes: Array) -> tuple[Array, Array]:
    """The barycentric weights and squared distance of each face's nearest point.

    `relative` is the offset of the query point from the face's corner 0.
    """
    x, y = dot(relative, axes[..., 0, :]), dot(relative, axes[..., 1, :])
    above = dot(relative, jnp.cross(axes[..., 0, :], axes[..., 1, :]))
    base, apex, height = (shapes[..., i] for i in range(3))

    def on_side(x0: Array | int, y0: Array | int, dx: Array, dy: Array | int) -> Array:
        return jnp.clip(((x - x0) * dx + (y - y0) * dy) / (dx * dx + dy * dy), 0, 1)

    def squared_distance(second: Array, third: Array) -> Array:
        return (second * base + third * apex - x) ** 2 + (third * height - y) ** 2

    far = on_side(base, 0, apex - base, height)
    second, third = 1 - far, far
    for side in (on_side(0, 0, base, 0), 0 * x), (0 * x, on_side(0, 0, apex, height)):
        closer = squared_distance(*side) < squared_distance(second, third)
        second, third = jnp.where(closer, side[0], second), jnp.where(closer, side[1], third)
    within = (x - apex * y / height) / base, y / height
    inside = (jnp.minimum(*within) >= 0) & (within[0] + within[1] <= 1)
    square = above**2 + jnp.where(inside, 0, squared_distance(second, third))
    second, third = jnp.where(inside, within[0], second), jnp.where(inside, within[1], third)
    return jnp.stack([jnp.maximum(1 - second - third, 0), second, third], -1), square
