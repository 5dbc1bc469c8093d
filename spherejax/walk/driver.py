"""The one loop: over devices, over blocks of walkers, over records, over steps."""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from spherejax.walk.layout import Layout
from spherejax.walk.moments import Moments, over_moments, summarise
from spherejax.walk.noise import Noise, add_to_counter
from spherejax.walk.step import Dynamics, State


@dataclass(frozen=True)
class Plan:
    """The static part of a call. A record is taken before the first step and after `every`."""

    layout: Layout
    n_steps: int
    every: int
    keep: str
    resumable: bool = False


class Outcome(NamedTuple):
    walkers: dict[str, Any]  # one row a walker; with `resumable`, the whole state too
    moments: Any  # of what was observed, one row a record
    trouble: dict[str, Any]  # the worst over all walkers


@partial(jax.jit, static_argnames="plan")
def drive(
    plan: Plan,
    dynamics: Dynamics,
    observe: Any,
    key: Array,
    shards: Array,
    first_step: Array,
    start: Array | State,
) -> Outcome:
    """Walk from one point, from one a walker, or from the state that an earlier call left."""
    layout = plan.layout
    alone = not isinstance(start, State) and start.ndim == 1
    shared = dynamics, observe, key, first_step, start[:, None] if alone else None  # type: ignore[call-overload]
    dealt = shards, None if alone else jax.tree.map(layout.to_blocks, start)
    walkers, moments, trouble = layout.across_devices(partial(_on_device, plan))(shared, dealt)

    def merge_devices(stacked: Moments) -> Moments:
        total, count = jax.tree.map(lambda a: a[0], stacked), 0.0
        counts = layout.shard_counts()
        for i in range(1, layout.n_shards):
            count += counts[i - 1]
            total = total.merged(count, Moments(*(a[i] for a in stacked)), float(counts[i]))
        return total

    walkers = jax.tree.map(layout.from_blocks, walkers)
    if "paths" in walkers:
        walkers["paths"] = jnp.swapaxes(walkers["paths"], 0, 1)
    return Outcome(walkers, over_moments(merge_devices, moments), jax.tree.map(jnp.max, trouble))


def _on_device(plan: Plan, shared: Any, dealt: Any) -> Outcome:
    dynamics, observe, key, first_step, common_start = shared
    ((low, high, full_blocks, rest),), starts = dealt
    size, dtype = plan.layout.block_size, dynamics.mover.tau.dtype
    lanes = jnp.arange(size, dtype=jnp.uint32)

    # Under `grad`, blocks and steps are recomputed, so memory holds one block's positions.
    @partial(jax.checkpoint, prevent_cse=False)
    def run_block(first_walker: tuple[Array, Array], count: Array, start: Any) -> Outcome:
        noise = Noise(key, add_to_counter(first_walker, lanes), first_step, dtype)
        start = common_start if start is None else start
        state = start if isinstance(start, State) else dynamics.start(start, size)
        return _walk_block(
            plan, dynamics, observe, state, noise, lanes < count, count.astype(dtype)
        )

    def next_block(progress: Any, start: Any) -> tuple[Any, Any]:
        block, first_walker, moments, trouble = progress
        count = jnp.where(block < full_blocks, size, jnp.where(block == full_blocks, rest, 0))
        outcome = run_block(first_walker, count, start)
        before, added = block.astype(dtype) * size, count.astype(dtype)
        moments = over_moments(lambda a, b: a.merged(before, b, added), moments, outcome.moments)
        trouble = jax.tree.map(jnp.maximum, trouble, outcome.trouble)
        return (block + 1, add_to_counter(first_walker, size), moments, trouble), outcome.walkers

    one_start = jax.tree.map(lambda a: a[0], starts)
    like = jax.eval_shape(run_block, (low, high), rest, one_start)
    zeros = jax.tree.map(jnp.zeros_like, (like.moments, like.trouble))
    progress = jnp.zeros((), jnp.uint32), (low, high), *zeros
    (_, _, *totals), walkers = lax.scan(next_block, progress, starts, plan.layout.blocks)
    return Outcome(walkers, *jax.tree.map(lambda a: a[None], totals))


def _walk_block(
    plan: Plan,
    dynamics: Dynamics,
    observe: Any,
    state: State,
    noise: Noise,
    real: Array,
    count: Array,
) -> Outcome:
    mover, start = dynamics.mover, state

    def record(state: State, steps: Array) -> tuple[Any, Array | None]:
        seen = None if observe is None else dynamics.each(observe, state, steps)
        path = mover.results(dynamics.resting_place(state)) if plan.keep == "paths" else {}
        return summarise(seen, real, count), path.get("positions")

    @partial(jax.checkpoint, prevent_cse=False)
    def step(walk: tuple[State, Array], _: None) -> tuple[tuple[State, Array], None]:
        return (dynamics.step(walk[0], noise._replace(step=walk[1])), walk[1] + 1), None

    def stretch(walk: tuple[State, Array], _: None) -> tuple[tuple[State, Array], Any]:
        walk, _ = step(walk, None) if plan.every == 1 else lax.scan(step, walk, None, plan.every)
        return walk, record(*walk)

    first = record(state, noise.step)
    (state, _), later = lax.scan(stretch, (state, noise.step), None, plan.n_steps // plan.every)
    moments, paths = jax.tree.map(lambda a, b: jnp.concatenate([a[None], b]), first, later)

    walkers: dict[str, Any] = {"state": state} if plan.resumable else {}
    if plan.keep != "none":
        walkers |= mover.results(dynamics.resting_place(state))
        hit_times = dynamics.hit_times(state, noise._replace(step=jnp.zeros_like(noise.step)))
        walkers |= {"carry": state.carry, "hit_times": hit_times}
    if paths is not None:
        walkers["paths"] = paths
    trouble = {"lost": (real & ~jnp.isfinite(mover.points(state.place).sum(0))).any()}
    ends = jax.tree.map(lambda *a: jnp.concatenate(a, -1), start.place, state.place)
    if (strain := mover.strain(ends)) is not None:
        trouble["strain"] = jnp.where(jnp.tile(real, 2), lax.stop_gradient(strain), 0).max()
    return Outcome(jax.tree.map(lambda a: jnp.moveaxis(a, -1, 0), walkers), moments, trouble)
