"""Strang splitting: half the drift, a random move, and the other half. It has weak order 2."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from spherejax._core import components
from spherejax._core.carried import readers_in
from spherejax._core.components import Components
from spherejax.spaces.geometry import Geometry, Position
from spherejax.spaces.regions import LevelSet
from spherejax.walk.steppers import rigid_body
from spherejax.walk.steppers.base import State, TimeStepper
from spherejax.walk.steppers.moves import RandomMove
from spherejax.walk.steppers.noise import Noise
from spherejax.walk.steppers.traps import Contact, ReactiveTrap

_DITHER = 32  # units in the last place
Diffusion = Callable[[Geometry, Position, Noise, Array], Position]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Splitting(TimeStepper):
    random_move: RandomMove
    # A (coordinates, walkers) array that is added to the drift, and held fixed during a step.
    extra_velocity: Array | None = None

    @property
    def is_light(self) -> bool:
        """Whether a step is short and has no loop, so that several are worth compiling as one."""
        reflects = self.problem.reflect is not None or (
            self.trap is not None and self.trap.reflects
        )
        searches = self.trap is not None and self.trap.region._find(LevelSet)
        is_plain = self.problem.carry is None and self.problem.forces.tensor is None
        is_long = reflects or searches or self.problem.decay_varies
        return self.random_move.is_light and is_plain and not is_long

    @property
    def random_moves(self) -> int:
        """How many there are in a step."""
        return 2 if self.problem.forces.diffusivity_varies else 1

    def move(self, position: Position, noise: Noise, time: Array, tau: Array) -> Position:
        diffuse = partial(self.diffuse, self.random_part)
        return self.between_drifts(diffuse, position, noise, time, tau)

    def move_with_heading(
        self, position: Position, heading: Components, noise: Noise, time: Array, tau: Array
    ) -> tuple[Position, Components]:
        dither = _dither(self.geometry_for(tau), position, noise.step)
        moved = self._drifted(position, heading, time, tau, dither)
        moved = self._diffused(*moved, noise, tau)
        return self._drifted(*moved, time + tau / 2, tau, components.scaled(-1, dither))

    def undecayed(self, state: State, noise: Noise, tau: Array) -> tuple[State, Contact | None]:
        """A reactive wall mirrors a swimmer's drift too, so it meets the three moves one by one."""
        trap, geometry = self.trap, self.geometry_for(tau)
        if state.heading is None or not (isinstance(trap, ReactiveTrap) and self._has_drift):
            return super().undecayed(state, noise, tau)

        def drifted(now: State, time: Array, dither: Components) -> State:
            assert now.heading is not None
            moved = self._drifted(now.position, now.heading, time, tau, dither)
            position, heading = trap.folded(geometry, now.position, *moved)
            distance = trap.distance(geometry, position)
            return now._replace(position=position, heading=heading, distance=distance)

        dither = _dither(geometry, state.position, noise.step)
        before = drifted(state, state.time, dither)
        assert before.heading is not None
        end, heading = self._diffused(before.position, before.heading, noise, tau)
        after, contact = self.arrival(before, end, noise, tau)
        assert contact is not None
        after = after._replace(heading=trap.mirrored(geometry, contact, heading, noise))
        last = drifted(after, state.time + tau / 2, components.scaled(-1, dither))
        return components.select(
            after.alive, last._replace(previous=state.position), after
        ), contact

    def _drifted(
        self, start: Position, heading: Components, time: Array, tau: Array, dither: Components
    ) -> tuple[Position, Components]:
        """Follow the drift for τ/2, with a heading."""
        if not self._has_drift:
            return start, heading
        geometry, shift = (
            self.geometry_for(tau),
            self._shift_with_heading(start, heading, time, tau),
        )
        shift = components.combined(1, shift, 1, geometry.to_tangent(start, dither))
        return self.follow_with_vector(geometry, start, *geometry.polar(start, shift), heading)

    def _diffused(
        self, start: Position, heading: Components, noise: Noise, tau: Array
    ) -> tuple[Position, Components]:
        """`diffuse`, with a heading."""
        headings = [heading]

        def move(geometry: Geometry, position: Position, noise: Noise, tau: Array) -> Position:
            drawn = self.random_move.draw(geometry, position, noise, tau)
            end, moved = self.follow_with_vector(geometry, position, *drawn, headings[-1])
            headings.append(moved)
            return end

        return self.diffuse(move, self.geometry_for(tau), start, noise, tau), headings[-1]

    @jax.jit
    def _shift_with_heading(
        self, start: Position, heading: Components, time: Array, tau: Array
    ) -> Components:
        """The shift in τ/2 by a drift that may read the heading, from the midpoint rule."""
        geometry, span = self.geometry_for(tau), tau / 2

        def velocity(position: Position, heading: Components, time: Array) -> Components:
            bound = self._given_heading(geometry.vectors(position, heading))
            return bound._velocity(geometry, position, time)

        first = velocity(start, heading, time)
        middle = geometry.retract(start, components.scaled(span / 2, first))
        second = velocity(middle, geometry.carried_nearby(middle, heading), time + span / 2)
        square = geometry.inner(middle, second, second)
        return components.scaled(span, geometry.carried_nearby(start, second, square))

    def _given_heading(self, heading: Array) -> "Splitting":
        own, readers = self.problem.carry, readers_in(self.problem.forces)
        if own is None or not readers:
            return self
        carry = enumerate(readers[0].carry or ())
        return self.given([heading if i == own.heading_index else leaf for i, leaf in carry])

    @property
    def _has_drift(self) -> bool:
        return self.problem.forces.have_velocity or self.extra_velocity is not None

    def between_drifts(
        self, diffuse: Diffusion, position: Position, noise: Noise, time: Array, tau: Array
    ) -> Position:
        geometry = self.geometry_for(tau)
        if not self._has_drift:
            return diffuse(geometry, position, noise, tau)
        dither = _dither(geometry, position, noise.step)
        position = self._half_drift(position, time, tau, dither)
        position = diffuse(geometry, position, noise, tau)
        return self._half_drift(position, time + tau / 2, tau, components.scaled(-1, dither))

    def random_part(
        self, geometry: Geometry, position: Position, noise: Noise, tau: Array
    ) -> Position:
        """One random move among the walls, where the diffusivity is 1."""
        if self.problem.reflect is None:
            return self.random_move.take(geometry, position, noise, tau)
        drawn = self.random_move.draw(geometry, position, noise, tau)
        return self.follow(geometry, position, *drawn)

    def diffuse(
        self, move: Diffusion, geometry: Geometry, position: Position, noise: Noise, tau: Array
    ) -> Position:
        """Diffuse for τ, by random moves whose durations follow the diffusivity."""
        forces = self.problem.forces
        if (tensor := forces.tensor) is not None:
            position = move(geometry, position, noise, tau * tensor.factors[0])
            return rigid_body.turned(tensor, geometry, position, noise, tau)
        if forces.diffusivity is None:
            return move(geometry, position, noise, tau)
        if not forces.diffusivity_varies:
            return move(geometry, position, noise, tau * forces.diffusivity_at(geometry, position))
        # This is the weak trapezoidal rule of Anderson and Mattingly, which is of second order:
        # half a step at the first D, and the rest at the D that this extrapolates to.
        first = forces.diffusivity_at(geometry, position)
        middle = move(geometry, position, noise, tau * first / 2)
        second = forces.diffusivity_at(geometry, middle)
        return move(
            geometry, middle, noise.again(), tau * jnp.maximum(second - first / 2, second / 16)
        )

    @jax.jit  # so that both halves share one trace
    def _half_drift(
        self, position: Position, time: Array, tau: Array, dither: Components
    ) -> Position:
        """Follow the drift for τ/2, by the midpoint rule."""
        geometry, span = self.geometry_for(tau), tau / 2
        first = self._velocity(geometry, position, time)
        middle = geometry.retract(position, components.scaled(span / 2, first))
        second = self._velocity(geometry, middle, time + span / 2)
        shift = components.combined(span, second, 1, dither)
        if self.problem.reflect is None:
            return geometry.retract(position, shift)
        polar = geometry.polar(position, geometry.to_tangent(position, shift))
        return self.follow(geometry, position, *polar)

    def _velocity(self, geometry: Geometry, position: Position, time: Array) -> Components:
        forces = self.problem.forces
        if self.extra_velocity is None:
            return forces.velocity(geometry, position, time)
        extra = geometry.velocity(position, self.extra_velocity)
        if not forces.given:
            return extra
        return components.combined(1, forces.velocity(geometry, position, time), 1, extra)


def _dither(geometry: Geometry, position: Position, step: Array) -> Components:
    """A tiny shift that varies from step to step. One half of the drift adds it, and one undoes it.

    Without it, a drift of about the spacing of float32 coordinates is rounded the same way in
    every step, which biases it.
    """
    x = lax.stop_gradient(geometry.points(position))
    if x.dtype != jnp.float32:
        return components.scaled(0.0, geometry.split(x[:, :1]))
    # Multiples of an irrational number, a different one for each coordinate, fill [0, 1) evenly.
    turns = (np.arange(2, len(x) + 2) ** (1 / np.e) % 1 * 2**32).astype(np.uint32)
    shares = lax.bitcast_convert_type(turns[:, None] * step, jnp.int32).astype(x.dtype) * 2.0**-32
    widths = jnp.minimum(_DITHER * jnp.finfo(x.dtype).eps * abs(x), geometry.scale / 4)
    # As powers of two, the widths span a whole number of spacings, so rounding has no bias.
    widths = (widths.view(jnp.int32) & 0x7F800000).view(x.dtype)
    return geometry.split(shares * widths)
