"""The density of points on a surface, as a coloured triangle mesh."""

import os
from itertools import permutations
from typing import Any, NamedTuple

import jax
import numpy as np

from spherejax._core.checks import Numbers, as_count, as_floats, require
from spherejax._core.masked_arrays import masked_rows_left_out
from spherejax._core.public_api import public_host
from spherejax.io.files import atomic_write
from spherejax.io.meshes.ply import triangle_ply_bytes
from spherejax.io.meshes.vtk_writer import vtk_bytes
from spherejax.spaces.implicit import ImplicitSurface
from spherejax.spaces.mesh import Mesh
from spherejax.spaces.mesh.charts import spread_over_rings
from spherejax.spaces.mesh.locate import locate
from spherejax.spaces.mesh.topology import edge_ends, rings

_CELLS = 36  # along the longest side of the box that an implicit surface is drawn in
_POINTS_PER_PATCH = 150
_MAX_LOCATED = 200_000
_FORMAT = "spherejax.density version 2"


class SurfaceDensity(NamedTuple):
    """Points per unit area on a mesh or an implicit surface, for `sj.plot.density` or a viewer.

    Attributes:
        vertices, faces: the mesh, or a triangulation of the surface round the points.
        values: the density at each vertex. Its integral is 1, or the share that survived.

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
    @public_host
    @masked_rows_left_out("points", "faces", "barycentric")
    def of(
        cls,
        points: Numbers,
        space: Any,
        *,
        faces: Numbers = None,
        barycentric: Numbers = None,
        n_walkers: int | None = None,
        rim_absorbs: bool = False,
    ) -> "SurfaceDensity":
        """Share each point among the corners of its triangle, and average over a few rings.

        Args:
            points: one a row, such as `run.positions`.
            space: the `Mesh` or `ImplicitSurface` that they lie on.
            faces, barycentric: on a mesh, those of a run, so that points need not be located.
            n_walkers: if the points are the survivors of a walk, the number that started.
            rim_absorbs: the mesh's boundary was a trap, so the density there is 0.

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
            some = points[:: -(-len(points) // _MAX_LOCATED)]
            faces, barycentric, _ = jax.jit(locate)(mesh, some)
        vertices, corners = mesh.vertices, mesh.faces
        shares = np.asarray(barycentric, np.float64).ravel()
        counts = np.bincount(corners[faces].ravel(), shares, len(vertices))
        areas = np.bincount(corners.ravel(), np.repeat(mesh.face_areas / 3, 3))
        survived = len(points) / as_count("n_walkers", n_walkers or len(points), len(points))
        share, inside = survived / counts.sum(), np.ones(len(vertices))
        if rim_absorbs:
            inside[np.stack(edge_ends(corners))[:, rings(corners)[1] == 1]] = 0
        # Average counts and areas alike over enough rings for the noise to be low.
        points_per_vertex = (counts**2).sum() / counts.sum()
        for _ in range(
            int(
                np.clip(
                    _POINTS_PER_PATCH / points_per_vertex / 4,
                    points_per_vertex < _POINTS_PER_PATCH,
                    30,
                )
            )
        ):
            counts, areas = (spread_over_rings(corners, a, 1) for a in (inside * counts, areas))
        return cls(vertices, corners, share * inside * counts / np.maximum(areas, 1e-300))

    @public_host
    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the mesh with a `density` at each vertex, atomically.

        Args:
            path: a .vtk file for ParaView. Any other is a binary PLY file with colours, whose
                density MeshLab shows as the vertices' quality.

        >>> import numpy as np, spherejax as sj
        >>> flat = sj.fields.SurfaceDensity(np.eye(3), np.array([[0, 1, 2]]), np.ones(3))
        >>> flat.save("density.ply")
        """
        if os.fspath(path).lower().endswith(".vtk"):
            # VTK's PLY reader keeps no property but colours, normals and texture coordinates.
            data = vtk_bytes(self.vertices, self.faces, "density", self.values, _FORMAT)
        else:
            data = triangle_ply_bytes(self._ply_properties(), self.faces, _FORMAT)
        with atomic_write(path) as file:
            file.write(data)

    def _ply_properties(self) -> dict[str, np.ndarray]:
        colours, density = (
            self._scale().to_rgba(self.values, bytes=True),
            np.asarray(self.values, "f4"),
        )
        vertex = dict(zip("xyz", np.asarray(self.vertices, float).T, strict=True))
        vertex |= dict(zip(("red", "green", "blue"), colours.T, strict=False))
        # MeshLab's filters and shaders use a scalar property only if it is named "quality".
        return vertex | {"density": density, "quality": density}

    def _scale(self) -> Any:
        """The colour scale. It is pale at zero density, which often covers most of the surface."""
        from matplotlib.cm import ScalarMappable
        from matplotlib.colors import Normalize

        return ScalarMappable(Normalize(0, self.values.max() or 1), "YlOrRd")

    def _nearest(self, point: Any) -> np.ndarray:
        """The point, or if it is off the surface the vertex nearest to it."""
        distances = np.linalg.norm(self.vertices - point, axis=1)
        around = self.vertices[self.faces[(self.faces == distances.argmin()).any(1)]]
        is_near = distances.min() <= np.ptp(around, axis=(0, 1)).max()
        return np.asarray(point) if is_near else self.vertices[distances.argmin()]


def _triangulated(surface: ImplicitSurface, positions: np.ndarray) -> Mesh:
    """Triangulate the part of the surface that surrounds these points."""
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
