"""Refinement until the cuts show the whole boundary.

A cut reads the level only at the corners of cells, so it would miss a small target or a thin wall.
Two solutions on such a mesh agree with each other, and are both wrong.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from spherejax.solve import simplex
from spherejax.solve.chunks import for_each, numpy_for, select, take
from spherejax.solve.meshing.cells import Cells, refined
from spherejax.solve.meshing.cutting import Cut, Grid, cut, level_at, steepness
from spherejax.solve.meshing.domain import Domain
from spherejax.solve.vectors import norm
from spherejax.spaces.mesh.topology import components

_DESCENT = 0.5 * 0.75 ** np.arange(18)  # the longest move of each step, as a share of the element
_SHALLOW = 1e-3  # a share of the cell: a cut is allowed to be off by this depth
_MOST_MISFIT = 4e-3
_MANY = 20_000  # cells; beyond this many, only those near a boundary are searched
_MOST_CORNERS = 64  # more cells than this that hide something at the finest size are no corners
SMALLEST = 1e-8  # the size of a cell, over that of the space


def around_caps(domain: Domain, cells: Cells, most: int) -> Cells:
    """Grade the mesh towards each cap, whose size is known."""
    sizes = np.full(len(cells.vertices), np.nan)
    while domain.caps and len(sizes) < most and (new := np.isnan(sizes)).any():
        sizes[new] = for_each(_near_caps, domain, cells.corners[new])[0]
        sizes = np.maximum(sizes, cells.sizes / 2.1)  # the need may vary within a large cell
        cells, kept = refined(cells, sizes, most)
        sizes = np.where(kept < 0, np.nan, sizes[kept])
    return cells


def resolved(domain: Domain, cells: Cells, order: int, tolerance: float, most: int) -> Cells:
    """Refine where a cut is a poor fit, and where a cell hides a piece of the boundary."""
    is_new, extent = np.ones(len(cells.vertices), bool), np.ptp(cells.corners, (0, 1)).max()
    while domain.cuts_cells and (count := len(cells.vertices)) < most:
        grid = Grid.of(cells, domain)
        found = cut(domain, grid, order)
        elements, sizes = found.elements, cells.sizes
        if np.isnan(elements.misfit[elements.is_real]).any():
            raise ValueError("a region's function gives NaN at a place that walkers can reach")
        hides = _hiding(
            domain, grid, found, np.r_[is_new, np.zeros(len(found.cells) - count, bool)]
        )
        hides, is_poor = (
            hides[:count],
            (elements.is_real & (elements.misfit > _MOST_MISFIT))[:count],
        )
        # A corner of the boundary never fits, and is left once it is small beside the whole.
        is_large = sizes > 0.3 * tolerance * _perimeters(cells, found)
        is_large |= hides & ((hides & ~is_large).sum() > _MOST_CORNERS)
        marked = (hides | is_poor) & is_large & (sizes > SMALLEST * extent)
        if not marked.any():
            break
        cells, kept = refined(cells, np.where(marked, sizes / 2.1, np.inf), most)
        is_new = (kept < 0) | hides[kept]
    return cells


def is_unresolved(domain: Domain, grid: Grid, found: Cut) -> Any:
    """Whether the cuts miss a part of the boundary altogether, as when a small target has moved."""
    xp, cells = numpy_for(domain, grid), grid.cells
    is_cell, missed = cells.vertices[:, 0] >= 0, found.overflows
    if domain.caps:
        missed |= (is_cell & for_each(_near_caps, domain, cells.corners)[1]).any()
    if domain.cuts_cells and (xp is np or len(is_cell) <= _MANY):
        hides = _hiding(domain, grid, found, is_cell)
        on_cuts = xp.sort(xp.where(found.is_cut[:, None], cells.vertices, -1).ravel())
        place = xp.searchsorted(on_cuts, cells.vertices).clip(0, on_cuts.size - 1)
        is_beside_cut = (on_cuts[place] == cells.vertices).any(1)
        missed |= (hides & ~is_beside_cut).any() | (
            hides.sum() > _MOST_CORNERS + len(grid.spare) / 8
        )
    return missed


def are_inside(domain: Domain, flats: np.ndarray) -> np.ndarray:
    return for_each(level_at, domain, flats) > 0


def _near_caps(domain: Domain, corners: Array) -> tuple[Array, Array]:
    """The size that a cell here should have, and whether this one dwarfs a cap within its reach."""
    domain, corners = lax.stop_gradient((domain, corners))
    chart, middle = domain.chart, corners.mean(0)
    levels = [cap._levels(chart.to_balls, chart.point(middle)) for cap in domain.caps]
    radii = chart.smallest_radii(jnp.concatenate([jnp.ravel(cap.angle) for cap in domain.caps]))
    distances, reach = abs(jnp.concatenate(levels)), norm(corners - middle).max()
    return (0.9 * radii + 1.4 * distances).min(), ((distances < reach) & (reach > 4 * radii)).any()


def _perimeters(cells: Cells, found: Cut) -> np.ndarray:
    """For each cell, the length of the shortest trap or wall that it touches, or else 0."""
    rows = np.flatnonzero(found.is_cut)
    vertices, count = cells.vertices[rows], cells.vertices.max() + 1
    piece = components(count, vertices[:, :-1].ravel(), vertices[:, 1:].ravel())
    corners = found.elements.controls[rows, : cells.dim + 1]
    chords = np.linalg.norm(corners[:, -1] - corners[:, 1], axis=1)
    labels = np.c_[piece[vertices[:, 0]], found.elements.traps[rows, 0]]
    boundary, shortest = (
        np.unique(labels, axis=0, return_inverse=True)[1].ravel(),
        np.full(count, np.inf),
    )
    np.minimum.at(shortest, vertices, np.bincount(boundary, chords)[boundary, None])
    return np.nan_to_num(shortest[cells.vertices].min(1), posinf=0)


def _hiding(domain: Domain, grid: Grid, found: Cut, wanted: Any) -> Any:
    """Which of the wanted cells have an element that is not all inside, or have none but should."""
    xp, elements = numpy_for(domain, grid), found.elements
    is_cell, is_real = grid.cells.vertices[:, 0] >= 0, elements.is_real
    bends = elements.controls.shape[1] - grid.cells.corners.shape[1]
    whole = xp.pad(grid.cells.corners, ((0, 0), (0, bends), (0, 0)))
    corners, is_part, wanted = take((grid.cells.corners, found.is_cut, wanted), found.cells)
    rows = select(is_real, elements.controls, whole), corners, is_real, is_part
    wanted = wanted & (is_real | is_cell)
    if xp is jnp:
        hides = wanted & for_each(_hides, domain, rows)
    else:
        if not domain.has_functions or wanted.sum() > _MANY:
            wanted = wanted & for_each(_is_near, domain, corners)
        hides = np.zeros_like(wanted)
        hides[wanted] = for_each(_hides, domain, take(rows, wanted)) if wanted.any() else False
    return is_cell & (hides | (take(hides, found.parts[:, 1]) & (found.parts[:, 1] >= 0)))


def _is_near(domain: Domain, corners: Array) -> Array:
    level, gradient = jax.value_and_grad(level_at, 1)(domain, corners.mean(0))
    reach = norm(corners - corners.mean(0)).max()
    return abs(level) <= reach * (8 * steepness(gradient) if domain.has_functions else 1.1)


def _hides(domain: Domain, row: tuple[Array, ...]) -> Array:
    """Descend from several points, by Newton's method, towards a level of the wrong sign."""
    domain, (controls, cell, is_inside, is_part) = lax.stop_gradient((domain, row))
    dim, sign = len(cell) - 1, jnp.where(is_inside, 1, -1)
    depth = jnp.where(is_part | ~is_inside, _SHALLOW * norm(cell - cell.mean(0)).max(), 0)

    def place(xi: Array) -> Array:
        return simplex.shape_functions(len(controls), xi) @ controls

    def descend(xi: Array, longest: Array) -> tuple[Array, Array]:
        flat, pull_back = jax.vjp(place, xi)
        level, gradient = jax.value_and_grad(level_at, 1)(domain, flat)
        excess = sign * level + depth * steepness(gradient)
        (uphill,) = pull_back(sign * jnp.where(jnp.isfinite(gradient), gradient, 0))
        slope = steepness(uphill)
        move = jnp.fmin(1.1 * jnp.maximum(excess, 0) / slope, longest) / slope
        xi = jnp.maximum(xi - jnp.where(slope > 0, move * uphill, 0), 0)
        return xi / jnp.maximum(xi.sum() / jnp.where(is_part, 0.95, 1), 1), excess < 0

    starts = simplex.quadrature(dim, 3 if dim == 2 else 9)[0]
    return jax.vmap(lambda xi: lax.scan(descend, xi, jnp.asarray(_DESCENT))[1])(starts).any()
