"""Sums of the kernel of `Angles` at long times, when it is no function of the distance."""

import math

import numpy as np

LONG = 0.5  # below this τ, less than 1e-5 of a kernel's mass wraps round its circle
_DEPTH = 30.0  # a harmonic below exp(−30) is left out
_PAIRS = 2**17  # at once
_RESCALE_EVERY = 16  # angles, so that their product does not underflow


def log_sums(angles: np.ndarray, rows: np.ndarray, tau: float) -> np.ndarray:
    """log Σ kernel over the other points, for each of `rows`.

    The kernel of one angle is a short Fourier series, so for all pairs it is a matrix product.
    """
    orders = np.arange(1, math.sqrt(2 * _DEPTH / tau) + 1)
    weights = np.sqrt(np.r_[1, np.tile(2 * np.exp(-(orders**2) * tau / 2), 2)] / math.tau)

    def harmonics(some: np.ndarray) -> np.ndarray:
        phases = some.T[..., None] * orders
        return np.dstack([np.ones_like(some.T), np.cos(phases), np.sin(phases)]) * weights

    width = min(len(angles), 1024)
    sums, own = np.full(len(rows), -np.inf), harmonics(angles[rows])
    for left in range(0, len(angles), width):
        others = harmonics(angles[left : left + width])
        for top in range(0, len(rows), _PAIRS // width):
            batch = slice(top, top + _PAIRS // width)
            found = _of_block(own[:, batch], others, rows[batch] - left)
            sums[batch] = np.logaddexp(sums[batch], found)
    return sums


def _of_block(own: np.ndarray, others: np.ndarray, places: np.ndarray) -> np.ndarray:
    """`places` are the columns of the rows themselves, which are left out."""
    product, log_scale = own[0] @ others[0].T, np.zeros(len(places))
    among = np.flatnonzero((places >= 0) & (places < others.shape[1]))
    product[among, places[among]] = 0
    for angle in range(1, len(own)):
        product *= own[angle] @ others[angle].T
        if angle % _RESCALE_EVERY == 0:
            scale = product.max(1) + 1e-300
            product /= scale[:, None]
            log_scale += np.log(scale)
    with np.errstate(divide="ignore"):
        return log_scale + np.log(product.sum(1))
