"""How many steps a walk needs, and the warning when it is given too few."""

import math
import operator
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple, cast

import jax
import numpy as np

from spherejax._core.user_warnings import warn
from spherejax._xla.compiling import padded
from spherejax.problem.problem import Problem
from spherejax.spaces.base import Floats
from spherejax.spaces.regions import Region
from spherejax.walk.definition import Walk
from spherejax.walk.step_size import errors, pilot, propagator
from spherejax.walk.step_size.boundary_survey import surveyed
from spherejax.walk.step_size.errors import Cause, Error, Zone
from spherejax.walk.step_size.memo import Memo, key_of
from spherejax.walk.step_size.notice import SearchNotice
from spherejax.walk.step_size.pilot import Survey
from spherejax.walk.step_size.profile import TRUSTED, Profile, profile_of

MOST_STEPS = 2**31 - 1
_FIRST_TRIAL, _CHEAP_TRIAL = 8, 2**11  # steps
_LENIENCE = 0.7  # of the steps needed: the estimates have a margin, and a warning needs none
# Uneven steps cost a little more each, and have a program of their own to compile.
_LEAST_GAIN, _WORTH_SPLITTING = 2, 128


class Verdict(NamedTuple):
    n_steps: int | None  # equal ones in each interval, or None if no number will do
    worst: Error | None
    lifetime: float = math.inf  # the mean time for which a pilot walker escaped the traps
    profile: Profile | None = None


def enough_steps(walk: Walk, tolerance: float, zone: Zone | None = None) -> int:
    """The steps in each interval that bring the errors, or those of one zone, within tolerance."""
    n_steps, worst, _, profile = verdict(walk, tolerance, zone)
    if n_steps is None:
        cure = "or raise tolerance" if zone else "raise tolerance, or give n_steps"
        if walk.problem.forces.depend_on_time and walk.dtype == np.float32:
            cure = f"enable float64 for a finer clock, {cure}"
        raise ValueError(
            f"no number of steps was found to be enough for {worst}: make it smoother, {cure}"
        )
    warn_if_unresolved(walk, tolerance, profile)
    return n_steps


def warn_if_unresolved(
    walk: Walk, tolerance: float, profile: Profile | None, uneven: bool = False
) -> None:
    """Steps stop shrinking towards a singular end, whatever the drift has yet to do."""
    if profile is None:
        return
    error = profile.unresolved if uneven else profile.unresolved_if_equal
    if error > tolerance:
        cure = "make it smoother there, or end the walk sooner"
        if walk.dtype == np.float32:
            cure = f"enable float64 for a finer clock, {cure}"
        warn(
            f"{'the shortest' if uneven else 'equal'} steps do not resolve drift at the end of the "
            f"walk, where it may make {100 * error:.2g}% of the motion or more, so results may be "
            f"biased by more than tolerance = {tolerance:g}: {cure}"
        )


def warn_if_too_few(walk: Walk, tolerance: float, n_steps: int, every: int) -> None:
    enough, worst, _, profile = verdict(walk, tolerance)
    warn_if_unresolved(walk, tolerance, profile)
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
    of_state = problem.has_heading or (problem.carry is not None and problem.absorb is not None)
    varies = problem.forces.given or problem.decay_varies or of_state or walk.has_split_turns
    exact = {
        Zone.INTERIOR: walk.law.is_exact and not varies,
        Zone.WALLS: problem.reflect is None and problem.edge is None,
        Zone.TRAPS: problem.absorb is None,
    }
    return all(exact.values()) if zone is None else exact[zone]


_VERDICTS = Memo[Verdict]()


def verdict(
    walk: Walk, tolerance: float, zone: Zone | None = None, uneven: bool = False
) -> Verdict:
    """With `uneven`, it has a profile whenever uneven steps could pay."""
    if is_exact(walk, zone) or tolerance == math.inf or not walk.spans.any():
        return Verdict(1, None)
    starts: Floats = np.atleast_2d(walk.x0)
    if len(starts) > 1:
        starts = pilot.some_starts(starts, pilot.MOST_BLOCKS * pilot.WALKERS)
    if walk.problem.decay_is_constant:  # it adds no error
        walk = walk._replace(problem=walk.problem._replace(decay=None))
    walk = surveyed(walk)._replace(x0=starts)
    key = tolerance, zone, key_of(walk)
    if (key, uneven) not in _VERDICTS:
        known = _VERDICTS.get((key, not uneven))
        _VERDICTS[key, uneven] = _search(walk, tolerance, zone, uneven, known)
    return _VERDICTS[key, uneven]


