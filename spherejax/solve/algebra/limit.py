"""Where the density is after a very long time, and when the sinks took the rest."""

from dataclasses import dataclass

import numpy as np

from spherejax.solve.algebra.operation import Derivative, Operation, Outcome
from spherejax.solve.algebra.resolvent import Resolvent
from spherejax.solve.algebra.system import Matrices

# Walkers are stopped at a random time, whose mean is this many times that of crossing the domain.
# That makes one regular system of those with and without sinks. It is beyond a barrier of 200 kT.
_LONG = 1e100


@dataclass(frozen=True)
class Limit(Operation):
    """Its state is that of the walkers which no sink ever takes.

    Its numbers have two rows: the share that each sink takes, and that times their mean time.
    """

    def shapes(self, n_times: int) -> tuple[int, tuple[int, ...]]:
        return 1, (2, self.n_sinks)

    def solved(self, matrices: Matrices, load: np.ndarray, times: np.ndarray) -> Outcome:
        return _outcome(matrices, *_states(matrices, load)[1:])

    def pushed(
        self, matrices: Matrices, load: np.ndarray, times: np.ndarray, tangent: Derivative
    ) -> Outcome:
        (resolvent, first, second), shift = _states(matrices, load), _shift(matrices)
        source, conserved = matrices.change(tangent.system, first, shift * first)
        d_first = resolvent.solve(tangent.load - source, -conserved)
        source, conserved = matrices.change(tangent.system, second, shift * second - first)
        d_second = resolvent.solve(_present(matrices, d_first) - source, -conserved)
        return _outcome(matrices, d_first, d_second)

    def pulled(
        self, matrices: Matrices, load: np.ndarray, times: np.ndarray, cotangent: Outcome
    ) -> Derivative:
        (resolvent, first, second), shift = _states(matrices, load), _shift(matrices)
        of_first, of_second = (np.r_[np.zeros(matrices.size), row] for row in cotangent.numbers)
        later = resolvent.solve_transposed(shift * of_second)
        right = shift * (of_first + cotangent.states[0]) + _present(matrices, later.values)
        earlier = resolvent.solve_transposed(right)
        system = matrices.sensitivity(
            [earlier, later], [-first, -second], [-shift * first, first - shift * second]
        )
        return Derivative(system, earlier.values, 0 * times)


def _shift(matrices: Matrices) -> float:
    return matrices.slow_rate / _LONG


def _present(matrices: Matrices, state: np.ndarray) -> np.ndarray:
    """M·state, without what the sinks hold."""
    return np.r_[matrices.mass @ state[: matrices.size], np.zeros(matrices.n_sinks)]


def _states(matrices: Matrices, load: np.ndarray) -> tuple[Resolvent, np.ndarray, np.ndarray]:
    """The density's integrals over time, and over time weighted by the time."""
    resolvent = Resolvent.of(matrices, _shift(matrices))
    first = resolvent.solve(load)
    return resolvent, first, resolvent.solve(_present(matrices, first))


def _outcome(matrices: Matrices, first: np.ndarray, second: np.ndarray) -> Outcome:
    states = _shift(matrices) * np.stack([first, second])
    return Outcome(states[:1], states[:, matrices.size :])
