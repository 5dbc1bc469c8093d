"""A task solved on one grid, at two degrees. The lower one checks the higher."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from spherejax.solve import integrals, simplex
from spherejax.solve.algebra.operation import Operands, Operation, Outcome
from spherejax.solve.algebra.system import Layout, System
from spherejax.solve.assembly import Physics, Samples, element_system
from spherejax.solve.chunks import for_each, numpy_for, select, take
from spherejax.solve.meshing.cutting import Cut, Grid, cut
from spherejax.solve.meshing.locating import Located, located
from spherejax.solve.stepping import Stepping, Steps
from spherejax.solve.task import Integrals, Relax, Task
from spherejax.solve.vectors import norm


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Plan:
    """How a task is discretised."""

    grid: Grid
    steps: Steps | None  # if the forces depend on time
    order: int = field(metadata={"static": True})
    is_weighted: bool = field(metadata={"static": True})  # by e^(−U); steady problems always are

    @property
    def n_cells(self) -> int:
        return int(self.grid.spare[0])

    def __str__(self) -> str:
        in_time = "" if self.steps is None else f", and {len(self.steps.real):,} knots in time"
        return f"{self.n_cells:,} cells of degree {self.order}{in_time}"


class Model(NamedTuple):
    """The task at one degree. Its arrays have a row for each element."""

    operands: Operands
    weights: Integrals  # (elements, 1 or records, entries, functions)
    at_start: Integrals
    start_total: Any  # what the start's function was divided by
    absorbed: Any
    peaks: Any


class Meshed(NamedTuple):
    """What the two degrees share."""

    task: Task  # its physics knows the lowest potential
    plan: Plan
    cut: Cut
    heights: Any
    place: Located | None  # of a start at a point

    @classmethod
    def of(cls, task: Task, plan: Plan) -> "Meshed":
        physics, xp = task.physics, numpy_for(task, plan)
        found = cut(physics.domain, plan.grid, plan.order)
        heights, place = xp.zeros(len(found.cells)), None
        if physics.forces.potential is not None:
            corners = found.elements.controls[:, : found.elements.dim + 1]
            heights = for_each(integrals.heights, physics, corners)
            if task.question.is_steady or (plan.is_weighted and not physics.forces.depend_on_time):
                task = task._replace(physics=physics._replace(lowest=heights.min()))
        if task.point is not None:
            place = take(located(physics.domain.chart, plan.grid, found, task.point[None]), 0)
        return cls(task, plan, found, heights, place)

    @property
    def middles(self) -> Any:
        """The flat coordinates of a point in each element."""
        return self.cut.elements.controls[:, : self.cut.elements.dim + 1].mean(1)

    def model(self, is_check: bool) -> Model:
        task, elements, order = self.task, self.cut.elements, self.plan.order - is_check
        xp, is_real, n_traps = numpy_for(self), elements.is_real, task.physics.domain.n_traps
        rows = elements.fit(is_check), elements.traps
        found = for_each(
            _discretised, task._replace(region=None, at=None, key=None), rows, self._rule(is_check)
        )
        system = found[0]  # its empty rows are never read
        load, weights, at_start, peaks, speeds = jax.tree.map(
            lambda a: select(is_real, a, xp.zeros((1,) * a.ndim)), found[1:]
        )
        total, absorbed = at_start.total.sum(), xp.zeros(n_traps)
        load, at_start = load / total, jax.tree.map(lambda a: a.sum(0) / total, at_start)
        index = np.arange(len(is_real))[:, None]
        if self.place is not None:
            load, at_start, absorbed = self.at_point(order)
            load = xp.where(index == self.place.element, load, 0 * load.sum())
        elif is_check and task.question.is_steady and task.start is None:
            # If the stationary state depends on the start, the two solutions will disagree.
            load = xp.where(index == is_real.argmax(), 1 / load.shape[1], 0 * load)
        decay = xp.full((len(is_real), 1), -1 if task.physics.decay is None else n_traps, np.int32)
        layout = Layout(elements.vertices, xp.concatenate([elements.traps, decay], 1), self.heights)
        # Rates have no times, and their operation takes the largest speed in that place.
        times = speeds.max()[None] if isinstance(task.question, Relax) else task.times
        operands = Operands(system, layout, load, times)
        return Model(operands, weights, at_start, total, absorbed, peaks.max(0))

    def at_point(self, order: int) -> tuple[Any, Integrals, Any]:
        found = _at_point(order, self.task._replace(at=None, key=None), self.place)
        return found if numpy_for(self) is jnp else jax.device_get(found)

    def outcome(self, operands: Operands, is_check: bool, parts: int | None = None) -> Outcome:
        """`parts` splits each time step, by default in two unless this is the check."""
        if self.plan.steps is None:
            return self._operation(is_check)(operands)
        return self._stepping(operands, is_check, parts or 2 - is_check).outcome()

    def sensitivity(self, operands: Operands, cotangent: Outcome) -> Operands:
        """The gradient in the answer's operands, which must be known."""
        if self.plan.steps is None:
            return self._operation(False).pull(operands, operands, cotangent)
        return self._stepping(operands, False, 1).sensitivity(cotangent)

    def _rule(self, is_check: bool) -> simplex.Rule:
        return simplex.Rule(self.plan.order - is_check, near_edges=is_check)

    def _operation(self, is_check: bool) -> Operation:
        return self.task.question.operation(self.task.physics.domain.n_traps + 1, is_check)

    def _stepping(self, operands: Operands, is_check: bool, parts: int) -> Stepping:
        assert self.plan.steps is not None
        rows = self.cut.elements.fit(is_check), self.cut.elements.traps
        static = self._operation(is_check), self._rule(is_check), parts
        return Stepping(self.task.physics, rows, self.plan.steps, operands, *static)


class Solution(NamedTuple):
    meshed: Meshed
    models: tuple[Model, Model]  # the answer's, and then the check's
    outcomes: tuple[Outcome, Outcome]

    @classmethod
    def of(cls, task: Task, plan: Plan) -> "Solution":
        meshed = Meshed.of(task, plan)
        first, second = meshed.model(False), meshed.model(True)
        outcomes = meshed.outcome(first.operands, False), meshed.outcome(second.operands, True)
        return cls(meshed, (first, second), outcomes)

    @property
    def has_failed(self) -> bool:
        return any(np.isnan(each.numbers).all() for each in self.outcomes)


_at_point = jax.jit(integrals.at_point, static_argnums=0)


def _discretised(
    rule: simplex.Rule, task: Task, element: tuple[Array, Array]
) -> tuple[System, Array, Integrals, Integrals, Array, Array]:
    (controls, traps), physics = element, task.physics
    system, dim = element_system(rule, (physics, jnp.zeros(())), element), len(traps) - 1
    speed = jnp.zeros(())
    if isinstance(task.question, Relax) and physics.forces.drift is not None:
        speed = _speed(*lax.stop_gradient((physics, controls)), dim)
    return system, *integrals.on_element(rule, dim, task, controls), speed


def _speed(physics: Physics, controls: Array, dim: int) -> Array:
    """The drift's largest speed along the space, over √D."""
    samples, forces = (
        Samples.of(physics.domain, controls, simplex.quadrature(dim, 2)[0]),
        physics.forces,
    )
    assert forces.drift is not None
    drifts = jax.vmap(forces.drift, (0, None))(samples.x, jnp.zeros(()))
    speeds = norm(jnp.einsum("qak,qal,ql->qk", samples.spans, samples.duals, drifts))
    if forces.diffusivity is not None:
        speeds /= jnp.sqrt(jax.vmap(forces.diffusivity)(samples.x))
    return speeds.max()
