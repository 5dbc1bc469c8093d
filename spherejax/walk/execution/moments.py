"""Means and standard errors that stay accurate over billions of walkers in float32."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from spherejax._core.sums import compensated_add
from spherejax._core.vectors import safe_sqrt, with_derivatives_of
from spherejax._xla.reductions import batch_max, batch_sum, bin_counts
from spherejax.walk.walker import OneHot, WeightedBins

_FEW = 16


class Moments(NamedTuple):
    """A mean and a sum of squared deviations, each with what rounding has dropped from it.

    The deviations are counted in a `unit` of their own size, a power of two: squared, those of a
    length in metres would be out of float32's range.
    """

    mean: Array
    spread: Array
    mean_residue: Array
    spread_residue: Array
    unit: Array

    @classmethod
    def of(cls, mean: Array, spread: Array, unit: Array | float = 1.0) -> "Moments":
        zero = jnp.zeros_like(mean)
        return cls(mean, spread, zero, zero, zero + unit)

    def merged(self, count: Any, other: "Moments", other_count: Any) -> "Moments":
        """Chan's rule for two groups, with Kahan's compensated sums."""
        share = other_count / (count + other_count + 1e-20)
        gap = (other.mean - self.mean) + (other.mean_residue - self.mean_residue)
        xp = jnp if isinstance(gap, Array) else np
        between = abs(gap) * (count * other_count > 0)
        unit = xp.maximum(xp.maximum(self.unit, other.unit), _unit_for(between, xp))
        own, theirs = (self.unit / unit) ** 2, (other.unit / unit) ** 2
        extra = theirs * (other.spread + other.spread_residue) + own * self.spread_residue
        extra += (between / unit) ** 2 * (count * share)
        mean, mean_residue = compensated_add(self.mean, gap * share + self.mean_residue)
        spread, spread_residue = compensated_add(own * self.spread, extra)
        return Moments(mean, spread, mean_residue, spread_residue, unit)


class PassageTotals(NamedTuple):
    """Sums over the walkers of a first passage."""

    times: Moments  # of those that arrived
    fates: Array  # a count for each way to end, of which the first is arrival
    regions: Array  # the arrivals at each target
    moves: Array

    def merged(self, other: "PassageTotals") -> "PassageTotals":
        count, other_count = (part.fates[0].astype(part.times.mean.dtype) for part in (self, other))
        times = self.times.merged(count, other.times, other_count)
        return PassageTotals(times, *(a + b for a, b in zip(self[1:], other[1:], strict=True)))


def summarise(observed: Any, real: Array, count: Array) -> Any:
    """`Moments` for each leaf, over the `count` walkers of a block that are not padding."""
    total = jnp.maximum(count, 1)

    def moments(leaf: Any) -> Moments:
        if isinstance(leaf, OneHot):
            index = jnp.where(real, jnp.minimum(leaf.index, leaf.size), leaf.size)
            mean = bin_counts(index.astype(jnp.int32), leaf.size).astype(count.dtype) / total
            mean = jnp.where(jnp.isnan(leaf.index).any(), jnp.nan, mean)
            return Moments.of(mean, count * mean * (1 - mean))
        if isinstance(leaf, WeightedBins):
            index = jnp.where(real, jnp.minimum(leaf.index, leaf.size), leaf.size).astype(jnp.int32)
            sums = jnp.zeros(leaf.size, count.dtype).at[index].add(leaf.weight, mode="drop")
            return Moments.of(sums / total, jnp.zeros_like(sums))
        if jnp.iscomplexobj(leaf):
            raise TypeError("observe must return real numbers: return .real and .imag apart")
        values = leaf.astype(count.dtype)
        # A rough centre from a few walkers lets one pass give both sums without cancellation.
        centre = jax.lax.stop_gradient(values[..., :_FEW].mean(-1))
        deviation = jnp.where(real, values - centre[..., None], 0)
        unit = _unit_for(batch_max(abs(deviation)), jnp)
        deviation *= 1 / unit[..., None]
        first, second = batch_sum(deviation), batch_sum(deviation**2)
        spread = jnp.maximum(second - first**2 / total, 0)
        # If the values are all equal, their unit is so small that a derivative would underflow.
        plain = jnp.where(real, values, 0).sum(-1) / total
        return Moments.of(with_derivatives_of(centre + first / total * unit, plain), spread, unit)

    return jax.tree.map(moments, observed, is_leaf=lambda x: isinstance(x, OneHot | WeightedBins))


def over_moments(function: Any, *trees: Any) -> Any:
    return jax.tree.map(function, *trees, is_leaf=lambda node: isinstance(node, Moments))


def leaves_of_moments(tree: Any) -> list[Moments]:
    return jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Moments))


def means(moments: Any) -> Any:
    return over_moments(lambda m: m.mean + m.mean_residue, moments)


def mean_and_stderr(moments: Any, count: Array) -> tuple[Any, Any]:
    """With a single walker, the standard error is NaN."""
    pairs = jnp.where(count > 1, count * (count - 1), jnp.nan)
    return means(moments), over_moments(lambda m: safe_sqrt(m.spread / pairs) * m.unit, moments)


def _unit_for(size: Any, xp: Any) -> Any:
    """A power of two near each size, whose inverse is in range too."""
    limits = np.finfo(size.dtype)
    size = xp.clip(
        size if xp is np else jax.lax.stop_gradient(size), 4 * limits.tiny, limits.max / 8
    )
    return (size.view(f"i{limits.bits // 8}") >> limits.nmant << limits.nmant).view(size.dtype)
