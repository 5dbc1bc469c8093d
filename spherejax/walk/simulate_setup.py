"""From the checked arguments of `simulate` to a job: the number of steps, and their tables."""

import math
from dataclasses import fields
from functools import partial
from typing import cast

import jax
import numpy as np

from spherejax._core.checks import as_count, is_traced
from spherejax._core.functions import Traced
from spherejax._core.user_warnings import warn
from spherejax.problem.problem import Problem
from spherejax.spaces.regions import LevelSet
from spherejax.walk.definition import Walk
from spherejax.walk.execution.checkpoint import steps_saved
from spherejax.walk.execution.fixed_job import FixedJob
from spherejax.walk.execution.layout import gathered
from spherejax.walk.execution.options import Keep, Options
from spherejax.walk.execution.records import entries_per_record
from spherejax.walk.gradients.call import Setup
from spherejax.walk.gradients.rule import run_differentiably
from spherejax.walk.step_size import notice, propagator, search, uneven
from spherejax.walk.step_size.boundary_survey import for_fixed_steps
from spherejax.walk.step_size.gradient import WallCheck
from spherejax.walk.steppers.fixed import FixedSteps
from spherejax.walk.steppers.schedule import Schedule, SplitSteps
from spherejax.walk.steppers.splitting import Splitting
from spherejax.walk.walker import Carry, OfStep, Walker

_PREVIOUS = [field.name for field in fields(Walker)].index("previous")  # among a walker's leaves


