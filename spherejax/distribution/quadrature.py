"""Adaptive Gauss-Legendre quadrature over distance, with panels where a density has its mass.

Distances are integrated in a stretched coordinate t, which is log θ near 0 and −log(π − θ) near the
antipode. Power laws at either end become exponentials in t, and the integrand has a similar width
at every τ.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from spherejax._xla.elementary import horner
from spherejax.propagators import exact, semiclassical
from spherejax.propagators.choice import name_of
from spherejax.propagators.domain import FURTHEST, Propagator, is_built_in
from spherejax.spaces.radial import Isotropic, LocalModel, log_shell_area

PANELS = 64
POINTS, WEIGHTS = np.polynomial.legendre.leggauss(12)
NOISE = 5.0  # a log density that jitters by this much next to θ = 0 is rounding error
_REFINEMENTS = 5
_DEPTH = 45.0  # a density below exp(−45) of its peak is left out
_TAUS_AT_ONCE = 512  # bounds the memory of one quadrature for each of many τ


class Stretch(NamedTuple):
    """The change of variable θ = scale·e^t/(1 + scale·e^t/limit), which maps t to (0, limit)."""

    scale: Array
    limit: Array
    furthest: Array  # where an unbounded space is cut off

    @classmethod
    def of(cls, tau: Array, space: Isotropic) -> "Stretch":
        limit = jnp.asarray(space.max_distance, tau.dtype)
        unit = jnp.sqrt(tau) if isinstance(space, LocalModel) else jnp.ones_like(tau)
        return lax.stop_gradient(cls(jnp.minimum(jnp.sqrt(tau), limit), limit, FURTHEST * unit))

    def distance(self, t: Array) -> Array:
        unbounded = self.scale * jnp.exp(t)
        return unbounded / (1 + unbounded / self.limit)

    def coordinate(self, theta: Array) -> Array:
        return jnp.log(theta / self.scale) - jnp.log1p(-theta / self.limit)

    def log_jacobian(self, t: Array) -> Array:
        """log dθ/dt."""
        return jnp.log(self.scale) + t - 2 * jnp.log1p(self.scale * jnp.exp(t) / self.limit)

    def ends(self) -> tuple[Array, Array]:
        """The range of t over which θ can be told from 0 and from the limit."""
        eps = np.finfo(self.scale.dtype).eps
        unbounded = jnp.where(
            jnp.isfinite(self.limit), self.limit / (4 * eps), 0.999 * self.furthest
        )
        return jnp.full_like(self.scale, np.log(eps) - 7), jnp.log(unbounded / self.scale)


class Rule(NamedTuple):
    """A composite Gauss-Legendre rule, whose panels have these `edges` in t.

    `resolved` is false if a density for which the panels were placed has no finite integral.
    """

    stretch: Stretch
    edges: Array
    resolved: Array

    @classmethod
    def adapted_to(cls, propagator: Propagator, tau: Array, space: Isotropic) -> "Rule":
        """Adapt the panels to one propagator's radial pdf, at a scalar τ."""
        stretch = Stretch.of(tau, space)
        if is_built_in(propagator, exact) and space.dim <= 3:
            propagator = semiclassical  # it places the panels as well, and compiles much faster
        propagator, tau, space = jax.tree.map(_stop_gradient, (propagator, tau, space))

        def refine(edges: Array, _: None) -> tuple[Array, Array]:
            theta = stretch.distance(edges)
            log_density = evaluate(propagator, theta, tau, space) + log_shell_area(theta, space)
            log_density = lax.stop_gradient(log_density) + stretch.log_jacobian(edges)
            return _redistribute(edges, log_density), log_density

        low, high = stretch.ends()
        start = low + (high - low) * np.linspace(0, 1, PANELS + 1, dtype=tau.dtype)
        edges, history = lax.scan(refine, start, None, _REFINEMENTS)
        # The integral counts as finite if the density is negligible at both ends of the full range.
        at_ends = jnp.maximum(history[0, 0], history[0, -1]) - history.max()
        resolved = (at_ends < np.log(np.finfo(tau.dtype).eps) / 4) & jnp.isfinite(history.max())
        return cls(stretch, edges, resolved)

    def merged(self, other: "Rule") -> "Rule":
        """A rule with the edges of both, which integrates the densities of both."""
        edges = jnp.sort(jnp.concatenate([self.edges, other.edges]))
        return Rule(self.stretch, edges, self.resolved & other.resolved)

    @property
    def half_widths(self) -> Array:
        return jnp.diff(self.edges)[:, None] / 2

    @property
    def coordinates(self) -> Array:
        """t at the nodes, with one row for each panel."""
        return self.edges[:-1, None] + self.half_widths * (1 + POINTS).astype(self.edges.dtype)

    @property
    def nodes(self) -> Array:
        return self.stretch.distance(self.coordinates)

    def log_volumes(self, space: Isotropic) -> Array:
        """log of the volume that each node stands for: ∫ f dV = Σ f(nodes)·exp(this)."""
        widths = jnp.maximum(self.half_widths, 1e-30) * WEIGHTS.astype(self.edges.dtype)
        jacobian = self.stretch.log_jacobian(self.coordinates)
        return jnp.log(widths) + jacobian + log_shell_area(self.nodes, space)

    def log_masses(self, propagator: Propagator, tau: Array, space: Isotropic) -> Array:
        """log of the unnormalised mass at each node; NaN if it cannot be normalised."""
        log_masses = evaluate(propagator, self.nodes, tau, space) + self.log_volumes(space)
        resolved = self.resolved
        if name_of(propagator) is None:
            resolved &= ~self._peaks_in_noise(log_masses, propagator, tau, space)
        return log_masses + jnp.where(resolved, 0, jnp.nan).astype(tau.dtype)

    def _peaks_in_noise(
        self, log_masses: Array, propagator: Propagator, tau: Array, space: Isotropic
    ) -> Array:
        """Whether the mass lies in rounding error, such as 1/θ² − cot θ/θ has next to θ = 0."""
        peak = self.nodes.ravel()[log_masses.argmax()]
        around = peak * np.linspace(0.99, 1.01, 16, dtype=tau.dtype)
        propagator, *arguments = jax.tree.map(_stop_gradient, (propagator, around, tau, space))
        values = evaluate(propagator, *arguments) + space.dim * jnp.log(around)
        is_tiny = peak < np.finfo(tau.dtype).eps ** 0.5 * self.stretch.scale
        return is_tiny & ~(values.max() - values.min() < NOISE)


