"""A bridge's point in any dimension, at any distance and time, by rejection from tangent planes.

In elliptic coordinates the law is log-concave, so every tangent plane lies above its log density.
The rectangle is cut into four at the centre of the law, and each quadrant takes one plane, under
which the two coordinates are independent. The share of trials that succeed has a lower bound.

In two dimensions the density also has an inverse square root at each side. The planes bound the
rest, and the proposals have those roots too.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from spherejax.distribution.bridges.elliptic import Elliptic, Point
from spherejax.distribution.bridges.triangle import Apex, Ends
from spherejax.distribution.bridges.variates import (
    ENVELOPE,
    Seeds,
    least_rate,
    truncated_exponential,
)

_MOST_NEWTON_STEPS = 60
_MARGIN = 0.03  # raises the planes above the errors of their finite differences
# Whether each quadrant lies above the centre in α, and in β.
_IS_ABOVE = np.array([[False, False, True, True], [False, True, False, True]])[..., None]


class Envelope(NamedTuple):
    """Four planes. Within a quadrant, each coordinate is a fraction of the way to its side."""

    centre: Point
    peaks: Array  # (quadrant, entry): a plane's value at the centre
    rates: Array  # (coordinate, quadrant, entry): how fast it falls with the fraction
    shares: Array  # (quadrant, entry): of the mass, cumulated


def attempt(law: Elliptic, trial: Array, ends: Ends, seeds: Seeds, envelope: Envelope) -> Apex:
    """The point of this trial. Its height is NaN if it is rejected."""
    log_ratio, point = propose(law, ends, seeds, envelope, trial)
    threshold, _ = seeds.uniforms(ENVELOPE, 4 * trial + 3, log_ratio.dtype)
    return law.apex(point).kept_if(jnp.log(threshold) < log_ratio)


def fitted(law: Elliptic, ends: Ends) -> Envelope:
    """The envelope whose planes touch about one standard deviation from the centre."""
    centre, widths = _centre(law, ends)
    around = Point(centre.low[:, None], centre.high[:, None])
    reach = jnp.where(_IS_ABOVE, around.high, around.low)
    fractions = widths[:, None] / (reach + widths[:, None])
    touching = _within(around, _IS_ABOVE, fractions, 1 - fractions)
    value, slope, *_ = law.taylor(ends, touching, around, 0.1)
    if law.dim == 2:
        value += _log_roots(touching, around)
        slope += (1 / touching.low - 1 / touching.high) / 2
    rates = jnp.where(_IS_ABOVE, -reach, reach) * slope
    peaks = value + (rates * fractions).sum(0) + _MARGIN
    log_masses = peaks + (jnp.log(reach / widths[:, None]) + _log_mass(law, rates)).sum(0)
    masses = jnp.exp(log_masses - log_masses.max(0))
    totals = jnp.stack([masses[: n + 1].sum(0) for n in range(4)])
    return Envelope(centre, peaks, rates, totals / totals[-1])


def propose(
    law: Elliptic, ends: Ends, seeds: Seeds, envelope: Envelope, trial: Array
) -> tuple[Array, Point]:
    """log of the chance to accept a draw from the envelope, and that draw."""
    tails, others, (choice, _) = (
        seeds.uniforms(ENVELOPE, 4 * trial + i, ends.mean.dtype) for i in range(3)
    )
    passed = choice > envelope.shares[:3]

    def chosen(values: Array) -> Array:
        first, second, third, fourth = jnp.moveaxis(values, -2, 0)
        return jnp.where(
            passed[1], jnp.where(passed[2], fourth, third), jnp.where(passed[0], second, first)
        )

    is_above, rates = chosen(jnp.asarray(_IS_ABOVE)), chosen(envelope.rates)
    sample = _with_roots if law.dim == 2 else _exponential
    fractions, remainders, log_bounds = sample(rates, jnp.stack(tails), jnp.stack(others))
    point = _within(envelope.centre, is_above, fractions, remainders)
    log_bound = chosen(envelope.peaks) + log_bounds.sum(0)
    return law.log_density(ends, point, envelope.centre) - log_bound, point


def _centre(law: Elliptic, ends: Ends) -> tuple[Point, Array]:
    """About the mean of the law, and its conditional standard deviations.

    The density times the distances to the four sides has its mode there, even if the density's own
    is on a side. Newton's method finds it. Its accuracy affects only the cost of a draw.
    """
    sides, spread = law.sides(ends), jnp.sqrt(law.dim * ends.variance) / 2
    exponential_mean = law.dim / 4 * (ends.near_time + ends.far_time) / ends.distance
    guess = jnp.stack([jnp.minimum(spread, exponential_mean), ends.mean + spread])

    def improve(state: tuple[Array, Array, Array, int]) -> tuple[Array, Array, Array, int]:
        low, widths, is_busy, count = state
        at = Point(low, sides - low)
        _, slope, curvature, mixed = law.taylor(ends, at, at, 0.3)
        barrier = 1 / at.low**2 + 1 / at.high**2
        width = lax.rsqrt(jnp.maximum(barrier - curvature, barrier / 2))
        gradient = width * (slope + 1 / at.low - 1 / at.high)
        coupling = jnp.clip(mixed * width[0] * width[1], -0.9, 0.9)
        step = width * (gradient + coupling * gradient[::-1]) / (1 - coupling**2)
        # Shortened so, a step stays inside, and ends exactly at the mode of a gamma law.
        to_side = jnp.where(step > 0, at.high, at.low)
        kept = to_side / (to_side + abs(step))
        moved = jnp.where(step > 0, low + step * kept, low * kept)
        unsettled = is_busy & (abs(step) > 0.3 * width).any(0)
        return (
            jnp.where(is_busy, moved, low),
            jnp.where(is_busy, width, widths),
            unsettled,
            count + 1,
        )

    low = jnp.minimum(guess, sides / 2)
    low, widths, *_ = lax.while_loop(
        lambda state: state[2].any() & (state[3] < _MOST_NEWTON_STEPS),
        improve,
        (low, low, low[0] > 0, 0),
    )
    return Point(low, sides - low), widths


def _within(
    centre: Point, is_above: Array | np.ndarray, fractions: Array, remainders: Array
) -> Point:
    """The point at these fractions of the way to the sides. `remainders` are 1 minus them."""
    low, high = centre
    return Point(
        jnp.where(is_above, low + fractions * high, remainders * low),
        jnp.where(is_above, remainders * high, high + fractions * low),
    )


def _log_roots(at: Point, centre: Point) -> Array:
    return jnp.log(at.low / centre.low * (at.high / centre.high)).sum(0) / 2


def _log_mass(law: Elliptic, rates: Array) -> Array:
    """log of the integral of one coordinate's factor in the envelope."""
    if law.dim == 2:
        return _slower(rates)[1]
    size = jnp.maximum(abs(rates), least_rate(rates))
    return jnp.maximum(-rates, 0) + jnp.log(-jnp.expm1(-size) / size)


