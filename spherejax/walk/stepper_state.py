"""The state of `sj.Stepper`, and its compiled `init` and `step`.

Users have the walkers on any leading axes. The batch steppers want them on one last axis.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from spherejax._core.carried import Leaves
from spherejax._core.components import Tree
from spherejax._core.masks import Entries, masked
from spherejax._core.random_words import cipher_key
from spherejax._core.sums import compensated_add
from spherejax._xla.barriers import fusion_barrier
from spherejax._xla.scalarise import scalarised
from spherejax.problem.problem import Problem
from spherejax.spaces.boundaries import is_inside
from spherejax.spaces.geometry import Geometry, Position
from spherejax.walk.steppers import with_carry
from spherejax.walk.steppers.base import State, TimeStepper, refusing_gradients
from spherejax.walk.steppers.carried import UserState
from spherejax.walk.steppers.euler import Euler
from spherejax.walk.steppers.laws import StepLaw
from spherejax.walk.steppers.moves import RandomMove
from spherejax.walk.steppers.noise import Noise
from spherejax.walk.steppers.splitting import Splitting
from spherejax.walk.steppers.with_carry import Carrying

_ON_WALL = 1e-3  # of a point's size: how far inside a wall it may lie and still count as on it


class StepperState(NamedTuple):
    """Walkers between two steps. Every array has their leading axes."""

    x: Array
    time: Array
    alive: Array
    residue: Array  # what rounding has dropped from the time, which the next step adds back
    faces: Array | None = None
    barycentric: Array | None = None
    carry: Any = None
    x0: Array | None = None  # only for a user's update

    def where(self) -> dict[str, Array]:
        """The positions as a batch, for `Geometry.from_results`."""
        shape = self.x.shape[:-1]
        where = {"positions": _in_batch(self.x, shape, self.x.shape[-1])}
        if self.faces is not None and self.barycentric is not None:
            where["faces"] = _in_batch(self.faces, shape)
            where["barycentric"] = _in_batch(self.barycentric, shape, 3)
        return where


@jax.jit
def compiled_init(problem: Problem, x0: Array, key: Array | None) -> StepperState:
    # Every scheme starts alike, and this one needs no table.
    scheme, zero = Euler(problem, jnp.ones((), x0.dtype)), jnp.zeros((), jnp.uint32)
    shape, starts = x0.shape[:-1], _points(scheme, x0)
    points = _in_batch(starts.safe, shape, x0.shape[-1])
    words = jnp.zeros(2, jnp.uint32) if key is None else cipher_key(key)
    noise = Noise.of(words, points.shape[1], zero, x0.dtype)
    state, carry = with_carry.started(scheme, scheme.init(points, noise), noise)
    public = _as_public(scheme.geometry, state.position, state.time, state.alive, shape, carry)
    x = masked(starts.valid[..., None], public.x)
    return public._replace(x=x, x0=x if isinstance(problem.carry, UserState) else None)


@jax.jit
def compiled_step(
    problem: Problem,
    law: StepLaw,
    move: RandomMove,
    key: Array,
    state: StepperState,
    tau: Array,
    velocity: Array | None,
) -> StepperState:
    shape, dtype = state.x.shape[:-1], state.x.dtype
    scheme = Splitting(problem, jnp.ones((), dtype), move)
    # A bad value is replaced during the step, so that its NaN stays out of the others' gradients.
    points, times = _points(scheme, state.x), Entries(state.time, jnp.isfinite(state.time), 0)
    taus = Entries(tau, law.is_valid(tau), 1e-6)
    valid = points.valid & times.valid & (taus.valid | (tau == 0))
    if velocity is not None:
        vectors = Entries.of_vectors(velocity)
        extra, valid = _in_batch(vectors.safe, shape, velocity.shape[-1]), valid & vectors.valid
        scheme = replace(scheme, extra_velocity=extra)
    x = points.safe
    if not scheme.is_differentiable:
        x = refusing_gradients(x, (scheme, tau, state.time))
    words, count = cipher_key(key), math.prod(shape)
    # The index of a step also drives the dither, so it must differ between keys.
    noise = Noise.of(words, count, (words[0] >> 1) | 1, dtype)
    duration = _in_batch(taus.safe, shape) if tau.ndim else taus.safe
    own = jax.tree.map(
        lambda a: _in_batch(a, shape, *a.shape[len(shape) :]), (state.carry, state.x0)
    )
    position, delay, alive, carry = _advance(
        scheme, noise, state._replace(x=x).where(), _in_batch(times.safe, shape), duration, *own
    )
    moved = _as_public(scheme.geometry, position, delay, alive, shape, carry)._replace(x0=state.x0)

    stays = ~state.alive | (tau == 0)
    elapsed = jnp.where(moved.alive | stays, tau, moved.time)
    time, residue = compensated_add(state.time, elapsed + state.residue)
    is_bad = state.alive & ~(valid & (stays | jnp.isfinite(moved.x).all(-1)))

    def outcome(new: Array, old: Array, keeps_old: Array = stays) -> Array:
        pad = (..., *[None] * (new.ndim - len(shape)))
        kept = jnp.where(keeps_old[pad], old, new)
        return masked(~is_bad[pad], kept) if new.dtype == dtype else kept

    return jax.tree.map(outcome, moved, state)._replace(
        x0=state.x0,
        time=outcome(time, state.time, ~state.alive),
        residue=jnp.where(state.alive & ~is_bad, jax.lax.stop_gradient(residue), 0),
    )


def _advance(
    scheme: Splitting,
    noise: Noise,
    where: dict[str, Array],
    time: Array,
    tau: Array,
    carry: Leaves | None,
    x0: Array | None,
) -> tuple[Position, Array, Array, Leaves | None]:
    """Where walkers rest after a step, how far into it any ended, who is alive, and the carry."""

    def stage(compute: Callable[[], Tree]) -> Tree:
        """Without a loop's carry between the stages, XLA would repeat each within the next."""
        return fusion_barrier(scalarised(compute, len(time), scheme.is_differentiable))

    def step() -> Carrying:
        moved = with_carry.transition(scheme, before, noise, tau)
        moved = with_carry.updated(scheme, moved, x0, noise, tau)
        return scheme.unless_absorbed(before.motion, moved, before)

    def landing() -> tuple[Position, Array, Array, Leaves | None]:
        place, delay = scheme.given(after.carry).landing(after.motion, noise, tau)
        rested = with_carry.at_rest(scheme, after, place, delay, x0, noise)
        return place, delay, after.motion.alive, rested

    before = stage(lambda: with_carry.checked(scheme, _resumed(scheme, where, time, tau), carry))
    after = stage(step)
    if scheme.problem.loses_mass:
        return stage(landing)
    return after.motion.position, jnp.zeros_like(time), after.motion.alive, after.carry


