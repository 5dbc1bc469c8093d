"""The Euler-Maruyama scheme, of weak order 1. It serves the pilot run, since it needs no table."""

import math
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from spherejax._core import components
from spherejax._core.components import Components
from spherejax.spaces.geometry import Position
from spherejax.walk.steppers.base import TimeStepper
from spherejax.walk.steppers.noise import Noise, Stream, gaussian_length, random_direction, uniform


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Euler(TimeStepper):
    def move(self, position: Position, noise: Noise, time: Array, tau: Array) -> Position:
        return self.follow(self.geometry_for(tau), position, *self._ray(position, noise, time, tau))

    def move_with_heading(
        self, position: Position, heading: Components, noise: Noise, time: Array, tau: Array
    ) -> tuple[Position, Components]:
        ray = self._ray(position, noise, time, tau)
        return self.follow_with_vector(self.geometry_for(tau), position, *ray, heading)

    def _ray(
        self, position: Position, noise: Noise, time: Array, tau: Array
    ) -> tuple[Components, Array]:
        """The direction and the length of a move."""
        geometry, forces, dim = self.geometry_for(tau), self.problem.forces, self.problem.space.dim
        word, local = random_direction(noise, dim)
        if forces.tensor is None:
            deviation = jnp.sqrt(tau * forces.diffusivity_at(geometry, position))
            vector = geometry.from_frame(position, local)
        else:
            deviation = jnp.sqrt(tau)
            vector = geometry.velocity(position, forces.tensor.times(components.join(local), 0.5))
        shift = components.scaled(gaussian_length(word, dim) * deviation, vector)
        if forces.given:
            # The first step drifts for a random part of τ. Otherwise a strong flow would keep the
            # walkers together, and they would all sample the same few points.
            share = jnp.where(noise.step == 0, uniform(noise.pair(Stream.HIT_TIME)[1]), 1)
            velocity = forces.velocity(geometry, position, time)
            shift = components.combined(1, shift, share * tau, velocity)
        direction, length = geometry.polar(position, shift)
        if math.isfinite(geometry.affordable_length):  # a huge drift would take minutes to follow
            length = jnp.minimum(length, geometry.affordable_length * geometry.scale)
        return direction, length
