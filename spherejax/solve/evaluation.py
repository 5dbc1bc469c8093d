"""A task on a fixed plan as one differentiable function, which works in float64 under any `jit`."""

from dataclasses import dataclass, replace
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from spherejax._core.dependence import Dependence, dependence
from spherejax._core.functions import like
from spherejax._core.opaque import Narrow, Opaque
from spherejax._core.tangents import warn_if
from spherejax._core.user_warnings import warn
from spherejax._xla.compiling import quickly_compiled
from spherejax.solve import density, simplex
from spherejax.solve.chunks import numpy_for
from spherejax.solve.integrals import observed
from spherejax.solve.meshing.cutting import Cut
from spherejax.solve.report import Report, answer, readings, region_cut, report, with_region
from spherejax.solve.solution import Meshed, Solution
from spherejax.solve.task import Equilibrate, Task, Values

Inputs = tuple[Narrow, Narrow]  # of a task and a plan
_LENIENCE = (
    20  # in tolerances; a derivative converges more slowly, and the check's more slowly still
)
_ROUGH_GRADIENT = (
    "this gradient is not accurate: pass a smaller tolerance, and take resolution from such a "
    "call. It is NaN in a tau of 0, and in a region whose function jumps at its boundary"
)
_MOVED_JUMP = (
    "a number that is differentiated enters a comparison in {}. If it moves a jump, such as a "
    "threshold or the end of a pulse, the gradient is wrong: give the jump a width, as in "
    "tanh((x[2] - level) / 0.05), or use .probability(region)"
)
_NO_GRADIENT = (
    "draws cannot be differentiated, since they are chosen by rejection: pass what you would "
    "average as observe, or put the parameters in jax.lax.stop_gradient"
)


def results_of(solution: Solution, found: Report) -> Values:
    """All that the task asks for, and its estimated error."""
    model, outcome = solution.models[0], solution.outcomes[0]
    results = found.values | _extras(solution.meshed, outcome.states, model.start_total)
    return results | {"error": found.error}


def _extras(meshed: Meshed, states: Any, start_total: Any) -> Values:
    task = meshed.task
    if task.at is not None:
        return {"density": density.density_at(meshed, states, start_total)}
    if isinstance(task.question, Equilibrate) and task.key is not None:
        return {"draws": density.drawn(meshed, states[0], task.question.n_draws)}
    return {}


@dataclass(frozen=True)
class Evaluation(Opaque):
    """Its derivatives are taken at both degrees, and warn if those disagree."""

    dtype: np.dtype
    tolerance: float

    def like(self, inputs: Inputs) -> Values:
        return _compiled.eval_shape(self, inputs)

    def value(self, inputs: Inputs) -> Values:
        return (_evaluated if numpy_for(inputs) is np else _compiled)(self, inputs)

    def push(self, inputs: Inputs, tangents: Inputs) -> Values:
        _warn_of_moved_jumps(inputs, [each is not None for each in tangents[0].leaves])
        pushed = _pushed_quickly if numpy_for(inputs, tangents) is np else _pushed
        return pushed(self, inputs, tangents[0].leaves)

    def pull(self, inputs: Inputs, varied: Inputs, cotangents: Values) -> Inputs:
        _warn_of_moved_jumps(inputs, varied[0].leaves)
        pulled = _pulled_quickly if numpy_for(inputs, cotangents) is np else _pulled
        slopes = pulled(self, tuple(varied[0].leaves), inputs, cotangents)
        return replace(inputs[0], leaves=slopes), inputs[1]

    def cast(self, results: Values) -> Values:
        with np.errstate(over="ignore"):
            return {name: value.astype(self.dtype) for name, value in results.items()}


def _evaluated(evaluation: Evaluation, inputs: Inputs) -> Values:
    solution = Solution.of(inputs[0].widened(), inputs[1].widened())
    return evaluation.cast(results_of(solution, report(solution)))


_compiled = jax.jit(_evaluated, static_argnums=0)


def _meshed(inputs: Inputs, varied: dict[int, Array]) -> tuple[Meshed, Cut | None]:
    """What the two degrees share, as a function of the leaves that vary."""
    leaves = [varied.get(i, leaf) for i, leaf in enumerate(inputs[0].leaves)]
    task: Task = replace(inputs[0], leaves=leaves).widened()
    if task.key is not None:
        raise TypeError(_NO_GRADIENT)
    meshed = Meshed.of(task, inputs[1].widened())
    return meshed, region_cut(meshed)


