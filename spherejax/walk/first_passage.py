"""`first_passage`: walkers with a clock each, until they reach a target."""

import math
import os
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from spherejax._core.checks import Numbers, is_traced
from spherejax._core.public_api import public_walk
from spherejax.propagators.domain import Propagator
from spherejax.spaces.base import Space
from spherejax.spaces.sphere import Sphere
from spherejax.walk.checks import diagnostics
from spherejax.walk.hits import Hits
from spherejax.walk.machinery.checkpoint import Checkpoint, Keeper, watching
from spherejax.walk.machinery.identity import Subject
from spherejax.walk.machinery.job import settings_of
from spherejax.walk.machinery.pieces import Tally
from spherejax.walk.machinery.quest import Quest, run_quest
from spherejax.walk.machinery.queue import FATES, Totals
from spherejax.walk.physics.seekers import Jumps
from spherejax.walk.prepare_passage import prepare_passage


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
    potential: Callable[[Array], Array] | None = None,
    drift: Callable[[Array, Array], Array] | None = None,
    diffusivity: Callable[[Array], Array] | None = None,
    propagator: Propagator | None = None,
    keep: str = "final",
    devices: Sequence[Any] | None = None,
    block_size: int | None = None,
    progress: Callable[[float], None] | None = None,
    checkpoint: str | os.PathLike[str] | Checkpoint | None = None,
) -> Hits:
    """When each walker first reaches a target, where, and which one.

    Each walker has its own clock, so the cost grows only with the logarithm of a target's radius.
    Free diffusion among caps at constant curvature jumps exactly to the rim of the largest empty
    ball. All else takes the steps of `simulate`, which shrink near a target. If any walker does not
    arrive, a warning says how many and why.

    Args:
        key: one JAX key. It gives one result, whatever the blocks, devices or processes.
        x0: one point that all `n_walkers` start from, or one a walker, with any leading axes.
        absorb: the targets: a `Cap` or many, a `Reactive`, `mesh.boundary`, a signed distance
            function, or a list of these.
        tau: give up after this time. With inf, walkers go on as long as others still arrive.
        tolerance: the relative error of the times and shares to aim at.
        keep: "final", or "none" for no result that grows with the walkers.
        space, n_walkers, reflect, potential, drift, diffusivity, propagator: as for `simulate`.
        devices, block_size, progress, checkpoint: likewise.

    >>> import jax, spherejax as sj
    >>> receptor = sj.Cap([0, 0, -1], 0.01)
    >>> hits = sj.first_passage(jax.random.key(0), [0, 0, 1], receptor, n_walkers=100_000)
    >>> print(f"{hits.mean:.0f} ± {hits.stderr:.2f}")  # −4·log sin(0.005)
    21 ± 0.06
    """
    if not isinstance(checkpoint, Checkpoint | None):
        checkpoint = Checkpoint(checkpoint)
    quest, problem, shape = prepare_passage(
        key,
        x0,
        absorb,
        space=space,
        n_walkers=n_walkers,
        tau=tau,
        tolerance=tolerance,
        reflect=reflect,
        potential=potential,
        drift=drift,
        diffusivity=diffusivity,
        propagator=propagator,
        keep=keep,
        devices=devices,
        block_size=block_size,
    )
    settings = {"loop": "first_passage", "method": "jumps" if type(quest.way) is Jumps else "steps"}
    settings |= settings_of(problem._replace(tau=quest.limits.time), quest.n_walkers, keep)
    settings |= {"tolerance": tolerance}  # type: ignore[dict-item]
    traced = is_traced(quest.key, problem, quest.limits)
    keeper = None
    if checkpoint is not None and not traced:
        keeper = Keeper(checkpoint, Subject.of_passage(quest.key, problem, settings))
    with watching(keeper, progress, checkpoint, traced) as after_each:
        walkers, totals = run_quest(quest, keeper.tally if keeper else Tally(), after_each)
    diagnostics.check_after(
        totals.fates[FATES.index("lost")], problem.space, problem.forces, problem.tau
    )
    walkers = {name: rows.reshape(*shape, *rows.shape[1:]) for name, rows in walkers.items()}
    missing = dict(zip(FATES[2:], totals.fates[2:], strict=True))
    if not traced:
        missing = {name: int(count) for name, count in missing.items()}
        _warn(quest, totals, missing, tolerance)
    averages = _averages(totals, quest.n_walkers, problem.tau.dtype)
    return Hits(**walkers, **averages, missing=missing, settings=settings)


def _averages(totals: Totals, n_walkers: int, dtype: Any) -> dict[str, Any]:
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


def _warn(quest: Quest, totals: Totals, missing: dict[str, int], tolerance: float) -> None:
    reasons = {
        "timed_out": f"were still searching at τ = {float(quest.limits.time):g}",
        "escaped": "escaped for good",
        "cut_off": "are on a piece of the mesh that has no target",
        "gave_up": f"were given up after {int(quest.limits.moves):,} moves, when next to none were "
        "still arriving: a wall, a barrier or a surface without end keeps them from the targets "
        "(with a finite tau, each goes on until then)",
    }
    if told := [f"{count:,} {reasons[name]}" for name, count in missing.items() if count]:
        warnings.warn(
            f"{sum(missing.values()):,} of {quest.n_walkers:,} walkers did not arrive, and the "
            f"mean and the shares leave them out: {'; '.join(told)}",
            stacklevel=5,
        )
    if totals.surprises > 3 + 5 * tolerance * totals.fates[0]:
        warnings.warn(
            f"the function of absorb overstated the distance for {int(totals.surprises):,} of the "
            "walkers that arrived, so the times are biased: return a signed distance, or use "
            "sj.Cap. If it is one, the target is too thin there for this tolerance or float type",
            stacklevel=5,
        )
