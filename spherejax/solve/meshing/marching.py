"""A coarse triangulation of a closed implicit surface, by marching tetrahedra.

It need only be close enough that projecting it onto the surface is one to one.
"""

from itertools import permutations
from typing import Any

import jax
import numpy as np
from jax import Array

from spherejax.solve.chunks import for_each
from spherejax.spaces.implicit import ImplicitSurface
from spherejax.spaces.mesh.repair import face_normals
from spherejax.spaces.mesh.topology import components, edge_ends, rings

_MOST_CUBES = 30_000
_SMOOTHINGS = 6
_LEAST_COSINE = 0.8  # between a triangle's normal and the surface's at its corners
_CUBE = np.indices((2, 2, 2)).reshape(3, -1).T
_NEIGHBOURS = np.r_[np.eye(3, dtype=int), -np.eye(3, dtype=int)]
# Kuhn's six tetrahedra, each a path along the cube's edges from its first corner to its last.
_TETRAHEDRA = np.array([np.cumsum([0, *order]) for order in permutations([4, 2, 1])])
# For each number of corners inside, listed first: the edges that each triangle has a vertex on.
_TRIANGLES = {
    1: [[(0, 1), (0, 2), (0, 3)]],
    2: [[(0, 2), (0, 3), (1, 3)], [(0, 2), (1, 3), (1, 2)]],
    3: [[(0, 3), (1, 3), (2, 3)]],
}


def triangulated(surface: ImplicitSurface, points: list[Any]) -> tuple[np.ndarray, np.ndarray]:
    """The vertices and faces of the piece of the surface that holds the first of these points."""
    guesses = np.r_[np.reshape(points, (-1, 3)), np.cos(np.arange(48.0) ** 2).reshape(-1, 3)]
    found, _, curvatures = for_each(_on_surface, surface, guesses)
    if not (is_found := np.isfinite(found).all(1)).any():
        raise ValueError("no point of the implicit surface was found: give it an origin")
    seed, curvature = found[is_found][0], curvatures[is_found][0]
    width = 1.3 / max(curvature, 1 / (np.linalg.norm(seed) or 1))
    while True:
        lowest = seed - width * np.array([0.37, 0.53, 0.61])
        cubes, values = _cubes_crossed(surface, lowest, width)
        if len(cubes):
            vertices, faces = _faces(cubes, values)
            vertices, normals = _evened(surface, lowest + width * vertices, faces)
            faces = _piece_at(seed, vertices, faces)
            if _is_faithful(vertices, normals, faces):
                return vertices, faces
        width *= 0.8


def _evened(
    surface: ImplicitSurface, vertices: np.ndarray, faces: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Laplacian smoothing along the surface, which opens the slivers. Also return the normals."""
    start, end = edge_ends(faces)
    for _ in range(_SMOOTHINGS):
        around = np.stack([np.bincount(start, x[end]) for x in vertices.T], 1)
        vertices = 0.3 * vertices + 0.7 * around / np.bincount(start)[:, None]
        vertices, normals, _ = for_each(_on_surface, surface, vertices)
    return vertices, normals


def _on_surface(surface: ImplicitSurface, x: Array) -> tuple[Array, Array, Array]:
    x = surface._newton(x, 40)
    is_there = surface._distance_to_surface(x) <= 1e-9 * (abs(x).max() + 1e-30)
    return jax.numpy.where(is_there, x, np.nan), surface._normal(x), surface._largest_curvature(x)


def _value(surface: ImplicitSurface, x: Array) -> Array:
    return surface._value(x)


def _keys(steps: np.ndarray) -> np.ndarray:
    return (steps + 2**19) @ np.array([2**40, 2**20, 1])


def _cubes_crossed(
    surface: ImplicitSurface, lowest: np.ndarray, width: float
) -> tuple[np.ndarray, np.ndarray]:
    """Follow the surface from the grid's first cube. Also return f at the corners of each cube."""
    front, seen = np.indices((3, 3, 3)).reshape(3, -1).T - 1, set[int]()
    cubes, values = [], []
    while len(front):
        seen.update(_keys(front).tolist())
        corners = lowest + width * (front[:, None] + _CUBE).reshape(-1, 3)
        found = for_each(_value, surface, corners).reshape(-1, 8)
        is_crossed = (found < 0).any(1) & ~(found < 0).all(1)
        cubes.append(front[is_crossed])
        values.append(np.nan_to_num(found[is_crossed], nan=1, posinf=1e30, neginf=-1e30))
        if sum(map(len, cubes)) > _MOST_CUBES:
            raise ValueError(
                "the implicit surface is not closed, or has detail too fine for its size: use "
                "walkers, with sj.simulate or sj.first_passage, or pass a Mesh of a part of it"
            )
        front = np.unique((cubes[-1][:, None] + _NEIGHBOURS).reshape(-1, 3), axis=0)
        front = front[[key not in seen for key in _keys(front).tolist()]]
    return np.concatenate(cubes), np.concatenate(values)


def _faces(cubes: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Vertices in units of the grid, and faces whose normals point towards positive f."""
    steps = (cubes[:, None] + _CUBE)[:, _TETRAHEDRA].reshape(-1, 4, 3)
    values = values[:, _TETRAHEDRA].reshape(-1, 4)
    order, inside = np.argsort(values, 1), (values < 0).sum(1)
    steps = np.take_along_axis(steps, order[..., None], 1)
    values = np.take_along_axis(values, order, 1)
    ends, levels = (
        np.concatenate([a[inside == n][:, t] for n, ts in _TRIANGLES.items() for t in np.array(ts)])
        for a in (steps, values)
    )
    middles, outward = ends.mean(2), ends[:, 0, 1] - ends[:, 0, 0]
    is_backward = (face_normals(middles) * outward).sum(1) < 0
    ends[is_backward], levels[is_backward] = ends[is_backward, ::-1], levels[is_backward, ::-1]
    ends, levels = ends.reshape(-1, 2, 3), levels.reshape(-1, 2)
    share = levels[:, :1] / (levels[:, :1] - levels[:, 1:])
    points, keys = ends[:, 0] + share * (ends[:, 1] - ends[:, 0]), _keys(ends)
    _, first, vertex = np.unique(keys, True, True, axis=0)
    return points[first], vertex.reshape(-1, 3)


def _piece_at(seed: np.ndarray, vertices: np.ndarray, faces: np.ndarray) -> np.ndarray:
    piece = components(len(vertices), faces[:, :2].ravel(), faces[:, 1:].ravel())
    squares = ((vertices - seed) ** 2).sum(1)
    nearest = np.nan_to_num(squares, nan=np.inf).argmin()
    return faces[piece[faces[:, 0]] == piece[nearest]]


def _is_faithful(vertices: np.ndarray, normals: np.ndarray, faces: np.ndarray) -> bool:
    """Whether the faces are a closed manifold, and each lies roughly along the surface."""
    if not len(faces) or (rings(faces)[1] != 2).any():
        return False
    own = face_normals(vertices[faces])
    along = (normals[faces] * own[:, None]).sum(2).min(1)
    return bool((along > _LEAST_COSINE * np.linalg.norm(own, axis=1)).all())