def fixed_job(
    walk: Walk,
    options: Options,
    n_steps: int | None,
    tolerance: float,
    every: int = 1,
    carry: Carry | None = None,
    observe: Traced | None = None,
) -> FixedJob:
    tau, every, given = walk.tau, as_count("every", every), n_steps is not None
    if tau.ndim and every != 1:
        raise ValueError("every has no meaning when tau lists the times of the records")
    most = search.MOST_STEPS // tau.size
    if given and as_count("n_steps", n_steps, 1, most) % every:
        raise ValueError(f"every must divide n_steps = {int(cast(int, n_steps))}, got {every}")
    piloted, obstacle = with_checked_starts(walk), _needs_equal_steps(walk, carry, observe)
    problem = checked_problem(piloted, tolerance)
    # A checkpoint keeps the steps that were chosen for it, even if the choice would now differ.
    resumed = steps_saved(options.checkpoint)
    # A traced value may move the hard part of a walk, and a gradient needs a loop of known length.
    is_concrete = not is_traced(walk, observe)
    with jax.core.eval_context():  # under the user's jit, what is not traced is still checked
        if n_steps is None:
            follows_paths = carry is not None or (options.keep is Keep.PATHS and not tau.ndim)
            may_split = is_concrete and obstacle is None
            schedule = resumed or _chosen(piloted, tolerance, follows_paths, every, may_split)
        elif not isinstance(n_steps, SplitSteps):
            schedule = Schedule(as_count("n_steps", n_steps))
        elif resumed and resumed.n_steps == n_steps:
            schedule = resumed
        else:
            schedule = _split_again(piloted, n_steps, tolerance, obstacle, is_concrete)
    count = as_count("n_steps", schedule.n_steps, 1, most)
    if not is_traced(tau):
        walk.law.check_step(walk.spans / count, "tau / n_steps")
    total, between_records = count * tau.size, count if tau.ndim else every
    as_count("n_steps", int(schedule.taken(total)), 1, search.MOST_STEPS)
    rows = options.keep.rows(total // between_records)
    observed = (total // between_records + 1) * entries_per_record(observe)
    options.check_memory(rows, walk.x0, observed=observed)

    tabulate = walk.law.for_early_ends if problem.decay_is_constant else walk.law.for_schedule
    clock, move = tabulate(tau, schedule, walk.problem.forces.diffusivity is not None)
    if (tensor := problem.forces.tensor) is not None:
        slowest = tau * tensor.factors[0]
        if not is_traced(slowest):
            name = "the least diffusivity times tau / n_steps"
            walk.law.check_step(np.asarray(walk.spans * tensor.factors[0] / count), name)
        _, move = tabulate(slowest, schedule, False)
    if given or resumed:
        propagator.warn_if_unsuitable(walk, count, tolerance, every)
    if given and not isinstance(n_steps, SplitSteps) and not is_traced(walk):
        with jax.core.eval_context():
            search.warn_if_too_few(piloted, tolerance, count, every)
    stepper = FixedSteps(Splitting(problem, clock.longest, move), clock, carry)
    loop = partial(
        run_differentiably, Setup(walk.law.is_built_in, WallCheck.of(walk.space, tolerance))
    )
    aim = None if given else tolerance
    job = FixedJob(walk, options, stepper, observe, schedule, between_records, aim, loop)
    if not resumed and notice.may_be_long(job):
        _announce(job, piloted, tolerance, obstacle)
    return job


def checked_problem(walk: Walk, tolerance: float) -> Problem:
    """The problem after a survey of its function regions, if the call allows pilot runs."""
    regions = filter(None, (walk.problem.absorb, walk.problem.reflect))
    has_function = any(region._find(LevelSet) for region in regions)
    if not has_function or tolerance == math.inf or is_traced(walk) or not walk.spans.any():
        return walk.problem
    with jax.core.eval_context():
        return for_fixed_steps(walk)


def _announce(job: FixedJob, walk: Walk, tolerance: float, obstacle: str | None) -> None:
    found = search.Verdict(None, None)
    if not is_traced(walk):
        with jax.core.eval_context():
            found = search.verdict(walk, tolerance)
    is_uneven = found.profile is not None and search.is_worth_splitting(
        walk, found.n_steps or math.inf, found.profile.n_steps
    )
    needed = found.n_steps if tolerance < math.inf else None
    is_surveyed = tolerance < math.inf and not is_traced(walk)
    lifetime = min(found.lifetime, _mean_life(walk))
    need = notice.Need(needed, found.worst, lifetime, is_uneven, obstacle, is_surveyed)
    notice.of_walk(job, need)


def _mean_life(walk: Walk) -> float:
    """The mean time to removal at a constant rate, which the pilot runs leave out."""
    decay = walk.problem.decay
    if decay is None or walk.problem.decay_varies or is_traced(decay):
        return math.inf
    with jax.core.eval_context():
        rate = float(decay(np.zeros(walk.space._width, walk.dtype)))
    return 1 / rate if rate > 0 else math.inf


def _needs_equal_steps(walk: Walk, carry: Carry | None, observe: Traced | None) -> str | None:
    """What would go wrong with uneven steps, if anything.

    A user's function may count steps, or divide by their duration. A user's propagator may be
    right at one τ alone.
    """
    if carry is not None or walk.problem.carry is not None:
        return "carry"
    if observe is not None and observe.program.reads(_PREVIOUS):
        return "walker.previous"
    if isinstance(observe, OfStep):
        return "walker.duration"
    return None if walk.law.is_built_in else "a propagator of your own"


def _chosen(
    walk: Walk, tolerance: float, follows_paths: bool, every: int, may_split: bool
) -> Schedule:
    if may_split:
        found = search.verdict(walk, tolerance, uneven=True)
        equal, profile = found.n_steps or math.inf, found.profile
        if profile is not None and search.is_worth_splitting(walk, equal, profile.n_steps):
            fewest = _fewest(walk, tolerance, follows_paths)
            schedule = uneven.schedule_for(walk, profile, fewest, every)
            taken = int(schedule.taken(schedule.n_steps * walk.tau.size))
            if search.is_worth_splitting(walk, equal, taken):
                search.warn_if_unresolved(walk, tolerance, profile, uneven=True)
                return schedule
    return Schedule(steps_for(walk, tolerance, follows_paths, every))


def _split_again(
    walk: Walk, n_steps: SplitSteps, tolerance: float, obstacle: str | None, is_concrete: bool
) -> Schedule:
    """The schedule for the `n_steps` of an earlier run that split its steps."""
    count, parts = int(n_steps), n_steps.parts
    if obstacle is not None:
        warn(
            f"n_steps = {count} is from a run that split some of its steps, but {obstacle} needs "
            f"equal ones, so results will be biased: use n_steps of at least {count * parts}"
        )
        return Schedule(count)
    if is_concrete and tolerance < math.inf:
        profile = search.verdict(walk, tolerance, uneven=True).profile
        if profile is not None and profile.longest is not None:
            search.warn_if_unresolved(walk, tolerance, profile, uneven=True)
            return uneven.split_steps(walk, profile, count)
        parts = -(-search.enough_steps(walk, tolerance) // count)
    return Schedule(count, (), parts)  # every step is split alike


def _fewest(walk: Walk, tolerance: float, follows_paths: bool) -> int:
    """A sum along a path is of first order, whatever the walk's."""
    return max(math.ceil(1 / (tolerance * walk.tau.size)), 1) if follows_paths else 1


def steps_for(walk: Walk, tolerance: float, follows_paths: bool = False, every: int = 1) -> int:
    """Enough equal steps in each interval."""
    fewest = _fewest(walk, tolerance, follows_paths)
    if is_traced(walk):
        if walk.is_exact:
            return -(-fewest // every) * every
        raise TypeError(
            "n_steps cannot be chosen from traced values, under jit, vmap or grad: find it "
            "outside with sj.choose_steps, and pass it in"
        )
    with jax.core.eval_context():
        fewest = max(fewest, search.enough_steps(walk, tolerance))
        return propagator.suitable_steps(walk, fewest, tolerance, every)


def with_checked_starts(walk: Walk) -> Walk:
    """Unless the walk is traced, check its starts and bring them to the host for pilot runs."""
    if is_traced(walk):
        return walk
    with jax.core.eval_context():
        walk = walk._replace(x0=gathered(walk.x0))
        walk.check_starts()
    return walk
