"""The time that a membrane protein takes to find a circular receptor patch on a sphere."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import legendre

from spherejax._core.checks import (
    Numbers,
    as_floats,
    is_traced,
    nan_unless,
    require_positive,
    require_scalar,
)
from spherejax.applications.curve import (
    NORTH,
    Curve,
    curve_of,
    is_angle,
    is_cap_angle,
    require_angles,
    require_cap_angle,
)
from spherejax.distribution.radial import dimensionless_time
from spherejax.walk.regions import Cap
from spherejax.walk.simulate import simulate
from spherejax.walk.step import Walker

_MODES = 120


class Search(NamedTuple):
    hit_times: Array  # one a protein; inf if it had not found the patch by the end
    survival: Curve  # the fraction still searching


def mean_search_time(
    *, diffusivity: Numbers, radius: Numbers, angle: Numbers, start_angle: Numbers = math.pi
) -> Array:
    """The mean time to reach a patch of `angle` radians, from `start_angle` off its centre."""
    _check(diffusivity, angle, start_angle)
    rate = dimensionless_time(diffusivity, 1, radius)
    return _mean_search_time(*as_floats(rate=rate, angle=angle, start_angle=start_angle))


def search_survival(
    time: Numbers,
    *,
    diffusivity: Numbers,
    radius: Numbers,
    angle: float,
    start_angle: float = math.pi,
) -> Array:
    """The probability of not having reached the patch by `time`. The angles cannot be traced."""
    _check(diffusivity, angle, start_angle)
    require_scalar(angle=angle, start_angle=start_angle)
    if is_traced(angle, start_angle):
        raise TypeError("angle and start_angle set an eigenproblem on the host: keep them static")
    tau = dimensionless_time(diffusivity, time, radius)
    if start_angle <= angle:
        return 0 * tau
    rates, amplitudes = (a.astype(tau.dtype) for a in _modes(float(angle), float(start_angle)))
    series = (amplitudes * jnp.exp(-rates * tau[..., None])).sum(-1)
    # Before anyone can have arrived, the sum converges slowly and is not needed.
    return jnp.where(tau < (start_angle - angle) ** 2 / 60, 1, jnp.clip(series, 0, 1))


def simulate_search(
    key: Array,
    time: Numbers,
    *,
    diffusivity: Numbers,
    radius: Numbers,
    angle: Numbers,
    start_angle: Numbers = math.pi,
    n_walkers: int = 100_000,
    n_steps: int = 1000,
) -> Search:
    """Follow proteins up to `time`. A step's √τ should be below the patch's angle."""
    require_scalar(time=time, diffusivity=diffusivity, radius=radius, start_angle=start_angle)
    _check(diffusivity, angle, start_angle)
    tau, start = as_floats(
        tau=dimensionless_time(diffusivity, time, radius), start_angle=start_angle
    )
    start = nan_unless(is_angle(start), start)
    x0 = jnp.stack([jnp.sin(start), 0 * start, jnp.cos(start)])
    patch = Cap(NORTH, angle)
    run = simulate(key, x0, tau, n_steps, n_walkers=n_walkers, absorb=patch, observe=_searching)
    return Search(run.hit_times / dimensionless_time(diffusivity, 1, radius), curve_of(run, time))


def _check(diffusivity: Numbers, angle: Numbers, start_angle: Numbers) -> None:
    require_positive(diffusivity=diffusivity)
    require_cap_angle(angle)
    require_angles(start_angle=start_angle)


def _searching(walker: Walker) -> Array:
    return walker.alive


@jax.jit
def _mean_search_time(rate: Array, angle: Array, start_angle: Array) -> Array:
    tau = jnp.maximum(4 * jnp.log(jnp.sin(start_angle / 2) / jnp.sin(angle / 2)), 0)
    return nan_unless(is_cap_angle(angle) & is_angle(start_angle), tau / rate)


def _modes(angle: float, start_angle: float) -> tuple[np.ndarray, np.ndarray]:
    """Decay rates in τ, and their amplitudes at the start, by Galerkin's method.

    In s = log sin(θ/2) the modes are smooth however small the patch.
    """
    depth = -math.log(math.sin(angle / 2))
    xi, weights = legendre.leggauss(2 * _MODES)  # s = depth·(ξ − 1)/2
    u, ds = np.exp(depth * (xi - 1)), weights * depth / 2  # u = sin²(θ/2), the share of area
    basis = legendre.legint(np.diag(np.sqrt(np.arange(_MODES) + 0.5)), lbnd=-1)  # 0 at the patch
    values, slopes = legendre.legval(xi, basis), legendre.legval(xi, legendre.legder(basis))
    stiffness = (slopes * (1 - u) * ds) @ slopes.T / depth**2
    whiten = np.linalg.inv(np.linalg.cholesky(stiffness))
    lifetimes, vectors = np.linalg.eigh((whiten @ values * 2 * u * ds) @ (whiten @ values).T)
    resolved = lifetimes > 1e-13 * lifetimes.max()
    lifetimes, modes = lifetimes[resolved], vectors.T[resolved] @ whiten
    at_start = legendre.legval(1 + 2 * math.log(math.sin(start_angle / 2)) / depth, basis)
    return 1 / lifetimes, (modes @ at_start) * (modes @ values @ (2 * u * ds)) / lifetimes
