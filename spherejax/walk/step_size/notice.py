"""A call that will take minutes says so before it starts, with the cause and what to change.

The notice is a warning, unless the user chose the size of the walk and is ready for a long one.
Then it goes to the logger "spherejax" at the level INFO.
"""

import logging
import math
from functools import cached_property
from pathlib import Path
from typing import NamedTuple

import numpy as np

from spherejax._core.checks import is_traced
from spherejax._core.user_warnings import warn
from spherejax.walk.definition import Walk
from spherejax.walk.execution import cost
from spherejax.walk.execution.fixed_job import FixedJob
from spherejax.walk.execution.options import Options
from spherejax.walk.execution.passage_job import PassageJob
from spherejax.walk.step_size import pilot
from spherejax.walk.step_size.errors import Error
from spherejax.walk.steppers.adaptive import AdaptiveSteps

_LONG_WALK, _LONG_PILOT = 120.0, 20.0  # seconds. A search may need several pilot runs.
_MANY_STEPS = 1000  # with fewer, a walk is long only for the number of its walkers
_PILOT_COST, _PILOT_FORCES = 10, 2  # of a pilot's step against a real one, and of its forces
_LIFETIMES = 10  # a block of walkers stops when the last is absorbed
_LOG = logging.getLogger("spherejax")


class Need(NamedTuple):
    """What the pilot runs of `simulate` found."""

    n_steps: int | None  # equal ones, if they were checked and any will do
    cause: Error | None
    lifetime: float
    is_uneven: bool  # whether uneven steps would be far fewer
    obstacle: str | None  # to those
    is_surveyed: bool  # if not, nothing is known of the need for bisection


def may_be_long(job: FixedJob) -> bool:
    """A quick test, so that an ordinary call pays nothing for the estimate."""
    return _steps_in_series(job) * (_costliest_step(job.walk) + _bisection(job)) >= _LONG_WALK


def of_walk(job: FixedJob, need: Need) -> None:
    walk, options, is_given = job.walk, job.options, job.tolerance is None
    taken = int(job.schedule.taken(job.n_steps))
    share = min(_LIFETIMES * need.lifetime / (float(walk.tau.max()) or 1), 1) if need.n_steps else 1
    step = cost.step_seconds(walk) + cost.force_seconds(walk) + need.is_surveyed * _bisection(job)
    seconds = share * _steps_in_series(job) * step
    if seconds < _LONG_WALK:
        return
    needed, cause, cures = (need.n_steps or 0) * walk.tau.size, "", ["use fewer walkers"]
    if needed and need.cause is not None and (2 * needed >= taken or job.schedule.splits):
        cause = f", because of {need.cause}"
        cures += ["raise tolerance", "make it smoother"][: 1 + (taken >= _MANY_STEPS)]
    elif needed and 2 * needed < taken and is_given:
        cause = f", although n_steps = {need.n_steps} would meet the tolerance"
        cures.append("lower n_steps")
    elif needed and 2 * needed < taken:
        cause = ", as every, carry or the paths ask for"
    if need.is_uneven and not job.schedule.splits:
        change = f"do without {need.obstacle}" if need.obstacle else "leave n_steps out"
        cures.insert(0, f"{change} so that steps can be uneven")
    is_expected = options.is_watched and (is_given or taken < _MANY_STEPS)
    if need.n_steps is None and walk.problem.loses_mass:  # no pilot run saw how soon
        ended = "absorbed" if walk.problem.decay is None else "removed"
        cause, is_expected = f", unless they are {ended} sooner", True
    what = f"{_walkers(options)} {taken:,} step{'s' * (taken > 1)}{cause}"
    _say(seconds, what, cures, options, is_expected or (is_given and options.is_traced))


