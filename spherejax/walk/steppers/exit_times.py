"""The time that free diffusion takes from the centre of a ball to its rim, at constant curvature.

Its characteristic function is 1/φ(r), for the radial solution of Δφ/2 = iωφ with φ(0) = 1. Finite
volumes give φ as a product of ratios, which neither cancels nor overflows in any dimension, and a
Fourier sum turns that into the distribution.
"""

import math
from functools import lru_cache

import numpy as np
from jax import Array

from spherejax._core.random_words import WORD
from spherejax._xla.tail_tables import knots, tabulate
from spherejax.spaces.isotropic import ConstantCurvature
from spherejax.walk.steppers.lengths import ROW_PARAMETERS, interpolate_between_rows

_PERIOD = 24  # in mean times: the Fourier sum aliases the tail beyond it, which is below 1e-10
_FREQUENCIES, _TIMES = 1200, 2**15
_SMALLEST_TAIL = 1e-8


def longest_jump(space: ConstantCurvature) -> float:
    """Up to this radius, the time over r² is smooth enough in r² for a few rows of a table."""
    return min((1 + 2 / max(space.dim, 2)) / math.sqrt(abs(space.curvature)), 2.0)


def draw_exit_time(table: Array, word: Array, radius: Array, space: ConstantCurvature) -> Array:
    square = radius * radius
    parameter = square * (2 / longest_jump(space) ** 2) - 1
    return square * interpolate_between_rows(table, word, parameter)


@lru_cache(8)
def exit_table(space: ConstantCurvature, dtype: np.dtype) -> Array:
    """A table of quantiles of the exit time over r², with a row for each of several radii."""
    radii = longest_jump(space) * np.sqrt(np.maximum(ROW_PARAMETERS + 1, 1e-12) / 2)
    ratios, masses = _shells(space, radii)
    means = _log_solution(ratios, masses, 1e-30j * np.ones((len(radii), 1))).imag * 1e30
    # In many dimensions the time is nearly Gaussian, and few frequencies are left.
    orders = np.arange(_FREQUENCIES if space.dim < 32 else int(80 + 25 * space.dim**0.5)) + 0.5
    spectrum = np.exp(-_log_solution(ratios, masses, 2j * np.pi * orders / (_PERIOD * means)))
    fractions = np.arange(_TIMES) / _TIMES
    sums = np.fft.ifft(spectrum / orders, _TIMES) * _TIMES * np.exp(1j * np.pi * fractions)
    shares = knots(np.dtype(float)) / (2 * WORD)
    wanted = np.sign(shares) * _log_odds(abs(shares))
    quantiles = np.stack([_inverted(0.5 + row.imag / np.pi, fractions, wanted) for row in sums])
    return tabulate(quantiles * (_PERIOD * means[..., None]), dtype)


def _shells(space: ConstantCurvature, radii: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Finite volumes for a ball that is scaled to radius 1.

    For each shell, return the conductance below it and its volume, both over the conductance above.
    """
    count = max(256, 6 * space.dim)
    nodes = np.arange(count)[:, None, None] / count
    edges = nodes + 0.5 / count

    def log_area_over_flat(where: np.ndarray) -> np.ndarray:
        angle = where * radii[:, None] * np.emath.sqrt(space.curvature)
        return (space.dim - 1) * np.log(np.sinc(angle / np.pi).real)

    inner = np.maximum(nodes - 0.5 / count, 0) / edges
    at_edges = log_area_over_flat(edges)
    ratios = inner ** (space.dim - 1) * np.exp(log_area_over_flat(inner * edges) - at_edges)
    flat = edges * (1 - inner**space.dim) / space.dim
    centroids = edges**2 * (1 - inner ** (space.dim + 1)) / (space.dim + 1) / flat
    volumes = flat * np.exp(log_area_over_flat(centroids) - at_edges)
    return ratios, volumes * (2 / count)


def _log_solution(ratios: np.ndarray, masses: np.ndarray, rates: np.ndarray) -> np.ndarray:
    """log φ at the rim. φ grows by the factor 1 + `growth` across each shell."""
    passed, product = np.zeros_like(rates), np.ones_like(rates)
    for ratio, mass in zip(ratios, masses, strict=True):
        growth = passed * ratio + rates * mass
        shrink = 1 / (1 + growth)
        passed, product = growth * shrink, product * shrink
    return -np.log(product + 1e-300)


def _log_odds(share: np.ndarray) -> np.ndarray:
    return np.log(share) - np.log1p(-share)


def _inverted(cdf: np.ndarray, times: np.ndarray, log_odds: np.ndarray) -> np.ndarray:
    first = np.flatnonzero(cdf[: np.argmax(cdf > 0.5)] < _SMALLEST_TAIL)[-1] + 1
    resolved = slice(first, np.argmax(cdf > 1 - _SMALLEST_TAIL))
    return np.interp(log_odds, _log_odds(np.maximum.accumulate(cdf[resolved])), times[resolved])
