"""The interface of every stepper, and what a step of a given duration always does."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from spherejax._core import components
from spherejax._core.carried import Leaves
from spherejax._core.components import Components, Tree
from spherejax.problem.problem import Problem
from spherejax.spaces.boundaries import rounding_margin
from spherejax.spaces.geometry import Geometry, Position
from spherejax.spaces.regions import signed_distance
from spherejax.walk.steppers.bridge import Segment
from spherejax.walk.steppers.decay import (
    Ending,
    at_constant_rate,
    at_two_rates,
    rate_at,
    rests_at_start,
)
from spherejax.walk.steppers.noise import Noise
from spherejax.walk.steppers.traps import Contact, Trap, trap_of
from spherejax.walk.steppers.walls import (
    follow_reflected,
    reflected_with_heading,
    reflected_with_vector,
)

NEVER = ~np.uint32(0)
AnyState = TypeVar("AnyState")


class BatchStepper(Protocol[AnyState]):
    """A pure `init` and `step` over a state in which each leaf has the walkers on its last axis.

    A stepper is a pytree, so that one compiled loop serves any values of its numbers.
    """

    def init(self, x0: Array, noise: Noise) -> AnyState:
        """The state at time 0. `x0` has a column for each walker of `noise`, or one for all."""

    def step(self, state: AnyState, noise: Noise, size: Array) -> AnyState:
        """Take one step. Its size is a duration, or for the walk on spheres a radius."""


class State(NamedTuple):
    """A batch of walkers. Fields that a loop never reads are compiled away."""

    position: Position
    previous: Position  # before the last step
    time: Array
    hit_step: Array  # the index of the step in which a walker was absorbed or removed, or NEVER
    distance: Array  # to the trap
    ending: Ending | None = None  # only with decay
    heading: Components | None = None  # only within a step, while the moves transport it

    # An absorbed walker keeps both ends of its last step, and the time and distance at which that
    # step began. `TimeStepper.landing` finds from these where and when it touched.

    @property
    def alive(self) -> Array:
        return self.hit_step == NEVER

    def moved_to(self, end: Position, tau: Array) -> "State":
        time = jnp.broadcast_to(self.time + tau, self.distance.shape)
        return self._replace(position=end, previous=self.position, time=time)

    def absorbed_at(self, end: Position, step: Array) -> "State":
        time, step = (jnp.broadcast_to(a, self.distance.shape) for a in (self.time, step))
        return State(end, self.position, time, step, self.distance, self.ending, self.heading)

    def removed_at(self, place: Position, share: Array, step: Array) -> "State":
        ending = Ending(jnp.ones(share.shape, bool), share)
        return self.absorbed_at(place, step)._replace(ending=ending)

    def cut_short(self, arrived: "State", ending: Ending, step: Array) -> "State":
        """After a move that lasted until the removal. A trap that it met on the way came first."""
        removed = self.removed_at(arrived.position, ending.share, step)
        others = arrived._replace(ending=ending._replace(removed=jnp.zeros_like(ending.removed)))
        return components.select(ending.removed & arrived.alive, removed, others)


@dataclass(frozen=True)
class TimeStepper(ABC):
    """A step of duration τ: a move among the walls, and then the tests for absorption and decay.

    A subclass is an integration scheme, and supplies only the move.
    """

    problem: Problem
    typical_tau: Array

    @abstractmethod
    def move(self, position: Position, noise: Noise, time: Array, tau: Array) -> Position: ...

    @abstractmethod
    def move_with_heading(
        self, position: Position, heading: Components, noise: Noise, time: Array, tau: Array
    ) -> tuple[Position, Components]:
        """`move`, and the heading after it has been transported and reflected on the way."""

    def given(self, carry: Leaves | None) -> Self:
        """The stepper for a batch of walkers that have this carry."""
        return replace(self, problem=self.problem.given(carry)) if self.problem.carry else self

    @property
    def trap(self) -> Trap | None:
        return trap_of(self.problem)

    @property
    def geometry(self) -> Geometry:
        """The geometry for work between steps."""
        return self.geometry_for(self.typical_tau)

    def geometry_for(self, tau: Array) -> Geometry:
        return self.problem.space._geometry(jnp.sqrt(jax.lax.stop_gradient(tau)))

    @property
    def is_differentiable(self) -> bool:
        problem = self.problem
        return self.geometry.differentiable and not problem.loses_mass and problem.reflect is None

    def init(self, x0: Array, noise: Noise) -> State:
        """A walker that starts inside a wall becomes NaN."""
        geometry, wall, trap = self.geometry, self.problem.reflect, self.trap
        if not self.is_differentiable:
            x0 = refusing_gradients(x0, self)
        position = geometry.position_of(x0)
        if wall is not None:
            outside = signed_distance(wall, geometry, position)[0] >= -rounding_margin(x0)
            position = geometry.mask(position, ~outside)
        position = components.broadcast(position, noise.n_walkers)
        distance = jnp.ones(noise.n_walkers, x0.dtype)
        if trap is not None:
            distance = trap.distance_at_start(geometry, position)
            position = geometry.mask(position, jnp.isnan(distance))
        return self.state_at(position, jnp.zeros_like(distance), distance)

    def state_at(self, position: Position, time: Array, distance: Array) -> State:
        """Walkers that have not moved yet. Those inside the trap are absorbed."""
        hit_step = jnp.where(distance <= 0, np.uint32(0), NEVER)
        ending = None if self.problem.decay is None else Ending.none_yet(distance)
        return State(position, position, time, hit_step, distance, ending)

    def step(self, state: State, noise: Noise, size: Array) -> State:
        """The duration, `state.time` and `noise.step` may each be one for all, or one a walker."""
        return self.unless_absorbed(state, self.transition(state, noise, size)[0], state)

    def transition(self, state: State, noise: Noise, tau: Array) -> tuple[State, Contact | None]:
        """`step` as if all were alive, with what happened at the trap, if there is one."""
        arrived, contact = self.undecayed(state, noise, self.share_to_walk(state, noise, tau) * tau)
        return self.decayed(state, arrived, noise, tau), contact

    def undecayed(self, state: State, noise: Noise, tau: Array) -> tuple[State, Contact | None]:
        """The `transition` as it would be without decay."""
        if state.heading is None:
            return self.arrival(
                state, self.move(state.position, noise, state.time, tau), noise, tau
            )
        end, heading = self.move_with_heading(state.position, state.heading, noise, state.time, tau)
        after, contact = self.arrival(state, end, noise, tau)
        if self.trap is not None and contact is not None:
            heading = self.trap.mirrored(self.geometry_for(tau), contact, heading, noise)
        return after._replace(heading=heading), contact

    def arrival(
        self, state: State, end: Position, noise: Noise, tau: Array
    ) -> tuple[State, Contact | None]:
        """The `undecayed` transition whose move has this end."""
        moved = state.moved_to(end, tau)
        if (trap := self.trap) is None:
            return moved, None
        geometry = self.geometry_for(tau)
        contact = trap.meet(geometry, Segment(state.position, end, state.distance, tau), noise)
        after = State(
            position=geometry.mask(contact.position, jnp.isnan(contact.distance)),
            previous=state.position,
            time=jnp.where(contact.absorbed, state.time, moved.time),
            hit_step=jnp.where(contact.absorbed, noise.step, NEVER),
            distance=jnp.where(contact.absorbed, state.distance, contact.distance),
            ending=state.ending,
        )
        return after, contact

    def share_to_walk(self, state: State, noise: Noise, tau: Array) -> Array | int:
        """How much of a step each walker takes. It is less than 1 only if decay is constant."""
        if not self.problem.decay_is_constant:
            return 1
        return at_constant_rate(self._hazard(state.position, tau), noise).share

    def share_at_trap(self, before: State, arrived: State, noise: Noise, tau: Array) -> Array:
        """The share of a step after which the trap absorbed each walker, or 1."""
        if self.trap is None:
            return jnp.ones_like(before.distance)
        segment = Segment(before.position, arrived.position, before.distance, tau)
        return jnp.where(arrived.alive, 1, self.trap.share(self.geometry_for(tau), segment, noise))

    def decayed(
        self, before: State, arrived: State, noise: Noise, tau: Array, touch: Array | None = None
    ) -> State:
        """Remove walkers from a step that `arrived`. `touch` replaces `share_at_trap`."""
        if self.problem.decay is None:
            return arrived
        hazard = self._hazard(before.position, tau)
        if self.problem.decay_is_constant:
            after = before.cut_short(arrived, at_constant_rate(hazard, noise), noise.step)
        else:
            # The rate has no meaning inside the trap, where an absorbed step may end.
            later = jnp.where(arrived.alive, self._hazard(arrived.position, tau), hazard)
            touch = self.share_at_trap(before, arrived, noise, tau) if touch is None else touch
            removed, share = at_two_rates(hazard / 2, later / 2, touch, noise)
            at_start = rests_at_start(share, ~arrived.alive)
            place = components.select(at_start, before.position, arrived.position)
            after = components.select(removed, before.removed_at(place, share, noise.step), arrived)
            hazard += later
        return after._replace(position=self.geometry.mask(after.position, jnp.isnan(hazard)))

    def _hazard(self, position: Position, tau: Array) -> Array:
        assert self.problem.decay is not None
        return tau * rate_at(self.problem.decay, self.geometry, position)

    def unless_absorbed(self, state: State, new: Tree, old: Tree) -> Tree:
        return components.select(state.alive, new, old) if self.problem.loses_mass else new

    def landing(self, state: State, noise: Noise, tau: Array) -> tuple[Position, Array]:
        """Where each walker rests, and the time from `state.time` to its end, or 0.

        An absorbed walker rests where its last step, of duration `tau`, touched the trap.
        """
        if state.ending is None:
            return self._landing_on_trap(state, noise, tau)
        removed, tau = state.ending.removed, state.ending.share * tau
        on_trap = self._landing_on_trap(state, noise, tau)
        return components.select(removed, (state.position, tau), on_trap)

    def _landing_on_trap(self, state: State, noise: Noise, tau: Array) -> tuple[Position, Array]:
        if self.trap is None:
            return state.position, jnp.zeros_like(state.time)
        segment = Segment(state.previous, state.position, state.distance, tau)
        position, share = self.trap.landing(
            self.geometry_for(tau), segment, noise._replace(step=state.hit_step)
        )
        position = components.select(state.alive, state.position, position)
        return position, jnp.where(state.alive, 0, share * tau)

    def follow(
        self, geometry: Geometry, position: Position, direction: Components, length: Array
    ) -> Position:
        """Follow geodesics, which reflect off the wall if there is one."""
        wall, trap = self.problem.reflect, self.problem.absorb
        if wall is None:
            return geometry.advance(position, direction, length)[0]
        return follow_reflected(wall, geometry, position, direction, length, trap)

    def follow_with_heading(
        self, geometry: Geometry, position: Position, direction: Components, length: Array
    ) -> tuple[Position, Components]:
        """`follow`, and also the direction at the end."""
        wall, trap = self.problem.reflect, self.problem.absorb
        if wall is None:
            return geometry.advance(position, direction, length)
        return reflected_with_heading(wall, geometry, position, direction, length, trap)

    def follow_with_vector(
        self,
        geometry: Geometry,
        position: Position,
        direction: Components,
        length: Array,
        vector: Components,
    ) -> tuple[Position, Components]:
        """`follow`, and also a tangent vector that is transported and reflected."""
        wall, trap = self.problem.reflect, self.problem.absorb
        if wall is None:
            return geometry.advance_with(position, direction, length, vector)[::2]
        return reflected_with_vector(wall, geometry, position, direction, length, trap, vector)


@jax.custom_jvp
def refusing_gradients(x: Array, all_else: object) -> Array:
    """`x` itself, which raises an error if either argument is differentiated."""
    return x


@refusing_gradients.defjvp
def _refuse(*_: object) -> tuple[Array, Array]:
    raise TypeError(
        "a path with absorb, reflect or decay, or on a mesh, cannot be differentiated: it jumps as "
        "parameters change, so its gradient is biased. Differentiate run.mean of sj.simulate, "
        "which is right: with observe=lambda walker: walker.alive it is the survival, and its "
        "integral over run.times is the mean time"
    )