class PassageNotice:
    """Call it with estimates of the mean moves of a walker. It speaks at most once."""

    def __init__(self, job: PassageJob, cause: Error | None) -> None:
        self._job, self._cause, checkpoint = job, cause, job.options.checkpoint
        self._is_done = checkpoint is not None and Path(checkpoint.path).exists()

    @property
    def may_be_long(self) -> bool:
        """A quick test for a passage with a deadline, so that an ordinary one needs no pilot."""
        job, moves = self._job, float(_MANY_STEPS)
        if isinstance(job.stepper, AdaptiveSteps):
            moves += float(job.limits.time / min(job.stepper.max_tau, job.stepper.max_tau_at_walls))
        return self._may_be_long(moves)

    def __call__(self, moves: float) -> None:
        job, options = self._job, self._job.options
        in_series = moves * cost.walkers_in_series(options)
        if self._is_done or not self._may_be_long(moves):
            return
        seconds = in_series * (self._move_seconds + cost.force_seconds(job.walk))
        if seconds < _LONG_WALK:
            return
        self._is_done, cause, cures = True, "", ["use fewer walkers"]
        if moves >= _MANY_STEPS:
            cause = ", because they arrive late"
            cures.append("stop earlier with tau")
            if self._cause is not None:
                cause += f" and the steps are short for {self._cause}"
                cures.append("raise tolerance")
        what = f"{_walkers(options)} about {_rounded(moves):,} moves{cause}"
        _say(seconds, what, cures, options, options.is_watched and moves < _MANY_STEPS)

    def _may_be_long(self, moves: float) -> bool:
        seconds = self._move_seconds + cost.force_seconds(self._job.walk)
        return moves * cost.walkers_in_series(self._job.options) * seconds >= _LONG_WALK

    @property
    def _move_seconds(self) -> float:
        walk = self._job.walk
        step = cost.step_seconds(walk) + cost.bisection_seconds(walk.problem)
        return max(1 / self._job.method.moves_a_second / 2, 2 * step)


class SearchNotice:
    """Call it with the steps of each pilot run, and what made the last one fail."""

    def __init__(self, walk: Walk) -> None:
        self._walk, self._is_done = walk, False

    def __call__(self, n_steps: int, cause: Error | None) -> None:
        work = n_steps * pilot.WALKERS
        if self._is_done or work * _PILOT_COST * _costliest_step(self._walk) < _LONG_PILOT:
            return
        if work * self._step_seconds < _LONG_PILOT:
            return
        self._is_done = True
        reason = f"for {cause}" if cause else "for so long a walk"
        warn(
            f"finding the steps may take minutes, since a pilot run needs {n_steps:,} of them "
            f"{reason}: make it smoother, raise tolerance, or give n_steps with tolerance = inf"
        )

    @cached_property
    def _step_seconds(self) -> float:
        walk = self._walk
        return _PILOT_COST * cost.step_seconds(walk) + _PILOT_FORCES * cost.force_seconds(walk)


def _steps_in_series(job: FixedJob) -> float:
    return int(job.schedule.taken(job.n_steps)) * cost.walkers_in_series(job.options)


def _bisection(job: FixedJob) -> float:
    tau = job.walk.tau
    duration = math.inf if is_traced(tau) else float(np.asarray(tau).max())
    mean_step = duration / int(job.schedule.taken(job.n_steps))
    return cost.bisection_seconds(job.stepper.scheme.problem, mean_step)


def _costliest_step(walk: Walk) -> float:
    return cost.step_seconds(walk) + cost.force_seconds(walk)


def _walkers(options: Options) -> str:
    return f"{options.n_walkers:,} walkers each take" if options.n_walkers > 1 else "it takes"


def _say(seconds: float, what: str, cures: list[str], options: Options, is_expected: bool) -> None:
    if not (options.is_watched or options.is_traced):
        cures = [*cures, "pass progress to follow it"]
    minutes = seconds / 60
    duration = (
        f"{_rounded(minutes):,} minutes" if minutes < 100 else f"{_rounded(minutes / 60):,} hours"
    )
    *others, last = cures
    advice = f"{', '.join(others)}, or {last}" if others else last
    (_LOG.info if is_expected else warn)(
        f"this walk will take roughly {duration}, since {what}: {advice}"
    )


def _rounded(value: float) -> int:
    """To one significant digit, which is all that an estimate has."""
    return int(np.round(value, -int(math.log10(max(value, 1)))))
