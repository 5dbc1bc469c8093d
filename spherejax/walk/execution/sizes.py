"""How large the blocks, tasks and chunks of `simulate` are, from what a step costs.

A block is stepped together, a task is one call on one core, and a chunk is what the host waits for.
"""

import math
from dataclasses import dataclass
from functools import cached_property

from spherejax._core.functions import Traced
from spherejax.walk.definition import Walk
from spherejax.walk.execution import cost
from spherejax.walk.execution.layout import Layout, default_block_size
from spherejax.walk.execution.memory import CHUNK_BYTES
from spherejax.walk.execution.options import Keep, Options
from spherejax.walk.execution.records import entries_per_record, records_at_once
from spherejax.walk.walker import Carry

_WORK = 2**29  # the coordinate updates that take a core of a CPU about a second
_FEWEST_WALKERS = 2**13
_UNWATCHED = 16  # times as much work, if nothing is reported or saved: pausing needs more programs
_WORTH_THREADS = 1 / 256  # of a second's work
# Under the user's jit, XLA shares each loop among the cores, which pays only if the loop is long.
_TRACED_BLOCKS = 8


@dataclass(frozen=True)
class Sizes:
    walk: Walk
    options: Options
    carry: Carry | None
    observe: Traced | None
    cores: int  # the threads to use, at least 1

    @cached_property
    def block(self) -> int:
        times = _TRACED_BLOCKS if self.options.is_traced else 1
        return self._block_within(0, times)

    def gradient_block(self, n_steps: int) -> int:
        """Reverse mode keeps the state of a block after each of its steps."""
        return self._block_within(n_steps * (2 * self._point_bytes + self._carry_bytes), 2)

    def for_tasks(
        self, n_walkers: int, n_steps: int, n_records: int, has_starts: bool
    ) -> tuple[Layout, int, int]:
        """The layout of a task, the number of threads, and the most walkers in a task."""
        most = self._work / max(n_steps, 1)
        cores = self.cores if n_walkers > _WORTH_THREADS * most else 1
        row_bytes = self.row_bytes(n_records) + (self._point_bytes + self._carry_bytes) * has_starts
        return Layout.of_tasks(n_walkers, cores, self.block, row_bytes), cores, math.ceil(most)

    def group(self, n_steps: int, n_records: int) -> int:
        """How many walkers take all their steps before others start."""
        options, work = self.options, self._chunk_work
        if self._stops_between_tasks and self.span(options.n_walkers) >= n_steps:
            fits = n_records <= self.most_records(options.n_walkers)
            return (
                options.n_walkers if fits else min(options.n_walkers, _FEWEST_WALKERS * self.cores)
            )
        fewest = _FEWEST_WALKERS * self.cores if options.on_cpu else 8 * cost.IDLE_BELOW
        fitting = max(CHUNK_BYTES // max(self.row_bytes(n_records), 1), fewest)
        groups = -(-options.n_walkers // min(max(work // n_steps, min(fewest, work)), fitting))
        # Groups of equal size share one compiled program.
        tried = range(groups, min(2 * groups, groups + 1000))
        equal = (count for count in tried if options.n_walkers % count == 0)
        return -(-options.n_walkers // next(equal, groups))

    def span(self, n_walkers: int) -> int:
        """The most steps of a group in one chunk."""
        busy = self._at_once(n_walkers) if self._stops_between_tasks else n_walkers
        return max(self._chunk_work // max(busy, 1 if self.options.on_cpu else cost.IDLE_BELOW), 1)

    def most_records(self, n_walkers: int) -> int:
        """The compiled loop holds several copies of a chunk's records."""
        most = 2**32 if self.observe is None else records_at_once(entries_per_record(self.observe))
        if self.options.keep is Keep.PATHS:
            most = min(most, CHUNK_BYTES // (max(self._at_once(n_walkers), 64) * self._point_bytes))
        return max(most, 1)

    def row_bytes(self, n_records: int) -> int:
        """Roughly the size of one walker's results."""
        rows = self.options.keep.rows(n_records)
        row = self._point_bytes + 2 * self.walk.dtype.itemsize
        return rows * row + self._carry_bytes * (rows > 0)

    @property
    def _carry_bytes(self) -> int:
        own = self.walk.problem.carry
        leaves = self.carry.update.result if self.carry else own.example.leaves if own else []
        return sum(leaf.size * leaf.dtype.itemsize for leaf in leaves)

    def _at_once(self, n_walkers: int) -> int:
        return min(n_walkers, self.block * self.cores) if self.options.cores else n_walkers

    @property
    def _stops_between_tasks(self) -> bool:
        """Whether only Ctrl-C needs the host. It then waits for one task, not for a chunk."""
        return self.options.cores > 0 and not self.options.is_watched

    @property
    def _point_bytes(self) -> int:
        return self.walk.x0.shape[-1] * self.walk.dtype.itemsize

    @cached_property
    def _work(self) -> int:
        """The steps of single walkers that take a core or a device about a second."""
        step = self.walk.x0.shape[-1] * cost.free_steps(self.walk, self.carry, self.observe)
        return math.ceil(_WORK * self.options.speedup / step)

    @property
    def _chunk_work(self) -> int:
        return self._work * self.cores * (1 if self.options.is_watched else _UNWATCHED)

    def _block_within(self, kept_bytes: float, times: int) -> int:
        options, width = self.options, self.walk.x0.shape[-1]
        n_bytes = kept_bytes + cost.walker_bytes(self.walk.problem, self.carry, self.observe)
        return options.block_size or default_block_size(options.on_cpu, width, n_bytes, times)
