"""The paper's Legendre series and Van Vleck determinant, which are not propagators themselves."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from spherejax._core.checks import Numbers, as_count
from spherejax._core.masks import each_entry
from spherejax._core.public_api import public_api
from spherejax.propagators.domain import distances, kernel_arguments, times
from spherejax.propagators.series import harmonic_sum
from spherejax.spaces.sphere import Sphere

_SPHERE = Sphere(2)


@public_api
def legendre_radial_pdf(theta: Numbers, tau: Numbers, l_max: int = 20) -> Array:
    """The paper's series for P(θ, τ) on the 2-sphere, cut off after the degree `l_max`.

    It is a radial pdf, measure included. It goes negative where `l_max` is too low for τ.

    Args:
        theta: the distance, in radians on a unit sphere.
        tau: the time, 2·D·t/R².
        l_max: the last degree of sin θ·Σ (l + ½)·exp(−l(l+1)τ/2)·P_l(cos θ).

    >>> import numpy as np, spherejax as sj
    >>> print(f"{sj.propagators.legendre_radial_pdf(np.pi / 2, 50.0):.3f}")
    0.500
    """
    theta, tau = kernel_arguments(theta, tau, _SPHERE)
    return _legendre_radial_pdf(theta, tau, as_count("l_max", l_max, 0, 100_000))


@public_api
def van_vleck_determinant(theta: Numbers, tau: Numbers) -> Array:
    """det ∂²S/∂n₁∂n₂ of the classical action S = θ²/2τ on the 2-sphere, by autodiff.

    Args:
        theta: the distance, in radians on a unit sphere.
        tau: the time, 2·D·t/R².

    >>> import numpy as np, spherejax as sj
    >>> print(f"{sj.propagators.van_vleck_determinant(np.pi / 2, 1.0):.3f}")  # θ/(τ²·sin θ)
    1.571
    """
    return _van_vleck_determinant(*kernel_arguments(theta, tau, _SPHERE))


@partial(jax.jit, static_argnums=2)
def _legendre_radial_pdf(theta: Array, tau: Array, l_max: int) -> Array:
    def pdf(theta: Array, tau: Array) -> Array:
        return jnp.sin(theta) / 2 * harmonic_sum(2, jnp.cos(theta), tau, l_max)

    return each_entry(pdf, distances(theta, _SPHERE), times(tau, _SPHERE))


@jax.jit
def _van_vleck_determinant(theta: Array, tau: Array) -> Array:
    return each_entry(_determinant, distances(theta, _SPHERE), times(tau, _SPHERE))


@jnp.vectorize
def _determinant(theta: Array, tau: Array) -> Array:
    def near_equator(longitude: Array, shift: Array) -> Array:
        east, north = longitude + shift[0], shift[1]
        ring = jnp.cos(north)
        return jnp.stack([ring * jnp.cos(east), ring * jnp.sin(east), jnp.sin(north)])

    def action(first: Array, second: Array) -> Array:
        ends = near_equator(0 * theta, first), near_equator(theta, second)
        return _SPHERE._separation(*ends).theta ** 2 / (2 * tau)

    no_shift = jnp.zeros(2, theta.dtype)
    v = jax.jacfwd(jax.jacfwd(action, 0), 1)(no_shift, no_shift)
    return v[0, 0] * v[1, 1] - v[0, 1] * v[1, 0]