def _exponential(rates: Array, tails: Array, _: Array) -> tuple[Array, Array, Array]:
    """Fractions f with the density ∝ exp(−rate·f), 1 − f, and log of that factor."""
    x = truncated_exponential(tails, jnp.maximum(abs(rates), least_rate(rates)))
    fractions, remainders = jnp.where(rates > 0, x, 1 - x), jnp.where(rates > 0, 1 - x, x)
    return fractions, remainders, -rates * fractions


def _with_roots(rates: Array, tails: Array, others: Array) -> tuple[Array, Array, Array]:
    """As `_exponential`, under a bound on exp(−rate·f)/√(1 − f).

    The lesser of 1 − U² and an exponential variate of a slower rate k has the density
    exp(−k·f)·(1/2 + k·(1 − f))/√(1 − f). The ratio of the two is largest at f = 0 or 1.
    """
    slower, log_factor = _slower(rates)
    wait = -jnp.log(tails) / slower
    is_first = wait < 1 - others**2
    fractions = jnp.where(is_first, wait, 1 - others**2)
    remainders = jnp.where(is_first, 1 - wait, others**2)
    log_density = jnp.log((0.5 + slower * remainders) / jnp.sqrt(remainders)) - slower * fractions
    return fractions, remainders, log_density + log_factor


def _slower(rates: Array) -> tuple[Array, Array]:
    """The slower rate, and log of the factor that lifts its density above the target."""
    excess = jnp.minimum(jnp.log1p(2 * abs(rates)), rates - least_rate(rates))
    slower = jnp.maximum(rates - excess, least_rate(rates))
    return slower, jnp.maximum(-jnp.log(0.5 + slower), math.log(2) - excess)
