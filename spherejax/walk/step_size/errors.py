"""The relative error that each cause makes, from the measures of the pilot run.

The forms follow from expanding one step. The constants are fitted, with a margin, to the problems
of experiments/studies/chosen_steps.py: run it after any change here, or to a step.
"""

import math
from enum import Enum, auto
from typing import NamedTuple

import jax
import numpy as np

from spherejax.problem.forces import Forces
from spherejax.propagators import corrected, projected
from spherejax.propagators.domain import is_built_in
from spherejax.spaces.regions import LevelSet, Region
from spherejax.walk.definition import Walk
from spherejax.walk.step_size.measures import (
    CarryMeasures,
    ForceMeasures,
    Measures,
    Peaked,
    SpaceMeasures,
    Thickness,
    TrapMeasures,
    Variation,
    WallMeasures,
)
from spherejax.walk.step_size.pilot import Survey
from spherejax.walk.steppers.carried import Processes
from spherejax.walk.steppers.laws import ConstantCurvatureLaw
from spherejax.walk.steppers.lengths import longest_varying


class Zone(Enum):
    """Where an error is made. With adaptive steps, each zone has a step size of its own."""

    INTERIOR = auto()
    WALLS = auto()
    TRAPS = auto()


class Cause(Enum):
    """The value completes "the steps are large for …", once its subject is filled in."""

    PROPAGATOR = "an approximate propagator"
    DIFFUSIVITY = "diffusivity"
    CURVATURE = "the curvature of the surface"
    STIFFNESS = "the stiffness of {}"
    VARIATION = "the variation of {}"
    TURNING = "the turning of {}"
    JUMP = "a jump in {}"
    CONTRAST = "the contrast of diffusivity"
    TIME_DEPENDENCE = "the change of {} with time"
    DECAY = "the {} of decay"
    CARRY = "the change of {} with the carry"
    HEADING = "the transport of the heading"
    SWITCHING = "the switching of walkers that are absorbed"
    TENSOR = "the anisotropy of diffusivity"
    FLOW_PAST_TRAP = "the flow past absorb"
    TRAP_SIZE = "the size of absorb"
    FUNCTION = "the function of {}, which is no distance"
    CHANGE_AT_TRAP = "the change of {} at absorb"
    CURVATURE_AT_TRAP = "the curvature of the space at absorb"
    GAP = "the gap between absorb and {}"
    WALL_SIZE = "the size of {}"
    THICKNESS = "the thickness of {}"
    WALL_PRESSURE = "the force against {}"


class Error(NamedTuple):
    cause: Cause
    size: float
    order: float  # the power of a step's τ with which it is taken to fall
    subject: str = ""
    zone: Zone = Zone.INTERIOR

    def __str__(self) -> str:
        return self.cause.value.format(self.subject)


def from_survey(walk: Walk, survey: Survey, n_steps: float) -> list[Error]:
    mean = jax.tree.map(lambda total: total / max(survey.sums.steps, 1), survey.sums)
    named = {"reflect": mean.wall, "the boundary of the mesh": mean.edge}
    walls = {name: wall for name, wall in named.items() if wall is not None}
    errors = _of_space(walk, mean.space)
    length = mean.space.variance.square**0.25
    if mean.forces is not None:
        errors += _of_forces(mean.forces, walk.problem.forces, survey, n_steps * walk.tau.size)
    errors += _of_decay(mean, survey, n_steps * walk.tau.size)
    if mean.carry is not None and mean.steps:  # if every walker is lost, the walk says why
        errors += _of_carry(walk, mean, mean.carry, n_steps * walk.tau.size)
    if mean.trap is not None:
        errors += _of_trap_in_many_dimensions(mean.trap, walk.space.dim)
        found = _of_trap(mean.trap, walls)
        found += _of_functions(walk.problem.absorb, "absorb", length, math.sqrt(mean.trap.touch))
        errors += [error._replace(zone=Zone.TRAPS) for error in found]
    for name, wall in walls.items():
        errors += [error._replace(zone=Zone.WALLS) for error in _of_wall(wall, name)]
    found = _of_functions(walk.problem.reflect, "reflect", length, None)
    errors += [error._replace(zone=Zone.WALLS) for error in found]
    return errors


