"""Operations on a discrete system: they run on the host, and JAX can differentiate them."""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from spherejax._core.callbacks import call_on_host
from spherejax._core.checks import is_traced
from spherejax._core.functions import like
from spherejax._core.opaque import Opaque
from spherejax.solve.algebra.system import Layout, Matrices, System


class Operands(NamedTuple):
    system: System
    layout: Layout
    load: Any  # the start's integral against each test function, (elements, functions)
    times: Any


class Outcome(NamedTuple):
    states: Any  # (records, elements, functions)
    numbers: Any  # what the sinks hold, or rates


class Derivative(NamedTuple):
    """Tangents or cotangents of the operands. The system has only the real elements."""

    system: System
    load: np.ndarray  # as a state
    times: np.ndarray


@dataclass(frozen=True)
class Operation(Opaque):
    """Subclasses work in NumPy, on states as `Matrices` defines them."""

    n_sinks: int

    @abstractmethod
    def shapes(self, n_times: int) -> tuple[int, tuple[int, ...]]:
        """The number of states that it returns, and the shape of its numbers."""

    @abstractmethod
    def solved(self, matrices: Matrices, load: np.ndarray, times: np.ndarray) -> Outcome: ...

    @abstractmethod
    def pushed(
        self, matrices: Matrices, load: np.ndarray, times: np.ndarray, tangent: Derivative
    ) -> Outcome: ...

    @abstractmethod
    def pulled(
        self, matrices: Matrices, load: np.ndarray, times: np.ndarray, cotangent: Outcome
    ) -> Derivative: ...

    def like(self, inputs: Operands) -> Outcome:
        count, shape = self.shapes(len(inputs.times))
        return Outcome(like(float, count, *inputs.load.shape), like(float, *shape))

    def value(self, inputs: Operands) -> Outcome:
        def on_host(matrices: Matrices, load: np.ndarray, times: np.ndarray) -> Outcome:
            return _on_elements(matrices, self.solved(matrices, load, times))

        return self._called(on_host, self.like(inputs), inputs)

    def push(self, inputs: Operands, tangents: Operands) -> Outcome:
        def on_host(matrices: Matrices, load: np.ndarray, times: np.ndarray, given: Any) -> Outcome:
            pairs = zip(matrices.real(given.system), matrices.system, strict=True)
            system = System(*(0 * own if change is None else change for change, own in pairs))
            source = 0 * load if given.load is None else matrices.summed(given.load[matrices.rows])
            tangent = Derivative(system, source, 0 * times if given.times is None else given.times)
            return _on_elements(matrices, self.pushed(matrices, load, times, tangent))

        return self._called(on_host, self.like(inputs), inputs, tangents)

    def pull(self, inputs: Operands, varied: Operands, cotangents: Outcome) -> Operands:
        shapes = jax.tree.map(lambda a: like(float, *a.shape), (inputs.system, *inputs[2:]))

        def on_host(matrices: Matrices, load: np.ndarray, times: np.ndarray, given: Any) -> Any:
            if not (given.states.any() or given.numbers.any()):
                return jax.tree.map(lambda each: np.zeros(each.shape), shapes)
            states = [matrices.summed(state[matrices.rows]) for state in given.states]
            found = self.pulled(matrices, load, times, Outcome(np.array(states), given.numbers))
            system = System(*map(matrices.padded, found.system))
            return system, matrices.padded(found.load[matrices.dofs]), found.times

        system, load, times = self._called(on_host, shapes, inputs, cotangents)
        return Operands(system, inputs.layout, load, times)

    def _called(
        self, function: Callable[..., Any], shapes: Any, inputs: Operands, *more: Any
    ) -> Any:
        """Operands that are not finite give NaN."""
        shapes = jax.tree.map(lambda each: like(float, *each.shape), shapes)

        def on_host(inputs: Operands, *more: Any) -> Any:
            matrices = Matrices.of(inputs.system, inputs.layout, self.n_sinks)
            load = matrices.summed(inputs.load[matrices.rows])
            if matrices.is_sound and np.isfinite(load).all() and np.isfinite(inputs.times).all():
                with np.errstate(all="ignore"):
                    try:
                        return function(matrices, load, inputs.times, *more)
                    except (RuntimeError, np.linalg.LinAlgError):  # singular, or not converging
                        pass
            return jax.tree.map(lambda each: np.full(each.shape, np.nan), shapes)

        if is_traced(inputs, more):
            return call_on_host(on_host, shapes, inputs, *more)
        return on_host(*jax.tree.map(np.asarray, (inputs, *more)))


def _on_elements(matrices: Matrices, outcome: Outcome) -> Outcome:
    states = np.zeros((len(outcome.states), matrices.n_rows, matrices.dofs.shape[1]))
    for row, state in zip(states, outcome.states, strict=True):
        row[matrices.rows] = state[matrices.dofs]
    return Outcome(states, outcome.numbers)
