"""What a problem of time needs if it lasts long enough for walkers to cross a high barrier.

A polynomial density leaks out of a deep well at a false rate. If both degrees have lost all of it
by the first record, they agree on a wrong answer.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from spherejax._core.functions import Traced, like, traced_array
from spherejax.solve.chunks import for_each
from spherejax.solve.integrals import start_density
from spherejax.solve.meshing.cells import Cells
from spherejax.solve.sampled_times import Sample
from spherejax.solve.task import Task
from spherejax.solve.vectors import norm

_LONG = 30  # times the time in which walkers diffuse over the whole space
_CELLS_IN_SPACE = 64  # the space has about so many cells, unless a function needs smaller ones
_DEEP = 8  # kT
_HIGHEST_START = 25  # kT above its well; weights that differ more lose the early times to rounding
_RATIO = 8.0  # of the times of successive pilots; its powers would overflow an integer


class _Scales(NamedTuple):
    heights: np.ndarray  # the potential in each cell
    nearness: np.ndarray  # to the start: the log of its function, or minus the distance to it
    crossing: float  # the time to diffuse over the space, or over a narrow well


def needs_weight(task: Task, cells: Cells) -> bool:
    """Whether the density should be e^(−U) times a polynomial, as in a steady problem."""
    forces = task.physics.forces
    if task.question.is_steady or forces.potential is None or forces.depend_on_time:
        return task.question.is_steady
    heights, nearness, crossing = _scales(task, cells)
    known = np.isfinite(heights)
    if task.times[-1] <= _LONG * crossing or not known.any() or np.ptp(heights[known]) <= _DEEP:
        return False
    heights = np.where(known, heights, np.inf)
    if task.point is None:
        fall = (heights + nearness - np.nanmax(nearness))[known].max() - heights.min()
    else:
        fall = _fall(cells, heights, int(np.where(known, nearness, -np.inf).argmax()))
    return bool(fall <= _HIGHEST_START or task.times[task.times > 0][0] > crossing)


def pilots(
    task: Task, cells: Cells, is_weighted: bool, samples: list[Sample]
) -> Iterator[list[Task]]:
    """Series of ever longer problems in which a false rate shows, if no weight follows the wells.

    A well may exist only for a part of the time, so each series holds the forces as they are at
    one sampled time. It grows by steps, since a false rate may be negative and blow up.
    """
    forces = task.physics.forces
    if task.question.is_steady or (forces.drift is None and (is_weighted or not forces.potential)):
        return
    long = _LONG * _scales(task, cells).crossing
    # A well that the start leaves empty shows its false rate only from a uniform start.
    starts = (task.start, task.point), (None, None)
    for time, duration in samples:
        # The leaks of n samples add up, so each must stay small for n times its own duration.
        last = min(len(samples) * duration, task.times[-1])
        if last > _RATIO * long:
            ends = last / _RATIO ** np.arange(math.ceil(math.log(last / long, _RATIO)))[::-1, None]
            held = _held_at(task, time, cells)
            yield [held._replace(start=f, point=x, times=end) for f, x in starts for end in ends]


def _held_at(task: Task, time: float, cells: Cells) -> Task:
    physics, moment = task.physics, np.array(time)
    point = jax.eval_shape(physics.domain.chart.point, cells.corners[0, 0])

    def held(name: str) -> Traced:
        force = physics.forces.given[name]
        return traced_array(name, lambda x, _: force(x, moment), point, like(float))

    fields: dict[str, Any] = {name: held(name) for name in physics.forces.timed}
    forces = physics.forces._replace(**fields)
    return task._replace(physics=physics._replace(forces=forces), observe=None)


def _fall(cells: Cells, heights: np.ndarray, start: int) -> float:
    """How far the potential falls by steepest descent from one cell."""
    lowest = np.full(cells.vertices.max() + 1, -1)
    order = np.argsort(-heights)
    lowest[cells.vertices[order]] = order[:, None]  # the last one that is assigned stays
    here = start
    while True:
        beside = lowest[cells.vertices[here]]
        if heights[beside].min() >= heights[here]:
            return float(heights[start] - heights[here])
        here = beside[heights[beside].argmin()]


def _scales(task: Task, cells: Cells) -> _Scales:
    heights, nearness, factors = for_each(_at_middle, task, cells.corners)
    area = cells.volumes.sum() ** (2 / cells.dim)
    if task.physics.domain.chart.is_smooth:
        area = min(area, _CELLS_IN_SPACE * cells.sizes.min() ** 2)
    return _Scales(heights, nearness, area / factors[factors > 0].max(initial=1e-100))


def _at_middle(task: Task, corners: Array) -> tuple[Array, ...]:
    domain, forces = task.physics.domain, task.physics.forces
    x = domain.chart.point(corners.mean(0))
    height = 0.0 if forces.potential is None else forces.potential_at(x, jnp.zeros(()))
    factor = 1.0 if forces.diffusivity is None else forces.diffusivity(x)
    if task.point is None:
        nearness = jnp.log(start_density(task, x))
    else:
        nearness = -norm(domain.chart.embedded(x) - domain.chart.embedded(task.point))
    height = jnp.where(domain.level(x) > 0, height, jnp.nan)
    return tuple(jnp.asarray(value, float) for value in (height, nearness, factor))
