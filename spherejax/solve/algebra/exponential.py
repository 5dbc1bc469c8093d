"""The state at given times, as Chebyshev series in the resolvent S = s·(s·M + K + R)⁻¹·M.

One factorisation and one series serve a window of times that differ by a factor of 15, however
stiff the system is. A strong flow makes the series diverge sooner, and the windows then shrink.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import fft

from spherejax.solve.algebra.operation import Derivative, Operation, Outcome
from spherejax.solve.algebra.resolvent import Resolvent
from spherejax.solve.algebra.system import Matrices, System

ACCURACY = 1e-12  # of a window, as a share of the probability that is left
_LEAST_LEFT = 1e-20  # below this share, that accuracy is absolute
_MOST_TERMS, _NODES = 64, 256
_SPANS = np.array([15, 22, 32, 45, 62, 85, 115, 150])  # lengths of a window, times its shift
_MOST_WINDOWS = 4096
_MOST_GROWTH = 3000  # of an unstable solution, whose rounding errors then stall the windows
_MOST_KEPT = 2**23  # numbers of all the series together
_CHECKPOINTS = 32  # the most states that each level of a reverse pass stores
_EIGENVALUES = (1 + np.cos(np.pi * (np.arange(_NODES) + 0.5) / _NODES)) / 2


class _Window(NamedTuple):
    shift: float
    records: np.ndarray  # the indices of the times that it holds
    durations: np.ndarray  # to each of those, and then to its end
    advances: bool  # if not, the next window starts where this one did
    terms: int
    series: np.ndarray | None  # if there was room to keep it


@dataclass(frozen=True)
class Exponential(Operation):
    """Its numbers are what each sink holds at each time. A time of 0 gives zeros."""

    # A check of a solution takes another factor, so that its series has other errors.
    shift_factor: float = 1.0

    def shapes(self, n_times: int) -> tuple[int, tuple[int, ...]]:
        return n_times, (n_times, self.n_sinks)

    def solved(self, matrices: Matrices, load: np.ndarray, times: np.ndarray) -> Outcome:
        states = np.zeros((len(times), len(load)))
        for window, series in self._marched(matrices, load, times):
            states[window.records] = _coefficients(window)[:-1] @ series
        return Outcome(states, states[:, matrices.size :])

    def pushed(
        self, matrices: Matrices, load: np.ndarray, times: np.ndarray, tangent: Derivative
    ) -> Outcome:
        states, d_load = np.zeros((len(times), len(load))), tangent.load
        for window, series in self._marched(matrices, load, times):
            coefficients = _coefficients(window)
            changes = coefficients @ _pushed(matrices, window, series, tangent.system, d_load)
            rates = _coefficients(window, derivative=True)[:-1] @ series
            states[window.records] = changes[:-1] + tangent.times[window.records, None] * rates
            if window.advances:
                end = coefficients[-1] @ series
                d_load = matrices.change(tangent.system, 0 * end, end)[0]
                d_load += matrices.weighed(changes[-1])
        return Outcome(states, states[:, matrices.size :])

    def pulled(
        self, matrices: Matrices, load: np.ndarray, times: np.ndarray, cotangent: Outcome
    ) -> Derivative:
        given = cotangent.states.copy()
        given[:, matrices.size :] = cotangent.numbers
        key = self, load.tobytes(), times.tobytes()
        if matrices.memo.get(Exponential, (None,))[0] != key:
            self.solved(matrices, load, times)
        windows = matrices.memo[Exponential][1]
        system, d_times, d_load = System(*(0 * a for a in matrices.system)), 0 * times, 0 * load
        for window, start in _in_reverse(matrices, load, windows):
            series, own = _series(matrices, window, start), given[window.records]
            rates = _coefficients(window, derivative=True)[:-1] @ series
            d_times[window.records] = (rates * own).sum(1)
            more, d_start = _pulled(matrices, window, series, own, window.advances * d_load)
            system, d_load = (
                System(*map(np.add, system, more)),
                d_start + (not window.advances) * d_load,
            )
        return Derivative(system, d_load, d_times)

    def _marched(
        self, matrices: Matrices, load: np.ndarray, times: np.ndarray
    ) -> Iterator[tuple[_Window, np.ndarray]]:
        """Each window, with the terms of its series. The windows are kept for a reverse pass."""
        key, windows = (self, load.tobytes(), times.tobytes()), list[_Window]()
        left, now, shift, least = np.flatnonzero(times > 0), 0.0, np.nan, 0.0
        floor, room = _LEAST_LEFT * abs(load).sum(), _MOST_KEPT
        ceiling = _MOST_GROWTH * abs(load).sum()
        for _ in range(_MOST_WINDOWS):
            if not left.size:
                matrices.memo[Exponential] = key, windows
                return
            if abs(load).sum() > ceiling:
                break
            ahead = times[left] - now
            has_more = ahead.size > 1 and ahead[1] < 5 * ahead[0]
            wanted = max(self.shift_factor * (10 if has_more else 26) / ahead[0], least)
            if not max(9 / ahead[0], least) <= shift < 1.9 * wanted + 10 / ahead[0]:
                shift = wanted
            records = ahead[shift * ahead <= _SPANS[-1]]
            # A window that ended just before a record would leave a sliver.
            others = _SPANS[: np.searchsorted(_SPANS, 0.8 * shift * ahead[0])] / shift
            series, terms = _converged(matrices, shift, np.r_[others, records], load, floor)
            if count := int(np.r_[terms[len(others) :], 0].astype(bool).argmin()):
                durations, least = np.r_[records[:count], records[count - 1]], least / 2
                series = series[: terms[len(others) :][:count].max()]
            elif (fitting := np.flatnonzero(terms[: len(others)])).size:
                durations, series = others[fitting[-1:]], series[: terms[fitting[-1]]]
                least = shift / 2 if fitting[-1] == len(_SPANS) - 1 else shift
            else:
                least = 3 * shift
                continue
            kept = series if (room := room - series.size) > 0 else None
            # Records that are close together are a smaller ratio apart from an earlier start.
            advances = bool(
                least or not count or (ahead[count:] < 10 * durations[-1]).sum() <= count
            )
            windows.append(_Window(shift, left[:count], durations, advances, len(series), kept))
            yield windows[-1], series
            load, left = _next_load(matrices, load, windows[-1], series), left[count:]
            now += advances * durations[-1]
        raise RuntimeError("the flow is too fast for this length of time")


def _expanded(products: np.ndarray, derivative: bool = False) -> np.ndarray:
    """For each shift·time, the series of exp(−time·rate)/z in z = shift/(shift + rate)."""
    rates = 1 / _EIGENVALUES - 1
    values = (-rates) ** derivative * np.exp(-np.outer(products, rates)) / _EIGENVALUES
    coefficients = fft.dct(values) / _NODES
    coefficients[:, 0] /= 2
    return coefficients


def _coefficients(window: _Window, derivative: bool = False) -> np.ndarray:
    coefficients = _expanded(window.shift * window.durations, derivative)[:, : window.terms]
    coefficients[:, 0] += (not derivative) - coefficients.sum(1)  # probability is conserved
    return coefficients * window.shift**derivative


def _terms(matrices: Matrices, shift: float, load: np.ndarray) -> Iterator[np.ndarray]:
    """T_k(2·S − 1)·S·u, where `load` is M·u. So M is never inverted, and u may be a point."""
    resolvent = Resolvent.of(matrices, shift)
    before, now = None, shift * resolvent.solve(load)
    while True:
        yield now
        image = 2 * shift * resolvent.solve(matrices.weighed(now)) - now
        before, now = now, image if before is None else 2 * image - before


def _series(matrices: Matrices, window: _Window, load: np.ndarray) -> np.ndarray:
    if window.series is not None:
        return window.series
    terms = _terms(matrices, window.shift, load)
    return np.array([next(terms) for _ in range(window.terms)])


def _next_load(
    matrices: Matrices, load: np.ndarray, window: _Window, series: np.ndarray | None = None
) -> np.ndarray:
    if not window.advances:
        return load
    series = _series(matrices, window, load) if series is None else series
    return matrices.weighed(_coefficients(window)[-1] @ series)


def _converged(
    matrices: Matrices, shift: float, durations: np.ndarray, load: np.ndarray, floor: float
) -> tuple[np.ndarray, np.ndarray]:
    """The terms of a series, and how many of them each duration needs, or 0 if they are too few."""
    coefficients, amounts = _expanded(shift * durations), matrices.amounts[: matrices.size]
    tails = np.maximum.accumulate(abs(coefficients)[:, _MOST_TERMS + 8 :: -1], 1)[:, ::-1]
    terms, sizes, left, needed = [], [], np.zeros(len(durations)), np.zeros(len(durations), int)
    for k, term in zip(range(_MOST_TERMS), _terms(matrices, shift, load), strict=False):
        terms.append(term)
        sizes.append(abs(term[: matrices.size]) @ amounts)
        left += coefficients[:, k] * (term[: matrices.size] @ amounts)
        is_enough = tails[:, k] * max(sizes) <= ACCURACY * np.maximum(abs(left), floor)
        needed[is_enough & (needed == 0)] = k + 1
        if needed.all() or not sizes[-1] <= 1e5 * sizes[0]:
            break
    return np.array(terms), needed


def _images(series: np.ndarray) -> np.ndarray:
    """S times each term but the last, from the recurrence."""
    return (series[1:] + 2 * series[:-1] + np.r_[series[1:2], series[:-2]]) / 4


def _pushed(
    matrices: Matrices, window: _Window, series: np.ndarray, tangent: System, d_load: np.ndarray
) -> np.ndarray:
    shift, resolvent = window.shift, Resolvent.of(matrices, window.shift)

    def solved(d_load: np.ndarray, image: np.ndarray, term: np.ndarray) -> np.ndarray:
        source, conserved = matrices.change(tangent, image, shift * (image - term))
        return resolvent.solve(shift * d_load - source, -conserved)

    changes = [solved(d_load, series[0], 0 * series[0])]
    for k, image in enumerate(_images(series)):
        change = 2 * solved(matrices.weighed(changes[k]), image, series[k]) - changes[k]
        changes.append(2 * change - changes[k - 1] if k else change)
    return np.array(changes)


def _pulled(
    matrices: Matrices, window: _Window, series: np.ndarray, given: np.ndarray, d_next: np.ndarray
) -> tuple[System, np.ndarray]:
    """The cotangents of the system and the load, from those of the records and the next load."""
    shift, resolvent = window.shift, Resolvent.of(matrices, window.shift)
    coefficients, duals = _coefficients(window), []
    pending = coefficients.T @ np.r_[given, matrices.weighed(d_next)[None]]
    for k in reversed(range(window.terms - 1)):
        right = (2 if k else 1) * pending[k + 1]
        duals.append(resolvent.solve_transposed(2 * right))
        pending[k] += shift * matrices.weighed(duals[-1].values) - right
        pending[k - 1] -= pending[k + 1] * (k > 0)
    first = resolvent.solve_transposed(pending[0])
    images, end = _images(series)[::-1], coefficients[-1] @ series
    system = matrices.sensitivity(
        [*duals, first, first._replace(values=d_next)],
        [*-images, -series[0], 0 * end],
        [*(shift * (series[-2::-1] - images)), -shift * series[0], end],
    )
    return system, shift * first.values


def _in_reverse(
    matrices: Matrices, load: np.ndarray, windows: list[_Window]
) -> Iterator[tuple[_Window, np.ndarray]]:
    """Each window with its load, from the last to the first, by recursive checkpointing."""
    if len(windows) <= 1:
        yield from ((window, load) for window in windows)
        return
    stride = -(-len(windows) // _CHECKPOINTS)
    groups, loads = [windows[i : i + stride] for i in range(0, len(windows), stride)], [load]
    for group in groups[:-1]:
        for window in group:
            load = _next_load(matrices, load, window)
        loads.append(load)
    for group, start in zip(groups[::-1], loads[::-1], strict=True):
        yield from _in_reverse(matrices, start, group)
