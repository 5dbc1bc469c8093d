"""A survey of each region that is given as a function, before any step is chosen.

The line search of `level_sets.py` is local, so it misses a boundary where the function is flat, or
jumps across its gradient. The survey finds points of the boundary from signs alone, steps back from
them by known distances, and records where the search overstates those. Its noise is fixed.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import numpy as np

from spherejax._core.user_warnings import warn
from spherejax.problem.problem import Problem
from spherejax.spaces.base import Floats, Space
from spherejax.spaces.level_sets import BoundarySurvey, Function
from spherejax.spaces.regions import Complement, LevelSet, Reactive, Region
from spherejax.walk.definition import Walk
from spherejax.walk.step_size import pilot
from spherejax.walk.step_size.boundary_views import WALKERS, Views, view_boundary
from spherejax.walk.step_size.memo import Memo, key_of
from spherejax.walk.steppers.passage import SMALLEST_TARGET

_HOPS = 256  # of each walker, and fewer in many dimensions
_RADII = 20  # that a step's length is checked against
_TIPS = 0.04  # the share of a boundary that may lie at tips, where any region is thin
_SHARPEST = 32  # the least size of a part, in units of the blur of its boundary
_NEAR = 1 / 8  # of the size of the space
_CLOSE = 1.4  # the factor by which an ordinary function's |f|/|∇f| may be off that near
_SHORTEST = 1 / 512  # of the size of the space: adaptive steps cannot be this short everywhere


class _Findings(NamedTuple):
    survey: BoundarySurvey
    is_like_a_distance: bool = False  # if so, the line search needs no bisection
    doubt: str | None = None  # the reason why no step can resolve the region


def surveyed(walk: Walk, is_adaptive: bool = False) -> Walk:
    """Add a survey to each function region that has none.

    What rounding or the function hides is refused for adaptive steps.
    """

    def survey(name: str, region: LevelSet, sign: int) -> LevelSet:
        if region.survey is not None:
            return region
        found, is_like_a_distance, doubt = _findings(walk, region.function, sign, is_adaptive)
        if doubt and is_adaptive:
            raise ValueError(f"the function of {name} {doubt}")
        if name == "absorb" and isinstance(walk.problem.absorb, Reactive):
            # A walker is pushed back as far as it went in, so the inside needs a slope too.
            inside = _findings(walk, region.function, -sign, is_adaptive).survey
            found = found._replace(thickness=np.minimum(found.thickness, inside.flat))
        return LevelSet(region.function, found, is_thorough=not is_like_a_distance)

    return walk._replace(problem=_map_problem(survey, walk.problem))


def for_fixed_steps(walk: Walk) -> Problem:
    """Warn of what no step can resolve, and return the problem without needless bisections."""

    def simplified(name: str, region: LevelSet, sign: int) -> LevelSet:
        _, is_like_a_distance, doubt = _findings(walk, region.function, sign, False)
        if doubt:
            warn(f"results may be wrong, because the function of {name} {doubt}")
        return LevelSet(region.function, is_thorough=not is_like_a_distance)

    return _map_problem(simplified, walk.problem)


def _map_problem(change: Callable[[str, LevelSet, int], LevelSet], problem: Problem) -> Problem:
    absorb, reflect = (
        region and _map_level_sets(partial(change, name), region)
        for name, region in (("absorb", problem.absorb), ("reflect", problem.reflect))
    )
    return problem._replace(absorb=absorb, reflect=reflect)


def _map_level_sets(
    change: Callable[[LevelSet, int], LevelSet], region: Region, sign: int = 1
) -> Region:
    """`sign` is that of the function where walkers move."""

    def visit(part: object) -> object:
        if isinstance(part, Complement):
            return Complement(_map_level_sets(change, part.region, -sign))
        return change(part, sign) if isinstance(part, LevelSet) else part

    return jax.tree.map(visit, region, is_leaf=lambda part: isinstance(part, Complement | LevelSet))


_FINDINGS = Memo[_Findings]()


def _findings(walk: Walk, function: Function, sign: int, is_adaptive: bool) -> _Findings:
    unit = walk.space._typical_length()
    if is_adaptive or unit == math.inf:
        unit = math.sqrt(np.max(walk.tau))
    starts = pilot.some_starts(walk.x0, WALKERS).astype(walk.dtype)
    key = key_of((function, walk.space, starts)), sign, unit, is_adaptive
    if key not in _FINDINGS:
        _FINDINGS[key] = _survey(function, sign, walk.space, starts, unit, is_adaptive)
    return _FINDINGS[key]


def _survey(
    function: Function, sign: int, space: Space, starts: Floats, unit: float, is_adaptive: bool
) -> _Findings:
    dtype = starts.dtype
    radii = (unit * np.exp2(-np.arange(np.finfo(dtype).nmant))).astype(dtype)
    hops = np.int32(max(_HOPS * min(8 / starts.shape[1], 1), 16))
    views: Views[np.ndarray] = jax.device_get(
        view_boundary(function, dtype.type(sign), space, starts, radii, hops)
    )
    # Rounding decides the sign close to the boundary, and may leave the function flat there.
    nearest = len(radii) - 1 - views.is_flat[::-1].argmin(0)
    blur = np.take_along_axis(views.blurs, nearest[None], 0)[0]
    counts = views.is_found & (radii[:, None] > 16 * blur)
    estimates = np.where(counts, np.nan_to_num(views.estimates), 0)
    if is_like_a_distance := _is_like_a_distance(views, radii, counts):
        is_outside, limited = counts & ~views.is_inside[1], np.fmin(views.newtons[1], unit)
        newtons = np.where(is_outside, limited, 0)
        estimates = np.maximum(estimates, newtons)
    ratios = estimates / radii[:, None]
    thickness, gap = _widths(views, radii, blur)

    # A rare corner may be ignored, but a small piece of the region can take many walkers.
    is_small, total = thickness < unit / 16, max(int(views.is_found.sum()), 1)
    sloped = np.where(views.is_flat, 0, estimates)
    largest = np.maximum(np.sort(sloped)[:, -1 - total // 100], (sloped * is_small).max(1))
    overstated = np.where(largest > 1.2 * radii, largest, 0)
    is_blind = (radii < _SHORTEST * unit) & (overstated > 64 * radii)
    overstated *= _margins(sloped, radii)
    # A grazing hop is within rounding of the boundary further out, as a sloped view there shows.
    has_arrived = np.logical_or.accumulate(~views.is_flat & (abs(views.estimates) < 16 * blur))
    is_flat = views.is_flat & ~(has_arrived & (radii[:, None] < _SHORTEST * unit))
    flat = np.where(is_flat & (estimates > 0), radii[:, None] / 2, np.inf).min()
    # A thin part that is also overlooked from close by is missed altogether, however rare it is.
    horizon = np.where(ratios > 2, radii[:, None], np.inf).min(0)
    hidden = np.maximum(thickness, horizon / 2)[thickness < horizon].min(initial=np.inf)
    thinnest = min(_low(thickness, views.is_found), hidden)
    unseen = (ratios > 2).sum(1) / total
    rows = (row[:_RADII] for row in (radii, overstated, unseen))
    survey = BoundarySurvey(*(np.asarray(a, dtype) for a in (*rows, flat, thinnest)))

    cure = "write it as a signed distance, or use sj.Cap"
    least = np.maximum(SMALLEST_TARGET * views.spacing, _SHARPEST * blur)
    if _low(resolved := np.minimum(thickness, gap) / least, views.is_found) < 1:
        limit = np.median(least[views.is_found & (resolved < 1)])
        doubt = (
            f"has a part that is smaller than {limit:.1g}, which is the least that it resolves "
            f"there in {dtype}: {'enable float64, ' * (dtype == np.float32)}make that part larger, "
            "or if the function loses digits, as 1 − cos θ does, use sj.Cap"
        )
        return _Findings(survey, doubt=doubt)
    if views.saw_flat and not views.is_found.any():
        doubt = f"is flat in places, and no change of its sign was found: {cure}"
        return _Findings(survey, doubt=doubt)
    if is_adaptive and (is_blind.any() or flat < _SHORTEST * unit):
        doubt = f"jumps or is flat beside its boundary, so steps cannot find that: {cure}"
        return _Findings(survey, doubt=doubt)
    return _Findings(survey, is_like_a_distance)


def _margins(estimates: np.ndarray, radii: np.ndarray) -> np.ndarray:
    """The factor by which an estimate between each radius and the next may exceed those seen.

    One that leads to the boundary grows with the radius. One that leads to another part does not,
    and may be largest just where the nearer part drops out of sight.
    """
    ratios, further = estimates / radii[:, None], np.r_[estimates[:1], estimates[:-1]]
    is_astray = (ratios > 2) | ((ratios > 1.2) & (further > 0) & (further < estimates))
    return np.where(is_astray.any(1), 2, 1)


def _is_like_a_distance(views: Views[np.ndarray], radii: np.ndarray, counts: np.ndarray) -> bool:
    """Whether |f|/|∇f| is near the distance beside all the boundary, and no probe can leap it."""
    near = counts & (radii[:, None] <= _NEAR * radii[0])
    ratios = views.newtons / radii[:, None]
    is_close = ((ratios > 1 / _CLOSE) & (ratios < _CLOSE)).all(0)
    is_thick = views.is_inside[0, 1:][counts[1:]].all()
    return bool(near.any() and is_thick and (is_close & ~views.is_inside[1])[near].all())


def _widths(
    views: Views[np.ndarray], radii: np.ndarray, blur: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """How far the region reaches along the normal, and how far its outside does, or inf.

    Each is a lower bound, within a factor of two.
    """
    is_sharp = radii[:, None] > 4 * blur
    nearest = np.maximum(is_sharp.sum(0) - 1, 0)
    begins = np.take_along_axis(views.is_inside, nearest[None, None], 1)
    ends = np.where(is_sharp & (views.is_inside != begins), radii[:, None] / 2, np.inf).min(1)
    begins = begins[:, 0]
    # With one sign on both sides of a zero, the part between them is lost in rounding.
    is_lost = (begins[0] == begins[1]) & views.is_zero
    thickness, gap = (
        np.where(is_lost & ~side[0], blur, np.where(side & ~side[::-1], ends, np.inf).min(0))
        for side in (begins, ~begins)
    )
    return np.where(views.is_found, thickness, np.inf), np.where(views.is_found, gap, np.inf)


def _low(values: np.ndarray, is_found: np.ndarray) -> float:
    """The least value apart from those at tips, by either way of finding the boundary."""
    halves = (
        half[found]
        for half, found in zip(*(np.split(a, 2) for a in (values, is_found)), strict=True)
    )
    return min(
        (np.sort(half)[int(_TIPS * len(half))] for half in halves if len(half)), default=np.inf
    )
