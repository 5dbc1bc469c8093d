"""Integrals of the basis functions: against the start, what is observed, and a region."""

import math
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from spherejax._core.checks import nan_unless
from spherejax._core.dependence import Dependence, dependence
from spherejax._core.functions import Traced, like
from spherejax.solve import simplex
from spherejax.solve.assembly import Physics, Samples
from spherejax.solve.chunks import for_each, numpy_for, take
from spherejax.solve.meshing.cutting import Cut, steepness
from spherejax.solve.meshing.domain import Domain
from spherejax.solve.meshing.locating import Located, nearest_of
from spherejax.solve.task import Integrals, Leaf, Task
from spherejax.walk.walker import OneHot, Walker

_AT_JUMPS = 4  # times as many quadrature points each way


def leaf_shapes(observe: Traced | None) -> list[tuple[int, ...]]:
    leaves = [] if observe is None else observe.result
    return [(*a.index.shape, a.size) if isinstance(a, OneHot) else a.shape for a in leaves]


def leaves_of(observe: Traced | None) -> tuple[Leaf, ...]:
    pairs = zip(leaf_shapes(observe), [] if observe is None else observe.result, strict=True)
    return tuple(Leaf(math.prod(shape), isinstance(leaf, OneHot)) for shape, leaf in pairs)


def reads(observe: Traced, name: str, width: int) -> bool:
    """Whether what is observed depends on this field of a walker."""
    point = like(float, width)
    example = Walker(point, point, point, like(float), like(bool), None)
    varied = replace(jax.tree.map(lambda _: False, example), **{name: True})
    return any(jax.tree.leaves(dependence(Traced.__call__, (observe, example), (False, varied))))


def observed(task: Task, x: Array, time: Array) -> Array:
    """Every entry of what is observed of a living walker, in one vector."""
    if task.observe is None:
        return jnp.zeros(0)
    x0 = x if task.point is None else task.point
    leaves = task.observe(Walker(x, x0, x, time, jnp.array(True), None))
    dense = (
        a.index[..., None] == np.arange(a.size) if isinstance(a, OneHot) else a for a in leaves
    )
    return jnp.concatenate([jnp.zeros(0), *(jnp.ravel(leaf).astype(float) for leaf in dense)])


def start_density(task: Task, x: Array) -> Array:
    """Not normalised. Without a function it is 1."""
    if task.start is None:
        return jnp.ones(())
    value = task.start(x).astype(float)
    return nan_unless(value >= 0, value)


def on_element(
    rule: simplex.Rule, dim: int, task: Task, controls: Array
) -> tuple[Array, Integrals, Integrals, Array]:
    """The load, the weights of the coefficients, the start's integrals, and each entry's peak."""
    x = like(float, controls.shape[1])
    kinds = dependence(_integrands, (task, x), (False, True))
    # At a jump, more points cost far less than the smaller elements that would replace them.
    is_rough = any(Dependence.JUMP in kind for kind in kinds)
    xi, weights = rule.points(dim, _AT_JUMPS if is_rough else 1)
    samples = Samples.of(task.physics.domain, controls, xi)
    weights, basis = weights * samples.volumes, simplex.basis(rule.degree, xi)
    starting = weights * jax.vmap(start_density, (None, 0))(task, samples.x)
    weighted = (weights * jnp.exp(-jax.vmap(task.physics.exponent)(samples.x)))[:, None] * basis
    at_time = jax.vmap(observed, (None, 0, None), 1)
    first = at_time(task, samples.x, jnp.zeros(()))
    later = first[None]
    if task.observe is not None and reads(task.observe, "time", samples.x.shape[1]):
        later = jax.vmap(at_time, (None, None, 0))(task, samples.x, task.times)
    none = jnp.zeros((1, 0, basis.shape[1]))
    return (
        starting @ basis,
        Integrals(weighted.sum(0)[None, None], later @ weighted, abs(later) @ weighted, none),
        Integrals(starting.sum(), first @ starting, abs(first) @ starting, jnp.zeros(0)),
        abs(later).max((0, 2)),
    )


