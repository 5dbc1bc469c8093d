"""The element that holds a point, and the point's coordinates within it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.spatial import KDTree

from spherejax._core.callbacks import call_on_host
from spherejax._core.checks import is_traced
from spherejax._core.functions import like
from spherejax._core.vectors import with_derivatives_of
from spherejax.solve import simplex
from spherejax.solve.chunks import for_each, take
from spherejax.solve.meshing.charts import Chart
from spherejax.solve.meshing.cutting import Cut, Grid
from spherejax.solve.vectors import in_span, norm

_CANDIDATES = 3
_NEIGHBOURS = 8, 64, 1024  # how many cells are tried, until one holds the point


class Located(NamedTuple):
    element: Any
    xi: Any
    miss: Any  # how far the point is from the element, over the element's size


def located(chart: Chart, grid: Grid, found: Cut, points: Any) -> Located:
    """The nearest element, for each row of `points`."""
    corners = for_each(_embedded, chart, grid.cells.corners)
    targets = for_each(_as_embedded, chart, points)
    arguments = corners, (found.parts >= 0).any(1), targets
    if is_traced(arguments):
        shape = like(np.int32, len(points), _CANDIDATES)
        cells = call_on_host(_nearest_cells, shape, *lax.stop_gradient(arguments))
    else:
        cells = _nearest_cells(*arguments)
    candidates = take(found.parts, cells).reshape(len(points), -1)
    rows = candidates, take(found.elements.controls, candidates), targets
    return for_each(_best, chart, rows)


def nearest_of(
    place: Callable[[Array], Array], candidates: Array, controls: Array, target: Array, dim: int
) -> Located:
    """Which candidate element, mapped by `place`, is nearest the target. One of −1 is skipped."""

    def at(controls: Array, xi: Array) -> Array:
        return place(simplex.shape_functions(len(controls), xi) @ controls)

    def newton(controls: Array, target: Array, xi: Array) -> Array:
        spans = lax.stop_gradient(jax.jacfwd(at, 1)(controls, xi).T)
        return xi + in_span(spans, target - at(controls, xi))

    def inverse(controls: Array, target: Array) -> tuple[Array, Array]:
        def step(_: int, xi: Array) -> Array:
            return jnp.nan_to_num(newton(controls, target, xi)).clip(-0.2, 1.2)

        xi = jnp.maximum(lax.fori_loop(0, 6, step, jnp.full(dim, 1 / (dim + 1))), 0)
        xi /= jnp.maximum(xi.sum(), 1)
        return xi, norm(target - at(controls, xi))

    xis, distances = jax.vmap(inverse, (0, None))(*lax.stop_gradient((controls, target)))
    distances = jnp.where(candidates >= 0, distances, jnp.inf)
    best = distances.argmin()
    size = lax.stop_gradient(norm(controls[best, : dim + 1] - controls[best, 0]).max())
    xi = with_derivatives_of(xis[best], newton(controls[best], target, xis[best]))
    return Located(candidates[best], xi, distances[best] / size)


def _as_embedded(chart: Chart, x: Array) -> Array:
    return chart.embedded(x)


def _embedded(chart: Chart, corners: Array) -> Array:
    return jax.vmap(lambda flat: chart.embedded(chart.point(flat)))(corners)


def _best(chart: Chart, row: tuple[Array, Array, Array]) -> Located:
    # Only a circle has segments, and its points are embedded in a plane.
    dim = 1 if len(row[2]) == 2 else 2
    return nearest_of(lambda flat: chart.embedded(chart.point(flat)), *row, dim)


def _nearest_cells(corners: np.ndarray, is_used: np.ndarray, points: np.ndarray) -> np.ndarray:
    """The few cells that are nearest each point, were they flat between their corners."""
    used = np.flatnonzero(is_used & np.isfinite(corners).all((1, 2)))
    nearest = np.zeros((len(points), _CANDIDATES), np.int32)
    if not used.size:
        return nearest
    corners, points, left = corners[used], np.nan_to_num(points), np.arange(len(points))
    tree = KDTree(corners.mean(1), balanced_tree=False)
    for count in _NEIGHBOURS:
        again = []
        for rows in np.array_split(left, 1 + left.size * count // 2**18):
            near = tree.query(points[rows], count)[1].clip(0, used.size - 1)
            distances, is_within = _distances(corners[near], points[rows, None])
            order = np.argsort(distances, 1)[:, :_CANDIDATES]
            nearest[rows] = used[np.take_along_axis(near, order, 1)]
            again.append(rows[~np.take_along_axis(is_within, order, 1).any(1)])
        left = np.concatenate(again)
    return nearest


def _distances(corners: np.ndarray, points: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """An upper bound on the distance to each cell, and whether the point lies just above it."""
    spans, offsets = corners[..., 1:, :] - corners[..., :1, :], points - corners[..., 0, :]
    gram = spans @ spans.mT
    gram += 1e-14 * gram * np.eye(gram.shape[-1])  # a cell of a user's mesh may have no area
    xi = np.linalg.solve(gram, spans @ offsets[..., None])[..., 0]
    weights = np.stack(simplex.barycentric(xi), -1)
    clipped = weights.clip(0) / weights.clip(0).sum(-1, keepdims=True)
    distances = np.linalg.norm((clipped[..., None] * corners).sum(-2) - points, axis=-1)
    return distances, (weights.min(-1) > -0.03) & (distances**2 < 0.01 * gram.max((-1, -2)))
