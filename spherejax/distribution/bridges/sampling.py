"""The public functions: points and paths of Brownian motion between fixed ends."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from spherejax._core.checks import (
    Numbers,
    as_floats,
    as_key,
    common_shape,
    on_host,
    require,
    require_non_negative,
)
from spherejax._core.public_api import public_api
from spherejax._core.tangents import refused_when_used
from spherejax._xla.compiling import compiled_for_one_core
from spherejax._xla.settings import with_own_settings
from spherejax.distribution.bridges.batch import Bridges, draw
from spherejax.distribution.bridges.variates import Seeds
from spherejax.propagators.domain import check_space, check_tau, valid_tau
from spherejax.spaces.angles import Angles
from spherejax.spaces.geodesic import Geodesic
from spherejax.spaces.hyperbolic import past_limit
from spherejax.spaces.isotropic import ConstantCurvature
from spherejax.spaces.sphere import Sphere

_NO_DERIVATIVE = (
    "a bridge is drawn by rejection, so it has no derivative in its ends or times. Pass them "
    "through jax.lax.stop_gradient. For the gradient of a mean, weigh each draw by the gradient of "
    "its log density, which is made of sj.log_prob"
)


@public_api
def sample_bridge(
    key: Array,
    x0: Numbers,
    x1: Numbers,
    elapsed: Numbers,
    tau: Numbers,
    *,
    space: ConstantCurvature | Angles = Sphere(2),
) -> Array:
    """Where a walker is at the time `elapsed`, if it is at `x0` at 0 and at `x1` at `tau`.

    The draw is exact: its density at y is p(x0, y, elapsed)·p(y, x1, τ − elapsed)/p(x0, x1, τ). It
    is made by rejection, so a derivative in the ends or the times raises `TypeError`.

    Args:
        key: one JAX key.
        x0, x1: the ends, along the last axis. Leading axes broadcast, also with the times.
        elapsed: from 0, which returns `x0` as it was given, to `tau`, which returns `x1`.
        tau: the whole time, 2·D·t/R².
        space: one of constant curvature, or `Angles`.

    >>> import jax, numpy as np, spherejax as sj
    >>> end = [np.sin(2), 0, np.cos(2)]
    >>> y = sj.sample_bridge(jax.random.key(0), [0, 0, 1], end, np.full(100_000, 0.3), 1.0)
    >>> print(f"{y[:, 2].mean():.2f}")
    0.65
    """
    key = as_key(key)
    x0, x1, elapsed, tau = _checked(space, x0, x1, elapsed=elapsed, tau=tau)
    common_shape(x0=x0.shape[:-1], x1=x1.shape[:-1], elapsed=elapsed.shape, tau=tau.shape)
    check_tau(tau, space)
    require_non_negative(elapsed=elapsed)
    if (known := on_host(elapsed)) is not None and (whole := on_host(tau)) is not None:
        known, whole = np.broadcast_arrays(known, whole)
        require(
            "elapsed",
            known,
            lambda time: time <= whole,
            "at most tau (it is a time, not a fraction)",
        )
    return _within_space(_sample_bridge(key, x0, x1, elapsed, tau, space), space)


@public_api
def bridge_paths(
    key: Array,
    x0: Numbers,
    x1: Numbers,
    times: Numbers,
    *,
    space: ConstantCurvature | Angles = Sphere(2),
) -> Array:
    """Brownian paths that are at `x0` at the time 0 and at `x1` at the last of `times`.

    The result has a row for 0 and one for each time, like the paths of `simulate`. Its first and
    last rows are the ends as they were given. Each row is a `sample_bridge` from the one before to
    `x1`, so the joint law is exact however far apart the times are, and there is no derivative.

    Args:
        key: one JAX key.
        x0, x1: the ends, along the last axis. There is a path for each entry of their leading axes.
        times: along the first axis, in rising order, in which a time may repeat. Further axes
            broadcast with those of the ends, so that each path can have its own times.
        space: one of constant curvature, or `Angles`.

    >>> import jax, numpy as np, spherejax as sj
    >>> ends = np.tile([0, 0, -1], (5, 1))
    >>> sj.bridge_paths(jax.random.key(0), [0, 0, 1], ends, [0.1, 0.2, 0.3]).shape
    (4, 5, 3)
    """
    key = as_key(key)
    x0, x1, times = _checked(space, x0, x1, times=times)
    if not times.ndim or not len(times):
        raise ValueError(f"times must list one or more times, but its shape is {times.shape}")
    common_shape(x0=x0.shape[:-1], x1=x1.shape[:-1], **{"each of times": times.shape[1:]})
    require_non_negative(times=times)
    if (known := on_host(times)) is not None:
        require(
            "times",
            known[1:],
            lambda later: later >= known[:-1],
            "in rising order along its first axis",
        )
        check_tau(known[-1], space, name="the last of times")
    return _within_space(_bridge_paths(key, x0, x1, times, space), space)


def _checked(space: Geodesic, x0: Numbers, x1: Numbers, **times: Numbers) -> list[Array]:
    check_space(space, of_points=True)
    arrays = as_floats(x0=space._widened(x0), x1=space._widened(x1), **times)
    space._check_points("x0", arrays[0])
    space._check_points("x1", arrays[1])
    return arrays


def _within_space(points: Array, space: Geodesic) -> Array:
    if space.curvature < 0 and (host := on_host(points)) is not None and np.isnan(host).any():
        raise ValueError(f"the time is too long for these ends: a draw lies {past_limit(points)}")
    return points


@compiled_for_one_core
def _sample_bridge(
    key: Array, x0: Array, x1: Array, elapsed: Array, tau: Array, space: Geodesic
) -> Array:
    shape = jnp.broadcast_shapes(x0.shape[:-1], x1.shape[:-1], elapsed.shape, tau.shape)
    bridges = Bridges(x0, x1, elapsed, tau - elapsed, Seeds.of(key, shape))
    return _points(space, bridges, valid_tau(tau, space) & (elapsed >= 0) & (elapsed <= tau))


@compiled_for_one_core
def _bridge_paths(key: Array, x0: Array, x1: Array, times: Array, space: Geodesic) -> Array:
    shape = jnp.broadcast_shapes(x0.shape[:-1], x1.shape[:-1], times.shape[1:])
    steps = jnp.diff(times, axis=0, prepend=jnp.zeros_like(times[:1]))
    valid = valid_tau(times[-1], space) & (steps >= 0).all(0)
    valid = jnp.broadcast_to(valid & space._entries(x0).valid & space._entries(x1).valid, shape)
    seeds = Seeds.of(key, shape)

    def advance(x: Array, row: tuple[Array, Array, Array]) -> tuple[Array, Array]:
        number, step, time = row
        x = _points(space, Bridges(x, x1, step, times[-1] - time, seeds.fold_in(number)), valid)
        return x, x

    first, last = (jnp.where(valid[..., None], end, jnp.nan) for end in (x0, x1))
    start = seeds.like(jnp.where(valid[..., None], first, last))
    rows = jnp.arange(len(times) - 1, dtype=jnp.uint32), steps[:-1], times[:-1]
    end, between = lax.scan(advance, start, rows)
    paths = jnp.concatenate([first[None], between, last[None]])
    # A hyperbolic path that passes the limit is NaN from there on, and then wholly.
    return jnp.where(jnp.isnan(end[None]), jnp.nan, paths) if space.curvature < 0 else paths


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _points(space: Geodesic, bridges: Bridges, valid: Array) -> Array:
    """A draw for each seed, with NaN where an end is off the space or the times are not `valid`."""
    x0, x1, before, after, seeds = bridges
    ends = (jnp.broadcast_to(end, (*seeds.first.shape, space._width)) for end in (x0, x1))
    times = (
        jnp.broadcast_to(jnp.where(valid, t, jnp.nan), seeds.first.shape) for t in (before, after)
    )
    return draw(space, Bridges._make((*ends, *times, seeds)))


@_points.defjvp
@with_own_settings
def _points_jvp(
    space: Geodesic, primals: tuple[Bridges, Array], tangents: tuple[Bridges, Array]
) -> tuple[Array, Array]:
    y = _points(space, *primals)
    return y, refused_when_used(y, [*tangents[0][:4]], _NO_DERIVATIVE, eager=True)
