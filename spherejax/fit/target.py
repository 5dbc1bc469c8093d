"""The exact kernel at fixed quadrature nodes, so that the optimiser need not evaluate it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from spherejax._xla.compiling import jit_unoptimised
from spherejax.distribution.quadrature import Rule, evaluate
from spherejax.propagators import exact
from spherejax.propagators.choice import EXACT
from spherejax.propagators.domain import Propagator
from spherejax.spaces.isotropic import ConstantCurvature

_GUARD_PANELS = 24
_NEGLIGIBLE = -45.0  # a log mass too small to change any sum


class Target(NamedTuple):
    """Quadrature nodes and the exact kernel at them, with one row for each τ.

    The fields are NumPy arrays on the host, and traced arrays inside the optimiser's loop.
    """

    tau: Any
    theta: Any
    log_volumes: Any
    log_masses: Any  # of the exact kernel
    slopes: Any  # ∂ log p/∂θ of the exact kernel, or None if it was not asked for
    resolved: Any  # whether the propagator given to `of` can be normalised

    @classmethod
    def of(
        cls, propagator: Propagator, taus: np.ndarray, space: ConstantCurvature, slopes: bool
    ) -> "Target":
        """Place nodes that integrate both the exact kernel and `propagator` accurately."""
        # Looping over τ keeps the shapes fixed, so the exact kernel compiles once for each space.
        rows = []
        for tau in taus:
            nodes = _nodes(_exact_rule(tau, space), propagator, tau, space)
            theta, log_volumes, is_finite, resolved = jax.device_get(nodes)
            log_masses = np.asarray(_exact(theta, tau, space)) + log_volumes
            # Drop nodes of negligible mass where the formula overflows: they would give NaN
            # gradients.
            kept = is_finite | (log_masses > _NEGLIGIBLE)
            theta = np.where(kept, theta, theta[log_masses.argmax()])
            log_volumes, log_masses = np.where(kept, [log_volumes, log_masses], -np.inf)
            log_masses -= np.logaddexp.reduce(log_masses)
            slope = _exact_slope(theta, tau, space) if slopes else None
            rows.append(cls(tau, theta, log_volumes, log_masses, slope, resolved))
        return jax.tree.map(lambda *row: np.stack(row), *rows)

    def rounding(self) -> float:
        """The rounding error of a log mass, which is a sum of large terms in high dimension."""
        masses = np.exp(self.log_masses)
        size = 1 + (masses * abs(np.where(masses > 0, self.log_volumes, 0))).sum(-1).max()
        return float(8 * np.finfo(float).eps * size)


def slope(propagator: Propagator, theta: Array, tau: Array, space: ConstantCurvature) -> Array:
    """∂ log density/∂θ: the score, along the geodesic."""
    ones = jnp.ones_like(theta)
    return jax.jvp(lambda at: evaluate(propagator, at, tau, space), (theta,), (ones,))[1]


@jit_unoptimised
def _exact_rule(tau: Array, space: ConstantCurvature) -> Rule:
    return Rule.adapted_to(EXACT, tau, space)


_exact = jit_unoptimised(exact)


@jit_unoptimised
def _exact_slope(theta: Array, tau: Array, space: ConstantCurvature) -> Array:
    return slope(exact, theta, tau, space)


@jit_unoptimised
def _nodes(
    rule: Rule, propagator: Propagator, tau: Array, space: ConstantCurvature
) -> tuple[Array, ...]:
    """Nodes, their log volumes, where `propagator` is finite, and whether it is normalisable."""
    # Coarse panels cover all distances, so the optimiser cannot move mass to where no node is.
    guard = rule._replace(edges=jnp.linspace(*rule.stretch.ends(), _GUARD_PANELS + 1))
    rule = rule.merged(guard).merged(Rule.adapted_to(propagator, tau, space))
    theta = rule.nodes.ravel()
    is_finite = jnp.isfinite(evaluate(propagator, theta, tau, space))
    resolved = ~jnp.isnan(rule.log_masses(propagator, tau, space)).all()
    return theta, rule.log_volumes(space).ravel(), is_finite, resolved
