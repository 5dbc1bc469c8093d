"""The stepper of `simulate`: all walkers follow one clock, and each may carry a state."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from spherejax._core import components
from spherejax._core.functions import Traced
from spherejax.spaces.geometry import Position
from spherejax.walk.steppers import with_carry
from spherejax.walk.steppers.base import State
from spherejax.walk.steppers.carried import Processes, applied
from spherejax.walk.steppers.clock import Clock
from spherejax.walk.steppers.decay import Ending
from spherejax.walk.steppers.noise import Noise
from spherejax.walk.steppers.splitting import Splitting
from spherejax.walk.steppers.with_carry import Carrying
from spherejax.walk.walker import Carry, OfStep, Walker


class Walkers(NamedTuple):
    motion: State
    x0: Array
    carry: list[Array] | None
    extra: Any = None  # what a subclass of `FixedSteps` adds


class Snapshot(NamedTuple):
    """`Walkers` between two chunks of a run. The clock knows their time."""

    position: Position
    previous: Position
    hit_step: Array
    distance: Array
    x0: Array
    carry: list[Array] | None
    ending: Ending | None = None


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class FixedSteps:
    scheme: Splitting
    clock: Clock
    carry: Carry | None  # the user's functions. The problem holds processes, and a carry that acts.

    def init(self, x0: Array, noise: Noise) -> Walkers:
        motion = self.scheme.init(x0, noise)
        if self.carry is None and self.scheme.problem.carry is not None:
            first = with_carry.started(self.scheme, motion, noise)
            return Walkers(first.motion, self.scheme.geometry.points(motion.position), first.carry)
        return self.started(motion, motion.position, noise)

    def started(self, motion: State, x0: Position, noise: Noise) -> Walkers:
        walkers = Walkers(motion, self.scheme.geometry.points(x0), None)
        if self.carry is None:
            return walkers
        at_start = noise._replace(step=jnp.zeros((), jnp.uint32))
        return walkers._replace(
            carry=self.carry.cast(self.apply(self.carry.first, walkers, at_start))
        )

    def step(self, state: Walkers, noise: Noise, size: Array) -> Walkers:
        before = Carrying(self.timed(state, noise), state.carry)
        after = with_carry.transition(self.scheme, before, noise, size)
        if self.carry is not None or after.carry is None:
            motion = self.scheme.unless_absorbed(before.motion, after.motion, before.motion)
            return self.carried(state, motion, noise)
        motion, carry = self.scheme.unless_absorbed(before.motion, after, before)
        return state._replace(motion=motion, carry=carry)

    def timed(self, state: Walkers, noise: Noise) -> State:
        """The clock gives one time for all, and unlike a sum of steps it gathers no rounding."""
        return state.motion._replace(time=self.clock.time(noise.step))

    def carried(self, state: Walkers, motion: State, noise: Noise) -> Walkers:
        """The walkers after the step that led to `motion`, with their carry updated."""
        after = state._replace(motion=motion)
        if self.carry is None:
            return after
        carry = self.apply(self.carry.update, after, noise._replace(step=noise.step + 1))
        # A carry that acts stays what it was during the step that ended its walker.
        living = motion if self.scheme.problem.carry_acts else state.motion
        carry = self.scheme.unless_absorbed(living, self.carry.cast(carry), state.carry)
        return after._replace(carry=carry)

    def pause(self, walkers: Walkers) -> Snapshot:
        position, previous, _, hit_step, distance, ending, _ = walkers.motion
        return Snapshot(position, previous, hit_step, distance, walkers.x0, walkers.carry, ending)

    def resume(self, saved: Snapshot, noise: Noise) -> Walkers:
        time = jnp.broadcast_to(self.clock.time(noise.step), saved.distance.shape)
        position, previous, hit_step, distance, *_ = saved
        motion = State(position, previous, time, hit_step, distance, saved.ending)
        # A checkpoint may have widened the types of the carry.
        return Walkers(
            motion, saved.x0, self.carry.cast(saved.carry) if self.carry else saved.carry
        )

    def observed(self, observe: Traced | None, walkers: Walkers, noise: Noise) -> Any:
        """The values that a record averages, with the walkers on their last axis."""
        return observe and self.apply(observe, walkers, noise)

    def apply(self, function: Callable[[Walker], Any], walkers: Walkers, noise: Noise) -> Any:
        """Apply a user's function of one `Walker` to the batch, after `noise.step` steps."""
        walker = self.seen_by_user(walkers, noise)
        if not isinstance(function, OfStep):
            return components.per_walker(function)(walker)
        duration = jnp.where(noise.step > 0, self.clock.tau(noise.step - 1), 0)
        return applied(function, walker, noise, duration)

    def seen_by_user(self, walkers: Walkers, noise: Noise) -> Walker:
        geometry, motion = self.scheme.geometry, walkers.motion
        place = self._landing(walkers, noise)[0]
        x = geometry.points(place)
        just_moved = motion.alive | (motion.hit_step + 1 == noise.step)
        previous = jnp.where(just_moved, geometry.points(motion.previous), x)
        time = jnp.broadcast_to(self.clock.time(noise.step), motion.alive.shape)
        return Walker(x, walkers.x0, previous, time, motion.alive, self._carry_at(place, walkers))

    def results(self, walkers: Walkers, noise: Noise) -> dict[str, Array]:
        """The fields of a `Run` that say where each walker is, and what ended it when."""
        geometry, trap, motion = self.scheme.geometry, self.scheme.trap, walkers.motion
        position, delay = self._landing(walkers, noise)
        times, regions = jnp.full_like(delay, jnp.inf), jnp.full(delay.shape, -1, jnp.int32)
        if self.scheme.problem.loses_mass:
            times = jnp.where(motion.alive, times, self.clock.time(motion.hit_step) + delay)
        if trap is not None:
            missed = motion.alive if motion.ending is None else motion.alive | motion.ending.removed
            regions = jnp.where(
                missed, regions, trap.index_hit(geometry, motion.position, position)
            )
        times = jnp.where(jnp.isnan(geometry.points(motion.position)[0]), jnp.nan, times)
        results: dict[str, Any] = {"hit_times": times, "hit_region": regions}
        if self.scheme.problem.has_heading:
            results["carry"] = self._carry_at(position, walkers)
        return geometry.results(position) | results

    def _carry_at(self, place: Position, walkers: Walkers) -> list[Array] | None:
        """A walker that has ended rests beside the end of its last move."""
        own = self.scheme.problem.carry
        if isinstance(own, Processes) and walkers.carry and self.scheme.problem.loses_mass:
            return own.made_tangent(self.scheme.geometry, place, walkers.carry)
        return walkers.carry

    def _landing(self, walkers: Walkers, noise: Noise) -> tuple[Position, Array]:
        if walkers.carry is None and self.scheme.problem.carry_acts:  # no step has been taken
            return walkers.motion.position, jnp.zeros_like(walkers.motion.distance)
        tau = self.clock.tau(walkers.motion.hit_step)
        return self.scheme.given(walkers.carry).landing(walkers.motion, noise, tau)
