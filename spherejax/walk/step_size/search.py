"""How many steps a walk needs, and the warning when it is given too few."""

import hashlib
import math
import operator
from collections import OrderedDict
from collections.abc import Hashable
from typing import NamedTuple

import jax
import numpy as np

from spherejax._core.user_warnings import warn
from spherejax.problem.problem import Problem
from spherejax.spaces.base import Floats
from spherejax.spaces.regions import Region
from spherejax.walk.definition import Walk
from spherejax.walk.step_size import errors, pilot, probes, propagator
from spherejax.walk.step_size.errors import Cause, Error, Zone
from spherejax.walk.step_size.pilot import Survey

MOST_STEPS = 2**31 - 1
_SAMPLES = 2**17  # the fewest steps of single walkers in a pilot run
_FIRST_TRIAL, _LONGEST_TRIAL = 8, 2**18  # steps
_MOST_BLOCKS = 16
_TRUSTED = 0.3  # an error below this falls as its order says
_FEW_TOUCHES, _MOST_TRAPS = 40, 8
_LENIENCE = 0.7  # of the steps needed: the estimates have a margin, and a warning needs none


class Verdict(NamedTuple):
    n_steps: int | None  # in each interval, or None if no number will do
    worst: Error | None


def enough_steps(walk: Walk, tolerance: float, zone: Zone | None = None) -> int:
    """The steps in each interval that bring the errors, or those of one zone, within tolerance."""
    n_steps, worst = _verdict(walk, tolerance, zone)
    if n_steps is None:
        cure = "or raise tolerance" if zone else "raise tolerance, or give n_steps"
        raise ValueError(
            f"no number of steps was found to be enough for {worst}: make it smoother, {cure}"
        )
    return n_steps


def warn_if_too_few(walk: Walk, tolerance: float, n_steps: int, every: int) -> None:
    enough, worst = _verdict(walk, tolerance, None)
    if enough is None:
        cure = "no number of steps was found to be enough, so make it smoother"
    elif n_steps < _LENIENCE * enough:
        cure = f"use n_steps of at least {-(-enough // every) * every}"
    else:
        return
    warn(
        f"steps of √τ = {math.sqrt(walk.spans.max() / n_steps):.3g} are large for {worst}, so "
        f"results will be biased by more than tolerance = {tolerance:g}: {cure}"
    )


def is_exact(walk: Walk, zone: Zone | None = None) -> bool:
    """Whether steps of any size have no error in this zone, or in all."""
    problem = walk.problem
    exact = {
        Zone.INTERIOR: walk.law.is_exact and not problem.forces.given,
        Zone.WALLS: problem.reflect is None and problem.edge is None,
        Zone.TRAPS: problem.absorb is None,
    }
    return all(exact.values()) if zone is None else exact[zone]


# Verdicts are kept, because a loop over keys asks the same question each time.
_VERDICTS: OrderedDict[Hashable, Verdict] = OrderedDict()


def _verdict(walk: Walk, tolerance: float, zone: Zone | None) -> Verdict:
    if is_exact(walk, zone) or tolerance == math.inf or not walk.spans.any():
        return Verdict(1, None)
    starts: Floats = np.atleast_2d(walk.x0)
    if len(starts) > 1:
        starts = pilot.some_starts(starts, _MOST_BLOCKS * pilot.WALKERS)
    walk = walk._replace(x0=starts)
    key = tolerance, zone, jax.tree.structure(walk), *map(_digest, jax.tree.leaves(walk))
    if key not in _VERDICTS:
        _VERDICTS[key] = _search(walk, tolerance, zone)
        if len(_VERDICTS) > 64:
            _VERDICTS.popitem(last=False)
    return _VERDICTS[key]


def _digest(leaf: Floats) -> Hashable:
    if jax.dtypes.issubdtype(getattr(leaf, "dtype", float), jax.dtypes.prng_key):
        leaf = jax.random.key_data(leaf)
    array = np.ascontiguousarray(leaf)
    return array.dtype, array.shape, hashlib.sha1(array.view(np.uint8).data).digest()


def _needs_pilot(walk: Walk) -> bool:
    return not walk.problem.is_free or walk.law.varies_with_position


