"""What is asked of the solver, and how each kind of question reads its answer from a solution."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from spherejax._core.functions import Traced
from spherejax._core.masks import masked
from spherejax._core.vectors import with_derivatives_of
from spherejax.solve.algebra.exponential import Exponential
from spherejax.solve.algebra.limit import Limit
from spherejax.solve.algebra.operation import Operation
from spherejax.solve.algebra.spectrum import Spectrum
from spherejax.solve.assembly import Physics
from spherejax.solve.meshing.domain import Domain
from spherejax.spaces.regions import Region

RAREST = 1e-9  # the error of a smaller probability is measured against this
_CANCELLED = 0.01  # that of a mean is measured against at least this share of ⟨|observe|⟩
Values = dict[str, Array]


class Leaf(NamedTuple):
    """A leaf of what is observed."""

    size: int
    is_histogram: bool


class Integrals(NamedTuple):
    """Integrals over the domain. Each has a row for each state, or a last axis of functions."""

    total: Any
    observed: Any  # each entry of each leaf
    magnitudes: Any  # of their absolute values
    region: Any  # none, or one


class Readings(NamedTuple):
    """All that an answer is made from."""

    integrals: Integrals
    numbers: Any  # of the operation
    at_start: Integrals
    absorbed: Any  # for each trap, whether the start is inside it
    peaks: Any  # the largest size of each observed entry


class Question(ABC):
    """It is the static part of a task."""

    is_steady: ClassVar[bool] = True
    has_density: ClassVar[bool] = True

    @abstractmethod
    def operation(self, n_sinks: int, is_check: bool) -> Operation: ...

    @abstractmethod
    def answer(
        self, readings: Readings, times: Array, leaves: tuple[Leaf, ...]
    ) -> tuple[Values, Values]:
        """The values, and the sizes against which their errors are measured."""

    def matched(self, values: Values, others: Values) -> Values:
        """The values of another solution, in the order of these."""
        return others


@jax.tree_util.register_static
@dataclass(frozen=True)
class Evolve(Question):
    is_steady: ClassVar[bool] = False

    def operation(self, n_sinks: int, is_check: bool) -> Operation:
        return Exponential(n_sinks, 0.8 if is_check else 1.0)

    def answer(
        self, readings: Readings, times: Array, leaves: tuple[Leaf, ...]
    ) -> tuple[Values, Values]:
        def with_start(first: Array, later: Array) -> Array:
            column = times.reshape(-1, *[1] * (later.ndim - 1))
            # The density of a point has no derivative in τ at 0, and no other's is computed there.
            undefined = with_derivatives_of(0 * column, masked(column != 0, column) * (column == 0))
            rows = jnp.where(column != 0, later, first) + undefined
            return jnp.concatenate([first[None], rows])

        integrals = jax.tree.map(with_start, readings.at_start, readings.integrals)
        values, scales = _averages(integrals, readings.peaks, leaves)
        sinks = with_start(0 * readings.numbers[0], readings.numbers)
        values |= {
            "survival": integrals.total,
            "shares": sinks[:, :-1] + readings.absorbed,
            "decayed": sinks[:, -1],
        }
        scales["survival"] = jnp.maximum(integrals.total, RAREST)
        scales |= {name: jnp.maximum(values[name][-1], RAREST) for name in ("shares", "decayed")}
        return values, scales


@jax.tree_util.register_static
@dataclass(frozen=True)
class Equilibrate(Question):
    n_draws: int = 0

    def operation(self, n_sinks: int, is_check: bool) -> Operation:
        return Limit(n_sinks)

    def answer(
        self, readings: Readings, times: Array, leaves: tuple[Leaf, ...]
    ) -> tuple[Values, Values]:
        # The weight e^(−U) keeps even the smallest probability accurate.
        return _averages(readings.integrals, readings.peaks, leaves, 1e-37)


@jax.tree_util.register_static
@dataclass(frozen=True)
class Arrive(Question):
    has_density: ClassVar[bool] = False

    def operation(self, n_sinks: int, is_check: bool) -> Operation:
        return Limit(n_sinks)

    def answer(
        self, readings: Readings, times: Array, leaves: tuple[Leaf, ...]
    ) -> tuple[Values, Values]:
        shares, moments = readings.numbers[0, :-1] + readings.absorbed, readings.numbers[1, :-1]
        is_never = shares.sum() == 0
        arrived = jnp.where(is_never, 1, shares.sum())
        values = {
            "mean": jnp.where(is_never, jnp.inf, moments.sum() / arrived),
            "shares": shares / arrived,
            "arrived": shares.sum(),
            "decayed": readings.numbers[0, -1],
        }
        scales = {name: jnp.maximum(abs(value), RAREST) for name, value in values.items()}
        return values, scales | {"mean": abs(values["mean"]), "arrived": abs(arrived)}


@jax.tree_util.register_static
@dataclass(frozen=True)
class Relax(Question):
    count: int
    has_density: ClassVar[bool] = False

    def operation(self, n_sinks: int, is_check: bool) -> Operation:
        return Spectrum(n_sinks, self.count)

    def answer(
        self, readings: Readings, times: Array, leaves: tuple[Leaf, ...]
    ) -> tuple[Values, Values]:
        rates = readings.numbers
        is_asked = jnp.arange(len(rates))[:, None] < self.count
        return {"rates": rates}, {"rates": jnp.where(is_asked, abs(rates[:, :1]), jnp.inf)}

    def matched(self, values: Values, others: Values) -> Values:
        gaps = jnp.nansum(abs(values["rates"][:, None] - others["rates"]), 2)
        return {"rates": others["rates"][gaps.argmin(1)]}


def _averages(
    integrals: Integrals, peaks: Array, leaves: tuple[Leaf, ...], rarest: float = RAREST
) -> tuple[Values, Values]:
    """A small entry is judged beside the largest of its leaf, as an empty bin has to be."""
    sizes = jnp.maximum(abs(integrals.observed), _CANCELLED * integrals.magnitudes)
    sizes, scales, first = jnp.maximum(sizes, rarest * peaks), [integrals.observed[:, :0]], 0
    for count, is_histogram in (leaf for leaf in leaves if leaf.size):
        own, first = sizes[:, first : first + count], first + count
        scales.append(jnp.maximum(own, (is_histogram or _CANCELLED) * own.max(1, keepdims=True)))
    return (
        {"mean": integrals.observed, "probability": integrals.region},
        {"mean": jnp.concatenate(scales, 1), "probability": jnp.maximum(integrals.region, rarest)},
    )


class Task(NamedTuple):
    """A pytree of float64 numbers."""

    question: Question
    physics: Physics
    times: Any  # of the records; a steady question has the one time 0
    rounding: Any  # the relative error of a point as the user gave it
    start: Traced | None = None  # a function, proportional to the density
    point: Any = None  # or else the start itself
    observe: Traced | None = None  # of a `Walker`, to a list of leaves
    # What the methods of a result ask for besides.
    region: Region | None = None
    at: Any = None
    key: Any = None

    @property
    def domains(self) -> list[Domain]:
        """The domain, and then any part of it that is asked about."""
        domain = self.physics.domain
        return [domain] if self.region is None else [domain, domain.within(self.region)]
