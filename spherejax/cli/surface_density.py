"""The density of walkers on a surface, as a coloured triangle mesh."""

from itertools import permutations
from typing import Any, BinaryIO, NamedTuple

import jax
import numpy as np

from spherejax.spaces.implicit import ImplicitSurface
from spherejax.spaces.mesh import Mesh
from spherejax.spaces.mesh.charts import spread_over_rings
from spherejax.spaces.mesh.locate import locate
from spherejax.spaces.mesh.repair import double_areas
from spherejax.walk.simulate import Run

_CELLS = 36  # along the longest side of the box that an implicit surface is drawn in
_WALKERS_A_PATCH = 150


class Density(NamedTuple):
    vertices: np.ndarray
    faces: np.ndarray
    values: np.ndarray  # at each vertex, per unit area

    def colours(self, values: np.ndarray) -> np.ndarray:
        from matplotlib import colormaps

        return colormaps["viridis"](values / self.values.max())


def surface_density(space: Any, run: Run) -> Density | None:
    """Walkers per unit area near each vertex, or None if no positions were kept."""
    if run.positions is None:
        return None
    if isinstance(space, Mesh):
        vertices, faces = space.vertices, space.faces
        shares = np.asarray(run.barycentric, np.float64).ravel()
        counts = np.bincount(faces[run.faces].ravel(), shares, len(vertices))
    else:
        positions = np.asarray(run.positions, np.float64)
        vertices, faces, counts = _counts_on_implicit(space, positions)
    areas = np.bincount(faces.ravel(), np.repeat(double_areas(vertices, faces) / 6, 3))
    # Average counts and areas alike over enough rings for the noise to be low.
    crowd = (counts**2).sum() / counts.sum()
    rings = int(np.clip(_WALKERS_A_PATCH / crowd / 4, 1, 30))
    counts, areas = (spread_over_rings(faces, amount, rings) for amount in (counts, areas))
    return Density(vertices, faces, counts / np.maximum(areas, 1e-300) / counts.sum())


def write_ply(file: BinaryIO, density: Density) -> None:
    """Binary PLY with a colour and a `density` for each vertex."""
    layout = [("xyz", "<f8", 3), ("rgb", "u1", 3), ("density", "<f4")]
    vertices = np.zeros(len(density.vertices), layout)
    vertices["xyz"], vertices["density"] = density.vertices, density.values
    vertices["rgb"] = 255 * density.colours(density.values)[:, :3]
    faces = np.zeros(len(density.faces), [("count", "u1"), ("corners", "<i4", 3)])
    faces["count"], faces["corners"] = 3, density.faces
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
    file.write("\n".join(lines).encode() + vertices.tobytes() + faces.tobytes())


def _counts_on_implicit(surface: ImplicitSurface, positions: np.ndarray) -> tuple[np.ndarray, ...]:
    """Triangulate the surface round the walkers, and count them by their nearest triangle."""
    low, high = positions.min(0), positions.max(0)
    margin = 0.25 * (high - low).max() or 1.0
    cell = ((high - low).max() + 2 * margin) / _CELLS
    # An irrational shift keeps grid points off the surface's planes of symmetry.
    axes = [
        np.arange(a - margin * 2**0.1, b + margin, cell) for a, b in zip(low, high, strict=True)
    ]
    grid = np.stack(np.meshgrid(*axes, indexing="ij"), -1)
    values = np.asarray(jax.jit(jax.vmap(surface.f))(grid.reshape(-1, 3)), np.float64)
    mesh = Mesh(*_marching_tetrahedra(grid, values))
    face, weights, _ = jax.jit(locate)(mesh, positions[:200_000])
    counts = np.bincount(mesh.faces[face].ravel(), np.ravel(weights), len(mesh.vertices))
    return mesh.vertices, mesh.faces, counts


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
