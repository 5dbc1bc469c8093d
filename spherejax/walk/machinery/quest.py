"""A first passage that is ready to run, one queue a device at a time."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from spherejax._core.checks import is_traced
from spherejax.walk.machinery.job import brought_to
from spherejax.walk.machinery.layout import Layout, gathered, platform_of
from spherejax.walk.machinery.pieces import Tally
from spherejax.walk.machinery.queue import FATES, Limits, Plan, Totals, serve
from spherejax.walk.physics.seekers import Jumps, Steps

SCOUTS = 256
_MOVES = {Jumps: 2**24, Steps: 2**22}  # on one CPU device, in about a second
_FEWEST_TURNS = 32  # walkers a lane, so that the slowest of a queue holds up little


@dataclass(frozen=True)
class Quest:
    key: Array  # two words
    x0: Any
    n_walkers: int
    way: Jumps | Steps
    limits: Limits
    plan: Plan

    def run(self, first: int, count: int) -> tuple[dict[str, Any], Totals]:
        """These walkers, shared evenly among the devices. The results are still on those."""
        layout = self.plan.layout
        share = -(-count // layout.n_shards)
        firsts = first + share * np.arange(layout.n_shards)
        counts = np.clip(first + count - firsts, 0, share)
        shards = np.stack([firsts % 2**32, firsts // 2**32, counts], 1).astype(np.uint32)
        starts = self.x0
        if starts.ndim == 2:
            rows = np.minimum(firsts[:, None] + np.arange(layout.block_size), first + count - 1)
            starts = starts[rows].swapaxes(1, 2)
        inputs = brought_to(layout.devices, (self.way, self.limits, self.key))
        return serve(self.plan, *inputs, shards, starts)

    def collect(
        self, first: int, count: int, names: tuple[str, ...]
    ) -> tuple[dict[str, Any], Totals]:
        """On the host, unless they are traced: these results a walker, and the totals."""
        walkers, totals = self.run(first, count)
        walkers = {name: walkers[name] for name in names if name in walkers}
        if not is_traced(totals):
            walkers, totals = gathered((walkers, totals))
            totals = jax.tree.map(lambda a: a.astype(float if a.dtype.kind == "f" else int), totals)
        shards = range(self.plan.layout.n_shards)
        share = -(-count // len(shards))
        rows = {name: a[:, :share].reshape(-1, *a.shape[2:])[:count] for name, a in walkers.items()}
        return rows, reduce(merged, (jax.tree.map(lambda a, i=i: a[i], totals) for i in shards))


def plan_for(
    n_walkers: int, width: int, way: type, devices: tuple[Any, ...], lanes: int | None, keep: str
) -> Plan:
    """Queues come in few sizes, so that most numbers of walkers share a program."""
    on_cpu, jumps = platform_of(devices) == "cpu", way is Jumps
    largest = (2**25 if not on_cpu else 2**20 if jumps else 2**18) // max(width, 4)
    share, size = -(-n_walkers // max(len(devices), 1)), 4096
    while size < share and 4 * size <= largest:
        size *= 4
    if lanes is None:
        lanes = min(max(size // 64, SCOUTS), 2048 if jumps else 512) if on_cpu else size // 4
    return Plan(Layout(0, devices, 1, max(size, lanes)), lanes, 8 if jumps else 32, keep)


def merged(first: Totals, second: Totals) -> Totals:
    counts = (part.fates[0].astype(part.times.mean.dtype) for part in (first, second))
    times = first.times.merged(next(counts), second.times, next(counts))
    return Totals(times, *(a + b for a, b in zip(first[1:], second[1:], strict=True)))


def run_quest(
    quest: Quest, tally: Tally, after_each: Callable[[Tally, float], None] | None
) -> tuple[dict[str, Any], Totals]:
    """Continue from `tally`. If anyone is watching, each piece takes about a second."""
    layout, names = quest.plan.layout, ("times", "region", "positions", "faces", "barycentric")
    while (done := tally.walkers_done) < quest.n_walkers:
        totals, size = tally.moments and Totals(*tally.moments), layout.block_size
        if after_each is not None:
            work = _MOVES[type(quest.way)] * (1 if platform_of(layout.devices) == "cpu" else 64)
            affordable = int(work * done / (totals.moves + done)) if totals else 0
            size = min(max(affordable, _FEWEST_TURNS * quest.plan.lanes), size)
        count = min(size * layout.n_shards, quest.n_walkers - done)
        walkers, more = quest.collect(done, count, names)
        tally.results += [walkers] if walkers else []
        tally.moments = tuple(merged(totals, more) if totals else more)
        tally.walkers_done += count
        if not is_traced(more) and more.fates[FATES.index("lost")]:
            break
        if after_each is not None:
            after_each(tally, tally.walkers_done / quest.n_walkers)
    xp = jnp if is_traced(tally.results) else np
    parts = tally.results or [{}]
    return jax.tree.map(lambda *arrays: xp.concatenate(arrays), *parts), Totals(*tally.moments)
