"""The exact heat kernel, with derivatives that are right at coincident and antipodal points."""

import math
from collections.abc import Callable
from functools import partial
from itertools import count
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from spherejax._core.elementary import chebyshev
from spherejax._core.fence import fenced
from spherejax.propagators._contour import hyperbolic_integral, sphere_integral
from spherejax.propagators._domain import FURTHEST, built_in
from spherejax.propagators._formulas import log_flat
from spherejax.propagators._series import harmonic_sum, log_multiplicity
from spherejax.spaces.base import ConstantCurvature, Separation
from spherejax.spaces.radial import Isotropic, log_sinc, log_unit_sphere_area, supplement
from spherejax.spaces.rotations import Rotations

# For one τ and this many distances, interpolating costs less than integrating each.
_INTERPOLATE_FROM = 16384
_PANELS, _PANEL_NODES = 256, 10


@built_in
def exact(theta: Array, tau: Array, space: Isotropic) -> Array:
    """The heat kernel itself, normalised."""
    if not isinstance(space, ConstantCurvature):
        raise ValueError("a general surface has no exact propagator: use propagators.corrected")
    if space.curvature < 0:
        return log_heat_kernel(Separation(theta, theta, theta**2 / 2), tau, space)
    angle = theta * math.sqrt(space.curvature)
    return log_heat_kernel(Separation(angle, supplement(angle), jnp.cos(angle)), tau, space)


def log_heat_kernel(apart: Separation, tau: Array, space: ConstantCurvature) -> Array:
    if not isinstance(space, Rotations):
        return _log_kernel(space.dim, space.curvature > 0, apart, tau)
    # A rotation is two antipodal points of the 3-sphere of radius 2.
    opposite = Separation(apart.gap, apart.theta, -apart.smooth)
    both = (jnp.stack(pair) for pair in zip(apart, opposite, strict=True))
    extra_axes = tuple(range(1, 1 + max(tau.ndim - apart.theta.ndim, 0)))
    sheets = _log_kernel(
        3, True, Separation(*(jnp.expand_dims(v, extra_axes) for v in both)), tau / 4
    )
    return jax.nn.logsumexp(sheets, 0) - math.log(8)


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _log_kernel(dim: int, closed: bool, apart: Separation, tau: Array, known: Any = None) -> Array:
    """The kernel, or its `known` value. Its slope in space flows through `apart.smooth` alone."""
    return _value_and_correction(dim, closed, apart, tau)[0] if known is None else known


@partial(_log_kernel.defjvp, symbolic_zeros=True)
def _log_kernel_jvp(dim: int, closed: bool, primals: Any, tangents: Any) -> tuple[Array, Array]:
    (apart, tau, _), (d_apart, d_tau, _) = primals, tangents
    in_time = partial(_value_and_correction, dim, closed, apart)
    if isinstance(d_tau, SymbolicZero):
        value, correction = in_time(tau)
        change = jnp.zeros_like(value)
    else:
        (value, correction), (rate, _) = jax.jvp(in_time, (tau,), (jnp.ones_like(tau),))
        change = rate * d_tau
    if not isinstance(d_apart.smooth, SymbolicZero):
        change += _slope(dim, closed, apart, tau, correction) * d_apart.smooth
    return _log_kernel(dim, closed, apart, tau, lax.stop_gradient(value)), change


def _value_and_correction(
    dim: int, closed: bool, apart: Separation, tau: Array
) -> tuple[Array, Array]:
    rho, correction = (dim - 1) / 2, _correction(dim, closed, apart.theta, apart.gap, tau)
    decay = 0 if closed else rho * (apart.theta + rho * tau / 2)
    return log_flat(apart.theta, tau, dim) + correction - decay, correction


def _slope(dim: int, closed: bool, apart: Separation, tau: Array, own: Array) -> Array:
    """∂ log p/∂ smooth, from ∂p_D/∂cos θ = 2π·exp(−Dτ/2)·p_(D+2) and its hyperbolic twin."""
    theta, higher = apart.theta, _correction(dim + 2, closed, apart.theta, apart.gap, tau)
    if closed:
        return jnp.exp(higher - own - dim * tau / 2) / tau
    far = theta > 1
    safe = jnp.where(far, theta, 1)
    damped_sinhc = jnp.where(
        far, jnp.log(-jnp.expm1(-2 * safe) / (2 * safe)), log_sinc(theta, -1.0) - theta
    )
    return -jnp.exp(higher - own + damped_sinhc) / tau


@partial(jax.jit, static_argnums=(0, 1))
def _correction(dim: int, closed: bool, theta: Array, gap: Array, tau: Array) -> Array:
    """log of the kernel over the flat one; on a saddle, less its decay too."""
    if tau.size > 1 or theta.size < _INTERPOLATE_FROM:
        if closed:
            return _sphere_correction(dim, theta, gap, tau)
        return hyperbolic_integral(dim, theta, tau)
    time = tau.reshape(())
    if not closed:
        return _interpolate(lambda d: hyperbolic_integral(dim, d, time), theta, 1.0, FURTHEST)
    # Near the antipode the correction varies on the scale τ.
    scale = lax.stop_gradient(jnp.minimum(time, 1))
    return _interpolate(
        lambda d: _sphere_correction(dim, math.pi - d, d, time), gap, scale, math.pi
    )


def _sphere_correction(dim: int, theta: Array, gap: Array, tau: Array) -> Array:
    # From here on the first harmonic is below the constant term, so the series cannot cancel.
    switch = 2 * math.log(dim + 1) / dim
    late = tau > switch
    early_tau, late_tau = jnp.where(late, switch, tau), jnp.where(late, tau, switch)
    if dim == 1:
        lags = gap, math.pi + theta, 2 * (math.pi + gap)  # of the nearest images of the source
        early = jnp.log1p(sum(jnp.exp(-math.tau * lag / early_tau) for lag in lags))
    else:
        early = sphere_integral(dim, theta, gap, early_tau)
    log_eps = math.log(np.finfo(tau.dtype).eps)
    l_max = next(
        l for l in count(1) if log_multiplicity(dim, l) - l * (l + dim - 1) * switch / 2 < log_eps
    )
    series = jnp.log(harmonic_sum(dim, jnp.cos(theta), late_tau, l_max))
    series -= log_unit_sphere_area(dim) + log_flat(theta, late_tau, dim)
    return jnp.where(late, series, early)


def _interpolate(function: Callable[[Array], Array], x: Array, scale: Any, end: float) -> Array:
    """`function(x)` by Chebyshev series on panels that are uniform in log(1 + x/scale)."""
    points = np.polynomial.chebyshev.chebpts1(_PANEL_NODES)
    to_series = np.linalg.inv(np.polynomial.chebyshev.chebvander(points, _PANEL_NODES - 1))
    nodes = (np.arange(_PANELS)[:, None] + (points + 1) / 2).astype(x.dtype)
    width = jnp.log1p(jnp.asarray(end / scale, x.dtype)) / _PANELS
    values = function(scale * jnp.expm1(nodes * width))
    series = (to_series.astype(x.dtype) * (values - values[:, :1])[:, None, :]).sum(-1)
    series = series.at[:, 0].add(values[:, 0])
    position = fenced(lambda: jnp.log(1 + x / scale) / width)
    panel = jnp.clip(position.astype(jnp.int32), 0, _PANELS - 1)
    local = 2 * (position - panel.astype(x.dtype)) - 1
    return fenced(
        lambda: chebyshev(
            series.at[panel].get(mode="promise_in_bounds", wrap_negative_indices=False), local
        )
    )
