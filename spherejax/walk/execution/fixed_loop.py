"""The compiled loop of `simulate`: over devices, blocks of walkers, records and steps."""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from spherejax._core.checks import nan_unless
from spherejax._core.functions import Traced
from spherejax._xla.compiling import Reused, compiled_for_one_core
from spherejax._xla.loops import repeated, scan_first, scan_summarised
from spherejax._xla.reductions import batch_any
from spherejax._xla.scalarise import scalarised
from spherejax.spaces.base import Floats
from spherejax.walk.execution.layout import Layout
from spherejax.walk.execution.moments import Moments, over_moments, summarise
from spherejax.walk.execution.options import Keep
from spherejax.walk.execution.progress import Results
from spherejax.walk.steppers.fixed import FixedSteps, Snapshot, Walkers
from spherejax.walk.steppers.noise import Counter, Noise, add_to_counter

_FEW_ENTRIES = 16  # of a record. An accelerator then has room for several records of a block.


@dataclass(frozen=True)
class Plan:
    """The static part of a call. A record is taken before the first step and after `every`."""

    layout: Layout
    n_records: int
    every: int | None  # None if it is traced, so that any number of steps shares the program
    keep: Keep
    pauses: bool  # whether a later call may continue from where this one ends
    is_differentiated: bool = False  # if so, its loops have fixed lengths and it cannot end early
    gradient_block: int = 0  # the most walkers in a block once it is differentiated


class Outcome(NamedTuple):
    walkers: Results
    paused: Snapshot | None
    moments: list[Moments] | None  # of what was observed, with a row for each record
    lost: Array  # whether any walker has become NaN


class Shared(NamedTuple):
    """What every device is given whole."""

    stepper: FixedSteps
    observe: Traced | None
    key: Array
    steps: Array  # the index of the first step, and the steps between all records, or before each
    x0: Array | None  # if all walkers start from one point


def run_loop(
    plan: Plan,
    stepper: FixedSteps,
    observe: Traced | None,
    key: Array,
    start: Floats | Snapshot,
    shards: np.ndarray,
    steps: np.ndarray,
) -> Outcome:
    """Walk from one point, from a row for each walker, or from where an earlier call paused."""
    outcome = on_all_devices(
        plan, Shared(stepper, observe, key, cast(Array, steps), None), start, shards
    )
    if plan.layout.n_shards == 1:
        return outcome
    # XLA aborts the process if one CPU device waits a minute for another within a program.
    return _joined_afterwards(plan.layout, jax.block_until_ready(outcome))


@partial(compiled_for_one_core, static_argnums=0)
def on_all_devices(plan: Plan, shared: Shared, start: Array | Snapshot, shards: Array) -> Outcome:
    """With several devices the results are not joined yet, so that none waits for another."""
    layout, starts = plan.layout, None
    if not isinstance(start, Snapshot) and start.ndim == 1:
        shared = shared._replace(x0=start[:, None])
    else:
        starts = jax.tree.map(layout.to_blocks, start)
    outcome = layout.across_devices(partial(_on_device, plan))(shared, (shards, starts))
    return outcome if layout.n_shards > 1 else _joined(layout, outcome)


def _joined(layout: Layout, outcome: Outcome) -> Outcome:
    lost = outcome.lost.any()

    def merge_devices(stacked: Moments) -> Moments:
        total, count = jax.tree.map(lambda a: a[0], stacked), 0.0
        counts = layout.shard_counts()
        for i in range(1, layout.n_shards):
            count += counts[i - 1]
            total = total.merged(count, Moments(*(a[i] for a in stacked)), float(counts[i]))
        # A comparison in `observe` can hide a NaN, so a lost walker makes every mean NaN.
        return total._replace(
            mean=nan_unless(~lost, total.mean), unit=nan_unless(~lost, total.unit)
        )

    walkers, paused = jax.tree.map(layout.from_blocks, (outcome.walkers, outcome.paused))
    if "paths" in walkers:
        walkers["paths"] = jnp.swapaxes(walkers["paths"], 0, 1)
    return Outcome(walkers, paused, over_moments(merge_devices, outcome.moments), lost)


_joined_afterwards = Reused(_joined, 0)


