"""The arguments of `first_passage`, checked and made into a quest."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from spherejax._core.checks import (
    Numbers,
    as_count,
    as_floats,
    as_key,
    is_traced,
    nan_unless,
    require,
    require_scalar,
)
from spherejax._core.random_words import cipher_key
from spherejax.propagators.choice import name_of
from spherejax.spaces.base import Space
from spherejax.spaces.regions import Cap, Level, Reactive, Region, room_to
from spherejax.walk import scouts
from spherejax.walk.checks import diagnostics
from spherejax.walk.checks.memory import check_memory
from spherejax.walk.machinery.layout import choose_devices, gathered
from spherejax.walk.machinery.quest import SCOUTS, Quest, plan_for
from spherejax.walk.machinery.queue import Limits
from spherejax.walk.physics.diffusion import Diffusion
from spherejax.walk.physics.exits import exit_tables
from spherejax.walk.physics.problem import Problem
from spherejax.walk.physics.seekers import SMALLEST_TARGET, Jumps, Steps
from spherejax.walk.physics.step import Dynamics
from spherejax.walk.prepare import as_tolerance, shape_of_walkers

_ENDLESS, _UNSCOUTED = 2**32 - 2, 2**22  # moves


def prepare_passage(
    key: Array,
    x0: Numbers,
    absorb: Any,
    *,
    space: Space,
    n_walkers: int | None,
    tau: Numbers,
    tolerance: float,
    keep: str,
    devices: Sequence[Any] | None,
    block_size: int | None,
    **physics: Any,
) -> tuple[Quest, Problem, tuple[int, ...]]:
    """Also the problem, over a time typical of its space, and the shape of the walkers."""
    key, tolerance = as_key(key), as_tolerance(tolerance)
    require("tolerance", tolerance, lambda t: 1e-6 <= t <= 0.1, "from 1e-6 to 0.1")
    if absorb is None:
        raise TypeError("absorb must be the targets, such as sj.Cap(center, angle), got None")
    if keep not in ("final", "none"):
        raise ValueError(f'keep must be "final" or "none", got {keep!r}')
    x0, tau = as_floats(x0=x0, tau=tau)
    require_scalar(tau=tau)
    require("tau", tau, lambda t: t >= 0, "0 or more")
    problem = Problem.of(x0, np.ones((), tau.dtype), space, absorb=absorb, **physics)
    shape, dtype, width = shape_of_walkers(x0.shape[:-1], n_walkers), tau.dtype, x0.shape[-1]
    n_bytes = float(math.prod(shape)) * (keep == "final") * (width + 2) * dtype.itemsize
    check_memory(n_bytes, keep, (), on_host=True)
    known = not is_traced(problem, tau)
    if not known and not _can_jump(problem):
        raise TypeError(
            "first_passage chooses its steps from the values of its arguments, so only key can be "
            "traced, unless the diffusion is free and the targets are caps"
        )
    words = cipher_key(key)
    chosen = choose_devices(devices, x0, problem, words, tau)
    lanes = None if block_size is None else as_count("block_size", block_size, 1, 2**24)
    with jax.core.eval_context():
        if known:
            problem = problem._replace(x0=gathered(problem.x0))
            diagnostics.check_starts(problem)
            problem = problem._replace(tau=np.asarray(_unit(problem) ** 2, dtype))
            _check_reach(problem, tolerance)
    way = _way(problem, tolerance)
    plan = plan_for(math.prod(shape), width, type(way), chosen, lanes, keep)
    if is_traced(words) or not known:  # a trace has no loop on the host
        plan = replace(plan, layout=replace(plan.layout, block_size=_whole(shape, plan)))
    limits = Limits(tau, np.uint32(_UNSCOUTED), None)
    quest = Quest(words, problem.x0, math.prod(shape), way, limits, plan)
    if known:
        with jax.core.eval_context():
            quest = _scouted(quest, problem, tolerance)
    return quest, problem, shape


def _whole(shape: tuple[int, ...], plan: Any) -> int:
    share = -(-math.prod(shape) // plan.layout.n_shards)
    return max(-(-share // SCOUTS) * SCOUTS, plan.lanes)


def _scouted(quest: Quest, problem: Problem, tolerance: float) -> Quest:
    quest = replace(quest, limits=quest.limits._replace(cut_off=scouts.faces_cut_off(problem)))
    if isinstance(quest.way, Steps):
        quest = scouts.paced(quest, problem, tolerance)
    moves = _ENDLESS if np.isfinite(quest.limits.time) else scouts.patience(quest)
    return replace(quest, limits=quest.limits._replace(moves=np.uint32(moves)))


def _can_jump(problem: Problem) -> bool:
    absorb: Any = problem.absorb
    exact = problem.space._isotropic is not None and name_of(problem.propagator) == "exact"
    plain = not (isinstance(absorb, Reactive) or absorb._atoms(Level))
    return exact and plain and problem._replace(absorb=None).is_free


def _way(problem: Problem, tolerance: float) -> Jumps | Steps:
    space: Any = problem.space
    absorb: Any = problem.absorb
    dtype = problem.tau.dtype
    share: Any = np.asarray(tolerance, dtype)
    if _can_jump(problem):
        sizes = [_sizes(cap, problem) for cap in absorb._atoms(Cap)]
        xp: Any = jnp if is_traced(absorb) else np
        smallest = xp.stack([size.min() for size, _ in sizes]).min().astype(dtype)
        if is_traced(problem):
            smallest = nan_unless(jnp.stack([(a >= b).all() for a, b in sizes]).all(), smallest)
        return Jumps(space, absorb, exit_tables(space, dtype), share, smallest)  # type: ignore[arg-type]
    with jax.core.eval_context():
        diffusion = Diffusion.of(space, problem.propagator, problem.tau, 16, varying=True)
    dynamics = Dynamics(diffusion, problem.forces, absorb, problem.reflect, None)
    lengths: Any = np.sqrt(problem.tau), scouts.thinnest_target(problem)
    return Steps(dynamics, problem.edge, share, problem.tau, problem.tau, *lengths)


def _sizes(cap: Cap, problem: Problem) -> tuple[Any, Any]:
    """The radius of each cap or of its outside, and the smallest that rounding allows there."""
    xp: Any = jnp if is_traced(cap) else np
    extent = xp.maximum(abs(cap.center).max(-1), np.sqrt(problem.tau))
    size = xp.minimum(cap.angle, problem.space.max_distance - cap.angle)
    return size, SMALLEST_TARGET * np.finfo(problem.tau.dtype).eps * extent


def _check_reach(problem: Problem, tolerance: float) -> None:
    absorb: Any = problem.absorb
    dtype, caps = problem.tau.dtype, absorb._atoms(Cap)
    for cap in caps:
        sizes, least = np.atleast_1d(*_sizes(cap, problem))
        if (small := sizes < least).any():
            cure = "enable float64" if dtype == np.float32 else "make it larger"
            raise ValueError(
                f"absorb has a target of radius {sizes[small][0]:.3g}, and the smallest that "
                f"{dtype} resolves there is {least[small][0]:.2g}: {cure}"
            )
    points = np.concatenate([np.atleast_2d(p) for p in (problem.x0, *(c.center for c in caps))])
    if (chance := problem.space._chance_of_return(points.astype(dtype))) > tolerance:
        warnings.warn(
            f"starts or targets are so far from the origin that up to {chance:.2g} of the walkers "
            "that count as escaped would have come back to them: move them nearer to it"
            + ", or enable float64"
            * (dtype == np.float32),
            stacklevel=6,
        )


def _unit(problem: Problem) -> float:
    """A length typical of the space, as a power of two."""
    space = problem.space
    length = 1.0 if space._isotropic is not None else math.sqrt(space._longest_step())
    if length == math.inf:
        lengths = np.array(
            _local_lengths(space, problem.absorb, np.atleast_2d(problem.x0)[:SCOUTS])
        )
        length = np.median(np.where(np.isfinite(lengths), lengths, 0).max(0)) or 1.0
    return 2.0 ** math.floor(math.log2(length))


@jax.jit
def _local_lengths(space: Space, absorb: Region, starts: Array) -> tuple[Array, Array]:
    """The way to the target, and the radius of curvature if that is not far larger."""
    mover = space._mover(jnp.ones((), starts.dtype))
    place = mover.place(starts.T)
    room, sharpness = abs(room_to(absorb, mover, place)), mover.sharpness(place)
    assert sharpness is not None
    return room, jnp.minimum(1 / jnp.sqrt(sharpness), 100 * room + abs(starts).max(1))
