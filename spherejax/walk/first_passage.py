"""`first_passage`: walkers with a clock each, until they reach a target."""

import math
import os
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from spherejax._core.checks import Numbers, as_floats, is_traced, require, require_scalar
from spherejax._core.public_api import public_walk
from spherejax._core.user_warnings import warn
from spherejax.propagators.domain import Propagator
from spherejax.spaces.base import Space
from spherejax.spaces.sphere import Sphere
from spherejax.walk.definition import Walk
from spherejax.walk.execution.checkpoint import Checkpoint
from spherejax.walk.execution.moments import PassageTotals
from spherejax.walk.execution.options import Keep, Options, as_tolerance
from spherejax.walk.execution.passage_job import PassageJob
from spherejax.walk.execution.passage_loop import Fate
from spherejax.walk.hits import Hits
from spherejax.walk.passage_setup import passage_job

_MISSING = Fate.TIMED_OUT, Fate.ESCAPED, Fate.CUT_OFF, Fate.GAVE_UP


@public_walk
def first_passage(
    key: Array,
    x0: Numbers,
    absorb: Any,
    *,
    space: Space = Sphere(2),
    n_walkers: int | None = None,
    tau: Numbers = math.inf,
    tolerance: float = 1e-3,
    reflect: Any = None,
    potential: Callable[..., Array] | None = None,
    drift: Callable[..., Array] | None = None,
    diffusivity: Callable[..., Array] | Numbers = None,
    decay: Callable[..., Array] | Numbers = None,
    propagator: Propagator | None = None,
    carry: Any = None,
    keep: str = "final",
    devices: Sequence[Any] | None = None,
    block_size: int | None = None,
    progress: Callable[[float], None] | None = None,
    checkpoint: str | os.PathLike[str] | Checkpoint | None = None,
) -> Hits:
    """When each walker first reaches a target, where, and which one.

    Each walker has its own clock, so the cost grows only with the logarithm of a target's radius.
    Free diffusion among caps at constant curvature uses the walk on spheres: exact jumps to the rim
    of the largest empty ball. Other problems take the steps of `simulate`, which shrink near a
    target. If any walker does not arrive, a warning says how many and why, unless it decayed.

    Args:
        key: one JAX key. It gives one result, whatever the blocks, devices or processes.
        x0: one point that all `n_walkers` start from, or a point for each, with any leading axes.
        absorb: the targets: a `Cap` or many, a `Reactive`, `mesh.boundary`, a signed distance
            function, or a list of these.
        tau: give up after this time. With inf, walkers go on as long as others still arrive.
        tolerance: the relative error of the times and shares to aim at.
        decay: a rate of removal per unit τ: a number, or `decay(x)`. Removed walkers are counted
            in `missing["decayed"]`, and `mean` and `shares` are of those that arrived.
        keep: "final", or "none" for no result that grows with the walkers.
        space, n_walkers, reflect, potential, drift, diffusivity, propagator, carry: as for
            `simulate`.
        devices, block_size, progress, checkpoint: likewise.

    >>> import jax, spherejax as sj
    >>> receptor = sj.Cap([0, 0, -1], 0.01)
    >>> hits = sj.first_passage(jax.random.key(0), [0, 0, 1], receptor, n_walkers=100_000)
    >>> print(f"{hits.mean:.0f} ± {hits.stderr:.2f}")  # −4·log sin(0.005)
    21 ± 0.06
    """
    tolerance = as_tolerance(tolerance)
    require("tolerance", tolerance, lambda t: 1e-6 <= t <= 0.1, "from 1e-6 to 0.1")
    if absorb is None:
        raise TypeError("absorb must be the targets, such as sj.Cap(center, angle), got None")
    x0, deadline = as_floats(x0=x0, tau=tau)
    require_scalar(tau=deadline)
    require("tau", deadline, lambda t: t >= 0, "0 or more")
    one = np.ones((), deadline.dtype)
    forces = potential, drift, diffusivity
    walk = Walk.of(x0, one, space, propagator, *forces, absorb, reflect, decay, carry)
    options = Options.of(
        key,
        x0,
        (walk.problem, walk.law, deadline),
        n_walkers=n_walkers,
        keep=keep,
        can_keep=(Keep.FINAL, Keep.NONE),
        devices=devices,
        block_size=block_size,
        progress=progress,
        checkpoint=checkpoint,
    )
    job = passage_job(walk, options, deadline, tolerance)
    done = job.run()
    totals = done.totals
    assert totals is not None
    fates = _MISSING if decay is None else (*_MISSING, Fate.DECAYED)
    missing: dict[str, Any] = {fate.name.lower(): totals.fates[fate.value] for fate in fates}
    if not options.is_traced:
        missing = {reason: int(count) for reason, count in missing.items()}
        _warn_of_bias(job, totals)
    averages = _averages(totals, options.n_walkers, walk.dtype)
    results = done.joined_results(options.shape)
    if walk.problem.carry is not None and "carry" in results:
        results["carry"] = walk.problem.carry.example.structure.unflatten(results["carry"])
    return Hits(**results, **averages, missing=missing, settings=job.settings())


def _averages(totals: PassageTotals, n_walkers: int, dtype: np.dtype) -> dict[str, Any]:
    xp: Any = jnp if is_traced(totals) else np
    times, (arrived, lost, *_) = totals.times, totals.fates.astype(totals.moves.dtype)
    arrived = xp.where((arrived > 0) & (lost == 0), arrived, np.nan)
    pairs = xp.where(arrived > 1, arrived * (arrived - 1), np.nan)
    averages = {
        "mean": times.mean + times.mean_residue + 0 * arrived,
        "stderr": xp.sqrt(times.spread / pairs) * times.unit,
        "shares": totals.regions / arrived,
        "moves": totals.moves / n_walkers,
    }
    return jax.tree.map(lambda value: value.astype(dtype), averages)


def _warn_of_bias(job: PassageJob, totals: PassageTotals) -> None:
    reasons = {
        Fate.TIMED_OUT: f"were still searching at τ = {float(job.limits.time):g}",
        Fate.ESCAPED: "escaped for good",
        Fate.CUT_OFF: "are on a piece of the mesh that has no target",
        Fate.GAVE_UP: f"were given up after {int(job.limits.moves):,} moves, when next to none "
        "were still arriving: a wall, a barrier or a surface without end keeps them from the "
        "targets (with a finite tau, each goes on until then). On a surface, sj.solve.passage "
        "crosses a barrier of any height",
    }
    if counts := {fate: int(totals.fates[fate]) for fate in _MISSING if totals.fates[fate]}:
        listed = "; ".join(f"{count:,} {reasons[fate]}" for fate, count in counts.items())
        warn(
            f"{sum(counts.values()):,} of {job.options.n_walkers:,} walkers did not arrive, and "
            f"the mean and the shares leave them out: {listed}"
        )
