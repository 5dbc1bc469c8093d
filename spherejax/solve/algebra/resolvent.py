"""Solves with s·M + K + R that stay accurate across barriers of any height.

A deep well makes that matrix singular to rounding: its slow rate is what is left when entries
cancel. So one unknown at the bottom of each well is pinned, and the rest are factorised. The pins
are then a small Markov chain, which the method of Grassmann, Taksar and Heyman solves without
subtracting.
"""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import connected_components

from spherejax.solve.algebra.factors import factorised
from spherejax.solve.algebra.system import Dual, Matrices

_MOST_JUMPS = 1e9  # between unknowns before a walker is lost or pinned; each adds a rounding error
_MOST_PINS, _NEW_PINS = 256, 24
_NUDGE = 1e-14  # a loss per jump, so small that walkers in a well still count as stuck


class Resolvent:
    @classmethod
    def of(cls, matrices: Matrices, shift: float) -> "Resolvent":
        kept = matrices.memo.setdefault(cls, {})
        found = kept[shift] = kept.pop(shift, None) or cls(matrices, shift)
        while len(kept) > 4:
            kept.pop(next(iter(kept)), None)
        return found

    def __init__(self, matrices: Matrices, shift: float) -> None:
        self._size, self._dofs, self._shift = matrices.size, matrices.dofs, shift
        self._outflow = matrices.outflow
        whole = (matrices.generator + shift * matrices.mass).tocsc()
        leaks = shift * matrices.amounts[: self._size] + matrices.outflow.sum(0)
        self._pins = matrices.memo.get("pins", np.zeros(0, int))
        if shift < 1e-4 * matrices.slow_rate and not self._pins.size:
            self._pins = _lowest_of_each(matrices, np.ones(self._size, bool), _heights(matrices))
        while True:
            try:
                self._factorise(whole, matrices)
            except RuntimeError:  # a well that has no pin yet can round a pivot to exactly 0
                self._factorise(whole + sparse.diags_array(_NUDGE * matrices.speeds), matrices)
            jumps = abs(self._free(matrices.speeds, "T"))
            if (is_stuck := ~(jumps < _MOST_JUMPS)).any() and len(self._pins) < _MOST_PINS:
                visits = abs(self._free(is_stuck * matrices.amounts[: self._size]))
                self._pins = np.union1d(self._pins, _wells(matrices, is_stuck, visits))
                continue
            break
        matrices.memo["pins"] = self._pins
        self._reduce(whole, leaks * np.where(jumps.max() < 1e3 * _MOST_JUMPS, 1, np.nan))

    def _factorise(self, whole: sparse.csc_array, matrices: Matrices) -> None:
        self._is_free = np.ones(self._size)
        self._is_free[self._pins] = 0
        if self._pins.size:
            free = sparse.diags_array(self._is_free)
            whole = (free @ whole @ free + sparse.diags_array(1 - self._is_free)).tocsc()
        self._factors = factorised(whole, matrices)

    def _free(self, right: np.ndarray, transposed: str = "N") -> np.ndarray:
        """A solve in which the pins are 0."""
        return self._factors.solve((self._is_free * right.T).T, transposed)

    def _reduce(self, whole: sparse.csc_array, leaks: np.ndarray) -> None:
        pins, count = self._pins, len(self._pins)
        if not count:
            return
        into, out_of = whole.tocsr()[pins], whole[:, pins]
        # What a unit at each pin sustains elsewhere, and which pin a walker reaches first, if any.
        self._fields = self._free(-out_of.toarray())
        self._chances = self._free(np.c_[-into.T.toarray(), leaks], "T")
        self._fields[pins, np.arange(count)] = self._chances[pins, np.arange(count)] = 1
        self._gaps = _gaps(np.c_[-(into @ self._fields).T, leaks @ self._fields])

    @cached_property
    def _basins(self) -> np.ndarray:
        """For each element, the likeliest first pin, or their count for a walker that is lost."""
        return self._chances.argmax(1)[self._dofs[:, 0]]

    def solve(self, load: np.ndarray, conserved: np.ndarray | None = None) -> np.ndarray:
        """`conserved` is a further load on each element, whose entries there sum to exactly 0."""
        given, size = load[: self._size], self._size
        state = self._free(given if conserved is None else given + self._summed(conserved))
        if self._pins.size:
            at_pins = given @ self._chances @ self._gaps[:, -1]
            if conserved is not None:
                for basin in np.unique(self._basins):
                    own = self._summed(np.where(self._basins[:, None] == basin, conserved, 0))
                    at_pins += own @ self._chances @ self._gaps[:, basin]
            state += self._fields @ at_pins
        return np.concatenate([state, (load[size:] + self._outflow @ state) / self._shift])

    def solve_transposed(self, right: np.ndarray) -> Dual:
        at_sinks = right[self._size :] / self._shift
        given = right[: self._size] + at_sinks @ self._outflow
        values = self._free(given, "T")
        if not self._pins.size:
            return Dual(np.r_[values, at_sinks], values[self._dofs])
        relative = values[:, None] + self._chances @ (self._gaps @ (given @ self._fields))
        return Dual(np.r_[relative[:, -1], at_sinks], relative[self._dofs, self._basins[:, None]])

    def _summed(self, local: np.ndarray) -> np.ndarray:
        return np.bincount(self._dofs.ravel(), local.ravel(), self._size)


