"""The exact heat kernel, with derivatives that are right at coincident and antipodal points.

The log kernel is that of flat space plus a smooth "correction". In hyperbolic space it also has the
decay term −ρθ − ρ²τ/2, with ρ = (D−1)/2. Throughout, `gap` is π − θ, and `closed` is true on a
sphere and false in hyperbolic space.
"""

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

from spherejax._core.series import chebyshev
from spherejax._xla.barriers import fusion_barrier
from spherejax._xla.settings import with_own_settings
from spherejax.propagators import table
from spherejax.propagators.contour import hyperbolic_integral, sphere_integral
from spherejax.propagators.domain import FURTHEST, built_in
from spherejax.propagators.formulas import log_flat
from spherejax.propagators.series import harmonic_sum, log_multiplicity
from spherejax.spaces.geodesic import Separation
from spherejax.spaces.isotropic import ConstantCurvature
from spherejax.spaces.radial import Isotropic, log_sinc, log_unit_sphere_area, supplement
from spherejax.spaces.rotations import Rotations

# For one τ and this many distances, interpolating costs less than integrating each.
_INTERPOLATE_FROM = 16384
_PANELS, _PANEL_NODES = 256, 10


@built_in
def exact(theta: Array, tau: Array, space: Isotropic) -> Array:
    """The heat kernel itself, normalised.

    It solves ∂p/∂τ = Δp/2 from a point: a contour integral at short times, and on a closed space a
    sum over harmonics at long ones.

    Args:
        theta: the distance, in radians on a unit sphere.
        tau: the time, 2·D·t/R².
        space: one of constant curvature, which gives the dimension D and the curvature K.

    >>> import spherejax as sj
    >>> print(f"{sj.propagators.exact(1.0, 0.5, sj.Sphere(2)):.3f}")
    -1.973
    """
    if not isinstance(space, ConstantCurvature):
        raise ValueError("a general surface has no exact propagator: use propagators.corrected")
    if space.curvature < 0:
        return log_heat_kernel(Separation(theta, theta, theta**2 / 2), tau, space)
    angle = theta * math.sqrt(space.curvature)
    return log_heat_kernel(Separation(angle, supplement(angle), jnp.cos(angle)), tau, space)


def log_heat_kernel(separation: Separation, tau: Array, space: ConstantCurvature) -> Array:
    """log of the exact kernel between two points with this separation."""
    if not isinstance(space, Rotations):
        return _log_kernel(space.dim, space.curvature > 0, separation, tau)
    # A rotation is two antipodal points of the 3-sphere of radius 2.
    opposite = Separation(separation.gap, separation.theta, -separation.smooth)
    return jnp.logaddexp(
        *(_log_kernel(3, True, sheet, tau / 4) for sheet in (separation, opposite))
    ) - math.log(8)


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _log_kernel(
    dim: int, closed: bool, separation: Separation, tau: Array, known: Array | None = None
) -> Array:
    """The log kernel. Its spatial derivative is taken through `separation.smooth` alone.

    The JVP rule passes the value that it has computed as `known`. That saves computing it again,
    and higher derivatives still go through the rule.
    """
    return _value_and_correction(dim, closed, separation, tau)[0] if known is None else known


@partial(_log_kernel.defjvp, symbolic_zeros=True)
@with_own_settings
def _log_kernel_jvp(dim: int, closed: bool, primals: Any, tangents: Any) -> tuple[Array, Array]:
    (separation, tau, _), (d_separation, d_tau, _) = primals, tangents
    in_time = partial(_value_and_correction, dim, closed, separation)
    if isinstance(d_tau, SymbolicZero):
        value, correction = in_time(tau)
        change = jnp.zeros_like(value)
    else:
        (value, correction), (rate, _) = jax.jvp(in_time, (tau,), (jnp.ones_like(tau),))
        change = rate * d_tau
    if not isinstance(d_separation.smooth, SymbolicZero):
        change += log_slope(dim, closed, separation, tau, correction) * d_separation.smooth
    return _log_kernel(dim, closed, separation, tau, lax.stop_gradient(value)), change


def _value_and_correction(
    dim: int, closed: bool, separation: Separation, tau: Array
) -> tuple[Array, Array]:
    rho, correction = (
        (dim - 1) / 2,
        log_correction(dim, closed, separation.theta, separation.gap, tau),
    )
    decay = 0 if closed else rho * (separation.theta + rho * tau / 2)
    return log_flat(separation.theta, tau, dim) + correction - decay, correction


