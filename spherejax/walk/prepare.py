"""The arguments of `simulate`, checked and made into a job."""

import math
from collections.abc import Sequence
from typing import Any

import jax
from jax import Array

from spherejax._core.checks import (
    Numbers,
    as_count,
    as_floats,
    as_key,
    is_traced,
    require,
    require_scalar,
)
from spherejax._core.random_words import cipher_key
from spherejax.propagators.domain import check_tau
from spherejax.spaces.base import Space
from spherejax.walk.checks import diagnostics, steps
from spherejax.walk.checks.memory import check_memory
from spherejax.walk.machinery.job import Job
from spherejax.walk.machinery.layout import (
    choose_devices,
    default_block_size,
    gathered,
    platform_of,
)
from spherejax.walk.physics.diffusion import Diffusion
from spherejax.walk.physics.problem import Problem
from spherejax.walk.physics.step import Dynamics
from spherejax.walk.physics.walker import for_walkers


def prepare(
    key: Array,
    x0: Numbers,
    tau: Numbers,
    n_steps: int | None,
    *,
    space: Space,
    n_walkers: int | None = None,
    observe: Any = None,
    every: int = 1,
    carry: Any = None,
    keep: str = "final",
    tolerance: float = 1e-2,
    devices: Sequence[Any] | None = None,
    block_size: int | None = None,
    resumed_steps: int | None = None,
    **physics: Any,
) -> Job:
    """`physics` is for `Problem.of`. `resumed_steps` is the choice that a checkpoint has made."""
    key, tolerance, every = as_key(key), as_tolerance(tolerance), as_count("every", every)
    problem = Problem.of(x0, tau, space, **physics)
    space, tau, dtype = problem.space, problem.tau, problem.tau.dtype
    if keep not in ("final", "paths", "none"):
        raise ValueError(f'keep must be "final", "paths" or "none", got {keep!r}')
    if tau.ndim and every != 1:
        raise ValueError("every has no meaning when tau lists the times of the records")
    shape = shape_of_walkers(as_floats(x0=x0)[0].shape[:-1], n_walkers)
    carry, observe, containers = for_walkers(space, dtype, carry, observe)
    given = n_steps is not None
    if n_steps is None:
        follows_paths = carry is not None or (keep == "paths" and not tau.ndim)
        n_steps = resumed_steps or steps_for(problem, tolerance, follows_paths)
        n_steps = n_steps if resumed_steps else -(-n_steps // every) * every
    n_steps = as_count("n_steps", n_steps, 1, steps.MOST_STEPS // tau.size)
    if n_steps % every and not resumed_steps:
        raise ValueError(f"every must divide n_steps = {n_steps}, got {every}")
    if space._isotropic is not None and not is_traced(tau):
        check_tau(problem.spans / n_steps, space._isotropic, zero=True, name="tau / n_steps")
    total, spacing = n_steps * tau.size, n_steps if tau.ndim else every
    rows = {"none": 0, "final": 1, "paths": total // spacing + 2}[keep]
    n_bytes = float(math.prod(shape)) * rows * (space._width + 2) * dtype.itemsize
    check_memory(n_bytes, keep, choose_devices(devices, x0))

    varying = problem.forces.diffusivity is not None
    diffusion = Diffusion.of(space, problem.propagator, tau, n_steps, varying)
    if given and not is_traced(problem):
        with jax.core.eval_context():  # under the user's jit, what is known is still checked
            known = problem._replace(x0=gathered(problem.x0))
            diagnostics.check_starts(known)
            steps.warn_if_too_few(known, tolerance, n_steps, every)
    dynamics = Dynamics(diffusion, problem.forces, problem.absorb, problem.reflect, carry)
    words = cipher_key(key)
    chosen = choose_devices(devices, x0, dynamics, observe, words)
    if block_size is None:
        block_size = default_block_size(platform_of(chosen), space._width)
    return Job(
        words, problem.x0, tau, total, math.prod(shape), spacing, keep, dynamics, observe,
        devices=chosen,
        largest_block=as_count("block_size", block_size, 1, 2**24),
        propagator=problem.propagator,
        containers=containers,
        shape=shape,
        tolerance=None if given else tolerance,
    )  # fmt: skip


def steps_for(problem: Problem, tolerance: float, follows_paths: bool = False) -> int:
    """Enough steps in each interval. A sum along a path is first order, whatever the walk's."""
    fewest = math.ceil(1 / (tolerance * problem.tau.size)) if follows_paths else 1
    if is_traced(problem):
        if problem.is_exact:
            return max(fewest, 1)
        raise TypeError(
            "n_steps cannot be chosen from traced values, under jit, vmap or grad: find it "
            "outside with sj.choose_steps, and pass it in"
        )
    with jax.core.eval_context():
        problem = problem._replace(x0=gathered(problem.x0))
        diagnostics.check_starts(problem)
        return max(fewest, steps.chosen(problem, tolerance))


def as_tolerance(tolerance: Any) -> float:
    if is_traced(tolerance):
        raise TypeError("tolerance sets the steps, so it cannot be traced: make it static")
    (value,) = as_floats(tolerance=tolerance)
    require_scalar(tolerance=value)
    require("tolerance", value, lambda t: t > 0, "positive, or inf for no check")
    return float(tolerance)


def shape_of_walkers(leading: tuple[int, ...], n_walkers: int | None) -> tuple[int, ...]:
    count = None if n_walkers is None else as_count("n_walkers", n_walkers, 1, 2**42)
    if leading and count not in (None, math.prod(leading)):
        raise ValueError(
            f"n_walkers is {count} but x0 has {math.prod(leading)} rows: "
            "give one point, or no count"
        )
    return leading or (count or 1,)
