"""One time step for a block of walkers: drift, diffusion, walls, traps and their own state."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from spherejax._core import parts
from spherejax._core.parts import Parts, per_walker
from spherejax.spaces.mover import Mover, Place
from spherejax.spaces.regions import Reactive, Region, probe
from spherejax.walk.physics import traps
from spherejax.walk.physics.clock import Clock
from spherejax.walk.physics.diffusion import Diffusion
from spherejax.walk.physics.forces import Forces, dither
from spherejax.walk.physics.noise import Noise
from spherejax.walk.physics.walker import Carry, Walker
from spherejax.walk.physics.walls import bounce_along, slack

NEVER = ~np.uint32(0)


class State(NamedTuple):
    """A block of walkers. Fields that nothing reads are compiled away."""

    place: Place
    previous: Place
    x0: Array
    carry: Any
    hit_step: Array  # the step in which a walker was absorbed, or NEVER
    clearance: Array  # from the trap, before that step


class Dynamics(NamedTuple):
    """Everything that acts on walkers."""

    diffusion: Diffusion
    forces: Forces
    absorb: Region | None
    reflect: Region | None
    carry: Carry | None

    @property
    def clock(self) -> Clock:
        return self.diffusion.clock

    @property
    def mover(self) -> Mover:
        """For what lies between the steps."""
        return self.mover_for(self.clock.taus.max())

    @property
    def is_differentiable(self) -> bool:
        return self.mover.differentiable and self.absorb is None and self.reflect is None

    @property
    def is_light(self) -> bool:
        """Whether a step is short and has no loop, so that several are worth compiling as one."""
        plain = self.diffusion.space._isotropic is not None and not self.diffusion.rescales
        return plain and self.reflect is None and not isinstance(self.absorb, Reactive)

    def start(self, x0: Array, n_walkers: int, noise: Noise) -> State:
        """The state at time 0, from one column of coordinates a walker, or one for all."""
        mover = self.mover
        if not self.is_differentiable:
            x0 = refusing_gradients(x0, self._replace(carry=None))
        place = mover.place(x0)
        if self.reflect is not None:
            place = mover.spoil(place, ~(probe(self.reflect, mover, place)[0] >= -slack(x0)))
        place = jax.tree.map(lambda a: jnp.broadcast_to(a, (*a.shape[:-1], n_walkers)), place)
        clearance = jnp.ones(n_walkers, x0.dtype)
        if self.absorb is not None:
            clearance = traps.at_start(self.absorb, mover, place)
            place = mover.spoil(place, jnp.isnan(clearance))
        hit_step = jnp.where(clearance <= 0, np.uint32(0), NEVER)
        state = State(place, place, mover.points(place), None, hit_step, clearance)
        if self.carry is None:
            return state
        first = self.each(self.carry.first, state, noise._replace(step=jnp.zeros((), jnp.uint32)))
        return state._replace(carry=self.fitted(first))

    def step(self, state: State, noise: Noise) -> State:
        after = self.moved(state, noise, self.clock.tau(noise.step), self.clock.time(noise.step))
        if self.carry is not None:
            carry = self.each(self.carry.update, after, noise._replace(step=noise.step + 1))
            after = after._replace(carry=self.fitted(carry))
        if self.absorb is None:
            return after
        return parts.chosen(state.hit_step == NEVER, after, state)._replace(x0=state.x0)

    def moved(self, state: State, noise: Noise, tau: Array, time: Array) -> State:
        """One step. Its length, its time and its count may each be one a walker."""
        mover = self.mover_for(tau)
        # Half a drift on each side of the diffusion makes the splitting second order.
        tremor = dither(mover, state.place, noise.step)
        place = self._drift(state.place, time, tau, tremor)
        place = self._diffuse(mover, place, noise, tau)
        place = self._drift(place, time + tau / 2, tau, parts.scaled(-1, tremor))
        after = state._replace(place=place, previous=state.place)
        if self.absorb is None:
            return after
        step = mover, (state.place, place), state.clearance, tau, noise
        place, clearance, hit = traps.meet(self.absorb, self.reflect, self.forces, *step)
        return after._replace(
            place=mover.spoil(place, jnp.isnan(clearance)),
            hit_step=jnp.where(hit, noise.step, NEVER),
            clearance=jnp.where(hit, state.clearance, clearance),
        )

    def landing(self, state: State, noise: Noise, tau: Array) -> tuple[Place, Array]:
        """Where the absorbed touched, and how long after their last step of `tau` began."""
        assert self.absorb is not None
        ends, noise = (state.previous, state.place), noise._replace(step=state.hit_step)
        step = self.mover_for(tau), ends, state.clearance, tau, noise
        place, share = traps.landing(self.absorb, self.reflect, self.forces, *step)
        return place, share * tau

    def resting_place(self, state: State, noise: Noise) -> Place:
        """Where walkers are seen: absorbed ones on the boundary, unless they began inside."""
        return state.place if self.absorb is None else self._hits(state, noise)[0]

    def hits(self, state: State, noise: Noise) -> dict[str, Array]:
        """The fields of a `Run` that say when each walker was absorbed, and by what."""
        times = jnp.full_like(state.clearance, jnp.inf)
        regions = jnp.full(times.shape, -1, jnp.int32)
        if self.absorb is not None:
            place, times = self._hits(state, noise)
            taker = traps.taker(self.absorb, self.mover, state.place, place)
            regions = jnp.where(state.hit_step == NEVER, regions, taker)
        lost = jnp.isnan(self.mover.points(state.place)[0])
        return {"hit_times": jnp.where(lost, jnp.nan, times), "hit_region": regions}

    def each(self, function: Callable[[Walker], Any], state: State, noise: Noise) -> Any:
        """A user's function of one `Walker`, for the whole block after `noise.step` steps."""
        mover, alive = self.mover, state.hit_step == NEVER
        x = mover.points(self.resting_place(state, noise))
        just_moved = alive | (state.hit_step + 1 == noise.step)
        previous = jnp.where(just_moved, mover.points(state.previous), x)
        time = jnp.broadcast_to(self.clock.time(noise.step), alive.shape)
        return per_walker(function)(Walker(x, state.x0, previous, time, alive, state.carry))

    def fitted(self, carry: Any) -> Any:
        """A block's carry in the shapes and types that `update` returns."""
        assert self.carry is not None
        return jax.tree.map(_like, carry, self.carry.update.result)

    def mover_for(self, tau: Array) -> Mover:
        return self.diffusion.space._mover(jnp.sqrt(jax.lax.stop_gradient(tau)))

    def _diffuse(self, mover: Mover, place: Place, noise: Noise, tau: Array) -> Place:
        def move(place: Place, noise: Noise, tau: Array) -> Place:
            if self.reflect is None:
                return self.diffusion.move(mover, place, noise, tau)
            drawn = self.diffusion.draw(mover, place, noise, tau)
            return bounce_along(self.reflect, mover, place, *drawn, self.absorb)

        if self.forces.diffusivity is None:
            return move(place, noise, tau)
        # Half a step at the first speed, and then the rest at the speed that this extrapolates
        # to: the weak trapezoidal rule of Anderson and Mattingly, which is of second order.
        first = self.forces.speed(mover, place)
        middle = move(place, noise, tau * first / 2)
        second = self.forces.speed(mover, middle)
        return move(middle, noise.again(), tau * jnp.maximum(second - first / 2, second / 16))

    @jax.jit
    def _drift(self, place: Place, time: Array, tau: Array, tremor: Parts) -> Place:
        """Follow the drift for half a step, by the midpoint rule."""
        if not self.forces.act:
            return place
        mover, span, velocity = self.mover_for(tau), tau / 2, self.forces.velocity
        middle = mover.nudge(place, parts.scaled(span / 2, velocity(mover, place, time)))
        shift = parts.combined(span, velocity(mover, middle, time + span / 2), 1, tremor)
        if self.reflect is None:
            return mover.nudge(place, shift)
        polar = mover.polar(place, mover.tangential(place, shift))
        return bounce_along(self.reflect, mover, place, *polar, self.absorb)

    def _hits(self, state: State, noise: Noise) -> tuple[Place, Array]:
        """Where and when."""
        place, delay = self.landing(state, noise, self.clock.tau(state.hit_step))
        absorbed = state.hit_step != NEVER
        times = jnp.where(absorbed, self.clock.time(state.hit_step) + delay, jnp.inf)
        return parts.chosen(absorbed, place, state.place), times


def _like(value: Array, model: Any) -> Array:
    """The values of a block, each in the shape and type of `model`."""
    return jnp.broadcast_to(value, (*model.shape, value.shape[-1])).astype(model.dtype)


@jax.custom_jvp
def refusing_gradients(x0: Array, all_else: Any) -> Array:
    return x0


@refusing_gradients.defjvp
def _refuse(*_: Any) -> Any:
    raise TypeError(
        "a walk with absorb, with reflect or on a mesh cannot be differentiated: its paths jump "
        "as parameters change, so their gradient is biased. Use finite differences with one key"
    )
