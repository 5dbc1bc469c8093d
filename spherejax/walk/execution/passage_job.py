"""The job of `first_passage`. A chunk is one queue of walkers for each device."""

from dataclasses import dataclass
from functools import cached_property, reduce
from typing import Any, NamedTuple

import jax
import numpy as np

from spherejax._core.checks import is_traced
from spherejax._core.components import Tree
from spherejax._xla.compiling import padded
from spherejax._xla.numpy_backend import in_numpy
from spherejax.walk.definition import raise_if_lost
from spherejax.walk.execution import cost
from spherejax.walk.execution.cores import in_threads
from spherejax.walk.execution.fingerprint import Fingerprint
from spherejax.walk.execution.job import Job
from spherejax.walk.execution.layout import (
    Layout,
    brought_to,
    default_block_size,
    gathered,
    to_host_device,
)
from spherejax.walk.execution.moments import PassageTotals
from spherejax.walk.execution.passage_loop import Effort, Fate, Limits, Outcome, Plan, run_loop
from spherejax.walk.execution.progress import Progress
from spherejax.walk.steppers.carried import UserState
from spherejax.walk.steppers.clock import Clock
from spherejax.walk.steppers.passage import PassageStepper

FEWEST_SLOTS = 256
_FEWEST_TURNS = 32  # walkers for each slot, so that the slowest of a queue holds up little
_UNWATCHED_SECONDS = 4  # of a chunk, which a script has to wait for after Ctrl-C
_FIRST_GUESS = 256  # moves of a walker
_STEPS_IN_A_MOVE = 8  # free steps that cost as much as a move without any function of the user


class Method(NamedTuple):
    """The sizes that suit a stepper on one CPU device."""

    name: str  # as `Hits.settings` gives it
    moves_a_second: int
    queue_coordinates: int
    most_slots: int
    rounds: int


JUMPS, STEPS = Method("jumps", 2**24, 2**20, 2048, 8), Method("steps", 2**22, 2**18, 512, 32)


