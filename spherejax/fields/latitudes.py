"""Quadrature on rows that are not evenly spaced: Gaussian latitudes, and any others."""

from functools import lru_cache

import numpy as np
from numpy.polynomial import legendre

_MOST_MOMENTS = 1024  # fitting the weights costs the square of this for each row


@lru_cache(8)
def gaussian_rule(rows: int) -> tuple[np.ndarray, np.ndarray]:
    """The colatitudes of a Gaussian grid, and the areas of its rows."""
    from scipy.special import roots_legendre  # SciPy is slow to import

    nodes, weights = roots_legendre(rows)
    return np.arccos(-nodes), 2 * np.pi * weights


def sine_moments(count: int) -> np.ndarray:
    """∫ cos kθ sin θ dθ from 0 to π, for each k below `count`."""
    moments = np.zeros(count)
    moments[::2] = 2 / (1 - np.arange(0, count, 2) ** 2)
    return moments


@lru_cache(8)
def uneven_areas(colatitudes: tuple[float, ...]) -> np.ndarray:
    """Positive quadrature weights for rows at any colatitudes. They sum to 4π.

    The areas between the rows' midpoints get the least change that integrates cos kθ exactly, for
    as many k as leave every weight near its area. On Gaussian latitudes that is Gauss's rule.
    """
    theta = np.array(colatitudes)
    nodes, weights = gaussian_rule(len(theta))
    if np.array_equal(theta, nodes):
        return weights
    bands = -np.diff(np.cos([0, *(theta[1:] + theta[:-1]) / 2, np.pi]))
    count = min(len(theta), _MOST_MOMENTS)
    waves = np.cos(np.arange(count)[:, None] * theta)
    gram, misses = (waves * bands) @ waves.T, sine_moments(count) - waves @ bands
    while count > 1:
        change = np.linalg.lstsq(gram[:count, :count], misses[:count])[0] @ waves[:count]
        if abs(change).max() < 0.5:
            return np.asarray(2 * np.pi * bands * (1 + change))
        count = count * 9 // 10
    return np.asarray(2 * np.pi * bands)


def diffused_waves(degrees: np.ndarray, colatitudes: np.ndarray, tau: float) -> np.ndarray:
    """The exact result of smoothing cos kθ, with a column for each k in `degrees`."""
    top = int(degrees.max())
    nodes, areas = gaussian_rule(top + 1)
    l = np.arange(top + 1)
    projection = legendre.legvander(np.cos(nodes), top).T * areas
    gains = (2 * l + 1) / (4 * np.pi) * np.exp(-l * (l + 1) * tau / 2)
    coefficients = gains[:, None] * (projection @ np.cos(nodes[:, None] * degrees))
    return np.asarray(legendre.legvander(np.cos(colatitudes), top) @ coefficients)
