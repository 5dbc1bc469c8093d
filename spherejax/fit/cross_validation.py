"""The width of a kernel density estimate, by cross-validation."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from spherejax._core.checks import Numbers, is_traced
from spherejax._core.masked_arrays import masked_rows_left_out
from spherejax._core.public_api import public_host
from spherejax._xla.platforms import in_batches
from spherejax.distribution.points import checked_points, log_prob
from spherejax.propagators.domain import tau_limits
from spherejax.spaces.angles import Angles
from spherejax.spaces.isotropic import ConstantCurvature
from spherejax.spaces.sphere import Sphere

_MOST_PAIRS, _FEWEST_HELD_OUT = 2**23, 256
_COORDINATES_AT_ONCE = 2**20, 2**28  # on a CPU and elsewhere
_UNIFORM = 50.0  # by this τ the kernel of a closed space is uniform


@public_host
@masked_rows_left_out("points")
def bandwidth(points: Numbers, *, space: ConstantCurvature | Angles = Sphere(2)) -> float:
    """The τ with which `kernel_density` best predicts each point from all the others.

    It maximises the leave-one-out likelihood, on a grid of log τ and then by Brent's method. With
    more than 2,896 points, only a fixed random sample of them is predicted: as many as make 2²³
    pairs, and at least 256.

    Args:
        points: the data, with one point in each row. They cannot be traced.
        space: one of constant curvature, or `Angles`.

    >>> import jax, numpy as np, spherejax as sj
    >>> points = sj.sample(jax.random.key(0), [0, 0, 1], np.full(300, 0.1))
    >>> 0.005 < sj.fit.bandwidth(points) < 0.04  # about 0.1·300^(−1/3)
    True
    """
    from scipy.optimize import minimize_scalar

    if is_traced(points):
        raise TypeError("points is traced, but a bandwidth is found on the host: call outside jit")
    points, one = checked_points(space, points=points, tau=1.0)
    if points.ndim != 2 or len(points) < 2:
        raise ValueError(f"points must have two or more rows, but its shape is {points.shape}")
    points, count = np.asarray(points), max(_MOST_PAIRS // len(points), _FEWEST_HELD_OUT)
    held_out = np.random.default_rng(0).permutation(len(points))[:count].astype(np.int32)
    shortest, longest = tau_limits(one, space)
    # In flat space the likelihood only falls as τ drops below the mean square distance to the
    # nearest neighbour (per dimension), so the grid starts a little below that.
    low = float(_leave_one_out(points, held_out, None, space)) / space.dim / 4
    if low < shortest:
        raise ValueError(
            "every point has a twin, so the narrowest kernel predicts best: drop repeated points"
        )

    def loss(log_tau: float) -> float:
        return -float(_leave_one_out(points, held_out, one * math.exp(log_tau), space))

    high = min(longest, _UNIFORM)
    low = min(low, high / 4)
    grid = np.linspace(math.log(low), math.log(high), math.ceil(math.log(high / low)) + 1)
    losses = [loss(log_tau) for log_tau in grid]
    # In hyperbolic space the optimum can lie below the grid, which is then extended.
    while np.argmin(losses) == 0 and grid[0] - 1 > math.log(shortest):
        grid, losses = np.r_[grid[0] - 1, grid], [loss(grid[0] - 1), *losses]
    best = int(np.argmin(losses))
    bounds = grid[max(best - 1, 0)], grid[min(best + 1, len(grid) - 1)]
    return math.exp(minimize_scalar(loss, bounds=bounds, options={"xatol": 1e-3}).x)


@jax.jit
def _leave_one_out(
    points: Array, held_out: Array, tau: Array | None, space: ConstantCurvature | Angles
) -> Array:
    """The mean log density of each held-out point under the kernels of all the other points.

    With `tau` None, it returns their mean square distance to the nearest other point instead.
    """

    def of_batch(rows: Array) -> Array:
        others = rows[:, None] != jnp.arange(len(points))
        if tau is None:
            distances = space.distance(points[rows, None], points)
            return jnp.min(distances, 1, where=others, initial=jnp.inf) ** 2
        log_kernels = log_prob(points[rows, None], points, tau, space=space)
        return jax.nn.logsumexp(log_kernels, 1, where=others) - math.log(len(points) - 1)

    sizes = (limit // points.size for limit in _COORDINATES_AT_ONCE)
    return in_batches(of_batch, held_out, *sizes).mean()
