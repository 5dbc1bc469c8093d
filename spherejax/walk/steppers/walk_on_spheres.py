"""The walk on spheres: exact jumps of free diffusion among caps, at constant curvature.

A walker leaves the largest ball that holds no target at a uniform point of its rim, and at a time
that is independent of that point. It has arrived once it is within a thin shell round a target.
A constant decay does not depend on the path, so it only races with the duration of each jump.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from spherejax._core import components
from spherejax._core.checks import nan_unless
from spherejax._core.functions import Traced
from spherejax._core.sums import compensated_add
from spherejax._xla.barriers import fusion_barrier
from spherejax.problem.forces import Forces
from spherejax.spaces.boundaries import project_to_boundary
from spherejax.spaces.geometry import Geometry, Position
from spherejax.spaces.isotropic import ConstantCurvature
from spherejax.spaces.regions import Region, distance_bound
from spherejax.walk.steppers.base import refusing_gradients
from spherejax.walk.steppers.decay import at_constant_rate, rate_at
from spherejax.walk.steppers.exit_times import draw_exit_time, longest_jump
from spherejax.walk.steppers.noise import Noise, random_direction
from spherejax.walk.steppers.passage import THINNEST_SHELL, Arrival, float_spacing
from spherejax.walk.steppers.traps import Trap


class JumpState(NamedTuple):
    position: Position
    bound: Array
    time: Array
    residue: Array  # what rounding has dropped from the time
    moves: Array
    shell: Array  # the distance from a target that counts as arrival
    removed: Array | None  # only with decay


class WalkOnSpheres(NamedTuple):
    space: ConstantCurvature
    targets: Region
    exit_times: Array
    tolerance: Array
    smallest_radius: Array  # of the targets
    decay: Traced | None = None  # it must be constant

    @property
    def geometry(self) -> Geometry:
        return self.space._geometry(jnp.ones_like(self.tolerance))

    @property
    def trap(self) -> Trap:
        return Trap(self.targets, None, Forces())

    def init(self, x0: Array, noise: Noise) -> JumpState:
        position = self.geometry.position_of(refusing_gradients(x0, self))
        bound = distance_bound(self.targets, self.geometry, position)
        shell = self.tolerance / 2 * jnp.clip(bound, 0, self.smallest_radius)
        zero, removed = jnp.zeros_like(bound), None
        if self.decay is not None:
            bound = nan_unless(rate_at(self.decay, self.geometry, position) >= 0, bound)
            removed = jnp.zeros(bound.shape, bool)
        return JumpState(position, bound, zero, zero, zero.astype(jnp.uint32), shell, removed)

    def step_size(self, state: JumpState) -> Array:
        return jnp.minimum(state.bound, longest_jump(self.space))

    def step(self, state: JumpState, noise: Noise, size: Array) -> JumpState:
        radius = fusion_barrier(lambda: size)
        word, local = random_direction(noise, self.space.dim)
        position = self.geometry.advance_in_frame(state.position, local, lambda: radius)
        duration = fusion_barrier(lambda: draw_exit_time(self.exit_times, word, radius, self.space))
        if (removed := state.removed) is not None and self.decay is not None:
            hazard = duration * rate_at(self.decay, self.geometry, state.position)
            ending = at_constant_rate(hazard, noise)
            duration, removed = ending.share * duration, removed | ending.removed
        time, residue = compensated_add(state.time, duration + state.residue)
        bound = distance_bound(self.targets, self.geometry, position)
        # An idle walker keeps its bound: the compiler may round it differently here than in `init`.
        bound = jnp.where(radius > 0, bound, state.bound)
        moves = state.moves + (radius > 0)
        return JumpState(position, bound, time, residue, moves, state.shell, removed)

    def has_arrived(self, state: JumpState) -> Array:
        spacing = float_spacing(self.geometry, state.position, 1.0)
        return state.bound <= jnp.maximum(state.shell, THINNEST_SHELL * spacing)

    def was_removed(self, state: JumpState) -> Array | None:
        return state.removed

    def arrival(self, state: JumpState, noise: Noise) -> Arrival:
        limit = self.smallest_radius[None]
        on_target = project_to_boundary(self.targets, self.geometry, state.position, limit)
        position = components.select(state.moves > 0, on_target, state.position)
        return Arrival(position, state.time)
