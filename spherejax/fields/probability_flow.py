"""The likelihood of a score model, by its probability flow."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from spherejax._core.checks import (
    Numbers,
    as_count,
    as_floats,
    common_shape,
    on_host,
    require,
    require_scalar,
)
from spherejax._core.functions import Traced, like, traced_array
from spherejax._core.public_api import public_api
from spherejax.fields.flow.batches import log_densities
from spherejax.fields.flow.equation import Flow
from spherejax.fields.flow.solver import Events
from spherejax.propagators.domain import check_tau, valid_tau
from spherejax.spaces.angles import Angles
from spherejax.spaces.base import require_space
from spherejax.spaces.isotropic import ConstantCurvature
from spherejax.spaces.sphere import Sphere

_TOLERANCE, _LOOSEST = 1e-3, 0.05


@public_api
def flow_log_prob(
    x: Numbers,
    score: Callable[[Array, Array], Numbers],
    tau_min: Numbers,
    tau_max: Numbers,
    *,
    space: ConstantCurvature | Angles = Sphere(2),
    prior: Callable[[Array], Numbers] | None = None,
    event_axes: int = 0,
    tolerance: Numbers | None = None,
    max_steps: int = 4096,
) -> Array:
    """log of a score model's density per unit volume at `x` and `tau_min`.

    The probability flow dy/dτ = −score(y, τ)/2 carries `x` to `tau_max`, and

        log p(x) = prior(y(tau_max)) − ½ ∫ div score(y(τ), τ) dτ,

    with the exact Riemannian divergence. Each entry takes its own adaptive steps. One that cannot
    be solved to the tolerance is NaN, and outside `jit` a warning says why.

    Reverse mode gives first derivatives in `x`, the times, and all that `score` and `prior` read.
    They need a smooth score: where its divergence jumps, as with ReLU, they are NaN.

    Args:
        x: points of the space, along the last axis.
        score: `score(x, tau)` of one event and one τ, continuous on the space. It returns a tangent
            vector for each point, as `sj.score` does, and is made tangent as a `drift` is.
        tau_min, tau_max: they broadcast with the leading axes of `x`. `tau_min` may be 0 if the
            score is finite there.
        space: one of constant curvature, or `Angles`.
        prior: the log density at `tau_max`, as a function of one event. By default it is uniform,
            or on `Hyperbolic` the heat kernel from the origin.
        event_axes: how many axes before the last belong to one event, which `score` sees whole and
            which has one joint density.
        tolerance: the error allowed, in nats. By default it is 1e-3, or the entry's rounding error
            if that is more, up to 0.05.
        max_steps: the most steps that an entry may try on its way to `tau_max`.

    >>> import spherejax as sj
    >>> exact = lambda y, tau: sj.score(y, [0, 0, 1], tau)
    >>> print(f"{sj.flow_log_prob([0.6, 0, 0.8], exact, 0.1, 12.0):.2f}")
    -1.55
    >>> print(f"{sj.log_prob([0.6, 0, 0.8], [0, 0, 1], 0.1):.2f}")
    -1.55
    """
    require_space(space)
    if not isinstance(space, ConstantCurvature | Angles):
        raise TypeError(f"space must be a Sphere, Rotations, Angles or Hyperbolic, got {space}")
    x, tau_min, tau_max = as_floats(x=space._widened(x), tau_min=tau_min, tau_max=tau_max)
    space._check_points("x", x)
    split = x.ndim - 1 - as_count("event_axes", event_axes, 0, x.ndim - 1)
    event = x.shape[split:]
    if not math.prod(event):
        raise ValueError(f"an event must hold a point, but x has the shape {x.shape}")
    batch = common_shape(x=x.shape[:split], tau_min=tau_min.shape, tau_max=tau_max.shape)
    _check_times(tau_min, tau_max, space)
    tolerances = _tolerances(tolerance, x.dtype)
    max_steps = as_count("max_steps", max_steps, 1, 2**24)
    flow = Flow(*_traced_model(score, prior, space, x.dtype, event), space, event)
    if not math.prod(batch):
        return jnp.zeros(batch, x.dtype)
    x = jnp.broadcast_to(x, batch + event).reshape(*batch, -1, space._width)
    events = _events(x, tau_min, tau_max, *tolerances, space)
    return log_densities(flow, events, max_steps).reshape(batch)


def _check_times(tau_min: Array, tau_max: Array, space: ConstantCurvature | Angles) -> None:
    check_tau(tau_min, space, zero=True, name="tau_min")
    check_tau(tau_max, space, name="tau_max")
    low, high = on_host(tau_min), on_host(tau_max)
    if low is not None and high is not None:
        low, high = np.broadcast_arrays(low, high)
        first = high[low > high].flat[:1].sum()
        require("tau_min", low, lambda low: low <= high, f"at most tau_max, which is {first:.6g}")


def _finest(dtype: np.dtype) -> float:
    return 1e-5 if dtype == np.float32 else 1e-12


def _tolerances(tolerance: Numbers | None, dtype: np.dtype) -> tuple[Numbers, Numbers]:
    """The tolerance, and how far rounding may widen it."""
    if tolerance is None:
        return _TOLERANCE, _LOOSEST
    (tolerance,) = as_floats(tolerance=tolerance)
    require_scalar(tolerance=tolerance)
    allowed = f"from {_finest(dtype):g} to 1 in {dtype}"
    if dtype == np.float32:
        allowed += " (float64 reaches down to 1e-12)"
    require("tolerance", tolerance, lambda t: _is_reachable(t, dtype), allowed)
    return tolerance, tolerance


def _is_reachable(tolerance: Numbers, dtype: np.dtype) -> Numbers:
    return (tolerance >= 0.999 * _finest(dtype)) & (tolerance <= 1)


def _traced_model(
    score: Callable[..., Numbers],
    prior: Callable[..., Numbers] | None,
    space: ConstantCurvature | Angles,
    dtype: np.dtype,
    event: tuple[int, ...],
) -> tuple[Traced, Traced | None]:
    model = traced_array("score", score, like(dtype, *event), like(dtype))
    shape = (*event[:-1], space._tangent_width)
    if model.result.shape != shape or jnp.issubdtype(model.result.dtype, jnp.complexfloating):
        raise ValueError(
            f"score must return real tangent vectors of shape {shape} for x of shape {event} on "
            f"{space}, but it returns {model.result.dtype} of shape {model.result.shape}"
        )
    if prior is None:
        return model, None
    density = traced_array("prior", prior, like(dtype, *event))
    if density.result.size != 1:
        raise ValueError(
            f"prior must return one log density for x of shape {event}, "
            f"but it returns the shape {density.result.shape}"
        )
    return model, density


@jax.jit
def _events(
    x: Array,
    tau_min: Array,
    tau_max: Array,
    tolerance: Array,
    loosest: Array,
    space: ConstantCurvature | Angles,
) -> Events:
    """One row for each entry of the batch."""
    points = space._entries(x)
    valid = points.valid.all(-1) & (valid_tau(tau_min, space) | (tau_min == 0))
    valid &= valid_tau(tau_max, space) & (tau_min <= tau_max) & _is_reachable(tolerance, x.dtype)
    zero = jnp.zeros_like(valid, x.dtype)
    rows = space._accept(points.safe).reshape(valid.size, -1)
    numbers = ((zero + a).astype(x.dtype).ravel() for a in (tau_min, tau_max, tolerance, loosest))
    return Events._make((jnp.concatenate([rows, zero.reshape(-1, 1)], 1), *numbers, valid.ravel()))
