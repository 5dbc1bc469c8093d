"""Densities, scores and draws of points."""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.scipy.special import ndtri

from spherejax._core.checks import Numbers, as_floats, as_key, common_shape, nan_unless, on_host
from spherejax._core.masks import Entries, each_entry
from spherejax._core.public_api import is_partitioned, public_api
from spherejax._core.random_words import WORD, random_words
from spherejax._core.vectors import dot
from spherejax._xla.barriers import fusion_barrier
from spherejax._xla.platforms import in_batches
from spherejax._xla.scalarise import scalarised
from spherejax.distribution.exact_table import exact_distance
from spherejax.distribution.faults import require_normalisable
from spherejax.distribution.quadrature import evaluate
from spherejax.distribution.radial import log_normalizer, tail_quantile
from spherejax.propagators import exact
from spherejax.propagators.choice import as_propagator
from spherejax.propagators.domain import (
    Propagator,
    check_space,
    check_tau,
    is_built_in,
    times,
    valid_tau,
)
from spherejax.propagators.heat import log_heat_kernel
from spherejax.spaces.angles import Angles
from spherejax.spaces.base import tiny_square
from spherejax.spaces.geodesic import Geodesic
from spherejax.spaces.hyperbolic import past_limit
from spherejax.spaces.isotropic import ConstantCurvature
from spherejax.spaces.sphere import Sphere

_MANY = 1024  # entries, from which speed matters more than the time to trace
_IN_CACHE = 2**15


@public_api
def log_prob(
    y: Numbers,
    x: Numbers,
    tau: Numbers,
    *,
    space: ConstantCurvature | Angles = Sphere(2),
    propagator: Propagator | None = None,
) -> Array:
    """log of the density per unit volume at `y` of a walker that left `x` a time τ ago.

    It is `log_kernel` at their distance, with derivatives that are right at y = x and at the
    antipode.

    Args:
        y, x: points of the space, along the last axis. Leading axes broadcast.
        tau: the time, 2·D·t/R², which broadcasts with them.
        space: one of constant curvature, or `Angles`.
        propagator: a formula such as those of `sj.propagators`; by default the exact kernel.

    >>> import spherejax as sj
    >>> print(f"{sj.log_prob([1, 0, 0], [0, 0, 1], 50.0):.3f}")  # uniform: −log 4π
    -2.531
    """
    return _of_points(_each_log_prob, y, x, tau, space, propagator)


@public_api
def score(
    y: Numbers,
    x: Numbers,
    tau: Numbers,
    *,
    space: ConstantCurvature | Angles = Sphere(2),
    propagator: Propagator | None = None,
) -> Array:
    """The Riemannian gradient of `log_prob` in `y`: a tangent vector at `y`.

    The exact kernel's slope comes from the kernel two dimensions up, so nothing cancels.

    Args:
        y, x: points of the space, along the last axis. Leading axes broadcast.
        tau: the time, 2·D·t/R², which broadcasts with them.
        space: one of constant curvature, or `Angles`.
        propagator: a formula such as those of `sj.propagators`; by default the exact kernel.

    >>> import spherejax as sj
    >>> print(f"{sj.score([1, 0, 0], [0, 0, 1], 0.01)[2]:.0f}")  # nearly θ/τ, towards x
    157
    """
    return _of_points(_score, y, x, tau, space, propagator)


@public_api
def sample(
    key: Array,
    x: Numbers,
    tau: Numbers,
    *,
    space: ConstantCurvature | Angles = Sphere(2),
    propagator: Propagator | None = None,
) -> Array:
    """One draw for each entry of the broadcast of `x` and `tau`; τ = 0 returns `x`.

    The draw is reparameterised: gradients in `x`, `tau` and the propagator are unbiased.

    A distance from the inverse CDF is followed along a geodesic in a uniform direction.

    Args:
        key: one JAX key.
        x: the starts, along the last axis.
        tau: the time, 2·D·t/R².
        space: one of constant curvature, or `Angles`.
        propagator: a formula such as those of `sj.propagators`; by default the exact kernel.

    >>> import jax, numpy as np, spherejax as sj
    >>> y = sj.sample(jax.random.key(0), [0, 0, 1], np.ones(100_000))
    >>> print(f"{y[:, 2].mean():.2f}")  # exp(−1)
    0.37
    """
    key = as_key(key)
    x, tau = checked_points(space, zero=True, x=x, tau=tau)
    formula = _choose(propagator, space, tau)
    y = _sample(key, x, tau, space, formula)
    may_fail = space.curvature < 0 or not is_built_in(formula, exact)
    if may_fail and (host := on_host(y)) is not None and np.isnan(host).any():
        require_normalisable(
            log_normalizer(tau + (tau == 0), space, formula), formula, space, tau, x
        )
        raise ValueError(f"tau is too large: a draw lies {past_limit(y)}")
    return y


