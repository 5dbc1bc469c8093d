"""The pilot run: a small walk in Euler steps, which measures how much changes within one step.

It goes where the real walkers will, so it finds the narrow well and the tight corner that no
formula for the whole space would. Its noise is fixed, so the result does not depend on the key.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from spherejax._core import components
from spherejax._xla.platforms import quickly_compiled
from spherejax._xla.scalarise import scalarised
from spherejax.problem.problem import Problem
from spherejax.spaces.base import Floats
from spherejax.spaces.geometry import Geometry, Position
from spherejax.spaces.regions import Region
from spherejax.walk.step_size import measures
from spherejax.walk.step_size.measures import Approach, Measures, Sample, Step
from spherejax.walk.steppers.base import State
from spherejax.walk.steppers.clock import Clock
from spherejax.walk.steppers.euler import Euler
from spherejax.walk.steppers.noise import Noise

WALKERS = 256  # in a block
_KEY = np.array([0x243F6A88, 0x85A308D3], np.uint32)


class Survey(NamedTuple):
    sums: Measures[float]  # over all walkers and steps
    barrier: float  # the highest ridge of the potential that a walker crossed, in kT


def survey(
    problem: Problem, edge: Region | None, tau: Floats, n_steps: int, starts: np.ndarray
) -> list[Survey]:
    """Walk from these starts, which have the shape (blocks, WALKERS, coordinates).

    Many short intervals would dilute a few long ones. So with several intervals there is a second
    survey, which weighs each step by its τ².
    """
    blocks = [
        _survey_block(problem, edge, tau, np.uint32(n_steps), rows, np.uint32(i))
        for i, rows in enumerate(starts)
    ]
    sums, barriers = jax.tree.map(lambda *each: np.array(each, float), *jax.device_get(blocks))
    return [
        Survey(jax.tree.map(lambda a, i=i: float(a[:, i].sum()), sums), float(barriers.max()))
        for i in range(min(tau.size, 2))
    ]


def some_starts(x0: Floats, count: int) -> Floats:
    """A sample of the rows of `x0`, which is the same in every call."""
    starts = np.atleast_2d(x0)
    return starts[np.random.default_rng(0).integers(len(starts), size=count)]


@quickly_compiled
def _survey_block(
    problem: Problem, edge: Region | None, tau: Array, n_steps: Array, starts: Array, block: Array
) -> tuple[Measures[Array], Array]:
    clock = Clock.of(tau, n_steps)
    stepper = Euler(problem, clock.longest)
    noise = Noise.of(jnp.asarray(_KEY), WALKERS, block, tau.dtype, block)
    home = stepper.init(starts.T, noise)

    def measured_step(
        index: Array, state: State, phase: Array
    ) -> tuple[State, Array, Measures[Array]]:
        now, state = noise._replace(step=index), state._replace(time=clock.time(index))
        after, found, geometry = _measured_step(stepper, edge, state, now, clock.tau(index), phase)
        lost = ~jnp.isfinite(geometry.points(after.position).sum(0) + sum(jax.tree.leaves(found)))
        counted = jax.tree.map(lambda value: jnp.where(state.alive & ~lost, value, 0), found)
        # A walker that is absorbed or lost starts again, so that the whole block stays useful.
        ended = lost | ~after.alive | ~state.alive
        after = after._replace(position=geometry.forget_contact(after.position))
        phase = phase if found.forces is None else jnp.where(ended, 0, found.forces.phase)
        return components.select(ended, home, after), phase, counted

    zeros, powers = jnp.zeros(WALKERS, tau.dtype), np.array([0, 2][: len(clock.taus)], tau.dtype)
    once = jax.jit(scalarised(measured_step, WALKERS))
    leaves, structure = jax.tree.flatten(once.eval_shape(n_steps, home, zeros)[2])

    def add_step(index: Array, totals: tuple[State, Array, Array]) -> tuple[State, Array, Array]:
        state, phase, found = once(index, *totals[:2])
        weights = ((clock.tau(index) / clock.longest) ** powers)[:, None, None]
        return state, phase, totals[2] + weights * jnp.stack(jax.tree.leaves(found))

    start = home, zeros, jnp.zeros((len(powers), len(leaves), WALKERS), tau.dtype)
    end, _, sums = lax.fori_loop(jnp.uint32(0), n_steps * len(clock.taus), add_step, start)
    return jax.tree.unflatten(structure, sums.sum(2).T), _barrier(
        problem, stepper.geometry, end.position
    )


def _measured_step(
    stepper: Euler, edge: Region | None, state: State, noise: Noise, tau: Array, phase: Array
) -> tuple[State, Measures[Array], Geometry]:
    problem, geometry = stepper.problem, stepper.geometry_for(tau)
    forces, zero = problem.forces, jnp.zeros_like(phase)

    def sample(position: Position, time: Array) -> Sample:
        velocity = forces.velocity(geometry, position, time) if forces.given else None
        return Sample(position, velocity, forces.diffusivity_at(geometry, position) + zero)

    after, contact = stepper.transition(state, noise, tau)
    end = after.position if contact is None else contact.proposal
    ends = sample(state.position, state.time), sample(end, state.time + tau)
    step = Step(geometry, *ends, state.time, tau)
    of_forces = measures.of_forces(forces, step, noise, phase) if forces.given else None
    of_trap = near_trap = None
    if (trap := stepper.trap) is not None and contact is not None:
        near_trap = Approach.of(trap.region, step), contact.chance
        rebound = trap.chance_of_rebound(geometry, end, step.variance, step.after.diffusivity)
        stiffness = 0.0 if of_forces is None else of_forces.stiffness.square
        of_trap = measures.of_trap(near_trap[0], step, contact.chance, rebound, stiffness)
    of_wall, of_edge = (
        None
        if region is None
        else measures.of_wall(Approach.of(region, step), step, near_trap, region is edge)
        for region in (problem.reflect, edge)
    )
    found = Measures(
        zero + (tau > 0), measures.of_space(step), of_forces, of_trap, of_wall, of_edge
    )
    return after, found, geometry


def _barrier(problem: Problem, geometry: Geometry, position: Position) -> Array:
    """The highest ridge of the potential half way between two walkers: one of them crossed it."""
    if problem.forces.potential is None:
        return jnp.zeros((), geometry.scale.dtype)
    other = jax.tree.map(lambda a: jnp.roll(a, 1, -1), position)
    direction, length = geometry.polar(position, geometry.log(position, other))
    middle, _ = geometry.advance(position, direction, length / 2)
    potential = components.per_walker(problem.forces.potential)
    here, between = (potential(geometry.points(each)) for each in (position, middle))
    return jnp.nan_to_num(between - jnp.maximum(here, jnp.roll(here, 1))).max()
