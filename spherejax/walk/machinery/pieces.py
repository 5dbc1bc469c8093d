"""A long walk as many calls of the driver, so that it can report progress and be resumed.

Pieces depend only on the walk, never on the clock, so a resumed walk repeats an unbroken one.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np

from spherejax.walk.machinery.driver import Outcome
from spherejax.walk.machinery.job import Job
from spherejax.walk.machinery.layout import gathered, platform_of
from spherejax.walk.machinery.moments import over_moments

_WORK = 2**28  # coordinate updates in a piece on CPU: about a second
_FEWEST_WALKERS = 2**13
_IDLE_BELOW = 2**17  # walkers: on an accelerator, a step of fewer takes no less time


@dataclass
class Tally:
    """All that the finished pieces have produced."""

    # The groups of walkers that have taken all their steps: their number, results and moments.
    walkers_done: int = 0
    results: list[Any] = field(default_factory=list)
    moments: Any = None
    # The group under way: its size, the steps taken, its state, and its records so far.
    group_size: int = 0
    steps_done: int = 0
    state: Any = None
    records: Any = None


def run_in_pieces(job: Job, after_each: Callable[[Tally, float], None], tally: Tally) -> Outcome:
    """Continue from `tally`, calling `after_each` with it and the fraction done."""
    while tally.walkers_done < job.n_walkers:
        walkers, steps = _next_piece(job, tally)
        outcome = gathered(job.run(walkers, steps, min(job.every, len(steps)), tally.state))
        job.check(outcome)
        _add(job, tally, steps, outcome)
        done = tally.walkers_done + tally.group_size * tally.steps_done / job.n_steps
        after_each(tally, done / job.n_walkers)
    results = _joined(tally.results)
    if "paths" in results:
        results["paths"] = np.swapaxes(results["paths"], 0, 1)
    moments = jax.tree.map(lambda a: a.astype(job.x0.dtype), tally.moments)
    return Outcome(results, moments, False)


def _next_piece(job: Job, tally: Tally) -> tuple[range, range]:
    """A group of walkers, and a span of steps that holds whole records or part of one."""
    dynamics = job.dynamics
    plain = dynamics.diffusion.space._isotropic is not None and dynamics.reflect is None
    on_cpu = platform_of(job.devices) == "cpu"
    work = _WORK * (1 if on_cpu else 64)
    work //= job.x0.shape[-1] * (1 if plain else 32)
    if not tally.group_size:
        groups = -(
            -job.n_walkers
            // max(work // job.n_steps, _FEWEST_WALKERS if on_cpu else 8 * _IDLE_BELOW)
        )
        # Equal groups share one compilation.
        tried = range(groups, min(2 * groups, groups + 1000))
        size = -(-job.n_walkers // next((g for g in tried if job.n_walkers % g == 0), groups))
        tally.group_size = min(size, job.n_walkers - tally.walkers_done)
    lanes = max(tally.group_size, 1 if on_cpu else _IDLE_BELOW)
    first, span = tally.steps_done, max(work // lanes, 1)
    if span < job.every or first % job.every:
        span = min(span, job.every - first % job.every)
    else:
        span = min(span // job.every * job.every, job.n_steps - first)
    walkers = range(tally.walkers_done, tally.walkers_done + tally.group_size)
    return walkers, range(first, first + span)


def _add(job: Job, tally: Tally, steps: range, outcome: Outcome) -> None:
    results = dict(outcome.walkers)
    tally.steps_done, tally.state = steps.stop, results.pop("state", None)
    # A piece records both its ends, but they are records of the walk only if they fall on `every`.
    wanted = slice(0 if steps.start == 0 else 1, 1 if steps.stop % job.every else None)
    moments = jax.tree.map(lambda a: a.astype(np.float64), outcome.moments)
    records = jax.tree.map(lambda a: a[wanted], (moments, results.pop("paths", None)))
    tally.records = records if tally.records is None else _joined([tally.records, records])
    if steps.stop < job.n_steps:
        return
    moments, paths = tally.records
    if paths is not None:
        results["paths"] = np.swapaxes(paths, 0, 1)
    if results or not tally.results:
        tally.results.append(results)
    if tally.moments is not None:
        before, added = float(tally.walkers_done), float(tally.group_size)
        moments = over_moments(lambda a, b: a.merged(before, b, added), tally.moments, moments)
    tally.moments, tally.walkers_done = moments, tally.walkers_done + tally.group_size
    tally.group_size, tally.steps_done, tally.state, tally.records = 0, 0, None, None


def _joined(trees: list[Any]) -> Any:
    return jax.tree.map(lambda *arrays: np.concatenate(arrays), *trees)
