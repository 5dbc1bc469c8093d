"""A surface made of triangles."""

import os
from collections.abc import Callable
from functools import cached_property
from pathlib import Path
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from spherejax._core.checks import Numbers, is_traced, nan_unless
from spherejax._core.public_api import public_host
from spherejax._xla.compiling import Reused, standard_length, with_standard_length
from spherejax.spaces.base import TOLERANCE, FaceCentres, Floats, Space
from spherejax.spaces.geometry import Geometry
from spherejax.spaces.mesh.boundary import Boundary, boundary_of_traced, build_boundary
from spherejax.spaces.mesh.charts import MIRRORED, Charts, build_charts
from spherejax.spaces.mesh.geometry import MOST_CROSSINGS, MeshGeometry, OnMesh
from spherejax.spaces.mesh.grid import Grid, build_grid
from spherejax.spaces.mesh.interpolation import interpolant
from spherejax.spaces.mesh.loading import read_mesh
from spherejax.spaces.mesh.locate import build_clusters, locate
from spherejax.spaces.mesh.polygons import Polygons, triangulate
from spherejax.spaces.mesh.repair import Given, double_areas, repair
from spherejax.spaces.mesh.topology import components

_LEAVES = "vertices", "faces", "face_areas", "_charts", "_clusters", "_given"


