"""Points spread evenly over a space."""

import math
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from spherejax._core.checks import as_count, as_key, is_traced
from spherejax._core.vectors import unit
from spherejax._xla.settings import with_own_settings
from spherejax.spaces.angles import Angles
from spherejax.spaces.base import Space
from spherejax.spaces.mesh import Mesh
from spherejax.spaces.mesh.mover import OnMesh
from spherejax.spaces.regions import Region, checked_region, probe
from spherejax.spaces.sphere import Sphere, UnitVectors

_LEAST_SHARE = 1e-5


@with_own_settings
def sample_uniform(
    key: Array, n_points: int, *, space: Space = Sphere(2), outside: Any = None
) -> Array:
    """Points drawn uniformly by volume from a sphere, the rotations, angles or a mesh.

    Normal vectors are normalised; on a mesh, faces are drawn by area and points evenly within them.

    Args:
        key: one JAX key.
        n_points: how many, one a row.
        space: a `Sphere`, `Rotations`, `Angles` or a `Mesh`.
        outside: a region to keep out of, such as the `reflect` of a walk. Draws in it are rejected.

    >>> import jax, spherejax as sj
    >>> sj.sample_uniform(jax.random.key(0), 5, space=sj.Rotations()).shape
    (5, 4)
    """
    if not isinstance(space, UnitVectors | Angles | Mesh):
        raise TypeError(
            f"space must be a Sphere, Rotations, Angles or a Mesh, got {space}. "
            "On a closed implicit surface, a long walk tends to the uniform law"
        )
    key, n_points = as_key(key), as_count("n_points", n_points, 0)
    region = checked_region("outside", outside, space, jnp.result_type(float))
    if region is None or not n_points:
        return _anywhere(key, n_points, space)
    points = _outside(key, n_points, space, region)
    if not is_traced(points) and jnp.isnan(points[-1, 0]):
        raise ValueError(f"outside leaves less than {_LEAST_SHARE:g} of {space} to draw from")
    return points


@partial(jax.jit, static_argnums=1)
def _anywhere(key: Array, n_points: int, space: Space) -> Array:
    if isinstance(space, Mesh):
        return space._points(*_on_faces(key, n_points, space))
    if isinstance(space, Angles):
        return space._project(math.tau * jax.random.uniform(key, (n_points, space.dim)))
    return unit(jax.random.normal(key, (n_points, space._width)))


def _on_faces(key: Array, n_points: int, mesh: Mesh) -> tuple[Array, Array]:
    face_key, weight_key = jax.random.split(key)
    # In whole numbers the running total is exact, which in float32 it is not for many faces.
    shares = jnp.round(mesh.face_areas / mesh.face_areas.sum() * 2.0**30).astype(jnp.int32)
    totals = jnp.cumsum(shares, dtype=jnp.int32)
    picks = jax.random.randint(face_key, (n_points,), 0, totals[-1], jnp.int32)
    weights = jax.random.exponential(weight_key, (n_points, 3)) + 1e-20
    return jnp.searchsorted(totals, picks, side="right"), weights / weights.sum(-1, keepdims=True)


@partial(jax.jit, static_argnums=1)
def _outside(key: Array, n_points: int, space: Space, region: Region) -> Array:
    """Rejection, with the survivors of each batch packed into the rows that are still NaN."""
    batch = max(min(n_points, 2**20), 2**14 // space._width)
    mover = space._mover(jnp.ones(()))

    def fill(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        points, filled, rounds = state
        batch_key = jax.random.fold_in(key, rounds)
        if isinstance(space, Mesh):
            face, weights = _on_faces(batch_key, batch, space)
            place: Any = OnMesh(face, tuple(weights.T), jnp.zeros(batch, bool))
        else:
            place = mover.place(_anywhere(batch_key, batch, space).T)
        free = probe(region, mover, place)[0] > 0
        rows = jnp.where(free, filled + jnp.cumsum(free) - 1, n_points)
        points = points.at[rows].set(mover.points(place).T, mode="drop")
        return points, filled + free.sum(), rounds + 1

    def hopeful(state: tuple[Array, Array, Array]) -> Array:
        _, filled, rounds = state
        return (filled < n_points) & (filled + 30 > rounds * (batch * _LEAST_SHARE))

    start = jnp.full((n_points, space._width), jnp.nan), jnp.array(0), jnp.array(0)
    return lax.while_loop(hopeful, fill, start)[0]