def _known_errors(walk: Walk, n_steps: float) -> list[Error]:
    """Those that need no pilot run."""
    return propagator.of_built_in(walk, n_steps) + errors.of_rigid_body(walk, n_steps)


def _needs_pilot(walk: Walk) -> bool:
    return not walk.problem.is_free or walk.law.varies_with_position


def _search(
    walk: Walk, tolerance: float, zone: Zone | None, uneven: bool, known: Verdict | None
) -> Verdict:
    """Search among equal steps while that is cheap, and among uneven ones where it could pay."""
    intervals, notice = walk.tau.size, SearchNotice(walk)

    def of_propagator(tau: float) -> list[Error]:
        return _known_errors(walk, walk.spans.max() / tau)

    find = partial(profile_of, walk, tolerance, zone, of_propagator, notice)
    trials = _equal_trials(walk, tolerance, zone, notice)
    budget = max(_CHEAP_TRIAL, 16 * intervals)
    if known is not None:
        found = known
    elif walk.problem.forces.depend_on_time:  # only a scan in time is sure to meet a short pulse
        found = _from_profile(walk, profile := cast(Profile, find()))
        if found.n_steps is not None and profile.equal_in_time * intervals <= budget:
            # A profile asks more of equal steps than they need, since it lets no error average out.
            equal = _outcome(trials, 2 * budget)
            if equal and equal.n_steps and 1.5 * equal.n_steps >= profile.equal_in_time:
                return equal._replace(profile=profile)
    elif (cheap := _outcome(trials, budget)) is not None:
        found = cheap
    else:
        hard_start = find(_CHEAP_TRIAL, 2 * _LEAST_GAIN) if _needs_pilot(walk) else None
        if hard_start is not None and hard_start.longest is not None:
            return _from_profile(walk, hard_start)
        found = cast(Verdict, _outcome(trials, math.inf))
    total = (found.n_steps or 0) * intervals
    if uneven and found.profile is None and _needs_pilot(walk) and total >= _WORTH_SPLITTING:
        return found._replace(profile=find(min(total, _CHEAP_TRIAL), _LEAST_GAIN))
    return found


def is_worth_splitting(walk: Walk, equal_steps: float, uneven_steps: float) -> bool:
    """`equal_steps` is for each interval, and `uneven_steps` for the whole walk."""
    total = equal_steps * walk.tau.size
    return total >= _WORTH_SPLITTING and total > _LEAST_GAIN * uneven_steps


def _from_profile(walk: Walk, profile: Profile) -> Verdict:
    n_steps = None if profile.equal is None else _countable(walk, profile.equal)
    return Verdict(n_steps, profile.worst, profile.lifetime, profile)


def _outcome(trials: Iterator[int | Verdict], longest: float) -> Verdict | None:
    """Go on with the trials, and pause with None before one of more steps than `longest`."""
    stop = next(step for step in trials if isinstance(step, Verdict) or step > longest)
    return stop if isinstance(stop, Verdict) else None


