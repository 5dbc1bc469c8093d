"""How far a propagator q is from the exact kernel p, at one τ."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from spherejax._xla.compiling import jit_unoptimised
from spherejax.distribution.quadrature import divergence, evaluate
from spherejax.fit.target import Target, slope
from spherejax.propagators.domain import Propagator
from spherejax.spaces.isotropic import ConstantCurvature

Loss = Callable[[Propagator, Target, ConstantCurvature], Array]


def kl(q: Propagator, p: Target, space: ConstantCurvature) -> Array:
    return divergence(p.log_masses, jax.nn.log_softmax(_log_masses(q, p, space)))


def reverse_kl(q: Propagator, p: Target, space: ConstantCurvature) -> Array:
    return divergence(jax.nn.log_softmax(_log_masses(q, p, space)), p.log_masses)


def unnormalized_kl(q: Propagator, p: Target, space: ConstantCurvature) -> Array:
    """∫ p log(p/q) − p + q. For q of mass m it is KL + m − 1 − log m, so it also fits N(τ)."""
    return divergence(p.log_masses, _log_masses(q, p, space))


def log_density(q: Propagator, p: Target, space: ConstantCurvature) -> Array:
    """The mean square error of the normalised log density, under p."""
    return _mean_square(jax.nn.log_softmax(_log_masses(q, p, space)) - p.log_masses, p)


def score(q: Propagator, p: Target, space: ConstantCurvature) -> Array:
    """The mean square error of ∂ log q/∂θ under p (the Fisher divergence), times τ.

    Scores are of size 1/√τ, so the factor τ weights all times alike. The error is tapered to 0 at
    the antipode, where the paper's score has a pole that is not square-integrable.
    """
    taper = 1 - (p.theta / space.max_distance) ** 2
    return p.tau * _mean_square(taper * (slope(q, p.theta, p.tau, space) - p.slopes), p)


def mass_error(q: Propagator, p: Target, space: ConstantCurvature) -> Array:
    """|∫ q dV − 1|."""
    return abs(jnp.expm1(jax.nn.logsumexp(_log_masses(q, p, space))))


LOSSES = {loss.__name__: loss for loss in (kl, reverse_kl, unnormalized_kl, log_density, score)}


def at_each_tau(loss: Loss, q: Propagator, target: Target, space: ConstantCurvature) -> Array:
    return jax.vmap(lambda p: loss(q, p, space))(target)


measured = jit_unoptimised(at_each_tau, static_argnums=0)


def _log_masses(q: Propagator, p: Target, space: ConstantCurvature) -> Array:
    return evaluate(q, p.theta, p.tau, space) + p.log_volumes


def _mean_square(error: Array, p: Target) -> Array:
    masses = jnp.exp(p.log_masses)
    return (masses * jnp.where(masses > 0, error, 0) ** 2).sum()
