"""The width of a kernel density estimate, by cross-validation."""

import math

import numpy as np

from spherejax._core.checks import Numbers, is_traced
from spherejax._core.masked_arrays import masked_rows_left_out
from spherejax._core.public_api import public_host
from spherejax._core.user_warnings import warn
from spherejax.distribution.points import checked_points
from spherejax.propagators.domain import tau_limits
from spherejax.spaces.angles import Angles
from spherejax.spaces.isotropic import ConstantCurvature
from spherejax.spaces.sphere import Sphere

_UNIFORM = 50.0  # by this τ the kernel of a closed space is uniform
_PER_E_FOLD = 8  # points of the grid of τ
_ROUNDING = 1e-10  # of a log likelihood
_ACCURACY = 0.02


@public_host
@masked_rows_left_out("points")
def bandwidth(points: Numbers, *, space: ConstantCurvature | Angles = Sphere(2)) -> float:
    """The τ with which `kernel_density` best predicts each point from all the others.

    It is the global maximum of the leave-one-out likelihood, to 2%, whatever the order of the rows.
    Points that the uniform law predicts best get τ = 50. Past about 46,000 points, or fewer with
    many coordinates, only a sample is predicted, and a warning says if that may cost more than 2%.

    Args:
        points: the data, with one point in each row. They cannot be traced.
        space: one of constant curvature, or `Angles`.

    >>> import jax, numpy as np, spherejax as sj
    >>> points = sj.sample(jax.random.key(0), [0, 0, 1], np.full(300, 0.1))
    >>> 0.005 < sj.fit.bandwidth(points) < 0.04  # about 0.1·300^(−1/3)
    True
    """
    from spherejax.fit.leave_one_out.likelihood import Likelihood  # SciPy is slow to import

    if is_traced(points):
        raise TypeError("points is traced, but a bandwidth is found on the host: call outside jit")
    points, one = checked_points(space, points=points, tau=1.0)
    if points.ndim != 2 or len(points) < 2:
        raise ValueError(f"points must have two or more rows, but its shape is {points.shape}")
    shortest, longest = tau_limits(one, space)
    longest = longest if space.curvature < 0 else _UNIFORM
    taus = np.geomspace(shortest, longest, math.ceil(_PER_E_FOLD * math.log(longest / shortest)))
    likelihood = Likelihood.of(np.asarray(points, float), taus, space)
    if likelihood.mean_square_nearest / space.dim / 4 < shortest:
        raise ValueError(
            "every point has a twin, so the narrowest kernel predicts best: drop repeated points"
            + ", or use float64 if they are merely close" * (one.dtype == np.float32)
        )
    best = _peak(taus, likelihood.values)
    others = np.log([_peak(taus, values) / best for values in likelihood.replicates])
    if others.size and (error := 2 * np.sqrt(np.mean(others**2))) > _ACCURACY:
        warn(
            f"only {likelihood.n_predicted:,} of the {len(points):,} points were predicted, to "
            f"bound the time, so the bandwidth {best:.3g} may be off the optimum by about "
            f"{math.expm1(error):.0%}: to judge it, compare log_kernel_density on held-out points"
        )
    return best


def _peak(taus: np.ndarray, values: np.ndarray) -> float:
    """The τ of the largest value, with each local maximum refined between the grid's points."""
    known = np.flatnonzero(np.isfinite(values))
    if known[-1] > len(taus) - 8 and values.max() - values[known[-1]] < _ROUNDING:
        return float(taus[-1])
    padded, peaks = np.pad(values, 2, constant_values=-np.inf), []
    is_peak = (values >= padded[1:-3]) & (values >= padded[3:-1])
    for i in known[is_peak[known]]:
        near = padded[i : i + 5] - values[i]
        if np.isfinite(near).all():
            between = np.linspace(-1, 1, 1001)
            curve = np.polyval(np.polyfit(np.arange(-2, 3), near, 4), between)
            peaks.append((values[i] + curve.max(), i + between[curve.argmax()]))
        else:
            peaks.append((values[i], i))
    return float(taus[0] * (taus[1] / taus[0]) ** max(peaks)[1])
