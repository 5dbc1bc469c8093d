"""One step of a `TimeStepper` together with its walkers' own state."""

from typing import NamedTuple, cast

import jax.numpy as jnp
from jax import Array

from spherejax._core import components
from spherejax._core.carried import Leaves
from spherejax.spaces.geometry import Position
from spherejax.walk.steppers.base import State, TimeStepper
from spherejax.walk.steppers.carried import Processes, UserState
from spherejax.walk.steppers.noise import Noise
from spherejax.walk.walker import Walker


class Carrying(NamedTuple):
    motion: State
    carry: Leaves | None


def started(scheme: TimeStepper, motion: State, noise: Noise) -> Carrying:
    """Walkers at time 0, with their first carry."""
    if (own := cast(Processes | UserState | None, scheme.problem.carry)) is None:
        return Carrying(motion, None)
    return checked(scheme, motion, own.first(scheme.geometry, motion.position, noise))


def transition(scheme: TimeStepper, before: Carrying, noise: Noise, tau: Array) -> Carrying:
    """`TimeStepper.transition`, with half a step of any processes on either side.

    A walker that is absorbed keeps the carry with which it moved.
    """
    if not isinstance(scheme.problem.carry, Processes):
        return before._replace(
            motion=scheme.given(before.carry).transition(before.motion, noise, tau)[0]
        )
    span = scheme.share_to_walk(before.motion, noise, tau) * tau
    motion, carry = first_half(scheme, before, noise, span)
    bound = scheme.given(carry)
    arrived, _ = bound.undecayed(motion, noise, span)
    after = bound.decayed(motion, arrived, noise, tau)
    # At a constant rate of decay, the whole step was cut short at the removal.
    goes_on = arrived.alive if scheme.problem.decay_is_constant else after.alive
    if scheme.problem.decay_is_constant:
        after = after._replace(heading=arrived.heading)
    return second_half(scheme, after_move(scheme, after, carry), noise, span, goes_on)


def first_half(scheme: TimeStepper, before: Carrying, noise: Noise, tau: Array) -> Carrying:
    """Advance the processes, and hand a heading to the motion."""
    own, (motion, carry) = scheme.problem.carry, before
    if not isinstance(own, Processes) or carry is None:
        return before
    geometry = scheme.geometry_for(tau)
    carry = own.half_step(geometry, motion.position, carry, noise, 0, tau)
    if own.heading_index is not None:
        motion = motion._replace(heading=geometry.split(carry[own.heading_index]))
    return Carrying(motion, carry)


def after_move(scheme: TimeStepper, motion: State, carry: Leaves | None) -> Carrying:
    """Take the heading back from the motion. Rounding must not add up in its length."""
    own = scheme.problem.carry
    if motion.heading is None or not isinstance(own, Processes) or carry is None:
        return Carrying(motion, carry)
    geometry, position = scheme.geometry, motion.position
    heading = geometry.vectors(position, geometry.carried_nearby(position, motion.heading))
    carry = [heading if i == own.heading_index else leaf for i, leaf in enumerate(carry)]
    return Carrying(motion._replace(heading=None), carry)


def second_half(
    scheme: TimeStepper, moved: Carrying, noise: Noise, tau: Array, goes_on: Array
) -> Carrying:
    own, (motion, carry) = scheme.problem.carry, moved
    assert isinstance(own, Processes) and carry is not None
    geometry, more_variance = scheme.geometry_for(tau), jnp.zeros_like(tau)
    if own.heading_index is not None:
        # A Brownian path encloses a random area with its geodesic, by which the heading turns too.
        # Its variance is (D·τ)²/4, or half of that if the step has two random moves.
        forces = scheme.given(carry).problem.forces
        area = tau * forces.diffusivity_at(geometry, motion.position)
        more_variance = (area * geometry.ricci_size(motion.position)) ** 2 / (
            8 if forces.diffusivity_varies else 4
        )
    later = own.half_step(geometry, motion.position, carry, noise, 1, tau, more_variance)
    return Carrying(
        motion, components.select(goes_on, later, carry) if scheme.problem.loses_mass else later
    )


def updated(
    scheme: TimeStepper, after: Carrying, x0: Array | None, noise: Noise, tau: Array
) -> Carrying:
    """Apply a user's update to the walkers that survived a step."""
    own, (motion, carry) = scheme.problem.carry, after
    if not isinstance(own, UserState):
        return after
    later = own.updated(_as_walker(scheme, after, motion.position, motion.time, x0), noise, tau)
    return Carrying(motion, scheme.unless_absorbed(motion, later, carry))


def at_rest(
    scheme: TimeStepper,
    last: Carrying,
    place: Position,
    delay: Array,
    x0: Array | None,
    noise: Noise,
) -> Leaves | None:
    """The carry of walkers that ended at this place, so long after their last step began.

    A user's update sees that part of a step too, unless the carry acts: its value then says what
    the walker was when it ended.
    """
    own, (motion, carry) = scheme.problem.carry, last
    if isinstance(own, Processes) and carry is not None:
        return own.made_tangent(scheme.geometry, place, carry)
    if not isinstance(own, UserState) or scheme.problem.carry_acts:
        return carry
    walker = _as_walker(scheme, last, place, motion.time + delay, x0)
    later = own.updated(walker, noise._replace(step=motion.hit_step), delay)
    return components.select(motion.alive | (motion.distance <= 0), carry, later)


def _as_walker(
    scheme: TimeStepper, walkers: Carrying, place: Position, time: Array, x0: Array | None
) -> Walker:
    x, previous = map(scheme.geometry.points, (place, walkers.motion.previous))
    return Walker(x, x if x0 is None else x0, previous, time, walkers.motion.alive, walkers.carry)


def checked(scheme: TimeStepper, motion: State, carry: Leaves | None) -> Carrying:
    """A heading becomes a unit tangent. A walker whose processes are not valid becomes NaN."""
    if isinstance(own := scheme.problem.carry, Processes) and carry is not None:
        carry = own.made_tangent(scheme.geometry, motion.position, carry)
        motion = motion._replace(
            position=scheme.geometry.mask(motion.position, ~own.are_valid(carry))
        )
    return Carrying(motion, carry)
