"""The density of a solution at given points, and draws from it."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from spherejax._core.checks import nan_unless
from spherejax.solve import integrals, simplex
from spherejax.solve.assembly import Physics, Samples
from spherejax.solve.chunks import for_each, take
from spherejax.solve.meshing.locating import Located, located
from spherejax.solve.solution import Meshed
from spherejax.solve.task import Task
from spherejax.solve.vectors import norm

_ENVELOPE = 1.25  # times the largest density that a fine lattice finds on an element
_MOST_TRIALS = 10_000
_PATCHES = 20_000  # about how many cells a saved density has


def density_at(meshed: Meshed, states: Any, start_total: Any) -> Any:
    """At the task's points, (records, points). A problem of time has a first row for the start."""
    task, plan = meshed.task, meshed.plan
    places = located(task.physics.domain.chart, plan.grid, meshed.cut, task.at)
    rows = task.at, places, take(states.swapaxes(0, 1), places.element)
    shared = task._replace(observe=None, at=None), start_total
    return for_each(_density, shared, rows, plan.order).T


def _density(order: int, shared: tuple[Task, Array], row: tuple[Array, Located, Array]) -> Array:
    (task, start_total), (x, place, coefficients) = shared, row
    chart, is_outside = (
        task.physics.domain.chart,
        integrals.is_outside(task.physics.domain, x, -task.rounding),
    )
    weight = jnp.exp(-task.physics.exponent(x))
    values = jnp.maximum(weight * coefficients @ simplex.basis(order, place.xi), 0)
    if not task.question.is_steady:
        first = integrals.start_density(task, x) / start_total
        if task.point is not None:
            first = jnp.where(
                norm(chart.embedded(x) - chart.embedded(task.point)) < 1e-7 * norm(x), jnp.inf, 0
            )
        values = jnp.concatenate([first[None], jnp.where(task.times == 0, first, values)])
    return jnp.where(is_outside, 0, nan_unless(place.miss < 0.3, values))


def on_patches(meshed: Meshed, states: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Points, the small cells between them, and the density there. Each element has its own."""
    elements, physics = meshed.cut.elements, meshed.task.physics
    controls, dim = elements.controls[elements.is_real], elements.dim
    parts = int(np.clip((_PATCHES / len(controls)) ** (1 / dim), 1, 8))
    points, factors = for_each(_on_lattice, physics, controls, dim, parts)
    values = (
        states[:, elements.is_real]
        @ simplex.basis(meshed.plan.order, simplex.lattice(dim, parts)).T
    )
    cells = (
        simplex.subdivision(dim, parts) + points.shape[1] * np.arange(len(points))[:, None, None]
    )
    density = np.maximum(np.nan_to_num(factors) * values, 0).reshape(len(states), -1)
    points = points.reshape(-1, points.shape[-1])
    return (
        points.astype(np.float32),
        cells.reshape(-1, dim + 1).astype(np.int32),
        density.astype(np.float32),
    )


def _on_lattice(dim: int, parts: int, physics: Physics, controls: Array) -> tuple[Array, Array]:
    # The points keep just within the element, and so on its own side of a seam.
    xi = 1e-9 + simplex.lattice(dim, parts) * (1 - 3e-9)
    x = jax.vmap(physics.domain.chart.point)(simplex.shape_functions(len(controls), xi) @ controls)
    return x, jnp.exp(-jax.vmap(physics.exponent)(x))


def drawn(meshed: Meshed, state: Any, count: int) -> Array:
    elements = meshed.cut.elements
    static = meshed.plan.order, elements.dim
    rows = elements.controls, state
    bounds = for_each(_bound, meshed.task.physics, rows, *static) * elements.is_real
    return _rejection(*static, count, meshed.task.physics, rows, bounds, meshed.task.key)


def _weighted(
    order: int, physics: Physics, row: tuple[Array, Array], xi: Any
) -> tuple[Array, Array]:
    """Points of an element, and the density there per unit volume of ξ."""
    samples = Samples.of(physics.domain, row[0], xi)
    factors = samples.volumes * jnp.exp(-jax.vmap(physics.exponent)(samples.x))
    return samples.x, factors * (simplex.basis(order, xi) @ row[1])


def _bound(order: int, dim: int, physics: Physics, row: tuple[Array, Array]) -> Array:
    xi = 1e-3 + simplex.lattice(dim, 4 * order) * (1 - 3e-3)
    return _ENVELOPE * jnp.maximum(_weighted(order, physics, row, xi)[1].max(), 0)


@partial(jax.jit, static_argnums=(0, 1, 2))
def _rejection(
    order: int, dim: int, count: int, physics: Physics, rows: Any, bounds: Array, key: Array
) -> Array:
    """Draw an element by its bound and a point uniformly in ξ, and keep it by its density."""
    totals = jnp.cumsum(bounds)

    def one(key: Array) -> Array:
        def trial(state: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            uniform = jax.random.uniform(jax.random.fold_in(key, state[0]), (dim + 2,))
            element = jnp.searchsorted(totals, uniform[0] * totals[-1], side="right")
            xi = jnp.where(uniform[2:].sum() > 1, 1 - uniform[2:], uniform[2:])
            x, density = _weighted(order, physics, take(rows, element), xi[None])
            return state[0] + 1, x[0], uniform[1] * bounds[element] < density[0]

        def goes_on(state: tuple[Array, Array, Array]) -> Array:
            return ~state[2] & (state[0] < _MOST_TRIALS) & (totals[-1] > 0)

        first = jnp.int32(0), jnp.zeros(rows[0].shape[-1]), jnp.array(False)
        _, x, is_kept = lax.while_loop(goes_on, trial, first)
        return jnp.where(is_kept, x, np.nan)

    keys = jax.random.split(jax.random.wrap_key_data(key, impl="threefry2x32"), count)
    return lax.map(one, keys, batch_size=min(count, 1024))
