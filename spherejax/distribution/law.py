"""The law of the distance travelled, for one propagator at one τ."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import chebyshev as series

from spherejax._core.checks import nan_unless
from spherejax._core.series import chebyshev
from spherejax._xla.searching import interval_of
from spherejax.distribution.quadrature import POINTS, WEIGHTS, Rule, sums_either_side
from spherejax.propagators.domain import Propagator
from spherejax.spaces.radial import Isotropic

# From the masses at a panel's nodes to the series of the mass between its left edge and a point.
_TO_DENSITY = np.linalg.inv(series.chebvander(POINTS, len(POINTS) - 1)) / WEIGHTS
_TO_RUNNING_MASS = series.chebint(_TO_DENSITY, lbnd=-1)
_AT_NODES = series.chebvander(POINTS, len(POINTS))
_TINY = 1e-30


class RadialLaw(NamedTuple):
    """A CDF as one Chebyshev series a panel. Both tails keep their relative accuracy."""

    rule: Rule
    running_mass: Array  # (panels, terms)
    below: Array  # the mass left of each panel
    above: Array  # the mass in and right of each panel

    @classmethod
    def of(cls, propagator: Propagator, tau: Array, space: Isotropic) -> "RadialLaw":
        rule = Rule.adapted_to(propagator, tau, space)
        masses = jax.nn.softmax(rule.log_masses(propagator, tau, space), axis=(0, 1))
        running_mass = (_TO_RUNNING_MASS.astype(tau.dtype) * masses[:, None, :]).sum(-1)
        return cls(rule, running_mass, *sums_either_side(masses.sum(-1)))

    def cdf(self, theta: Array) -> Array:
        stretch, edges = self.rule.stretch, self.rule.edges
        low, high = stretch.distance(edges[0]), stretch.distance(edges[-1])
        inside = jnp.where(theta < low, low, jnp.where(theta > high, high, theta))
        t = stretch.coordinate(inside)
        lower, upper = self._tails(t, interval_of(self.rule.edges, t))
        cdf = jnp.clip(jnp.where(lower < upper, lower, 1 - upper), 0, 1)
        cdf = jnp.where(theta <= low, 0, jnp.where(theta >= high, 1, cdf))
        return nan_unless(jnp.isfinite(self.above[0]), cdf)

    def quantile(self, tail: Array, is_upper: Array) -> Array:
        """The distance that has the probability `tail` below it, or above it if `is_upper`."""
        return self.rule.stretch.distance(self.stretched_quantile(tail, is_upper))

    def stretched_quantile(self, tail: Array, is_upper: Array) -> Array:
        # A table of log-odds is nearly straight in both tails. Newton's method then polishes
        # the interpolated value, and gives it the derivatives of the true inverse.
        within = (self.running_mass[:, None, :] * _AT_NODES.astype(tail.dtype)).sum(-1)
        log_odds = _log_ratio(self.below[:, None] + within, self.above[:, None] - within).ravel()
        target = _log_ratio(tail, 1 - tail)
        table = jnp.where(is_upper, -target, target), log_odds, self.rule.coordinates.ravel()
        guess = jnp.interp(*lax.stop_gradient(table))

        def polish(t: Array, _: None) -> tuple[Array, None]:
            panel = interval_of(self.rule.edges, t)

            def excess(t: Array) -> Array:
                lower, upper = self._tails(t, panel)
                return jnp.where(is_upper, tail - upper, lower - tail)

            error, density = jax.jvp(excess, (t,), (jnp.ones_like(t),))
            trusted = abs(error) < 0.1 * self.rule.half_widths[panel, 0] * density
            # Scaled by the tail, the derivative of the quotient does not overflow float32.
            size = lax.stop_gradient(jnp.where(trusted, density, 1))
            step = (error / size) / jnp.where(trusted, density / size, 1)
            return t - jnp.where(trusted, step, 0), None

        return nan_unless(jnp.isfinite(self.above[0]), lax.scan(polish, guess, None, 2)[0])

    def _tails(self, t: Array, panel: Array) -> tuple[Array, Array]:
        """The probabilities below and above the stretched coordinate t."""
        half_width = jnp.maximum(self.rule.half_widths[panel, 0], 1e-15)
        within = chebyshev(self.running_mass[panel], (t - self.rule.edges[panel]) / half_width - 1)
        return self.below[panel] + within, self.above[panel] - within


def _log_ratio(a: Array, b: Array) -> Array:
    return jnp.log(jnp.maximum(a, _TINY)) - jnp.log(jnp.maximum(b, _TINY))
