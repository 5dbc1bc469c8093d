"""Safeguarded distances to a level set, for steps whose length follows that distance."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from spherejax._core import components
from spherejax._core.vectors import dot, norm
from spherejax.spaces.geometry import Geometry, Position
from spherejax.spaces.regions import LevelSet, Region


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SafeguardedLevelSet(LevelSet):
    """The bound of a `LevelSet` vanishes where its function has a crest, and steps would stall."""

    def _distance_bound(self, geometry: Geometry, position: Position) -> Array:
        def near_a_crest(x: Array) -> Array:
            """Half the way to a parabola's zero if the slope soon changes sign, and else 0."""
            value, gradient = self._value(x), jax.grad(self._value)
            uphill, hessian = jax.linearize(gradient, x)
            away = jnp.sign(value) * uphill / norm(uphill)
            slope, second = norm(uphill), abs(dot(away, hessian(away)))
            turns = value * dot(away, gradient(x + 2 * slope / second * away)) < 0
            half = abs(value) / (slope + jnp.sqrt(slope**2 + 2 * abs(value) * second))
            return jnp.where(turns, half, 0)

        bound = super()._distance_bound(geometry, position)
        least = components.per_walker(near_a_crest)(geometry.points(position))
        return jnp.copysign(jnp.maximum(abs(bound), least), bound)

    def ambient_distance(self, geometry: Geometry, position: Position) -> Array:
        """|f|/|∇f| with the gradient in the surrounding space, not along this one."""
        both = components.per_walker(jax.value_and_grad(self.function))
        value, partials = both(geometry.points(position))
        return (abs(value) / norm(partials.T)).astype(partials.dtype)


def safeguarded(region: Region) -> Region:
    """Replace each `LevelSet` in a region with a `SafeguardedLevelSet`."""
    return jax.tree.map(
        lambda part: SafeguardedLevelSet(part.function) if isinstance(part, LevelSet) else part,
        region,
        is_leaf=lambda part: isinstance(part, LevelSet),
    )
