"""The error of each fix: a factor on its stated covariance, or else the variance of its class."""

import math
from typing import NamedTuple

import numpy as np

from spherejax.tracks.data import Tracks
from spherejax.tracks.path.chain import Chain
from spherejax.tracks.path.frames import apply, determinant, diagonal, from_ellipse, inverse

# Heavy-tailed errors follow Student's t with this many degrees of freedom, the usual robust choice.
DEGREES_OF_FREEDOM = 4
_LOG_STEP = 0.5  # of the trapezoidal rule in the logarithm of a weight
_CLASS_ERRORS = {"3": 0.25, "2": 0.5, "1": 1.5, "0": 4.0, "A": 5.0, "B": 10.0, "Z": np.inf}
_GPS_ERROR = 0.03


class ErrorGroups(NamedTuple):
    """A fix's covariance is its group's coefficient times its shape, on the unit sphere.

    The groups are the `classes` of the fixes that state no error, whose shape is the identity.
    Then comes one group of all fixes that state an error, if there are any.
    """

    classes: list[str]
    group: np.ndarray
    shapes: np.ndarray

    @classmethod
    def of(cls, tracks: Tracks) -> "ErrorGroups":
        count = len(tracks.time)
        shapes, stated = diagonal(np.ones(count), np.ones(count)), np.zeros(count, bool)
        if tracks.error is not None:
            stated = np.isfinite(tracks.error).all(1)
            shapes[stated] = from_ellipse(*tracks.error[stated].T) / tracks.radius**2
        labels = np.full(count, "") if tracks.quality is None else tracks.quality.astype(str)
        classes, index = np.unique(labels[~stated], return_inverse=True)
        group = np.full(count, len(classes))
        group[~stated] = index
        return cls(classes.tolist(), group, shapes)

    @property
    def sizes(self) -> np.ndarray:
        return np.bincount(self.group)

    @property
    def has_stated(self) -> bool:
        return bool(self.group.max() == len(self.classes))


def typical_error(label: str) -> float:
    """The error in km that is usual for a class of Argos or GPS, or else NaN."""
    name = label.upper()
    if name in ("G", "USER") or "GPS" in name or "3D" in name:
        return _GPS_ERROR * (10 if "2D" in name else 1)
    return _CLASS_ERRORS.get(name, np.nan)


def student_weights(chain: Chain, weights: np.ndarray) -> np.ndarray:
    """One round of variational Bayes for the weights that divide the covariances of t errors."""
    # This is the posterior mean of the squared error, in units of the unweighted covariance.
    squares = (chain.fix_weights * chain.residuals()).sum(1)
    squares += 2 - (chain.fix_precision * chain.errors).sum((1, 2))
    return (DEGREES_OF_FREEDOM + 2) / (DEGREES_OF_FREEDOM + squares.clip(0) / weights)


def student_widening(chain: Chain, weights: np.ndarray) -> np.ndarray:
    """The factors on the covariances of t errors with which Gaussian regions hold 95%.

    Where many fixes are averaged, it is the posterior mean of 1/weight. Where a fix alone sets the
    position, the error keeps its t law, and it is the ratio of the quantiles of t and Gaussian.
    """
    half = DEGREES_OF_FREEDOM / 2
    averaged, alone = 1 + 1 / half, half * (20 ** (1 / half) - 1) / math.log(20)
    leverage = 1 - (chain.fix_precision * chain.errors).sum((1, 2)) / 2
    return (averaged + (alone - averaged) * leverage**2) / weights


def student_penalty(weights: np.ndarray) -> float:
    """Variational Bayes maximises the chain's log likelihood plus this."""
    return float(DEGREES_OF_FREEDOM / 2 * (np.log(weights) - weights + 1).sum())


def student_gain(chain: Chain, weights: np.ndarray) -> float:
    """The log likelihood of t errors minus that of the chain, whose errors have these weights.

    Each fix's weight is integrated out with those of all others held fixed.
    """
    offsets = chain.left_out_residuals()

    def log_normal(covariance: np.ndarray) -> np.ndarray:
        squares = (offsets * apply(inverse(covariance), offsets)).sum(1)
        return -(squares + np.log(determinant(covariance))) / 2

    half, total = DEGREES_OF_FREEDOM / 2, np.full(len(weights), -np.inf)
    for factor in np.exp(np.arange(-4, 3, _LOG_STEP)):
        weight = factor * weights
        log_prior = half * (np.log(half * weight) - weight) - math.lgamma(half)
        total = np.logaddexp(total, log_prior + log_normal(chain.left_out + chain.errors / factor))
    return float((total + np.log(_LOG_STEP) - log_normal(chain.left_out + chain.errors)).sum())