def _search(walk: Walk, tolerance: float, zone: Zone | None) -> Verdict:
    """Try pilot runs of more and more steps, until the errors are small enough to extrapolate."""
    intervals = walk.tau.size
    cheap, last = _SAMPLES // (pilot.WALKERS * intervals), max(_LONGEST_TRIAL // intervals, 64)
    lowest = math.ceil(walk.spans.max() / walk.space._longest_step()) if _needs_pilot(walk) else 1
    lowest = min(max(lowest, 1), last)
    trial, stiffness = max(lowest, _FIRST_TRIAL // intervals), 0.0
    failed, passed = 0, math.inf  # the most steps that failed, and the fewest that passed
    culprit: Error | None = None  # the worst error of the last trial that failed
    while True:
        found = _errors_at(walk, trial, zone)
        # A longer run has fewer walkers, and may miss the narrow well that a shorter one met.
        stiff = [error for error in found if error.cause is Cause.STIFFNESS]
        found += [error._replace(size=max(stiffness / trial**2 - error.size, 0)) for error in stiff]
        stiffness = max([min(error.size, 1) * trial**2 / 2 for error in stiff], default=0)
        worst = max(found, key=lambda error: error.size, default=None)
        enough = _extrapolated(found, trial, tolerance)
        if worst is None or enough <= trial:
            passed, lower = trial, max(enough, trial // 4, lowest, failed + 1)
            if 3 * lower > 2 * trial or 3 * failed > trial:
                return Verdict(_rounded(max(enough, trial // 2, failed + 1)), culprit or worst)
            trial = max(lower, 2 * failed)
            continue
        failed, culprit = trial, worst
        can_extrapolate = worst.size < max(_TRUSTED, tolerance) and (
            (enough <= 3 * trial and trial > cheap) or trial == last
        )
        if passed <= 2 * trial or can_extrapolate:
            enough = int(min(enough, passed))
            return Verdict(
                _rounded(enough) if 2 * enough * intervals <= MOST_STEPS else None, worst
            )
        if trial == last:
            return Verdict(None, worst)
        aim = enough if enough <= cheap else max(enough // 2, 2 * trial)
        trial = int(min(_rounded(aim), 16 * trial, last, passed - 1))


def _errors_at(walk: Walk, n_steps: int, zone: Zone | None) -> list[Error]:
    found = propagator.of_built_in(walk, n_steps)
    if not _needs_pilot(walk):
        return found
    problem, edge = jax.device_put((walk.problem, walk.problem.edge))
    blocks = np.clip(_SAMPLES // (pilot.WALKERS * n_steps * walk.tau.size), 1, _MOST_BLOCKS)
    starts = np.resize(walk.x0, (blocks, pilot.WALKERS, walk.x0.shape[1]))
    surveys = pilot.survey(problem, edge, walk.tau, n_steps, starts)
    found += max((errors.from_survey(walk, survey, n_steps) for survey in surveys), key=_total)
    if zone is not None:
        return [error for error in found if error.zone is zone]
    if problem.absorb is None:
        return found
    return _with_rare_traps(walk, problem, edge, found, surveys[-1], n_steps, starts[0])


def _with_rare_traps(
    walk: Walk,
    problem: Problem,
    edge: Region | None,
    found: list[Error],
    survey: Survey,
    n_steps: int,
    starts: np.ndarray,
) -> list[Error]:
    """A trap that few walkers reach may be the point of the walk, so start some beside each."""
    assert problem.absorb is not None and survey.sums.trap is not None
    traps = problem.absorb._smallest_members()[:_MOST_TRAPS]
    several = len(traps) > 1 or problem.absorb._count > 1
    if not several and survey.sums.trap.touch >= _FEW_TOUCHES:
        return found
    length = np.sqrt(walk.spans.max() / n_steps).astype(walk.dtype)
    estimates = [found] if several else []
    for trap in traps:
        beside = np.asarray(probes.beside(trap, problem.space, starts, length))
        more, *_ = pilot.survey(
            problem, edge, np.full_like(walk.tau, 4 * length**2), 4, beside[None]
        )
        if not several:  # once they are pooled with these, the few touches add no noise
            more = more._replace(sums=jax.tree.map(operator.add, survey.sums, more.sums))
        estimates.append(errors.from_survey(walk, more, 4))
    sizes = ([error for error in each if error.cause is Cause.TRAP_SIZE] for each in estimates)
    others = [error for error in found if error.cause is not Cause.TRAP_SIZE]
    return others + max(sizes, key=_total)


def _total(found: list[Error]) -> float:
    return sum(error.size**2 for error in found)


def _extrapolated(found: list[Error], n_steps: int, tolerance: float) -> int:
    """The fewest steps at which the errors, added in quadrature, are within the tolerance."""
    counts = np.unique(np.ceil(n_steps * np.geomspace(1e-3, 1e6, 900)))
    squares = sum(((e.size * (n_steps / counts) ** e.order) ** 2 for e in found), 0 * counts)
    return int(np.r_[counts[squares <= tolerance**2], counts[-1]][0])


def _rounded(n_steps: int) -> int:
    """Round up to three significant bits, so that the walks of a sweep share compiled code."""
    unit = 1 << max(n_steps.bit_length() - 3, 0)
    return -(-n_steps // unit) * unit
