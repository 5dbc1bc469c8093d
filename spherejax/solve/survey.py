"""A close look at the user's functions before any solve, for what a quadrature could step over."""

from functools import partial
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from spherejax._core.dependence import Dependence, dependence
from spherejax._core.functions import Traced, like
from spherejax._core.user_warnings import warn
from spherejax.problem.jumps import jump_between
from spherejax.solve import simplex
from spherejax.solve.assembly import Physics, levelled
from spherejax.solve.chunks import for_each, select, take
from spherejax.solve.integrals import observed
from spherejax.solve.long_times import needs_weight
from spherejax.solve.meshing.boundaries import SMALLEST
from spherejax.solve.meshing.cells import Cells, refined
from spherejax.solve.meshing.charts import Chart
from spherejax.solve.meshing.cutting import level_at
from spherejax.solve.sampled_times import Sample, fixed_times
from spherejax.solve.task import Task
from spherejax.solve.vectors import dot, norm

_DEGREE = 4
_JUMP_SAMPLES = 20_000  # pairs of a cell and a time
_MOST_RESIDUAL = 0.2  # of U in kT and of log D, from a polynomial
_FINEST = 0.1  # the width of a residual's ripples, as a share of their cell
_MOST_SHARE = 0.02  # of the integral of any other function, for its residual in one cell
_MOST_RANGE = 10  # of W within a cell
_REQUIREMENTS = {
    "potential": "finite",
    "diffusivity": "positive and finite",
    "drift": "finite",
    "decay": "finite and not negative",
    "start": "finite and not negative",
    "observe": "finite",
}
_START = list(_REQUIREMENTS).index("start")


class _Findings(NamedTuple):
    """For one cell. Each has an entry for each of the `_REQUIREMENTS`."""

    residuals: Array
    means: Array
    is_bad: Array
    lowest: Array
    highest: Array


def surveyed(task: Task, cells: Cells, most: int) -> tuple[Cells, bool]:
    """Refine until polynomials follow the functions, and refuse values that are not allowed.

    Also return whether the density is to be weighted by e^(−U).
    """
    physics, points = task.physics, _points_for(cells)
    if not (physics.forces.given or physics.decay or task.start or task.observe):
        return cells, False
    for sample in (samples := fixed_times(task)):
        cells, found = _surveyed_at(task, sample, cells, points, most, task.question.is_steady)
    if (is_weighted := needs_weight(task, cells)) and not task.question.is_steady:
        cells, found = _surveyed_at(task, samples[0], cells, points, most, is_weighted)
    if task.start is not None and not found.means[:, _START].any():
        raise ValueError(
            "start is 0 everywhere outside the traps and walls, or too narrow to be found: for a "
            "narrow start, pass its point"
        )
    _warn_if_unseen(task, found, cells.corners.shape[-1])
    return cells, is_weighted


def refined_for(task: Task, samples: list[Sample], cells: Cells, most: int) -> Cells:
    """Survey the forces at further times, and refine where they need it."""
    for sample in samples:
        cells, _ = _surveyed_at(task, sample, cells, _points_for(cells), most, False)
    return cells


def halved_where_steepest(task: Task, cells: Cells, most: int) -> Cells:
    """Split the cells across which the potential changes most, if that is by over 1 kT."""
    ranges = np.zeros(len(cells.vertices))
    for sample in fixed_times(task):
        shared = task, np.float64(sample.time)
        found = for_each(_findings, shared, cells.corners, _points_for(cells))
        ranges = np.fmax(ranges, found.highest[:, 0] - found.lowest[:, 0])
    marked = ranges > max(ranges.max() / 4, 1)
    return refined(cells, np.where(marked, cells.sizes / 1.9, np.inf), most)[0]


def _points_for(cells: Cells) -> int:
    return 24 if (count := len(cells.vertices)) < 1000 else 8 if count < 50_000 else 3


