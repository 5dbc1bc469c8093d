"""The density of a bridge's point in elliptic coordinates, whose foci are the two ends.

A point at the distances r₀ and r₁ from ends that are d apart has r₀ = α + β and r₁ = α + d − β. So
α is half its detour, and β its progress. They fill a rectangle: β from 0 to d, and α from 0 to
π − d on a sphere. Their density is

    p(r₀)·S(r₀)·p(r₁)·S(r₁)·[S(α)·S(α + d)·S(β)·S(d − β)]^((D − 3)/2),

where S is sin or sinh. In hyperbolic space the code takes 1 − exp(−2x) for S, and leaves the decay
term out of p. The factors that this drops are constant together.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from spherejax._xla.elementary import half_turn_sincos
from spherejax.distribution.bridges.triangle import Apex, Ends, correction

_LONGEST_DETOUR = 1000.0  # closes the rectangle in hyperbolic space, far beyond any mass


class Point(NamedTuple):
    """Arrays whose first axis holds α and β."""

    low: Array  # the coordinates themselves
    high: Array  # their distances from the upper sides, which keep their digits near those


class Taylor(NamedTuple):
    """A log density up to a constant, and its derivatives in α and β along the first axis."""

    value: Array
    slope: Array
    curvature: Array  # the diagonal of the Hessian
    mixed: Array


@jax.tree_util.register_static
@dataclass(frozen=True)
class Elliptic:
    """The law in one dimension, on a sphere if `closed` and else in hyperbolic space."""

    dim: int
    closed: bool

    def sides(self, ends: Ends) -> Array:
        detour = ends.gap if self.closed else jnp.full_like(ends.gap, _LONGEST_DETOUR)
        return jnp.stack([detour, ends.distance])

    def log_density(self, ends: Ends, at: Point, centre: Point) -> Array:
        """Up to a constant, which is chosen to keep the terms small near `centre`."""
        theta, gap, tau = self._distances(ends, at)
        corrections = correction(self.dim, self.closed, theta, gap, tau).sum(0)
        return self._flat(ends, at) + corrections + self._log_measure(at, centre)

    def taylor(self, ends: Ends, at: Point, centre: Point, step: float) -> Taylor:
        """`log_density` and its derivatives. The kernels' corrections take finite differences.

        Their exact slopes would be small differences of terms of the size θ/τ. `step` is relative
        to the least width that the law of a distance can have where the correction is curved.
        """
        theta, gap, tau = self._distances(ends, at)
        h = step / math.sqrt(max(self.dim / 2, 1)) * jnp.minimum(theta, gap)
        shifts = jnp.stack([-h, jnp.zeros_like(h), h])
        before, here, after = correction(
            self.dim, self.closed, theta + shifts, gap - shifts, tau[None]
        )
        first, second = self._log_sine_derivatives(*self._angles(at))
        radial_slope = (after - before) / (2 * h) + first[:2]
        radial_curvature = ((after - here) - (here - before)) / h / h + second[:2]

        (alpha, beta), power = at.low, (self.dim - 3) / 2
        precision, skew = 1 / ends.variance, 1 / ends.near_time - 1 / ends.far_time
        in_alpha = -(theta / tau).sum(0) + radial_slope.sum(0) + power * (first[2] + first[3])
        in_beta = (ends.mean - beta) * precision - alpha * skew + radial_slope[0] - radial_slope[1]
        in_beta += power * (first[4] - first[5])
        shared = radial_curvature.sum(0) - precision
        return Taylor(
            self._flat(ends, at) + here.sum(0) + self._log_measure(at, centre),
            jnp.stack([in_alpha, in_beta]),
            jnp.stack([shared + power * (second[i] + second[i + 1]) for i in (2, 4)]),
            radial_curvature[0] - radial_curvature[1] - skew,
        )

    def apex(self, at: Point) -> Apex:
        """The point, by the half-angle formula of its triangle."""
        angles, supplements = self._angles(at)
        roots = jnp.sqrt(self._sine(angles, supplements))
        sine, cosine = roots[2] * roots[5], roots[3] * roots[4]
        if self.closed:
            height, radius = half_turn_sincos(angles[0])[1], roots[0] ** 2
        else:
            height, radius = jnp.cosh(angles[0]), jnp.sinh(angles[0])
            sine *= jnp.exp(-angles[4])
        size = jnp.hypot(sine, cosine)
        sine, cosine = sine / size, cosine / size
        return Apex(height, radius * (cosine - sine) * (cosine + sine), radius * 2 * sine * cosine)

    def _flat(self, ends: Ends, at: Point) -> Array:
        """−r₀²/2s − r₁²/2t without its constant, which is huge at short times."""
        (alpha, beta), rest = at.low, at.high[1]
        rate = beta / ends.near_time + rest / ends.far_time
        return -(alpha**2 + (beta - ends.mean) ** 2) / (2 * ends.variance) - alpha * rate

    def _log_measure(self, at: Point, centre: Point) -> Array:
        ratios = self._sine(*self._angles(at)) / self._sine(*self._angles(centre))
        value = jnp.log(ratios[0] * ratios[1])
        if self.dim == 3:
            return value
        return value + (self.dim - 3) / 2 * jnp.log(ratios[2] * ratios[3] * ratios[4] * ratios[5])

    def _distances(self, ends: Ends, at: Point) -> tuple[Array, Array, Array]:
        """r₀ and r₁, their supplements, and their times."""
        angles, supplements = self._angles(at)
        times = (jnp.broadcast_to(t, angles.shape[1:]) for t in (ends.near_time, ends.far_time))
        return angles[:2], supplements[:2], jnp.stack([*times])

    def _angles(self, at: Point) -> tuple[Array, Array]:
        """r₀, r₁, α, α + d, β and d − β, and on a sphere their supplements, all as sums."""
        (alpha, beta), (gap_left, rest) = at
        angles = jnp.stack([alpha + beta, alpha + rest, alpha, alpha + beta + rest, beta, rest])
        if not self.closed:
            return angles, angles
        gap = alpha + gap_left
        return angles, jnp.stack(
            [
                gap_left + rest,
                gap_left + beta,
                gap_left + beta + rest,
                gap_left,
                gap + rest,
                gap + beta,
            ]
        )

    def _sine(self, angle: Array, supplement: Array) -> Array:
        if self.closed:
            return half_turn_sincos(jnp.minimum(angle, supplement))[0]
        return -jnp.expm1(-2 * angle)

    def _log_sine_derivatives(self, angle: Array, supplement: Array) -> tuple[Array, Array]:
        if self.closed:
            sine, cosine = half_turn_sincos(jnp.minimum(angle, supplement))
            return jnp.where(angle < supplement, cosine, -cosine) / sine, -1 / sine**2
        slope = 2 / jnp.expm1(2 * jnp.minimum(angle, 40))
        return slope, -slope * (slope + 2)