def _equal_trials(
    walk: Walk, tolerance: float, zone: Zone | None, notice: SearchNotice
) -> Iterator[int | Verdict]:
    """Try pilot runs of more and more steps, until the errors are small enough to extrapolate.

    It yields the steps of each run before making it, and at last the verdict.
    """
    intervals = walk.tau.size
    cheap = pilot.SAMPLES // (pilot.WALKERS * intervals)
    last = max(pilot.LONGEST_TRIAL // intervals, 64)
    lowest = math.ceil(walk.spans.max() / walk.space._longest_step()) if _needs_pilot(walk) else 1
    lowest = min(max(lowest, 1), last)
    trial, stiffness = max(lowest, _FIRST_TRIAL // intervals), 0.0
    failed, passed = 0, math.inf  # the most steps that failed, and the fewest that passed
    culprit: Error | None = None  # the worst error of the last trial that failed
    while True:
        yield trial * intervals
        if _needs_pilot(walk):
            notice(trial * intervals, culprit)
        found, lifetime = _errors_at(walk, trial, zone)
        # A longer run has fewer walkers, and may miss the narrow well that a shorter one met.
        stiff = [error for error in found if error.cause is Cause.STIFFNESS]
        found += [error._replace(size=max(stiffness / trial**2 - error.size, 0)) for error in stiff]
        stiffness = max([min(error.size, 1) * trial**2 / 2 for error in stiff], default=0)
        worst = max(found, key=lambda error: error.size, default=None)
        enough = _extrapolated(found, trial, tolerance)
        if worst is None or enough <= trial:
            passed, lower = trial, max(enough, trial // 4, lowest, failed + 1)
            if 3 * lower > 2 * trial or 3 * failed > trial:
                enough = _rounded(max(enough, trial // 2, failed + 1))
                yield Verdict(enough, culprit or worst, lifetime)
                return
            trial = max(lower, 2 * failed)
            continue
        failed, culprit = trial, worst
        can_extrapolate = worst.size < max(TRUSTED, tolerance) and (
            (enough <= 3 * trial and trial > cheap) or trial == last
        )
        if passed <= 2 * trial or can_extrapolate:
            yield Verdict(_countable(walk, int(min(enough, passed))), worst, lifetime)
            return
        if trial == last:
            yield Verdict(None, worst)
            return
        aim = enough if enough <= cheap else max(enough // 2, 2 * trial)
        trial = int(min(_rounded(aim), 16 * trial, last, passed - 1))


def _errors_at(walk: Walk, n_steps: int, zone: Zone | None) -> tuple[list[Error], float]:
    """The errors of equal steps, and the mean time for which a walker escaped the traps."""
    found = _known_errors(walk, n_steps)
    if not _needs_pilot(walk):
        return found, math.inf
    problem, edge = jax.device_put(padded((walk.problem, walk.problem.edge)))
    ends = np.r_[0, np.asarray(walk.tau, float).ravel()]
    steps = pilot.Stretches(ends, np.full(walk.tau.size, n_steps))
    starts = pilot.starts_for(walk.x0, n_steps * walk.tau.size)
    surveys = pilot.survey(problem, edge, steps, starts)
    # Many short intervals would dilute a few long ones, so the steps are also weighed by their τ².
    weights = steps.taus / steps.taus.max()
    pooled = [surveys.pooled(weights**power) for power in (0, 2)[: walk.tau.size]]
    found += max((errors.from_survey(walk, each, n_steps) for each in pooled), key=errors.total)
    if zone is not None:
        found = [error for error in found if error.zone is zone]
    elif problem.absorb is not None:
        found = _with_rare_traps(walk, problem, edge, found, pooled[-1], n_steps, starts[0])
    return found, surveys.lifetime(steps)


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
    several = pilot.has_several_traps(problem.absorb)
    if not several and survey.sums.trap.touch >= pilot.FEW_TOUCHES:
        return found
    beside = pilot.beside_traps(problem, edge, walk.spans.max() / n_steps, starts)
    if several:
        beside.append(survey)
    else:  # once they are pooled with these, the few touches add no noise
        beside = [b._replace(sums=jax.tree.map(operator.add, survey.sums, b.sums)) for b in beside]
    others = [error for error in found if error.cause is not Cause.TRAP_SIZE]
    return others + errors.of_trap_size(walk, beside)


def _countable(walk: Walk, n_steps: int) -> int | None:
    return _rounded(n_steps) if 2 * n_steps * walk.tau.size <= MOST_STEPS else None


def _extrapolated(found: list[Error], n_steps: int, tolerance: float) -> int:
    """The fewest steps at which the errors, added in quadrature, are within the tolerance."""
    counts = np.unique(np.ceil(n_steps * np.geomspace(1e-3, 1e6, 900)))
    squares = sum(((e.size * (n_steps / counts) ** e.order) ** 2 for e in found), 0 * counts)
    return int(np.r_[counts[squares <= tolerance**2], counts[-1]][0])


def _rounded(n_steps: int) -> int:
    """Round up to three significant bits, so that the walks of a sweep share compiled code."""
    unit = 1 << max(n_steps.bit_length() - 3, 0)
    return -(-n_steps // unit) * unit
