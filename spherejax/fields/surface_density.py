"""The density of points on a surface, as a coloured triangle mesh."""

import os
from itertools import permutations
from typing import Any, NamedTuple

import jax
import numpy as np

from spherejax._core.checks import Numbers, as_floats, require
from spherejax._core.files import atomic_write
from spherejax.spaces.implicit import ImplicitSurface
from spherejax.spaces.mesh import Mesh
from spherejax.spaces.mesh.charts import spread_over_rings
from spherejax.spaces.mesh.locate import locate

_CELLS = 36  # along the longest side of the box that an implicit surface is drawn in
_POINTS_A_PATCH = 150
_MOST_LOCATED = 200_000


class SurfaceDensity(NamedTuple):
    """Points per unit area on a mesh or an implicit surface, for `sj.plot.density` or a viewer.

    Attributes:
        vertices, faces: the mesh, or a triangulation of the surface round the points.
        values: the density at each vertex. Its integral is 1.

    >>> import jax, spherejax as sj
    >>> box = sj.Mesh([[0, 0, 0], [2, 0, 0], [2, 1, 0], [0, 1, 0]], [[0, 1, 2, 3]])
    >>> points = sj.sample_uniform(jax.random.key(0), 10_000, space=box)
    >>> sj.fields.SurfaceDensity.of(points, box).values.round(1)
    array([0.5, 0.5, 0.5, 0.5])
    """

    vertices: np.ndarray
    faces: np.ndarray
    values: np.ndarray

    @classmethod
    def of(
        cls, points: Numbers, space: Any, *, faces: Numbers = None, barycentric: Numbers = None
    ) -> "SurfaceDensity":
        """Share each point among the corners of its triangle, and average over a few rings.

        Args:
            points: one a row, such as `run.positions`.
            space: the `Mesh` or `ImplicitSurface` that they lie on.
            faces, barycentric: on a mesh, those of a run, which spare the search for each point.

        >>> import jax, spherejax as sj
        >>> box = sj.Mesh([[0, 0, 0], [2, 0, 0], [2, 1, 0], [0, 1, 0]], [[0, 1, 2, 3]])
        >>> points = sj.sample_uniform(jax.random.key(0), 10_000, space=box)
        >>> sj.fields.SurfaceDensity.of(points, box).values.shape
        (4,)
        """
        if not isinstance(space, Mesh | ImplicitSurface):
            raise TypeError(
                f"space must be a Mesh or an ImplicitSurface, got {space}: use sj.kernel_density"
            )
        points = np.asarray(as_floats(points=points)[0], np.float64)
        if points.ndim != 2 or points.shape[1] != 3 or not len(points):
            raise ValueError(
                f"points must have one row of x, y, z a point, got shape {points.shape}"
            )
        require("points", points, np.isfinite, "finite")
        mesh = space if isinstance(space, Mesh) else _triangulated(space, points)
        if mesh is not space or faces is None or barycentric is None:
            some = points[:: -(-len(points) // _MOST_LOCATED)]
            faces, barycentric, _ = jax.jit(locate)(mesh, some)
        vertices, corners = mesh.vertices, mesh.faces
        shares = np.asarray(barycentric, np.float64).ravel()
        counts = np.bincount(corners[faces].ravel(), shares, len(vertices))
        areas = np.bincount(corners.ravel(), np.repeat(mesh.face_areas / 3, 3))
        # Average counts and areas alike over enough rings for the noise to be low.
        crowd = (counts**2).sum() / counts.sum()
        rings = int(np.clip(_POINTS_A_PATCH / crowd / 4, 1, 30))
        counts, areas = (spread_over_rings(corners, amount, rings) for amount in (counts, areas))
        return cls(vertices, corners, counts / np.maximum(areas, 1e-300) / counts.sum())

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a binary PLY file atomically, with a colour and a `density` for each vertex.

        Args:
            path: the file.

        >>> import numpy as np, spherejax as sj
        >>> flat = sj.fields.SurfaceDensity(np.eye(3), np.array([[0, 1, 2]]), np.ones(3))
        >>> flat.save("density.ply")
        """
        layout = [("xyz", "<f8", 3), ("rgb", "u1", 3), ("density", "<f4")]
        vertices = np.zeros(len(self.vertices), layout)
        vertices["xyz"], vertices["density"] = self.vertices, self.values
        vertices["rgb"] = 255 * self._colours(self.values)[:, :3]
        faces = np.zeros(len(self.faces), [("count", "u1"), ("corners", "<i4", 3)])
        faces["count"], faces["corners"] = 3, self.faces
        lines = [
            "ply",
            "format binary_little_endian 1.0",
            "comment spherejax.density version 1",
            f"element vertex {len(vertices)}",
            *(f"property double {axis}" for axis in "xyz"),
            *(f"property uchar {colour}" for colour in ("red", "green", "blue")),
            "property float density",
            f"element face {len(faces)}",
            "property list uchar int vertex_indices",
            "end_header\n",
        ]
        with atomic_write(path) as file:
            file.write("\n".join(lines).encode() + vertices.tobytes() + faces.tobytes())

    def _colours(self, values: np.ndarray) -> np.ndarray:
        from matplotlib import colormaps

        return colormaps["viridis"](values / self.values.max())


def _triangulated(surface: ImplicitSurface, positions: np.ndarray) -> Mesh:
    """The surface round these points."""
    low, high = positions.min(0), positions.max(0)
    margin = 0.25 * (high - low).max() or 1.0
    cell = ((high - low).max() + 2 * margin) / _CELLS
    # An irrational shift keeps grid points off the surface's planes of symmetry.
    axes = [
        np.arange(a - margin * 2**0.1, b + margin, cell) for a, b in zip(low, high, strict=True)
    ]
    grid = np.stack(np.meshgrid(*axes, indexing="ij"), -1)
    values = np.asarray(jax.jit(jax.vmap(surface.f))(grid.reshape(-1, 3)), np.float64)
    return Mesh(*_marching_tetrahedra(grid, values))


def _marching_tetrahedra(grid: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The zeros of the linear interpolant on six tetrahedra a cube, as a soup of triangles."""
    index = np.arange(values.size).reshape(grid.shape[:3])
    strides = index[1, 0, 0], index[0, 1, 0], index[0, 0, 1]
    offsets = [np.cumsum([0, *order]) for order in permutations(strides)]
    tetrahedra = (index[:-1, :-1, :-1].reshape(-1, 1, 1) + np.array(offsets)).reshape(-1, 4)
    tetrahedra = np.take_along_axis(tetrahedra, values[tetrahedra].argsort(1), 1)
    negatives = (values[tetrahedra] < 0).sum(1)
    # With corners sorted by value, the edges that each triangle cuts depend on the count alone.
    cuts = [
        (1, [(0, 1), (0, 2), (0, 3)]),
        (2, [(0, 2), (0, 3), (1, 3)]),
        (2, [(0, 2), (1, 3), (1, 2)]),
        (3, [(0, 3), (1, 3), (2, 3)]),
    ]
    edges = np.concatenate([tetrahedra[negatives == n][:, cut] for n, cut in cuts]).reshape(-1, 2)
    (below, above), points = values[edges].T, grid.reshape(-1, 3)[edges]
    vertices = points[:, 0] + (below / (below - above))[:, None] * (points[:, 1] - points[:, 0])
    return vertices, np.arange(len(vertices)).reshape(-1, 3)