def _warn_if_unseen(task: Task, found: _Findings, width: int) -> None:
    """A function that only jumps, and has one value at every sample, may hide a small patch."""
    kinds = dependence(_values, (task, like(float, width), like(float)), (False, True, False))
    is_constant = found.lowest.min(0) == found.highest.max(0)
    for name, kind, constant in zip(_REQUIREMENTS, kinds, is_constant, strict=True):
        if kind == Dependence.JUMP and constant and name != "drift":
            warn(
                f"{name} has the same value at every point that was sampled, so a small patch of "
                "it may be missed: widen the patch, or pass it to .probability or absorb"
            )


def _surveyed_at(
    task: Task, sample: Sample, cells: Cells, points: int, most: int, is_weighted: bool
) -> tuple[Cells, _Findings]:
    physics, shared = task.physics, (task, np.float64(sample.time))
    smallest = 100 * SMALLEST * np.ptp(cells.corners, (0, 1)).max()
    found = for_each(_findings, shared, cells.corners, points)
    while True:
        _refuse_bad_values(physics, cells, found.is_bad, sample.time)
        volumes = cells.volumes[:, None]
        allowed = _MOST_SHARE * (found.means * volumes).sum(0)
        # A kick may be huge, but it ends before walkers have felt its finer shape.
        spread = sample.duration * np.exp(found.highest[:, 1].clip(-100, 100))  # times D
        felt = np.minimum(spread / (_FINEST * cells.sizes) ** 2, 1)
        marked = (felt[:, None] * found.residuals[:, :2] > _MOST_RESIDUAL).any(1)
        marked |= (found.residuals * volumes > allowed)[:, 2:].any(1)
        if is_weighted:
            heights = found.lowest[:, 0], found.highest[:, 0]
            low, high = for_each(_levelled, heights[0].min(), heights)
            marked |= (low < high) & (high - low > _MOST_RANGE)
        marked &= cells.sizes > smallest
        if not marked.any() or len(marked) >= most:
            return cells, found
        cells, kept = refined(cells, np.where(marked, cells.sizes / 1.1, np.inf), most)
        new = for_each(_findings, shared, cells.corners[kept < 0], points)
        found = select(kept < 0, take(new, np.cumsum(kept < 0) - 1), take(found, kept))


def _levelled(lowest: Array, heights: tuple[Array, Array]) -> tuple[Array, Array]:
    return levelled(heights[0] - lowest), levelled(heights[1] - lowest)


def _values(task: Task, x: Array, time: Array) -> list[Array]:
    """One number for each function, which is negative only if the function is not allowed."""
    forces, decay = task.physics.forces, task.physics.decay
    drift = None if forces.drift is None else forces.drift(x, time)
    entries = observed(task, x, task.times[-1])
    values: list[Any] = [
        forces.potential and forces.potential_at(x, time),
        forces.diffusivity and jnp.log(forces.diffusivity(x).astype(float)),
        None if drift is None else dot(drift, drift),
        decay and decay(x),
        task.start and task.start(x),
        task.observe and dot(entries**2, 2 + jnp.cos(np.arange(entries.size))),
    ]
    return [jnp.asarray(0 if value is None else value, float) for value in values]


def _findings(count: int, shared: tuple[Task, Array], corners: Array) -> _Findings:
    (task, time), xi = shared, simplex.quadrature(len(corners) - 1, count)[0]

    def sampled(flat: Array) -> tuple[Array, Array]:
        x = task.physics.domain.chart.point(flat)
        return jnp.stack(_values(task, x, time)), task.physics.domain.level(x) > 0

    values, is_inside = jax.vmap(sampled)(simplex.shape_functions(len(corners), xi) @ corners)
    is_allowed = jnp.isfinite(values) & ((values >= 0) | (np.arange(len(_REQUIREMENTS)) < 2))
    values, basis = jnp.where(is_inside[:, None], values, 0), simplex.basis(_DEGREE, xi)
    residuals = abs(values - basis @ (np.linalg.pinv(basis) @ values)).max(0)
    return _Findings(
        jnp.where(is_inside.all(), residuals, 0),
        abs(values).mean(0),
        (is_inside[:, None] & ~is_allowed).any(0),
        jnp.where(is_inside[:, None], values, jnp.inf).min(0),
        jnp.where(is_inside[:, None], values, -jnp.inf).max(0),
    )


