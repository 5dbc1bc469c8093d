"""From the checked arguments of `simulate` to a job: the number of steps, and their tables."""

import math
from functools import partial

import jax

from spherejax._core.checks import as_count, is_traced
from spherejax._core.functions import Traced
from spherejax.propagators.choice import name_of
from spherejax.walk.definition import Walk
from spherejax.walk.execution.checkpoint import steps_saved
from spherejax.walk.execution.fixed_job import FixedJob
from spherejax.walk.execution.layout import gathered
from spherejax.walk.execution.options import Keep, Options
from spherejax.walk.gradients.rule import run_differentiably
from spherejax.walk.step_size import propagator, search
from spherejax.walk.steppers.fixed import FixedSteps
from spherejax.walk.steppers.splitting import Splitting
from spherejax.walk.walker import Carry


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
    # A checkpoint keeps the steps that were chosen for it, even if the choice would now differ.
    resumed = None if given else steps_saved(options.checkpoint)
    if not (given or resumed):
        follows_paths = carry is not None or (options.keep is Keep.PATHS and not tau.ndim)
        n_steps = steps_for(walk, tolerance, follows_paths, every)
    n_steps = as_count("n_steps", resumed or n_steps, 1, search.MOST_STEPS // tau.size)
    if n_steps % every and not resumed:
        raise ValueError(f"every must divide n_steps = {n_steps}, got {every}")
    if not is_traced(tau):
        walk.law.check_step(walk.spans / n_steps, "tau / n_steps")
    total, every = n_steps * tau.size, n_steps if tau.ndim else every
    rows = {Keep.NONE: 0, Keep.FINAL: 1, Keep.PATHS: total // every + 2}[options.keep]
    options.check_memory(rows, walk.x0)

    clock, move = walk.law.tabulate(tau, n_steps, walk.problem.forces.diffusivity is not None)
    if given or resumed:
        propagator.warn_if_unsuitable(walk, n_steps, tolerance, 1 if tau.ndim else every)
    if given and not is_traced(walk):
        with jax.core.eval_context():  # under the user's jit, what is not traced is still checked
            search.warn_if_too_few(
                with_checked_starts(walk), tolerance, n_steps, 1 if tau.ndim else every
            )
    stepper = FixedSteps(Splitting(walk.problem, clock.longest, move), clock, carry)
    loop = partial(run_differentiably, name_of(walk.law.propagator) is not None)
    return FixedJob(
        walk,
        options,
        stepper,
        observe,
        total,
        every,
        None if given else tolerance,
        loop,
    )


def steps_for(walk: Walk, tolerance: float, follows_paths: bool = False, every: int = 1) -> int:
    """Enough steps in each interval. A sum along a path is of first order, whatever the walk's."""
    fewest = max(math.ceil(1 / (tolerance * walk.tau.size)), 1) if follows_paths else 1
    if is_traced(walk):
        if walk.is_exact:
            return -(-fewest // every) * every
        raise TypeError(
            "n_steps cannot be chosen from traced values, under jit, vmap or grad: find it "
            "outside with sj.choose_steps, and pass it in"
        )
    with jax.core.eval_context():
        fewest = max(fewest, search.enough_steps(with_checked_starts(walk), tolerance))
        return propagator.suitable_steps(walk, fewest, tolerance, every)


def with_checked_starts(walk: Walk) -> Walk:
    """Bring the starts to the host, where pilot runs need them, and check them."""
    walk = walk._replace(x0=gathered(walk.x0))
    walk.check_starts()
    return walk
