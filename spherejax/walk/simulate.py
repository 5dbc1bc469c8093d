"""`simulate`: many walkers, in fixed time steps."""

import os
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from spherejax._core.checks import Numbers, is_traced, nan_unless
from spherejax._core.public_api import public_walk
from spherejax.propagators.domain import Propagator
from spherejax.spaces.base import Space
from spherejax.spaces.sphere import Sphere
from spherejax.walk.definition import Walk
from spherejax.walk.execution.checkpoint import Checkpoint
from spherejax.walk.execution.moments import Moments, mean_and_stderr
from spherejax.walk.execution.options import Options, as_tolerance
from spherejax.walk.execution.records import Averages, take_results
from spherejax.walk.run import Run
from spherejax.walk.simulate_setup import (
    checked_problem,
    fixed_job,
    steps_for,
    with_checked_starts,
)
from spherejax.walk.steppers.carried import UserState
from spherejax.walk.walker import Walker, traced_observer


@public_walk
def simulate(
    key: Array,
    x0: Numbers,
    tau: Numbers,
    n_steps: int | None = None,
    *,
    space: Space = Sphere(2),
    propagator: Propagator | None = None,
    n_walkers: int | None = None,
    observe: Callable[[Walker], Any] | None = None,
    every: int = 1,
    carry: Any = None,
    keep: str = "final",
    potential: Callable[..., Array] | None = None,
    drift: Callable[..., Array] | None = None,
    diffusivity: Callable[..., Array] | Numbers = None,
    absorb: Any = None,
    reflect: Any = None,
    decay: Callable[..., Array] | Numbers = None,
    tolerance: float = 1e-2,
    devices: Sequence[Any] | None = None,
    block_size: int | None = None,
    progress: Callable[[float], None] | None = None,
    checkpoint: str | os.PathLike[str] | Checkpoint | None = None,
) -> Run:
    """Move walkers for the time `tau`, in as many steps as accuracy needs or in `n_steps`.

    The generator is ∇·(D∇)/2 + (drift − D·∇U/2)·∇ − decay. A step draws its length from the
    propagator and its direction uniformly, and follows that geodesic, with half of the drift on
    either side.

    Args:
        key: one JAX key. It gives one walk, whatever the blocks, devices or processes.
        x0: one point that all `n_walkers` start from, or a point for each walker. The results
            keep its leading axes.
        tau: the total time, 2·D·t/R², or an increasing list of times. The records are then at 0
            and at those times.
        n_steps: the number of equal steps, or with a list of times, of those between two of
            them. None chooses enough for `tolerance`, and splits those that fall in a hard part of
            the walk, such as a pulse. Too few get a warning.
        space: where the walk is.
        n_walkers: how many start from the one point `x0`.
        propagator: the law of a step; by default the most accurate that the space has.
        observe: `observe(walker)` returns a pytree, which is averaged over the walkers.
        every: steps between the records of `observe` and of paths. It must divide `n_steps`.
        carry: a walker's own state: one from `sj.carries`, a dict of those, or `(init, update)`.
            `init` is a value or a function of the walker at time 0, and `update(walker)` returns
            the new value after each step. A potential, drift, diffusivity or decay with a
            parameter named `carry` is given it.
        keep: "final", "paths", or "none" for no result that grows with the walkers.
        potential: `potential(x)` in units of kT, or `potential(x, elapsed)` if it has two required
            parameters. It adds the drift −∇U/2.
        drift: `drift(x, elapsed)`, a tangent vector per unit of τ.
        diffusivity: `diffusivity(x)`, a smooth and positive factor on D. The equilibrium stays.
            On `Rotations`, also three factors about the body's axes, or a 3 × 3 tensor.
        absorb: a region that walkers end in: a `Cap` or many, a `Reactive`, `mesh.boundary`, a
            signed distance function that is negative inside, or a list of these.
        reflect: a region that walkers are kept out of.
        decay: a rate of removal per unit τ: a number, or `decay(x)`, which may jump. A removed
            walker is not `alive`, rests where it was removed, and has a `hit_region` of -1.
        tolerance: the relative time-step error that is aimed at, and warned beyond; see
            `choose_steps`. inf turns the check off.
        devices: by default all of JAX's, unless the call is traced or `x0` is already placed.
        block_size: the most walkers that a device steps together. It changes speed, not results.
        progress: called about once a second with the fraction done. Not under `jit`.
        checkpoint: a path, or a `Checkpoint`. The walk is saved there as it goes, and the same
            call resumes it, or once it is finished returns it. Not under `jit`.

    >>> import jax, spherejax as sj
    >>> cosine = sj.observers.legendre(1)
    >>> run = sj.simulate(jax.random.key(0), [0, 0, 1], 1.0, 4, n_walkers=100_000, observe=cosine)
    >>> print(f"{run.mean[-1]:.2f} ± {run.stderr[-1]:.3f}")  # exp(−1)
    0.37 ± 0.002
    """
    tolerance = as_tolerance(tolerance)
    forces = potential, drift, diffusivity
    walk = Walk.of(x0, tau, space, propagator, *forces, absorb, reflect, decay, carry)
    own = walk.problem.carry
    carried = own.functions if isinstance(own, UserState) else None
    example = None if own is None else own.example
    observed, structure = traced_observer(walk.space, walk.dtype, observe, example)
    walk = walk.without_passive_carry()
    options = Options.of(
        key,
        x0,
        (walk.problem, walk.law, walk.tau, carried, observed),
        n_walkers=n_walkers,
        keep=keep,
        devices=devices,
        block_size=block_size,
        progress=progress,
        checkpoint=checkpoint,
    )
    job = fixed_job(walk, options, n_steps, tolerance, every, carried, observed)
    done = job.run()
    averages = _averages(done.totals or [], options.n_walkers, walk.dtype)
    mean, stderr = map(structure.unflatten, averages)
    results = job.placed(done.joined_results(options.shape))
    if example is not None and results.get("carry") is not None:
        results["carry"] = example.structure.unflatten(results["carry"])
    times = _times(walk.tau, job.n_steps // job.every)
    return Run(times, mean, stderr, **results, settings=job.settings())


@public_walk
def choose_steps(
    x0: Numbers,
    tau: Numbers,
    *,
    space: Space = Sphere(2),
    propagator: Propagator | None = None,
    potential: Callable[..., Array] | None = None,
    drift: Callable[..., Array] | None = None,
    diffusivity: Callable[..., Array] | Numbers = None,
    absorb: Any = None,
    reflect: Any = None,
    decay: Callable[..., Array] | Numbers = None,
    carry: Any = None,
    tolerance: float = 1e-2,
) -> int:
    """The number of equal steps that are enough, for a walk under `jit`, `vmap` or `grad`.

    A few hundred pilot walkers measure how much the force, the boundaries and the surface change
    within one step, wherever they go. Each gives an estimate of the error.

    Args:
        x0, tau, space, propagator, potential, drift, diffusivity, absorb, reflect, decay, carry: as
            for `simulate`, and not traced.
        tolerance: the relative error of spreads, occupancies, rates and mean times to aim at.

    >>> import spherejax as sj
    >>> sj.choose_steps([0, 0, 1], 1.0)
    1
    >>> 200 < sj.choose_steps([0, 0, 1], 1.0, potential=lambda x: -100 * x[2]) < 800
    True
    """
    forces = potential, drift, diffusivity
    walk = Walk.of(x0, tau, space, propagator, *forces, absorb, reflect, decay, carry)
    follows_paths = isinstance(walk.problem.carry, UserState)
    tolerance, walk = as_tolerance(tolerance), with_checked_starts(walk.without_passive_carry())
    checked_problem(walk, tolerance)  # for its warnings
    return steps_for(walk, tolerance, follows_paths)


def _averages(totals: list[Any], n_walkers: int, dtype: np.dtype) -> tuple[list[Array], ...]:
    if not totals or isinstance(totals[0], Averages):
        return take_results(totals, n_walkers, dtype)
    return _compiled_averages(totals, dtype.type(n_walkers))


@jax.jit
def _compiled_averages(moments: list[Moments], count: Array) -> tuple[Any, Any]:
    return mean_and_stderr(jax.tree.map(lambda a: a.astype(count.dtype), moments), count)


def _times(tau: Any, n_records: int) -> Array:
    """The times of the records. NumPy computes them if it can, which saves a compilation."""
    xp, tau = (jnp, tau) if is_traced(tau) else (np, np.asarray(tau))
    if tau.ndim:
        times = xp.concatenate([xp.zeros(1, tau.dtype), tau])
    else:
        index = xp.arange(n_records + 1)
        times = xp.where(index == n_records, tau, index.astype(tau.dtype) * (tau / n_records))
    return jax.device_put(times) if xp is np else nan_unless((jnp.diff(times) >= 0).all(), times)
