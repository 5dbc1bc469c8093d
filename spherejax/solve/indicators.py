"""Which elements cause the error of an answer, as in the dual weighted residual method.

The adjoint of the values that disagree weighs each element. So the mesh becomes fine on the barrier
or in the tail that the answer rests on, and stays coarse elsewhere.
"""

import jax
import numpy as np

from spherejax.solve import simplex
from spherejax.solve.algebra.operation import Outcome
from spherejax.solve.report import (
    Report,
    answer,
    check_points,
    density_factors,
    readings,
)
from spherejax.solve.solution import Solution


def indicators(solution: Solution, found: Report, tolerance: float) -> np.ndarray:
    """For each element, how much lowering its degree would change the values that disagree."""
    meshed, (first, second) = solution.meshed, (model.operands for model in found.models)
    dim, order = meshed.cut.elements.dim, meshed.plan.order
    gradient = meshed.sensitivity(first, _cotangent(solution, found, tolerance))
    surplus = simplex.surplus(dim, order)
    up, down = (
        simplex.interpolation(dim, *pair) for pair in ((order - 1, order), (order, order - 1))
    )
    # The product of what the lower degree cannot hold of the solution and of its adjoint.
    products = np.zeros(len(first.load))
    for name in "transport", "mass":
        matrix, part = (
            getattr(first.system, name),
            surplus @ getattr(gradient.system, name) @ surplus.T,
        )
        products += np.sqrt(abs(np.einsum("eij,eij->e", matrix @ part, part @ matrix)))
    # What the check's quadrature and its cruder boundary change.
    changes = np.einsum("ei,ei->e", gradient.load @ down.T, first.load @ up - second.load)
    changes *= meshed.task.start is not None
    for slope, fine, coarse in zip(gradient.system, first.system, second.system, strict=True):
        if fine is not first.system.outflow:
            slope, fine = down @ slope, up.T @ fine
        changes += np.einsum("eij,eij->e", slope @ down.T, fine @ up - coarse)
    return products + abs(changes)


def _cotangent(solution: Solution, found: Report, tolerance: float) -> Outcome:
    """That of a sum of the values that disagree, each over its scale and weighted by its misfit."""
    meshed, model, outcome = solution.meshed, found.models[0], solution.outcomes[0]

    def weight(misfits: np.ndarray) -> np.ndarray:
        excess = np.nan_to_num(np.where(abs(misfits) > tolerance / 2, misfits, 0)).clip(-1e3, 1e3)
        return excess * abs(excess).max(initial=0) / (np.sum(excess**2) + 1e-300)

    read = readings(model, outcome)
    _, pull_back, scales = jax.vjp(lambda read: answer(meshed.task, read), read, has_aux=True)
    seeds = jax.tree.map(
        lambda misfit, scale: np.nan_to_num(weight(misfit) * abs(misfit).max(initial=0) / scale),
        found.misfits,
        jax.device_get(scales),
    )
    slopes = jax.device_get(pull_back(seeds)[0])
    states = np.zeros_like(outcome.states)
    integrals = slopes.integrals._replace(total=slopes.integrals.total[:, None])
    for slope, weights in zip(integrals, model.weights, strict=True):
        states += (slope[:, None, None] @ weights.swapaxes(0, 1))[:, :, 0]
    if (misfits := found.density_misfits).size:
        basis, factors = (
            simplex.basis(meshed.plan.order, check_points(meshed)),
            density_factors(meshed),
        )
        peaks = abs(factors * (outcome.states @ basis.T)).max((1, 2), keepdims=True) + 1e-100
        states += (weight(misfits) * abs(misfits).max() / peaks * factors) @ basis
    return Outcome(states, slopes.numbers)
