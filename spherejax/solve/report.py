"""The answer that a solution gives, and how far its two degrees disagree."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from spherejax._core.dependence import Dependence, dependence
from spherejax._core.functions import like
from spherejax.solve import integrals, simplex
from spherejax.solve.algebra.operation import Outcome
from spherejax.solve.assembly import Physics
from spherejax.solve.chunks import for_each, numpy_for
from spherejax.solve.meshing.boundaries import is_unresolved
from spherejax.solve.meshing.cutting import Cut, cut
from spherejax.solve.solution import Meshed, Model, Solution
from spherejax.solve.task import RAREST, Leaf, Question, Readings, Task, Values
from spherejax.solve.time_grid import missed_by

LEAST_ERROR = 1e-7  # cuts keep a little way from the corners of cells, in both degrees alike
_SAMPLED_RECORDS = 6
_DEVIATIONS = 6  # at a jump both degrees err alike and at random, so their difference may be small


class Report(NamedTuple):
    values: Values
    misfits: Values  # the answer less the check, over the scale of each value
    density_misfits: Any  # (states, elements, points), over the peak of each state
    # For each element, a relative error of quadrature. A function that jumps makes these large and
    # of either sign, so that the totals can agree by chance.
    roughness: Any
    missed: Any  # of the forces, by the time steps
    is_unresolved: Any
    models: tuple[Model, Model]  # with the weights of the task's region

    @property
    def error(self) -> Any:
        xp, parts = numpy_for(self), [*self.misfits.values(), self.density_misfits]
        errors = [abs(part).max(initial=LEAST_ERROR) for part in parts]
        error = xp.stack(
            [*errors, xp.asarray(self.missed), xp.sqrt((self.roughness**2).sum())]
        ).max()
        return xp.where(self.is_unresolved, np.inf, error)


def region_cut(meshed: Meshed) -> Cut | None:
    task, plan = meshed.task, meshed.plan
    return None if task.region is None else cut(task.domains[-1], plan.grid, plan.order)


def with_region(meshed: Meshed, part: Cut | None, model: Model, is_check: bool) -> Model:
    if part is None:
        return model
    order = meshed.plan.order - is_check
    weights, start = integrals.over_region(order, meshed.task, meshed.cut, part, is_check)
    start = (start / model.start_total)[None]
    if meshed.place is not None:
        start = meshed.at_point(order)[1].region
    return model._replace(
        weights=model.weights._replace(region=weights[:, None, None]),
        at_start=model.at_start._replace(region=start),
    )


def readings(model: Model, outcome: Outcome) -> Readings:
    xp, states = numpy_for(model, outcome), outcome.states

    def integral(weights: Any) -> Any:
        if weights.shape[1] == 1:
            return xp.tensordot(states, weights[:, 0], ((1, 2), (0, 2)))
        return xp.einsum("ten,etln->tl", states, weights)

    found = jax.tree.map(integral, model.weights)
    found = found._replace(total=found.total[:, 0])
    return Readings(found, outcome.numbers, model.at_start, model.absorbed, model.peaks)


def answer(task: Task, found: Readings) -> tuple[Values, Values]:
    return _answer(task.question, integrals.leaves_of(task.observe), found, task.times)


@partial(jax.jit, static_argnums=(0, 1))
def _answer(
    question: Question, leaves: tuple[Leaf, ...], found: Readings, times: Array
) -> tuple[Values, Values]:
    return question.answer(found, times, leaves)


@partial(jax.jit, static_argnums=0)
def _misfits(question: Question, values: Values, scales: Values, others: Values) -> Values:
    def misfit(value: Array, other: Array, scale: Array) -> Array:
        is_equal = (value == other) | (jnp.isnan(value) & jnp.isnan(other))
        return jnp.where(is_equal, 0, (value - other) / scale)

    return jax.tree.map(misfit, values, question.matched(values, others), scales)


def report(solution: Solution) -> Report:
    meshed, outcomes, xp = solution.meshed, solution.outcomes, numpy_for(solution)
    task, grid, domain = meshed.task, meshed.plan.grid, meshed.task.physics.domain
    part = region_cut(meshed)
    first, second = (with_region(meshed, part, solution.models[i], bool(i)) for i in (0, 1))
    found = readings(first, outcomes[0])
    values, scales = answer(task, found)
    misfits = _misfits(
        task.question, values, scales, answer(task, readings(second, outcomes[1]))[0]
    )
    if _has_jumps(task, grid.cells.corners.shape[-1]):
        misfits = {name: _DEVIATIONS * misfit for name, misfit in misfits.items()}
    if xp is np:
        values, scales, misfits = jax.device_get((values, scales, misfits))
    unresolved = is_unresolved(domain, grid, meshed.cut)
    if part is not None:
        unresolved |= is_unresolved(task.domains[-1], grid, part)
    density, roughness = xp.zeros((0, 0, 0)), _rough_sources(task, first, second)
    if task.question.has_density:
        density = _density_misfits(meshed, outcomes, found.integrals.total)
        roughness = xp.hypot(roughness, _rough_means(meshed, (first, second), outcomes[1], scales))
    missed = 0.0
    if meshed.plan.steps is not None:
        missed = missed_by(meshed.plan.steps, task.physics, meshed.middles, task.times[-1])
    return Report(
        values, misfits, density, _DEVIATIONS * roughness, missed, unresolved, (first, second)
    )


def _has_jumps(task: Task, width: int) -> bool:
    """Whether the equation's coefficients may jump within a cell."""

    def coefficients(physics: Physics, x: Array, time: Array) -> list[Any]:
        forces, found = physics.forces, [physics.decay and physics.decay(x)]
        # On a mesh, a kink in the potential is most likely that of an interpolant, along an edge.
        if forces.potential and physics.domain.chart.is_smooth and physics.lowest is None:
            found.append(jax.grad(forces.potential_at)(x, time))
        return [*found, forces.drift and forces.drift(x, time)]

    arguments = task.physics, like(float, width), like(float)
    kinds = jax.tree.leaves(dependence(coefficients, arguments, (False, True, False)))
    return any(Dependence.JUMP in kind for kind in kinds)


