"""From the checked arguments of `first_passage` to a job: its stepper, and when to give up."""

import math
from dataclasses import replace
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from spherejax._core.checks import is_traced, nan_unless
from spherejax._core.functions import Traced
from spherejax._core.user_warnings import warn
from spherejax.spaces.base import Floats, Space
from spherejax.spaces.regions import Cap, LevelSet, Region, distance_bound
from spherejax.walk.definition import Walk
from spherejax.walk.execution.options import Keep, Options
from spherejax.walk.execution.passage_job import FEWEST_SLOTS, JUMPS, STEPS, PassageJob
from spherejax.walk.execution.passage_loop import Limits
from spherejax.walk.simulate_setup import with_checked_starts
from spherejax.walk.step_size import passage as pilot
from spherejax.walk.step_size.boundary_survey import surveyed
from spherejax.walk.step_size.notice import PassageNotice
from spherejax.walk.steppers.adaptive import AdaptiveSteps, Core
from spherejax.walk.steppers.exit_times import exit_table
from spherejax.walk.steppers.laws import ConstantCurvatureLaw
from spherejax.walk.steppers.passage import SMALLEST_TARGET
from spherejax.walk.steppers.splitting import Splitting
from spherejax.walk.steppers.traps import trap_of
from spherejax.walk.steppers.walk_on_spheres import WalkOnSpheres

_UNLIMITED, _WITHOUT_PILOT = np.uint32(2**32 - 2), np.uint32(2**22)  # step budgets


def passage_job(walk: Walk, options: Options, deadline: Floats, tolerance: float) -> PassageJob:
    targets = walk.problem.absorb
    assert targets is not None
    options.check_memory(int(options.keep is Keep.FINAL), walk.x0, on_host=True)
    limits = Limits(deadline, _WITHOUT_PILOT, None)
    if is_traced(walk, deadline):
        jumps = _walk_on_spheres(walk, tolerance)
        if jumps is None:
            raise TypeError(
                "first_passage chooses its steps from the values of its arguments, so only key can "
                "be traced, unless the diffusion is free, the targets are caps, any decay is a "
                "number and there is no carry"
            )
        return PassageJob(walk, options, jumps, JUMPS, limits, tolerance)

    with jax.core.eval_context():  # the pilot runs need values, even if the user's key is traced
        walk = with_checked_starts(walk)
        walk = walk._replace(tau=np.asarray(_typical_length(walk, targets) ** 2, walk.dtype))
        _check_reach(walk, targets, tolerance)
        given, walk = walk, surveyed(walk, is_adaptive=True)
        targets = cast(Region, walk.problem.absorb)
        limits = limits._replace(cut_off=pilot.faces_cut_off(walk, targets))
        if (jumps := _walk_on_spheres(walk, tolerance)) is not None:
            job, cause = PassageJob(walk, options, jumps, JUMPS, limits, tolerance), None
        else:
            steps = _adaptive_steps(walk, targets, tolerance)
            job = PassageJob(walk, options, steps, STEPS, limits, tolerance)
            job, cause = pilot.with_longest_steps(job, steps, tolerance)
        notice, budget = PassageNotice(job, cause), _UNLIMITED
        if not math.isfinite(deadline):
            budget = np.uint32(pilot.step_budget(job, notice))
        elif notice.may_be_long:
            notice(pilot.moves_by_deadline(job))
    # Only the stepper needs the surveys. A checkpoint is compared with the walk as it was given.
    return replace(job, walk=given, limits=limits._replace(moves=budget))