def _gaps(rates: np.ndarray) -> np.ndarray:
    """For a chain's backward equation, the matrices from its right side to value[k] − value[m].

    `rates[k, m]` is from pin k to pin m. Its last column is the rate of being lost, whose value is
    0. The differences are found directly, since the values may agree to all their digits.
    """
    count = len(rates)
    rates, sources = rates.copy(), np.eye(count)
    for k in range(count):
        total = rates[k, k + 1 :].sum()
        rates[k], sources[k] = rates[k] / total, sources[k] / total
        sources[k + 1 :] += np.outer(rates[k + 1 :, k], sources[k])
        rates[k + 1 :, k + 1 :] += np.outer(rates[k + 1 :, k], rates[k, k + 1 :])
    gaps = np.zeros((count + 1, count + 1, count))
    for k in reversed(range(count)):
        later = slice(k + 1, None)
        gaps[k, later] = sources[k] + np.tensordot(rates[k, later], gaps[later, later], 1)
        gaps[later, k] = -gaps[k, later]
    return gaps


def _heights(matrices: Matrices) -> np.ndarray:
    """The mean potential of the elements at each unknown. One on a trap is not to be pinned."""
    ones = np.ones(matrices.dofs.shape)
    sums, counts = (matrices.summed(a) for a in (matrices.layout.heights[:, None] * ones, ones))
    is_held = matrices.outflow.sum(0) > matrices.speeds
    return np.where(is_held, np.inf, sums[: matrices.size] / counts[: matrices.size])


def _lowest_of_each(matrices: Matrices, chosen: np.ndarray, heights: np.ndarray) -> np.ndarray:
    """The lowest unknown of each connected piece of the chosen ones."""
    index = np.flatnonzero(chosen)
    pieces = connected_components(matrices.mass[index][:, index], directed=False)[1]
    order = np.argsort(heights[index], kind="stable")
    return index[order[np.unique(pieces[order], return_index=True)[1]]]


def _wells(matrices: Matrices, is_stuck: np.ndarray, visits: np.ndarray) -> np.ndarray:
    """Where stuck walkers spend most time, which finds a drift's wells too, and minima of U."""
    busiest = _lowest_of_each(matrices, is_stuck, -np.nan_to_num(visits * matrices.speeds))
    ranks = np.argsort(np.argsort(_heights(matrices), kind="stable"))
    graph = matrices.mass
    is_minimum = is_stuck & (ranks == np.minimum.reduceat(ranks[graph.indices], graph.indptr[:-1]))
    minima = np.flatnonzero(is_minimum)
    return np.r_[busiest, minima[np.argsort(ranks[minima])[:_NEW_PINS]]]
