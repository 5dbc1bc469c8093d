"""From what the pilot measured to the relative error that each cause makes.

The forms follow from expanding one step. The constants are fitted, with a margin, to the problems
of experiments/chosen_steps.py: run it after any change here, or to a step.
"""

import math
from collections import defaultdict
from typing import Any, NamedTuple

import jax
import numpy as np

from spherejax._core.random_words import WORD
from spherejax.propagators.choice import name_of
from spherejax.walk.checks.pilot import BARRIER
from spherejax.walk.physics.diffusion import Diffusion
from spherejax.walk.physics.lengths import draw_length, longest_varying
from spherejax.walk.physics.problem import Problem

TRAP_SIZE = "the size of absorb"
# Where an error is made. With a clock for each walker, each zone has steps of its own.
OPEN, WALLS, TRAPS = "open", "walls", "traps"
_WALLS = {"reflect": "reflect", "edge": "the boundary of the mesh"}


class Error(NamedTuple):
    cause: str  # to follow "the steps are too large for"
    size: float
    order: float  # the power of a step's τ that it is taken to fall with
    zone: str = OPEN


def from_survey(problem: Problem, sums: dict[str, float], n_steps: int) -> list[Error]:
    mean = defaultdict(float, {name: value / max(sums["steps"], 1) for name, value in sums.items()})

    def where_large(name: str) -> float:
        return mean[f"{name}²"] / (mean[name] + 1e-12)

    mean[BARRIER] = sums[BARRIER]
    errors = [*_of_space(problem, mean, where_large)]
    if problem.forces.act:
        errors += _of_forces(problem, mean, where_large, n_steps * problem.tau.size)
    if swept := mean["sweep"]:
        errors.append(
            Error("the flow past absorb", 0.3 * swept / (mean["absorb"] + swept), 1.5, TRAPS)
        )
    if mean["absorb"]:
        errors += [error._replace(zone=TRAPS) for error in _of_traps(mean)]
    for name, wall in _WALLS.items():
        if mean[name]:
            errors += [
                Error(
                    f"the size of {wall}", 0.08 * _unsaturated(mean[f"{name} turn"], 1.2), 1, WALLS
                ),
                Error(f"the thickness of {wall}", 0.02 * _thinness(mean, name), 2, WALLS),
                Error(f"the force against {wall}", 0.32 * mean[f"{name} pressure"], 1.5, WALLS),
            ]
    return errors


def _of_traps(mean: Any) -> list[Error]:
    touched = mean["absorb"]

    def at_trap(name: str) -> float:
        return mean[name] / touched

    miss = 3.4 * at_trap("absorb miss") * math.sqrt(touched)
    return [
        Error("the function of absorb, which is no distance", miss, 1),
        Error("the change of diffusivity at absorb", 0.1 * at_trap("absorb grade"), 1),
        Error(TRAP_SIZE, 0.009 * _unsaturated(at_trap("absorb turn"), 4.0), 2),
        Error(TRAP_SIZE, 0.04 * _thinness(mean, "absorb"), 2),
        Error("the curvature of the space at absorb", 0.45 * at_trap("absorb warp") ** 2, 2),
        # A walker that a reactive wall turns back meets its errors again and again.
        Error(TRAP_SIZE, 0.16 * _unsaturated(at_trap("rebound turn"), 2.0), 1),
        Error("the change of the force at absorb", 0.08 * at_trap("rebound strain"), 1),
        Error("the change of diffusivity at absorb", 0.2 * at_trap("rebound grade"), 1),
        Error("the function of absorb, which is no distance", 0.7 * at_trap("rebound miss"), 0.5),
        *(
            Error(f"the gap between absorb and {wall}", 0.4 * at_trap(f"{name} gap"), 2)
            for name, wall in _WALLS.items()
        ),
    ]


def of_propagator(problem: Problem, n_steps: int) -> Error:
    """At constant curvature: how fast an approximate step makes ⟨cos θ⟩ decay, from its table."""
    space: Any = problem.space
    tau = np.asarray(problem.spans.max() / n_steps, problem.tau.dtype)
    table = Diffusion.of(space, problem.propagator, tau, 1).table
    edges = np.geomspace(1, WORD, 2001)
    words = np.sqrt(edges[1:] * edges[:-1]).astype(tau.dtype) * np.array([[1], [-1]], tau.dtype)
    half = np.asarray(_lengths(table, words), float) / 2
    loss = 2 * (np.sin(half) ** 2 if space.curvature > 0 else -(np.sinh(half) ** 2))
    amplitude = 1 - space._uniform_cosine
    exact = -amplitude * np.expm1(
        -np.sign(space.curvature) * space.dim * float(tau) / 2 / amplitude
    )
    found = (loss * np.diff(edges)).sum() / (2 * WORD)
    second_order = name_of(problem.propagator) in ("semiclassical", "corrected", "hke")
    return Error("an approximate propagator", 1.3 * abs(found / exact - 1), 1 + second_order)


_lengths = jax.jit(draw_length)


def _of_space(problem: Problem, mean: Any, where_large: Any) -> list[Error]:
    space, name = problem.space, name_of(problem.propagator)
    if space._isotropic is not None:
        if problem.forces.diffusivity is None:
            return []
        reach = where_large("spread") / longest_varying(space) ** 2
        return [Error("diffusivity", 0.01 * reach, 2)]
    if space._is_flat:
        return []
    cause = "the curvature of the surface"
    errors = [Error(cause, 0.03 * where_large("sharpness"), 2)]
    if name == "corrected":
        return [*errors, Error(cause, 0.1 * mean["bend"] ** 2, 2)]
    return [*errors, Error(cause, (0.28 if name != "projected" else 3) * mean["bend"], 1)]


def _of_forces(problem: Problem, mean: Any, where_large: Any, n_steps: int) -> list[Error]:
    acting = [name for name, force in problem.forces._asdict().items() if force is not None]
    cause = " and ".join(acting)
    # A weak force has a small effect, which the steps blur if the force varies within one.
    variation = mean["change"] / (mean["push"] + 1e-30)
    effect = math.sqrt(mean["push"] * min(n_steps, 1 / (variation + 1e-30)))
    # The rate of crossing a barrier has the error of the barrier's height, in kT.
    barrier = min(max(0.9 * mean[BARRIER], 1), 10)
    blur = 0.008 if acting == ["diffusivity"] else 0.045
    return [
        Error(f"the stiffness of {cause}", 0.12 * where_large("stiffness") * barrier, 2),
        Error(
            f"the variation of {cause}",
            blur * _unsaturated(variation, 2) ** 2 * min(effect / 0.1, 1),
            2,
        ),
        Error(f"the turning of {cause}", 0.1 * mean["phase"], 2),
        Error("a jump in potential", math.sqrt(where_large("jump")), 2),
        Error("a jump in diffusivity", math.sqrt(where_large("step")), 2),
        Error("the contrast of diffusivity", 0.006 * where_large("contrast"), 2),
        Error(
            "the change of drift with time",
            0.42 * mean["flutter"] / math.sqrt(mean["push"] + 0.01 / n_steps),
            1.5,
        ),
    ]


def _thinness(mean: Any, region: str) -> float:
    """(√τ/a − 1)² for a cap of radius a that is smaller than a step, and else 0."""
    shallow = mean[f"{region} shallow"] / (mean[f"{region} near"] + 1e-30)
    return (shallow / max(2 - shallow, 0.02)) ** 2


def _unsaturated(measure: float, ceiling: float) -> float:
    """A measure that levels off once steps are far too large, made to grow on."""
    return measure / max(1 - measure / ceiling, 0.02)
