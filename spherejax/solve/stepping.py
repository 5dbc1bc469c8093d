"""Time steps for forces that change: the commutator-free Magnus scheme of order 4.

A step is two exponentials, each of a blend of the system at the step's two Gauss points. So the
length of a step is limited only by how fast the forces change, and not by their stiffness.
"""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from spherejax.solve.algebra.operation import Operands, Operation, Outcome
from spherejax.solve.algebra.system import System
from spherejax.solve.assembly import Physics, element_system
from spherejax.solve.chunks import for_each, numpy_for
from spherejax.solve.simplex import Rule

GAUSS = 0.5 + np.array([-1, 1]) * math.sqrt(3) / 6
_BLENDS = 0.5 + np.array([[1, -1], [-1, 1]]) * math.sqrt(3) / 3
_CHECKPOINTS = 32  # the most states that each level of a reverse pass stores
_SAMPLED = 128  # the most loads that are kept to judge the mesh by
_NEVER = 1e300


class Steps(NamedTuple):
    """Steps end at the records and at the knots, which stay where they are if the records move."""

    knots: Any  # increasing, and padded
    slots: Any  # 0, 1, 2, …: as many as there may be steps between two records

    @classmethod
    def of(cls, knots: np.ndarray, times: np.ndarray) -> "Steps":
        knots = knots[~np.isin(knots, np.r_[0, times])]
        most = np.bincount(np.searchsorted(times, knots), minlength=1).max()
        slots = np.arange(1 << int(1.5 * most + 1).bit_length(), dtype=np.int32)
        padding = np.full(max(1 << len(knots).bit_length(), 256) - len(knots), _NEVER)
        return cls(np.r_[knots, padding], slots)

    @property
    def real(self) -> np.ndarray:
        return self.knots[self.knots < _NEVER]

    def between(self, start: Any, end: Any, parts: int) -> tuple[Any, Any]:
        """The start and the duration of each step, in this many parts. A spare one takes 0."""
        xp = numpy_for(self, start, end)
        index = xp.searchsorted(self.knots, start, side="right") + self.slots[:-1]
        knots = xp.minimum(self.knots[index.clip(0, len(self.knots) - 1)], end)
        edges = xp.concatenate([start[None], knots, end[None]])
        durations = xp.diff(edges) / parts
        starts = edges[:-1, None] + durations[:, None] * np.arange(parts)
        return starts.ravel(), durations.repeat(parts)


