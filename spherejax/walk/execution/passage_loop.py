"""The compiled loop of `first_passage`: a batch whose slots are refilled from a queue."""

from dataclasses import dataclass
from enum import IntEnum
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from spherejax._core import components
from spherejax._xla.barriers import fusion_barrier
from spherejax._xla.compiling import compiled_for_one_core
from spherejax._xla.indexing import put_last, take, take_last
from spherejax._xla.platforms import by_platform
from spherejax._xla.scalarise import scalarised
from spherejax.spaces.base import Floats
from spherejax.walk.execution.layout import Layout
from spherejax.walk.execution.moments import PassageTotals, summarise
from spherejax.walk.execution.options import Keep
from spherejax.walk.execution.progress import Results
from spherejax.walk.steppers.noise import Noise, add_to_counter
from spherejax.walk.steppers.passage import Batch, PassageStepper

_ROUNDS_ON_ACCELERATORS = 32  # there the host waits for each refill


class Fate(IntEnum):
    """How a walker ended. Checkpoints store a count for each, in this order."""

    ARRIVED = 0
    LOST = 1
    TIMED_OUT = 2
    ESCAPED = 3
    CUT_OFF = 4
    GAVE_UP = 5
    DECAYED = 6  # it has a count only in a walk with decay


_SEARCHING = len(Fate)


@dataclass(frozen=True)
class Plan:
    """The static part of a call. Each device has one block of the layout as its queue."""

    layout: Layout
    slots: int  # the walkers that move together
    rounds: int  # the moves between two refills
    keep: Keep
    has_carry: bool


class Limits(NamedTuple):
    """When a walker that has not arrived ends."""

    time: Floats
    moves: np.uint32
    cut_off: Array | None  # for each face of a mesh, whether no target can be reached from it


class Effort(NamedTuple):
    """What each walker cost. Pilot runs read it, and it adds little to a call."""

    fate: Array
    moves: Array
    elapsed: Array


class Outcome(NamedTuple):
    walkers: Results
    effort: Effort
    totals: PassageTotals


@partial(compiled_for_one_core, static_argnums=0)
def run_loop(
    plan: Plan, stepper: PassageStepper, limits: Limits, key: Array, shards: Array, starts: Array
) -> Outcome:
    """Each device has a row of the results, and of `shards`: its first walker and its count.

    `starts` is one point, or for each device an array with a column for each walker.
    """
    common, own = (starts, None) if starts.ndim == 1 else (None, starts)
    on_each = plan.layout.across_devices(partial(_on_device, plan))
    return on_each((stepper, limits, key, common), (shards, own))


def _on_device(
    plan: Plan,
    shared: tuple[PassageStepper[Batch], Limits, Array, Array],
    own: tuple[Array, Array | None],
) -> Outcome:
    (stepper, limits, key, common_start), (((low, high, count),), own_starts) = shared, own
    size, count = plan.layout.block_size, count.astype(jnp.int32)
    starts = common_start[:, None] if own_starts is None else own_starts[0]

    def noise_of(index: Array, step: Array) -> Noise:
        return Noise(key, add_to_counter((low, high), index), step, starts.dtype)

    def move_and_refill(loop: tuple[Batch, Array, Array]) -> tuple[Batch, Array, Array]:
        """`index` holds the walker in each slot, and `waiting` the first that has had none."""
        queue, index, waiting = loop

        def is_searching(state: Batch) -> Array:
            return (index < count) & (_fate(stepper, limits, state) == _SEARCHING)

        def move(state: Batch) -> Batch:
            size = jnp.where(is_searching(state), stepper.step_size(state), 0)
            return stepper.step(state, noise_of(index, state.moves), size)

        once = jax.jit(scalarised(move, plan.slots))
        cpu, other = (
            partial(lax.fori_loop, 0, rounds, lambda _, now: once(now))
            for rounds in (plan.rounds, _ROUNDS_ON_ACCELERATORS)
        )
        batch = jax.tree.map(partial(take_last, jnp.minimum(index, size - 1)), queue)
        batch = by_platform(batch, cpu=cpu, other=other)
        queue = jax.tree.map(partial(put_last, index), queue, batch)
        free = (index < count) & ~is_searching(batch)
        ranks = jnp.cumsum(free, dtype=jnp.int32)
        return queue, jnp.where(free, waiting + ranks - 1, index), waiting + ranks[-1]

    everyone, zero = jnp.arange(size, dtype=jnp.int32), jnp.zeros((), jnp.uint32)
    # Walkers that share a start are all alike there, unless each has a carry of its own.
    at_start = noise_of(everyone if plan.has_carry else everyone[: starts.shape[1]], zero)
    queue = scalarised(lambda: stepper.init(starts, at_start), size)()
    loop = components.broadcast(queue, size), everyone[: plan.slots], jnp.int32(plan.slots)
    queue = lax.while_loop(lambda now: now[2] < count + plan.slots, move_and_refill, loop)[0]
    finish = partial(_outcome, plan, stepper, limits, queue, noise_of(everyone, zero))
    outcome = scalarised(finish, size)(everyone < count)
    return jax.tree.map(lambda a: a[None], outcome)


