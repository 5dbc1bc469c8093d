"""The mode of the Brownian bridge on the unit sphere, and its second moments about that mode."""

import numpy as np
from numpy.polynomial import legendre

from spherejax.tracks.path.kernel import log_density, stiffness

# Below both limits, the planar bridge has variances that are right to 1%.
_FLAT_ANGLE, _FLAT_TAU = 0.2, 0.03
_REACH = 5.5  # standard deviations that the quadrature covers
_RADII, _AZIMUTHS = legendre.leggauss(20), legendre.leggauss(12)
_AT_ONCE = 512


def bridge_mode(theta: np.ndarray, before: np.ndarray, after: np.ndarray) -> np.ndarray:
    """The mode, as a share of the geodesic.

    The ends are θ apart, and `before` and `after` are the τ to each. An infinite `after` leaves
    the end free.
    """
    share, _, curved = _planar(theta, before, after)
    for rows in curved:
        mode = _mode(theta[rows], *np.sort([before[rows], after[rows]], axis=0))
        share[rows] = np.where(before[rows] <= after[rows], mode, 1 - mode)
    return share


def bridge_variances(
    theta: np.ndarray, before: np.ndarray, after: np.ndarray, share: np.ndarray
) -> np.ndarray:
    """Rows of the second moments along the geodesic and across it, about the mode at `share`."""
    _, variance, curved = _planar(theta, before, after)
    result = np.stack([variance, variance])
    for rows in curved:
        # Polar coordinates about the nearer end suit the density best.
        near, far = np.sort([before[rows], after[rows]], axis=0)
        mode = np.where(before[rows] <= after[rows], share[rows], 1 - share[rows])
        result[:, rows] = _moments(theta[rows], near, far, mode * theta[rows])
    return result


def _planar(
    theta: np.ndarray, before: np.ndarray, after: np.ndarray
) -> tuple[np.ndarray, np.ndarray, list[np.ndarray]]:
    """The mode and the variance in the plane, and batches of the rows for which those are wrong."""
    with np.errstate(all="ignore"):
        share = np.nan_to_num(before / (before + after))
    variance = before * (1 - share)
    curved = (theta > _FLAT_ANGLE) | (np.where(np.isinf(after), 0, after) + before > _FLAT_TAU)
    rows = np.flatnonzero(curved & (variance > 0))
    return share, variance, [rows[i : i + _AT_ONCE] for i in range(0, len(rows), _AT_ONCE)]


def _mode(theta: np.ndarray, near: np.ndarray, far: np.ndarray) -> np.ndarray:
    """The share of the geodesic at which the pulls of the two ends balance."""
    share = near / (near + far)
    for _ in range(8):
        back, forth = stiffness(share * theta, near), stiffness((1 - share) * theta, far)
        share = forth / (back + forth)
    return share


def _moments(theta: np.ndarray, near: np.ndarray, far: np.ndarray, mode: np.ndarray) -> np.ndarray:
    """Gauss quadrature of the product of the two kernels, over the half on one side."""
    theta, near, far, mode = (array[:, None, None] for array in (theta, near, far, mode))
    reach = _REACH / np.sqrt(1 / near + 1 / far)
    low, high = (mode - reach).clip(0), (mode + reach).clip(max=np.pi)
    radius = low + (high - low) * (_RADII[0][:, None] + 1) / 2
    # In the azimuth, the density falls at least as fast as a von Mises law of this concentration.
    gap = abs(theta - radius).clip(0.05, 3)
    concentration = np.sin(radius) * np.sin(theta) * gap / np.sin(gap) * (1 / far - 0.5).clip(0)
    widest = 2 * np.arcsin(np.minimum(_REACH / np.sqrt(4 * concentration + 1e-9), 1))
    azimuth = widest * (_AZIMUTHS[0] + 1) / 2

    def seen_from(angle: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The distance and direction of each node from the geodesic's point at this angle."""
        versine = 2 * np.sin(radius) * np.sin(azimuth / 2) ** 2
        along = np.sin(radius - angle) - np.cos(angle) * versine
        up = np.cos(radius - angle) - np.sin(angle) * versine
        across = np.sin(radius) * np.sin(azimuth)
        return np.arctan2(np.hypot(along, across), up), np.arctan2(across, along)

    logs = _log_kernel(radius, near) + _log_kernel(seen_from(theta)[0], far)
    mass = np.exp(logs - logs.max((1, 2), keepdims=True))
    mass *= np.sin(radius) * widest * np.outer(_RADII[1], _AZIMUTHS[1])
    distance, direction = seen_from(mode)
    offsets = distance * np.stack([np.cos(direction), np.sin(direction)])
    return np.asarray((mass * offsets**2).sum((2, 3)) / mass.sum((1, 2)))


def _log_kernel(theta: np.ndarray, tau: np.ndarray) -> np.ndarray:
    return log_density(theta.ravel(), np.broadcast_to(tau, theta.shape).ravel())[0].reshape(
        theta.shape
    )
