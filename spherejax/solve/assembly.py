"""The Galerkin matrices of one element, for ∂p/∂τ = −∇·(drift·p − D·(∇p + p·∇U)/2) − decay·p.

The density is e^(−W) times a polynomial. In steady problems and at long times W is the potential,
so the polynomial is nearly constant in a well of any depth. Otherwise W is 0, since the density may
be far from equilibrium.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from spherejax._core.checks import nan_unless
from spherejax._core.functions import Traced
from spherejax.problem.forces import Forces
from spherejax.solve import simplex
from spherejax.solve.algebra.system import System
from spherejax.solve.meshing.domain import Domain
from spherejax.solve.vectors import dot, duals_and_volume, norm

_FOLLOWED = 120.0  # kT: W follows U this far
_BEYOND = 30.0  # kT: and then levels off within so much more
_PENALTY = 1e13  # a plain trap reacts at this rate, per the size of the coordinates


class Physics(NamedTuple):
    domain: Domain
    forces: Forces
    decay: Traced | None
    lowest: Any = None  # the potential from which W is measured, or None if W is 0

    def exponent(self, x: Array) -> Array:
        """W at one point."""
        if self.lowest is None:
            return jnp.zeros(())
        return levelled(self.forces.potential_at(x, jnp.zeros(())) - self.lowest)


def levelled(height: Any) -> Array:
    """An element cannot hold weights that differ as much as a steep potential's would."""
    beyond = _FOLLOWED + _BEYOND * jnp.tanh((height - _FOLLOWED) / _BEYOND)
    return jnp.where(height > _FOLLOWED, beyond, height)


class Samples(NamedTuple):
    """Points of an element."""

    x: Array
    spans: Array  # ∂x/∂ξ, (points, dim, coordinates)
    duals: Array  # ∇ξ, likewise
    volumes: Array  # per unit volume of ξ

    @classmethod
    def of(cls, domain: Domain, controls: Array, xi: Any) -> "Samples":
        shapes = partial(simplex.shape_functions, len(controls))
        if isinstance(xi, np.ndarray):
            slopes = simplex.slopes(shapes, xi)
        else:
            slopes = jax.vmap(jax.jacfwd(shapes))(xi).mT

        def mapped(flat: Array, spans: Array) -> tuple[Array, ...]:
            x, derivative = jax.linearize(domain.chart.point, flat)
            spans = jax.vmap(derivative)(spans)
            return x, spans, *duals_and_volume(spans)

        return cls(*jax.vmap(mapped)(shapes(xi) @ controls, slopes @ controls))


def element_system(
    rule: simplex.Rule, shared: tuple[Physics, Array], element: tuple[Array, Array]
) -> System:
    """`shared` ends with the time, and `element` is its controls and the traps behind its sides."""
    (physics, time), (controls, traps) = shared, element
    dim, order = len(traps) - 1, rule.degree
    (xi, weights), products = rule.points(dim), simplex.products(dim, rule)
    samples = Samples.of(physics.domain, controls, xi)
    weights = weights * samples.volumes * jnp.exp(-jax.vmap(physics.exponent)(samples.x))
    diffusivity, velocity, decay = jax.vmap(partial(_coefficients, physics, time))(samples.x)
    duals = samples.duals
    spreading = diffusivity[:, None, None] / 2 * dot(duals[:, :, None], duals[:, None])
    transport = jnp.tensordot(weights[:, None, None] * spreading, products.diffusion, 3)
    if physics.forces.potential is not None or physics.forces.drift is not None:
        flow = dot(duals, velocity[:, None])
        transport -= jnp.tensordot(weights[:, None] * flow, products.advection, 2)
        transport += _damping(order, weights, flow, spreading) * products.damping

    mass = jnp.tensordot(weights, products.mass, 1)
    losses = jnp.zeros((dim + 2, *mass.shape))
    if physics.decay is not None:
        losses = losses.at[-1].set(jnp.tensordot(weights * decay, products.mass, 1))
    if physics.domain.absorb is not None:
        losses = losses.at[:-1].set(_through_sides(order, physics, controls, traps))
    return System(transport, losses.sum(0), mass, losses.sum(1))


def _coefficients(physics: Physics, time: Array, x: Array) -> tuple[Array, Array, Array]:
    """D, the velocity that W leaves unexplained, and the rate of decay. A bad value is NaN."""
    forces, diffusivity, velocity, decay = physics.forces, jnp.ones(()), 0 * x, jnp.zeros(())
    if forces.diffusivity is not None:
        diffusivity = forces.diffusivity(x).astype(x.dtype)
        diffusivity = nan_unless(diffusivity > 0, diffusivity)
    if forces.potential is not None:
        height, slope = jax.value_and_grad(forces.potential_at)(x, time)
        left = jnp.ones(())
        if physics.lowest is not None:
            left = jnp.tanh(jnp.maximum(height - physics.lowest - _FOLLOWED, 0) / _BEYOND) ** 2
        velocity -= left * diffusivity / 2 * slope
    if forces.drift is not None:
        velocity += forces.drift(x, time)
    if physics.decay is not None:
        decay = physics.decay(x).astype(x.dtype)
        decay = nan_unless(decay >= 0, decay)
    return diffusivity, velocity, decay


def _damping(order: int, weights: Array, flow: Array, spreading: Array) -> Array:
    """Where a flow crosses an element before diffusion does, the highest degree would ring."""
    weights, flow, spreading = lax.stop_gradient((weights, flow, spreading))
    excess = order * norm(flow) / 2 - 2 * order**2 * jnp.einsum("qaa->q", spreading)
    return weights.sum() * jnp.maximum(excess.max(), 0)


def _through_sides(order: int, physics: Physics, controls: Array, traps: Array) -> Array:
    """A boundary takes the flux rate·p/2."""
    dim = len(traps) - 1
    xi, weights, along = simplex.side_quadrature(dim, order + 1)
    samples = Samples.of(physics.domain, controls, xi.reshape(-1, dim))
    spans = samples.spans.reshape(*xi.shape, -1)
    lengths = norm(jnp.einsum("sa,sqak->sqk", along, spans)) if dim == 2 else 1.0
    exponents = jax.vmap(physics.exponent)(samples.x).reshape(xi.shape[:2])
    extent = lax.stop_gradient(jnp.maximum(abs(controls[: dim + 1]).max(), 1e-30))
    rates = jnp.minimum(physics.domain.rates(traps), _PENALTY / extent)
    # A potential may be singular on a wall.
    weights = weights * lengths * jnp.exp(-jnp.where(traps[:, None] < 0, 0, exponents))
    values = simplex.basis(order, xi)
    return jnp.einsum("sq,sqi,sqj->sij", rates[:, None] / 2 * weights, values, values)
