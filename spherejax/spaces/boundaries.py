"""Points on or just beside the boundary of a region."""

from dataclasses import replace

import jax
import jax.numpy as jnp
from jax import Array, lax

from spherejax._core import components
from spherejax._xla.scalarise import scalarised
from spherejax.spaces.geometry import Geometry, Position
from spherejax.spaces.regions import LevelSet, Reactive, Region, distance_bound, signed_distance


def rounding_margin(points: Array) -> Array:
    """How far inside a region rounding may put a point that is on its boundary."""
    return 16 * jnp.finfo(points.dtype).eps * abs(points).max(0)


def without_bisection(region: Region) -> Region:
    """The same region, where a function's distance is cheaper, and only its sign is sure."""
    return jax.tree.map(
        lambda part: replace(part, is_thorough=False) if isinstance(part, LevelSet) else part,
        region,
        is_leaf=lambda part: isinstance(part, LevelSet),
    )


def is_inside(
    region: Region, geometry: Geometry, position: Position, depth: Array | float = 0
) -> Array:
    """Whether each point lies deeper in the region than `depth`, beyond rounding."""
    distance, _ = signed_distance(without_bisection(region), geometry, position)
    return distance < -depth - rounding_margin(geometry.points(position))


def is_inside_reactive_wall(
    region: Reactive, geometry: Geometry, position: Position, depth: Array | float = 0
) -> Array:
    """A member with an infinite rate is a trap, not a wall, so a walker may start in it."""
    is_wall = jnp.logical_not(region._is_perfect(geometry, position))
    return is_wall & is_inside(region, geometry, position, depth)


@jax.jit
def project_to_boundary(
    region: Region, geometry: Geometry, position: Position, limits: Array
) -> Position:
    """The nearest points of the region's boundary, by Newton's method along its normal.

    There is one iteration for each row of `limits`, which bounds its move: a level set overstates
    the distance far from its zeros.
    """

    def approach(position: Position, limit: Array) -> tuple[Position, None]:
        distance, normal = signed_distance(region, geometry, position)
        direction, length = components.scaled(-jnp.sign(distance), normal), abs(distance)
        if region._find(LevelSet):  # beside a corner, the normal may lead past the region
            bound = abs(distance_bound(region, geometry, position))
            length = jnp.where(length > 4 * bound, bound, length)
        return geometry.advance(position, direction, jnp.minimum(length, limit))[0], None

    if len(limits) == 1:
        return approach(position, limits[0])[0]
    return lax.scan(scalarised(approach, geometry.points(position).shape[1]), position, limits)[0]
