"""Means in which each walker has a likelihood ratio as its weight.

The ratio compares the walk at nearby parameters with the walk that was drawn. Its value is 1, so
it changes only the derivatives of a mean.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from spherejax._core.functions import Traced
from spherejax.walk.steppers.fixed import FixedSteps, Walkers
from spherejax.walk.steppers.noise import Noise
from spherejax.walk.walker import OneHot, WeightedBins


class Baseline(NamedTuple):
    """For each observed leaf, what its values are measured from and in, with a row for each record.

    Subtracting the mean leaves a gradient unbiased, since the weights average to 1, and removes
    most of its variance.
    """

    centres: list[Array]
    units: list[Array]
    every: Array  # the steps between records
    own_share: Array  # 1/(walkers − 1), which takes a walker's own value out of its baseline


class Sums(NamedTuple):
    """What is averaged over the walkers, with u the deviation of a leaf from its baseline."""

    weight: Any
    first: list[Any]  # u, or for a histogram the counts themselves
    second: list[Any]  # u², or None for a histogram


@dataclass(frozen=True)
class Weighted(FixedSteps):
    """Its walkers have an `extra` with a `log_weight`, of which only the derivatives count."""

    baseline: Baseline

    def alternatives(self, walkers: Walkers, noise: Noise) -> list[tuple[Walkers, Array]]:
        """Other outcomes for each walker, and the share of its weight that goes to each."""
        return []

    def observed(self, observe: Traced | None, walkers: Walkers, noise: Noise) -> Sums:
        assert observe is not None
        baseline = self.baseline
        weight = jnp.exp(change_of(walkers.extra.log_weight))
        outcomes, weights = [walkers], [weight]
        for outcome, share in self.alternatives(walkers, noise):
            outcomes, weights = [*outcomes, outcome], [weights[0] - share, *weights[1:], share]
        seen = zip(*(self.apply(observe, outcome, noise) for outcome in outcomes), strict=True)
        own, record = baseline.own_share * (weight - 1), noise.step // baseline.every

        first: list[Any] = []
        second: list[Any] = []
        for leaves, centre, unit in zip(seen, baseline.centres, baseline.units, strict=True):
            if isinstance(leaves[0], OneHot):
                indices = jnp.stack([leaf.index for leaf in leaves])
                shares = jnp.stack([weights[0] + own, *weights[1:]])
                first.append(WeightedBins(indices, shares, leaves[0].size))
                second.append(None)
                continue
            centre, unit = centre[record][..., None], unit[record][..., None]
            deviations = [(leaf.astype(centre.dtype) - centre) / unit for leaf in leaves]
            pairs = list(zip(deviations, weights, strict=True))
            first.append(sum((u * w for u, w in pairs), lax.stop_gradient(deviations[0]) * own))
            second.append(sum(u**2 * w for u, w in pairs))
        return Sums(weight, first, second)


def change_of(value: Array) -> Array:
    """0, with the derivatives of the value."""
    return value - lax.stop_gradient(value)