def evaluate(propagator: Propagator, theta: Array, tau: Array, space: Isotropic) -> Array:
    """Call a propagator, and give its result the shape and dtype of its arguments."""
    value = jnp.asarray(propagator(theta, tau, space), theta.dtype)
    return jnp.broadcast_to(value, jnp.broadcast_shapes(theta.shape, tau.shape))


def for_each_tau(function: Callable[..., Array], tau: Array, *arrays: Array) -> Array:
    """Call `function(scalar τ, *vectors)` once for each τ, on the entries that share it."""
    shape = jnp.broadcast_shapes(tau.shape, *(array.shape for array in arrays))
    if math.prod(shape) == 0:
        return jnp.zeros(shape, tau.dtype)
    tau = tau.reshape((1,) * (len(shape) - tau.ndim) + tau.shape)
    order = np.argsort([size == 1 for size in tau.shape], kind="stable").tolist()
    rows = [jnp.broadcast_to(a, shape).transpose(order).reshape(tau.size, -1) for a in arrays]
    if tau.size == 1:
        result = function(tau.reshape(()), *(row[0] for row in rows))
    elif tau.size <= _TAUS_AT_ONCE:
        result = jax.vmap(function)(tau.ravel(), *rows)
    else:
        batches = np.resize(np.arange(tau.size), (-(-tau.size // _TAUS_AT_ONCE), _TAUS_AT_ONCE))
        batch = jax.checkpoint(lambda i: jax.vmap(function)(*(a[i] for a in (tau.ravel(), *rows))))
        result = lax.map(batch, batches).reshape(batches.size, -1)[: tau.size]
    return result.reshape([shape[axis] for axis in order]).transpose(np.argsort(order).tolist())


def divergence(log_p: Array, log_q: Array) -> Array:
    """KL(p ‖ q) from normalised log masses, as Σ p·(e^d − 1 − d) with d = log q − log p.

    Every term is positive, so a divergence of 1e-20 keeps its digits.
    """
    p, q = jnp.exp(log_p), jnp.exp(log_q)
    d = jnp.where(log_p == -jnp.inf, 0, log_q - log_p)
    close, finite = abs(d) < 1e-2, d != -jnp.inf
    near, far = jnp.where(close, d, 0), jnp.where(finite, d, 0)
    series = near**2 * horner([1 / math.factorial(k) for k in range(2, 9)], near)
    terms = jnp.where(close & (log_p > -jnp.inf), p * series, q - p * (1 + far))
    return jnp.where(finite, terms, jnp.inf).sum()


def _stop_gradient(leaf: object) -> object:
    return lax.stop_gradient(leaf) if isinstance(leaf, jax.Array) else leaf


def _redistribute(edges: Array, log_density: Array) -> Array:
    """Move the edges to equidistribute a weight over the panels.

    Two thirds of the weight is the change in √(log peak − log density), which for a Gaussian is
    proportional to the normal score. One third is width, counted where the density is not
    negligible.
    """
    drop = jnp.minimum(log_density.max() - log_density, _DEPTH)
    change = abs(jnp.diff(jnp.sqrt(drop)))
    presence = jnp.expm1((_DEPTH - drop) / 10)
    extent = jnp.diff(edges) * jnp.maximum(presence[1:], presence[:-1])
    weights = 2 * change / (change.sum() + 1e-20) + extent / extent.sum()
    # The end targets lie just inside (0, 1), so that the range drops its parts of no weight.
    targets = np.linspace(0, 1, PANELS + 1).clip(1e-6, 1 - 1e-6).astype(edges.dtype)
    wanted = targets[:, None] * weights.sum()
    below, _ = sums_either_side(weights)
    cell = jnp.where((below < wanted) & (weights > 0), np.arange(PANELS, dtype=np.int32), 0).max(1)
    fraction = jnp.clip((wanted[:, 0] - below[cell]) / weights[cell], 0, 1)
    return edges[cell] + fraction * jnp.diff(edges)[cell]


def sums_either_side(values: Array) -> tuple[Array, Array]:
    """For each i, the sums of values[:i] and values[i:]. This compiles faster than cumsum."""
    earlier = np.tri(len(values), k=-1, dtype=bool)
    return jnp.where(earlier, values, 0).sum(1), jnp.where(earlier, 0, values).sum(1)
