"""One call of the solver: refine if the values are known, and evaluate if they are traced."""

import hashlib
import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from spherejax._core.checks import is_traced
from spherejax._core.opaque import Narrow
from spherejax._core.tangents import warn_if
from spherejax._core.user_warnings import warn
from spherejax.solve import refinement
from spherejax.solve.chunks import numpy_for
from spherejax.solve.evaluation import Evaluation, results_of
from spherejax.solve.meshing.charts import Projection, first_cells
from spherejax.solve.meshing.cutting import cut
from spherejax.solve.report import LEAST_ERROR, Report
from spherejax.solve.solution import Plan, Solution
from spherejax.solve.task import Equilibrate, Task, Values
from spherejax.spaces.base import Space
from spherejax.spaces.mesh import Mesh
from spherejax.spaces.mesh.topology import components

_TOO_COARSE = (
    "resolution is too coarse for these values, so the result is NaN or its error exceeds the "
    "tolerance: take resolution from a call with nearer values, or with a smaller tolerance"
)


@jax.tree_util.register_static
@dataclass(frozen=True, eq=False, repr=False)
class Resolution:
    """A mesh, a degree and time steps. It is static under `jit`, as an argument or a constant."""

    plan: Plan
    space: str  # tells the space that it is for

    @cached_property
    def _digest(self) -> bytes:
        digest = hashlib.sha1(f"{self.space} {self.plan.order} {self.plan.is_weighted}".encode())
        for leaf in jax.tree.leaves(self.plan):
            digest.update(np.ascontiguousarray(leaf).view(np.uint8).data)
        return digest.digest()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Resolution) and self._digest == other._digest

    def __hash__(self) -> int:
        return hash(self._digest)

    def __repr__(self) -> str:
        return f"<{self.plan}>"


def label_of(space: Space) -> str:
    """An implicit surface may change its shape a little, and keep its resolution."""
    if not isinstance(space, Mesh) or is_traced(space):
        return str(space)
    digest = hashlib.sha1(np.asarray(space.vertices).tobytes() + np.asarray(space.faces).tobytes())
    return f"the mesh {digest.hexdigest()[:8]}"


@dataclass(frozen=True)
class Settings:
    """What is static in a call."""

    dtype: np.dtype
    has_x64: bool
    tolerance: float
    resolution: Resolution | None
    refines: bool  # false if the user gave the resolution
    space: Space | None = field(compare=False)  # None if it is traced


class Answer(NamedTuple):
    values: Values
    settings: Settings  # with the resolution that was used
    solution: Solution | None  # if nothing was traced


def answered(
    task: Task, space: Space | None, settings: Settings, known: Solution | None = None
) -> Answer:
    """x64 must be on. `known` solves the same task, apart from what a method asks for besides."""
    evaluation = Evaluation(settings.dtype, max(settings.tolerance, LEAST_ERROR))
    fixed = lax.stop_gradient(task) if is_traced(task) else task
    refines = settings.refines and (settings.resolution is None or task.region is not None)
    if not is_traced(task) or (refines and not is_traced(fixed)):
        with jax.core.eval_context():
            fixed = jax.device_get(fixed)
            resolution = settings.resolution or _first_resolution(fixed, space, settings.tolerance)
            aim = settings.tolerance if refines else math.inf
            solution, found = _solved(fixed, resolution.plan, aim, known)
            settings = replace(settings, resolution=replace(resolution, plan=solution.meshed.plan))
            if not is_traced(task):
                values = evaluation.cast(results_of(solution, found))
                return Answer(_checked(values, settings), settings, solution)
    if settings.resolution is None:
        raise TypeError(
            "resolution cannot be chosen from traced values, under jit or vmap: make the call "
            "once outside, and pass its result's .resolution"
        )
    inputs = (
        Narrow.of(task, settings.has_x64),
        Narrow.of(settings.resolution.plan, settings.has_x64),
    )
    return Answer(_checked(evaluation(inputs), settings), settings, None)


def _first_resolution(task: Task, space: Space | None, tolerance: float) -> Resolution:
    assert space is not None
    seeds = [] if task.point is None else [task.point]
    if isinstance(chart := task.physics.domain.chart, Projection):
        seeds += [] if chart.surface.origin is None else [chart.surface.origin]
    cells = first_cells(chart.surface if isinstance(chart, Projection) else space, seeds)
    plan = refinement.first_plan(task, cells, tolerance)
    _refuse_impossible(task, plan)
    return Resolution(plan, label_of(space))


def _solved(
    task: Task, plan: Plan, tolerance: float, known: Solution | None
) -> tuple[Solution, Report]:
    if task.region is not None and tolerance < math.inf:
        plan = refinement.for_region(task, plan, tolerance)
    if known is not None and plan is known.meshed.plan:
        asked = task._replace(physics=known.meshed.task.physics)
        first = known._replace(meshed=known.meshed._replace(task=asked))
    else:
        first = Solution.of(task, plan)
        first = refinement.stabilised(first) if tolerance < math.inf else first
    solution, found = refinement.converged(first, tolerance)
    if not found.is_unresolved and solution.has_failed:
        raise ValueError(
            "the equation could not be solved: a function gives NaN or infinity where walkers can "
            "go, a barrier is over 200 kT, the drift is far too fast for this tau, or a start "
            "high above its well has both early and late times, which then need a call each"
        )
    return solution, found


def _refuse_impossible(task: Task, plan: Plan) -> None:
    elements = cut(task.physics.domain, plan.grid, plan.order).elements
    vertices = elements.vertices[elements.is_real]
    if not vertices.size:
        raise ValueError("absorb and reflect cover the whole space, and leave no room for walkers")
    if isinstance(task.question, Equilibrate):
        pieces = components(vertices.max() + 1, vertices[:, :-1].ravel(), vertices[:, 1:].ravel())
        if (count := len(np.unique(pieces[vertices]))) > 1:
            raise ValueError(
                f"walkers cannot pass between {count} pieces of the space, so the stationary state "
                "depends on the start: use evolve with a long tau, or wall off all but one piece"
            )


def _checked(values: Values, settings: Settings) -> Values:
    """Warn if the error exceeds the tolerance."""
    error = lax.stop_gradient(values["error"]) if is_traced(values["error"]) else values["error"]
    # Without all of the boundary, a result would be a plausible number for another problem.
    factor = numpy_for(error).where(error < np.inf, 1, np.nan).astype(settings.dtype)
    if is_traced(error):
        factor *= warn_if(error > settings.tolerance, _TOO_COARSE).astype(settings.dtype)
    elif error > settings.tolerance and not settings.refines:
        warn(f"{_TOO_COARSE} (the error is {error:.2g})")
    elif error > settings.tolerance:
        warn(
            f"the estimated error is {error:.2g}, which exceeds tolerance = "
            f"{settings.tolerance:g}, since refinement met its limit of "
            f"{refinement.MOST_UNKNOWNS:,} unknowns, of time steps or of rounding: make the "
            "problem smoother, raise tolerance, or use walkers"
        )
    scaled = {name: factor * value for name, value in values.items()}
    return jax.tree.map(jnp.asarray, scaled | {"error": error})
