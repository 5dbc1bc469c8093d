"""The pilot run: a small walk in Euler steps, which measures how much changes within one step.

It goes where the real walkers will, so it finds the narrow well and the tight corner that no
formula for the whole space would. Its noise is fixed, so the result does not depend on the key.
"""

import math
from dataclasses import dataclass, field
from typing import Any, Generic, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from spherejax._core import components
from spherejax._core.carried import for_each_walker
from spherejax._xla.compiling import quickly_compiled
from spherejax._xla.scalarise import scalarised
from spherejax.problem.forces import Forces
from spherejax.problem.problem import Problem
from spherejax.spaces.base import Floats
from spherejax.spaces.geometry import Geometry, Position
from spherejax.spaces.regions import Region
from spherejax.walk.step_size import measures, probes
from spherejax.walk.step_size.measures import Approach, Measures, Sample, Step, T
from spherejax.walk.step_size.own_state import finished_step
from spherejax.walk.steppers import with_carry
from spherejax.walk.steppers.base import State
from spherejax.walk.steppers.clock import Clock
from spherejax.walk.steppers.euler import Euler
from spherejax.walk.steppers.noise import Noise
from spherejax.walk.steppers.with_carry import Carrying

WALKERS, MOST_BLOCKS = 256, 16  # in a block, and in a run
SAMPLES = 2**17  # the fewest steps of single walkers in a run
LONGEST_TRIAL = 2**18  # steps
FINEST = 2.0**-40  # the shortest step, as a share of the walk
FEW_TOUCHES, _MOST_TRAPS = 40, 8
_KEY = np.array([0x243F6A88, 0x85A308D3], np.uint32)


class Survey(NamedTuple):
    sums: Measures[float]  # over all walkers and steps
    barrier: float  # the highest ridge of the potential that a walker crossed, in kT
    # For one stretch of a walk: the distance against which to judge what its steps miss of a force.
    travel: float | None = None
    start_of_decay: float = 0.0  # see `Surveys`


class Stretches(NamedTuple):
    """The steps of a pilot run: `counts[i]` equal ones from `edges[i]` to `edges[i + 1]`."""

    edges: np.ndarray
    counts: np.ndarray

    @property
    def lengths(self) -> np.ndarray:
        return np.diff(self.edges)

    @property
    def taus(self) -> np.ndarray:
        return self.lengths / self.counts


class Tallies(NamedTuple, Generic[T]):
    """What a step adds to the record of its stretch, besides its measures."""

    absorbed: T
    speed: T  # √τ·|v|
    time_curvature_square: T
    phase_growth: T  # the part of `phase` that arose in the step


class Surveys(NamedTuple):
    """What a pilot run measured. Each array has an entry for each stretch."""

    sums: Measures[np.ndarray]  # over the walkers and the steps
    tallies: Tallies[np.ndarray]
    stiff_share: np.ndarray  # the share of the walkers that account for the peak of the stiffness
    barrier: float
    n_walkers: int

    def pooled(self, weights: np.ndarray) -> Survey:
        sums = jax.tree.map(lambda sums: float(sums @ weights), self.sums)
        return Survey(sums, self.barrier, None, self.start_of_decay)

    @property
    def start_of_decay(self) -> float:
        """The mean change of the rate in the first step, over the share of walkers removed."""
        if (decay := self.sums.decay) is None:
            return 0.0
        return abs(decay.first_change.sum()) / (min(decay.removal.sum(), self.n_walkers) + 1e-30)

    def lifetime(self, stretches: Stretches) -> float:
        """The time walked for each absorption or removal, late in the run."""
        if self.sums.trap is None and self.sums.decay is None:
            return math.inf
        # Walkers start again when they are absorbed, so those that never are come to dominate.
        late = stretches.edges[1:] > stretches.edges[-1] / 2
        absorbed = self.tallies.absorbed[late].sum()
        return (self.sums.steps * stretches.taus)[late].sum() / absorbed if absorbed else math.inf


def survey(
    problem: Problem, edge: Region | None, stretches: Stretches, starts: np.ndarray
) -> Surveys:
    """Walk from these starts, which have the shape (blocks, WALKERS, coordinates)."""
    clock, count = Clock.uneven(*stretches, starts.dtype), len(stretches.counts)
    blocks = [
        _survey_block(problem, edge, clock, rows, np.uint32(i)) for i, rows in enumerate(starts)
    ]
    found, barriers = jax.tree.map(lambda *each: np.array(each, float), *jax.device_get(blocks))
    stacked, squares = jax.tree.map(lambda a: a[:, :count].sum(0), found)
    sums, tallies = jax.tree.unflatten(stacked.structure, stacked.columns.T)
    n_walkers = len(starts) * WALKERS
    peaks = 0 * squares if sums.forces is None else sums.forces.stiffness.fourth
    share = (peaks**2 + 1e-30) / (n_walkers * squares + 1e-30)
    return Surveys(sums, tallies, share, float(barriers.max()), n_walkers)


