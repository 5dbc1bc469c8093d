"""The error of an approximate propagator at constant curvature, and the steps that suit it.

The error of a built-in formula falls with the step, so it joins the errors of the pilot run. A
user's formula may be right at one step alone, as a fit is, and its error need not tend to 0. The
search leaves it out, and the functions here judge it at the very step that the walk will take.
"""

import math
from collections.abc import Iterator
from functools import cached_property
from itertools import chain

import jax
import numpy as np

from spherejax._core.carried import readers_in, with_carry
from spherejax._core.checks import is_traced
from spherejax._core.random_words import WORD
from spherejax._core.user_warnings import warn
from spherejax._xla.tail_tables import interpolate
from spherejax.distribution.points import sample
from spherejax.propagators import corrected, hke, semiclassical
from spherejax.propagators.choice import name_of
from spherejax.propagators.domain import is_built_in, tau_limits
from spherejax.walk.definition import Walk
from spherejax.walk.execution.layout import gathered
from spherejax.walk.step_size.errors import Cause, Error
from spherejax.walk.steppers.laws import ConstantCurvatureLaw
from spherejax.walk.steppers.lengths import interpolate_between_rows, longest_varying
from spherejax.walk.steppers.moves import FixedTimeMove, VaryingTimeMove

_MARGIN = 1.3
_LENIENCE = 0.7  # an estimate has a margin, and a warning needs none
_DELIBERATE = 0.3  # a formula so far off, and right at no step, is not meant as Brownian motion
_MOST_STEPS = 2**30
_GROWTH = 1.2  # from one count that is tried to the next
_MOST_SPANS = 8  # of a list of times, that are judged
_PROBES = 256
_EDGES = np.geomspace(1, WORD, 2001)  # of the cells over which random words are averaged
_WORDS = np.sqrt(_EDGES[1:] * _EDGES[:-1]) * [[1], [-1]]

_lengths, _varying_lengths = jax.jit(interpolate), jax.jit(interpolate_between_rows)


def is_own(walk: Walk) -> bool:
    """Whether the walk's propagator is the user's own, on a space whose kernel is known."""
    return isinstance(walk.law, ConstantCurvatureLaw) and name_of(walk.law.propagator) is None


def of_built_in(walk: Walk, n_steps: float) -> list[Error]:
    law = walk.law
    if law.is_exact or not isinstance(law, ConstantCurvatureLaw) or is_own(walk):
        return []
    size = abs(_decay_error(law, np.asarray(walk.spans.max() / n_steps, walk.dtype)))
    second_order = any(is_built_in(law.propagator, f) for f in (semiclassical, corrected, hke))
    return [Error(Cause.PROPAGATOR, size, 1 + second_order)]