def _of_space(walk: Walk, mean: SpaceMeasures[float]) -> list[Error]:
    law = walk.law
    if isinstance(law, ConstantCurvatureLaw):
        if walk.problem.forces.diffusivity is None:
            return []
        share_of_table = _peak(mean.variance) / longest_varying(law.space) ** 2
        if not walk.problem.forces.diffusivity_varies:  # its one move is exact within the table
            return [Error(Cause.DIFFUSIVITY, 0.3 * share_of_table**4, 8)]
        return [Error(Cause.DIFFUSIVITY, 0.01 * share_of_table, 2)]
    of_geodesics = Error(Cause.CURVATURE, 0.03 * _peak(mean.bending), 2)
    if is_built_in(law.propagator, corrected):
        return [of_geodesics, Error(Cause.CURVATURE, 0.1 * mean.ricci**2, 2)]
    factor = 3 if is_built_in(law.propagator, projected) else 0.28
    return [of_geodesics, Error(Cause.CURVATURE, factor * mean.ricci, 1)]


def _of_forces(
    mean: ForceMeasures[float], forces: Forces, survey: Survey, n_steps: float
) -> list[Error]:
    names = " and ".join(forces.given)
    # A weak force has a small effect, which the steps blur if the force varies within one.
    variation = mean.change / (mean.strength + 1e-30)
    effect = math.sqrt(mean.strength * min(n_steps, 1 / (variation + 1e-30)))
    blur = (0.008 if names == "diffusivity" else 0.045) * min(effect / 0.1, 1)
    # The rate of crossing a barrier has the error of the barrier's height, in kT.
    height = min(max(0.9 * survey.barrier, 1), 10)
    in_time = mean.time_curvature / (survey.travel or math.sqrt(mean.strength + 0.01 / n_steps))
    return [
        Error(Cause.STIFFNESS, 0.12 * _peak(mean.stiffness) * height, 2, names),
        Error(Cause.VARIATION, blur * _unsaturated(variation, 2) ** 2, 2, names),
        Error(Cause.TURNING, 0.1 * mean.phase, 2, names),
        Error(Cause.JUMP, math.sqrt(_peak(mean.potential_jump)), 2, "potential"),
        Error(Cause.JUMP, math.sqrt(_peak(mean.diffusivity_jump)), 2, "diffusivity"),
        Error(Cause.CONTRAST, 0.006 * _peak(mean.contrast), 2),
        Error(Cause.TIME_DEPENDENCE, 0.42 * in_time, 1.5, " and ".join(forces.timed) or names),
    ]


def _of_decay(mean: Measures[float], survey: Survey, n_steps: float) -> list[Error]:
    """The errors of the trapezoidal rule, in the rate of removal and in where walkers rest."""
    if (decay := mean.decay) is None or not decay.removal:
        return []
    # A removed walker rests at the nearer end of its step, which shows if there are few steps.
    rounding = (0.3 / n_steps + 0.1 * min(mean.space.ricci, 5)) / n_steps
    found = [
        # In the rate of removal the factor is 1/24, of order 2, or 0.1 at a jump. It is larger in
        # the survival, and in where walkers rest.
        Error(Cause.DECAY, 0.3 * decay.change_square / decay.removal, 1.5, "variation"),
        # Walkers that start on a jump have the rate of one side for all of the first half step.
        Error(Cause.DECAY, 0.8 * decay.tau * survey.start_of_decay, 1, "variation"),
        Error(Cause.DECAY, rounding, 2, "variation"),
        Error(Cause.DECAY, 0.08 * decay.hazard_square / decay.removal, 2, "rate"),
    ]
    if mean.trap is not None and mean.trap.touch:
        size = decay.at_trap / min(mean.trap.touch, decay.removal)
        found.append(Error(Cause.CHANGE_AT_TRAP, size, 1.5, "decay"))
    return found


def of_rigid_body(walk: Walk, n_steps: float) -> list[Error]:
    if (tensor := walk.problem.forces.tensor) is None or not walk.has_split_turns:
        return []
    size = float(tensor.splitting_error(walk.spans.sum())) * (walk.spans.max() / n_steps) ** 2
    return [Error(Cause.TENSOR, size, 2)]


