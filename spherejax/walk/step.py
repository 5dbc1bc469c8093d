"""One time step for a block of walkers: drift, diffusion, walls, traps and their own state."""

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from spherejax.walk import parts, traps
from spherejax.walk.movers.base import Mover, Place
from spherejax.walk.noise import Noise
from spherejax.walk.parts import Parts, per_walker
from spherejax.walk.regions import Region
from spherejax.walk.walls import bounce_along

NEVER = ~np.uint32(0)


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Walker:
    """One walker, as `observe` and `carry` see it."""

    x: Array  # an absorbed walker rests on the boundary that took it
    x0: Array
    previous: Array  # x one step earlier
    time: Array
    alive: Array
    carry: Any
    _space: str = field(default="", repr=False, metadata={"static": True})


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

    mover: Mover
    potential: Callable[[Array], Array] | None
    drift: Callable[[Array, Array], Array] | None
    absorb: Region | None
    reflect: Region | None
    carry_init: Any
    carry_update: Callable[[Walker], Any] | None

    def start(self, x0: Array, n_walkers: int) -> State:
        """The state at time 0, from one column of coordinates a walker, or one for all."""
        mover = self.mover
        place = mover.place(x0)
        if self.reflect is not None:
            place = mover.spoil(place, ~(self.reflect._probe(mover, place)[0] >= -slack(x0)))
        place = jax.tree.map(lambda a: jnp.broadcast_to(a, (*a.shape[:-1], n_walkers)), place)
        clearance = jnp.ones(n_walkers, x0.dtype)
        if self.absorb is not None:
            clearance = self.absorb._probe(mover, place)[0]
        hit_step = jnp.where(clearance <= 0, np.uint32(0), NEVER)
        state = State(place, place, mover.points(place), None, hit_step, clearance)
        return (
            state if self.carry_update is None else state._replace(carry=self._first_carry(state))
        )

    def step(self, state: State, noise: Noise) -> State:
        mover, time = self.mover, self.time(noise.step)
        # Half a drift on each side of the diffusion makes the splitting second order.
        place = self._drift(state.place, time)
        if self.reflect is None:
            place = mover.diffuse(place, noise)
        else:
            place = bounce_along(self.reflect, mover, place, *mover.draw(place, noise))
        place = self._drift(place, time + mover.tau / 2)
        if not mover.differentiable or self.absorb is not None or self.reflect is not None:
            place = _refusing_gradients(place)
        after = state._replace(place=place, previous=state.place)
        if self.absorb is not None:
            clearance = self.absorb._probe(mover, place)[0]
            hit = traps.crossed(state.clearance, clearance, mover.tau, noise)
            after = after._replace(
                place=mover.spoil(place, jnp.isnan(clearance)),
                hit_step=jnp.where(hit, noise.step, NEVER),
                clearance=jnp.where(hit, state.clearance, clearance),
            )
        if self.carry_update is not None:
            carry = self.each(self.carry_update, after, noise.step + 1)
            after = after._replace(carry=jax.tree.map(_like, carry, state.carry))
        if self.absorb is None:
            return after
        return parts.chosen(state.hit_step == NEVER, after, state)._replace(x0=state.x0)

    def time(self, steps: Array) -> Array:
        return steps.astype(self.mover.tau.dtype) * self.mover.tau

    def resting_place(self, state: State) -> Place:
        """Where walkers are seen: absorbed ones on the boundary, unless they began inside."""
        if self.absorb is None:
            return state.place
        strides = jnp.full(4, 4 * jnp.sqrt(self.mover.tau))
        boundary = traps.onto_boundary(self.absorb, self.mover, state.place, strides)
        return parts.chosen(
            (state.hit_step != NEVER) & (state.clearance > 0), boundary, state.place
        )

    def hit_times(self, state: State, noise: Noise) -> Array:
        times = jnp.full_like(state.clearance, jnp.inf)
        if self.absorb is not None:
            after = self.absorb._probe(self.mover, state.place)[0]
            within = traps.hit_fraction(state.clearance, after, self.mover.tau, noise)
            hit = self.time(state.hit_step) + within * self.mover.tau
            times = jnp.where(state.hit_step == NEVER, times, hit)
        return jnp.where(jnp.isnan(self.mover.points(state.place)[0]), jnp.nan, times)

    def each(self, function: Callable[[Walker], Any], state: State, steps: Array) -> Any:
        """A user's function of one `Walker`, for the whole block after this many steps."""
        x, alive = self.mover.points(self.resting_place(state)), state.hit_step == NEVER
        previous = jnp.where(
            alive | (state.hit_step + 1 == steps), self.mover.points(state.previous), x
        )
        time = jnp.broadcast_to(self.time(steps), alive.shape)
        return per_walker(function)(
            Walker(x, state.x0, previous, time, alive, state.carry, str(self.mover.space))
        )

    def _first_carry(self, state: State) -> Any:
        """`init` for each walker, in the shapes and types that `update` returns."""
        init, update, zero = self.carry_init, self.carry_update, jnp.zeros((), jnp.uint32)
        assert update is not None
        carry = self.each(init if callable(init) else lambda _: init, state, zero)
        later = jax.eval_shape(partial(self.each, update), state._replace(carry=carry), zero)
        given, returned = (str(jax.tree.structure(tree)) for tree in (carry, later))
        if given != returned:
            raise ValueError(
                f"carry's update must return the structure of its init, {given}, "
                f"but it returned {returned}"
            )
        return jax.tree.map(_like, carry, later)

    def _drift(self, place: Place, time: Array) -> Place:
        """Follow the drift for half a step, by the midpoint rule."""
        if self.potential is None and self.drift is None:
            return place
        mover, span = self.mover, self.mover.tau / 2
        middle = mover.nudge(place, parts.scaled(span / 2, self._velocity(place, time)))
        shift = parts.scaled(span, self._velocity(middle, time + span / 2))
        if self.reflect is None:
            return mover.nudge(place, shift)
        return bounce_along(
            self.reflect, mover, place, *mover.polar(place, mover.tangential(place, shift))
        )

    def _velocity(self, place: Place, time: Array) -> Parts:
        mover, drift = self.mover, self.drift
        x = mover.points(place)
        terms = []
        if self.potential is not None:
            terms.append(mover.gradient(place, -0.5 * per_walker(jax.grad(self.potential))(x)))
        if drift is not None:
            field = per_walker(lambda point: jnp.asarray(drift(point, time), x.dtype))(x)
            terms.append(mover.velocity(place, field))
        return terms[0] if len(terms) == 1 else parts.combined(1, terms[0], 1, terms[1])


def slack(points: Array) -> Array:
    """How far inside a wall rounding may put a point that is on it."""
    return 16 * jnp.finfo(points.dtype).eps * abs(points).max(0)


def _like(value: Array, model: Any) -> Array:
    """`value` in the shape and type of `model`; both have the walkers on their last axis."""
    return jnp.broadcast_to(value, model.shape).astype(model.dtype)


@jax.custom_jvp
def _refusing_gradients(place: Place) -> Place:
    return place


@_refusing_gradients.defjvp
def _refuse(*_: Any) -> Any:
    raise TypeError(
        "a walk with absorb, with reflect or on a mesh cannot be differentiated: its paths jump "
        "as parameters change, so their gradient is biased. Use finite differences with one key"
    )