def suitable_steps(walk: Walk, fewest: int, tolerance: float, every: int = 1) -> int:
    """A multiple of `every`, at least `fewest`, at which the propagator is within tolerance.

    For a fit it is one within the range if there is any, and else there is a warning.
    """
    if not (is_own(walk) and walk.spans.any()):
        return -(-fewest // every) * every
    steps = _Steps(walk)
    if (n_steps := steps.search(fewest, tolerance, every)) is None:
        raise ValueError(
            f"no number of steps from {fewest:,} up was found to be enough for "
            f"{Cause.PROPAGATOR.value}: {steps.advice(fewest)}, raise tolerance, or give n_steps"
        )
    if walk.fit is None and not walk.problem.is_free and n_steps < 3 * fewest:
        # The other errors are then near the tolerance too, so leave room for them.
        n_steps = steps.search(n_steps, tolerance / 2, every) or n_steps
    steps.warn_if_outside(n_steps)
    return n_steps


def warn_if_unsuitable(walk: Walk, n_steps: int, tolerance: float, every: int = 1) -> None:
    """Warn of given steps that leave a fit's range, or at which a user's propagator is wrong."""
    if not is_own(walk) or is_traced(walk.tau) or not walk.spans.any():
        return
    steps = _Steps(walk)
    judged = tolerance < math.inf and not is_traced(walk)
    error = abs(steps.error(n_steps)) if judged else 0.0
    if _LENIENCE * error <= tolerance:
        steps.warn_if_outside(n_steps)
        return
    # Fewer steps may suit the propagator, but not a force or a boundary.
    fewest = 1 if walk.problem.is_free else n_steps
    better = steps.search(fewest if walk.fit else n_steps, tolerance, every)
    better = better or steps.search(fewest, tolerance, every)
    if better is None and walk.fit is None and not error < _DELIBERATE:
        return
    warn(
        f"steps of tau = {walk.spans.max() / n_steps:.3g} do not suit {Cause.PROPAGATOR.value}"
        f"{_of_fit(walk)}, so results will be biased by more than tolerance = {tolerance:g}: "
        + (f"use n_steps = {better}" if better else steps.advice(n_steps))
    )


def longest_adaptive_step(walk: Walk, longest: float, tolerance: float) -> float:
    """The longest step up to `longest`, such that the propagator suits every shorter one too."""
    if not is_own(walk):
        return longest
    steps, fit = _Steps(walk, adaptive=True), walk.fit
    taus = longest * _GROWTH ** np.arange(-64.0, 1)
    errors = np.array([abs(steps.error_at(np.array([tau]))) for tau in taus])
    # No step removes an error that remains at the shortest times.
    good = errors <= tolerance + errors[0] * (errors[0] > tolerance)
    longest = float(taus[np.logical_and.accumulate(good).sum() - 1])
    if _LENIENCE * errors[0] > tolerance:
        warn(
            f"steps near a target are very short, and {Cause.PROPAGATOR.value}{_of_fit(walk)} is "
            f"off by {errors[0] / _MARGIN:.2g} at short times, so results will be biased by more "
            f"than tolerance = {tolerance:g}: leave it out"
        )
    elif fit is not None and fit.shortest > 0:
        fit.warn("for ever shorter steps near a target", "leave it out")
    return longest if fit is None else min(longest, fit.longest / steps.factors.max())


def _of_fit(walk: Walk) -> str:
    return f" (fitted on {walk.fit.space} {walk.fit})" if walk.fit else ""


class _Steps:
    """The steps of a walk with a user's propagator, for any count in each interval."""

    def __init__(self, walk: Walk, adaptive: bool = False) -> None:
        assert isinstance(walk.law, ConstantCurvatureLaw)
        self.walk, self.law = walk, walk.law
        self.varying = adaptive or walk.problem.forces.diffusivity is not None
        spans = np.unique(walk.spans[walk.spans > 0]).astype(float)
        some = np.linspace(0, len(spans) - 1, min(len(spans), _MOST_SPANS))
        self.spans = spans[some.round().astype(int)]

    @cached_property
    def factors(self) -> np.ndarray:
        """The least and the greatest diffusivity, which scales a step, round the starts."""
        walk, diffusivity = self.walk, self.walk.problem.forces.diffusivity
        if (tensor := walk.problem.forces.tensor) is not None and not is_traced(tensor):
            return np.asarray(tensor.factors[:1], float)
        if diffusivity is None or is_traced(walk.x0, diffusivity):
            return np.ones(1)
        states = walk.problem.carry.states if walk.problem.carry else []
        each = (
            [with_carry(diffusivity, s) for s in states]
            if readers_in(diffusivity)
            else [diffusivity]
        )
        starts = np.atleast_2d(gathered(walk.x0))
        starts = starts[np.linspace(0, len(starts) - 1, _PROBES).astype(int)]
        # Hyperbolic points would overflow at a much longer time.
        longest = min(float(walk.spans.sum()), longest_varying(self.law.space))
        times = np.linspace(0, longest, _PROBES, dtype=walk.dtype)
        with jax.core.eval_context():
            points = sample(jax.random.key(0), starts, times, space=self.law.space)
            values = np.array([jax.vmap(function)(points) for function in each], float)
        values = values[(values > 0) & np.isfinite(values)]
        return np.array([values.min(), values.max()]) if values.size else np.ones(1)

    @cached_property
    def varying_move(self) -> VaryingTimeMove | None:
        if not self.varying:
            return None
        _, move = self.law.tabulate(np.ones((), self.walk.dtype), 1, True)
        assert isinstance(move, VaryingTimeMove)
        return move

    def times(self, n_steps: int) -> np.ndarray:
        return np.outer(self.spans / n_steps, self.factors).ravel()

    def error(self, n_steps: int) -> float:
        return self.error_at(self.spans / n_steps)

    def error_at(self, steps: np.ndarray) -> float:
        """The largest error of steps of these durations, with its sign. NaN if one has no law."""
        taus = np.outer(steps, self.factors).ravel().astype(self.walk.dtype)
        taus = taus.clip(*tau_limits(taus, self.law.space))
        try:
            with jax.core.eval_context():
                errors = [_decay_error(self.law, tau, self.varying_move) for tau in taus]
        except ValueError:  # a formula may have no finite integral far from its own times
            return math.nan
        return errors[int(np.argmax(np.abs(errors)))]

    def search(self, fewest: int, tolerance: float, every: int) -> int | None:
        """The first multiple of `every` from `fewest` on that is within tolerance."""
        shortest, longest = tau_limits(self.walk.tau, self.law.space)
        fewest = max(fewest, math.ceil(self.spans.max() / longest))
        most = max(min(_MOST_STEPS // self.walk.tau.size, self.spans.min() / shortest), fewest)
        ranges = [(fewest, most + every)]
        if (fit := self.walk.fit) is not None:
            first = self.times(1).max() / fit.longest
            last = self.times(1).min() / fit.shortest if fit.shortest else math.inf
            first = round(first) if not fit.outside(self.times(round(first) or 1)).size else first
            ranges.insert(0, (max(fewest, math.ceil(first)), min(max(last, first), most)))
        tried = chain.from_iterable(self._trials(*ends, tolerance, every) for ends in ranges)
        found = next((n for n, error in tried if abs(error) <= tolerance), None)
        if found is None and math.isnan(self.error(fewest)):
            # The table raises an error that says what is wrong with the formula.
            self.law.tabulate(self.walk.tau, fewest, self.varying)
        return found

    def _trials(
        self, first: int, last: float, tolerance: float, every: int
    ) -> Iterator[tuple[int, float]]:
        """Growing counts with their errors. Where the error changes sign, they close in on 0."""
        n, before, was = -(-first // every), 0, math.nan
        while n * every <= last:
            error = 0.0 if tolerance == math.inf else self.error(n * every)
            yield n * every, error
            low, high = before, n
            while was * error < 0 and high - low > 1:
                middle = (low + high) // 2
                yield middle * every, (between := self.error(middle * every))
                low, high = (middle, high) if between * was > 0 else (low, middle)
            n, before, was = max(min(int(n * _GROWTH), int(last) // every), n + 1), n, error

    def advice(self, n_steps: int) -> str:
        if self.walk.fit is None:
            return "correct it at short times"
        if self.varying:
            return "leave it out, since diffusivity gives each walker a step of its own"
        return f"fit it at the duration of one step, such as {self.spans.max() / n_steps:g}"

    def warn_if_outside(self, n_steps: int) -> None:
        fit = self.walk.fit
        if fit is not None and (outside := fit.outside(self.times(n_steps))).size:
            scaled = " once diffusivity has scaled them" * self.varying
            use = f"with n_steps = {n_steps}, for steps of tau = {outside[0]:.3g}{scaled}"
            fit.warn(use, "fit it at that time too")


def _decay_error(
    law: ConstantCurvatureLaw, tau: np.ndarray, varying: VaryingTimeMove | None = None
) -> float:
    """The relative error in how fast ⟨cos θ⟩ decays, from the table that the step would read."""
    space, words = law.space, _WORDS.astype(tau.dtype)
    if varying is None:
        _, move = law.tabulate(np.asarray(tau), 1)
        assert isinstance(move, FixedTimeMove)
        lengths = np.asarray(_lengths(move.table, words), float)
    else:
        row = np.full_like(words, 2 * tau / longest_varying(space) - 1)
        lengths = np.asarray(_varying_lengths(varying.table, words, row), float) * math.sqrt(tau)
    with np.errstate(over="ignore"):
        loss = 2 * (
            np.sin(lengths / 2) ** 2 if space.curvature > 0 else -(np.sinh(lengths / 2) ** 2)
        )
    found = (loss * np.diff(_EDGES)).sum() / (2 * WORD)
    amplitude, rate = 1 - space._uniform_cosine, np.sign(space.curvature) * space.dim / 2
    exact = -amplitude * np.expm1(-rate * float(tau) / amplitude)
    return float(_MARGIN * (found / exact - 1))
