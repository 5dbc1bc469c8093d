"""Points spread evenly over a space."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from spherejax._core.checks import as_count, as_key
from spherejax._core.vectors import unit
from spherejax.spaces.base import Space
from spherejax.spaces.mesh import Mesh
from spherejax.spaces.sphere import Sphere, UnitVectors


def sample_uniform(key: Array, n_points: int, *, space: Space = Sphere(2)) -> Array:
    """Points drawn uniformly by volume from a sphere, the rotations or a mesh."""
    if not isinstance(space, UnitVectors | Mesh):
        raise TypeError(
            f"space must be a Sphere, Rotations or a Mesh, got {space}. "
            "On a closed implicit surface, a long walk tends to the uniform law"
        )
    return _sample_uniform(as_key(key), as_count("n_points", n_points, 0), space)


@partial(jax.jit, static_argnums=1)
def _sample_uniform(key: Array, n_points: int, space: Space) -> Array:
    if not isinstance(space, Mesh):
        return unit(jax.random.normal(key, (n_points, space._width)))
    face_key, weight_key = jax.random.split(key)
    # In whole numbers the running total is exact, which in float32 it is not for many faces.
    shares = jnp.round(space.face_areas / space.face_areas.sum() * 2.0**30).astype(jnp.int32)
    totals = jnp.cumsum(shares, dtype=jnp.int32)
    picks = jax.random.randint(face_key, (n_points,), 0, totals[-1], jnp.int32)
    weights = jax.random.exponential(weight_key, (n_points, 3)) + 1e-20
    face = jnp.searchsorted(totals, picks, side="right")
    return space._points(face, weights / weights.sum(-1, keepdims=True))
