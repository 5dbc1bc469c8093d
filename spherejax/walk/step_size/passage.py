"""Pilot runs of a first passage, which find how long its steps may be and when to give up.

Their noise is fixed, so neither choice depends on the key, the blocks or the devices.
"""

import math
from collections.abc import Callable
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from spherejax._xla.compiling import Reused, with_standard_length
from spherejax.spaces.regions import Cap, LevelSet, Region, Union, distance_bound
from spherejax.walk.definition import Walk
from spherejax.walk.execution.passage_job import FEWEST_SLOTS, PassageJob
from spherejax.walk.execution.passage_loop import Effort, Fate
from spherejax.walk.step_size import pilot, probes, propagator, search
from spherejax.walk.step_size.errors import Error, Zone
from spherejax.walk.steppers.adaptive import AdaptiveSteps
from spherejax.walk.steppers.carried import UserState

_KEY = np.array([0x13198A2E, 0x03707344], np.uint32)
_FIRST_BUDGET, _FAIR_BUDGET, _LAST_BUDGET = 2**10, 2**14, 2**24  # moves
_CORNERS = 16  # the probes of a boundary that may lie at a tip, where any target is thin
_PER_CROSSING = 8  # the fewest steps in the time that it takes to cross the space
_PER_UPDATE = 100  # the same with a user's carry
_distance_bound = Reused(distance_bound)


def with_longest_steps(
    job: PassageJob, stepper: AdaptiveSteps, tolerance: float
) -> tuple[PassageJob, Error | None]:
    """Limit the steps to those that `simulate` would choose for as long as the walkers stay out.

    That time depends on the steps, so it is found by iteration. Also return what limits them.
    """
    walk, deadline = job.walk, float(job.limits.time)
    horizon, ceiling = float(walk.tau), walk.space._longest_step() / _PER_CROSSING
    ceiling = propagator.longest_adaptive_step(walk, ceiling, tolerance)
    if isinstance(walk.problem.carry, UserState):  # its update has order 1, as a sum along the path
        ceiling = min(ceiling, (min(horizon, deadline) or horizon) / _PER_UPDATE)
    walk = walk.without_passive_carry()
    zones, timed = (Zone.INTERIOR, Zone.WALLS), walk.problem.forces.depend_on_time
    for _ in range(4):
        horizon = min(horizon, deadline) or horizon
        until_then = walk._replace(tau=np.asarray(horizon, walk.dtype))
        taus = (horizon / search.enough_steps(until_then, tolerance, zone) for zone in zones)
        longest, at_walls = (jax.device_put(walk.dtype.type(min(tau, ceiling))) for tau in taus)
        job = replace(job, stepper=stepper._replace(max_tau=longest, max_tau_at_walls=at_walls))
        if all(search.is_exact(walk, zone) for zone in zones):
            break
        effort = _pilot_run(job, _FAIR_BUDGET if timed else _FIRST_BUDGET)
        times = np.nan_to_num(np.asarray(effort.elapsed, float))
        # Long stays weigh most in the mean time. If a force changes, the longest must be covered.
        stay = float(times.max() if timed else (times**2).sum() / (2 * times.sum() + 1e-300))
        stay = min(stay, deadline)
        if stay <= (1 if timed else 2) * horizon:
            break
        horizon = 2 ** math.ceil(math.log2(stay))
    limits = (search.verdict(until_then, tolerance, zone) for zone in zones)
    return job, max(limits, key=lambda verdict: verdict.n_steps or 0).worst


def thinnest_target(walk: Walk, targets: Region) -> np.ndarray:
    """A band looks flat from either side, so only its thickness keeps a step from crossing it."""
    starts, unit = pilot.some_starts(walk.x0, pilot.WALKERS), np.sqrt(walk.tau)
    found = [
        np.sort(probes.thickness(target, walk.space, starts, unit))[_CORNERS]
        for target in targets._smallest_members()
        if target._may_be_thin and any((target._find(Cap), target._find(Union)))
    ]
    # The probes measure gaps between regions, and its survey has measured each function.
    found += [part.survey.thickness for part in targets._find(LevelSet) if part.survey]
    return np.asarray(min(found, default=np.inf), unit.dtype)


def step_budget(job: PassageJob, foresee: Callable[[float], None]) -> int:
    """The number of moves after which a walker is taken never to arrive.

    Each pilot run has four times the budget of the last. If walkers are only slow, a growing share
    of those left ends in each. Behind a wall, or on an unbounded surface, that share falls.
    `foresee` is told the mean moves of a walker, as soon as they can be estimated.
    """
    budget, left, last_share = _FIRST_BUDGET, FEWEST_SLOTS, 0.0
    while True:
        effort = _pilot_run(job, budget)
        ended = np.asarray(effort.fate) != Fate.GAVE_UP
        longest = int(effort.moves[ended].max(initial=0))
        moves = np.asarray(effort.moves, float)
        if ended.all():
            foresee(moves.mean())
            return max(32 * longest, 2 * _FAIR_BUDGET)
        share = 1 - (~ended).sum() / left
        if (budget >= _FAIR_BUDGET and share <= min(last_share, 0.5)) or budget == _LAST_BUDGET:
            foresee(moves.clip(0, 3 * longest + 128).mean())
            return min(3 * longest + 128, budget)
        if budget >= _FAIR_BUDGET:
            foresee(moves.sum() / ended.sum())
        budget, left, last_share = 4 * budget, (~ended).sum(), share


def moves_by_deadline(job: PassageJob) -> float:
    """Roughly the mean moves of a walker, if it arrives at a steady rate or else times out."""
    effort = _pilot_run(job, _FIRST_BUDGET)
    moves, ended = np.asarray(effort.moves, float), np.asarray(effort.fate) != Fate.GAVE_UP
    elapsed = np.nan_to_num(np.asarray(effort.elapsed, float)).clip(1e-30)
    at_most = np.where(ended, moves, moves * float(job.limits.time) / elapsed).mean()
    return min(at_most, moves.sum() / max(ended.sum(), 1))


def faces_cut_off(walk: Walk, targets: Region) -> Array | None:
    """On a mesh, which faces belong to a connected component that no target touches."""
    faces = walk.space._face_centres(walk.dtype)
    if faces is None:
        return None
    geometry = walk.space._geometry(jax.device_put(np.ones((), walk.dtype)))
    # A level set only estimates the distance, and may hide a target altogether.
    estimated = bool(targets._find(LevelSet))
    reach = faces.radii * (4 if estimated else 1.001)
    bounds = _distance_bound(targets, geometry, jax.tree.map(with_standard_length, faces.position))
    near = np.asarray(bounds)[: len(reach)] <= reach
    unreached = ~np.isin(faces.components, faces.components[near])
    return jax.device_put(with_standard_length(unreached & (near.any() or not estimated)))


def _pilot_run(job: PassageJob, budget: int) -> Effort:
    walk = job.walk
    if walk.x0.ndim == 2:
        walk = walk._replace(x0=pilot.some_starts(walk.x0, FEWEST_SLOTS))
    options = replace(job.options, key=jnp.asarray(_KEY))
    limits = job.limits._replace(moves=np.uint32(budget))
    return replace(job, walk=walk, options=options, limits=limits).effort(FEWEST_SLOTS)
