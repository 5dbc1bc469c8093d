"""The Euler-Maruyama scheme, of weak order 1. It serves the pilot run, since it needs no table."""

import math
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array

from spherejax._core import components
from spherejax.spaces.geometry import Position
from spherejax.walk.steppers.base import TimeStepper
from spherejax.walk.steppers.noise import Noise, Stream, gaussian_length, random_direction, uniform


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Euler(TimeStepper):
    def move(self, position: Position, noise: Noise, time: Array, tau: Array) -> Position:
        geometry, forces, dim = self.geometry_for(tau), self.problem.forces, self.problem.space.dim
        word, local = random_direction(noise, dim)
        deviation = jnp.sqrt(tau * forces.diffusivity_at(geometry, position))
        length = gaussian_length(word, dim) * deviation
        shift = components.scaled(length, geometry.from_frame(position, local))
        if forces.given:
            # The first step drifts for a random part of τ. Otherwise a strong flow would keep the
            # walkers together, and they would all sample the same few points.
            share = jnp.where(noise.step == 0, uniform(noise.pair(Stream.HIT_TIME)[1]), 1)
            velocity = forces.velocity(geometry, position, time)
            shift = components.combined(1, shift, share * tau, velocity)
        direction, length = geometry.polar(position, shift)
        if math.isfinite(geometry.affordable_length):  # a huge drift would take minutes to follow
            length = jnp.minimum(length, geometry.affordable_length * geometry.scale)
        return self.follow(geometry, position, direction, length)