def _on_device(plan: Plan, shared: Shared, own: tuple[Array, Array | Snapshot | None]) -> Outcome:
    ((low, high, full_blocks, rest),), starts = own
    stepper, size = shared.stepper, plan.layout.block_size
    dtype, slots = stepper.clock.taus.dtype, jnp.arange(size, dtype=jnp.uint32)

    # Under `grad`, blocks and steps are recomputed, so memory holds one block's positions.
    @partial(jax.checkpoint, prevent_cse=False)
    def run_block(first_walker: Counter, count: Array, start: Array | Snapshot | None) -> Outcome:
        noise = Noise(shared.key, add_to_counter(first_walker, slots), shared.steps[0], dtype)
        start = shared.x0 if start is None else start
        assert start is not None
        state = (
            stepper.resume(start, noise)
            if isinstance(start, Snapshot)
            else scalarised(lambda: stepper.init(start, noise), size, plan.is_differentiated)()
        )
        return _walk_block(plan, shared, state, noise, slots < count, count.astype(dtype))

    def next_block(totals: _Totals, start: Array | Snapshot | None) -> tuple[_Totals, Outcome]:
        block = totals.blocks
        count = jnp.where(block < full_blocks, size, jnp.where(block == full_blocks, rest, 0))
        outcome = run_block(totals.next_walker, count, start)
        before, added = block.astype(dtype) * size, count.astype(dtype)
        moments = over_moments(
            lambda a, b: a.merged(before, b, added), totals.moments, outcome.moments
        )
        next_walker = add_to_counter(totals.next_walker, size)
        totals = _Totals(block + 1, next_walker, moments, totals.lost | outcome.lost)
        return totals, outcome._replace(moments=None)

    like = jax.eval_shape(run_block, (low, high), rest, jax.tree.map(lambda a: a[0], starts))
    zeros = jax.tree.map(jnp.zeros_like, (like.moments, like.lost))
    totals = _Totals(jnp.zeros((), jnp.uint32), (low, high), *zeros)
    if plan.is_differentiated or plan.layout.blocks == 1:
        totals, blocks = lax.scan(next_block, totals, starts, plan.layout.blocks)
    else:
        used, rows = full_blocks + (rest > 0), like._replace(moments=None)
        totals, blocks = scan_first(used, next_block, totals, starts, rows, plan.layout.blocks)
    moments, lost = jax.tree.map(lambda a: a[None], (totals.moments, totals.lost))
    return blocks._replace(moments=moments, lost=lost)


class _Totals(NamedTuple):
    """The sums over the blocks that a device has finished."""

    blocks: Array
    next_walker: Counter
    moments: list[Moments] | None
    lost: Array


_Loop = tuple[Walkers, Array]  # with the number of steps taken


def _is_small(observe: Traced) -> bool:
    """A histogram counts as one entry, since a walker has only the index of its bin."""
    return sum(leaf.size for leaf in jax.tree.leaves(observe.result)) <= _FEW_ENTRIES


def _walk_block(
    plan: Plan, shared: Shared, start: Walkers, noise: Noise, real: Array, count: Array
) -> Outcome:
    """`real` marks the `count` walkers of the block that are not padding."""
    stepper, observe, scheme = shared.stepper, shared.observe, shared.stepper.scheme
    gaps = shared.steps[1:] if len(shared.steps) > 2 else None
    differentiable = plan.is_differentiated
    results = scalarised(lambda state: stepper.results(state, noise), len(real), differentiable)

    def one_step(state: Walkers, index: Array) -> Walkers:
        return stepper.step(state, noise._replace(step=index), stepper.clock.tau(index))

    @partial(jax.checkpoint, prevent_cse=False)
    def step(loop: _Loop) -> _Loop:
        return scalarised(one_step, len(real), differentiable)(*loop), loop[1] + 1

    def any_alive(loop: _Loop) -> Array:
        return batch_any(real & loop[0].motion.alive)

    def look(state: Walkers, steps: Array) -> tuple[object, Array | None]:
        seen = stepper.observed(observe, state, noise._replace(step=steps))
        return seen, results(state)["positions"] if plan.keep is Keep.PATHS else None

    def record(row: tuple[object, Array | None]) -> tuple[list[Moments] | None, Array | None]:
        return summarise(row[0], real, count), row[1]

    def to_next_record(loop: _Loop, gap: Array | None = None) -> tuple[_Loop, Any]:
        every = plan.every or (shared.steps[1] if gap is None else gap)
        goes_on = any_alive if scheme.problem.loses_mass and not plan.is_differentiated else None
        if plan.every == 1 and goes_on is None:
            state, _steps = step(loop)
        else:
            state, _steps = repeated(step, loop, every, goes_on, scheme.is_light)
        loop = state, loop[1] + every  # even if all were absorbed earlier
        return loop, look(*loop)

    def recorded(loop: _Loop, gap: Array | None) -> tuple[_Loop, object]:
        loop, row = to_next_record(loop, gap)
        return loop, record(row)

    first, loop = record(look(start, noise.step)), (start, noise.step)
    is_short = plan.every == 1 and scheme.is_light and not plan.is_differentiated
    if is_short and observe is not None and _is_small(observe):
        (state, _), later = scan_summarised(to_next_record, record, loop, plan.n_records)
    else:
        (state, _), later = lax.scan(recorded, loop, gaps, plan.n_records)
    moments, paths = jax.tree.map(lambda a, b: jnp.concatenate([a[None], b]), first, later)

    walkers = {} if plan.keep is Keep.NONE else {"carry": state.carry, **results(state)}
    if paths is not None:
        walkers["paths"] = paths
    paused = stepper.pause(state) if plan.pauses else None
    walkers, paused = jax.tree.map(lambda a: jnp.moveaxis(a, -1, 0), (walkers, paused))
    lost = (real & ~jnp.isfinite(scheme.geometry.points(state.motion.position).sum(0))).any()
    return Outcome(walkers, paused, moments, lost)
