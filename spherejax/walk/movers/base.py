"""What the driver, forces and regions may ask of a space, for a block of walkers."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from spherejax._core.threefry import WORD
from spherejax._core.vectors import safe_sqrt
from spherejax.walk import parts
from spherejax.walk.lengths import draw_length, draw_length_by_curvature
from spherejax.walk.noise import FIRST_DIRECTION, STEP, Noise, uniform
from spherejax.walk.parts import Parts

# Where the walkers of a block are, in whatever form suits their mover.
Place = Any


@dataclass(frozen=True)
class Mover(ABC):
    """A space with a table of step lengths. Tangent vectors are ambient vectors, as `Parts`."""

    space: Any
    table: Array
    tau: Array  # of one step

    differentiable: ClassVar[bool] = True

    @abstractmethod
    def place(self, points: Array) -> Place:
        """From a (coordinates, walkers) array; NaN for a point that is off the space."""

    @abstractmethod
    def draw(self, place: Place, noise: Noise) -> tuple[Parts, Array]:
        """The unit direction and the length of a random step."""

    @abstractmethod
    def advance(self, place: Place, direction: Parts, length: Array) -> tuple[Place, Parts]:
        """Follow geodesics, and return where they end and in which direction."""

    @abstractmethod
    def tangential(self, place: Place, vector: Parts) -> Parts: ...

    def points(self, place: Place) -> Array:
        """To a (coordinates, walkers) array."""
        return parts.join(place)

    def results(self, place: Place) -> dict[str, Array]:
        """The fields of a `Run` that say where walkers are."""
        return {"positions": self.points(place)}

    def split(self, rows: Array) -> Parts:
        return parts.split(rows)

    def inner(self, place: Place, a: Parts, b: Parts) -> Array:
        return parts.inner(a, b)

    def gradient(self, place: Place, partials: Array) -> Parts:
        """The Riemannian gradient, from partial derivatives in the coordinates."""
        return self.tangential(place, self.split(partials))

    def velocity(self, place: Place, field: Array) -> Parts:
        """A user's tangent vectors in this mover's form."""
        return self.tangential(place, self.split(field))

    def polar(self, place: Place, vector: Parts) -> tuple[Parts, Array]:
        """The direction and length of tangent vectors; the direction of 0 is 0."""
        length = safe_sqrt(self.inner(place, vector, vector))
        return parts.scaled(1 / jnp.where(length > 0, length, 1), vector), length

    def diffuse(self, place: Place, noise: Noise) -> Place:
        return self.advance(place, *self.draw(place, noise))[0]

    def nudge(self, place: Place, vector: Parts) -> Place:
        """Move by a short vector that was tangent nearby, to second order."""
        return self.advance(place, *self.polar(place, self.tangential(place, vector)))[0]

    def spoil(self, place: Place, bad: Array) -> Place:
        """NaN for the bad walkers, so that they cannot pass for results."""

        def spoiled(leaf: Array) -> Array:
            return jnp.where(bad, jnp.nan, leaf) if leaf.dtype == self.tau.dtype else leaf

        return jax.tree.map(spoiled, place)

    def strain(self, place: Place) -> Array | None:
        """τ times the squared curvature that a step has to resolve, where that limits τ."""
        return None


@dataclass(frozen=True)
class SurfaceMover(Mover):
    """Steps as on the sphere or saddle of the local Gaussian curvature K."""

    feels_curvature: bool = field(metadata={"static": True})
    feels_slope: bool = field(metadata={"static": True})

    @abstractmethod
    def tangent(self, place: Place, components: Parts) -> Parts: ...

    @abstractmethod
    def curvature(self, place: Place) -> tuple[Array, Parts]:
        """K and its gradient along the surface."""

    def draw(self, place: Place, noise: Noise) -> tuple[Parts, Array]:
        words, components = draw_words_and_direction(noise, 2)
        direction = self.tangent(place, components)
        if not self.feels_curvature:
            return direction, draw_length(self.table, words.real)
        curvature, slope = self.curvature(place)
        length = draw_length_by_curvature(self.table, words.real, curvature, self.tau)
        if not self.feels_slope:
            return direction, length
        return self.polar(place, parts.combined(length, direction, -(self.tau**2) / 12, slope))


def draw_words_and_direction(noise: Noise, dim: int) -> tuple[Array, Parts]:
    """Random words whose real part is for the length, and a uniform unit vector of `dim` parts."""
    words = noise.pair(STEP)
    if dim == 1:
        return words, (jnp.sign(words.imag),)
    if dim == 2:
        return words, noise.turn(words)
    if dim == 3:
        height = noise.pair(FIRST_DIRECTION).real / WORD
        return words, (*parts.scaled(jnp.sqrt(1 - height**2), noise.turn(words)), height)
    # Box and Muller's pairs of normal numbers, less a factor that normalising removes.
    more = noise.pair(FIRST_DIRECTION + np.arange((dim + 1) // 2)[:, None])
    radius = jnp.sqrt(1e-12 - jnp.log(uniform(more.real)))
    normals = parts.split(jnp.concatenate(parts.scaled(radius, noise.turn(more)))[:dim])
    return words, parts.scaled(1 / jnp.sqrt(parts.inner(normals, normals)), normals)
