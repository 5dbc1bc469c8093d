"""From a user's arguments to a task. The problem itself is checked as it is for walkers."""

from functools import wraps
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np

from spherejax._core.checks import Numbers, as_floats, is_traced, on_host, require, require_scalar
from spherejax._core.functions import Traced, like
from spherejax._core.opaque import Narrow, as_new_arrays
from spherejax._xla.settings import Function
from spherejax.problem.forces import checked_field
from spherejax.problem.problem import Problem
from spherejax.problem.times import check_times
from spherejax.solve.assembly import Physics
from spherejax.solve.call import Resolution, Settings, answered, label_of
from spherejax.solve.integrals import reads
from spherejax.solve.meshing.charts import chart_of
from spherejax.solve.meshing.domain import Domain
from spherejax.solve.results import Source
from spherejax.solve.task import Question, Task, Values
from spherejax.spaces.base import Space, require_space
from spherejax.spaces.implicit import ImplicitSurface
from spherejax.walk.walker import OfStep, traced_observer

_DOUBLE = np.dtype(np.float64)


class Solved(NamedTuple):
    values: Values
    source: Source
    task: Task
    observed: Any  # the structure of what `observe` returns


def without_carry(function: Function) -> Function:
    """Refuse `carry=`, which the walkers take beside the problem's other arguments."""

    @wraps(function)
    def call(*arguments: Any, carry: object = None, **keywords: Any) -> Any:
        if carry is not None:
            raise TypeError(
                "sj.solve finds a density of points alone, so it takes no carry: "
                "use sj.simulate or sj.first_passage"
            )
        return function(*arguments, **keywords)

    return cast(Function, call)


def solved(
    question: Question,
    space: Space,
    physics: dict[str, Any],
    tolerance: float,
    resolution: Resolution | None,
    start: Any = None,
    tau: Numbers = 0,
    observe: Any = None,
) -> Solved:
    """`physics` holds the other arguments of `Problem.of`."""
    require_space(space)
    chart_of(space)  # for its refusal, before anything else
    is_point = start is not None and not callable(start)
    point, tau = as_floats(start=space._widened(start) if is_point else 0, tau=tau)
    check_times(tau)
    if is_point:
        _check_point(space._ready(tau.dtype), point)
    has_x64, tolerance = jnp.result_type(float) == _DOUBLE, _checked_tolerance(tolerance)
    known_space = None if isinstance(space, ImplicitSurface) and is_traced(space) else space
    settings = Settings(tau.dtype, has_x64, tolerance, resolution, resolution is None, known_space)
    with jax.enable_x64(True):
        problem, point, tau = as_new_arrays((Problem.of(space, _DOUBLE, **physics), point, tau))
        if is_point and not is_traced(problem, point):
            with jax.core.eval_context():
                problem.check_starts(point, "start")
        _check_resolution(resolution, space, problem)
        example, function = like(_DOUBLE, space._width), None if is_point else start
        traced, structure = traced_observer(problem.space, _DOUBLE, observe)
        _check_observe(traced, space._width, is_point)
        domain = Domain(chart_of(problem.space), problem.absorb, problem.reflect)
        task = Task(
            question,
            Physics(domain, problem.forces, problem.decay),
            _checked_times(tau.astype(_DOUBLE).reshape(-1)),
            np.asarray(max(2 * np.finfo(tau.dtype).eps, 1e-11), _DOUBLE),
            checked_field("start", function, (), example),
            point.astype(_DOUBLE) if is_point else None,
            traced,
        )
        if question.is_steady and problem.forces.depend_on_time:
            raise ValueError(
                "potential and drift must not depend on time here: use sj.solve.evolve, whose "
                "survival integrates to the mean time, or walkers"
            )
        values, settings, solution = answered(task, space, settings)
        source = Source(Narrow.of(task, has_x64), settings, solution)
    return Solved(values, source, task, structure)


def _check_point(space: Space, point: Any) -> None:
    space._check_points("start", point)
    if point.ndim > 1:
        raise ValueError(
            f"start must be one point or a function, but its shape is {point.shape}: for several "
            "points, use jax.vmap with resolution"
        )


def _checked_times(times: Any) -> Any:
    if not is_traced(times):
        return np.asarray(times)
    return jnp.where((times[0] >= 0) & (jnp.diff(times) > 0).all(), times, np.nan)


def _checked_tolerance(tolerance: float) -> float:
    if is_traced(tolerance):
        raise TypeError("tolerance decides the mesh, so it cannot be traced: make it static")
    require_scalar(tolerance=tolerance)
    require("tolerance", as_floats(tolerance=tolerance)[0], lambda t: t > 0, "positive")
    return float(np.asarray(on_host(tolerance)))


def _check_resolution(resolution: object, space: Space, problem: Problem) -> None:
    if resolution is None:
        return
    if not isinstance(resolution, Resolution):
        raise TypeError(f"resolution must be the .resolution of a result, got {resolution!r}")
    if resolution.space != label_of(space):
        raise ValueError(
            f"resolution is for {resolution.space}, not for {label_of(space)}: take it from a "
            "call on this space"
        )
    if problem.forces.depend_on_time and resolution.plan.steps is None:
        raise ValueError(
            "resolution has no time steps, but the forces depend on time: take it from a call "
            "with such forces"
        )


def _check_observe(observe: Traced | None, width: int, is_point: bool) -> None:
    if observe is None:
        return
    if isinstance(observe, OfStep):
        raise ValueError("observe reads walker.key or walker.duration, but a density has no steps")
    if reads(observe, "previous", width):
        raise ValueError("observe reads walker.previous, but a density has no steps: use walkers")
    if not is_point and reads(observe, "x0", width):
        raise ValueError(
            "observe reads walker.x0, which is known only for a start at one point: write the "
            "point into the function"
        )
    if any(
        jnp.issubdtype(leaf.dtype, jnp.complexfloating) for leaf in jax.tree.leaves(observe.result)
    ):
        raise TypeError("observe must return real numbers: return .real and .imag apart")
