"""The cubes that the index subdivides: a cube map of unit vectors, or a box round the caps.

`locate` runs in compiled code, and the other methods on the host. Points are columns in both.
"""

from dataclasses import dataclass
from itertools import product
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from spherejax.spaces.base import Floats


def corners(dim: int) -> np.ndarray:
    """The corners of the unit cube. Bit k of a column's number is its coordinate k."""
    return np.array([*product((0, 1), repeat=dim)]).T[::-1]


@jax.tree_util.register_static
@dataclass(frozen=True)
class CubeMap:
    """Unit vectors, projected from the origin onto the faces of a cube. Distances are angles."""

    dim: int
    is_projective: bool  # whether x and −x are one point, as for rotations

    size: ClassVar[float] = 1.0

    @property
    def n_roots(self) -> int:
        return (self.dim + 1) * (1 if self.is_projective else 2)

    def locate(self, x: Array) -> tuple[Array, list[Array]]:
        """The face of each point, and its coordinates there, from 0 to 1."""
        rows = [*x]
        face, turned = jnp.zeros(x.shape[1:], jnp.int32), rows
        for axis in range(1, len(rows)):
            is_larger = abs(rows[axis]) > abs(turned[0])
            face = jnp.where(is_larger, axis, face)
            pairs = zip(rows[axis:] + rows[:axis], turned, strict=True)
            turned = [jnp.where(is_larger, new, old) for new, old in pairs]
        if not self.is_projective:
            face = jnp.where(turned[0] < 0, face + len(rows), face)
        return face, [0.5 + 0.5 * (row / turned[0]) for row in turned[1:]]

    def bounding_balls(
        self, face: np.ndarray, low: np.ndarray, side: float
    ) -> tuple[np.ndarray, np.ndarray]:
        """The centre and radius of a ball round each cell that has this lowest corner."""
        middle, width = _direction(low + side / 2), self.dim + 1
        ends = (_direction(low + side * corner[:, None]) for corner in corners(self.dim).T)
        chord = np.sqrt(np.max([((end - middle) ** 2).sum(0) for end in ends], 0))
        middle = np.take_along_axis(middle, (np.arange(width)[:, None] - face) % width, 0)
        return np.where(face < width, middle, -middle), self.distance(chord)

    def distance(self, chord: np.ndarray) -> np.ndarray:
        return 2 * np.arcsin(np.minimum(chord / 2, 1))

    def sine(self, distance: np.ndarray) -> np.ndarray:
        return np.sin(distance)

    def uncertainty(self, distance: np.ndarray, rounding: float) -> np.ndarray:
        """The error in a distance up to this one. `ball_rank` flattens towards the antipode."""
        return rounding / np.maximum(np.cos(np.minimum(distance, np.pi) / 2), rounding**0.5 / 4)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Box:
    """A cube of the surrounding space, for surfaces and meshes. Distances are straight."""

    corner: Floats
    size: Floats

    n_roots: ClassVar[int] = 1
    dim: ClassVar[int] = 3

    def locate(self, x: Array) -> tuple[Array, list[Array]]:
        """Coordinates outside 0 to 1 mean that the point is outside the cube."""
        inside = [(row - self.corner[axis]) / self.size for axis, row in enumerate(x)]
        return jnp.zeros(x.shape[1:], jnp.int32), inside

    def bounding_balls(
        self, face: np.ndarray, low: np.ndarray, side: float
    ) -> tuple[np.ndarray, np.ndarray]:
        middle = np.asarray(self.corner)[:, None] + float(self.size) * (low + side / 2)
        return middle, np.full(len(face), float(self.size) * side * self.dim**0.5 / 2)

    def distance(self, chord: np.ndarray) -> np.ndarray:
        return chord

    def sine(self, distance: np.ndarray) -> np.ndarray:
        """In flat space, a length takes the place of its sine in the formulas of the sphere."""
        return distance

    def uncertainty(self, distance: np.ndarray, rounding: float) -> np.ndarray:
        return np.full_like(distance, rounding)


Chart = CubeMap | Box


def _direction(coordinates: np.ndarray) -> np.ndarray:
    on_face = np.vstack([np.ones(coordinates.shape[1]), 2 * coordinates - 1])
    return on_face / np.sqrt((on_face**2).sum(0))
