"""The one loop: over devices, over blocks of walkers, over records, over steps."""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from spherejax._xla.loops import repeated
from spherejax._xla.scalarise import scalarised
from spherejax.walk.machinery.layout import Layout
from spherejax.walk.machinery.moments import Moments, any_of, over_moments, summarise
from spherejax.walk.physics.noise import Noise, add_to_counter
from spherejax.walk.physics.step import NEVER, Dynamics, State


@dataclass(frozen=True)
class Plan:
    """The static part of a call. A record is taken before the first step and after `every`."""

    layout: Layout
    n_records: int
    every: int | None  # None if it is traced, so that any number of steps shares the program
    keep: str
    resumable: bool = False


class Outcome(NamedTuple):
    walkers: dict[str, Any]  # one row a walker; with `resumable`, the whole state too
    moments: Any  # of what was observed, one row a record
    lost: Any  # whether any walker has turned NaN


@partial(jax.jit, static_argnames="plan")
def _walk(
    plan: Plan,
    dynamics: Dynamics,
    observe: Any,
    key: Array,
    shards: Array,
    steps: Array,
    start: Array | State,
) -> Outcome:
    """Walk from one point, from one a walker, or from the state that an earlier call left.

    `steps` holds the first step, and the steps between records. The results are still those of each
    device, and no device waits for another.
    """
    layout = plan.layout
    alone = not isinstance(start, State) and start.ndim == 1
    shared = dynamics, observe, key, steps, start[:, None] if alone else None  # type: ignore[call-overload]
    dealt = shards, None if alone else jax.tree.map(layout.to_blocks, start)
    outcome = layout.across_devices(partial(_on_device, plan))(shared, dealt)
    return outcome if layout.n_shards > 1 else _joined(layout, outcome)


def drive(plan: Plan, *arguments: Any) -> Outcome:
    """`_walk`, with the results of all the devices joined."""
    outcome = _walk(plan, *arguments)
    if plan.layout.n_shards == 1:
        return outcome
    # XLA aborts the process if one CPU device waits a minute for another within a program.
    return _joined(plan.layout, jax.block_until_ready(outcome))


@partial(jax.jit, static_argnames="layout")
def _joined(layout: Layout, outcome: Outcome) -> Outcome:
    def merge_devices(stacked: Moments) -> Moments:
        total, count = jax.tree.map(lambda a: a[0], stacked), 0.0
        counts = layout.shard_counts()
        for i in range(1, layout.n_shards):
            count += counts[i - 1]
            total = total.merged(count, Moments(*(a[i] for a in stacked)), float(counts[i]))
        return total

    walkers = jax.tree.map(layout.from_blocks, outcome.walkers)
    if "paths" in walkers:
        walkers["paths"] = jnp.swapaxes(walkers["paths"], 0, 1)
    return Outcome(walkers, over_moments(merge_devices, outcome.moments), outcome.lost.any())


def _on_device(plan: Plan, shared: Any, dealt: Any) -> Outcome:
    dynamics, observe, key, (first_step, every), common_start = shared
    ((low, high, full_blocks, rest),), starts = dealt
    size, dtype = plan.layout.block_size, dynamics.clock.taus.dtype
    lanes = jnp.arange(size, dtype=jnp.uint32)

    # Under `grad`, blocks and steps are recomputed, so memory holds one block's positions.
    @partial(jax.checkpoint, prevent_cse=False)
    def run_block(first_walker: tuple[Array, Array], count: Array, start: Any) -> Outcome:
        noise = Noise(key, add_to_counter(first_walker, lanes), first_step, dtype)
        start = common_start if start is None else start
        state = start if isinstance(start, State) else dynamics.start(start, size, noise)
        if dynamics.carry is not None:  # a checkpoint may have widened its types
            state = state._replace(carry=dynamics.fitted(state.carry))
        return _walk_block(
            plan, dynamics, observe, state, noise, every, lanes < count, count.astype(dtype)
        )

    def next_block(progress: Any, start: Any) -> tuple[Any, Any]:
        block, first_walker, moments, lost = progress
        count = jnp.where(block < full_blocks, size, jnp.where(block == full_blocks, rest, 0))
        outcome = run_block(first_walker, count, start)
        before, added = block.astype(dtype) * size, count.astype(dtype)
        moments = over_moments(lambda a, b: a.merged(before, b, added), moments, outcome.moments)
        lost |= outcome.lost
        return (block + 1, add_to_counter(first_walker, size), moments, lost), outcome.walkers

    one_start = jax.tree.map(lambda a: a[0], starts)
    like = jax.eval_shape(run_block, (low, high), rest, one_start)
    zeros = jax.tree.map(jnp.zeros_like, (like.moments, like.lost))
    progress = jnp.zeros((), jnp.uint32), (low, high), *zeros
    (_, _, *totals), walkers = lax.scan(next_block, progress, starts, plan.layout.blocks)
    return Outcome(walkers, *jax.tree.map(lambda a: a[None], totals))


def _walk_block(
    plan: Plan,
    dynamics: Dynamics,
    observe: Any,
    state: State,
    noise: Noise,
    every: Array,
    real: Array,
    count: Array,
) -> Outcome:
    mover = dynamics.mover
    # What a walker carries has a gradient, even where its path has none.
    differentiable = dynamics.is_differentiable or dynamics.carry is not None
    quick = partial(scalarised, lanes=len(real), differentiable=differentiable)

    def record(state: State, steps: Array) -> tuple[Any, Array | None]:
        seen = (
            None if observe is None else dynamics.each(observe, state, noise._replace(step=steps))
        )
        path = quick(results)(state) if plan.keep == "paths" else {}
        return summarise(seen, real, count), path.get("positions")

    def any_alive(walk: tuple[State, Array]) -> Array:
        return any_of(real & (walk[0].hit_step == NEVER))

    @partial(jax.checkpoint, prevent_cse=False)
    def step(walk: tuple[State, Array]) -> tuple[State, Array]:
        once = quick(lambda state, i: dynamics.step(state, noise._replace(step=i)))
        return once(*walk), walk[1] + 1

    def stretch(walk: tuple[State, Array], _: None) -> tuple[tuple[State, Array], Any]:
        count = every if plan.every is None else plan.every
        once, needed = step, None if dynamics.absorb is None else any_alive
        if needed and differentiable and plan.every is not None:  # a loop of known length
            once, needed = lambda now: lax.cond(any_alive(now), step, lambda w: w, now), None
        if plan.every == 1 and needed is None:
            state = once(walk)[0]
        else:
            state = repeated(once, walk, count, needed, dynamics.is_light)[0]
        walk = state, walk[1] + count
        return walk, record(*walk)

    def results(state: State) -> dict[str, Array]:
        return mover.results(dynamics.resting_place(state, noise)) | dynamics.hits(state, noise)

    first = record(state, noise.step)
    (state, _), later = lax.scan(stretch, (state, noise.step), None, plan.n_records)
    moments, paths = jax.tree.map(lambda a, b: jnp.concatenate([a[None], b]), first, later)

    walkers: dict[str, Any] = {"state": state} if plan.resumable else {}
    if plan.keep != "none":
        walkers |= {"carry": state.carry, **quick(results)(state)}
    if paths is not None:
        walkers["paths"] = paths
    lost = (real & ~jnp.isfinite(mover.points(state.place).sum(0))).any()
    return Outcome(jax.tree.map(lambda a: jnp.moveaxis(a, -1, 0), walkers), moments, lost)
