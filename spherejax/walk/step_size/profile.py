"""How long a step may be at each time of a walk.

A pilot run is cut into stretches of time, and measures the errors of each. The steps of each
stretch are then made longer or shorter, until its errors just meet the tolerance. A stretch that
comes to hold many of the steps is cut again, so a pulse or a singularity costs few runs.
"""

import math
from collections.abc import Callable, Iterable
from typing import NamedTuple

import jax
import numpy as np

from spherejax._xla.compiling import padded
from spherejax.walk.definition import Walk
from spherejax.walk.step_size import errors, pilot
from spherejax.walk.step_size.errors import Cause, Error, Zone
from spherejax.walk.step_size.pilot import Stretches, Survey, Surveys

TRUSTED = 0.3  # an error below this falls as its order says
_FACTORS = np.geomspace(1e-6, 1e6, 601)
_FIRST_STRETCHES, _MOST_STRETCHES, _MOST_RUNS = 32, 256, 40
_SCAN = 1024  # steps. Their walkers sample a force at 2¹⁸ times.
_LARGE = 48  # steps in a stretch that may be cut
_FEW_WALKERS = 1 / 16
_MARGIN = 0.85  # on a step's τ, since uneven steps come close to the tolerance at every time
_AT_THE_END = 1024  # of the shortest steps
_SINGULAR_STEPS = 2**20  # the most equal steps for a drift that is singular at the end
_LAST_STEPS = 4  # the steps before a singular end that do not resolve it
_BRIDGE = 4  # a bridge's drift moves walkers about twice as far as they diffuse in the time left
# A force that changes can make these errors at one time only. Any other could have been met
# earlier too.
_OF_FORCES = {
    Cause.STIFFNESS,
    Cause.VARIATION,
    Cause.TURNING,
    Cause.TIME_DEPENDENCE,
    Cause.FLOW_PAST_TRAP,
    Cause.CHANGE_AT_TRAP,
    Cause.WALL_PRESSURE,
}


class Profile(NamedTuple):
    edges: np.ndarray  # of the stretches
    longest: np.ndarray | None  # the τ that a step may have in each, or None if none will do
    equal: int | None  # the equal steps in each interval of the walk that would be enough
    worst: Error | None  # in the stretch with the shortest steps
    equal_in_time: int = 0  # `equal` for the change of the forces with time alone
    lifetime: float = math.inf  # the mean time for which a pilot walker escaped the traps
    # The relative error that a drift which is singular at the end may leave, by the kind of steps.
    unresolved: float = 0
    unresolved_if_equal: float = 0

    @property
    def n_steps(self) -> float:
        return math.inf if self.longest is None else (np.diff(self.edges) / self.longest).sum()


class _Needs(NamedTuple):
    """By what factor the steps of each stretch may grow."""

    own: np.ndarray  # for what its walkers measured
    total: np.ndarray  # also for what was found at other times
    in_time: np.ndarray  # for the change of the forces with time alone
    rare: float  # the τ that a place needs which so few walkers met that others may have missed it
    worst: list[Error | None]


