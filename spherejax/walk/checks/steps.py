"""How many steps a walk needs, and the warning when it is given too few."""

import hashlib
import math
import warnings
from collections import OrderedDict
from typing import Any, NamedTuple

import jax
import numpy as np

from spherejax.propagators.choice import name_of
from spherejax.walk.checks import boundaries, errors, pilot
from spherejax.walk.checks.errors import Error
from spherejax.walk.physics.problem import Problem

MOST_STEPS = 2**31 - 1
_SAMPLES = 2**17  # steps of single walkers that a survey takes at least
_FIRST_LEVEL, _MOST_BLOCKS = 8, 16
_LONGEST_SURVEY = 2**18
_TRUSTED = 0.3  # an error below this falls as its order says
_FEW_TOUCHES, _MOST_PARTS = 40, 8
_LENIENCE = 0.7  # of the steps needed: the estimates have a margin, and a warning needs none


class Verdict(NamedTuple):
    n_steps: int | None  # None if no number will do
    cause: str


def is_exact(problem: Problem, zone: str | None = None) -> bool:
    """Whether steps of any size have no error in this zone, or anywhere."""
    exact = {
        errors.OPEN: name_of(problem.propagator) == "exact" and not problem.forces.act,
        errors.WALLS: problem.reflect is None and problem.edge is None,
        errors.TRAPS: problem.absorb is None,
    }
    return all(exact.values()) if zone is None else exact[zone]


def needed(problem: Problem, tolerance: float, zone: str | None = None) -> Verdict:
    """The steps for each interval. It surveys at more and more steps, until it can extrapolate."""
    if is_exact(problem, zone) or tolerance == math.inf or not problem.spans.any():
        return Verdict(1, "")
    starts = np.atleast_2d(problem.x0)
    if len(starts) > 1:
        starts = pilot.some_starts(starts, _MOST_BLOCKS * pilot.LANES)
    problem = problem._replace(x0=starts)
    key = tolerance, zone, jax.tree.structure(problem), *map(_fingerprint, jax.tree.leaves(problem))
    if key not in _VERDICTS:
        _VERDICTS[key] = _climb(problem, tolerance, zone)
        if len(_VERDICTS) > 64:
            _VERDICTS.popitem(last=False)
    return _VERDICTS[key]


def chosen(problem: Problem, tolerance: float, zone: str | None = None) -> int:
    verdict = needed(problem, tolerance, zone)
    if verdict.n_steps is None:
        cure = "or raise tolerance" if zone else "raise tolerance, or give n_steps"
        raise ValueError(
            f"no number of steps was found to be enough for {verdict.cause}: "
            f"make it smoother, {cure}"
        )
    return verdict.n_steps


def warn_if_too_few(problem: Problem, tolerance: float, n_steps: int, every: int) -> None:
    enough, cause = needed(problem, tolerance)
    if enough is None:
        if "propagator" in cause:  # a step of the user's own need not tend to Brownian motion
            return
        cure = "no number of steps was found to be enough, so make it smoother"
    elif n_steps < _LENIENCE * enough:
        cure = f"use n_steps of at least {-(-enough // every) * every}"
    else:
        return
    warnings.warn(
        f"steps of √τ = {math.sqrt(problem.spans.max() / n_steps):.3g} are large for {cause}, so "
        f"results will be biased by more than tolerance = {tolerance:g}: {cure}",
        stacklevel=6,
    )


# A loop over keys asks the same question each time.
_VERDICTS: OrderedDict[Any, Verdict] = OrderedDict()


def _fingerprint(leaf: Any) -> Any:
    if jax.dtypes.issubdtype(getattr(leaf, "dtype", float), jax.dtypes.prng_key):
        leaf = jax.random.key_data(leaf)
    array = np.ascontiguousarray(leaf)
    return array.dtype, array.shape, hashlib.sha1(array.view(np.uint8).data).digest()


