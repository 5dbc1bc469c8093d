"""Walks that cannot work, told on the host before they start or from what the device returns."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from spherejax._core.checks import is_traced, require_positive
from spherejax.spaces.base import Space
from spherejax.spaces.regions import Reactive, Region, probe
from spherejax.walk.physics.forces import Forces
from spherejax.walk.physics.problem import Problem
from spherejax.walk.physics.traps import at_start
from spherejax.walk.physics.walls import slack


def check_starts(problem: Problem) -> None:
    """What can be told from the starting points alone."""
    space, starts = problem.space, np.atleast_2d(problem.x0)
    limit, past_limit = space._limit(starts)
    if problem.is_free and (space.dim - 1) / 2 * float(np.max(problem.tau)) > limit:
        raise ValueError(f"tau is too large: walkers would end {past_limit}")
    if problem.reflect is not None:
        inside = np.asarray(_inside(problem.reflect, space, starts))
        if inside.any():
            raise ValueError(
                f"x0 holds {starts[inside][0]}, which is inside reflect, the region that "
                "walkers are kept out of: start outside it, or keep them out of its complement"
            )
    if isinstance(problem.absorb, Reactive):
        inside = np.asarray(_inside_reactive(problem.absorb, space, starts))
        if inside.any():
            raise ValueError(
                f"x0 holds {starts[inside][0]}, which is inside a Reactive, and that is a wall: "
                "start outside it, as sample_uniform(outside=) does"
            )
    if problem.forces.diffusivity is not None:
        require_positive(diffusivity=_at_each(problem.forces.diffusivity, starts))


def check_after(lost: Any, space: Space, forces: Forces, tau: Any) -> None:
    if is_traced(lost) or not lost:
        return
    cause = "potential, drift, a region or the surface's function gave NaN or infinity on its path"
    if forces.diffusivity is not None:
        cause = f"diffusivity must be positive and finite wherever it goes. If it is, {cause}"
    if own := space._why_lost(tau):
        cause = f"{own}. If not, {cause}"
    raise ValueError(f"a walker was lost: {cause}")


@jax.jit
def _inside(wall: Region, space: Space, starts: Array) -> Array:
    mover = space._mover(jnp.ones((), starts.dtype))
    return probe(wall, mover, mover.place(starts.T))[0] < -slack(starts.T)


@jax.jit
def _inside_reactive(trap: Region, space: Space, starts: Array) -> Array:
    mover = space._mover(jnp.ones((), starts.dtype))
    return jnp.isnan(at_start(trap, mover, mover.place(starts.T))) & _inside(trap, space, starts)


@jax.jit
def _at_each(function: Any, points: Array) -> Array:
    return jax.vmap(function)(points)
