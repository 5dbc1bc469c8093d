"""Walkers with a clock each, which move until they reach a target: by exact jumps, or by steps.

A move may depend on all that came before it, but never on its own noise, so none is biased.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from spherejax._core import parts
from spherejax._core.parts import Parts
from spherejax._xla.barriers import fusion_barrier
from spherejax.spaces.isotropic import ConstantCurvature
from spherejax.spaces.mover import Mover, Place
from spherejax.spaces.regions import Cap, Level, Reactive, Region, Rim, probe, room_to
from spherejax.walk.physics import traps
from spherejax.walk.physics.diffusion import draw_words_and_direction
from spherejax.walk.physics.exits import draw_exit_time, longest_jump
from spherejax.walk.physics.noise import Noise
from spherejax.walk.physics.sought import sought
from spherejax.walk.physics.step import NEVER, Dynamics, State, refusing_gradients

# In units of the spacing of the coordinates.
_THINNEST_SHELL, _SHORTEST_STEP, SMALLEST_TARGET = 2, 16, 256
_GROWTH = 1.25  # of the shortest step, from one to the next


class Seeker(NamedTuple):
    """A block of them."""

    place: Place
    room: Array  # to the nearest target, at least; NaN for a walker that is lost
    time: Array
    residue: Array  # what rounding has dropped from the time
    moves: Array
    own: Any  # what its way of moving remembers

    @classmethod
    def at(cls, place: Place, room: Array, own: Any) -> "Seeker":
        zero = jnp.zeros_like(room)
        return cls(place, room, zero, zero, zero.astype(jnp.uint32), own)

    def later(self, duration: Array, moved: Array) -> "Seeker":
        change = duration + self.residue
        time = self.time + change
        return self._replace(
            time=time, residue=change - (time - self.time), moves=self.moves + moved
        )


class Jumps(NamedTuple):
    """Free diffusion leaves the largest ball that holds no target at a uniform point of its rim,
    and at a time that is independent of that point. It has arrived within a thin shell."""

    space: ConstantCurvature
    absorb: Region
    tables: Array
    tolerance: Array
    smallest: Array  # of the targets' radii

    @property
    def mover(self) -> Mover:
        return self.space._mover(jnp.ones_like(self.tolerance))

    def start(self, x0: Array, noise: Noise) -> Seeker:
        place = self.mover.place(refusing_gradients(x0, self))
        room = room_to(self.absorb, self.mover, place)
        return Seeker.at(place, room, self.tolerance / 2 * jnp.clip(room, 0, self.smallest))

    def has_arrived(self, seeker: Seeker) -> Array:
        spacing = _spacing(self.mover, seeker.place, 1.0)
        return seeker.room <= jnp.maximum(seeker.own, _THINNEST_SHELL * spacing)

    def move(self, seeker: Seeker, noise: Noise, active: Array) -> Seeker:
        radius = fusion_barrier(
            lambda: jnp.where(active, jnp.minimum(seeker.room, longest_jump(self.space)), 0)
        )
        words, components = draw_words_and_direction(noise, self.space.dim)
        place = self.mover.stride(seeker.place, components, lambda: radius)
        duration = fusion_barrier(
            lambda: draw_exit_time(self.tables, words.real, radius, self.space)
        )
        room = room_to(self.absorb, self.mover, place)
        # The compiler may round a distance differently here than it did at the start.
        room = jnp.where(radius > 0, room, seeker.room)
        return seeker._replace(place=place, room=room).later(duration, radius > 0)

    def landing(self, seeker: Seeker, noise: Noise) -> tuple[Place, Array, Array]:
        """Where and when each arrived, and whether the target was nearer than it had seemed."""
        onto = traps.onto_boundary(self.absorb, self.mover, seeker.place, self.smallest[None])
        place = parts.chosen(seeker.moves > 0, onto, seeker.place)
        return place, seeker.time, jnp.zeros(seeker.time.shape, bool)


class _Memory(NamedTuple):
    previous: Place
    hit_step: Array
    clearance: Array
    normal: Parts
    tau: Array  # of the next step, or of the one that arrived
    shortest: Array  # the length of a step beside the boundary
    widest: Array  # the most room that it has had
    miss: Array  # by how many steps the last change of clearance was not foreseen


class Steps(NamedTuple):
    """The steps of `simulate`, each a few times shorter than the way to the nearest target.

    Beside a boundary they stop shrinking once it looks flat: its normal hardly turned in the last
    step, and the distance changed as that normal foretold.
    """

    dynamics: Dynamics
    edge: Region | None  # the space's own boundary, where that reflects
    tolerance: Array
    longest: Array  # the τ that the forces and the surface allow
    at_walls: Array  # and the τ that the walls do
    unit: Array  # a length typical of the space
    thickness: Array  # of the thinnest target, or less

    @property
    def absorb(self) -> Region:
        assert self.dynamics.absorb is not None
        return sought(self.dynamics.absorb)

    @property
    def mover(self) -> Mover:
        return self.dynamics.mover_for(self.longest)

    def start(self, x0: Array, noise: Noise) -> Seeker:
        state = self.dynamics.start(x0, x0.shape[1], noise)
        room, normal = self._look(state.place)
        zero, widest = jnp.zeros_like(room), jnp.maximum(room, 0)
        own = _Memory(
            state.place, state.hit_step, state.clearance, normal, zero, widest, widest, zero
        )
        return self._paced(Seeker.at(state.place, room, own), widest)

    def has_arrived(self, seeker: Seeker) -> Array:
        return seeker.own.hit_step != NEVER

    def move(self, seeker: Seeker, noise: Noise, active: Array) -> Seeker:
        was: _Memory = seeker.own
        # A mesh or a wall makes all wait for the longest step, so the idle take none to speak of.
        tau = jnp.where(active, was.tau, (1e-7 * self.unit) ** 2)
        state = self.dynamics.moved(self._state(seeker), noise, tau, seeker.time)
        room, normal = self._look(state.place)
        length = jnp.sqrt(tau * self.dynamics.forces.speed(self.mover, seeker.place))
        turn, miss = self._bends(was, state, normal, length)
        # A reactive wall's rate is off by the share `miss` itself.
        weight = (
            3 if not isinstance(self.absorb, Reactive) else self._fineness / (3 * self.tolerance)
        )
        flat = jnp.fmin(self._fineness * length / (turn + weight * miss), _GROWTH * was.shortest)
        own = was._replace(
            previous=state.previous,
            hit_step=state.hit_step,
            clearance=state.clearance,
            normal=normal,
            widest=jnp.maximum(was.widest, room),
            miss=miss,
        )
        hit = state.hit_step != NEVER
        after = seeker._replace(place=state.place, room=room, own=own)
        after = self._paced(after.later(jnp.where(hit, 0, tau), active), flat)
        after = after._replace(own=after.own._replace(tau=jnp.where(hit, tau, after.own.tau)))
        return parts.chosen(active, after, seeker)

    def landing(self, seeker: Seeker, noise: Noise) -> tuple[Place, Array, Array]:
        """Where and when each arrived, and whether the target was nearer than it had seemed."""
        arrived = self.has_arrived(seeker)
        tau = jnp.where(arrived, seeker.own.tau, (1e-7 * self.unit) ** 2)
        place, delay = self.dynamics.landing(self._state(seeker), noise, tau)
        # A rare long step reaches a target that was as far as it had seemed.
        own, mover = seeker.own, self.mover
        went = mover.polar(seeker.place, mover.toward(seeker.place, own.previous))[1]
        usual = jnp.sqrt(tau * self.dynamics.forces.speed(mover, own.previous))
        is_rare = went > 0.75 * self._margin * usual
        surprised = (own.miss > 1) & ~is_rare & bool(self.absorb._atoms(Level))
        return place, seeker.time + delay, surprised

    @property
    def _fineness(self) -> Array:
        """The shortest step over the size of what it has to resolve."""
        return 3 * jnp.sqrt(self.tolerance)

    @property
    def _margin(self) -> Array:
        """A step reaches a plane this many lengths away with about the chance `tolerance`."""
        return jnp.sqrt(-2 * jnp.log(self.tolerance)) - 0.5

    def _state(self, seeker: Seeker) -> State:
        own = seeker.own
        return State(seeker.place, own.previous, seeker.time, None, own.hit_step, own.clearance)

    def _look(self, place: Place) -> tuple[Array, Parts]:
        room = room_to(self.absorb, self.mover, place)
        lost = jnp.isnan(self.mover.points(place)[0])
        return jnp.where(lost, jnp.nan, room), probe(self.absorb, self.mover, place)[1]

    def _bends(
        self, was: _Memory, state: State, normal: Parts, length: Array
    ) -> tuple[Array, Array]:
        """How far the normal turned in a step, and how far it failed to foretell the distance."""
        mover, place = self.mover, state.place
        earlier = mover.polar(place, mover.tangential(place, was.normal))[0]
        change, mean = (parts.combined(1, normal, sign, earlier) for sign in (-1, 1))
        foretold = -mover.inner(place, mean, mover.toward(place, state.previous)) / 2
        error = abs(probe(self.absorb, mover, place)[0] - was.clearance - foretold)
        rounding = _SHORTEST_STEP / 2 * _spacing(mover, place, self.unit)
        return mover.polar(place, change)[1], jnp.clip((error - rounding) / length, 0, 2)

    def _coarsest(self, seeker: Seeker) -> Array:
        """The longest step beside a boundary, for what the nearest one does not show."""
        mover, place, absorb = self.mover, seeker.place, self.absorb
        caps, levels, rims = (absorb._atoms(kind) for kind in (Cap, Level, Rim))
        several = sum(cap._count for cap in caps) + len(levels + rims) > 1
        # In a corner, a reactive wall turns a walker back twice in a step, and counts one.
        cornered = isinstance(absorb, Reactive) and (several or rims)
        longest = (12 * self.tolerance if cornered else self._fineness) * seeker.own.widest
        longest = jnp.minimum(longest, self.thickness / 4)
        for cap in caps if several else ():
            core = room_to(Cap(cap.center, cap.angle * (2 / 3)), mover, place)
            longest = jnp.minimum(
                longest, 3 * self._fineness * jnp.maximum(abs(core), cap.angle.min() / 3)
            )
        for level in levels if several else ():
            room = abs(room_to(level, mover, place))
            behind = room > 1.01 * abs(seeker.room)
            longest = jnp.minimum(longest, jnp.where(behind, 6 * self._fineness * room, jnp.inf))
        return longest

    def _paced(self, seeker: Seeker, flat: Array) -> Seeker:
        """With the τ of its next step."""
        mover, place, forces = self.mover, seeker.place, self.dynamics.forces
        spread, push = self._margin * jnp.sqrt(forces.speed(mover, place)), 0.0
        if forces.act:
            push = mover.polar(place, forces.velocity(mover, place, seeker.time))[1]  # type: ignore[assignment]

        def within(room: Array) -> Array:
            return (2 * room / (spread + jnp.sqrt(spread**2 + 4 * push * room))) ** 2

        room, tau = jnp.maximum(seeker.room, 0), self.longest
        # A function with little slope along the space may still fall as the space curves.
        if levels := self.absorb._atoms(Level):
            fall = jnp.stack([level.straight_distance(mover, place) for level in levels]).min(0)
            room = jnp.fmin(room, 2 / (1 / room + jnp.sqrt(room**-2 + 2 / (self.unit * fall))))
        # A step right across a thin target goes unseen, so it must be rarer than one into a thick.
        room = jnp.where(room > self.thickness, 0.75 * room, room)
        flat = jnp.minimum(flat, self._coarsest(seeker))
        for wall in filter(None, (self.dynamics.reflect, self.edge)):
            gap = jnp.maximum(room_to(wall, mover, mover.afresh(place)), 0)
            flat = jnp.minimum(flat, 3 * self._fineness * (room + gap))
            tau = jnp.minimum(tau, jnp.maximum(within(gap), self.at_walls))
        flat = jnp.maximum(flat, _SHORTEST_STEP * _spacing(mover, place, self.unit))
        tau = jnp.minimum(tau, within(jnp.maximum(room, self._margin * flat)))
        return seeker._replace(own=seeker.own._replace(tau=tau, shortest=flat))


def _spacing(mover: Mover, place: Place, unit: Array | float) -> Array:
    """That of floats at the coordinates of each point."""
    x = mover.points(place)
    size = jax.tree.reduce(jnp.maximum, [abs(row) for row in x]) if len(x) <= 4 else abs(x).max(0)
    return float(jnp.finfo(x.dtype).eps) * jnp.maximum(size, unit)
