"""The distances and times at which kernels are defined and accurate."""

import math
from collections.abc import Callable
from functools import wraps
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from spherejax._core.checks import Numbers, as_floats, common_shape, nan_unless, require
from spherejax._core.masks import Entries, each_entry
from spherejax._core.public_api import public_api
from spherejax._xla.elementary import is_single
from spherejax.spaces.base import Space, require_space
from spherejax.spaces.geodesic import Geodesic
from spherejax.spaces.isotropic import ConstantCurvature
from spherejax.spaces.radial import Isotropic

Propagator = Callable[[Array, Array, Any], Array]

FURTHEST = 1e4
_ROUNDING = 1 + 1e-6


def tau_limits(tau: Any, space: Geodesic) -> tuple[float, float]:
    return 1e-10 if is_single(tau) else 1e-16, 1e4 if space.curvature >= 0 else 100.0


def valid_tau(tau: Any, space: Geodesic) -> Any:
    low, high = tau_limits(tau, space)
    return (tau >= low / _ROUNDING) & (tau <= high * _ROUNDING)


def valid_theta(theta: Any, space: ConstantCurvature) -> Any:
    return (theta >= 0) & (theta <= min(space.max_distance, FURTHEST) * _ROUNDING)


def times(tau: Array, space: Geodesic) -> Entries:
    return Entries(tau, valid_tau(tau, space))


def distances(theta: Array, space: ConstantCurvature) -> Entries:
    return Entries(theta, valid_theta(theta, space))


def check_space(space: Any, of_points: bool = False) -> None:
    """Refuse a space whose kernel is no known function of the distance.

    With `of_points`, a known function of the two points is enough.
    """
    require_space(space)
    if not isinstance(space, Geodesic):
        raise TypeError(
            f"space is {space}, and a general surface has no closed-form kernel: "
            "walk on it with sj.simulate, or on a mesh use sj.kernel_density"
        )
    if not (of_points or isinstance(space, ConstantCurvature)):
        raise TypeError(
            f"this is a function of the distance alone, which does not apply on {space}: use "
            "sj.log_prob, sj.score or sj.sample, or for one angle the space Sphere(1)"
        )


def check_tau(tau: Any, space: Geodesic, *, zero: bool = False, name: str = "tau") -> None:
    low, high = tau_limits(tau, space)
    allowed = f"{'0 or ' if zero else ''}from {low:g} to {high:g} on {space} in {tau.dtype}"
    if is_single(tau):
        allowed += " (float64 reaches down to 1e-16)"
    require(name, tau, lambda t: valid_tau(t, space) | (zero & (t == 0)), allowed)


def check_theta(theta: Any, space: ConstantCurvature) -> None:
    closed = math.isfinite(space.max_distance)
    allowed = "an angle from 0 to π, in radians" if closed else f"from 0 to {FURTHEST:g}"
    require("theta", theta, lambda t: valid_theta(t, space), allowed)


def kernel_arguments(theta: Numbers, tau: Numbers, space: Isotropic) -> tuple[Array, Array]:
    """θ and τ as arrays, once they are known not to be concretely bad."""
    check_space(space)
    theta, tau = as_floats(theta=theta, tau=tau)
    common_shape(theta=theta.shape, tau=tau.shape)
    check_theta(theta, space)
    check_tau(tau, space)
    return theta, tau


def guarded(formula: Callable[[Array], Array], valid: Array, value: Array) -> Array:
    """`formula(value)` where valid, and else NaN. A bad entry does not affect the others."""
    return nan_unless(valid, formula(jnp.where(valid, value, 1)))


def is_built_in(propagator: Propagator, function: Propagator) -> bool:
    """Whether a propagator, wrapped as a pytree, is this built-in one."""
    return getattr(propagator, "func", None) is function


def built_in(formula: Propagator) -> Propagator:
    """Jit a formula, let it take plain numbers, and keep it to its domain."""

    @jax.jit
    def compiled(theta: Array, tau: Array, space: Isotropic) -> Array:
        if not isinstance(space, ConstantCurvature):
            return formula(theta, tau, space)
        entries = distances(theta, space), times(tau, space)
        return each_entry(lambda theta, tau: formula(theta, tau, space), *entries)

    @wraps(formula)
    @public_api
    def propagator(theta: Numbers, tau: Numbers, space: Isotropic) -> Array:
        if isinstance(space, Space):
            return compiled(*kernel_arguments(theta, tau, space), space)
        return compiled(*as_floats(theta=theta, tau=tau), space)

    propagator.__module__ = "spherejax.propagators"
    return propagator