def _walk_on_spheres(walk: Walk, tolerance: float) -> WalkOnSpheres | None:
    """It needs free diffusion at constant curvature, and targets whose distance is exact."""
    law, trap = walk.law, trap_of(walk.problem)
    is_free = walk.problem._replace(absorb=None).is_free and walk.problem.carry is None
    if not (isinstance(law, ConstantCurvatureLaw) and law.is_exact and is_free):
        return None
    if trap is None or trap.reflects or trap.region._find(LevelSet):
        return None
    sizes = [_radius_and_smallest_resolved(cap, walk) for cap in trap.region._find(Cap)]
    xp = jnp if is_traced(trap.region) else np
    smallest = xp.stack([radius.min() for radius, _ in sizes]).min().astype(walk.dtype)
    if is_traced(walk):
        smallest = nan_unless(jnp.stack([(a >= b).all() for a, b in sizes]).all(), smallest)
    table, aim = exit_table(law.space, walk.dtype), jax.device_put(walk.dtype.type(tolerance))
    decay = cast(Traced | None, walk.problem.decay)  # there is no carry for it to read
    return WalkOnSpheres(law.space, trap.region, table, aim, smallest, decay)


def _adaptive_steps(walk: Walk, targets: Region, tolerance: float) -> AdaptiveSteps:
    """The stepper, with provisional limits on τ that `with_longest_steps` replaces."""
    clock, move = walk.law.tabulate(walk.tau, 16, varying=True)
    lengths = np.sqrt(walk.tau), pilot.thinnest_target(walk, targets)
    aim, tau, unit, thickness = jax.device_put((walk.dtype.type(tolerance), walk.tau, *lengths))
    scheme = Splitting(walk.problem, clock.longest, move)
    cores = tuple(Core.of(cap, walk.space, walk.dtype) for cap in targets._find(Cap))
    return AdaptiveSteps(scheme, walk.problem.edge, aim, tau, tau, unit, thickness, cores)


def _radius_and_smallest_resolved(cap: Cap, walk: Walk) -> tuple[Floats, Floats]:
    """The radius of each cap or of its outside, and the smallest that rounding allows there."""
    xp = jnp if is_traced(cap) else np
    extent = xp.maximum(abs(cap.center).max(-1), np.sqrt(walk.tau))
    radius = xp.minimum(cap.angle, walk.space.max_distance - cap.angle)
    return radius, SMALLEST_TARGET * np.finfo(walk.dtype).eps * extent


def _check_reach(walk: Walk, targets: Region, tolerance: float) -> None:
    """Refuse a cap that is too small for the float type, and warn of one that is too far out."""
    dtype, caps = walk.dtype, targets._find(Cap)
    for cap in caps:
        radii, least = np.atleast_1d(*_radius_and_smallest_resolved(cap, walk))
        if (small := radii < least).any():
            cure = "enable float64" if dtype == np.float32 else "make it larger"
            raise ValueError(
                f"absorb has a target of radius {radii[small][0]:.3g}, and the smallest that "
                f"{dtype} resolves there is {least[small][0]:.2g}: {cure}"
            )
    points = np.concatenate([np.atleast_2d(p) for p in (walk.x0, *(cap.center for cap in caps))])
    if (chance := walk.space._chance_of_return(points.astype(dtype))) > tolerance:
        cure = "move them nearer to it" + ", or enable float64" * (dtype == np.float32)
        warn(
            f"starts or targets are so far from the origin that up to {chance:.2g} of the walkers "
            f"that count as escaped would have come back to them: {cure}"
        )


def _typical_length(walk: Walk, targets: Region) -> float:
    """A power of two near the size of the space, or if it has none, of the starts' surroundings."""
    length = walk.space._typical_length()
    if length == math.inf:
        starts = np.atleast_2d(walk.x0)[:FEWEST_SLOTS]
        lengths = np.array(_local_lengths(walk.space, targets, starts))
        length = np.median(np.where(np.isfinite(lengths), lengths, 0).max(0)) or 1.0
    return 2.0 ** math.floor(math.log2(length))


@jax.jit
def _local_lengths(space: Space, targets: Region, starts: Array) -> tuple[Array, Array]:
    """The distance to the targets, and the radius of curvature if that is not far larger."""
    geometry = space._geometry(jnp.ones((), starts.dtype))
    position = geometry.position_of(starts.T)
    distance = abs(distance_bound(targets, geometry, position))
    radius = 1 / jnp.sqrt(geometry.squared_curvature(position))
    return distance, jnp.minimum(radius, 100 * distance + abs(starts).max(1))
