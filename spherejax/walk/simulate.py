"""`simulate`, and what it returns."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from spherejax._core.checks import Numbers, is_traced, nan_unless
from spherejax.propagators._domain import Propagator
from spherejax.spaces.base import Space
from spherejax.spaces.sphere import Sphere
from spherejax.walk import diagnostics
from spherejax.walk.driver import Outcome
from spherejax.walk.job import Job, prepare
from spherejax.walk.moments import mean_and_stderr
from spherejax.walk.pieces import Tally, run_in_pieces
from spherejax.walk.step import Walker


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Run:
    """The result of `simulate`. With keep="none", all that is per walker is None."""

    times: Array  # from 0 to tau: the leading axis of mean, stderr and paths
    mean: Any = None
    stderr: Any = None
    paths: Any = None  # (times, walkers, coordinates)
    positions: Any = None  # (walkers, coordinates), at exactly tau
    carry: Any = None
    hit_times: Any = None  # inf for a walker that was not absorbed
    faces: Any = None  # on a mesh
    barycentric: Any = None


def simulate(
    key: Array,
    x0: Numbers,
    tau: Numbers,
    n_steps: int,
    *,
    space: Space = Sphere(2),
    propagator: Propagator | None = None,
    n_walkers: int | None = None,
    observe: Callable[[Walker], Any] | None = None,
    every: int = 1,
    carry: tuple[Any, Callable[[Walker], Any]] | None = None,
    keep: str = "final",
    potential: Callable[[Array], Array] | None = None,
    drift: Callable[[Array, Array], Array] | None = None,
    absorb: Any = None,
    reflect: Any = None,
    devices: Sequence[Any] | None = None,
    block_size: int | None = None,
    progress: Callable[[float], None] | None = None,
) -> Run:
    """Walk for the total time `tau` in `n_steps` equal steps.

    Args:
        x0: one row a walker, or one point that all `n_walkers` start from.
        propagator: the law of a step; by default the most accurate that the space has.
        observe: `observe(walker)` returns a pytree, which is averaged over the walkers.
        every: steps between the records of `observe` and of paths. It must divide `n_steps`.
        carry: `(init, update)`, a walker's own state. `init` is a value or a function of the
            walker at time 0, and `update(walker)` returns the new value after each step.
        keep: "final", "paths", or "none" for no result that grows with the walkers.
        potential: `potential(x)` in units of kT. It adds the drift −∇U/2.
        drift: `drift(x, elapsed)`, a tangent vector per unit of τ.
        absorb: a region that walkers end in: a `Cap`, a list of regions, `mesh.boundary`,
            or a signed distance function that is negative inside.
        reflect: a region that walkers are kept out of.
        devices: by default all of JAX's, unless the call is traced or `x0` is already placed.
        block_size: the most walkers that a device steps together. It changes speed, not results.
        progress: called about once a second with the fraction done. Not under `jit`.
    """
    job = prepare(
        key,
        x0,
        tau,
        n_steps,
        space=space,
        propagator=propagator,
        n_walkers=n_walkers,
        observe=observe,
        every=every,
        carry=carry,
        keep=keep,
        potential=potential,
        drift=drift,
        absorb=absorb,
        reflect=reflect,
        devices=devices,
        block_size=block_size,
    )
    if progress is None:
        return finish(job, job.run(range(job.n_walkers), range(job.n_steps), job.every))
    if is_traced(job.dynamics, job.x0, job.observe):
        raise TypeError("progress is called on the host, so it cannot be used under jit or grad")
    return finish(job, run_in_pieces(job, lambda _, done: progress(done), Tally()))


def finish(job: Job, outcome: Outcome) -> Run:
    diagnostics.check_after(outcome.trouble, job.dynamics, job.n_steps)
    sizes = job.n_steps // job.every, job.n_walkers
    summary = _summary(job.tau, outcome.moments, outcome.trouble["lost"], *sizes)
    return Run(*summary, **outcome.walkers)


@partial(jax.jit, static_argnums=(3, 4))
def _summary(
    tau: Array, moments: Any, lost: Array, n_records: int, n_walkers: int
) -> tuple[Array, Any, Any]:
    index = jnp.arange(n_records + 1)
    times = jnp.where(index == n_records, tau, index.astype(tau.dtype) * (tau / n_records))
    # A comparison hides a NaN, so a lost walker spoils every mean.
    mean, stderr = jax.tree.map(partial(nan_unless, ~lost), mean_and_stderr(moments, n_walkers))
    return nan_unless(tau >= 0, times), mean, stderr
