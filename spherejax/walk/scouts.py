"""Walkers sent ahead of a first passage, to find how long its steps may be and when to give up.

Their noise is fixed, so neither depends on the key, the blocks or the devices.
"""

import math
from dataclasses import replace
from typing import Any

import jax
import numpy as np

from spherejax.spaces.regions import Level, room_to
from spherejax.walk.checks import boundaries, errors, pilot, steps
from spherejax.walk.machinery.quest import SCOUTS, Quest
from spherejax.walk.machinery.queue import FATES
from spherejax.walk.physics.problem import Problem
from spherejax.walk.physics.seekers import Steps

_FIRST_STAGE, _FAIR_TRIAL, _LAST_STAGE = 2**10, 2**14, 2**24  # moves
_CORNERS = 16  # points of a boundary that may lie at a tip, where any target is thin
_PER_SIZE = 8  # the fewest steps in the time that it takes to cross the space


def paced(quest: Quest, problem: Problem, tolerance: float) -> Quest:
    """With the steps that the pilot of `simulate` asks for, over as long as the scouts stay out."""
    way, dtype = quest.way, problem.tau.dtype
    assert isinstance(way, Steps)
    deadline = float(quest.limits.time)
    horizon, ceiling = float(problem.tau), problem.space._longest_step() / _PER_SIZE
    for _ in range(4):
        horizon = min(horizon, deadline) or horizon
        posed = problem._replace(tau=np.asarray(horizon, dtype))
        longest, at_walls = (
            min(horizon / steps.chosen(posed, tolerance, zone), ceiling)
            for zone in (errors.OPEN, errors.WALLS)
        )
        taus: Any = {"longest": np.asarray(longest, dtype), "at_walls": np.asarray(at_walls, dtype)}
        quest = replace(quest, way=way._replace(**taus))
        if steps.is_exact(problem, errors.OPEN) and steps.is_exact(problem, errors.WALLS):
            break
        timed = problem.forces.drift is not None and problem.forces.drift.program.reads(1)
        times = _scout(quest, _FAIR_TRIAL if timed else _FIRST_STAGE)["elapsed"]
        times = np.nan_to_num(times.astype(float))
        # Weighted by time, as the mean is: many may arrive at once, and a few take long.
        stay = min((times**2).sum() / (2 * times.sum() + 1e-300), deadline)
        if timed:  # what the pilot saw at first says nothing of later
            stay = min(times.max(), deadline)
        if stay <= (1 if timed else 2) * horizon:
            break
        horizon = 2 ** math.ceil(math.log2(stay))
    return quest


def thinnest_target(problem: Problem) -> np.ndarray:
    """A band looks flat from either side, so nothing else keeps a step from crossing it."""
    absorb: Any = problem.absorb
    starts, unit = pilot.some_starts(problem.x0, pilot.LANES), np.sqrt(problem.tau)
    with jax.core.eval_context():
        found = [
            np.sort(boundaries.thickness(part, problem.space, starts, unit))[_CORNERS]
            for part in absorb._smallest_parts()
            if part._may_be_a_band
        ]
    return np.asarray(min(found, default=np.inf), unit.dtype)


def patience(quest: Quest) -> int:
    """The moves after which a walker is taken never to arrive.

    Scouts get four times the moves in each stage. If they are only slow, a growing share of those
    left ends in each. Behind a wall, or on a surface without end, that share falls.
    """
    limit, left, last_share = _FIRST_STAGE, SCOUTS, 0.0
    while True:
        scouts = _scout(quest, limit)
        ended = scouts["fate"] != FATES.index("gave_up")
        longest = int(scouts["moves"][ended].max(initial=0))
        if ended.all():
            return max(32 * longest, 2 * _FAIR_TRIAL)
        share = 1 - (~ended).sum() / left
        if (limit >= _FAIR_TRIAL and share <= min(last_share, 0.5)) or limit == _LAST_STAGE:
            return min(3 * longest + 128, limit)
        limit, left, last_share = 4 * limit, (~ended).sum(), share


def faces_cut_off(problem: Problem) -> np.ndarray | None:
    """On a mesh, which faces belong to a piece that no target touches."""
    cells: Any = problem.space._cells(problem.tau.dtype)
    if cells is None or problem.absorb is None:
        return None
    middles, radii, pieces = cells
    mover = problem.space._mover(np.ones((), problem.tau.dtype))  # type: ignore[arg-type]
    # A level function gives only a guess at the distance, and may hide a target altogether.
    guessed = bool(problem.absorb._atoms(Level))
    near = np.asarray(room_to(problem.absorb, mover, middles)) <= radii * (4 if guessed else 1.001)
    return ~np.isin(pieces, pieces[near]) & (near.any() or not guessed)


def _scout(quest: Quest, moves: int) -> dict[str, np.ndarray]:
    starts = quest.x0
    if starts.ndim == 2:
        starts = pilot.some_starts(starts, SCOUTS)
    key = jax.numpy.array([0x13198A2E, 0x03707344], np.uint32)
    limits = quest.limits._replace(moves=np.uint32(moves))
    scouts = replace(quest, key=key, x0=starts, limits=limits)
    return scouts.collect(0, SCOUTS, ("fate", "moves", "elapsed"))[0]