@dataclass(frozen=True)
class PassageJob(Job[PassageTotals]):
    """`walk.tau` is a time that is typical of the space. The user's τ is `limits.time`."""

    stepper: PassageStepper
    method: Method
    limits: Limits
    tolerance: float

    def settings(self) -> dict[str, Any]:
        loop = {"loop": "first_passage", "method": self.method.name}
        settings = loop | self._common_settings(self.limits.time) | {"tolerance": self.tolerance}
        return settings if self.walk.problem.carry is None else settings | {"carry": True}

    def fingerprint(self) -> Fingerprint:
        """The user's functions are compared as they would be for a fine walk across the space."""
        clock = in_numpy(Clock.of)(self.walk.tau, np.uint32(2**12))
        own = self.walk.problem.carry
        carry = own.functions if isinstance(own, UserState) else None
        return Fingerprint(self.settings(), self.options.key, self.walk, clock, carry, None)

    @cached_property
    def _most_queues(self) -> int:
        return self.cores_for() if self.options.cores else max(len(self.options.devices), 1)

    def _n_queues(self, count: int) -> int:
        """A core gets a queue only if that fills its slots."""
        most = self._most_queues
        return min(-(-count // self.plan.slots), most) if self.options.cores else most

    @cached_property
    def plan(self) -> Plan:
        """Queues come in few sizes, so that most numbers of walkers share a program."""
        options, method, is_cpu = self.options, self.method, self.options.on_cpu
        largest = (method.queue_coordinates if is_cpu else 2**25) // max(self.walk.x0.shape[-1], 4)
        per_device, size = -(-options.n_walkers // self._most_queues), 4096
        while size < per_device and 4 * size <= largest:
            size *= 4
        slots = min(max(size // 64, FEWEST_SLOTS), method.most_slots) if is_cpu else size // 4
        # See `Layout` for why a CPU's batch is no power of two.
        fitting = default_block_size(is_cpu, 1, cost.walker_bytes(self.stepper))
        slots = options.block_size or min(slots + 16 * is_cpu, fitting)
        if options.is_traced:  # a trace has no loop on the host, so one queue holds every walker
            size = -(-per_device // FEWEST_SLOTS) * FEWEST_SLOTS
        layout = Layout(0, () if options.cores else options.devices, 1, max(size, slots))
        return Plan(layout, slots, method.rounds, options.keep, self.walk.problem.carry is not None)

    def run_chunk(self, progress: Progress[PassageTotals]) -> float:
        plan, done, totals = self.plan, progress.walkers_done, progress.totals
        size = plan.layout.block_size
        if self.options.is_watched or self.options.cores:
            size = min(self._affordable(float(totals.moves) / done + 1 if totals else None), size)
        count = min(size * self._most_queues, self.options.n_walkers - done)
        outcome = self._run_queues(done, count)
        of_devices = _on_host(outcome.totals)
        if not is_traced(of_devices):
            of_devices = jax.tree.map(
                lambda a: a.astype(float if a.dtype.kind == "f" else int), of_devices
            )
        each = [jax.tree.map(lambda a, i=i: a[i], of_devices) for i in range(self._n_queues(count))]
        more = reduce(PassageTotals.merged, each)
        raise_if_lost(more.fates[Fate.LOST.value], self.walk.problem, self.walk.tau)
        progress.totals = totals.merged(more) if totals else more
        progress.add_results(self._rows(outcome.walkers, count), count)
        return progress.walkers_done / self.options.n_walkers

    def _affordable(self, moves: float | None) -> int:
        """The length of a queue that takes about a second, or several if nobody is watching."""
        options, slots = self.options, self.plan.slots
        functions = cost.function_steps(self.walk) / _STEPS_IN_A_MOVE
        work = self.method.moves_a_second * options.speedup / (1 + functions)
        work *= 1 if options.is_watched else _UNWATCHED_SECONDS
        if moves is None:
            guess = max(int(work / _FIRST_GUESS), slots)
            return min(guess, _FEWEST_TURNS * slots) if options.is_watched else guess
        # A short queue wastes time on its last walkers, so it may take a few seconds instead.
        return int(max(work / moves, np.clip(4 * work / moves, slots, _FEWEST_TURNS * slots)))

    def effort(self, count: int) -> Effort:
        """Run the first walkers, and return only what each cost."""
        return self._rows(self._run_queues(0, count).effort, count)

    def _run_queues(self, first: int, count: int) -> Outcome:
        """Share these walkers evenly among the devices or the cores."""
        plan, starts = self.plan, self.walk.x0
        layout, per_device = plan.layout, -(-count // self._n_queues(count))
        firsts = first + per_device * np.arange(self._n_queues(count))
        counts = np.clip(first + count - firsts, 0, per_device)
        shards = np.stack([firsts % 2**32, firsts // 2**32, counts], 1).astype(np.uint32)
        if starts.ndim == 2:
            rows = np.minimum(firsts[:, None] + np.arange(layout.block_size), first + count - 1)
            starts = starts[rows].swapaxes(1, 2)
        inputs = brought_to(layout.devices, (self.stepper, self.limits, self.options.key))
        if not self.options.cores:
            return run_loop(plan, *inputs, shards, starts)
        inputs = to_host_device(padded(inputs))
        queues = [
            (*inputs, shards[i : i + 1], starts[i : i + 1] if starts.ndim > 1 else starts)
            for i in range(len(shards))
        ]
        if len(queues) == 1:
            return run_loop(plan, *queues[0])
        program = run_loop.compiled(plan, *queues[0])
        outcomes = [*in_threads(lambda queue: gathered(program(*queue)), queues, len(queues))]
        return jax.tree.map(lambda *parts: np.concatenate(parts), *outcomes)

    def _rows(self, queues: Tree, count: int) -> Tree:
        """Join the devices' queues into one row for each walker, without the padding."""
        per_device = -(-count // self._n_queues(count))
        return jax.tree.map(
            lambda a: a[:, :per_device].reshape(-1, *a.shape[2:])[:count], _on_host(queues)
        )


def _on_host(tree: Tree) -> Tree:
    return tree if is_traced(tree) else gathered(tree)
