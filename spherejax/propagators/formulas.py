"""Closed-form approximations of the heat kernel, for any dimension and curvature."""

import math

import jax.numpy as jnp
from jax import Array
from jax.scipy.special import i0e

from spherejax.propagators.domain import built_in
from spherejax.spaces.radial import Isotropic, log_sinc, supplement
from spherejax.spaces.sphere import Sphere


def log_flat(theta: Array, tau: Array, dim: int) -> Array:
    """The heat kernel of flat space: (2πτ)^(−D/2)·exp(−θ²/2τ)."""
    return -(theta**2) / (2 * tau) - dim / 2 * jnp.log(math.tau * tau)


@built_in
def semiclassical(theta: Array, tau: Array, space: Isotropic) -> Array:
    """The paper's formula without N(τ): the flat kernel times (θ/sin θ)^((D−1)/2).

    Args:
        theta: the distance, in radians on a unit sphere.
        tau: the time, 2·D·t/R².
        space: one of constant curvature, which gives the dimension D and the curvature K.

    >>> import spherejax as sj
    >>> print(f"{sj.propagators.semiclassical(1.0, 0.5, sj.Sphere(2)):.3f}")
    -2.058
    """
    return log_flat(theta, tau, space.dim) - (space.dim - 1) / 2 * log_sinc(theta, space.curvature)


@built_in
def corrected(theta: Array, tau: Array, space: Isotropic) -> Array:
    """`semiclassical`; on a surface, `simulate` also shifts each step by −τ²·∇K/12.

    Args:
        theta: the distance, in radians on a unit sphere.
        tau: the time, 2·D·t/R².
        space: one of constant curvature, which gives the dimension D and the curvature K.

    >>> import spherejax as sj
    >>> print(f"{sj.propagators.corrected(1.0, 0.5, sj.Sphere(2)):.3f}")
    -2.058
    """
    return semiclassical(theta, tau, space)


@built_in
def hke(theta: Array, tau: Array, space: Isotropic) -> Array:
    """The heat kernel expansion: the flat kernel times 1 + (D−1)Kθ²/12, where that is positive.

    Args:
        theta: the distance, in radians on a unit sphere.
        tau: the time, 2·D·t/R².
        space: one of constant curvature, which gives the dimension D and the curvature K.

    >>> import spherejax as sj
    >>> print(f"{sj.propagators.hke(1.0, 0.5, sj.Sphere(2)):.3f}")
    -2.065
    """
    factor = 1 + (space.dim - 1) * space.curvature * theta**2 / 12
    log_factor = jnp.where(factor > 0, jnp.log(jnp.where(factor > 0, factor, 1)), -jnp.inf)
    return log_flat(theta, tau, space.dim) + log_factor


@built_in
def gaussian(theta: Array, tau: Array, space: Isotropic) -> Array:
    """A Gaussian step in the tangent plane, followed along a geodesic and cut off at θ = π.

    Per unit volume of the space, that is the flat kernel times (θ/sin θ)^(D−1).

    Args:
        theta: the distance, in radians on a unit sphere.
        tau: the time, 2·D·t/R².
        space: one of constant curvature, which gives the dimension D and the curvature K.

    >>> import spherejax as sj
    >>> print(f"{sj.propagators.gaussian(1.0, 0.5, sj.Sphere(2)):.3f}")
    -1.972
    """
    return log_flat(theta, tau, space.dim) - (space.dim - 1) * log_sinc(theta, space.curvature)


@built_in
def projected(theta: Array, tau: Array, space: Isotropic) -> Array:
    """Add tangent noise and renormalise: tan θ is Gaussian, and θ stays below π/2.

    Args:
        theta: the distance, in radians on a unit sphere.
        tau: the time, 2·D·t/R².
        space: one of constant curvature, which gives the dimension D and the curvature K.

    >>> import spherejax as sj
    >>> print(f"{sj.propagators.projected(1.0, 0.5, sj.Sphere(2)):.3f}")
    -1.723
    """
    curvature = space.curvature
    reachable = curvature * theta**2 < (math.pi / 2) ** 2
    theta = jnp.where(reachable, theta, 0)
    # sin 2θ = 2 sin θ cos θ holds at every curvature.
    log_cos = log_sinc(2 * theta, curvature) - log_sinc(theta, curvature)
    tangent = theta * jnp.exp(log_sinc(theta, curvature) - log_cos)
    density = log_flat(tangent, tau, space.dim) - (space.dim + 1) * log_cos
    return jnp.where(reachable, density, -jnp.inf)


@built_in
def bessel(theta: Array, tau: Array, space: Isotropic) -> Array:
    """The paper's formula times √(2πw)·exp(−w)·I₀(w), w = π(π−θ)/τ: finite at the antipode.

    Args:
        theta: the distance, in radians on a unit sphere.
        tau: the time, 2·D·t/R².
        space: one of constant curvature, which gives the dimension D and the curvature K.

    >>> import spherejax as sj
    >>> print(f"{sj.propagators.bessel(1.0, 0.5, sj.Sphere(2)):.3f}")
    -2.049
    """
    if not isinstance(space, Sphere) or space.dim != 2:
        raise ValueError("propagators.bessel is for Sphere(2) alone: use semiclassical elsewhere")
    gap = supplement(theta)
    near = theta < gap
    # θ(π−θ)/sin θ, with the vanishing factor divided into the sine.
    log_ratio = jnp.log(jnp.where(near, gap, theta)) - log_sinc(jnp.where(near, theta, gap), 1.0)
    prefactor = (log_ratio + jnp.log(2 * math.pi**2 / tau)) / 2
    return log_flat(theta, tau, 2) + prefactor + jnp.log(i0e(math.pi * gap / tau))
