"""Targets that are functions, as seen by steps whose length follows the room to them."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from spherejax._core import parts
from spherejax._core.vectors import dot, norm
from spherejax.spaces.mover import Mover, Place
from spherejax.spaces.regions import Level, Region


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SoughtLevel(Level):
    """For steps that shrink with the room, which would stall where that of a `Level` vanishes."""

    def _room(self, mover: Mover, place: Place) -> Array:
        """Where the slope fades only to turn, half of what a parabola gives."""

        def on_a_crest(x: Array) -> Array:
            value, gradient = self._in_its_type(x), jax.grad(self._in_its_type)
            uphill, change = jax.linearize(gradient, x)
            away = jnp.sign(value) * uphill / norm(uphill)
            slope, bend = norm(uphill), abs(dot(away, change(away)))
            turns = value * dot(away, gradient(x + 2 * slope / bend * away)) < 0
            half = abs(value) / (slope + jnp.sqrt(slope**2 + 2 * abs(value) * bend))
            return jnp.where(turns, half, 0)

        room = super()._room(mover, place)
        least = parts.per_walker(on_a_crest)(mover.points(place))
        return jnp.copysign(jnp.maximum(abs(room), least), room)

    def straight_distance(self, mover: Mover, place: Place) -> Array:
        """To its zeros through the surrounding space, at the slope that it has here."""
        value, partials = parts.per_walker(jax.value_and_grad(self.function))(mover.points(place))
        return (abs(value) / norm(partials.T)).astype(partials.dtype)


def sought(target: Region) -> Region:
    """With a `SoughtLevel` for each `Level` in it."""
    return jax.tree.map(
        lambda part: SoughtLevel(part.function) if isinstance(part, Level) else part,
        target,
        is_leaf=lambda part: isinstance(part, Level),
    )
