"""Quick trials for a bridge on S² or S³, by rejection from a von Mises-Fisher law.

The log kernel is concave in cos θ. So its tangents bound the product of the two kernels by
exp(a·x₀·y + b·x₁·y). Most trials succeed, but few do between nearly opposite ends, where the law
is a ring. Throughout, q is sin²(θ/2), which is (1 − cos θ)/2.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from spherejax._xla.elementary import arctan2, half_turn_sincos
from spherejax.distribution.bridges.triangle import Apex, Ends, correction
from spherejax.distribution.bridges.variates import (
    VON_MISES,
    Seeds,
    least_rate,
    truncated_exponential,
)

DIMENSIONS = 2, 3


class Tangent(NamedTuple):
    """The tangent to one log kernel, as a function of cos θ."""

    tau: Array
    sine: Array  # of half the distance at which it touches
    cosine: Array
    theta: Array
    gap: Array
    correction: Array
    slope: Array

    @classmethod
    def typical(cls, dim: int, sine: Array, cosine: Array, spread: Array, tau: Array) -> "Tangent":
        """Touch at the mean of cos θ, for a point that has diffused for the time `spread`.

        `sine` and `cosine` are of half its distance before that.
        """
        lost = -jnp.expm1(-dim / 2 * spread)
        sine, cosine = (jnp.sqrt(lost / 2 + (1 - lost) * part**2) for part in (sine, cosine))
        acute = 2 * arctan2(jnp.minimum(sine, cosine), jnp.maximum(sine, cosine))
        theta, gap = (
            jnp.where(a < b, acute, math.pi - acute) for a, b in ((sine, cosine), (cosine, sine))
        )
        here, higher = (correction(d, True, theta, gap, tau) for d in (dim, dim + 2))
        slope = jnp.exp(higher - here - dim * tau / 2) / tau
        return cls(tau, sine, cosine, theta, gap, here, jnp.maximum(slope, least_rate(tau)))

    def offset(self, sine: Array, cosine: Array) -> Array:
        """How far q exceeds its value where the tangent touches, from the sin and cos of a θ."""
        lesser = sine**2 / (2 + 2 * abs(cosine))
        return jnp.where(cosine > 0, lesser - self.sine**2, self.cosine**2 - lesser)

    def shortfall(self, dim: int, offset: Array) -> Array:
        """The log kernel minus this tangent, at an offset in q.

        At short times each is huge, so their difference is built from offsets alone.
        """
        sine = jnp.sqrt(jnp.maximum(self.sine**2 + offset, 0))
        cosine = jnp.sqrt(jnp.maximum(self.cosine**2 - offset, 0))
        sine_of_mean = sine * self.cosine + cosine * self.sine
        turn = 2 * arctan2(offset / sine_of_mean, sine * self.sine + cosine * self.cosine)
        theta, gap = jnp.maximum(self.theta + turn, 0), jnp.maximum(self.gap - turn, 0)
        flat = 2 * self.slope * offset - turn * (self.theta + turn / 2) / self.tau
        return flat + (correction(dim, True, theta, gap, self.tau) - self.correction)


class Proposal(NamedTuple):
    """The von Mises-Fisher law that two tangents give."""

    near: Tangent
    far: Tangent
    near_axis: tuple[Array, Array]  # sin and cos of the angle from that end to the law's axis
    far_axis: tuple[Array, Array]
    concentration: Array

    @classmethod
    def of(cls, dim: int, ends: Ends) -> "Proposal":
        near = Tangent.typical(dim, *half_turn_sincos(ends.mean / 2), ends.variance, ends.near_time)
        halves = (
            half_turn_sincos(a / 2)[0] for a in (ends.distance - ends.mean, ends.gap + ends.mean)
        )
        far = Tangent.typical(dim, next(halves), next(halves), ends.variance, ends.far_time)
        sine, cosine = half_turn_sincos(jnp.minimum(ends.distance, ends.gap))
        cosine = jnp.where(ends.distance < ends.gap, cosine, -cosine)
        total = near.slope + far.slope
        a, b = near.slope / total, far.slope / total
        size = jnp.sqrt((a + b * cosine) ** 2 + (b * sine) ** 2)
        axes = ((v * sine / size, (u + v * cosine) / size) for u, v in ((a, b), (b, a)))
        return cls(near, far, next(axes), next(axes), total * size)

    def draw(self, dim: int, seeds: Seeds, trial: Array) -> tuple[Array, Apex]:
        """log of the chance to accept this trial, and its point."""
        dtype, kappa = self.concentration.dtype, self.concentration
        tail, turn = seeds.uniforms(VON_MISES, 2 * trial, dtype)
        # About the axis, q has the density (q − q²)^(D/2 − 1)·exp(−2κq).
        q = truncated_exponential(tail, jnp.maximum(4 / dim * kappa, least_rate(kappa)))
        if dim == 2:
            sine, cosine = half_turn_sincos(math.pi * turn)
            log_ratio = jnp.zeros_like(q)
        else:
            sine, cosine = 2 * jnp.sqrt(turn * (1 - turn)), 1 - 2 * turn
            # The logarithm of the root is bounded by its tangent at the q where that costs least.
            best = 3 / (3 + 2 * kappa + jnp.hypot(2 * kappa, 3))
            log_ratio = jnp.log(q / best * (1 - q) / (1 - best)) / 2 - 2 / 3 * kappa * (q - best)
        radius = 2 * jnp.sqrt(q * (1 - q))
        forward = radius * cosine
        for tangent, (sin_axis, cos_axis), sign in (
            (self.near, self.near_axis, 1),
            (self.far, self.far_axis, -1),
        ):
            offset = tangent.offset(sin_axis, cos_axis) + (
                cos_axis * q + sign * sin_axis * forward / 2
            )
            log_ratio += tangent.shortfall(dim, offset)
        sin_axis, cos_axis = self.near_axis
        height = 1 - 2 * q
        apex = Apex(
            cos_axis * height - sin_axis * forward,
            sin_axis * height + cos_axis * forward,
            radius * sine,
        )
        return log_ratio, apex


def attempt(dim: int, trial: Array, ends: Ends, seeds: Seeds) -> Apex:
    """The point of this trial. Its height is NaN if it is rejected."""
    log_ratio, apex = Proposal.of(dim, ends).draw(dim, seeds, trial)
    threshold, _ = seeds.uniforms(VON_MISES, 2 * trial + 1, log_ratio.dtype)
    return apex.kept_if(jnp.log(threshold) < log_ratio)
