"""The loop of `first_passage`: each lane takes a walker from a queue once its last has ended."""

from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from spherejax._xla.barriers import fusion_barrier
from spherejax._xla.indexing import put_last, take, take_last
from spherejax._xla.platforms import by_platform
from spherejax._xla.scalarise import scalarised
from spherejax.walk.machinery.layout import Layout
from spherejax.walk.machinery.moments import Moments, summarise
from spherejax.walk.physics.noise import Noise, add_to_counter
from spherejax.walk.physics.seekers import Jumps, Seeker, Steps
from spherejax.walk.physics.traps import taker

FATES = "arrived", "lost", "timed_out", "escaped", "cut_off", "gave_up"
_SEARCHING = len(FATES)
_ROUNDS_ON_ACCELERATORS = 32  # where the host waits for each look


@dataclass(frozen=True)
class Plan:
    """The static part of a call. Each device has one block of the layout as its queue."""

    layout: Layout
    lanes: int
    rounds: int  # of moves, between two looks for lanes that are free
    keep: str


class Limits(NamedTuple):
    """When a walker that has not arrived ends."""

    time: Any
    moves: Any
    cut_off: Any  # for each face of a mesh, whether its piece has no target


class Totals(NamedTuple):
    """Over the walkers of one queue, or of many."""

    times: Moments  # of those that arrived
    fates: Any  # a count for each
    regions: Any
    surprises: Any
    moves: Any


@partial(jax.jit, static_argnames="plan")
def serve(
    plan: Plan, way: Jumps | Steps, limits: Limits, key: Array, shards: Array, starts: Array
) -> tuple[dict[str, Array], Totals]:
    """A row of `shards` a device: the two words of its first walker, and how many it has.

    `starts` is one point, or for each device one column a walker. The results have a row a device.
    """
    alone = starts.ndim == 1
    shared, dealt = (
        (way, limits, key, starts if alone else None),
        (shards, None if alone else starts),
    )
    return plan.layout.across_devices(partial(_on_device, plan))(shared, dealt)


def _on_device(plan: Plan, shared: Any, dealt: Any) -> Any:
    (way, limits, key, common_start), (((low, high, count),), starts) = shared, dealt
    size, count = plan.layout.block_size, count.astype(jnp.int32)
    starts = common_start[:, None] if starts is None else starts[0]

    def noise_of(index: Array, step: Array) -> Noise:
        return Noise(key, add_to_counter((low, high), index), step, starts.dtype)

    def run_lanes(state: tuple[Seeker, Array, Array]) -> tuple[Seeker, Array, Array]:
        queue, index, following = state
        taken, safe = index < count, jnp.minimum(index, size - 1)

        def move(seeker: Seeker) -> Seeker:
            active = taken & (_fate(way, limits, seeker) == _SEARCHING)
            return way.move(seeker, noise_of(index, seeker.moves), active)

        seekers = jax.tree.map(partial(take_last, safe), queue)
        once = jax.jit(scalarised(move, plan.lanes))
        cpu, other = (
            partial(lax.fori_loop, 0, rounds, lambda _, now: once(now))
            for rounds in (plan.rounds, _ROUNDS_ON_ACCELERATORS)
        )
        seekers = by_platform(seekers, cpu=cpu, other=other)
        queue = jax.tree.map(partial(put_last, index), queue, seekers)
        free = taken & (_fate(way, limits, seekers) != _SEARCHING)
        ranks = jnp.cumsum(free, dtype=jnp.int32)
        return queue, jnp.where(free, following + ranks - 1, index), following + ranks[-1]

    everyone, zero = jnp.arange(size, dtype=jnp.int32), jnp.zeros((), jnp.uint32)
    queue = way.start(starts, noise_of(everyone[: starts.shape[1]], zero))
    queue = jax.tree.map(lambda a: jnp.broadcast_to(a, (*a.shape[:-1], size)), queue)
    state = queue, everyone[: plan.lanes], jnp.int32(plan.lanes)
    queue = lax.while_loop(lambda now: now[2] < count + plan.lanes, run_lanes, state)[0]
    outcome = _outcome(plan, way, limits, queue, noise_of(everyone, zero), everyone < count)
    return jax.tree.map(lambda a: a[None], outcome)


def _fate(way: Jumps | Steps, limits: Limits, seeker: Seeker) -> Array:
    ends = {
        "gave_up": seeker.moves >= limits.moves,
        "escaped": way.mover.has_escaped(seeker.place),
        "timed_out": seeker.time > limits.time,
        "cut_off": limits.cut_off is not None and take(limits.cut_off, seeker.place.face),
        "arrived": way.has_arrived(seeker),
        "lost": jnp.isnan(seeker.room),
    }
    fate = jnp.full(seeker.room.shape, _SEARCHING, jnp.int32)
    for name, holds in ends.items():  # the later overrule the earlier
        fate = jnp.where(holds, FATES.index(name), fate)
    return fate


def _outcome(
    plan: Plan, way: Jumps | Steps, limits: Limits, queue: Seeker, noise: Noise, real: Array
) -> tuple[dict[str, Array], Totals]:
    mover, fate = way.mover, _fate(way, limits, queue)
    place, time, surprised = fusion_barrier(
        scalarised(lambda: way.landing(queue, noise), len(real))
    )
    fate = jnp.where((fate == 0) & (time > limits.time), FATES.index("timed_out"), fate)
    arrived, dtype = real & (fate == 0), time.dtype
    region = jnp.where(arrived, taker(way.absorb, mover, queue.place, place), -1)
    totals = Totals(
        summarise(jnp.where(arrived, time, 0), arrived, arrived.sum().astype(dtype)),
        jnp.stack([(real & (fate == i)).sum(dtype=jnp.int32) for i in range(len(FATES))]),
        _counts(region, way.absorb._count),
        (arrived & surprised).sum(dtype=jnp.int32),
        jnp.where(real, queue.moves, 0).sum(dtype=dtype),
    )
    # The scouts are judged by these, which cost little beside a queue.
    walkers = {"fate": fate, "moves": queue.moves, "elapsed": queue.time}
    if plan.keep != "none":
        missed = jnp.where(fate == FATES.index("lost"), jnp.nan, jnp.inf)
        walkers |= {"times": jnp.where(arrived, time, missed), "region": region}
        for name, values in mover.results(place).items():
            walkers[name] = jnp.where(arrived, values, jnp.nan if values.dtype == dtype else -1).T
    return walkers, totals


def _counts(index: Array, size: int) -> Array:
    if size == 1:
        return (index == 0).sum(dtype=jnp.int32)[None]
    return jnp.zeros(size, jnp.int32).at[index].add(1, mode="drop", wrap_negative_indices=False)