def starts_for(x0: Floats, n_steps: int) -> np.ndarray:
    """Enough blocks of walkers that a run of this many steps has its samples."""
    blocks = np.clip(SAMPLES // (WALKERS * n_steps), 1, MOST_BLOCKS)
    return np.resize(x0, (blocks, WALKERS, x0.shape[1]))


def beside_traps(
    problem: Problem, edge: Region | None, tau: float, starts: np.ndarray
) -> list[Survey]:
    """For each of the smallest traps, four steps of one block of walkers that start beside it."""
    assert problem.absorb is not None
    length, steps = np.sqrt(tau).astype(starts.dtype), Stretches(np.r_[0, 4 * tau], np.array([4]))
    traps = problem.absorb._smallest_members()[:_MOST_TRAPS]
    places = (np.asarray(probes.beside(trap, problem.space, starts, length)) for trap in traps)
    return [survey(problem, edge, steps, place[None]).pooled(np.ones(1)) for place in places]


def has_several_traps(absorb: Region) -> bool:
    return len(absorb._smallest_members()) > 1 or absorb._count > 1


def some_starts(x0: Floats, count: int) -> Floats:
    """A sample of the rows of `x0`, which is the same in every call."""
    starts = np.atleast_2d(x0)
    return starts[np.random.default_rng(0).integers(len(starts), size=count)]


def fixed_noise(n_walkers: int, block: Array, dtype: np.dtype) -> Noise:
    return Noise.of(jnp.asarray(_KEY), n_walkers, block, dtype, block)


_Sums = tuple[Measures[Array], Tallies[Array]]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class _Stacked:
    """`_Sums` with a column for each leaf. XLA would compile a loop for each separate result."""

    columns: Any
    structure: Any = field(metadata={"static": True})


@quickly_compiled
def _survey_block(
    problem: Problem, edge: Region | None, clock: Clock, starts: Array, block: Array
) -> tuple[tuple[_Stacked, Array], Array]:
    stepper, dtype = Euler(problem, clock.longest), starts.dtype
    noise = fixed_noise(WALKERS, block, dtype)
    home = scalarised(
        lambda: with_carry.started(stepper, stepper.init(starts.T, noise), noise), WALKERS
    )()
    zeros, highest_ridge = jnp.zeros(WALKERS, dtype), scalarised(_barrier, WALKERS)

    def counted_step(
        index: Array, time: Array, tau: Array, walkers: Carrying, phase: Array
    ) -> tuple[Carrying, Array, _Sums]:
        now, state = noise._replace(step=index), walkers.motion._replace(time=time)
        state, carry = with_carry.first_half(stepper, Carrying(state, walkers.carry), now, tau)
        after, found, geometry = measured_step(stepper.given(carry), edge, state, now, tau, phase)
        if problem.carry is not None:
            moved = with_carry.after_move(stepper, after, carry)
            (after, carry), of_carry = finished_step(stepper, moved, starts.T, now, tau)
            found = found._replace(carry=of_carry)
        lost = ~jnp.isfinite(geometry.points(after.position).sum(0) + sum(jax.tree.leaves(found)))
        later, strength, bend = phase, zeros, zeros
        if (forces := found.forces) is not None:
            later, strength, bend = forces.phase, forces.strength, forces.time_curvature
        absorbed, growth = (~after.alive).astype(dtype), jnp.maximum(later - phase, 0)
        sums = found, Tallies(absorbed, jnp.sqrt(strength), bend**2, growth)
        counted = jax.tree.map(lambda value: jnp.where(state.alive & ~lost, value, 0), sums)
        # A walker that ends or is lost starts again, so that the whole block stays useful.
        ended = lost | ~after.alive | ~state.alive
        after = after._replace(position=geometry.forget_contact(after.position))
        return (
            components.select(ended, home, Carrying(after, carry)),
            jnp.where(ended, 0, later),
            counted,
        )

    once = jax.jit(scalarised(counted_step, WALKERS))
    like = once.eval_shape(clock.n_steps[0], clock.starts[0], clock.taus[0], home, zeros)
    leaves, structure = jax.tree.flatten(like[2])

    def walk_stretch(
        walkers: tuple[Carrying, Array], stretch: tuple[Array, ...]
    ) -> tuple[tuple[Carrying, Array], tuple[Array, Array, Array | None]]:
        first, stop, start, tau = stretch

        def add_step(
            index: Array, now: tuple[Carrying, Array, Array]
        ) -> tuple[Carrying, Array, Array]:
            time = start + (index - first).astype(dtype) * tau
            state, phase, found = once(index, time, tau, *now[:2])
            return state, phase, now[2] + jnp.stack(jax.tree.leaves(found))

        begin = *walkers, jnp.zeros((len(leaves), WALKERS), dtype)
        state, phase, sums = lax.fori_loop(first, stop, add_step, begin)
        forces = jax.tree.unflatten(structure, sums)[0].forces
        peaks = zeros if forces is None else forces.stiffness.fourth
        barrier = None
        if "potential" in problem.forces.timed:  # its barriers may be gone by the end
            time = start + (stop - first).astype(dtype) * tau - tau / 2
            barrier = highest_ridge(problem, stepper.geometry, state, time)
        return (state, phase), (sums.sum(1), (peaks**2).sum(), barrier)

    rows = clock.n_steps[:-1], clock.n_steps[1:], clock.starts[:-1], clock.taus
    (end, _), (sums, squares, barriers) = lax.scan(walk_stretch, (home, zeros), rows)
    found = _Stacked(sums, structure), squares
    if barriers is not None:
        return found, barriers.max()
    return found, highest_ridge(problem, stepper.geometry, end, clock.starts[-1])


def measured_step(
    stepper: Euler, edge: Region | None, state: State, noise: Noise, tau: Array, phase: Array
) -> tuple[State, Measures[Array], Geometry]:
    problem, geometry = stepper.problem, stepper.geometry_for(tau)
    forces, zero = problem.forces, jnp.zeros_like(phase)

    def sample(position: Position, time: Array) -> Sample:
        velocity = forces.velocity(geometry, position, time) if forces.given else None
        return Sample(position, velocity, forces.diffusivity_at(geometry, position) + zero)

    after, contact = stepper.undecayed(state, noise, tau)
    end = after.position if contact is None else contact.proposal
    # Just before the end: a drift may be infinite there, and a lost step would hide that.
    late = (state.time + tau) * (1 - max(3 * float(jnp.finfo(tau.dtype).eps), FINEST / 2))
    ends = sample(state.position, state.time), sample(end, late)
    step = Step(geometry, *ends, state.time, tau)
    of_forces = measures.of_forces(forces, step, noise, phase) if forces.given else None
    of_trap = near_trap = of_decay = None
    absorption = zero
    if (trap := stepper.trap) is not None and contact is not None:
        near_trap = Approach.of(trap.region, step), contact.chance
        rebound = trap.chance_of_rebound(geometry, end, step.variance, step.after.diffusivity)
        stiffness = 0.0 if of_forces is None else of_forces.stiffness.square
        of_trap = measures.of_trap(near_trap[0], step, contact.chance, rebound, stiffness)
        absorption = contact.chance * (1 - rebound)
        if problem.has_heading and trap.reflects and (velocity := step.before.velocity):
            drift = tau * step.inner(velocity, near_trap[0].normal) / jnp.sqrt(step.variance)
            of_trap = of_trap._replace(rebound_drift=rebound * contact.chance * drift)
    if problem.decay is not None:
        of_decay = measures.of_decay(problem.decay, step, ~after.alive, absorption, noise)
    of_wall, of_edge = (
        None
        if region is None
        else measures.of_wall(Approach.of(region, step), step, near_trap, region is edge)
        for region in (problem.reflect, edge)
    )
    found = Measures(
        zero + (tau > 0), measures.of_space(step), of_forces, of_trap, of_wall, of_edge, of_decay
    )
    return stepper.decayed(state, after, noise, tau), found, geometry


def _barrier(problem: Problem, geometry: Geometry, walkers: Carrying, time: Array) -> Array:
    """The highest ridge of the potential half way between two walkers: one of them crossed it."""
    if problem.forces.potential is None:
        return jnp.zeros((), geometry.scale.dtype)
    position, forces = walkers.motion.position, problem.given(walkers.carry).forces
    other = jax.tree.map(lambda a: jnp.roll(a, 1, -1), position)
    direction, length = geometry.polar(position, geometry.log(position, other))
    middle, _ = geometry.advance(position, direction, length / 2)

    def potential(place: Position) -> Array:
        return for_each_walker(Forces.potential_at, forces, geometry.points(place), time)

    here = potential(position)
    there = jnp.roll(here, 1) if walkers.carry is None else potential(other)
    return jnp.nan_to_num(potential(middle) - jnp.maximum(here, there)).max()