def profile_of(
    walk: Walk,
    tolerance: float,
    zone: Zone | None,
    of_propagator: Callable[[float], list[Error]],
    before_run: Callable[[int, Error | None], None],
    guess: int | None = None,
    least_gain: float = 0,
) -> Profile | None:
    """`of_propagator` takes a step's τ, and `before_run` is told of each run's steps.

    The search begins with `guess` equal steps in all. It gives up, and returns None, once it sees
    that equal steps would be less than `least_gain` times as many as uneven ones.
    """
    problem, edge = jax.device_put(padded((walk.problem, walk.problem.edge)))
    stretches, duration = _first_stretches(walk, guess), float(walk.tau.max())
    ceilings, rare, culprit = np.full(len(stretches.counts), np.inf), math.inf, None
    had_failed = np.zeros(len(ceilings), bool)
    for _ in range(_MOST_RUNS):
        taus, lengths, total = stretches.taus, stretches.lengths, int(stretches.counts.sum())
        before_run(total, culprit)
        starts = pilot.starts_for(walk.x0, total)
        surveys = pilot.survey(problem, edge, stretches, starts)
        everywhere = of_propagator(taus.max())
        if zone is None and _traps_are_rare(walk, surveys):
            beside = pilot.beside_traps(problem, edge, taus.max(), starts[0])
            everywhere += errors.of_trap_size(walk, beside)
        needs = _needs(walk, tolerance, zone, stretches, surveys, everywhere)

        # What a finer run found still holds, since a coarser one has fewer samples.
        ceilings = np.minimum(ceilings, taus * np.where(needs.own >= 1, 2 * needs.own, 0.9))
        rare, shortest = min(rare, needs.rare), _shortest_steps(walk, stretches.edges[1:])
        needed = np.minimum(taus * needs.total, np.minimum(ceilings, rare))
        # A bridge's drift is singular at the end, which the clock only places to within rounding.
        singular = (needed < shortest) & (duration - stretches.edges[:-1] <= _AT_THE_END * shortest)
        needed = np.where(singular, shortest, needed)
        culprit = needs.worst[needed.argmin()] or culprit
        allowed = np.minimum(needed, np.minimum(2 * lengths, walk.space._longest_step()))
        equal = _equal_steps(walk, stretches.edges, needed, singular.any())
        if equal * walk.tau.size < least_gain * (lengths / allowed).sum():
            return None

        is_last = total > 0.95 * pilot.LONGEST_TRIAL
        at_limit = (taus < 1.5 * shortest) | is_last
        trusted = np.array([e.size if e else 0 for e in needs.worst]) < max(TRUSTED, tolerance)
        is_near = (needed >= np.maximum(taus / 3, shortest)) | is_last
        settled = np.where(singular, at_limit, trusted & is_near)
        if (at_limit & ~settled).any():
            break
        longest = np.minimum(allowed, 2 * taus)
        is_lean = (lengths / longest).sum() <= 1.2 * (lengths / allowed).sum()
        if settled.all() and (is_lean or is_last):
            in_time = _equal_steps(walk, stretches.edges, taus * needs.in_time, singular.any())
            longest = np.maximum(_MARGIN * longest, np.minimum(longest, shortest))
            lifetime = surveys.lifetime(stretches)
            # Even if its measured errors pass, no sample shows what the very last step hides.
            singular[-1] |= longest[-1] < _LAST_STEPS * shortest[-1]
            last = duration - stretches.edges[:-1][singular].min(initial=duration)
            last_equal = max(last, _LAST_STEPS * walk.spans.max() / equal) if last else 0
            left = (_unresolved(walk, stretches, surveys, time) for time in (last, last_equal))
            return Profile(stretches.edges, longest, equal, culprit, in_time, lifetime, *left)

        # A run with half the steps that are needed is close enough to extrapolate from.
        finer = np.clip(2 * allowed, taus / 16, taus / 2)
        # Beside a singularity the error does not fall, so a stretch that fails again is cut sooner.
        finer = np.where(
            had_failed & (stretches.counts < _LARGE), np.minimum(finer, taus / 8), finer
        )
        # At a singular end, a cut in eight then leaves the last stretch no more steps than it had.
        if walk.problem.forces.depend_on_time:
            finer[-1] = max(finer[-1], taus[-1] / 8)
        aims = np.maximum(np.where(settled, np.clip(allowed, taus, 4 * taus), finer), shortest)
        stretches, parents = _recut(stretches, aims)
        had_failed = ~settled[parents]
        ceilings = np.where(np.bincount(parents)[parents] > 1, np.inf, ceilings[parents])
    return Profile(stretches.edges, None, None, culprit)