def _refuse_bad_values(physics: Physics, cells: Cells, is_bad: np.ndarray, time: float) -> None:
    for (name, requirement), where in zip(_REQUIREMENTS.items(), is_bad.T, strict=True):
        if where.any():
            raise ValueError(
                f"{name} must be {requirement} wherever walkers can go, but it is not near "
                f"{_shown(physics.domain.chart, cells.corners[where.argmax()])}"
                + (f" at the time {time:g}" if name in physics.forces.timed else "")
            )


def refuse_jumps(task: Task, cells: Cells) -> None:
    """A jump would be felt in a steady problem and not in one of time, so both refuse it."""
    physics = task.physics
    if physics.forces.potential is None and physics.forces.diffusivity is None:
        return
    times = np.array([sample.time for sample in fixed_times(task)])
    count = len(times) * len(cells.corners)
    pairs = np.random.default_rng(0).choice(count, min(count, _JUMP_SAMPLES), replace=False)
    which, when = np.divmod(np.sort(pairs), len(times))
    corners = cells.corners[which]
    jumps = for_each(_jumps, physics, (corners, times[when]))
    for name, found in zip(("potential", "diffusivity"), jumps.T, strict=True):
        if (found > 0).any():
            raise ValueError(
                f"{name} jumps near {_shown(physics.domain.chart, corners[(found > 0).argmax()])}: "
                "give the jump a width, as in tanh(x[2] / 0.05), or at the seam of an angle, "
                "write the force as a drift"
            )


def _jumps(physics: Physics, sample: tuple[Array, Array]) -> Array:
    """Along lines from the middle of a cell to just beyond its corners."""
    (domain, forces, *_), (corners, time) = physics, sample
    middle = corners.mean(0)
    ends = middle + (1.1 if domain.chart.is_smooth else 0.9) * (corners - middle)
    lines = middle + np.linspace(0, 1, 12)[:, None, None] * (ends - middle)
    is_inside = (jax.vmap(jax.vmap(level_at, (None, 0)), (None, 0))(domain, lines) > 0).all(0)

    def value(index: int, flat: Array) -> Array:
        x = domain.chart.point(flat)
        if index == 0:
            return forces.potential_at(x, time)
        return jnp.log(cast(Traced, forces.diffusivity)(x))

    jumps = [
        jump_between(partial(value, index), lines[0].T, ends.T) if given else jnp.zeros(len(ends))
        for index, given in enumerate([forces.potential, forces.diffusivity])
    ]
    return jnp.where(is_inside, jnp.stack(jumps), 0).max(1)


def _shown(chart: Chart, corners: np.ndarray) -> str:
    return np.array2string(np.asarray(chart.point(corners.mean(0))), precision=3, separator=", ")


def around_start(task: Task, cells: Cells, most: int) -> Cells:
    """Grade the mesh towards a point from which the density has hardly spread at the first time."""
    if task.point is None or task.question.is_steady or not (task.times > 0).any():
        return cells
    shared = task.physics.domain.chart, task.point
    width = 3 * np.sqrt(task.times[task.times > 0][0])
    while len(cells.vertices) < most:
        sizes = np.maximum(
            width + 0.9 * for_each(_from_start, shared, cells.corners), cells.sizes / 2.1
        )
        if (cells.sizes <= sizes).all():
            break
        cells, _ = refined(cells, sizes, most)
    return cells


def _from_start(shared: tuple[Chart, Array], corners: Array) -> Array:
    chart, point = shared
    return norm(chart.embedded(chart.point(corners.mean(0))) - chart.embedded(point))
