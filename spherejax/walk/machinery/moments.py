"""Means and standard errors that stay accurate over billions of walkers in float32."""

from functools import reduce
from operator import add
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from spherejax._core.vectors import safe_sqrt
from spherejax._xla.platforms import by_platform
from spherejax.walk.physics.walker import OneHot

_FOLD = 16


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
        mean, mean_residue = _compensated(self.mean, gap * share + self.mean_residue)
        spread, spread_residue = _compensated(own * self.spread, extra)
        return Moments(mean, spread, mean_residue, spread_residue, unit)


def summarise(observed: Any, real: Array, count: Array) -> Any:
    """`Moments` for each leaf, over the `count` walkers of a block that are not padding."""
    total = jnp.maximum(count, 1)

    def moments(leaf: Any) -> Moments:
        if isinstance(leaf, OneHot):
            mean = _bin_counts(leaf, real).astype(count.dtype) / total
            mean = jnp.where(jnp.isnan(leaf.index).any(), jnp.nan, mean)
            return Moments.of(mean, count * mean * (1 - mean))
        if jnp.iscomplexobj(leaf):
            raise TypeError("observe must return real numbers: return .real and .imag apart")
        values = leaf.astype(count.dtype)
        # A rough centre from a few walkers lets one pass give both sums without cancellation.
        centre = jax.lax.stop_gradient(values[..., :_FOLD].mean(-1))
        deviation = jnp.where(real, values - centre[..., None], 0)
        unit = _unit_for(_reduced(jnp.maximum, jnp.max, abs(deviation)), jnp)
        deviation *= 1 / unit[..., None]
        first, second = (_reduced(add, jnp.sum, power) for power in (deviation, deviation**2))
        spread = jnp.maximum(second - first**2 / total, 0)
        return Moments.of(centre + first / total * unit, spread, unit)

    return jax.tree.map(moments, observed, is_leaf=lambda leaf: isinstance(leaf, OneHot))


def any_of(flags: Array) -> Array:
    return _reduced(jnp.logical_or, jnp.any, flags)


def over_moments(function: Any, *trees: Any) -> Any:
    return jax.tree.map(function, *trees, is_leaf=lambda node: isinstance(node, Moments))


def leaves_of_moments(tree: Any) -> list[Moments]:
    return jax.tree.leaves(tree, is_leaf=lambda node: isinstance(node, Moments))


def mean_and_stderr(moments: Any, count: int) -> tuple[Any, Any]:
    """The standard error of one walker's mean is NaN."""
    pairs = float(count) * (count - 1) or float("nan")
    mean = over_moments(lambda m: m.mean + m.mean_residue, moments)
    return mean, over_moments(lambda m: safe_sqrt(m.spread / pairs) * m.unit, moments)


def _compensated(total: Array, change: Array) -> tuple[Array, Array]:
    updated = total + change
    return updated, change - (updated - total)


def _unit_for(size: Any, xp: Any) -> Any:
    """A power of two near each size, whose inverse is in range too."""
    limits = np.finfo(size.dtype)
    size = xp.clip(
        size if xp is np else jax.lax.stop_gradient(size), 4 * limits.tiny, limits.max / 8
    )
    return (size.view(f"i{limits.bits // 8}") >> limits.nmant << limits.nmant).view(size.dtype)


def _reduced(combine: Any, whole: Any, values: Array) -> Array:
    """Over the last axis. On CPU, XLA's reductions take one number at a time; slices vectorise."""

    def folded(values: Array) -> Array:
        while values.shape[-1] % _FOLD == 0 and values.shape[-1] > _FOLD**2:
            values = reduce(combine, jnp.split(values, _FOLD, -1))
        return whole(values, -1)

    return by_platform(values, cpu=folded, other=lambda values: whole(values, -1))


def _bin_counts(leaf: OneHot, real: Array) -> Array:
    index = jnp.where(real, jnp.minimum(leaf.index, leaf.size), leaf.size).astype(jnp.int32)

    def counted(copies: int) -> Array:
        copy = jnp.arange(len(index), dtype=jnp.int32) % copies
        return (
            jnp.zeros((copies, leaf.size), jnp.int32)
            .at[copy, index]
            .add(1, mode="drop")
            .sum(0, jnp.int32)
        )

    # On an accelerator each addition is atomic, and those to one number wait for each other.
    copies = max(min(len(index) // 64, 2**17 // leaf.size), 1)
    return by_platform(cpu=lambda: counted(1), other=lambda: counted(copies))
