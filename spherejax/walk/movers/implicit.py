"""Steps on a surface f(x) = 0."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from spherejax.spaces.sphere import Sphere
from spherejax.walk import parts
from spherejax.walk.movers.base import SurfaceMover
from spherejax.walk.parts import Parts, per_walker

_SUBSTEPS = 3


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ImplicitMover(SurfaceMover):
    """One part of three rows, as the user's function takes whole vectors."""

    def split(self, rows: Array) -> Parts:
        return (rows,)

    def place(self, points: Array) -> Parts:
        return (self.space._accept(points.T).T,)

    def tangential(self, place: Parts, vector: Parts) -> Parts:
        normal = (per_walker(self.space._normal)(*place),)
        return parts.combined(1, vector, -parts.inner(normal, vector), normal)

    def tangent(self, place: Parts, components: Parts) -> Parts:
        normal = per_walker(self.space._normal)(*place)
        return (per_walker(Sphere(2)._tangent)(normal, jnp.stack(components)),)

    def curvature(self, place: Parts) -> tuple[Array, Parts]:
        curvature, partials = per_walker(jax.value_and_grad(self.space._curvature))(*place)
        return curvature, self.gradient(place, partials)

    def advance(self, place: Parts, direction: Parts, length: Array) -> tuple[Parts, Parts]:
        def follow(x: Array, u: Array, s: Array) -> tuple[Array, Array]:
            return self.space._geodesic(x, u, s, _SUBSTEPS)

        end, heading = per_walker(follow)(*place, *direction, length)
        # A step far too long for the surface may not find it again. It is not taken, and
        # `strain` makes `simulate` say that steps are too long.
        strayed = self.space._strayed(end.T, jnp.sqrt(self.tau))
        end = per_walker(lambda x: self.space._newton(x, 2))(end)
        return parts.chosen(strayed, (place, direction), ((end,), (heading,)))

    def strain(self, place: Parts) -> Array:
        return self.tau * per_walker(self.space._largest_curvature)(*place) ** 2
