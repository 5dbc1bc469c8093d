"""A planar random walk seen through Gaussian errors: the Kalman smoother, as banded algebra.

A measured step is the true step, plus the error of its last fix, minus that of its first. So the
covariance C of the measured steps is block tridiagonal. LAPACK factors it in linear time with no
loop in Python, and it stays regular if either the motion or the errors vanish.
"""

from functools import cached_property

import numpy as np

from spherejax.tracks.path.frames import apply, diagonal, inverse, trace

# Every step has at least this share of its errors' variance, which keeps C definite in float64.
_JITTER = 1e-12
_LEAST_VARIANCE = 1e-32  # the square of the rounding error of a unit vector


class Chain:
    """The posterior of the true positions. The rows of steps are those of a `Development`.

    Args:
        steps, linked: the measured steps, and which rows are steps.
        tau: the variance of each true step along one axis.
        errors: the covariance of each fix.
    """

    def __init__(
        self, steps: np.ndarray, linked: np.ndarray, tau: np.ndarray, errors: np.ndarray
    ) -> None:
        self.steps, self.linked, self.errors = steps, linked, errors
        padded = np.pad(errors, [(1, 1), (0, 0), (0, 0)])
        noise = (padded[:-1] + padded[1:]) * linked[:, None, None]
        self.tau = np.where(linked, tau + _JITTER * trace(noise) + _LEAST_VARIANCE, 1)
        self.blocks = noise + diagonal(self.tau, self.tau)
        self._couplings = -errors * (linked[:-1] & linked[1:])[:, None, None]
        self._factor = _cholesky(self.blocks, self._couplings)
        self.step_weights = self.solve(steps)
        self.fix_weights = -np.diff(self.step_weights, axis=0)

    def solve(self, vectors: np.ndarray) -> np.ndarray:
        """C⁻¹ times an array of shape (rows, 2, ...)."""
        from scipy.linalg import cho_solve_banded

        flat = vectors.reshape(2 * len(vectors), -1)
        solved = cho_solve_banded((self._factor, True), flat, check_finite=False)
        return np.asarray(solved).reshape(vectors.shape)

    def log_likelihood(self) -> np.ndarray:
        """Terms, one for each row, whose sum over a track is the log density of its steps."""
        half_log_determinant = np.log(self._factor[0]).reshape(-1, 2).sum(1)
        squares = (self.steps * self.step_weights).sum(1)
        return -(squares / 2 + half_log_determinant + np.log(2 * np.pi)) * self.linked

    def innovation_squares(self) -> np.ndarray:
        """Each step's squared Mahalanobis distance from what the earlier steps predict."""
        from scipy.linalg.lapack import dtbtrs

        whitened, _ = dtbtrs(self._factor, self.steps.reshape(-1, 1), uplo="L")
        return np.asarray(whitened**2).reshape(-1, 2).sum(1)

    def residuals(self) -> np.ndarray:
        """Each fix minus the posterior mean of its true position."""
        return apply(self.errors, self.fix_weights)

    def left_out_residuals(self) -> np.ndarray:
        """Each fix minus what all other fixes predict for it."""
        return apply(self.left_out + self.errors, self.fix_weights)

    def covariance(self) -> np.ndarray:
        """The posterior covariance of each true position."""
        product = self.left_out @ self.fix_precision @ self.errors
        return (product + product.mT) / 2

    @cached_property
    def step_precision(self) -> np.ndarray:
        """The diagonal blocks of C⁻¹."""
        forward, backward = self._innovations
        return inverse(forward + backward - self.blocks) * self.linked[:, None, None]

    @cached_property
    def fix_precision(self) -> np.ndarray:
        """The inverse covariance of each fix given all other fixes."""
        return inverse(self.left_out + self.errors)

    @cached_property
    def left_out(self) -> np.ndarray:
        """The covariance of each true position given all other fixes, by the two-filter formula."""
        forward, backward = self._innovations
        precision = np.zeros_like(self.errors)
        for innovation, rows in (forward[:-1], self.linked[:-1]), (backward[1:], self.linked[1:]):
            precision[rows] += inverse((innovation - self.errors)[rows])
        return inverse(precision)

    @cached_property
    def _innovations(self) -> tuple[np.ndarray, np.ndarray]:
        """The covariance of each step given the earlier ones, and given the later ones."""
        backward = _cholesky(self.blocks[::-1], self._couplings[::-1])
        return _pivots(self._factor), _pivots(backward)[::-1]


def _cholesky(blocks: np.ndarray, couplings: np.ndarray) -> np.ndarray:
    """The lower Cholesky factor in LAPACK's band storage. The couplings are symmetric."""
    from scipy.linalg import cholesky_banded

    columns = np.zeros((len(blocks), 2, 4))
    columns[:, 0, :2], columns[:, 1, 0] = blocks[:, 0], blocks[:, 1, 1]
    columns[:-1, 0, 2:], columns[:-1, 1, 1:3] = couplings[:, 0], couplings[:, 1]
    band = columns.reshape(-1, 4).T
    return np.asarray(cholesky_banded(band, overwrite_ab=True, lower=True, check_finite=False))


def _pivots(factor: np.ndarray) -> np.ndarray:
    """L·Lᵀ for each diagonal block L of a Cholesky factor."""
    a, b, c = factor[0, ::2], factor[1, ::2], factor[0, 1::2]
    return np.stack([a * a, a * b, a * b, b * b + c * c], 1).reshape(-1, 2, 2)
