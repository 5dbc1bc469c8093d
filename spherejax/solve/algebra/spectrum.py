"""The slowest rates of a system, by shift and invert, each to its own relative accuracy."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import LinearOperator, eigs

from spherejax.solve.algebra.operation import Derivative, Operation, Outcome
from spherejax.solve.algebra.resolvent import Resolvent
from spherejax.solve.algebra.system import Dual, Matrices, System

SPARE = 4  # rates beyond those asked for, so that equal ones are not split between solutions
_RESOLVED = 1e-6  # a rate below this share of the shift is found again, with a smaller shift
_NOISE = 1e-11  # of the shift: a rate that is smaller still cannot be told from 0
_ROUGH = 1e-3  # the accuracy of a search that only looks for missed modes
_MOST_STAGES, _MOST_MODES = 17, 160
_EQUAL = 1e-6  # rates this close have modes that rounding can mix


class _Stage(NamedTuple):
    """The rates that one shift resolves, and the number of modes that it took to find them."""

    shift: float
    searched: int
    rates: np.ndarray
    modes: np.ndarray


@dataclass(frozen=True)
class Spectrum(Operation):
    """Its numbers are the real and imaginary parts of the slowest rates that are not 0.

    In place of a time it takes the flow's largest speed over √D, which bounds how fast a slow mode
    can turn. The imaginary parts are NaN if too many modes lie within that bound to search them.
    """

    count: int

    def shapes(self, n_times: int) -> tuple[int, tuple[int, ...]]:
        return 0, (self.count + SPARE, 2)

    def solved(self, matrices: Matrices, load: np.ndarray, times: np.ndarray) -> Outcome:
        stages, order, is_complete = self._stages(matrices, times)
        rates = np.concatenate([stage.rates for stage in stages])[order]
        return Outcome([], np.c_[rates.real, rates.imag if is_complete else np.nan * rates.imag])

    def pushed(
        self, matrices: Matrices, load: np.ndarray, times: np.ndarray, tangent: Derivative
    ) -> Outcome:
        changes = np.zeros(self.count + SPARE, complex)
        for i, (rate, mode, dual) in enumerate(self._triples(matrices, times)):
            for unit, part in (1, np.real), (1j, np.imag):
                source, conserved = matrices.change(tangent.system, part(mode), part(-rate * mode))
                changes[i] += unit * (dual.values @ source + np.sum(dual.differences * conserved))
        changes = self._averaging(matrices, times) @ changes
        return Outcome([], np.c_[changes.real, changes.imag])

    def pulled(
        self, matrices: Matrices, load: np.ndarray, times: np.ndarray, cotangent: Outcome
    ) -> Derivative:
        rates, modes, duals = zip(*self._triples(matrices, times), strict=True)
        weights = self._averaging(matrices, times) @ (cotangent.numbers @ [1, -1j])
        moved = weights[:, None] * modes
        found = matrices.sensitivity([*duals], [*moved], [*(-np.array(rates)[:, None] * moved)])
        return Derivative(System(*(array.real for array in found)), 0 * load, 0 * times)

    def _averaging(self, matrices: Matrices, speed: np.ndarray) -> np.ndarray:
        """Equal rates have no derivatives of their own, so each is given that of their mean."""
        rates = np.array([rate for rate, _, _ in self._triples(matrices, speed)])
        are_equal = abs(rates[:, None] - rates) <= _EQUAL * abs(rates.real)
        return are_equal / are_equal.sum(1, keepdims=True)

    def _stages(
        self, matrices: Matrices, speed: np.ndarray
    ) -> tuple[list[_Stage], np.ndarray, bool]:
        """Also the places of the slowest rates among the stages', and whether they are certain."""
        if (key := (self, "stages", speed.item())) not in matrices.memo:
            matrices.memo[key] = _searched(matrices, self.count, speed.item())
        return matrices.memo[key]

    def _triples(
        self, matrices: Matrices, speed: np.ndarray
    ) -> list[tuple[complex, np.ndarray, Dual]]:
        """Each rate with its right mode and its left one, whose product through M is 1."""
        if (key := (self, "triples", speed.item())) not in matrices.memo:
            stages, order, _ = self._stages(matrices, speed)
            found = [
                triple
                for stage in stages
                for triple in zip(stage.rates, *_paired(matrices, stage), strict=True)
            ]
            matrices.memo[key] = [found[i] for i in order]
        return matrices.memo[key]


