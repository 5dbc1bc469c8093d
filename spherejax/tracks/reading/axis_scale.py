"""Detecting an axis in another unit than the others, such as z in slices of a stack."""

from typing import NamedTuple

import numpy as np

_MIN_POINTS, _MAX_POINTS = 20, 2000
_LEAST_FACTOR = 1.05
_MAX_UNCERTAINTY = 0.05
_FAVOUR_Z = 0.85  # z is the usual cause, so another axis must leave clearly less scatter
_MIN_EXTENT = 0.02  # of the radius; a tube, once flattened, lies on a sphere's equator


class Stretch(NamedTuple):
    axis: int
    factor: float  # multiplying the axis by it puts the points on a sphere
    uncertainty: float  # the relative standard error of the factor
    radius: float
    scatter: float  # the median distance of the points from the spheroid, in their own coordinates


def best_stretch(points: np.ndarray) -> Stretch | None:
    """The spheroid about x, y or z that fits best, if the points show that it is no sphere."""
    points = points[:: len(points) // _MAX_POINTS + 1]
    if len(points) < _MIN_POINTS or not np.ptp(points, axis=0).all():
        return None
    with np.errstate(all="ignore"):
        fits = [fit for axis in (2, 0, 1) if (fit := _fit(points - points.mean(0), axis))]
    best = min(fits, key=lambda fit: fit.scatter * _FAVOUR_Z ** (fit.axis == 2), default=None)
    if best is None or not best.uncertainty < _MAX_UNCERTAINTY:
        return None
    is_clear = abs(np.log(best.factor)) > max(np.log(_LEAST_FACTOR), 6 * best.uncertainty)
    return best if is_clear else None


def _fit(points: np.ndarray, axis: int) -> Stretch | None:
    from scipy.optimize import least_squares

    own = np.arange(3) == axis
    units = np.where(own, points[:, axis].std(), points[:, ~own].std())
    x = points / units
    # A spheroid's equation is linear in its coefficients, which gives a first guess.
    terms = np.column_stack([(x[:, ~own] ** 2).sum(1), x[:, axis] ** 2, x])
    terms -= terms.mean(0)
    across, along, *linear = np.linalg.eigh(terms.T @ terms)[1][:, 0]
    if across * along <= 0:
        return None
    units[axis] /= np.sqrt(along / across)
    x = points / units
    center = -np.array(linear) / (2 * across) / np.where(own, np.sqrt(along / across), 1)

    def distances(guess: np.ndarray, metric: np.ndarray | float = 1.0) -> np.ndarray:
        """From the spheroid, to first order. Shrinking an axis does not make these shorter."""
        stretch = np.exp(own * guess[4])
        outward = (x - guess[:3]) * stretch
        length = np.linalg.norm(outward, axis=1)
        return (length - guess[3]) * length / np.linalg.norm(outward * stretch / metric, axis=1)

    start = np.r_[center, np.linalg.norm(x - center, axis=1).mean(), 0]
    if not np.isfinite(distances(start)).all():
        return None
    fit = least_squares(distances, start, method="lm", max_nfev=200)
    radius, stretch, common = fit.x[3], np.exp(fit.x[4]), units[~own][0]
    if not (np.isfinite(fit.jac).all() and x[:, axis].std() * stretch > _MIN_EXTENT * radius):
        return None
    others, column = fit.jac[:, :4], fit.jac[:, 4]
    uncertainty = fit.fun.std() / np.linalg.norm(
        column - others @ np.linalg.lstsq(others, column)[0]
    )
    factor = stretch * common / units[axis]
    scatter = np.median(abs(distances(fit.x, units)))
    return Stretch(axis, *map(float, (factor, uncertainty, radius * common, scatter)))
