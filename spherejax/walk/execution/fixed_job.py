"""The job of `simulate`. A chunk takes a group of walkers through some or all of their steps."""

from bisect import bisect_right
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any, cast

import jax
import numpy as np
from jax import Array

from spherejax._core.checks import is_traced
from spherejax._core.functions import Traced
from spherejax.spaces.base import Floats
from spherejax.walk.definition import raise_if_lost
from spherejax.walk.execution.fingerprint import Fingerprint
from spherejax.walk.execution.fixed_loop import Outcome, Plan, Shared
from spherejax.walk.execution.fixed_tasks import run_on_cores
from spherejax.walk.execution.job import Job
from spherejax.walk.execution.layout import Layout, brought_to, gathered, to_host_device
from spherejax.walk.execution.moments import Moments
from spherejax.walk.execution.options import Keep
from spherejax.walk.execution.progress import Group, Progress, Results
from spherejax.walk.execution.records import Averages, Rows
from spherejax.walk.execution.sizes import Sizes
from spherejax.walk.steppers.base import NEVER
from spherejax.walk.steppers.fixed import FixedSteps, Snapshot
from spherejax.walk.steppers.schedule import Schedule

# One for each leaf that `observe` returns: `Averages` on the host, if that collects the results.
Observed = list[Moments] | list[Averages] | None


