"""Roughly how long a walk takes, from the costs that docs/performance.md lists.

Nothing is timed, so the same call gets the same estimate on any machine with as many cores or GPUs.
"""

import math

from spherejax._core.functions import traced_in
from spherejax.problem.problem import Problem
from spherejax.spaces.isotropic import ConstantCurvature
from spherejax.spaces.level_sets import REACH
from spherejax.spaces.regions import LevelSet
from spherejax.walk.definition import Walk
from spherejax.walk.execution.options import Options
from spherejax.walk.steppers.laws import ConstantCurvatureLaw, FlatLaw

_COORDINATE = 1.5e-9  # seconds for each coordinate of a free step in float32, on one core
_OPERATION = 1e-10  # seconds for an operation in a user's function
_CAP = 6e-10  # seconds to measure the distance to one of many caps
_BISECTION = 6e-7  # seconds for a step that has a boundary in reach, and finds it by bisection
_FEWEST_ON_CPU, IDLE_BELOW = 32, 2**17  # a step of fewer walkers takes no less time
# Costs in free steps.
_FORCE, _DIFFUSIVITY, _REGION, _SURFACE, _DECAY, _OWN_STATE = 0.8, 2.0, 1.5, 8.0, 2.0, 3.0
_FUNCTION_TRAP, _FUNCTION_WALL = 3.0, 25.0  # what the line search adds to a region


def step_seconds(walk: Walk) -> float:
    """One step of one walker on one core, without the work within the user's functions."""
    problem, forces = walk.problem, walk.problem.forces
    is_simple = isinstance(walk.space, ConstantCurvature) or isinstance(walk.law, FlatLaw)
    parts = (
        1 if is_simple else _SURFACE,
        _FORCE * bool(forces.given),
        _DIFFUSIVITY * (forces.diffusivity is not None or forces.tensor is not None),
        _OWN_STATE * (problem.carry is not None),
        _DECAY * (problem.decay is not None),
        _REGION * ((problem.absorb is not None) + (problem.reflect is not None)),
        _FUNCTION_TRAP * bool(problem.absorb is not None and problem.absorb._find(LevelSet)),
        _FUNCTION_WALL * _traces_bounces(problem),
    )
    return _COORDINATE * walk.x0.shape[-1] * walk.dtype.itemsize / 4 * sum(parts)


def _traces_bounces(problem: Problem) -> bool:
    wall = problem.reflect
    return wall is not None and (problem.has_heading or bool(wall._find(LevelSet)))


def bisection_seconds(problem: Problem, tau: float = math.inf) -> float:
    """What a step of this τ adds for functions that the survey did not find to be like a distance.

    Only walkers with the boundary in reach need bisection, so short steps cost less.
    """
    regions = filter(None, (problem.absorb, problem.reflect))
    count = sum(part.is_thorough for region in regions for part in region._find(LevelSet))
    if not count:
        return 0
    size = problem.space._typical_length()
    return count * _BISECTION * (min(REACH * math.sqrt(tau) / size, 1) if size < math.inf else 1)


def force_seconds(walk: Walk) -> float:
    """What the forces' own functions add to that. A step evaluates each four times."""
    operations = (
        force.program.effort.operations * (1 + (name != "drift"))
        for name, force in walk.problem.forces.given.items()
    )
    return 4 * _OPERATION * sum(operations)


def free_steps(walk: Walk, *functions: object) -> float:
    """A generous cost of a step in free ones, with the user's functions and those of the walk."""
    # Elsewhere a step may cross many faces, or search for a function's boundary.
    is_bounded = isinstance(walk.law, ConstantCurvatureLaw) and not _traces_bounces(walk.problem)
    free = _COORDINATE * walk.x0.shape[-1]
    return (step_seconds(walk) / free if is_bounded else 32) + function_steps(walk, *functions)


def function_steps(walk: Walk, *functions: object) -> float:
    """The part of that for functions and caps. A step evaluates the problem's several times."""
    counted = [*8 * traced_in(walk.problem), *traced_in(functions)]
    operations = sum(each.program.effort.operations for each in counted)
    caps = sum(part._candidates for part in (walk.problem.absorb, walk.problem.reflect) if part)
    return (_OPERATION * operations + 3 * _CAP * caps) / (_COORDINATE * walk.x0.shape[-1])


def walker_bytes(*trees: object) -> float:
    """The memory of one walker within the user's functions and their gradients."""
    return 2 * sum(each.program.effort.n_bytes for each in traced_in(trees))


def walkers_in_series(options: Options) -> float:
    """The number of walkers whose steps on one core take as long as one step of all of them."""
    each = options.n_walkers / max(len(options.devices), options.cores, 1)
    return max(each, _FEWEST_ON_CPU if options.on_cpu else IDLE_BELOW) / options.speedup