def _integrands(task: Task, x: Array) -> tuple[Array, Array]:
    return observed(task, x, jnp.zeros(())), jnp.zeros(()) if task.start is None else task.start(x)


def is_outside(domain: Domain, x: Array, margin: Array | float) -> Array:
    """Whether a point is less than `margin` times the size of its coordinates inside the domain."""
    level, gradient = jax.value_and_grad(Domain.level, 1)(*lax.stop_gradient((domain, x)))
    return level < margin * steepness(gradient) * abs(x).max()


def at_point(order: int, task: Task, place: Located) -> tuple[Array, Integrals, Array]:
    """For a start at a point: its element's load, its integrals, and the trap that holds it."""
    domain, x = task.physics.domain, task.point
    trap = domain.trap_at(x)
    is_absorbed = is_outside(domain, x, task.rounding) & (domain.rates(trap) == jnp.inf)
    is_valid = is_absorbed | ((place.miss < 0.1) & ~is_outside(domain, x, -1e-3))
    alive = nan_unless(is_valid & (place.element >= 0), 1.0 - is_absorbed)
    alive = jnp.where(is_absorbed, 0, alive)
    values, region = observed(task, x, jnp.zeros(())), jnp.zeros(0)
    if task.region is not None:
        region = (task.region._levels(domain.chart.to_balls, x).min() < 0)[None] * alive
    integrals = Integrals(alive, alive * values, alive * abs(values), region)
    absorbed = (is_absorbed & (np.arange(domain.n_traps) == trap)).astype(float)
    return jnp.where(is_absorbed, 0, alive * simplex.basis(order, place.xi)), integrals, absorbed


def over_region(order: int, task: Task, found: Cut, part: Cut, rough: bool) -> tuple[Any, Any]:
    """The weights of the coefficients for the part of the domain in the task's region.

    `part` is the same grid cut to that part. Also return the start's integral over it.
    """
    xp, pieces = numpy_for(task, found, part), part.elements
    own, whole = (each.elements.fit(rough) for each in (part, found))
    candidates = take(found.parts, part.cells)
    rows = own, candidates, take(whole, candidates)
    weights, starts = for_each(_on_piece, task, rows, order, pieces.dim)
    weights = xp.where(pieces.is_real[:, None, None], weights, 0)
    by_cell = xp.where((part.parts >= 0)[..., None, None], take(weights, part.parts), 0).sum(1)
    is_second = found.cells != np.arange(len(found.cells))
    weights = xp.asarray(by_cell)[found.cells, is_second.astype(int)]
    return weights, xp.where(pieces.is_real, starts, 0).sum()


def _on_piece(order: int, dim: int, task: Task, row: tuple[Array, ...]) -> tuple[Array, Array]:
    """The weights of a piece, for each of the two elements of its cell."""
    controls, candidates, others = row
    xi, weights = simplex.quadrature(dim, order + 1)
    samples = Samples.of(task.physics.domain, controls, xi)
    weights = weights * samples.volumes
    flats = simplex.shape_functions(len(controls), xi) @ controls
    places = jax.vmap(lambda y: nearest_of(lambda a: a, candidates, others, y, dim))(flats)
    weighted = weights * jnp.exp(-jax.vmap(task.physics.exponent)(samples.x))
    is_in = (places.element == candidates[:, None]) & (candidates[:, None] >= 0)
    starting = weights @ jax.vmap(start_density, (None, 0))(task, samples.x)
    return jnp.where(is_in, weighted, 0) @ simplex.basis(order, places.xi), starting


def heights(physics: Physics, corners: Array) -> Array:
    """The potential at the middle of an element."""
    x = physics.domain.chart.point(corners.mean(0))
    return lax.stop_gradient(physics.forces.potential_at(x, jnp.zeros(())))