@dataclass(frozen=True)
class FixedJob(Job[Observed]):
    """It counts in the equal steps of the schedule. Only the compiled loop sees their parts."""

    stepper: FixedSteps
    observe: Traced | None
    schedule: Schedule
    every: int
    tolerance: float | None  # None if the user gave the steps
    loop: Callable[..., Outcome]  # `run_loop`, with a rule for its derivatives

    @property
    def n_steps(self) -> int:
        """Through all the intervals."""
        return self.schedule.n_steps * self.walk.tau.size

    @property
    def ends_on_host(self) -> bool:
        row_bytes = self._sizes.row_bytes(self.n_steps // self.every)
        return self.options.ends_on_host(self.options.n_walkers * row_bytes)

    def placed(self, results: Results) -> Results:
        """As JAX arrays, unless the run was watched. Those that the host collected stay there."""
        return (
            to_host_device(results)
            if self.ends_on_host and not self.options.is_watched
            else results
        )

    def settings(self) -> dict[str, Any]:
        return self._common_settings(self.walk.tau) | {
            "tolerance": self.tolerance,
            **self.schedule.settings(),
            "every": self.every,
            "observe": self.observe is not None,
            "carry": self.stepper.carry is not None or self.walk.problem.carry is not None,
        }

    def fingerprint(self) -> Fingerprint:
        functions = self.stepper.carry, self.observe
        return Fingerprint(
            self.settings(), self.options.key, self.walk, self.stepper.clock, *functions
        )

    def run_chunk(self, progress: Progress[Observed]) -> float:
        n_walkers, group = self.options.n_walkers, progress.group
        if not self.ends_on_host:  # the results then stay on the devices
            outcome = self.run_steps(range(n_walkers), range(self.n_steps), self.every)
            progress.add_results(outcome.walkers, n_walkers)
            progress.totals = outcome.moments
            return 1.0
        walkers, steps = self.next_chunk(progress)
        every = min(self.every, len(steps))
        outcome = gathered(self.run_steps(walkers, steps, every, group and group.state))
        size = walkers.stop - walkers.start
        self._add(progress, size, steps, outcome)
        taken, total = self.schedule.taken(np.array([steps.stop, self.n_steps])).tolist()
        return (walkers.start + size * taken / total) / n_walkers

    def run_steps(
        self, walkers: range, steps: range, every: int, state: Snapshot | None = None
    ) -> Outcome:
        """Take these walkers through these steps, from x0 or from where they were paused."""
        options, x0 = self.options, self.walk.x0
        n_walkers = walkers.stop - walkers.start
        every = every if self.observe is not None or options.keep is Keep.PATHS else len(steps)
        first, gap = self.schedule.taken(np.array([steps.start, every])).tolist()
        # Only a loop of known length can be differentiated.
        each_step = gap == 1 and len(steps) > 1 and not self.walk.problem.loses_mass
        static_every = gap if is_traced(self.stepper, x0, self.observe) or each_step else None
        counts = np.array([first, gap])
        if self.schedule.splits:
            at_records = self.schedule.taken(np.arange(steps.start, steps.stop + 1, every))
            counts, static_every = np.diff(at_records, prepend=0), None
        pauses = len(steps) < self.n_steps
        start: Floats | Snapshot = x0 if state is None else state
        if state is None and x0.ndim == 2 and n_walkers < options.n_walkers:
            start = x0[walkers.start : walkers.stop]
        n_records, counts = len(steps) // every, counts.astype(np.uint32)
        shape = n_records, static_every, options.keep, pauses
        sizes, n_taken = self._sizes, int(self.schedule.taken(steps.stop)) - first
        if options.cores:
            has_starts = pauses or x0.ndim > 1
            layout, cores, most = sizes.for_tasks(n_walkers, n_taken, n_records, has_starts)
            shared = Shared(self.stepper, self.observe, options.key, cast(Array, counts), None)
            outcome = run_on_cores(Plan(layout, *shape), shared, start, walkers, cores, most)
        else:
            layout = Layout.of(n_walkers, options.devices, sizes.block)
            gradient_block = sizes.gradient_block(n_taken) if options.is_traced else 0
            plan = Plan(layout, *shape, gradient_block=gradient_block)
            inputs = brought_to(options.devices, (self.stepper, self.observe, options.key, start))
            outcome = self.loop(plan, *inputs, layout.shard_table(walkers.start), counts)
        raise_if_lost(outcome.lost, self.walk.problem, x0)
        return outcome

    def next_chunk(self, progress: Progress[Observed]) -> tuple[range, range]:
        """A group of walkers, and a span of steps that holds whole records or part of one."""
        sizes, taken, done = self._sizes, self.schedule.taken, progress.walkers_done
        if (group := progress.group) is None:
            size = sizes.group(int(taken(self.n_steps)), self.n_steps // self.every)
            first, size = 0, min(size, self.options.n_walkers - done)
        else:
            first, size = group.steps_done, group.size
        later = range(first + 1, self.n_steps + 1)
        span = max(bisect_right(later, taken(first) + sizes.span(size), key=taken), 1)
        if group is not None and (group.state.hit_step != NEVER).all():
            span = self.n_steps  # no walker is left, so the loop ends at once
        span = min(span, self.every * sizes.most_records(size))
        if span < self.every or first % self.every:
            span = min(span, self.every - first % self.every)
        else:
            span = min(span // self.every * self.every, self.n_steps - first)
        return range(done, done + size), range(first, first + span)

    @cached_property
    def _sizes(self) -> Sizes:
        cores = self.cores_for(self.stepper.carry, self.observe)
        return Sizes(self.walk, self.options, self.stepper.carry, self.observe, cores)

    def _add(self, progress: Progress[Observed], size: int, steps: range, outcome: Outcome) -> None:
        results, total = dict(outcome.walkers), self.n_steps // self.every + 1
        # A chunk records both its ends, but only those on a multiple of `every` are the walk's.
        wanted = slice(0 if steps.start == 0 else 1, 1 if steps.stop % self.every else None)
        moments, rows = jax.tree.map(
            lambda a: a[wanted], (outcome.moments or [], results.pop("paths", None))
        )
        if progress.totals is None and moments:
            # Only sums over several groups need more digits than the result has.
            dtype = self.walk.dtype if size == self.options.n_walkers else np.dtype(np.float64)
            progress.totals = [Averages.empty(leaf, dtype) for leaf in moments]
        first = steps.start // self.every + wanted.start
        for averages, leaf in zip(progress.totals or [], moments, strict=True):
            assert isinstance(averages, Averages)
            averages.add(leaf, size, progress.walkers_done, first, total)
        paths = progress.group.paths if progress.group else None
        if paths is not None:
            paths.append(rows, total)
        elif rows is not None:
            paths = Rows(rows)
        if steps.stop < self.n_steps:
            assert outcome.paused is not None
            progress.group = Group(size, steps.stop, outcome.paused, paths)
            return
        progress.group = None
        progress.add_results(results if paths is None else results | {"paths": paths.filled}, size)