def log_slope(
    dim: int, closed: bool, separation: Separation, tau: Array, correction: Array
) -> Array:
    """∂ log p/∂`separation.smooth`, given the `correction` in this dimension.

    It uses the recurrence ∂p_D/∂cos θ = 2π·exp(−Dτ/2)·p_(D+2), or its hyperbolic counterpart.
    """
    theta, higher = (
        separation.theta,
        log_correction(dim + 2, closed, separation.theta, separation.gap, tau),
    )
    if closed:
        return jnp.exp(higher - correction - dim * tau / 2) / tau
    far = theta > 1
    safe = jnp.where(far, theta, 1)
    damped_sinhc = jnp.where(
        far, jnp.log(-jnp.expm1(-2 * safe) / (2 * safe)), log_sinc(theta, -1.0) - theta
    )
    return -jnp.exp(higher - correction + damped_sinhc) / tau


@partial(jax.jit, static_argnums=(0, 1))
def log_correction(dim: int, closed: bool, theta: Array, gap: Array, tau: Array) -> Array:
    """log(kernel / flat kernel), without the decay term in hyperbolic space."""
    if closed and dim in table.DIMENSIONS:
        return _from_table(dim, theta, gap, tau)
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


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _from_table(dim: int, theta: Array, gap: Array, tau: Array) -> Array:
    return table.tabulated(_sphere_correction, dim, theta, gap, tau)


@_from_table.defjvp
@with_own_settings
def _from_table_jvp(
    dim: int, primals: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[Array, Array]:
    """Differentiate the integral: the table's derivative would lose too many digits at small τ."""
    change = jax.jvp(partial(_sphere_correction, dim), primals, tangents)[1]
    return _from_table(dim, *primals), change


def _sphere_correction(dim: int, theta: Array, gap: Array, tau: Array) -> Array:
    """The correction by the contour integral at short times, and the harmonic series at long ones.

    The circle uses the method of images in place of the integral.
    """
    # Beyond this τ the first harmonic is below the constant term, so the series cannot cancel.
    switch = 2 * math.log(dim + 1) / dim
    late = tau > switch
    early_tau, late_tau = jnp.where(late, switch, tau), jnp.where(late, tau, switch)
    if dim == 1:
        lags = gap, math.pi + theta, 2 * (math.pi + gap)  # (d² − θ²)/4π, for images at distances d
        early = jnp.log1p(sum(jnp.exp(-math.tau * lag / early_tau) for lag in lags))
    else:
        early = _integral_unless(dim, late.all(), theta, gap, early_tau)
    log_eps = math.log(np.finfo(tau.dtype).eps)
    l_max = next(
        l for l in count(1) if log_multiplicity(dim, l) - l * (l + dim - 1) * switch / 2 < log_eps
    )
    series = jnp.log(harmonic_sum(dim, jnp.cos(theta), late_tau, l_max))
    series -= log_unit_sphere_area(dim) + log_flat(theta, late_tau, dim)
    return jnp.where(late, series, early)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _integral_unless(dim: int, is_unused: Array, theta: Array, gap: Array, tau: Array) -> Array:
    zeros = jnp.zeros_like(theta * tau)
    return lax.cond(is_unused, lambda: zeros, lambda: sphere_integral(dim, theta, gap, tau))


@partial(_integral_unless.defjvp, symbolic_zeros=True)
@with_own_settings
def _integral_jvp(
    dim: int, primals: tuple[Array, ...], tangents: tuple[Array, ...]
) -> tuple[Array, Array]:
    """Always integrate: JAX cannot transpose a `cond` that was differentiated and then batched."""
    varied = {i: t for i, t in enumerate(tangents) if not isinstance(t, SymbolicZero)}

    def integral(values: dict[int, Array]) -> Array:
        return sphere_integral(dim, *(values.get(i, primals[i]) for i in (1, 2, 3)))

    return jax.jvp(integral, ({i: primals[i] for i in varied},), (varied,))


def _interpolate(
    function: Callable[[Array], Array], x: Array, scale: Array | float, end: float
) -> Array:
    """`function(x)` by Chebyshev series on panels that are uniform in log(1 + x/scale)."""
    points = np.polynomial.chebyshev.chebpts1(_PANEL_NODES)
    to_series = np.linalg.inv(np.polynomial.chebyshev.chebvander(points, _PANEL_NODES - 1))
    nodes = (np.arange(_PANELS)[:, None] + (points + 1) / 2).astype(x.dtype)
    width = jnp.log1p(jnp.asarray(end / scale, x.dtype)) / _PANELS
    values = function(scale * jnp.expm1(nodes * width))
    series = (to_series.astype(x.dtype) * (values - values[:, :1])[:, None, :]).sum(-1)
    series = series.at[:, 0].add(values[:, 0])
    position = fusion_barrier(lambda: jnp.log(1 + x / scale) / width)
    panel = jnp.clip(position.astype(jnp.int32), 0, _PANELS - 1)
    local = 2 * (position - panel.astype(x.dtype)) - 1
    return fusion_barrier(
        lambda: chebyshev(
            series.at[panel].get(mode="promise_in_bounds", wrap_negative_indices=False), local
        )
    )
