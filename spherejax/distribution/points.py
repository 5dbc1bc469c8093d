"""Densities, scores and draws of points."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri

from spherejax._core.checks import Numbers, as_floats, as_key, common_shape, nan_unless, on_host
from spherejax._core.fence import fenced
from spherejax._core.threefry import WORD, random_words
from spherejax._core.vectors import dot
from spherejax.distribution.exact_table import exact_distance
from spherejax.distribution.quadrature import evaluate
from spherejax.distribution.radial import choose, log_normalizer, normalisable, tail_quantile
from spherejax.propagators import exact
from spherejax.propagators._domain import (
    Propagator,
    check_space,
    check_tau,
    guarded,
    is_built_in,
    valid_tau,
)
from spherejax.propagators._heat import log_heat_kernel
from spherejax.spaces.base import ConstantCurvature, hair
from spherejax.spaces.hyperbolic import Hyperbolic, past_limit
from spherejax.spaces.sphere import Sphere


def log_prob(
    y: Numbers,
    x: Numbers,
    tau: Numbers,
    *,
    space: ConstantCurvature = Sphere(2),
    propagator: Propagator | None = None,
) -> Array:
    """log of the density per unit volume at `y` of a walker that left `x` a time τ ago."""
    return _of_points(_log_prob, y, x, tau, space, propagator)


def score(
    y: Numbers,
    x: Numbers,
    tau: Numbers,
    *,
    space: ConstantCurvature = Sphere(2),
    propagator: Propagator | None = None,
) -> Array:
    """The Riemannian gradient of `log_prob` in `y`: a tangent vector at `y`."""
    return _of_points(_score, y, x, tau, space, propagator)


def sample(
    key: Array,
    x: Numbers,
    tau: Numbers,
    *,
    space: ConstantCurvature = Sphere(2),
    propagator: Propagator | None = None,
) -> Array:
    """One draw for each entry of the broadcast of `x` and `tau`; τ = 0 returns `x`.

    The draw is reparameterised: gradients in `x`, `tau` and the propagator are unbiased.
    """
    key, chosen = as_key(key), choose(propagator)
    x, tau = _checked(space, zero=True, x=x, tau=tau)
    y, shortest = _sample(key, x, tau, space, chosen)
    normalisable(shortest, chosen, x, tau)
    host = on_host(y) if isinstance(space, Hyperbolic) else None
    if host is not None and np.isnan(host).any():
        raise ValueError(f"tau is too large: a draw lies {past_limit(y)}")
    return y


def _of_points(function: Any, y: Any, x: Any, tau: Any, space: Any, propagator: Any) -> Array:
    arrays, chosen = _checked(space, y=y, x=x, tau=tau), choose(propagator)
    return normalisable(function(*arrays, space, chosen), chosen, *arrays)


def _checked(space: ConstantCurvature, zero: bool = False, **named: Numbers) -> list[Array]:
    """The points and, last, τ as arrays, once they are known not to be concretely bad."""
    check_space(space)
    *points, tau = as_floats(**named)
    by_name = dict(zip(named, points, strict=False))
    for name, point in by_name.items():
        space._check_points(name, point)
    common_shape(**{name: point.shape[:-1] for name, point in by_name.items()}, tau=tau.shape)
    check_tau(tau, space, zero=zero)
    return [*points, tau]


@jax.jit
def _log_prob(y: Array, x: Array, tau: Array, space: Any, propagator: Propagator) -> Array:
    y, x = space._accept(y), space._accept(x)
    apart = space._separation(x, y)

    def at(time: Array) -> Array:
        if is_built_in(propagator, exact):
            return log_heat_kernel(apart, time, space)
        theta = space._shortest(apart)
        return evaluate(propagator, theta, time, space) + log_normalizer(time, space, propagator)

    return nan_unless(~jnp.isnan(apart.theta), guarded(at, valid_tau(tau, space), tau))


@jax.jit
def _score(y: Array, x: Array, tau: Array, space: Any, propagator: Propagator) -> Array:
    y = jnp.broadcast_to(y, jnp.broadcast_shapes(y.shape, x.shape, (*tau.shape, 1)))
    partials = jax.grad(lambda at: _log_prob(at, x, tau, space, propagator).sum())(y)
    gradient = space._gradient(space._accept(y), partials)
    if is_built_in(propagator, exact):
        return gradient
    return nan_unless(~jnp.isnan(log_normalizer(tau, space, propagator))[..., None], gradient)


@jax.jit
def _sample(key: Array, x: Array, tau: Array, space: Any, propagator: Any) -> tuple[Array, Array]:
    """The draws, and the shortest distance drawn, which is NaN if any is."""
    shape = jnp.broadcast_shapes(x.shape[:-1], tau.shape)
    words = fenced(lambda: random_words(key, shape, 1 + space.dim, x.dtype))
    # A side and 31 bits of tail reach a probability of 1e-10; a float32 uniform stops at 1e-7.
    tails, is_upper = abs(words) / (2 * WORD), words < 0
    normals = fenced(lambda: jnp.sign(words) * ndtri(abs(words) / (2 * WORD)))

    def draw(time: Array) -> Array:
        if is_built_in(propagator, exact):
            return exact_distance(normals[0], time, space)
        return tail_quantile(tails[0], is_upper[0], time, space, propagator)

    theta = jnp.where(
        tau == 0, 0, guarded(draw, valid_tau(tau, space) | (tau == 0), tau + (tau == 0))
    )
    noise = jnp.moveaxis(normals[1:], 0, -1)
    step = noise * (theta / jnp.sqrt(dot(noise, noise) + hair(x)))[..., None]
    x = space._accept(x)
    return space._exp(x, space._tangent(x, step)), theta.min(initial=jnp.inf)
