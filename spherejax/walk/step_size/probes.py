"""A region as seen from points of its boundary, whether or not a walker would get there."""

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from spherejax._core import components
from spherejax._xla.compiling import quickly_compiled
from spherejax.spaces.base import Space
from spherejax.spaces.boundaries import project_to_boundary
from spherejax.spaces.geometry import Geometry, Position
from spherejax.spaces.regions import Region, signed_distance
from spherejax.walk.steppers.noise import Noise, random_direction


@quickly_compiled
def beside(region: Region, space: Space, starts: Array, step: Array) -> Array:
    """For each start, a point half a step outside the region."""
    geometry = space._geometry(step)
    position = _on_boundary(region, geometry, starts, step)
    _, normal = signed_distance(region, geometry, position)
    return geometry.points(geometry.advance(position, normal, jnp.full(len(starts), step / 2))[0]).T


@quickly_compiled
def thickness(region: Region, space: Space, starts: Array, unit: Array) -> Array:
    """The region's thickness at a boundary point for each start, or inf if it exceeds `unit`.

    The result is a lower bound, within a factor of two.
    """
    geometry = space._geometry(unit / 2)
    position = _on_boundary(region, geometry, starts, unit / 2)
    inward = components.scaled(-1, signed_distance(region, geometry, position)[1])

    def is_inside(depth: Array) -> Array:
        deeper, _ = geometry.advance(position, inward, jnp.full(len(starts), depth))
        return signed_distance(region, geometry, deeper)[0] < 0

    depths = unit * np.exp2(np.arange(np.finfo(starts.dtype).machep + 4, 1), dtype=starts.dtype)
    inside = lax.map(is_inside, depths)
    # Two depths in a row must be inside, since rounding may flip the sign at one.
    leaves = inside[:-2] & inside[1:-1] & ~inside[2:]
    return jnp.where(leaves, depths[1:-1, None], jnp.inf).min(0)


def _on_boundary(region: Region, geometry: Geometry, starts: Array, step: Array) -> Position:
    # A random step first gets the starts off any point where the normal is undefined.
    ids = jnp.arange(len(starts), dtype=jnp.uint32)
    _, local = random_direction(Noise(ids[:2], (ids, ids), ids[0], step.dtype), geometry.space.dim)
    position, length = geometry.position_of(starts.T), jnp.full(len(starts), step)
    position, _ = geometry.advance(position, geometry.from_frame(position, local), length)
    limits = 4 * step * np.logspace(0, 7, 36, dtype=starts.dtype)
    return geometry.forget_contact(project_to_boundary(region, geometry, position, limits))