def _of_points(function: Any, y: Any, x: Any, tau: Any, space: Any, propagator: Any) -> Array:
    y, x, tau = checked_points(space, y=y, x=x, tau=tau)
    formula = _choose(propagator, space, tau)
    return require_normalisable(function(y, x, tau, space, formula), formula, space, tau, y, x)


def _choose(propagator: Propagator | None, space: Any, tau: Array) -> Propagator:
    is_exact = getattr(propagator, "func", propagator) in (None, exact)
    if not (is_exact or isinstance(space, ConstantCurvature)):
        raise TypeError(
            f"a propagator is a function of the distance alone, which does not apply on {space}"
        )
    return as_propagator(propagator, space, tau.dtype, tau)


def _each(function: Any, space: Any, y: Array, x: Array, tau: Array) -> Array:
    return each_entry(function, space._entries(y), space._entries(x), times(tau, space))


@jax.jit
def _each_log_prob(y: Array, x: Array, tau: Array, space: Any, propagator: Propagator) -> Array:
    return _each(partial(_log_prob, space=space, propagator=propagator), space, y, x, tau)


def checked_points(space: Geodesic, zero: bool = False, **named: Numbers) -> list[Array]:
    """The points and, last, τ as arrays, once they are known not to be concretely bad."""
    check_space(space, of_points=True)
    *points, tau = as_floats(
        **{n: v if n == "tau" else space._widened(v) for n, v in named.items()}
    )
    by_name = dict(zip(named, points, strict=False))
    for name, point in by_name.items():
        space._check_points(name, point)
    common_shape(**{name: point.shape[:-1] for name, point in by_name.items()}, tau=tau.shape)
    check_tau(tau, space, zero=zero)
    return [*points, tau]


@jax.jit
def _log_prob(y: Array, x: Array, tau: Array, space: Any, propagator: Propagator) -> Array:
    y, x = space._accept(y), space._accept(x)
    if is_built_in(propagator, exact):
        return space._sum_over_factors(log_heat_kernel, x, y, tau)
    theta = space._distance_above_zero(x, y)
    return evaluate(propagator, theta, tau, space) + log_normalizer(tau, space, propagator)


@jax.jit
def _score(y: Array, x: Array, tau: Array, space: Any, propagator: Propagator) -> Array:
    shape = jnp.broadcast_shapes(y.shape, x.shape, (*tau.shape, 1))

    def of_block(y: Array, x: Array, tau: Array) -> Array:
        y = jnp.broadcast_to(y, jnp.broadcast_shapes(y.shape, x.shape, (*tau.shape, 1)))
        partials = jax.grad(lambda at: _log_prob(at, x, tau, space, propagator).sum())(y)
        gradient = space._gradient(space._accept(y), partials)
        if is_built_in(propagator, exact):
            return gradient
        return nan_unless(~jnp.isnan(log_normalizer(tau, space, propagator))[..., None], gradient)

    def of_batch(rows: tuple[Array, ...]) -> Array:
        return _each(scalarised(of_block, len(rows[0]), differentiable=True), space, *rows)

    if not is_built_in(propagator, exact) or (count := math.prod(shape[:-1])) < _MANY:
        return _each(of_block, space, y, x, tau)
    rows = [jnp.broadcast_to(a, shape).reshape(count, -1) for a in (y, x)]
    rows.append(jnp.broadcast_to(tau, shape[:-1]).ravel())
    at_once = count if any(map(is_partitioned, rows)) else _IN_CACHE
    return in_batches(of_batch, (*rows,), at_once, count).reshape(*shape[:-1], -1)


@jax.jit
def _sample(key: Array, x: Array, tau: Array, space: Any, propagator: Any) -> Array:
    shape = jnp.broadcast_shapes(x.shape[:-1], tau.shape)
    words = fusion_barrier(lambda: random_words(key, shape, 1 + space.dim, x.dtype))
    # A side and 31 bits of tail reach a probability of 1e-10; a float32 uniform stops at 1e-7.
    tails, is_upper = abs(words) / (2 * WORD), words < 0
    normals = fusion_barrier(lambda: jnp.sign(words) * ndtri(abs(words) / (2 * WORD)))
    noise = jnp.moveaxis(normals[1:], 0, -1)

    def draw(x: Array, tau: Array) -> Array:
        x, time = space._accept(x), tau + (tau == 0)
        if space.curvature == 0:  # the kernel of a flat space is Gaussian
            return space._exp(x, jnp.where(tau == 0, 0, jnp.sqrt(time))[..., None] * noise)
        if is_built_in(propagator, exact):
            theta = exact_distance(normals[0], time, space)
        else:
            theta = tail_quantile(tails[0], is_upper[0], time, space, propagator)
        theta = jnp.where(tau == 0, 0, theta)
        step = noise * (theta / jnp.sqrt(dot(noise, noise) + tiny_square(x)))[..., None]
        return space._exp(x, space._tangent(x, step))

    entries = space._entries(x), Entries(tau, valid_tau(tau, space) | (tau == 0))
    return each_entry(draw, *entries)
