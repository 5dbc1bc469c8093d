"""Squared chords between all pairs of points, which cost far less than distances do.

"Chord" stands for any cheap function of the distance θ that equals it for points that are close.
It must grow at least about as fast, so that a bin of chords is a narrow bin of distances.
"""

import math
from abc import ABC, abstractmethod
from functools import cached_property

import numpy as np
from scipy.spatial.distance import cdist

from spherejax.spaces.angles import Angles
from spherejax.spaces.isotropic import ConstantCurvature
from spherejax.spaces.rotations import Rotations

Rows = slice | np.ndarray

_WIDE = 8  # with more coordinates, a matrix product is faster than differences
_POLE = 4.001  # just past the squared chord to the antipode


class Chords(ABC):
    """The points of one space, as `coordinates` in which neighbours are neighbours in the space."""

    largest: float  # a bound on the squared chords

    def __init__(self, coordinates: np.ndarray) -> None:
        self.coordinates = coordinates
        self.cost = 1 + coordinates.shape[1] // 25  # of one pair, relative to the 2-sphere

    @staticmethod
    def of(points: np.ndarray, space: ConstantCurvature | Angles) -> "Chords":
        if isinstance(space, Angles):
            return _OfAngles(points)
        if space.curvature < 0:
            return _OfHyperbolic(points)
        unit = points / np.linalg.norm(points, axis=1, keepdims=True)
        return _OfRotations(unit) if isinstance(space, Rotations) else _OfSphere(unit)

    @abstractmethod
    def squares(self, rows: Rows, columns: Rows = slice(None)) -> np.ndarray: ...

    @abstractmethod
    def distance(self, square: np.ndarray) -> np.ndarray: ...

    def _euclidean(self, rows: Rows, columns: Rows) -> np.ndarray:
        if self.coordinates.shape[1] <= _WIDE:
            return cdist(self.coordinates[rows], self.coordinates[columns], "sqeuclidean")
        centred, norms = self._centred
        squares = (-2 * centred[rows]) @ centred[columns].T
        squares += norms[columns]
        squares += norms[rows, None]
        squares[squares < 1e-14 * norms[rows, None]] = 0  # rounding error, between twins
        return squares

    @cached_property
    def _centred(self) -> tuple[np.ndarray, np.ndarray]:
        centred = self.coordinates - self.coordinates.mean(0)
        return centred, (centred**2).sum(1)


class _OfSphere(Chords):
    """Nearly 2·tan(θ/2), since the true chord 2·sin(θ/2) levels off towards the antipode."""

    largest = _POLE * 4 / (_POLE - 4)

    def squares(self, rows: Rows, columns: Rows = slice(None)) -> np.ndarray:
        squares = self._euclidean(rows, columns)
        squares /= _POLE - squares
        squares *= _POLE
        return squares

    def distance(self, square: np.ndarray) -> np.ndarray:
        return 2 * np.arcsin(np.minimum(np.sqrt(square / (1 + square / _POLE)) / 2, 1))


class _OfRotations(Chords):
    """Twice the chord to the nearer of a rotation's two quaternions: 4·sin(θ/4)."""

    largest = 8.0

    def __init__(self, quaternions: np.ndarray) -> None:
        scalars = quaternions[:, -1:]
        factors = np.copysign(2, scalars)
        super().__init__(factors * quaternions)

    def squares(self, rows: Rows, columns: Rows = slice(None)) -> np.ndarray:
        squares = self._euclidean(rows, columns)
        return np.minimum(squares, abs(16 - squares), out=squares)

    def distance(self, square: np.ndarray) -> np.ndarray:
        return np.minimum(4 * np.arcsin(np.sqrt(square) / 4), math.pi)


class _OfHyperbolic(Chords):
    """2·sinh(θ/2), from the Poincaré ball, where no large numbers cancel."""

    def __init__(self, points: np.ndarray) -> None:
        self._scales = 1 + np.sqrt(1 + (points[:, 1:] ** 2).sum(1))
        self.largest = 4 * float(self._scales.max()) ** 2
        super().__init__(points[:, 1:] / self._scales[:, None])

    def distance(self, square: np.ndarray) -> np.ndarray:
        return 2 * np.arcsinh(np.sqrt(square) / 2)

    def squares(self, rows: Rows, columns: Rows = slice(None)) -> np.ndarray:
        squares = self._euclidean(rows, columns)
        squares *= self._scales[rows, None]
        squares *= self._scales[columns]
        return squares


class _OfAngles(Chords):
    """The distance itself."""

    def __init__(self, points: np.ndarray) -> None:
        super().__init__(np.asfortranarray(points % math.tau))
        self.largest, self.cost = math.pi**2 * points.shape[1], -(-points.shape[1] // 2)

    def distance(self, square: np.ndarray) -> np.ndarray:
        return np.sqrt(square)

    def squares(self, rows: Rows, columns: Rows = slice(None)) -> np.ndarray:
        total = np.zeros(())
        for angles in self.coordinates.T:
            turns = np.subtract.outer(angles[rows], angles[columns])
            np.abs(turns, out=turns)
            np.minimum(turns, math.tau - turns, out=turns)
            turns *= turns
            total = np.add(turns, total, out=turns)
        return total