def _at_degree(meshed: Meshed, part: Cut | None, is_check: bool) -> tuple[Values, Values]:
    """The results, and the scales of their errors."""
    model, order = with_region(meshed, part, meshed.model(is_check), is_check), meshed.plan.order
    outcome = meshed.outcome(model.operands, is_check)
    values, scales = answer(meshed.task, readings(model, outcome))
    raised = simplex.interpolation(meshed.cut.elements.dim, order - is_check, order)
    extras = _extras(meshed, outcome.states @ raised.T, model.start_total)
    peaks = {name: jnp.where(a < jnp.inf, a, 0).max(1, keepdims=True) for name, a in extras.items()}
    return values | extras, lax.stop_gradient(scales | peaks)


def _at_both_degrees(
    inputs: Inputs, varied: dict[int, Array]
) -> tuple[tuple[Values, Values], Values]:
    shared = _meshed(inputs, varied)
    (first, scales), (second, _) = (_at_degree(*shared, is_check) for is_check in (False, True))
    return (first, second), scales


def _warn_of_moved_jumps(inputs: Inputs, is_varied: list[bool]) -> None:
    """Quadrature points stay where they are, so they do not feel a jump that moves between them."""
    task, varied = inputs[0].widened(), inputs[0].structure.unflatten(is_varied)
    x, time = like(float, inputs[1].widened().grid.cells.corners.shape[-1]), like(float)

    def felt(task: Task, x: Array, time: Array) -> dict[str, Any]:
        forces, decay = task.physics.forces, task.physics.decay
        potential = (
            forces.potential_at if task.question.is_steady else jax.grad(forces.potential_at)
        )
        return {
            "potential": forces.potential and potential(x, time),
            "drift": forces.drift and forces.drift(x, time),
            "decay": decay and decay(x),
            "start": task.start and task.start(x),
            "observe": task.observe and observed(task, x, time),
        }

    found = dependence(felt, (task, x, time), (varied, False, False))
    if names := [name for name, kind in found.items() if kind and Dependence.JUMP in kind]:
        warn(_MOVED_JUMP.format(" and ".join(names)))


def _extent(leaf: Array) -> Array:
    """A change of a number that would be large for it."""
    return jnp.where(abs(leaf).max() > 0, abs(leaf).max(), 1).astype(float)


def _disagree(evaluation: Evaluation, first: Array, second: Array, floor: Array) -> Array:
    size = jnp.maximum(abs(first).max(initial=0), floor)
    agree = abs(first - second) <= _LENIENCE * evaluation.tolerance * size
    return ~(agree | jnp.isnan(floor)).all()  # a value that is NaN needs no warning


def _pushed(evaluation: Evaluation, inputs: Inputs, tangents: list[Array | None]) -> Values:
    changes = {i: tangent for i, tangent in enumerate(tangents) if tangent is not None}
    varied = {i: inputs[0].leaves[i] for i in changes}
    both = partial(_at_both_degrees, inputs)
    _, (first, second), scales = jax.jvp(both, (varied,), (changes,), has_aux=True)
    step = jnp.stack([abs(changes[i]).max() / _extent(leaf) for i, leaf in varied.items()]).max()
    flags = [_disagree(evaluation, first[k], second[k], 0.1 * step * scales[k]) for k in first]
    one = warn_if(reduce(jnp.logical_or, flags), _ROUGH_GRADIENT)
    return evaluation.cast(jax.tree.map(lambda a: one * a, first | {"error": jnp.zeros(())}))


def _pulled(
    evaluation: Evaluation, is_varied: tuple[bool, ...], inputs: Inputs, cotangents: Values
) -> list[Array | None]:
    varied = {i: leaf for i, leaf in enumerate(inputs[0].leaves) if is_varied[i]}
    seeds = {name: a.astype(float) for name, a in cotangents.items() if name != "error"}
    _, push, scales = jax.linearize(partial(_at_both_degrees, inputs), varied, has_aux=True)

    def pulled_at(degree: int) -> dict[int, Array]:
        return jax.linear_transpose(lambda changes: push(changes)[degree], varied)(seeds)[0]

    first, second = pulled_at(0), pulled_at(1)
    size = sum(jnp.where(seeds[k] != 0, abs(seeds[k] * scales[k]), 0).sum() for k in seeds)
    flags = [
        _disagree(evaluation, first[i], second[i], 0.1 * size / _extent(leaf))
        for i, leaf in varied.items()
    ]
    one = warn_if(reduce(jnp.logical_or, flags), _ROUGH_GRADIENT)
    return [
        first[i] * one.astype(varied[i].dtype) if on else None for i, on in enumerate(is_varied)
    ]


_pushed_quickly, _pulled_quickly = quickly_compiled(_pushed, 0), quickly_compiled(_pulled, (0, 1))
