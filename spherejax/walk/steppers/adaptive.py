"""Adaptive time steps for `first_passage`: each is a few times shorter than the way to a target.

Beside a boundary the steps stop shrinking once it looks flat: its normal hardly turned in the last
step, and the distance changed as that normal predicted.
"""

from collections.abc import Callable
from functools import reduce
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from spherejax._core import components
from spherejax._core.components import Components
from spherejax._core.sums import compensated_add
from spherejax.problem.forces import Forces
from spherejax.spaces.base import Floats, Space
from spherejax.spaces.cap_index.caps import indexed
from spherejax.spaces.geometry import Geometry, Position
from spherejax.spaces.level_sets import REACH
from spherejax.spaces.regions import (
    Cap,
    LevelSet,
    MeshBoundary,
    Region,
    distance_bound,
    signed_distance,
)
from spherejax.walk.steppers import with_carry
from spherejax.walk.steppers.base import State
from spherejax.walk.steppers.carried import Processes, UserState
from spherejax.walk.steppers.noise import Noise
from spherejax.walk.steppers.passage import SHORTEST_STEP, Arrival, float_spacing
from spherejax.walk.steppers.splitting import Splitting
from spherejax.walk.steppers.traps import Trap
from spherejax.walk.steppers.with_carry import Carrying

_GROWTH = 1.25  # the most by which the shortest step may grow from one step to the next
_FEW_STATES = 4  # of a chain, which are written out


class AdaptiveState(NamedTuple):
    motion: State
    bound: Array
    residue: Array  # what rounding has dropped from the time
    moves: Array
    normal: Components  # of the nearest target
    tau: Array  # the duration of the next step, or of the one that arrived
    min_length: Array  # the length of a step beside the boundary
    furthest: Array  # the largest `bound` so far
    carry: list[Array] | None
    x0: Array | None  # only for a user's update

    @property
    def position(self) -> Position:
        return self.motion.position

    @property
    def time(self) -> Array:
        return self.motion.time


class Core(NamedTuple):
    """Caps shrunk by a third. Beside a cap, the distance to its core shows how large it is."""

    caps: Cap
    depth: Floats  # of the shallowest, below the rim of its cap

    @classmethod
    def of(cls, cap: Cap, space: Space, dtype: DTypeLike) -> "Core":
        shrunk = Cap(cap.center, cap.angle * (2 / 3))
        return cls(indexed(shrunk, space, dtype), np.asarray(cap.angle.min() / 3, dtype))


