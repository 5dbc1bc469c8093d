"""Means and standard errors that stay accurate over billions of walkers in float32."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from spherejax._core.vectors import safe_sqrt

_FOLD = 16


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class OneHot:
    """`size` values that are all 0 but a 1 at `index`, averaged without being written out.

    A whole number beyond the range marks none, and NaN makes all NaN.
    """

    index: Array
    size: int = field(metadata={"static": True})

    def __mul__(self, counted: Array) -> "OneHot":
        if jnp.result_type(counted) != jnp.bool:
            raise TypeError("a histogram can be multiplied only by a condition, such as alive")
        return OneHot(jnp.where(counted, self.index, self.size), self.size)

    __rmul__ = __mul__


class Moments(NamedTuple):
    """A mean and a sum of squared deviations, each with what rounding has dropped from it."""

    mean: Array
    spread: Array
    mean_residue: Array
    spread_residue: Array

    @classmethod
    def of(cls, mean: Array, spread: Array) -> "Moments":
        return cls(mean, spread, jnp.zeros_like(mean), jnp.zeros_like(spread))

    def merged(self, count: Any, other: "Moments", other_count: Any) -> "Moments":
        """Chan's rule for two groups, with Kahan's compensated sums."""
        share = other_count / (count + other_count + 1e-20)
        gap = (other.mean - self.mean) + (other.mean_residue - self.mean_residue)
        extra = other.spread + other.spread_residue + gap**2 * (count * share)
        mean, mean_residue = _compensated(self.mean, gap * share + self.mean_residue)
        spread, spread_residue = _compensated(self.spread, extra + self.spread_residue)
        return Moments(mean, spread, mean_residue, spread_residue)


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
        first, second = _sum(deviation), _sum(deviation**2)
        return Moments.of(centre + first / total, jnp.maximum(second - first**2 / total, 0))

    return jax.tree.map(moments, observed, is_leaf=lambda leaf: isinstance(leaf, OneHot))


def over_moments(function: Any, *trees: Any) -> Any:
    return jax.tree.map(function, *trees, is_leaf=lambda node: isinstance(node, Moments))


def mean_and_stderr(moments: Any, count: int) -> tuple[Any, Any]:
    """The standard error of one walker's mean is NaN."""
    pairs = float(count) * (count - 1) or float("nan")
    mean = over_moments(lambda m: m.mean + m.mean_residue, moments)
    return mean, over_moments(lambda m: safe_sqrt(m.spread / pairs), moments)


def _compensated(total: Array, change: Array) -> tuple[Array, Array]:
    updated = total + change
    return updated, change - (updated - total)


def _sum(values: Array) -> Array:
    """Sum the last axis. XLA's own sum adds one number at a time; adding slices vectorises."""
    while values.shape[-1] % _FOLD == 0 and values.shape[-1] > _FOLD**2:
        first, *others = jnp.split(values, _FOLD, -1)
        values = sum(others, first)
    return values.sum(-1)


def _bin_counts(leaf: OneHot, real: Array) -> Array:
    index = jnp.where(real, jnp.minimum(leaf.index, leaf.size), leaf.size).astype(jnp.int32)
    return jnp.zeros(leaf.size, jnp.int32).at[index].add(1, mode="drop")
