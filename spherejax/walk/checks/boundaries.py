"""A look at a region from points of its boundary, whether or not a walker would get there."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from spherejax._core import parts
from spherejax._xla.platforms import quickly_compiled
from spherejax.spaces.base import Space
from spherejax.spaces.mover import Mover, Place
from spherejax.spaces.regions import Region, probe
from spherejax.walk.checks.pilot import LANES
from spherejax.walk.physics import traps
from spherejax.walk.physics.diffusion import draw_words_and_direction
from spherejax.walk.physics.noise import Noise


@quickly_compiled
def beside(region: Region, space: Space, starts: Array, step: Array) -> Array:
    """Points about a step outside the region, for one that no walker of the pilot came near."""
    mover = space._mover(step)
    place, length = _on_boundary(region, mover, starts, step), jnp.full(LANES, step / 2)
    return mover.points(mover.advance(place, probe(region, mover, place)[1], length)[0]).T


@quickly_compiled
def thickness(region: Region, space: Space, starts: Array, unit: Array) -> Array:
    """At points of its boundary, at least half the way through the region, or inf past `unit`."""
    mover = space._mover(unit / 2)
    place = _on_boundary(region, mover, starts, unit / 2)
    inward = parts.scaled(-1, probe(region, mover, place)[1])

    def is_inside(depth: Array) -> Array:
        return probe(region, mover, mover.advance(place, inward, jnp.full(LANES, depth))[0])[0] < 0

    depths = unit * np.exp2(np.arange(np.finfo(starts.dtype).machep + 4, 1), dtype=starts.dtype)
    inside = lax.map(is_inside, depths)
    # Inside twice, as rounding may flip the sign once.
    leaves = inside[:-2] & inside[1:-1] & ~inside[2:]
    return jnp.where(leaves, depths[1:-1, None], jnp.inf).min(0)


def _on_boundary(region: Region, mover: Mover, starts: Array, step: Array) -> Place:
    lanes = jnp.arange(LANES, dtype=jnp.uint32)
    _, components = draw_words_and_direction(
        Noise(lanes[:2], (lanes, lanes), lanes[0], step.dtype), mover.space.dim
    )
    # A move of one step gets them off points where the normal is undefined.
    place, length = mover.place(starts.T), jnp.full(LANES, step)
    place = mover.advance(place, mover.tangent(place, components), length)[0]
    strides = 4 * step * np.logspace(0, 7, 36, dtype=starts.dtype)
    return mover.afresh(traps.onto_boundary(region, mover, place, strides))
