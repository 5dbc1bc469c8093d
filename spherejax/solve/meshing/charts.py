"""The spaces that the solver takes: the map from flat cells onto each, and its first mesh."""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from spherejax._core.checks import is_traced
from spherejax.solve.meshing.cells import Cells, refined
from spherejax.solve.meshing.marching import triangulated
from spherejax.solve.vectors import norm, unit
from spherejax.spaces.angles import Angles, wrapped
from spherejax.spaces.base import Space
from spherejax.spaces.implicit import ImplicitSurface
from spherejax.spaces.mesh import Mesh
from spherejax.spaces.mesh.fans import fans
from spherejax.spaces.mesh.topology import rings
from spherejax.spaces.sphere import Sphere

FEWEST_CELLS = 128


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Chart:
    """The chart of a triangle mesh, whose cells are the surface itself."""

    is_smooth: ClassVar[bool] = False

    def point(self, flat: Array) -> Array:
        return flat

    def embedded(self, x: Array) -> Array:
        """Coordinates that have no seam, in which nearby points are near."""
        return x

    def to_balls(self, x: Array, centers: Array, radii: Array) -> Array:
        """Lower bounds on how far a point is outside balls, and negative inside them."""
        return norm(x - centers) - radii

    def smallest_radii(self, radii: Array) -> Array:
        """Of each ball or of its outside."""
        return radii


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Radial(Chart):
    is_smooth: ClassVar[bool] = True

    def point(self, flat: Array) -> Array:
        return unit(flat)

    def to_balls(self, x: Array, centers: Array, radii: Array) -> Array:
        """2·sin((θ − radius)/2), from the two chords, which is accurate at both poles."""
        near, far = norm(x - unit(centers)), norm(x + unit(centers))
        return near * jnp.cos(radii / 2) - far * jnp.sin(radii / 2)

    def smallest_radii(self, radii: Array) -> Array:
        return jnp.minimum(radii, math.pi - radii)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Periodic(Chart):
    is_smooth: ClassVar[bool] = True

    def point(self, flat: Array) -> Array:
        return wrapped(flat)

    def embedded(self, x: Array) -> Array:
        return jnp.concatenate([jnp.cos(x), jnp.sin(x)], -1)

    def to_balls(self, x: Array, centers: Array, radii: Array) -> Array:
        return norm(wrapped(x - centers)) - radii


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Projection(Chart):
    surface: ImplicitSurface
    is_smooth: ClassVar[bool] = True

    def point(self, flat: Array) -> Array:
        return self.surface._newton(flat, 5)


def chart_of(space: Space) -> Chart:
    """The space must have been made ready for float64."""
    if isinstance(space, Mesh):
        return Chart()
    if isinstance(space, ImplicitSurface):
        return Projection(space)
    if isinstance(space, Sphere | Angles) and space.dim <= 2:
        return Periodic() if isinstance(space, Angles) else Radial()
    raise ValueError(
        "space must be a Sphere or Angles of dimension 1 or 2, a Mesh or a closed implicit "
        f"surface, got {space}: there, use walkers, with sj.simulate or sj.first_passage"
    )


def first_cells(space: Space, points: list[Any]) -> Cells:
    """`points` are on the space, and tell which piece of an implicit surface is meant."""
    if isinstance(space, Mesh):
        cells = _of_mesh(space)
    elif isinstance(space, ImplicitSurface):
        vertices, faces = triangulated(space, points)
        cells = Cells.closed(vertices[faces], faces)
    elif space.dim == 1:
        steps = np.arange(FEWEST_CELLS)[:, None] + [0, 1]
        angles = (steps * (math.tau / FEWEST_CELLS) - math.pi)[..., None]
        on_circle = np.concatenate([np.cos(angles), np.sin(angles)], -1)
        corners = angles if isinstance(space, Angles) else on_circle
        cells = Cells.closed(corners, steps % FEWEST_CELLS)
    else:
        cells = _of_torus(8) if isinstance(space, Angles) else _of_sphere(4)
    return with_at_least(cells, FEWEST_CELLS)


def with_at_least(cells: Cells, count: int) -> Cells:
    """Split the largest cells until there are this many."""
    while len(cells.vertices) < count:
        cells, _ = refined(cells, 0.9 * cells.sizes.max(), count)
    return cells


def _of_mesh(mesh: Mesh) -> Cells:
    if is_traced(mesh):
        raise TypeError(
            "a mesh is subdivided on the host, so space cannot be traced: let your function close "
            "over the mesh"
        )
    faces = np.asarray(mesh.faces)
    following, n_faces = rings(faces)
    corners = np.asarray(mesh.vertices, float)[faces]
    return Cells(corners, fans(faces, following), n_faces.reshape(-1, 3) == 1)


def _squares(count: int) -> np.ndarray:
    """The corners of the triangles of a square grid, as pairs of whole numbers."""
    lowest = np.indices((count, count)).reshape(2, -1).T
    halves = np.array([[[0, 0], [1, 0], [0, 1]], [[1, 1], [0, 1], [1, 0]]])
    return (lowest[:, None, None] + halves).reshape(-1, 3, 2)


def _of_torus(count: int) -> Cells:
    steps = _squares(count)
    return Cells.closed(steps * (math.tau / count) - math.pi, steps % count @ [count, 1])


def _of_sphere(count: int) -> Cells:
    """A subdivided octahedron. Its edges lie in the coordinate planes, where kinks often do."""
    steps = _squares(count)
    steps = steps[steps.sum(2).max(1) <= count]
    octant = np.concatenate([steps, count - steps.sum(2, keepdims=True)], 2)
    signs = 1 - 2 * np.indices((2, 2, 2)).reshape(3, -1).T
    steps = (signs[:, None, None] * octant).reshape(-1, 3, 3)
    vertices = np.unique(steps.reshape(-1, 3), axis=0, return_inverse=True)[1].reshape(-1, 3)
    even = np.sin(steps * (math.pi / 2 / count))  # this spaces the vertices almost evenly
    return Cells.closed(even / np.linalg.norm(even, axis=2, keepdims=True), vertices)