def _of_carry(
    walk: Walk, mean: Measures[float], carry: CarryMeasures[float], n_steps: float
) -> list[Error]:
    """A step holds the carry fixed, so the time integral of what reads it gains variance."""
    own, dim, errors = walk.problem.carry, walk.space.dim, []
    assert own is not None
    noise = dim * carry.mean_diffusivity
    if not own.is_built_in:
        parts = {"the force": carry.velocity, "diffusivity": carry.diffusivity}
        parts |= {"decay": carry.decay, "the reactive rate": carry.binding}
        floors = noise / n_steps, 0, 0, 0
        return [
            Error(Cause.CARRY, _lag(part, floor), 1, name)
            for (name, part), floor in zip(parts.items(), floors, strict=True)
            if part is not None
        ]
    if (part := carry.velocity) is not None:
        persistence = min(n_steps, 2 * part.spread / (part.change + 1e-300))
        size = 2.5 * _excess(part) / (noise + part.spread / 2 * persistence)
        errors.append(Error(Cause.CARRY, size, 2, "the force"))
    if (part := carry.diffusivity) is not None:
        mixing = math.sqrt(mean.space.variance.square) / walk.space._longest_step()
        size = _excess(part) / carry.mean_diffusivity**2 * (4 / n_steps + 2 * mixing)
        errors.append(Error(Cause.CARRY, size, 2, "diffusivity"))
    if (part := carry.decay) is not None:
        size = _excess(part) * min(n_steps, 3 / math.sqrt(part.level + 1e-300))
        errors.append(Error(Cause.CARRY, size, 2, "decay"))
    if (part := carry.binding) is not None:
        size = _excess(part) / math.sqrt(part.spread * part.level + 1e-300)
        errors.append(Error(Cause.CARRY, size, 1, "the reactive rate"))
    if walk.problem.has_heading:
        swum = 0 if mean.forces is None else mean.forces.strength / carry.mean_diffusivity
        errors.append(
            Error(Cause.HEADING, mean.space.ricci * (0.06 * mean.space.ricci + 0.2 * swum), 2)
        )
    if mean.trap is not None and mean.trap.rebound_drift:
        # With a heading the wall mirrors the whole drift, which is exact only for a swimmer's own.
        pressure = mean.trap.rebound_drift**2 / mean.trap.touch
        errors.append(Error(Cause.WALL_PRESSURE, 0.32 * pressure, 1.5, "absorb"))
    if mean.trap is not None and isinstance(own, Processes):
        # An absorbed walker has the carry of the middle of its step.
        turnover = max(float(part.rate) for part in own.parts) * walk.spans.sum() / n_steps
        errors.append(Error(Cause.SWITCHING, 0.2 * min(turnover, 1) / n_steps, 2))
    return errors


def _excess(part: Variation[float]) -> float:
    """The variance that each step adds, in units of τ².

    It is 1/12 of the squared change if the state outlasts the step, and half of it if not.
    """
    return part.change / (12 - 10 * min(part.change / (part.spread + 1e-300), 1))


def _lag(part: Variation[float], floor: float) -> float:
    """A user's update is half a step late. `floor` is a square below which nothing matters."""
    # Sampling noise alone gives a trend of up to a few hundredths of the change.
    smooth, whole = max(part.trend - 0.03 * part.change, 0), part.level + floor + 1e-300
    rough = max(part.change - 1.1 * smooth, 0) / (part.spread + part.change + 1e-300)
    effect = min(math.sqrt(part.spread / whole) + part.change / whole, 1)
    return 0.5 * rough * effect + 0.7 * math.sqrt(smooth / whole)


