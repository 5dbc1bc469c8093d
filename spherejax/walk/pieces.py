"""A long walk as many calls of the driver, so that it can report progress and be resumed.

Pieces depend only on the walk, never on the clock, so a resumed walk repeats an unbroken one.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from jax.experimental import multihost_utils

from spherejax.spaces.base import ConstantCurvature
from spherejax.walk import diagnostics
from spherejax.walk.driver import Outcome
from spherejax.walk.job import Job
from spherejax.walk.layout import platform_of
from spherejax.walk.moments import over_moments

_WORK = 2**28  # coordinate updates in a piece on CPU: about a second
_FEWEST_WALKERS = 2**13


@dataclass
class Tally:
    """All that the finished pieces have produced."""

    pieces: int = 0
    walkers: list[Any] = field(default_factory=list)  # the results of each finished group
    moments: Any = None  # over those groups
    strain: float = 0.0
    # The group under way: its state, and its records so far.
    state: Any = None
    records: list[Any] = field(default_factory=list)


def run_in_pieces(job: Job, after_each: Callable[[Tally, float], None], tally: Tally) -> Outcome:
    """Continue from `tally`, calling `after_each` with it and the fraction done."""
    for index, (walkers, steps) in enumerate(pieces(job)):
        if index < tally.pieces:
            continue
        outcome = _on_host(job.run(walkers, steps, min(job.every, len(steps)), tally.state))
        diagnostics.check_after({"lost": outcome.trouble["lost"]}, job.dynamics, job.n_steps)
        _add(job, tally, walkers, steps, outcome)
        done = walkers.start * job.n_steps + (walkers.stop - walkers.start) * steps.stop
        after_each(tally, done / (job.n_walkers * job.n_steps))
    results = _joined(tally.walkers)
    if "paths" in results:
        results["paths"] = np.swapaxes(results["paths"], 0, 1)
    dtype = job.x0.dtype
    moments = jax.tree.map(lambda a: a.astype(dtype), tally.moments)
    return Outcome(results, moments, {"lost": np.False_, "strain": np.float64(tally.strain)})  # type: ignore[dict-item]


def pieces(job: Job) -> Iterator[tuple[range, range]]:
    """Groups of walkers, each cut into spans of steps that never straddle a record."""
    dynamics = job.dynamics
    plain = isinstance(dynamics.mover.space, ConstantCurvature) and dynamics.reflect is None
    work = _WORK * (1 if platform_of(job.devices) == "cpu" else 64)
    work //= job.x0.shape[-1] * (1 if plain else 32)
    groups = -(-job.n_walkers // max(work // job.n_steps, _FEWEST_WALKERS))
    # Equal groups share one compilation.
    tried = range(groups, min(2 * groups, groups + 1000))
    size = -(-job.n_walkers // next((g for g in tried if job.n_walkers % g == 0), groups))
    span = max(work // size, 1)
    period = job.every if span < job.every else job.n_steps
    span = span if span < job.every else span // job.every * job.every
    for first in range(0, job.n_walkers, size):
        walkers = range(first, min(first + size, job.n_walkers))
        for start in range(0, job.n_steps, period):
            for step in range(start, start + period, span):
                yield walkers, range(step, min(step + span, start + period))


def _add(job: Job, tally: Tally, walkers: range, steps: range, outcome: Outcome) -> None:
    results = dict(outcome.walkers)
    tally.pieces += 1
    tally.strain = max(tally.strain, float(outcome.trouble.get("strain", 0)))
    tally.state = results.pop("state", None)
    wanted = slice(0 if steps.start == 0 else 1, 1 if steps.stop % job.every else None)
    moments = jax.tree.map(lambda a: a.astype(np.float64), outcome.moments)
    records = jax.tree.map(lambda a: a[wanted], (moments, results.pop("paths", None)))
    tally.records = [_joined([*tally.records, records])]
    if steps.stop < job.n_steps:
        return
    moments, paths = tally.records.pop()
    tally.state = None
    if paths is not None:
        results["paths"] = np.swapaxes(paths, 0, 1)
    if results or not tally.walkers:
        tally.walkers.append(results)
    if tally.moments is not None:
        counts = float(walkers.start), float(walkers.stop - walkers.start)
        moments = over_moments(
            lambda a, b: a.merged(counts[0], b, counts[1]), tally.moments, moments
        )
    tally.moments = moments


def _joined(trees: list[Any]) -> Any:
    return jax.tree.map(lambda *arrays: np.concatenate(arrays), *trees)


def _on_host(tree: Any) -> Any:
    def whole(array: jax.Array) -> np.ndarray:
        local = array.is_fully_addressable or array.is_fully_replicated
        return np.asarray(array if local else multihost_utils.process_allgather(array, tiled=True))

    return jax.tree.map(whole, tree)
