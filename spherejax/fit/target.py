"""The exact kernel on fixed quadrature nodes: all that an optimiser's loop needs of it."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from spherejax.distribution.quadrature import Rule, evaluate
from spherejax.propagators import exact
from spherejax.propagators.choice import EXACT
from spherejax.propagators.domain import Propagator

_GUARD_PANELS = 24
_NEGLIGIBLE = -45.0  # a log mass that no sum notices

# For code that runs for a millisecond a fit. Unoptimised, it compiles in half the time.
jit_briefly = partial(jax.jit, compiler_options={"xla_backend_optimization_level": 0})


class Target(NamedTuple):
    """One row of nodes for each τ: NumPy arrays on the host, traced ones in the loop."""

    tau: Any
    theta: Any
    log_volumes: Any
    log_masses: Any  # of the exact kernel
    slopes: Any  # of its log density in θ, if they were asked for
    resolved: Any  # whether the propagator that the nodes were laid for can be normalised

    @classmethod
    def of(cls, propagator: Propagator, taus: np.ndarray, space: Any, slopes: bool) -> "Target":
        """Nodes that serve the exact kernel and `propagator`, however unlike they are."""
        # One τ at a time, so that the exact kernel compiles once a space, whatever is fitted.
        rows = []
        for tau in taus:
            nodes = _nodes(_exact_rule(tau, space), propagator, tau, space)
            theta, log_volumes, is_finite, resolved = jax.device_get(nodes)
            log_masses = np.asarray(_exact(theta, tau, space)) + log_volumes
            # Where a formula overflows and nothing is at stake, it must not spoil the gradient.
            kept = is_finite | (log_masses > _NEGLIGIBLE)
            theta = np.where(kept, theta, theta[log_masses.argmax()])
            log_volumes, log_masses = np.where(kept, [log_volumes, log_masses], -np.inf)
            log_masses -= np.logaddexp.reduce(log_masses)
            slope = _exact_slope(theta, tau, space) if slopes else None
            rows.append(cls(tau, theta, log_volumes, log_masses, slope, resolved))
        return jax.tree.map(lambda *row: np.stack(row), *rows)

    def rounding(self) -> float:
        """The error of a log mass, which is a sum of large terms in high dimension."""
        masses = np.exp(self.log_masses)
        size = 1 + (masses * abs(np.where(masses > 0, self.log_volumes, 0))).sum(-1).max()
        return float(8 * np.finfo(float).eps * size)


def slope(propagator: Propagator, theta: Array, tau: Array, space: Any) -> Array:
    """∂ log density/∂θ: the score, along the geodesic."""
    ones = jnp.ones_like(theta)
    return jax.jvp(lambda at: evaluate(propagator, at, tau, space), (theta,), (ones,))[1]


@jit_briefly
def _exact_rule(tau: Array, space: Any) -> Rule:
    return Rule.following(EXACT, tau, space)


_exact = jit_briefly(exact)


@jit_briefly
def _exact_slope(theta: Array, tau: Array, space: Any) -> Array:
    return slope(exact, theta, tau, space)


@jit_briefly
def _nodes(rule: Rule, propagator: Propagator, tau: Array, space: Any) -> tuple[Array, ...]:
    # Coarse panels over all distances leave an optimiser nowhere to hide mass.
    guard = rule._replace(edges=jnp.linspace(*rule.stretch.ends(), _GUARD_PANELS + 1))
    rule = rule.merged(guard).merged(Rule.following(propagator, tau, space))
    theta = rule.nodes.ravel()
    is_finite = jnp.isfinite(evaluate(propagator, theta, tau, space))
    return theta, rule.log_volumes(space).ravel(), is_finite, rule.resolved
