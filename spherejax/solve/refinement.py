"""Solve, estimate, mark and refine, until the two degrees agree within the tolerance."""

import logging
import math
from dataclasses import replace

import jax
import numpy as np

from spherejax._core.user_warnings import warn
from spherejax.solve import survey
from spherejax.solve.indicators import indicators
from spherejax.solve.long_times import pilots
from spherejax.solve.meshing import boundaries
from spherejax.solve.meshing.cells import Cells, refined
from spherejax.solve.meshing.cutting import Grid
from spherejax.solve.meshing.domain import Domain
from spherejax.solve.report import (
    LEAST_ERROR,
    Report,
    report,
)
from spherejax.solve.sampled_times import distinct_times, fixed_times
from spherejax.solve.solution import Plan, Solution
from spherejax.solve.stepping import Steps
from spherejax.solve.task import Task
from spherejax.solve.time_grid import CHECKED_POINTS, MOST_STEPS, knots_for

MOST_UNKNOWNS = 1_000_000  # refinement stops here, at about 6 GB
MOST_STORED = 2**27  # unknowns times records
# For each degree, the most cells that a mesh may start with. Any larger one has the degree 2.
_MOST_CELLS, _MOST_FACES = {5: 4000, 4: 25_000, 3: 100_000}, {5: 1000, 3: 100_000}
_MOST_ROUNDS, _MOST_RETRIES = 30, 3
_PILOT_ERROR, _EVEN = 0.1, 1e-3
_LOG = logging.getLogger("spherejax")


def first_plan(task: Task, cells: Cells, tolerance: float) -> Plan:
    """A plan that sees all of the problem's features, before any solve."""
    domain, most = (
        task.physics.domain,
        max(_most_cells(task, cells.dim, 3), len(cells.vertices) + 1),
    )
    surveyed, is_weighted = survey.surveyed(task, cells, most)
    cells = boundaries.around_caps(domain, survey.around_start(task, surveyed, most), most)
    # A polyhedron's solution is singular at each vertex, so a high degree gains less there.
    limits = _MOST_CELLS if domain.chart.is_smooth else _MOST_FACES
    order = next((n for n, limit in limits.items() if len(cells.vertices) <= limit), 2)
    cells = boundaries.resolved(domain, cells, order, tolerance, most)
    survey.refuse_jumps(task, cells)
    steps, samples = None, fixed_times(task)
    if task.physics.forces.depend_on_time and task.times.any():
        middles = cells.corners.mean(1)
        middles = middles[boundaries.are_inside(domain, middles)]
        knots = knots_for(task.physics, middles, task.times, tolerance)
        steps = Steps.of(knots, task.times)
        samples = distinct_times(task, middles, knots)
        cells = survey.refined_for(task, samples, cells, most)
    plan = Plan(Grid.of(cells, domain), None, order, is_weighted)
    for series in pilots(task, surveyed, is_weighted, samples):
        plan = _without_false_rates(series, plan)
    return replace(plan, steps=steps)


def _without_false_rates(series: list[Task], plan: Plan) -> Plan:
    """The plan, refined until it solves each of these pilots roughly."""
    for pilot in series:
        solution, found = _roughly(pilot, plan)
        if found.error <= _PILOT_ERROR or found.is_unresolved:
            plan = solution.meshed.plan
            if _is_spread_out(solution):
                break
        elif pilot.physics.forces.drift is None:
            raise ValueError(
                f"so deep a well cannot be followed as far as tau = {pilot.times[0]:.2g}. If the "
                "potential does not change, ask for late times alone, or use solve.rates"
            )
        else:  # a fast flow with no well may fail too
            warn(
                "the solution could not be followed through the times before tau, so it is wrong "
                "if drift holds walkers in a deep well: write such a force as a potential"
            )
            break
    return plan


def _roughly(pilot: Task, plan: Plan) -> tuple[Solution, Report]:
    """Solve a pilot. If a negative false rate blows it up, approach its time in smaller steps."""
    solution, found = converged(Solution.of(pilot, plan), _PILOT_ERROR)
    for divisor in (5.6, 4, 2.8, 2, 1.4, 1) if np.isnan(found.error) else ():
        shorter = pilot._replace(times=pilot.times / divisor)
        solution, found = converged(Solution.of(shorter, plan), _PILOT_ERROR)
        if np.isnan(found.error):
            break
        plan = solution.meshed.plan
    return solution, found


def _is_spread_out(solution: Solution) -> bool:
    """Whether the last density is so even that no high barrier is left to cross."""
    density = np.asarray(solution.outcomes[0].states)[-1][solution.meshed.cut.elements.is_real]
    return not solution.meshed.plan.is_weighted and bool(density.min() > _EVEN * density.max())


def for_region(task: Task, plan: Plan, tolerance: float) -> Plan:
    """The plan itself, unless its grid misses a part of the boundary of the task's region."""
    cells, part = plan.grid.unpadded, task.domains[-1]
    most = max(_most_cells(task, cells.dim, plan.order), 2 * len(cells.vertices))
    finer = _fitted([part], cells, plan.order, tolerance, most)
    return plan if len(finer.vertices) == len(cells.vertices) else _with_cells(task, plan, finer)