def _of_trap(mean: TrapMeasures[float], walls: dict[str, WallMeasures[float]]) -> list[Error]:
    touch, sweep = mean.touch, mean.sweep
    swept = [Error(Cause.FLOW_PAST_TRAP, 0.3 * sweep / (touch + sweep), 1.5)] if sweep else []
    if not touch:
        return swept
    absorbing = mean.misprediction - mean.rebound_misprediction  # the rest has its own term below
    return [
        *swept,
        Error(Cause.FUNCTION, 3.4 * absorbing / math.sqrt(touch), 1, "absorb"),
        Error(Cause.CHANGE_AT_TRAP, 0.1 * mean.contrast / touch, 1, "diffusivity"),
        Error(Cause.TRAP_SIZE, 0.009 * _unsaturated(mean.turn_fourth / touch, 4.0), 2),
        Error(Cause.TRAP_SIZE, 0.04 * _thinness(mean.thickness), 2),
        Error(Cause.CURVATURE_AT_TRAP, 0.45 * (mean.ricci / touch) ** 2, 2),
        # A walker that a reactive wall turns back meets its errors again and again.
        Error(Cause.TRAP_SIZE, 0.16 * _unsaturated(mean.rebound_curvature / touch, 2.0), 1),
        Error(Cause.CHANGE_AT_TRAP, 0.08 * mean.rebound_stiffness / touch, 1, "the force"),
        Error(Cause.CHANGE_AT_TRAP, 0.2 * mean.rebound_contrast / touch, 1, "diffusivity"),
        Error(Cause.FUNCTION, 0.7 * mean.rebound_misprediction / touch, 0.5, "absorb"),
        *(Error(Cause.GAP, 0.4 * wall.gap / touch, 2, name) for name, wall in walls.items()),
    ]


def _of_trap_in_many_dimensions(mean: TrapMeasures[float], dim: int) -> list[Error]:
    """The distance to a curved trap has a drift, which varies by (d − 1)(d − 3)/r² along a step."""
    if dim <= 3 or not mean.touch:
        return []
    turn_cubed = _unsaturated(mean.turn_fourth / mean.touch, 4.0) ** 0.75
    size = 0.1 * (dim - 3) / math.sqrt(dim - 1) * turn_cubed
    return [Error(Cause.TRAP_SIZE, size, 1.5, zone=Zone.TRAPS)]


def _of_wall(mean: WallMeasures[float], name: str) -> list[Error]:
    return [
        Error(Cause.WALL_SIZE, 0.08 * _unsaturated(mean.turn, 1.2), 1, name),
        Error(Cause.THICKNESS, 0.02 * _thinness(mean.thickness), 2, name),
        Error(Cause.WALL_PRESSURE, 0.32 * mean.pressure, 1.5, name),
    ]


def of_trap_size(walk: Walk, surveys: list[Survey]) -> list[Error]:
    """The errors from the size of a trap, in the survey of four steps where they are largest."""
    found = (from_survey(walk, survey, 4) for survey in surveys)
    return max(([e for e in each if e.cause is Cause.TRAP_SIZE] for each in found), key=total)


def total(found: list[Error]) -> float:
    return sum(error.size**2 for error in found)


def _of_functions(
    region: Region | None, name: str, length: float, weight: float | None
) -> list[Error]:
    """What the surveys of a region's functions found, and a pilot walker could step over.

    An unseen boundary acts as if it were moved by half a step. `weight` is the relative effect of
    a move by one step, which by default is that step over the size of the space.
    """
    errors = []
    for survey in filter(None, (part.survey for part in region._find(LevelSet))) if region else ():
        radii, unseen = np.asarray(survey.radii, float), np.asarray(survey.unseen, float)
        share = unseen[radii <= 2 * length].max(initial=unseen[-1])
        effect = 0.3 * length / radii[0] if weight is None else weight
        thinness = max(length / float(survey.thickness) - 1, 0) ** 2
        errors.append(Error(Cause.FUNCTION, 1.7 * share * effect, 1, name))
        errors.append(Error(Cause.THICKNESS, 0.04 * thinness, 2, name))
    return errors


def _peak(mean: Peaked[float]) -> float:
    """⟨s⁴⟩/⟨s²⟩, which is the square of the measure where that is largest."""
    return mean.fourth / (mean.square + 1e-12)


def _thinness(mean: Thickness[float]) -> float:
    """(√τ/a − 1)² for a cap of radius a that is smaller than a step, and else 0."""
    shallow = mean.shallow / (mean.near + 1e-30)
    return (shallow / max(2 - shallow, 0.02)) ** 2


def _unsaturated(measure: float, ceiling: float) -> float:
    """Some measures level off once the steps are far too large. This makes them grow on."""
    return measure / max(1 - measure / ceiling, 0.02)
