"""The exact kernel of the 2-sphere in NumPy, for millions of steps that each have their own τ.

log p = −log 2πτ − θ²/2τ + c(θ, τ). Only the smooth term c is tabulated, once. So any number of
steps, however short, costs one look-up each and no compilation.
"""

import math

import jax
import numpy as np
from numpy.polynomial import legendre, polynomial

from spherejax._xla.switch import cache_by_tricks
from spherejax.distribution.radial import log_kernel

LOG_UNIFORM = -math.log(4 * math.pi)
_UNIFORM_TAU = 12.0  # from this τ on, the kernel is uniform to 2e-5
_ANGLES, _CELLS, _KNEE = 512, 64, 0.25
_CELL_WIDTH = math.log1p(_UNIFORM_TAU / _KNEE) / _CELLS  # cells are uniform in log(1 + τ/knee)
_CUBIC_NODES = np.array([0, 0.25, 0.75, 1])
_STEPS_AT_ONCE = 16384  # so that the temporary arrays fit in the CPU's cache
_TINY = 1e-60
_NODES, _WEIGHTS = legendre.leggauss(32)


def log_density(theta: np.ndarray, tau: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """log p and ∂ log p/∂τ, for two vectors of one length."""
    value, slope = np.empty((2, len(theta)))
    for start in range(0, len(theta), _STEPS_AT_ONCE):
        part = slice(start, start + _STEPS_AT_ONCE)
        time = tau[part].clip(_TINY, _UNIFORM_TAU)
        correction, its_slope = _correction(theta[part], time)
        energy = theta[part] ** 2 / (2 * time)
        value[part] = correction - energy - np.log(math.tau * time)
        slope[part] = (its_slope + (energy - 1) / time) * (time < _UNIFORM_TAU)
    return value, slope


def stiffness(theta: np.ndarray, tau: np.ndarray) -> np.ndarray:
    """−∂ log p/∂θ divided by θ: the pull between two points, which in the plane would be 1/τ."""
    h = 2 * math.pi / _ANGLES  # a central difference over whole rows of the table is smooth
    theta = theta.clip(4 * h, math.pi - h)
    fall = log_density(theta - h, tau)[0] - log_density(theta + h, tau)[0]
    return np.maximum(fall / (2 * h * theta), math.exp(-_UNIFORM_TAU))


def information(tau: np.ndarray) -> np.ndarray:
    """The Fisher information about τ in one step, which in the plane would be 1/τ²."""
    return relative_information(tau) / np.maximum(tau, _TINY) ** 2


def relative_information(tau: np.ndarray) -> np.ndarray:
    """The Fisher information on the sphere over that in the plane. It falls from 1 to 0 with τ."""
    position = np.minimum(tau, _UNIFORM_TAU) * (_ANGLES / _UNIFORM_TAU)
    below = position.astype(np.intp)
    shares, rises = _information_table()
    return shares[below] + rises[below] * (position - below)


def log_survival(theta: np.ndarray, tau: np.ndarray) -> np.ndarray:
    """log of the probability of a step longer than θ."""
    _, log_masses = _tail_quadrature(theta, tau)
    return np.minimum(np.logaddexp.reduce(log_masses, axis=1), 0)


def _tail_quadrature(theta: np.ndarray, tau: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """∂ log p/∂τ and the log masses at Gauss nodes that cover the steps longer than θ."""
    theta, tau = theta[:, None], tau[:, None].clip(_TINY)
    width = np.minimum(50 * tau / (np.sqrt(theta**2 + 50 * tau) + theta), math.pi - theta)
    angles = theta + width * (_NODES + 1) / 2
    flat = log_density(angles.ravel(), np.broadcast_to(tau, angles.shape).ravel())
    value, slope = (array.reshape(angles.shape) for array in flat)
    return slope, value + np.log(np.maximum(math.pi * np.sin(angles) * width * _WEIGHTS, 1e-300))


def _correction(theta: np.ndarray, tau: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """c and ∂c/∂τ: linear in θ between rows of the table, and cubic within a cell of τ."""
    across, along = theta * (_ANGLES / math.pi), np.log1p(tau / _KNEE) / _CELL_WIDTH
    row = np.minimum(across.astype(np.intp), _ANGLES - 1)
    cell = np.minimum(along.astype(np.intp), _CELLS - 1)
    index, share, u = row * _CELLS + cell, across - row, along - cell
    c0, c1, c2, c3 = (level.take(index) + share * rise.take(index) for level, rise in _cubics())
    slope = (c1 + u * (2 * c2 + 3 * u * c3)) / (_CELL_WIDTH * (tau + _KNEE))
    return c0 + u * (c1 + u * (c2 + u * c3)), slope


@cache_by_tricks()
def _cubics() -> list[tuple[np.ndarray, np.ndarray]]:
    """For each power: its coefficient in every row and cell, and the change to the next row."""
    along = np.arange(_CELLS)[:, None] + _CUBIC_NODES
    theta, tau = np.broadcast_arrays(
        np.linspace(0, math.pi, _ANGLES + 1)[:, None, None],
        np.maximum(_KNEE * np.expm1(along * _CELL_WIDTH), 1e-6),
    )
    with jax.enable_x64(True):
        exact = np.asarray(log_kernel(theta.ravel(), tau.ravel())).reshape(theta.shape)
    correction = exact + theta**2 / (2 * tau) + np.log(math.tau * tau)
    powers = polynomial.polyfit(_CUBIC_NODES, correction.reshape(-1, 4).T, 3)
    return [(c[:-_CELLS], c[_CELLS:] - c[:-_CELLS]) for c in powers]


@cache_by_tricks()
def _information_table() -> tuple[np.ndarray, np.ndarray]:
    """`relative_information` on an even grid of τ, and its forward differences."""
    tau = np.linspace(1e-9, _UNIFORM_TAU - 1e-9, _ANGLES + 1)
    slope, log_masses = _tail_quadrature(np.zeros_like(tau), tau)
    shares = tau**2 * (slope**2 * np.exp(log_masses)).sum(1)
    return shares, np.diff(shares, append=shares[-1])
