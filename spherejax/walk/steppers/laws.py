"""The law of a step on each kind of space, and its tables once the step's τ is known."""

from abc import ABC, abstractmethod
from dataclasses import dataclass, field
from functools import partial
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import DTypeLike

from spherejax._core.checks import is_traced, require_non_negative
from spherejax._core.functions import like
from spherejax._xla.numpy_backend import in_numpy
from spherejax._xla.switch import cache_by_tricks
from spherejax.distribution.faults import require_normalisable
from spherejax.propagators import corrected, exact, gaussian
from spherejax.propagators.choice import as_propagator, is_cheap_in_numpy, name_of
from spherejax.propagators.domain import Propagator, check_tau, is_built_in, valid_tau
from spherejax.spaces.base import Floats, Space
from spherejax.spaces.geodesic import Geodesic
from spherejax.spaces.isotropic import ConstantCurvature
from spherejax.spaces.radial import Isotropic, LocalModel
from spherejax.walk.steppers import lengths, moves
from spherejax.walk.steppers.clock import Clock
from spherejax.walk.steppers.moves import RandomMove
from spherejax.walk.steppers.schedule import Schedule

_FEW_TIMES = 8  # with more, compiled code makes the tables faster than NumPy does


@dataclass(frozen=True)
class StepLaw(ABC):
    propagator: Propagator

    # Whether the error of a free step differs between points, so that only a pilot run finds it.
    varies_with_position: ClassVar[bool] = False

    @property
    @abstractmethod
    def is_exact(self) -> bool:
        """Whether a free step of any size has no error."""

    @property
    def is_built_in(self) -> bool:
        """Whether the propagator is one of ours, and so is smooth and serves every τ."""
        return name_of(self.propagator) is not None

    def check_step(self, tau: Floats, name: str) -> None:
        """Refuse a concrete τ for which there is no step. A τ of 0 is allowed."""
        require_non_negative(**{name: tau})

    def is_valid(self, tau: Array) -> Array:
        return (tau > 0) & (tau < jnp.inf)

    def tabulate(
        self, tau: Floats, n_steps: int, varying: bool = False
    ) -> tuple[Clock, RandomMove]:
        """The clock and the move for `n_steps` equal steps in each interval of `tau`.

        With `varying`, each walker may take a step of its own τ.
        """
        steps = np.uint32(n_steps)
        if is_traced(tau) or tau.size > _FEW_TIMES or not self._is_cheap_in_numpy:
            clock, move, probe = _tabulate(self, tau, steps, varying)
        elif self._has_one_table(varying):
            clock = in_numpy(Clock.of)(np.asarray(tau), steps)
            _, move, probe = _in_numpy(jax.tree.structure(self), (1.0,), tau.dtype, 1, True)
        else:
            times = tuple(np.ravel(tau).tolist())
            clock, move, probe = _in_numpy(jax.tree.structure(self), times, tau.dtype, steps, False)
        require_normalisable(probe, self.propagator, self._model(tau.dtype), clock.taus)
        return clock, move

    def for_schedule(
        self, tau: Floats, schedule: Schedule, varying: bool
    ) -> tuple[Clock, RandomMove]:
        """`tabulate` for a schedule. Uneven steps need a built-in propagator, and share a table."""
        if not schedule.splits:
            return self.tabulate(tau, schedule.n_steps * schedule.parts, varying)
        with jax.core.eval_context():
            return schedule.clock(tau), self.tabulate(tau, schedule.n_steps, varying=True)[1]

    def for_early_ends(
        self, tau: Floats, schedule: Schedule, varying: bool
    ) -> tuple[Clock, RandomMove]:
        """`for_schedule`, if a walker may take only a part of a step."""
        return self.for_schedule(tau, schedule, varying=True)

    def for_any_tau(self, dtype: DTypeLike) -> RandomMove:
        """A move for steps whose τ is not known in advance. The propagator must be the default."""
        return self.tabulate(np.ones((), dtype), 1, varying=True)[1]

    def _model(self, dtype: DTypeLike) -> Isotropic:
        """A space on which the propagator can be evaluated."""
        return LocalModel(np.zeros((), dtype))  # type: ignore[arg-type]

    @property
    @abstractmethod
    def _is_cheap_in_numpy(self) -> bool:
        """Whether NumPy makes a table in less time than XLA takes to compile the code for it."""

    @abstractmethod
    def _has_one_table(self, varying: bool) -> bool:
        """Whether one table of a built-in propagator serves every τ."""

    @abstractmethod
    def _move(
        self, clock: Clock, taus: Array, factors: Array, varying: bool
    ) -> tuple[RandomMove, Array]:
        """The move for steps of `taus`, and a number that is NaN if the law cannot be normalised.

        `factors` multiply the lengths: they are 0 for a τ of 0, and NaN for an invalid one.
        """


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class ConstantCurvatureLaw(StepLaw):
    space: ConstantCurvature

    @property
    def is_exact(self) -> bool:
        return is_built_in(self.propagator, exact)

    def check_step(self, tau: Floats, name: str) -> None:
        check_tau(tau, self.space, zero=True, name=name)

    def is_valid(self, tau: Array) -> Array:
        return valid_tau(tau, self.space)

    def for_early_ends(
        self, tau: Floats, schedule: Schedule, varying: bool
    ) -> tuple[Clock, RandomMove]:
        """A table for varying τ serves only short steps, so whole steps keep their own."""
        clock, move = self.for_schedule(tau, schedule, varying)
        return clock, moves.CutShortMove(move) if isinstance(move, moves.FixedTimeMove) else move

    def for_any_tau(self, dtype: DTypeLike) -> RandomMove:
        return moves.AnyTimeMove()

    def _model(self, dtype: DTypeLike) -> Isotropic:
        return self.space

    @property
    def _is_cheap_in_numpy(self) -> bool:
        return is_cheap_in_numpy(self.propagator, self.space)

    def _has_one_table(self, varying: bool) -> bool:
        return varying

    def _move(
        self, clock: Clock, taus: Array, factors: Array, varying: bool
    ) -> tuple[RandomMove, Array]:
        if varying:
            table = lengths.length_table_by_time(self.propagator, self.space, taus.dtype)
            return moves.VaryingTimeMove(table), table[0]
        row = partial(lengths.length_table, self.propagator, space=self.space)
        rows = row(taus[0])[None] if len(taus) == 1 else lax.map(row, taus)
        return moves.FixedTimeMove((rows * factors[:, None]).ravel(), clock), rows[:, 0].sum()


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SurfaceLaw(StepLaw):
    """The propagator is applied with the Gaussian curvature at the start of each step."""

    dim: int = field(metadata={"static": True})
    varies_with_position: ClassVar[bool] = True

    @property
    def is_exact(self) -> bool:
        return False

    @property
    def _is_cheap_in_numpy(self) -> bool:
        return is_cheap_in_numpy(self.propagator, None)

    def _has_one_table(self, varying: bool) -> bool:
        return True  # the built-in formulas depend only on K·τ and on θ/√τ

    def _move(
        self, clock: Clock, taus: Array, factors: Array, varying: bool
    ) -> tuple[RandomMove, Array]:
        table_tau = lax.stop_gradient(taus.max()) if varying or len(taus) > 1 else None
        tau = taus[0] if table_tau is None else table_tau
        kind: type[moves.GaussianMove | moves.LocalSphereMove]
        if is_built_in(self.propagator, gaussian):
            kind, flat = moves.GaussianMove, LocalModel(jnp.zeros_like(tau), self.dim)
            table = lengths.length_table(self.propagator, tau, flat)
        else:
            corrects = is_built_in(self.propagator, corrected)
            kind = moves.CorrectedMove if corrects else moves.LocalSphereMove
            table = lengths.length_table_by_curvature(self.propagator, tau)
        return kind(table * factors[0] if table_tau is None else table, table_tau), table[0]


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class FlatLaw(SurfaceLaw):
    varies_with_position: ClassVar[bool] = False

    @property
    def is_exact(self) -> bool:
        return True