@jax.tree_util.register_pytree_node_class
class Mesh(Space):
    """A triangle mesh. Polygons are split, seams are welded and winding is made outward.

    `vertices`, `faces` and `face_areas` describe the repaired mesh, and `repairs` says in a
    line each what was changed. Boundaries reflect, unless `boundary` is given to `absorb`.

    Args:
        vertices: of shape (n, 3).
        faces: for each, three or more indices of vertices.

    >>> import spherejax as sj
    >>> square = sj.Mesh([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]], [[0, 1, 2, 3]])
    >>> square.face_areas.tolist(), square.n_open_edges, square.repairs
    ([0.5, 0.5], 4, ('split 1 polygons into triangles',))
    """

    dim = 2
    _has_smooth_curvature = False

    @public_host
    def __init__(self, vertices: Numbers, faces: Numbers) -> None:
        if is_traced(vertices, faces):
            raise TypeError("a Mesh is built on the host: build it outside jit, and pass it in")
        points = _checked_vertices(vertices)
        self._build(points, *triangulate(points, _polygons(faces)))

    def _build(self, vertices: np.ndarray, triangles: np.ndarray, notes: list[str]) -> None:
        self.vertices, self.faces, self._given, repaired = repair(vertices, triangles)
        self.face_areas = double_areas(self.vertices, self.faces) / 2
        self._charts, widened = build_charts(self.vertices, self.faces)
        self._clusters = build_clusters(self.vertices[self.faces])
        self.repairs = (*notes, *repaired, *widened)

    def __getstate__(self) -> dict[str, Any]:
        return {name: part for name, part in vars(self).items() if name != "_with_standard_sizes"}

    def __setstate__(self, state: dict[str, Any]) -> None:
        # A pickle from release 0.1 knows only the repaired vertices.
        given = Given(state["faces"], np.arange(len(state["vertices"]), dtype=np.int32))
        vars(self).update({"_given": given} | state)

    @classmethod
    @public_host
    def load(cls, path: str | os.PathLike[str]) -> "Mesh":
        """Read an OBJ, PLY, STL or OFF file, or with an extra a VTK, GIFTI or FreeSurfer one.

        The `vtk` extra reads .vtk, .vtp and .vtu files, and the `mesh` extra cortical surfaces.

        Args:
            path: the file, gzipped or not. Its first bytes or its suffix tell its format.

        >>> import os, spherejax as sj
        >>> with open("corner.obj", "w") as file:
        ...     print("v 0 0 0", "v 1 0 0", "v 0 1 0", "f 1 2 3", sep=os.linesep, file=file)
        >>> sj.Mesh.load("corner.obj").face_areas.tolist()
        [0.5]
        """
        mesh = object.__new__(cls)
        mesh._build(*read_mesh(Path(path)))
        return mesh

    def __repr__(self) -> str:
        return "the mesh"

    def tree_flatten(self) -> tuple[list[Any], tuple[Any, ...]]:
        return [getattr(self, name) for name in _LEAVES], (self.repairs, self._is_open)

    @classmethod
    def tree_unflatten(cls, static: tuple[Any, ...], leaves: list[Any]) -> "Mesh":
        mesh = object.__new__(cls)
        vars(mesh).update(zip(_LEAVES, leaves, strict=True), repairs=static[0], _is_open=static[1])
        return mesh

    @property
    def _padded(self) -> "Mesh":
        """For compiled code that only looks faces up, so that meshes of like size share it."""
        is_padded = self._given is None  # the copy leaves out what only the host needs
        return self if is_padded else self._with_standard_sizes

    @cached_property
    def _with_standard_sizes(self) -> "Mesh":
        count, (*tables, forks) = standard_length(len(self.faces)), self._charts
        tables = [with_standard_length(a, len(a) // len(self.faces) * count) for a in tables]
        leaves = [
            with_standard_length(self.vertices, max(count, standard_length(len(self.vertices)))),
            with_standard_length(self.faces, count),
            None,
            Charts._make([*tables, jax.tree.map(with_standard_length, forks)]),
            self._clusters.padded_for(count),
            None,
        ]
        return self.tree_unflatten(((), self._is_open), leaves)

    @cached_property
    def boundary(self) -> Boundary:
        """The open edges, as a region for `simulate(absorb=...)`."""
        if is_traced(self):
            raise TypeError("a mesh's boundary is found on the host: take it outside jit")
        arrays = self.vertices, self.faces, self._charts.links
        return build_boundary(*map(np.asarray, arrays))

    @public_host
    def interpolate(self, values: Numbers) -> Callable[[Numbers], Array]:
        """A function of x that has these values at the vertices, and is linear on each face.

        It can be a `potential`, a `diffusivity`, a `decay` or a region. It takes points with any
        leading axes, and returns their float type. Beside the mesh it has the value of the nearest
        point. It has derivatives in `values`, and in x along the face.

        Args:
            values: one finite number for each vertex that the mesh was given, in that order, or
                for each row of `vertices`.

        >>> import jax, jax.numpy as jnp, spherejax as sj
        >>> square = sj.Mesh([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]], [[0, 1, 2, 3]])
        >>> ramp = square.interpolate([0, 2, 2, 0])
        >>> print(f"{ramp([0.25, 0.5, 0]):.2f} {jax.grad(ramp)(jnp.zeros(3))[0]:.2f}")
        0.50 2.00
        """
        return interpolant(self, values)

    @cached_property
    def _grid(self) -> Grid:
        return build_grid(np.asarray(self.vertices)[np.asarray(self.faces)])

    @property
    def origin(self) -> np.ndarray:
        """A place to start: the middle of the highest face of the largest piece."""
        pieces, centres = self._components(), np.asarray(self.vertices)[self.faces].mean(1)
        centres = centres[pieces == np.bincount(pieces, self.face_areas).argmax()]
        return centres[centres[:, 2].argmax()]

    def _components(self) -> np.ndarray:
        """For each face, the lowest index of a face in its connected component."""
        links = np.asarray(self._charts.links)
        return components(len(self.faces), np.arange(links.size) // 3, links >> 4)

    @property
    def n_open_edges(self) -> int:
        """The number of edges that have a face on one side only."""
        return int(np.count_nonzero(self._charts.links & MIRRORED))

    @cached_property
    def _is_open(self) -> bool:
        return self.n_open_edges > 0

    @property
    def _width(self) -> int:
        return 3

    def _geometry(self, scale: Array) -> MeshGeometry:
        return MeshGeometry(self, scale)

    def _why_lost(self, x: Floats) -> str:
        return f"one step crossed {MOST_CROSSINGS:,} edges, so use more steps"

    def _reflecting_boundary(self) -> Boundary | None:
        if self._is_open and is_traced(self):
            return boundary_of_traced(self.vertices, self.faces, self._charts.links)
        return self.boundary if self._is_open else None

    def _face_centres(self, dtype: Any) -> FaceCentres:
        corners, count = np.asarray(self.vertices)[np.asarray(self.faces)], len(self.faces)
        radii = np.linalg.norm(corners - corners.mean(1, keepdims=True), axis=2).max(1)
        faces, thirds = np.arange(count, dtype=np.int32), np.full(count, 1 / 3, dtype)
        middles: Any = faces, (thirds,) * 3, np.zeros(count, bool)
        return FaceCentres(OnMesh(*middles), radii, self._components())

    def _longest_step(self) -> float:
        return float(np.sum(self.face_areas)) / 4

    def _uniform_points(self, key: Array, count: int) -> Array:
        return self._points(*_uniform_on_faces(key, count, self))

    def _uniform_position(self, key: Array, count: int, geometry: Geometry) -> OnMesh:
        face, weights = _uniform_on_faces(key, count, self)
        return OnMesh(face, tuple(weights.T), jnp.zeros(count, bool))

    def _owns(self, boundary: Boundary) -> bool:
        return len(self.faces) == len(boundary.nearby)

    def _defining_data(self) -> dict[str, Any]:
        return {"vertices": self.vertices, "faces": self.faces}

    def _offset(self, x: Any) -> Array:
        return _located(self, x)[2]

    def _why_not_a_point(self, row: np.ndarray) -> str:
        if not np.isfinite(row).all():
            return "which is not finite"
        return "which is not on the mesh: put it there with space.project"

    def _project(self, x: Array) -> Array:
        return self._points(*locate(self, x)[:2])

    def _locate_accepted(self, x: Array) -> tuple[Array, Array]:
        face, weights, offset = _located(self, x)
        return face, nan_unless((offset <= TOLERANCE)[..., None], weights)

    def _points(self, face: Array, weights: Array) -> Array:
        a, b, c = (self.vertices[self.faces[face, i]].astype(weights.dtype) for i in range(3))
        return a + weights[..., 1:2] * (b - a) + weights[..., 2:] * (c - a)


@Reused
def _located(mesh: Mesh, x: Array) -> tuple[Array, Array, Array]:
    """Faces, weights, and the distances relative to the size of the mesh, less rounding."""
    face, weights, distance = locate(mesh, x)
    size = jnp.linalg.norm(mesh._clusters.high.max(0) - mesh._clusters.low.min(0))
    return face, weights, (distance - 4 * jnp.finfo(x.dtype).eps * abs(x).max(-1)) / size


def _uniform_on_faces(key: Array, n_points: int, mesh: Mesh) -> tuple[Array, Array]:
    face_key, weight_key = jax.random.split(key)
    # In whole numbers the running total is exact, which in float32 it is not for many faces.
    shares = jnp.round(mesh.face_areas / mesh.face_areas.sum() * 2.0**30).astype(jnp.int32)
    totals = jnp.cumsum(shares, dtype=jnp.int32)
    picks = jax.random.randint(face_key, (n_points,), 0, totals[-1], jnp.int32)
    weights = jax.random.exponential(weight_key, (n_points, 3)) + 1e-20
    return jnp.searchsorted(totals, picks, side="right"), weights / weights.sum(-1, keepdims=True)


def _checked_vertices(vertices: Numbers) -> np.ndarray:
    array = np.asarray(vertices, np.float64)
    if array.ndim != 2 or array.shape[1] != 3:
        raise ValueError(f"vertices must have the shape (n, 3), got {array.shape}")
    return array


def _polygons(faces: Numbers) -> Polygons:
    """The faces, those with fewer corners first."""
    if isinstance(faces, list | tuple) and all(hasattr(face, "__len__") for face in faces):
        sizes = sorted(set(map(len, faces)))
        groups = [np.array([face for face in faces if len(face) == size]) for size in sizes]
    else:
        groups = [np.asarray(faces)]
    if not groups or any(g.ndim != 2 or g.shape[1] < 3 or not len(g) for g in groups):
        raise ValueError("faces must list at least one face, each of three or more vertex indices")
    if any(g.dtype.kind not in "iuf" or (g != np.round(g)).any() for g in groups):
        raise TypeError("faces must hold whole numbers: the indices of vertices")
    return Polygons(*map(np.concatenate, zip(*map(Polygons.alike, groups), strict=True)))