def _fate(stepper: PassageStepper[Batch], limits: Limits, state: Batch) -> Array:
    ends = {
        Fate.GAVE_UP: state.moves >= limits.moves,
        Fate.ESCAPED: stepper.geometry.has_escaped(state.position),
        Fate.TIMED_OUT: state.time > limits.time,
        Fate.CUT_OFF: limits.cut_off is not None and take(limits.cut_off, state.position.face),
        Fate.ARRIVED: stepper.has_arrived(state),
        Fate.DECAYED: stepper.was_removed(state),
        Fate.LOST: jnp.isnan(state.bound),
    }
    fate = jnp.full(state.bound.shape, _SEARCHING, jnp.int32)
    for end, holds in ends.items():  # the later overrule the earlier
        fate = fate if holds is None else jnp.where(holds, end.value, fate)
    return fate


def _outcome(
    plan: Plan,
    stepper: PassageStepper[Batch],
    limits: Limits,
    queue: Batch,
    noise: Noise,
    real: Array,
) -> Outcome:
    geometry, trap, fate = stepper.geometry, stepper.trap, _fate(stepper, limits, queue)
    arrival = fusion_barrier(lambda: stepper.arrival(queue, noise))
    time, dtype = arrival.time, arrival.time.dtype
    has_ended = (fate == Fate.ARRIVED.value) | (fate == Fate.DECAYED.value)
    fate = jnp.where(has_ended & (time > limits.time), Fate.TIMED_OUT.value, fate)
    counted = [*Fate][: Fate.DECAYED if stepper.was_removed(queue) is None else None]
    arrived = real & (fate == Fate.ARRIVED.value)
    region = jnp.where(arrived, trap.index_hit(geometry, queue.position, arrival.position), -1)
    totals = PassageTotals(
        times=summarise(jnp.where(arrived, time, 0), arrived, arrived.sum().astype(dtype)),
        fates=jnp.stack([(real & (fate == each.value)).sum(dtype=jnp.int32) for each in counted]),
        regions=_counts(region, trap.region._count),
        moves=jnp.where(real, queue.moves, 0).sum(dtype=dtype),
    )
    walkers: Results = {}
    if plan.keep is not Keep.NONE:
        missed = jnp.where(fate == Fate.LOST.value, jnp.nan, jnp.inf)
        walkers = {"times": jnp.where(arrived, time, missed), "region": region}
        for name, values in geometry.results(arrival.position).items():
            walkers[name] = jnp.where(arrived, values, jnp.nan if values.dtype == dtype else -1).T
        if arrival.carry is not None:
            walkers["carry"] = [jnp.moveaxis(leaf, -1, 0) for leaf in arrival.carry]
    return Outcome(walkers, Effort(fate, queue.moves, queue.time), totals)


def _counts(index: Array, size: int) -> Array:
    if size == 1:
        return (index == 0).sum(dtype=jnp.int32)[None]
    return jnp.zeros(size, jnp.int32).at[index].add(1, mode="drop", wrap_negative_indices=False)