def _resumed(scheme: Splitting, where: dict[str, Array], time: Array, tau: Array) -> State:
    """The user may have moved a walker. In a trap it is absorbed, and in a wall it becomes NaN."""
    geometry, trap, wall = scheme.geometry_for(tau), scheme.trap, scheme.problem.reflect
    position, depth = geometry.from_results(where), _ON_WALL * abs(where["positions"]).max(0)
    if wall is not None:
        position = geometry.mask(position, is_inside(wall, geometry, position, depth))
    distance = jnp.ones_like(time)
    if trap is not None:
        # The last step may have left it a little inside a curved reactive wall.
        distance = trap.distance_at_start(geometry, position, depth + 3 * geometry.scale)
        position = geometry.mask(position, jnp.isnan(distance))
    return scheme.state_at(position, time, distance)


def _points(scheme: TimeStepper, x: Array) -> Entries:
    """The points, and which need a placeholder. Without a gradient to protect, none does."""
    if scheme.is_differentiable:
        return scheme.problem.space._entries(x)
    return Entries(x, jnp.ones(x.shape[:-1], bool))


def _in_batch(array: Array, shape: tuple[int, ...], *trailing: int) -> Array:
    """Put walkers with these leading axes on one last axis."""
    rows = jnp.broadcast_to(array, (*shape, *trailing)).reshape(math.prod(shape), *trailing)
    return jnp.moveaxis(rows, 0, -1)


def _as_public(
    geometry: Geometry,
    position: Position,
    time: Array,
    alive: Array,
    shape: tuple[int, ...],
    carry: Leaves | None,
) -> StepperState:
    where = geometry.results(position)
    on_mesh = where.get("faces"), where.get("barycentric")
    state = StepperState(where["positions"], time, alive, jnp.zeros_like(time), *on_mesh, carry)
    return jax.tree.map(lambda a: jnp.moveaxis(a, -1, 0).reshape((*shape, *a.shape[:-1])), state)