def _climb(problem: Problem, tolerance: float, zone: str | None) -> Verdict:
    intervals = problem.tau.size
    cheap, last = _SAMPLES // (pilot.LANES * intervals), max(_LONGEST_SURVEY // intervals, 64)
    surveyed = not problem.is_free or (problem.space._isotropic is None and not problem.is_exact)
    lowest = math.ceil(problem.spans.max() / problem.space._longest_step()) if surveyed else 1
    lowest = min(max(lowest, 1), last)
    level, stiffness = max(lowest, _FIRST_LEVEL // intervals), 0.0
    # The highest level that failed with its cause, and the lowest that passed.
    failed, cause, passed = 0, "", math.inf
    while True:
        found = _errors_at(problem, level, zone)
        # A longer survey has fewer walkers, and may miss the narrow well that a shorter one met.
        stiff = [error for error in found if "stiffness" in error.cause]
        found += [error._replace(size=max(stiffness / level**2 - error.size, 0)) for error in stiff]
        stiffness = max([min(error.size, 1) * level**2 / 2 for error in stiff], default=0)
        worst = max(found, key=lambda error: error.size, default=Error("", 0, 1))
        enough = _extrapolated(found, level, tolerance)
        if enough <= level:
            passed, lower = level, max(enough, level // 4, lowest, failed + 1)
            if 3 * lower > 2 * level or 3 * failed > level:
                return Verdict(_rounded(max(enough, level // 2, failed + 1)), cause or worst.cause)
            level = max(lower, 2 * failed)
            continue
        failed, cause = level, worst.cause
        near = enough <= 3 * level and level > cheap
        if passed <= 2 * level or (
            worst.size < max(_TRUSTED, tolerance) and (near or level == last)
        ):
            enough = int(min(enough, passed))
            return Verdict(
                _rounded(enough) if 2 * enough * intervals <= MOST_STEPS else None, cause
            )
        if level == last:
            return Verdict(None, cause)
        aim = enough if enough <= cheap else max(enough // 2, 2 * level)
        level = int(min(_rounded(aim), 16 * level, last, passed - 1))


def _errors_at(problem: Problem, n_steps: int, zone: str | None = None) -> list[Error]:
    isotropic = problem.space._isotropic is not None
    found = []
    if isotropic and name_of(problem.propagator) != "exact":
        found.append(errors.of_propagator(problem, n_steps))
    if problem.is_exact or (isotropic and problem.is_free):
        return found
    course = jax.device_put(
        pilot.Course(problem.space, problem.forces, problem.absorb, problem.reflect, problem.edge)
    )
    blocks = np.clip(_SAMPLES // (pilot.LANES * n_steps * problem.tau.size), 1, _MOST_BLOCKS)
    starts = np.resize(problem.x0, (blocks, pilot.LANES, problem.x0.shape[1]))
    weighed = _surveyed(course, problem.tau, n_steps, starts)
    found += max((errors.from_survey(problem, sums, n_steps) for sums in weighed), key=_total)
    if zone is not None:
        return [error for error in found if error.zone == zone]
    if problem.absorb is None:
        return found
    sizes = [[error for error in found if error.cause == errors.TRAP_SIZE]]
    sums, traps = weighed[-1], course.absorb._smallest_parts()[:_MOST_PARTS]
    several = len(traps) > 1 or problem.absorb._count > 1
    # A trap that few walkers reach may be the point of the walk. Start some beside it.
    for trap in traps if several or sums["absorb"] < _FEW_TOUCHES else ():
        step = np.sqrt(problem.spans.max() / n_steps).astype(problem.tau.dtype)
        near = np.asarray(boundaries.beside(trap, course.space, starts[0], step))
        more = _surveyed(course, np.full_like(problem.tau, 4 * step**2), 4, near[None])[0]
        if not several:  # pooled, the few touches add no noise
            more, sizes = {name: sums[name] + more[name] for name in sums}, []
        sizes.append(
            [e for e in errors.from_survey(problem, more, 4) if e.cause == errors.TRAP_SIZE]
        )
    return [error for error in found if error.cause != errors.TRAP_SIZE] + max(sizes, key=_total)


def _total(found: list[Error]) -> float:
    return sum(error.size**2 for error in found)


def _surveyed(
    course: pilot.Course, tau: Any, n_steps: int, starts: np.ndarray
) -> list[dict[str, float]]:
    """The sums over all the blocks, for each way of weighing the steps."""
    blocks = [
        pilot.survey(course, tau, np.uint32(n_steps), block, np.uint32(i))
        for i, block in enumerate(starts)
    ]
    stacked = jax.tree.map(lambda *sums: np.array(sums, float), *jax.device_get(blocks))
    totals = {name: a.max(0) if name == pilot.BARRIER else a.sum(0) for name, a in stacked.items()}
    return [dict(zip(totals, row, strict=True)) for row in np.stack([*totals.values()], 1).tolist()]


def _extrapolated(found: list[Error], level: int, tolerance: float) -> int:
    """The fewest steps at which the errors, added in quadrature, are within the tolerance."""
    counts = np.unique(np.ceil(level * np.geomspace(1e-3, 1e6, 900)))
    squares = (
        sum((error.size * (level / counts) ** error.order) ** 2 for error in found) + 0 * counts
    )
    return int(np.r_[counts[squares <= tolerance**2], counts[-1]][0])


def _rounded(n_steps: int) -> int:
    """Up to three significant bits, so that the walks of a sweep share their compiled code."""
    unit = 1 << max(n_steps.bit_length() - 3, 0)
    return -(-n_steps // unit) * unit