def _first_stretches(walk: Walk, guess: int | None) -> Stretches:
    """Equal stretches to find what the forces do, or else ones that double from the start."""
    duration = float(walk.tau.max())
    n_steps = max(guess or _SCAN, math.ceil(duration / walk.space._longest_step()))
    n_steps = min(n_steps, pilot.LONGEST_TRIAL)
    if not walk.problem.forces.depend_on_time:
        edges = np.r_[0, duration * 2.0 ** np.arange(1 - n_steps.bit_length(), 1)]
        return Stretches(edges, np.ceil(np.diff(edges) * n_steps / duration).astype(int))
    # The user's own times may mark something that is too short for the scan to find.
    marked = np.asarray(walk.tau, float).ravel()[:: -(-walk.tau.size // _FIRST_STRETCHES)]
    edges = np.union1d(np.linspace(0, duration, _FIRST_STRETCHES + 1), marked)
    edges = edges[np.r_[True, np.diff(edges)[1:] > _shortest_steps(walk, edges[2:]), True]]
    return Stretches(edges, np.ceil(np.diff(edges) * n_steps / duration - 1e-9).clip(1).astype(int))


def _shortest_steps(walk: Walk, times: np.ndarray) -> np.ndarray:
    """A step needs a few values of the clock within it, and must move a point by many roundings."""
    floor = max(pilot.FINEST * float(walk.tau.max()), 1e4 * float(np.finfo(walk.dtype).eps) ** 2)
    return np.maximum(8 * np.spacing((0.999 * times).astype(walk.dtype)).astype(float), floor)


def _recut(stretches: Stretches, taus: np.ndarray) -> tuple[Stretches, np.ndarray]:
    """Stretches with steps of about these τ, and for each the index of the one that it was in."""
    counts = stretches.lengths / taus
    counts *= min(pilot.LONGEST_TRIAL / counts.sum(), 1)
    is_large = counts > max(_LARGE, counts.sum() / 16)
    pieces = np.where(is_large & (len(counts) + 7 * is_large.sum() <= _MOST_STRETCHES), 8, 1)
    parents = np.repeat(np.arange(len(counts)), pieces)
    places = np.r_[0, np.cumsum(1 / pieces[parents])]
    edges = np.interp(places, np.arange(len(counts) + 1), stretches.edges)
    return Stretches(edges, np.ceil((counts / pieces)[parents] - 1e-9).clip(1).astype(int)), parents


def _equal_steps(walk: Walk, edges: np.ndarray, needed: np.ndarray, is_singular: bool) -> int:
    ends = np.r_[0, np.asarray(walk.tau, float).ravel()]
    overlaps = (edges[:-1] < ends[1:, None]) & (edges[1:] > ends[:-1, None])
    count = math.ceil(np.where(overlaps, np.diff(ends)[:, None] / needed, 0).max())
    return min(max(count, 1), _SINGULAR_STEPS if is_singular else 2**62)


def _unresolved(walk: Walk, stretches: Stretches, surveys: Surveys, last: float) -> float:
    """How far walkers are driven in this last time, relative to their whole motion.

    What a bridge would do is left out, since that only undoes the noise of the same time.
    """
    edges, variance = stretches.edges, surveys.sums.space.variance.square
    variance = walk.space.dim * stretches.counts * np.sqrt(variance / surveys.sums.steps.clip(1))
    (driven, all_driven), (spread, all_spread) = (
        np.interp([last, edges[-1]], edges[-1] - edges[::-1], np.r_[0, np.cumsum(each[::-1])])
        for each in (_driven(stretches, surveys), variance)
    )
    motion = min(all_driven + math.sqrt(all_spread), walk.space._typical_length())
    return max(driven - _BRIDGE * math.sqrt(spread), 0) / (motion + 1e-300)


def _driven(stretches: Stretches, surveys: Surveys) -> np.ndarray:
    """How far the forces move a walker in each stretch."""
    speed = surveys.tallies.speed / surveys.sums.steps.clip(1)
    return stretches.counts * np.sqrt(stretches.taus) * speed


def _traps_are_rare(walk: Walk, surveys: Surveys) -> bool:
    absorb, trap = walk.problem.absorb, surveys.sums.trap
    if absorb is None or trap is None:
        return False
    return pilot.has_several_traps(absorb) or trap.touch.sum() < pilot.FEW_TOUCHES


def _needs(
    walk: Walk,
    tolerance: float,
    zone: Zone | None,
    stretches: Stretches,
    surveys: Surveys,
    everywhere: list[Error],
) -> _Needs:
    """`everywhere` holds errors that the longest step would make at any time."""
    taus, passing = stretches.taus, _OF_FORCES if walk.problem.forces.depend_on_time else set()
    (own, total, in_time), worst = np.ones((3, len(taus))), []
    later, later_worst, rare, rare_worst = math.inf, None, math.inf, None
    for i, measured in reversed(
        [*enumerate(_errors_by_stretch(walk, tolerance, stretches, surveys))]
    ):
        shared = [e._replace(size=e.size * (taus[i] / taus.max()) ** e.order) for e in everywhere]
        measured, shared = (
            [e for e in each if zone in (None, e.zone)] for each in (measured, shared)
        )
        found = measured + shared
        own[i], total[i] = _factor(measured, tolerance), _factor(found, tolerance)
        worst.append(later_worst if later < taus[i] * total[i] else _worst(found))
        in_time[i] = _factor([e for e in measured if e.cause is Cause.TIME_DEPENDENCE], tolerance)
        lasting = [error for error in measured if error.cause not in passing]
        if (tau := taus[i] * _factor(lasting, tolerance)) < later:
            later, later_worst = tau, _worst(lasting)
        total[i] = min(total[i], later / taus[i])
        stiff = [error for error in measured if error.cause is Cause.STIFFNESS]
        if (
            surveys.stiff_share[i] < _FEW_WALKERS
            and (tau := taus[i] * _factor(stiff, tolerance)) < rare
        ):
            rare, rare_worst = tau, _worst(stiff)
    limited = zip(worst[::-1], taus * total > rare, strict=True)
    return _Needs(
        own, total, in_time, rare, [rare_worst if by_rare else error for error, by_rare in limited]
    )


def _errors_by_stretch(
    walk: Walk, tolerance: float, stretches: Stretches, surveys: Surveys
) -> list[list[Error]]:
    """The errors that the walk would have if all of it were like each stretch."""
    leaves, structure = jax.tree.flatten(surveys.sums)
    sums = (jax.tree.unflatten(structure, row) for row in np.array(leaves).T.tolist())
    n_steps, start = float(walk.tau.max()) / walk.tau.size / stretches.taus, surveys.start_of_decay
    found = [
        errors.from_survey(walk, Survey(each, surveys.barrier, travel, start), count)
        for each, travel, count in zip(sums, _travel(stretches, surveys), n_steps, strict=True)
    ]
    phase = max((e.size for each in found for e in each if e.cause is Cause.TURNING), default=0)
    turning, weights = phase * _blame(stretches, surveys), _trap_weights(surveys)

    def adjusted(error: Error, i: int) -> Error:
        if error.cause is Cause.TIME_DEPENDENCE:  # the safer of the orders of a jump and a curve
            return error._replace(order=1 if error.size > tolerance else 2)
        sizes = {Cause.TURNING: turning[i], Cause.TRAP_SIZE: error.size * weights[i]}
        return error._replace(size=sizes.get(error.cause, error.size))

    return [[adjusted(error, i) for error in each] for i, each in enumerate(found)]


def _travel(stretches: Stretches, surveys: Surveys) -> np.ndarray:
    """`Survey.travel`: how far walkers are driven within a stretch and one longest step of it.

    A drift that jumps in time misplaces walkers by part of one step. Against the motion in the
    stretch alone, which shrinks with its steps, that error would never fall.
    """
    (edges, counts), taus = stretches, stretches.taus
    driven = _driven(stretches, surveys)
    window = edges[:-1] - taus.max(), edges[1:] + taus.max()
    before, after = np.interp(window, edges, np.r_[0, np.cumsum(driven)])
    diffused = 0.1 * np.sqrt(np.maximum(stretches.lengths, taus.max()))
    return (after - before + diffused) / (np.sqrt(taus) * counts * _jump_factors(surveys))


def _jump_factors(surveys: Surveys) -> np.ndarray:
    """From 1 where a drift is smooth in time, to 4 where it departs from a line by its own size.

    The errors of a smooth drift cancel, but those at the two edges of a square pulse may add.
    """
    forces, tallies = surveys.sums.forces, surveys.tallies
    if forces is None:
        return np.ones_like(tallies.speed)
    departure = tallies.time_curvature_square / (forces.time_curvature + 1e-300)
    speed = forces.strength / (tallies.speed + 1e-300)
    return 1 + 3 * np.minimum(departure, 0.3 * speed + 1e-300) / (0.3 * speed + 1e-300)


def _blame(stretches: Stretches, surveys: Surveys) -> np.ndarray:
    """Factors on an error that adds up over the walk, which lead to an equal part in each step."""
    growth, counts = surveys.tallies.phase_growth, stretches.counts
    roots = np.cbrt(growth / (counts * (growth.sum() + 1e-300)))
    return roots**2 * (counts @ roots)


def _trap_weights(surveys: Surveys) -> np.ndarray:
    """The size of a trap ceases to matter once the walkers have left it for good."""
    if surveys.sums.trap is None:
        return np.ones_like(surveys.sums.steps)
    to_come = np.cumsum(surveys.sums.trap.touch[::-1])[::-1]
    if to_come[0] < pilot.FEW_TOUCHES:  # then walkers that start beside it are the better measure
        return 0 * to_come
    return np.minimum(20 * to_come / min(to_come[0], surveys.n_walkers), 1)


def _factor(found: list[Error], tolerance: float) -> float:
    """The largest factor on τ with which the errors, added in quadrature, meet the tolerance."""
    squares = sum(((e.size * _FACTORS**e.order) ** 2 for e in found if e.size), 0 * _FACTORS)
    passing = int((squares <= tolerance**2).sum())
    return math.inf if passing == len(_FACTORS) else _FACTORS[max(passing - 1, 0)]


def _worst(found: Iterable[Error]) -> Error | None:
    return max((error for error in found if error.size), key=lambda e: e.size, default=None)
