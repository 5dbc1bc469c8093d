"""From two ends to their distance, and from a triangle's apex back to a point of the space."""

import math
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from spherejax._core.vectors import dot, unit
from spherejax._xla.elementary import arctan2, is_single
from spherejax.distribution.bridges.triangle import Apex
from spherejax.spaces.hyperbolic import Hyperbolic
from spherejax.spaces.sphere import Sphere


class OnSphere(NamedTuple):
    """The geodesic from `start` to another point of a sphere."""

    start: Array
    heading: Array  # its direction, in the frame of `Sphere._tangent`
    distance: Array
    gap: Array

    @classmethod
    def between(cls, start: Array, end: Array) -> "OnSphere":
        cosine, space = dot(start, end), Sphere(start.shape[-1] - 1)
        chord = jnp.where(cosine[..., None] > 0, end - start, end + start)
        toward = space._in_frame(start, space._gradient(start, chord))
        sine = jnp.sqrt(dot(toward, toward))
        is_apart = sine > _least_length(sine)
        acute = arctan2(jnp.where(is_apart, sine, _least_length(sine)), abs(cosine))
        heading = jnp.where(is_apart[..., None], toward / sine[..., None], _first_axis(toward))
        distance, gap = (
            jnp.where(side, acute, math.pi - acute) for side in (cosine > 0, cosine <= 0)
        )
        return cls(start, heading, distance, gap)

    def point(self, apex: Apex, noise: Array) -> Array:
        """`noise` holds D − 1 normal variates, which choose the side on which the point lies."""
        height, along, across = (part[..., None] for part in apex)
        local = along * self.heading
        if noise.shape[-1]:
            local += across * _perpendicular(self.heading, noise)
        return height * self.start + Sphere(local.shape[-1])._tangent(self.start, local)


class OnHyperboloid(NamedTuple):
    """The geodesic from `start` to another point of hyperbolic space."""

    start: Array
    secant: Array  # (end − start)/sinh d
    distance: Array

    @classmethod
    def between(cls, start: Array, end: Array) -> "OnHyperboloid":
        space = Hyperbolic(start.shape[-1] - 1)
        distance = space._distance(start, end)
        is_apart = distance > _least_length(distance)
        distance = jnp.where(is_apart, distance, _least_length(distance))
        any_way = space._tangent(start, _first_axis(start[..., 1:]))
        secant = jnp.where(
            is_apart[..., None], (end - start) / jnp.sinh(distance)[..., None], any_way
        )
        return cls(start, secant, distance)

    @property
    def gap(self) -> Array:
        """There is no antipode, so nothing reads this. It only has to be a positive length."""
        return self.distance

    def point(self, apex: Apex, noise: Array) -> Array:
        """Step sideways from the nearest point of the geodesic.

        A long step from the start towards the origin would be a difference of huge vectors.
        """
        space = Hyperbolic(self.start.shape[-1] - 1)
        along, across, half = (
            apex.along[..., None],
            apex.across[..., None],
            self.distance[..., None] / 2,
        )
        cosh_across = jnp.hypot(1, across)
        sinh = along / cosh_across
        left = half - jnp.arcsinh(sinh)
        foot = space._project(jnp.cosh(left) / jnp.cosh(half) * self.start + sinh * self.secant)
        forward = jnp.hypot(1, sinh) * self.secant - jnp.sinh(left) / jnp.cosh(half) * self.start
        sideways = _perpendicular(unit(space._in_frame(foot, forward)), noise)
        return space._project(cosh_across * foot + across * space._tangent(foot, sideways))


def _perpendicular(heading: Array, noise: Array) -> Array:
    """A uniform unit vector across `heading`, by the reflection that takes the first axis to it."""
    first, rest, side = heading[..., :1], heading[..., 1:], unit(noise)
    overlap = dot(rest, side)[..., None]
    return jnp.concatenate(
        [jnp.where(first < 0, overlap, -overlap), side - overlap / (1 + abs(first)) * rest], -1
    )


def _first_axis(like: Array) -> Array:
    return jnp.eye(1, like.shape[-1], dtype=like.dtype)[0]


def _least_length(like: Array) -> float:
    """Ends are kept this far from equal or opposite, which changes no law at the shortest τ."""
    return 1e-15 if is_single(like) else 1e-40