def check_points(meshed: Meshed) -> np.ndarray:
    return simplex.quadrature(meshed.cut.elements.dim, meshed.plan.order)[0]


def density_factors(meshed: Meshed) -> Any:
    """e^(−W) at the check points of each element, and 0 in a row that is none."""
    physics, elements = meshed.task.physics, meshed.cut.elements
    if physics.lowest is None:
        return elements.is_real[:, None]
    static = elements.dim, meshed.plan.order
    return elements.is_real[:, None] * for_each(_factors, physics, elements.controls, *static)


def _factors(dim: int, order: int, physics: Physics, controls: Array) -> Array:
    flats = simplex.shape_functions(len(controls), simplex.quadrature(dim, order)[0]) @ controls
    return jnp.exp(-jax.vmap(lambda y: physics.exponent(physics.domain.chart.point(y)))(flats))


def _density_misfits(meshed: Meshed, outcomes: tuple[Outcome, Outcome], totals: Any) -> Any:
    xp, factors, xi = numpy_for(meshed, outcomes), density_factors(meshed), check_points(meshed)
    first, second = (
        factors * (outcome.states @ simplex.basis(meshed.plan.order - i, xi).T)
        for i, outcome in enumerate(outcomes)
    )
    peaks = abs(first).max((1, 2)) * xp.maximum(RAREST / (abs(totals) + 1e-100), 1)
    return (first - second) / xp.where(peaks > 0, peaks, 1)[:, None, None]


def _rough_sources(task: Task, first: Model, second: Model) -> Any:
    """Of the start and of decay."""
    xp, pairs = numpy_for(first, second), []
    if task.start is not None:
        pairs.append([model.operands.load.sum(1) for model in (first, second)])
    if task.physics.decay is not None:
        rates = (model.operands.system.outflow[:, -1].sum(1) for model in (first, second))
        pairs.append([rate * (first.operands.layout.vertices[:, 0] >= 0) for rate in rates])
    shares = (((a - b) / (a.sum() + 1e-100)) ** 2 for a, b in pairs)
    return xp.sqrt(sum(shares, xp.zeros(len(first.operands.load))))


def _rough_means(
    meshed: Meshed, models: tuple[Model, Model], check: Outcome, scales: Values
) -> Any:
    """How the two quadratures differ for one density, at a few of the times."""
    xp, count, order = numpy_for(models, check), len(check.states), meshed.plan.order
    rows = np.unique(np.linspace(0, count - 1, _SAMPLED_RECORDS).astype(int))
    fine, coarse = (model.weights.observed for model in models)
    changes = fine @ simplex.interpolation(meshed.cut.elements.dim, order - 1, order) - coarse
    changes = changes[:, rows if changes.shape[1] > 1 else slice(None)]
    changes = (changes @ check.states[rows].swapaxes(0, 1)[..., None])[..., 0]
    sizes = scales["mean"][-count:][rows]
    return (abs(changes) / xp.where(sizes > 0, sizes, 1)).max((1, 2), initial=0)