def step_law(space: Space, propagator: Propagator | None, dtype: DTypeLike) -> StepLaw:
    """With no propagator, the law is the most accurate one that the space has."""
    if isinstance(space, ConstantCurvature):
        return ConstantCurvatureLaw(as_propagator(propagator, space, dtype), space)
    model = LocalModel(like(dtype))
    if isinstance(space, Geodesic) and space.curvature == 0:
        if propagator not in (None, exact, gaussian):
            raise ValueError(f"Gaussian steps are exact on {space}: leave the propagator out")
        return FlatLaw(as_propagator(gaussian, model, dtype), space.dim)
    if propagator is None:
        propagator = corrected if space._has_smooth_curvature else gaussian
    formula = as_propagator(propagator, model, dtype)
    if is_built_in(formula, exact):
        raise ValueError(f"{space} has no closed-form kernel, so no exact propagator: leave it out")
    return SurfaceLaw(formula, space.dim)


@partial(jax.jit, static_argnums=3)
def _tabulate(
    law: StepLaw, tau: Array, n_steps: Array, varying: bool
) -> tuple[Clock, RandomMove, Array]:
    clock = Clock.of(tau, n_steps)
    valid = law.is_valid(clock.taus)
    factors = jnp.where(valid, 1, jnp.where(clock.taus == 0, clock.taus, jnp.nan))
    clock, taus = clock._replace(taus=clock.taus * factors), jnp.where(valid, clock.taus, 1)
    return clock, *law._move(clock, taus, factors, varying)


@cache_by_tricks(32)
def _in_numpy(
    structure: jax.tree_util.PyTreeDef,
    times: tuple[float, ...],
    dtype: np.dtype,
    n_steps: int,
    varying: bool,
) -> tuple[Clock, RandomMove, Array]:
    """`_tabulate` without compiling. A built-in law has no leaves: it is all structure."""
    law = jax.tree.unflatten(structure, [])
    tabulate = in_numpy(lambda tau, count: _tabulate(law, tau, count, varying))
    return tabulate(np.array(times, dtype), np.uint32(n_steps))
