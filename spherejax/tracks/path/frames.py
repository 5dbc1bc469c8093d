"""Tangent vectors and covariances on the unit sphere, in components along east and north.

A pole has the frame of longitude 0. Nothing depends on that choice, because components at two
points are compared only after parallel transport.
"""

from typing import NamedTuple

import numpy as np


def degrees(points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The longitudes and latitudes of vectors of any length."""
    x, y, z = points.T
    return np.degrees(np.arctan2(y, x)), np.degrees(np.arctan2(z, np.hypot(x, y)))


def east_north(points: np.ndarray) -> np.ndarray:
    """The frame at each point, of shape (n, 2, 3)."""
    x, y, z = points.T
    lon = np.arctan2(y, x)
    cos, sin = np.cos(lon), np.sin(lon)
    return np.stack([-sin, cos, 0 * z, -z * cos, -z * sin, np.hypot(x, y)], 1).reshape(-1, 2, 3)


def log_map(points: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """The tangent vector at each point whose geodesic ends at its target."""
    chord = targets - points
    east, north = np.einsum("nij,nj->in", east_north(points), chord)
    angle = 2 * np.arctan2(np.linalg.norm(chord, axis=1), np.linalg.norm(targets + points, axis=1))
    heading = np.arctan2(north, east)
    return angle[:, None] * np.stack([np.cos(heading), np.sin(heading)], 1)


def exp_map(points: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    """The end of the geodesic along each tangent vector."""
    angle = np.linalg.norm(vectors, axis=1, keepdims=True)
    tangent = np.einsum("ni,nij->nj", vectors, east_north(points))
    return np.cos(angle) * points + np.sinc(angle / np.pi) * tangent


def transport_angle(points: np.ndarray, targets: np.ndarray) -> np.ndarray:
    """The angle that parallel transport along each geodesic adds to a vector's heading."""
    east, middle = east_north(points)[:, 0], points + targets
    # This is the transported vector times 1 + cos θ, which avoids a division at the antipode.
    moved = east * (middle**2).sum(1)[:, None] / 2 - middle * (east * targets).sum(1)[:, None]
    along_east, along_north = np.einsum("nij,nj->in", east_north(targets), moved)
    return np.arctan2(along_north, along_east)


def heading(vectors: np.ndarray) -> np.ndarray:
    """The angle of each vector, anticlockwise from east."""
    return np.arctan2(vectors[:, 1], vectors[:, 0])


def rotate(items: np.ndarray, angle: np.ndarray) -> np.ndarray:
    """Turn vectors (n, 2) or covariances (n, 2, 2) anticlockwise."""
    cos, sin = np.cos(angle), np.sin(angle)
    matrix = np.stack([cos, -sin, sin, cos], 1).reshape(-1, 2, 2)
    return apply(matrix, items) if items.ndim == 2 else matrix @ items @ matrix.mT


def apply(matrices: np.ndarray, vectors: np.ndarray) -> np.ndarray:
    return np.einsum("nij,nj->ni", matrices, vectors)


def trace(matrices: np.ndarray) -> np.ndarray:
    return matrices[:, 0, 0] + matrices[:, 1, 1]


def determinant(matrices: np.ndarray) -> np.ndarray:
    return matrices[:, 0, 0] * matrices[:, 1, 1] - matrices[:, 0, 1] * matrices[:, 1, 0]


def inverse(matrices: np.ndarray) -> np.ndarray:
    """Invert 2 × 2 matrices in closed form, which is many times faster than LAPACK's loop."""
    a, b, c, d = matrices.reshape(-1, 4).T
    return (np.stack([d, -b, -c, a], 1) / determinant(matrices)[:, None]).reshape(-1, 2, 2)


def diagonal(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    return np.stack([first, 0 * first, 0 * first, second], 1).reshape(-1, 2, 2)


def from_ellipse(major: np.ndarray, minor: np.ndarray, bearing: np.ndarray) -> np.ndarray:
    """Covariances from standard deviations, and the major axis's degrees clockwise from north."""
    return rotate(diagonal(major**2, minor**2), np.radians(90 - bearing))


def to_ellipse(covariances: np.ndarray) -> np.ndarray:
    """The inverse of `from_ellipse`, as three columns."""
    a, b, _, d = covariances.reshape(-1, 4).T
    mean, spread = (a + d) / 2, np.hypot((a - d) / 2, b)
    bearing = (90 - np.degrees(np.arctan2(2 * b, a - d)) / 2) % 180
    return np.stack([np.sqrt(mean + spread), np.sqrt((mean - spread).clip(0)), bearing], 1)


class Development(NamedTuple):
    """Tracks unrolled onto a plane, which keeps the length of each step and the angle of each turn.

    For n points, `steps` and `linked` have n + 1 rows. Row i is the step that ends at point i. It
    is zero, and not `linked`, before the first point of a track and after the last.
    """

    steps: np.ndarray
    linked: np.ndarray
    angle: np.ndarray  # turns a tangent vector at each point into the plane

    @classmethod
    def of(cls, points: np.ndarray, track: np.ndarray) -> "Development":
        linked = np.r_[False, np.diff(track) == 0, False]
        angle = -np.cumsum(np.r_[0, transport_angle(points[:-1], points[1:])])
        steps = rotate(log_map(points[:-1], points[1:]), angle[:-1])
        return cls(np.pad(steps, [(1, 1), (0, 0)]) * linked[:, None], linked, angle)

    def differences(self, at_points: np.ndarray) -> np.ndarray:
        """For each step, the value at its end minus that at its start."""
        padded = np.pad(at_points, [(1, 1)] + [(0, 0)] * (at_points.ndim - 1))
        return (np.diff(padded, axis=0).T * self.linked).T