class AdaptiveSteps(NamedTuple):
    scheme: Splitting
    edge: Region | None  # the open edges of a mesh, where they reflect
    tolerance: Array
    max_tau: Array  # the largest τ that the forces and the surface allow
    max_tau_at_walls: Array
    unit: Array  # a length that is typical of the space
    thickness: Array  # a lower bound on that of the thinnest target
    cores: tuple[Core, ...]  # for each batch of caps among the targets

    @property
    def geometry(self) -> Geometry:
        return self.scheme.geometry_for(self.max_tau)

    @property
    def trap(self) -> Trap:
        assert self.scheme.trap is not None
        return self.scheme.trap

    def init(self, x0: Array, noise: Noise) -> AdaptiveState:
        motion, carry = with_carry.started(self.scheme, self.scheme.init(x0, noise), noise)
        is_users = isinstance(self.scheme.problem.carry, UserState)
        own = carry, self.geometry.points(motion.position) if is_users else None
        bound, normal = self._bound_and_normal(motion.position)
        zero, distance = jnp.zeros_like(bound), jnp.maximum(bound, 0)
        moves = zero.astype(jnp.uint32)
        state = AdaptiveState(motion, bound, zero, moves, normal, zero, distance, distance, *own)
        return self._with_next_step(state, distance)

    def step_size(self, state: AdaptiveState) -> Array:
        return state.tau

    def step(self, state: AdaptiveState, noise: Noise, size: Array) -> AdaptiveState:
        active = size != 0
        tau = jnp.where(active, size, self._idle_tau)
        moved = with_carry.transition(self.scheme, Carrying(state.motion, state.carry), noise, tau)
        motion = moved.motion
        duration = jnp.where(motion.alive, tau, 0)
        time, residue = compensated_add(state.time, duration + state.residue)
        moved = moved._replace(motion=motion._replace(time=time))
        bound, normal = self._bound_and_normal(motion.position)
        length = self._typical_length(state, tau)
        turn, misprediction = self._departure_from_flat(state, motion, normal, length)
        # At a reactive wall, a misprediction is itself the relative error of the rate.
        weight = self._resolution / (3 * self.tolerance) if self.trap.reflects else 3
        min_length = self._resolution * length / (turn + weight * misprediction)
        after = state._replace(
            motion=moved.motion,
            carry=with_carry.updated(self.scheme, moved, state.x0, noise, tau).carry,
            bound=bound,
            residue=residue,
            moves=state.moves + active,
            normal=normal,
            furthest=jnp.maximum(state.furthest, bound),
        )
        after = self._with_next_step(after, jnp.fmin(min_length, _GROWTH * state.min_length))
        after = after._replace(tau=jnp.where(motion.alive, after.tau, tau))
        return components.select(active, after, state)

    def has_arrived(self, state: AdaptiveState) -> Array:
        return ~state.motion.alive

    def was_removed(self, state: AdaptiveState) -> Array | None:
        return None if state.motion.ending is None else state.motion.ending.removed

    def arrival(self, state: AdaptiveState, noise: Noise) -> Arrival:
        motion = state.motion
        tau = jnp.where(motion.alive, self._idle_tau, state.tau)
        position, delay = self.scheme.given(state.carry).landing(motion, noise, tau)
        last = Carrying(motion, state.carry)
        carry = with_carry.at_rest(self.scheme, last, position, delay, state.x0, noise)
        return Arrival(position, state.time + delay, carry)

    @property
    def _far_sighted(self) -> Geometry:
        """The geometry in which a function's boundary is sought as far away as its survey did."""
        return self.scheme.geometry_for((self.unit / REACH) ** 2)

    @property
    def _idle_tau(self) -> Array:
        """On a mesh or at a wall all wait for the longest step, so idle walkers take a tiny one."""
        return (1e-7 * self.unit) ** 2

    @property
    def _resolution(self) -> Array:
        """The length of the shortest step, over the size of the feature that it has to resolve."""
        return 3 * jnp.sqrt(self.tolerance)

    @property
    def _safety_factor(self) -> Array:
        """A step reaches a plane this many typical lengths away with the chance `tolerance`."""
        return jnp.sqrt(-2 * jnp.log(self.tolerance)) - 0.5

    def _typical_length(self, state: AdaptiveState, tau: Array | float) -> Array:
        def diffusivity(forces: Forces) -> Array | float:
            return forces.diffusivity_at(self.geometry, state.position)

        return jnp.sqrt(tau * self._largest(diffusivity, state))

    def _largest(
        self, measure: Callable[[Forces], Array | float], state: AdaptiveState
    ) -> Array | float:
        """A chain may switch just before the move, so a step has to suit each of its states."""
        problem, own = self.scheme.problem, self.scheme.problem.carry
        if not (isinstance(own, Processes) and state.carry and own.states):
            return measure(problem.given(state.carry).forces)

        def in_state(largest: Array, index: Any) -> tuple[Array, None]:
            forces = problem.given(own.in_state(state.carry, index)).forces
            return jnp.maximum(largest, measure(forces)), None

        indices = np.arange(len(own.states), dtype=np.int32)
        if len(indices) > _FEW_STATES:
            return lax.scan(in_state, jnp.zeros_like(state.bound), indices)[0]
        return reduce(
            lambda so_far, i: in_state(so_far, i)[0], indices, jnp.zeros_like(state.bound)
        )

    def _bound_and_normal(self, position: Position) -> tuple[Array, Components]:
        bound = distance_bound(self.trap.region, self._far_sighted, position)
        lost = jnp.isnan(self.geometry.points(position)[0])
        _, normal = signed_distance(self.trap.region, self._far_sighted, position)
        return jnp.where(lost, jnp.nan, bound), normal

    def _departure_from_flat(
        self, before: AdaptiveState, after: State, normal: Components, length: Array
    ) -> tuple[Array, Array]:
        """How far the normal turned in a step, and how badly it predicted the new distance."""
        geometry, position = self.geometry, after.position
        earlier, _ = geometry.polar(position, geometry.to_tangent(position, before.normal))
        change, total = (components.combined(1, normal, sign, earlier) for sign in (-1, 1))
        predicted = -geometry.inner(position, total, geometry.log(position, after.previous)) / 2
        error = abs(after.distance - before.motion.distance - predicted)
        rounding = SHORTEST_STEP / 2 * float_spacing(geometry, position, self.unit)
        return geometry.polar(position, change)[1], jnp.clip((error - rounding) / length, 0, 2)

    def _max_length_beside_target(self, state: AdaptiveState) -> Array:
        """A limit on a step's length for what the nearest boundary does not show.

        That is a corner, a thin target, or another target behind the nearest.
        """
        geometry, position, targets = self._far_sighted, state.position, self.trap.region
        caps, level_sets = targets._find(Cap), targets._find(LevelSet)
        edges = targets._find(MeshBoundary)
        several = sum(cap._count for cap in caps) + len(level_sets) + len(edges) > 1
        # In a corner a path meets a reactive wall twice in one step, and only one is counted.
        cornered = self.trap.reflects and (several or edges)
        longest = (12 * self.tolerance if cornered else self._resolution) * state.furthest
        longest = jnp.minimum(longest, self.thickness / 4)
        if not several:
            return longest
        for core in self.cores:
            size = jnp.maximum(abs(distance_bound(core.caps, geometry, position)), core.depth)
            longest = jnp.minimum(longest, 3 * self._resolution * size)
        for level_set in level_sets:
            bound = abs(distance_bound(level_set, geometry, position))
            behind = bound > 1.01 * abs(state.bound)
            longest = jnp.minimum(longest, jnp.where(behind, 6 * self._resolution * bound, jnp.inf))
        return longest

    def _with_next_step(self, state: AdaptiveState, min_length: Array) -> AdaptiveState:
        """Choose the next τ. `min_length` is the length of step at which the target looks flat."""
        geometry, position, problem = self.geometry, state.position, self.scheme.problem
        spread = self._safety_factor * self._typical_length(state, 1.0)

        def speed_under(forces: Forces) -> Array:
            return geometry.polar(position, forces.velocity(geometry, position, state.time))[1]

        speed = self._largest(speed_under, state) if problem.forces.have_velocity else 0.0

        def time_within(length: Array) -> Array:
            """The τ at which spread·√τ + speed·τ reaches the length."""
            return (2 * length / (spread + jnp.sqrt(spread**2 + 4 * speed * length))) ** 2

        distance, tau = jnp.maximum(state.bound, 0), self.max_tau
        # A step right across a thin target goes unseen, so it must be rarer than one into a thick.
        distance = jnp.where(distance > self.thickness, 0.75 * distance, distance)
        min_length = jnp.minimum(min_length, self._max_length_beside_target(state))
        for wall in filter(None, (problem.reflect, self.edge)):
            to_wall = jnp.maximum(
                distance_bound(wall, self._far_sighted, geometry.forget_contact(position)), 0
            )
            min_length = jnp.minimum(min_length, 3 * self._resolution * (distance + to_wall))
            tau = jnp.minimum(tau, jnp.maximum(time_within(to_wall), self.max_tau_at_walls))
        min_length = jnp.maximum(
            min_length, SHORTEST_STEP * float_spacing(geometry, position, self.unit)
        )
        tau = jnp.minimum(tau, time_within(jnp.maximum(distance, self._safety_factor * min_length)))
        return state._replace(tau=tau, min_length=min_length)