def stabilised(solution: Solution) -> Solution:
    """This solution, or a finer one if a narrow well made it blow up, as a low degree may."""
    task, plan = solution.meshed[:2]
    if task.question.is_steady or task.physics.forces.potential is None:
        return solution
    # A potential that is steep everywhere is no narrow well, and should be refused soon.
    most = min(_most_cells(task, plan.grid.cells.dim, plan.order), 3 * plan.n_cells)
    for _ in range(_MOST_RETRIES):
        if not solution.has_failed:
            break
        cells = survey.halved_where_steepest(task, plan.grid.unpadded, most)
        if not plan.n_cells < len(cells.vertices) < most:
            break
        solution = Solution.of(task, plan := _with_cells(task, plan, cells))
    return solution


def converged(solution: Solution, tolerance: float) -> tuple[Solution, Report]:
    """This solution or a finer one, which is within the tolerance unless a limit was reached."""
    tolerance, found = max(tolerance, LEAST_ERROR), report(solution)
    for _ in range(_MOST_ROUNDS):
        task, plan = solution.meshed[:2]
        _LOG.debug("%s: the error is %.2g", plan, found.error)
        if not found.error > tolerance or (finer := _improved(solution, found, tolerance)) is plan:
            break
        solution = Solution.of(task, finer)
        found = report(solution)
    return solution, found


def _improved(solution: Solution, found: Report, tolerance: float) -> Plan:
    """A finer plan, or the same one if it is at its limits."""
    meshed = solution.meshed
    task, plan = meshed.task, meshed.plan
    if plan.steps is not None and found.missed > tolerance:
        # A finer mesh has points in a narrow well, which the first scan of the forces hardly felt.
        knots = knots_for(task.physics, meshed.middles, task.times, tolerance, CHECKED_POINTS)
        steps = Steps.of(np.union1d(plan.steps.real, knots), task.times)
        if len(plan.steps.real) < len(steps.real) <= MOST_STEPS:
            return replace(plan, steps=steps)
    if plan.steps is not None:
        # A check that takes the answer's own steps differs from it only by the error in space.
        check = meshed.outcome(solution.models[1].operands, True, parts=2)
        solution = solution._replace(outcomes=(solution.outcomes[0], check))
        total, found = found, report(solution)
        changes = jax.tree.map(
            np.subtract, *((r.misfits, r.density_misfits) for r in (total, found))
        )
        if max(abs(change).max(initial=0) for change in jax.tree.leaves(changes)) > tolerance / 2:
            if 2 * len(plan.steps.real) > MOST_STEPS:
                return plan
            plan = replace(plan, steps=_halved(plan.steps, task.times))
        if found.error <= tolerance / 2:
            return plan
    most = _most_cells(task, meshed.cut.elements.dim, plan.order)
    cells = _finer(solution, found, tolerance, most) if plan.n_cells < most else None
    return plan if cells is None else _with_cells(task, plan, cells)


def _fitted(domains: list[Domain], cells: Cells, order: int, tolerance: float, most: int) -> Cells:
    """Refine until the cuts show all the boundaries of these domains."""
    for domain in domains:
        cells = boundaries.around_caps(domain, cells, most)
        cells = boundaries.resolved(domain, cells, order, tolerance, most)
    return cells


def _most_cells(task: Task, dim: int, order: int) -> int:
    return int(min(MOST_UNKNOWNS, MOST_STORED / len(task.times)) * dim / order**dim)


def _with_cells(task: Task, plan: Plan, cells: Cells) -> Plan:
    return replace(plan, grid=Grid.of(cells, *task.domains))


def _halved(steps: Steps, times: np.ndarray) -> Steps:
    edges = np.union1d(steps.real, np.r_[0, times])
    return Steps.of(np.union1d(edges, (edges[1:] + edges[:-1]) / 2), times)


def _finer(solution: Solution, found: Report, tolerance: float, most: int) -> Cells | None:
    meshed = solution.meshed
    task, plan, cells = meshed.task, meshed.plan, meshed.plan.grid.unpadded
    if found.is_unresolved:
        finer = _fitted(task.domains, cells, plan.order, tolerance, most)
        return finer if len(finer.vertices) > len(cells.vertices) else None
    in_quadrature = math.sqrt((found.roughness**2).sum())
    errors = found.roughness**2 / max(in_quadrature, tolerance)
    if (misfit := float(found._replace(roughness=np.zeros(1)).error)) > tolerance / 2:
        shares = np.nan_to_num(indicators(solution, found, tolerance))
        errors = errors + misfit * shares / (shares.sum() + 1e-300)
    errors = np.bincount(meshed.cut.cells, errors)[: len(cells.vertices)]
    errors[cells.sizes < boundaries.SMALLEST * np.ptp(cells.corners, (0, 1)).max()] = 0
    if not errors.any():
        return None
    # Dörfler's marking, of enough of the error to reach the tolerance if the solution is smooth.
    ordered = np.sort(errors)[::-1]
    share = np.clip(1 - 0.3 * tolerance / errors.sum(), 0.6, 0.98)
    least = ordered[np.searchsorted(np.cumsum(ordered), share * ordered.sum())]
    halvings = 0.5 + np.log2(np.maximum(errors / least, 1)) / (2 * plan.order)
    sizes = cells.sizes / 2 ** np.minimum(halvings, 2)
    return refined(cells, np.where(errors >= least, sizes, np.inf), most)[0]
