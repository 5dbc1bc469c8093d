"""The loop of `simulate` on the cores of one CPU: each call takes a few blocks of the walkers.

A call has room for more blocks than it may run, so that few programs serve any number of walkers.
"""

from collections.abc import Callable, Iterable
from contextlib import closing
from functools import partial
from threading import Lock
from typing import Any, cast

import jax
import numpy as np
from jax import Array

from spherejax._xla.compiling import padded, with_standard_length
from spherejax.walk.execution.cores import in_threads
from spherejax.walk.execution.fixed_loop import Outcome, Plan, Shared, on_all_devices
from spherejax.walk.execution.layout import Layout, to_host_device
from spherejax.walk.execution.moments import Moments, over_moments
from spherejax.walk.execution.records import aligned
from spherejax.walk.steppers.fixed import Snapshot

_TASKS_FOR_EACH_CORE = 4  # so that a slow core or a slow block holds up little


def run_on_cores(
    plan: Plan, shared: Shared, start: Any, walkers: range, cores: int, most: int
) -> Outcome:
    """`run_loop` for these walkers, as NumPy arrays. A task has at most about `most` walkers."""
    layout, count = plan.layout, walkers.stop - walkers.start
    share = count if cores == 1 else -(-count // (cores * _TASKS_FOR_EACH_CORE))
    blocks = min(-(-min(share, most) // layout.block_size), layout.blocks)
    size = blocks * layout.block_size
    tasks = [range(first, min(first + size, count)) for first in range(0, count, size)]
    has_rows = isinstance(start, Snapshot) or start.ndim > 1
    start = jax.tree.map(np.asarray, start)
    if len(tasks) > 1 or jax.default_backend() != "cpu":  # a single call copies faster itself
        shared = to_host_device(padded(shared))

    def arguments(task: range) -> tuple[Any, ...]:
        def rows(array: np.ndarray) -> np.ndarray:
            return with_standard_length(array[task.start : task.stop], layout.n_walkers)

        own = Layout(len(task), (), layout.blocks, layout.block_size)
        table = own.shard_table(walkers.start + task.start)
        return shared, jax.tree.map(rows, start) if has_rows else start, table

    results, is_alone = _Results(count), cores == 1 or len(tasks) == 1
    program: Callable[..., Outcome] = partial(on_all_devices, plan)
    if not is_alone:
        program = on_all_devices.compiled(plan, *arguments(tasks[0]))

    def run(task: range) -> Outcome:
        outcome = jax.tree.map(np.asarray, program(*arguments(task)))
        results.put(task, outcome)
        return Outcome({}, None, outcome.moments, outcome.lost)

    if is_alone:
        return results.with_totals(tasks, map(run, tasks))
    with closing(in_threads(run, tasks, cores)) as outcomes:
        return results.with_totals(tasks, outcomes)


class _Results:
    """The rows of all the walkers. Each thread copies in those of its own tasks."""

    def __init__(self, n_walkers: int) -> None:
        self._n_walkers, self._lock = n_walkers, Lock()
        self._arrays: Any = None

    def put(self, task: range, outcome: Outcome) -> None:
        rows = outcome.walkers, outcome.paused
        with self._lock:
            if self._arrays is None:
                self._arrays = jax.tree.map_with_path(self._empty, rows)

        def copy(path: Any, whole: np.ndarray, part: np.ndarray) -> None:
            whole, part = (array.swapaxes(0, _axis(path)) for array in (whole, part))
            whole[task.start : task.stop] = part[: len(task)]

        jax.tree.map_with_path(copy, self._arrays, rows)

    def with_totals(self, tasks: list[range], outcomes: Iterable[Outcome]) -> Outcome:
        moments, lost = None, cast(Array, np.False_)
        for task, outcome in zip(tasks, outcomes, strict=True):
            added, lost = outcome.moments, lost | outcome.lost
            if moments is not None:
                added = over_moments(partial(_merged, task), moments, added)
            moments = added
        walkers, paused = self._arrays
        return Outcome(walkers, paused, moments, lost)

    def _empty(self, path: Any, part: np.ndarray) -> np.ndarray:
        shape = [self._n_walkers if i == _axis(path) else n for i, n in enumerate(part.shape)]
        return aligned(tuple(shape), part.dtype)


def _merged(task: range, earlier: Moments, added: Moments) -> Moments:
    with np.errstate(all="ignore"):  # an observed value may be infinite or NaN
        return earlier.merged(float(task.start), added, float(len(task)))


def _axis(path: Any) -> int:
    """Where the walkers are. Paths have their records first."""
    return int(path[1:] == (jax.tree_util.DictKey("paths"),))
