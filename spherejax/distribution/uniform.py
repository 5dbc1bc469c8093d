"""Points spread evenly over a space."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any, cast

import jax
import jax.numpy as jnp
from jax import Array, lax

from spherejax._core.checks import as_count, as_key, is_traced
from spherejax._core.public_api import public_host
from spherejax.spaces.base import Space, require_space
from spherejax.spaces.cap_index.caps import indexed
from spherejax.spaces.regions import Region, checked_region, signed_distance
from spherejax.spaces.sphere import Sphere

_LEAST_SHARE = 1e-5


@public_host
def sample_uniform(
    key: Array, n_points: int | Sequence[int], *, space: Space = Sphere(2), outside: Any = None
) -> Array:
    """Points drawn uniformly by volume from a sphere, the rotations, angles or a mesh.

    Normal vectors are normalised; on a mesh, faces are drawn by area and points evenly within them.

    Args:
        key: one JAX key.
        n_points: how many, one a row; or the shape of the leading axes. `()` gives one point.
        space: a `Sphere`, `Rotations`, `Angles` or a `Mesh`.
        outside: a region to keep out of, such as the `reflect` of a walk. Draws in it are rejected.

    >>> import jax, spherejax as sj
    >>> sj.sample_uniform(jax.random.key(0), 5, space=sj.Rotations()).shape
    (5, 4)
    >>> sj.sample_uniform(jax.random.key(0), (8, 100)).shape
    (8, 100, 3)
    """
    require_space(space)
    key, shape = as_key(key), _as_shape(n_points)
    return _rows(key, math.prod(shape), space, outside).reshape(*shape, space._width)


def _as_shape(n_points: int | Sequence[int]) -> list[int]:
    if isinstance(n_points, tuple | list) or getattr(n_points, "shape", None):
        return [
            as_count("each side of n_points", side, 0) for side in cast(Sequence[int], n_points)
        ]
    return [as_count("n_points", n_points, 0)]


def _rows(key: Array, n_points: int, space: Space, outside: object) -> Array:
    region = checked_region("outside", outside, space, jnp.result_type(float))
    if region is None or not n_points:
        return _anywhere(key, n_points, space)
    points = _outside(key, n_points, space, indexed(region, space, jnp.result_type(float)))
    if not is_traced(points) and jnp.isnan(points[-1, 0]):
        raise ValueError(f"outside leaves less than {_LEAST_SHARE:g} of {space} to draw from")
    return points


@partial(jax.jit, static_argnums=1)
def _anywhere(key: Array, n_points: int, space: Space) -> Array:
    return space._uniform_points(key, n_points)


@partial(jax.jit, static_argnums=1)
def _outside(key: Array, n_points: int, space: Space, region: Region) -> Array:
    """Rejection, with the survivors of each batch packed into the rows that are still NaN."""
    batch = max(min(n_points, 2**20), 2**14 // space._width)
    geometry = space._geometry(jnp.ones(()))

    def fill(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        points, filled, rounds = state
        batch_key = jax.random.fold_in(key, rounds)
        position = space._uniform_position(batch_key, batch, geometry)
        free = signed_distance(region, geometry, position)[0] > 0
        rows = jnp.where(free, filled + jnp.cumsum(free) - 1, n_points)
        points = points.at[rows].set(geometry.points(position).T, mode="drop")
        return points, filled + free.sum(), rounds + 1

    def goes_on(state: tuple[Array, Array, Array]) -> Array:
        _, filled, rounds = state
        return (filled < n_points) & (filled + 30 > rounds * (batch * _LEAST_SHARE))

    start = jnp.full((n_points, space._width), jnp.nan), jnp.array(0), jnp.array(0)
    return lax.while_loop(goes_on, fill, start)[0]