def _searched(
    matrices: Matrices, count: int, speed: float
) -> tuple[list[_Stage], np.ndarray, bool]:
    n_pieces, pieces = connected_components(matrices.mass, directed=False)
    n_zeros = int((np.bincount(pieces, abs(matrices.outflow).sum(0), n_pieces) == 0).sum())
    shift, searched = matrices.slow_rate, count + SPARE + n_zeros
    rates, modes = _nearest(matrices, shift, searched, False)
    most, wider, more = min(_MOST_MODES, matrices.size - 2), searched, rates
    while True:
        # By the Cauchy-Schwarz inequality, a mode with the rate a + i·b has b² ≤ 2·a·speed².
        slowest = max(np.sort(more.real)[n_zeros + count - 1], 0)
        needed = np.hypot(shift + slowest, speed * np.sqrt(2 * slowest))
        is_complete = speed == 0 or abs(more + shift).max() >= needed * (1 - _EQUAL)
        if is_complete or wider >= most:
            break
        wider = min(3 * wider, most)
        more = _nearest(matrices, shift, wider, False, _ROUGH)[0]
    # A mode that turns fast is far from the shift, and may still be among the slowest.
    is_slow = more.real <= slowest * (1 + _ROUGH) + _RESOLVED * shift
    if (far := int((abs(more + shift) <= abs(more + shift)[is_slow].max()).sum())) > searched:
        searched = min(far + SPARE, matrices.size - 2)
        rates, modes = _nearest(matrices, shift, searched, False)
    stages = []
    for _ in range(_MOST_STAGES):
        is_resolved = abs(rates) > _RESOLVED * shift
        stages.append(_Stage(shift, searched, rates[is_resolved], modes[is_resolved]))
        searched = int((~is_resolved).sum())
        shift = abs(rates[~is_resolved]).max(initial=_NOISE * shift)
        if searched <= n_zeros:
            found = np.concatenate([stage.rates for stage in stages])
            return stages, _in_order(found)[: count + SPARE], bool(is_complete)
        rates, modes = _nearest(matrices, shift, searched, False)
    raise RuntimeError("a barrier is too high")


def _in_order(rates: np.ndarray) -> np.ndarray:
    """By real part. Of those that are equal in it, the ones that turn least come first."""
    order = np.argsort(rates.real)
    is_apart = np.diff(rates.real[order], prepend=-np.inf) > 100 * _EQUAL * abs(rates.real[order])
    return order[np.lexsort((-rates.imag[order], abs(rates.imag[order]), np.cumsum(is_apart)))]


def _nearest(
    matrices: Matrices, shift: float, count: int, left: bool, accuracy: float = 1e-13
) -> tuple[np.ndarray, np.ndarray]:
    """The rates nearest to −shift, and their modes as states."""
    resolvent, size = Resolvent.of(matrices, shift), matrices.size
    # In these units the operator is nearly symmetric, however much the weights of elements differ.
    units, sinks = 1 / np.sqrt(matrices.amounts[:size]), np.zeros(matrices.n_sinks)

    def applied(vector: np.ndarray) -> np.ndarray:
        load = matrices.weighed(np.r_[units * vector, sinks])
        state = resolvent.solve_transposed(load).values if left else resolvent.solve(load)
        return shift * state[:size] / units

    start = applied(np.random.default_rng(0).normal(size=size))
    operator = LinearOperator((size, size), applied, dtype=float)
    space = min(2 * count + 12, size)
    values, vectors = eigs(operator, count, v0=start, ncv=space, tol=accuracy, maxiter=200)
    return shift * (1 / values - 1), np.pad(vectors.T * units, ((0, 0), (0, matrices.n_sinks)))


def _paired(matrices: Matrices, stage: _Stage) -> tuple[np.ndarray, list[Dual]]:
    """One more solve makes each mode accurate on barriers, where its weight is tiny."""
    if not stage.rates.size:
        return stage.modes, []
    resolvent = Resolvent.of(matrices, stage.shift)
    loads = [matrices.weighed(mode) for mode in stage.modes]
    modes = np.array([resolvent.solve(u.real) + 1j * resolvent.solve(u.imag) for u in loads])
    modes[:, matrices.size :] = 0
    loads = [matrices.weighed(mode) for mode in modes]
    sizes = np.sqrt(abs(np.sum(modes.conj() * loads, 1)))[:, None]
    lefts = _nearest(matrices, stage.shift, stage.searched, True)[1]
    duals = []
    for rate, row in zip(
        stage.rates, np.linalg.pinv(lefts @ (loads / sizes).T, 1e-10), strict=True
    ):
        right = (stage.shift + rate) * matrices.weighed(row @ lefts)
        real, imaginary = map(resolvent.solve_transposed, (right.real, right.imag))
        duals.append(Dual(*(a + 1j * b for a, b in zip(real, imaginary, strict=True))))
    return modes / sizes, duals
