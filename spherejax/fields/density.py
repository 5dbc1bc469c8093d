"""Density estimates from scattered points, with the heat kernel."""

import math
from collections.abc import Callable
from contextlib import nullcontext
from functools import partial
from itertools import product
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from spherejax._core.checks import (
    Numbers,
    as_count,
    as_floats,
    is_traced,
    nan_unless,
    on_host,
    require,
    require_non_negative,
)
from spherejax._core.masked_arrays import masked_rows_left_out
from spherejax._core.masks import each_entry
from spherejax._core.public_api import public_api
from spherejax._core.vectors import norm
from spherejax._xla.platforms import in_batches
from spherejax.distribution.points import log_prob
from spherejax.fields.equirectangular import Grid
from spherejax.fields.on_grid import LONGEST_SIDE
from spherejax.fields.smoothing import smooth
from spherejax.propagators.domain import check_space, check_tau, valid_tau
from spherejax.spaces.angles import Angles
from spherejax.spaces.base import Space
from spherejax.spaces.geodesic import Geodesic
from spherejax.spaces.isotropic import ConstantCurvature
from spherejax.spaces.mesh import Mesh
from spherejax.spaces.sphere import Sphere

_COORDINATES_AT_ONCE = 2**20, 2**28  # on a CPU and on an accelerator; bounds the memory used


@public_api
@masked_rows_left_out("points", "weights", "tau")
def kernel_density(
    points: Numbers,
    tau: Numbers,
    *,
    at: Numbers | None = None,
    shape: tuple[int, int] | None = None,
    weights: Numbers | None = None,
    space: ConstantCurvature | Angles | Mesh = Sphere(2),
) -> Array:
    """The mean of the heat kernels round the points, Σ wᵢ·p(y, xᵢ, τᵢ)/Σ wᵢ: a density per volume.

    On a mesh, each point is shared among the corners of its face and smoothed as by `smooth`. The
    result has a row for each vertex as you gave them, unless there is an `at`.

    Args:
        points: the data, with one point in each row. A row that is masked is left out.
        tau: the variance of the kernels: one time, or one for each point. A map or a mesh takes
            only one time.
        at: points at which to evaluate it. At constant curvature every kernel is summed exactly.
        shape: instead of `at`, the (rows, columns) of an equirectangular map of the 2-sphere, from
            longitude −180° to 180°. It shares each point among its four nearest cells and smooths
            those, so it suits any number of points.
        weights: one for each point. They need not sum to 1. A row of weight 0 may be padding.
        space: one of constant curvature, `Angles` or a `Mesh`.

    >>> import numpy as np, spherejax as sj
    >>> print(f"{sj.kernel_density(np.eye(3), 50.0, at=[0, 0, 1]):.4f}")  # uniform: 1/4π
    0.0796
    """
    if not isinstance(space, Mesh):
        check_space(space, of_points=True)
        if (at is None) == (shape is None):
            raise TypeError(
                "give either at (points to evaluate at) or shape (a map's rows, columns)"
            )
    if shape is not None or isinstance(space, Mesh):
        _require_one_time(tau, space)
    points, tau, weights, at = _checked(points, tau, weights, at, space)
    if shape is None:
        if isinstance(space, Mesh):
            from spherejax.fields.on_mesh import density_on_mesh  # SciPy is slow to import

            return density_on_mesh(points, _normalised(weights), tau, space, at)
        check_tau(tau, space)
        return _sum_kernels(at, points, weights, tau, space, in_logs=False)
    if space != Sphere(2):
        raise ValueError(f"shape makes a map of Sphere(2), but space is {space}: give at instead")
    if np.shape(shape) != (2,):
        raise TypeError(f"shape must be a pair (rows, columns), got {shape!r}")
    rows, columns = (as_count("each side of shape", side, 1, LONGEST_SIDE) for side in shape)
    return smooth(_binned(points, weights, rows, columns), tau, cyclic=False)


@public_api
@masked_rows_left_out("points", "weights", "tau")
def log_kernel_density(
    points: Numbers,
    tau: Numbers,
    *,
    at: Numbers,
    weights: Numbers | None = None,
    space: ConstantCurvature | Angles = Sphere(2),
) -> Array:
    """log of `kernel_density`, summed in log space, so that it is finite far from every point.

    Its mean over held-out points is their log likelihood. `sj.fit.bandwidth` finds a good τ.

    Args:
        points: the data, with one point in each row. A row that is masked is left out.
        tau: the variance of the kernels: one time, or one for each point.
        at: points at which to evaluate it.
        weights: one for each point. They need not sum to 1. A row of weight 0 may be padding.
        space: one of constant curvature, or `Angles`. A mesh's kernel is too inexact in its tail.

    >>> import spherejax as sj
    >>> print(f"{sj.log_kernel_density([[0, 0, 1]], 0.001, at=[1, 0, 0]):.0f}")
    -1228
    """
    check_space(space, of_points=True)
    if at is None:
        raise TypeError("at must hold the points to evaluate at, got None")
    points, tau, weights, at = _checked(points, tau, weights, at, space)
    check_tau(tau, space)
    return _sum_kernels(at, points, weights, tau, space, in_logs=True)