class _State(NamedTuple):
    load: Any
    outcome: Outcome


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Stepping:
    """Known values are stepped in a Python loop, since a scan would compile for each new mesh."""

    physics: Physics
    elements: tuple[Any, Any]  # their controls, and the traps behind their sides
    steps: Steps
    operands: Operands
    operation: Operation = field(metadata={"static": True})
    rule: Rule = field(metadata={"static": True})
    parts: int = field(metadata={"static": True})  # into which each step is split

    def outcome(self) -> Outcome:
        if numpy_for(self) is jnp:
            return self._scanned()
        state, records = self._first, []
        for spans in self._intervals():
            for span in spans:
                for transport in self._blends(*span):
                    state = self._advanced(state, transport, span[1])
            records.append(state.outcome)
        return jax.tree.map(lambda *rows: np.stack(rows), *records)

    def sensitivity(self, cotangent: Outcome) -> Operands:
        """Roughly the gradient in the load, and in a lasting change of the system."""
        intervals, state = self._intervals(), self._first
        loads: list[Any] = []
        stride = 1 + 2 * sum(map(len, intervals)) // _SAMPLED
        for transport, duration in self._exponentials([s for spans in intervals for s in spans]):
            loads.append(loads[-1] if len(loads) % stride else state.load)
            state = self._advanced(state, transport, duration)
        system, load = jax.tree.map(np.zeros_like, (self.operands.system, state.load))
        seed = jax.tree.map(np.zeros_like, state.outcome)
        for spans, *given in zip(intervals[::-1], *(a[::-1] for a in cotangent), strict=True):
            seed = Outcome(*map(np.add, seed, given))
            for transport, duration in self._exponentials(spans[::-1], -1):
                operands = self._operands(loads.pop(), transport, duration)
                found = self.operation.pull(operands, operands, Outcome(*(a[None] for a in seed)))
                system, load = System(*map(np.add, system, found.system)), found.load
                seed = seed._replace(states=np.einsum("eij,ei->ej", operands.system.mass, load))
        return self.operands._replace(system=system, load=load)

    @property
    def _first(self) -> _State:
        xp, load = numpy_for(self), self.operands.load
        return _State(load, Outcome(xp.zeros_like(load), xp.zeros(self.operation.n_sinks)))

    def _intervals(self) -> list[list[tuple[Any, Any]]]:
        """The start and the duration of each step, for each record."""
        times = self.operands.times
        found = map(partial(self.steps.between, parts=self.parts), np.r_[0, times[:-1]], times)
        return [[span for span in zip(*spans, strict=True) if span[1] > 0] for spans in found]

    def _exponentials(
        self, spans: list[tuple[Any, Any]], way: int = 1
    ) -> Iterator[tuple[Any, Any]]:
        return ((each, span[1]) for span in spans for each in self._blends(*span)[::way])

    def _blends(self, start: Any, duration: Any) -> Any:
        def at(time: Any) -> Any:
            return for_each(_transport, (self.physics, time), self.elements, self.rule)

        xp, times = numpy_for(self, start), start + duration * GAUSS
        sampled = lax.map(at, times) if xp is jnp else np.stack([*map(at, times)])
        return xp.tensordot(_BLENDS, sampled, 1)

    def _operands(self, load: Any, transport: Any, duration: Any) -> Operands:
        system = self.operands.system._replace(transport=transport)
        return self.operands._replace(system=system, load=load, times=duration[None] / 2)

    def _advanced(self, state: _State, transport: Any, duration: Any) -> _State:
        after = self.operation(self._operands(state.load, transport, duration))
        outcome = Outcome(after.states[0], after.numbers[0] + state.outcome.numbers)
        return _State((self.operands.system.mass @ outcome.states[..., None])[..., 0], outcome)

    def _scanned(self) -> Outcome:
        steps, times = jax.tree.map(jnp.asarray, (self.steps, self.operands.times))

        def step(state: _State, start: Array, duration: Array) -> _State:
            def exponential(state: _State, transport: Array) -> tuple[_State, None]:
                return self._advanced(state, transport, duration), None

            return lax.scan(exponential, state, self._blends(start, duration))[0]

        def unless_spare(state: _State, span: tuple[Array, Array]) -> _State:
            return lax.cond(span[1] <= 0, lambda state, *_: state, step, state, *span)

        def to_record(state: _State, ends: tuple[Array, Array]) -> tuple[_State, Outcome]:
            state = _checkpointed(unless_spare, state, steps.between(*ends, self.parts))
            return state, state.outcome

        earlier = jnp.concatenate([jnp.zeros(1), times[:-1]])
        return lax.scan(jax.checkpoint(to_record), self._first, (earlier, times))[1]


def _transport(rule: Rule, shared: tuple[Physics, Array], element: tuple[Array, Array]) -> Array:
    return element_system(rule, shared, element).transport


def _checkpointed(step: Callable[[_State, Any], _State], state: _State, spans: Any) -> _State:
    """A loop over a power of two of spans, whose reverse pass stores few states."""
    if len(spans[0]) > _CHECKPOINTS:
        groups = jax.tree.map(lambda a: a.reshape(-1, _CHECKPOINTS, *a.shape[1:]), spans)
        return _checkpointed(partial(_checkpointed, step), state, groups)
    return lax.scan(jax.checkpoint(lambda now, span: (step(now, span), None)), state, spans)[0]