def _require_one_time(tau: Numbers, space: Space) -> None:
    """A map and a mesh smooth all the points at once."""
    if shape := as_floats(tau=tau)[0].shape:
        where, cure = (
            ("on a mesh", "add up the densities of groups of points that share a tau")
            if isinstance(space, Mesh)
            else ("with shape", "for one tau a point, give at=sj.Sphere.from_lonlat(lon, lat)")
        )
        raise ValueError(f"tau must be one number {where}, but its shape is {shape}: {cure}")


def _checked(
    points: Numbers, tau: Numbers, weights: Numbers, at: Numbers, space: Space
) -> tuple[Any, ...]:
    """Check `points`, `tau`, `weights` and `at`, and convert them to one float type."""
    if getattr(weights, "dtype", None) == np.bool_:
        weights = weights.astype(np.uint8)
    optional = {"at": space._widened(at), "weights": weights}
    optional = {name: value for name, value in optional.items() if value is not None}
    points, tau, *rest = as_floats(points=space._widened(points), tau=tau, **optional)
    given = dict(zip(optional, rest, strict=True))
    space._check_shape("points", points)
    points = points[None] if points.ndim == 1 else points
    if points.ndim != 2 or not len(points):
        raise ValueError(f"points must have one row a point, but its shape is {points.shape}")
    if tau.shape not in ((), points.shape[:1]):
        raise ValueError(
            f"tau must be one number, or one for each of the {len(points)} points, but its shape "
            f"is {tau.shape}: use jax.vmap for several densities"
        )
    weights = given.get("weights", np.ones(len(points), points.dtype))
    if weights.shape != points.shape[:1]:
        raise ValueError(
            f"weights must hold one number for each of the {len(points)} points, "
            f"but its shape is {weights.shape}"
        )
    require_non_negative(weights=weights)
    require("weights", weights, lambda w: np.full(w.shape, w.any()), "above 0 for some point")
    if (known := on_host(weights)) is None or not known.all():
        points = _padding_replaced(points, weights, lambda x: space._entries(x).valid[:, None])
        if tau.ndim and isinstance(space, Geodesic):
            tau = _padding_replaced(tau, weights, partial(valid_tau, space=space))
    require_non_negative(tau=tau)
    space._check_points("points", points)
    if at is not None:
        space._check_points("at", given["at"])
    return points, tau, weights, given.get("at")


def _padding_replaced(
    rows: Numbers, weights: Numbers, is_valid: Callable[[Array], Array]
) -> Numbers:
    """A row of weight 0 may hold anything. If it is invalid, replace it by the heaviest row."""
    xp = jnp if is_traced(rows, weights) else np
    with jax.core.eval_context() if xp is np else nullcontext():
        rows, weights = xp.asarray(rows), xp.asarray(weights)
        valid = xp.asarray(is_valid(rows))
        return xp.where(valid | (weights != 0).reshape(valid.shape), rows, rows[weights.argmax()])


def _normalised(weights: Array) -> Array:
    return nan_unless((weights >= 0).all(), weights / weights.sum())


@partial(jax.jit, static_argnames="in_logs")
def _sum_kernels(
    at: Array, points: Array, weights: Array, tau: Array, space: Space, in_logs: bool
) -> Array:
    """The weighted mean of the kernels at each of `at`, or with `in_logs` its logarithm."""
    shares, largest = _normalised(weights), -math.log(np.finfo(tau.dtype).tiny) / 2

    @jax.checkpoint
    def densities(batch: Array) -> Array:
        log_kernels = log_prob(batch[:, None], points, tau, space=space)  # type: ignore[arg-type]
        if not in_logs:
            return (jnp.exp(log_kernels) * shares).sum(-1)
        top = lax.stop_gradient(log_kernels.max(-1, where=shares > 0, initial=-jnp.inf))
        return top + jnp.log(
            (jnp.exp((log_kernels - top[:, None]).clip(max=largest)) * shares).sum(-1)
        )

    def at_all(at: Array) -> Array:
        sizes = (limit // points.size for limit in _COORDINATES_AT_ONCE)
        return in_batches(densities, at.reshape(-1, at.shape[-1]), *sizes).reshape(at.shape[:-1])

    return each_entry(at_all, space._entries(at))


@partial(jax.jit, static_argnums=(2, 3))
def _binned(points: Array, weights: Array, rows: int, columns: int) -> Array:
    """The points as a density on the grid, by the weights of bilinear interpolation."""
    points = Sphere(2)._accept(points)
    radius = norm(points[:, :2])
    longitude = jnp.arctan2(points[:, 1], jnp.where(radius == 0, 1, points[:, 0]))
    row = jnp.arctan2(radius, points[:, 2]) * (rows / math.pi) - 0.5
    column = (longitude / math.tau + 0.5) * columns - 0.5
    shares, masses = _normalised(weights), jnp.zeros((rows, columns), points.dtype)
    for south, east in product((0, 1), repeat=2):
        i, row_share = _neighbour(row, south)
        # Past a pole lies the same row again, half a turn further round.
        j, column_share = _neighbour(column + ((i < 0) | (i >= rows)) * (columns / 2), east)
        masses = masses.at[i.clip(0, rows - 1), j % columns].add(shares * row_share * column_share)
    density = masses / (Grid(rows, columns).row_areas / columns).astype(points.dtype)[:, None]
    return nan_unless(~jnp.isnan(density).any(), density)


def _neighbour(position: Array, after: int) -> tuple[Array, Array]:
    """The cell before a position (`after` = 0) or after it (1), and its interpolation weight."""
    before = jnp.floor(position)
    return before.astype(jnp.int32) + after, position - before if after else 1 + before - position
