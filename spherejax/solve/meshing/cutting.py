"""Elements: the cells within the domain, and the parts of those that its boundary cuts.

A cut triangle leaves one or two triangles, and one of those has a side that is bent to follow the
boundary. So the mesh fits regions that are traced, and moves with them under differentiation.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from spherejax._core.vectors import with_derivatives_of
from spherejax.solve import simplex
from spherejax.solve.chunks import capacity_for, for_each, numpy_for, select, take
from spherejax.solve.meshing.cells import Cells
from spherejax.solve.meshing.domain import WALL, Domain
from spherejax.solve.vectors import dot, in_span, norm, unit

# A vertex within this share of an edge from the boundary counts as outside. Otherwise rounding
# would cut an edge that lies along the boundary at a random place, which moves wildly with it.
_MARGIN = 1e-4
_THINNEST = 1e-5  # the least share of an edge on either side of a cut
_BISECTIONS = 34
_PROBES = 0.5 ** np.arange(8, 0, -1)  # how far from a chord, in its lengths, the boundary is sought


class Grid(NamedTuple):
    """Cells in arrays of a fixed length, with spare rows for the second parts of cut cells."""

    cells: Cells  # a row that is no cell has the vertices −1
    crossings: Any  # for each edge, the number of the vertex that a cut there would make
    margins: Any  # for each corner
    spare: Any  # the indices of the spare rows

    @classmethod
    def of(cls, cells: Cells, *domains: Domain) -> "Grid":
        """It has room for twice the cuts that any of these domains makes."""
        count, shortest = len(cells.vertices), np.full(cells.vertices.max() + 1, np.inf)
        np.minimum.at(shortest, cells.vertices, cells.lengths.min(1, keepdims=True))
        margins, cuts = _MARGIN * shortest[cells.vertices], 0
        for domain in (domain for domain in domains if domain.cuts_cells):
            inside = for_each(_classified, domain, (cells.corners, margins))[0]
            cuts = max(cuts, int((inside.any(1) & ~inside.all(1)).sum()))
        spare = count + np.arange(capacity_for(2 * cuts), dtype=np.int32)
        rows = np.arange(capacity_for(count + len(spare)))
        crossings = (len(shortest) + cells.edges).astype(np.int32)
        cells, crossings, margins = take((cells, crossings, margins), np.minimum(rows, count - 1))
        cells.vertices[count:] = -1
        return cls(cells, crossings, margins, spare)

    @property
    def unpadded(self) -> Cells:
        return take(self.cells, slice(int(self.spare[0])))


class Elements(NamedTuple):
    """Each array has a row for each row of the grid."""

    controls: Any  # see `simplex.shape_functions`
    rough_controls: Any  # a cruder fit to the boundary, whose difference shows the error of that
    vertices: Any  # −1 in a row that is no element, whose controls are those of another
    traps: Any  # behind each side
    misfit: Any  # how far the bent side is off the boundary, over the cell's size; NaN if undefined

    def fit(self, is_rough: bool) -> Any:
        return self.rough_controls if is_rough else self.controls

    @property
    def is_real(self) -> Any:
        return self.vertices[:, 0] >= 0

    @property
    def dim(self) -> int:
        return self.vertices.shape[-1] - 1


class Cut(NamedTuple):
    elements: Elements
    parts: Any  # for each cell, the rows of its two elements, or −1
    cells: Any  # for each element, the row of its cell
    is_cut: Any  # for each cell
    overflows: Any  # whether there are more cuts than spare rows


def cut(domain: Domain, grid: Grid, order: int) -> Cut:
    xp, cells, room = numpy_for(domain, grid), grid.cells, len(grid.spare)
    rows, is_cell = np.arange(len(cells.vertices)), cells.vertices[:, 0] >= 0
    inside, edge_trap = xp.ones_like(cells.is_open), xp.full(len(rows), WALL, np.int32)
    if domain.regions:
        inside, edge_trap = for_each(_classified, domain, (cells.corners, grid.margins))
    is_whole = is_cell & inside.all(1)
    is_cut = is_cell & inside.any(1) & ~is_whole
    bends = (order + 1) * (cells.dim == 2 and domain.cuts_cells)
    controls = xp.pad(cells.corners, ((0, 0), (0, bends), (0, 0)))
    traps = xp.where(cells.is_open, edge_trap[:, None], WALL)
    vertices = xp.where(is_whole[:, None], cells.vertices, -1)
    elements = Elements(controls, controls, vertices, traps, xp.zeros(len(rows)))
    rank, n_cuts, owners = (xp.cumsum(is_cut) - 1).clip(0, room - 1), is_cut.sum(), rows
    if domain.cuts_cells:
        chosen = xp.argsort(~is_cut, stable=True)[:room]
        chosen = xp.where(np.arange(room) < n_cuts, chosen, chosen[0])
        given = take((cells.corners, cells.vertices, grid.crossings, traps, inside), chosen)
        first, second = for_each(_cut_cell, domain, given, order)
        place = (rows - grid.spare[0]).clip(0, room - 1)
        is_second = ~is_cell & (rows - grid.spare[0] < xp.minimum(n_cuts, room))
        elements = select(is_cut, take(first, rank), elements)
        elements = select(is_second, take(second, place), elements)
        owners = xp.where(is_second, chosen[place], rows)
    # Forces may be NaN outside the domain, so an empty row takes the place of a real element.
    is_real = elements.is_real
    stand_ins = xp.where(is_real, rows, is_real.argmax())
    controls, rough = take(elements[:2], stand_ins)
    parts = xp.stack([rows, xp.where(is_cut, grid.spare[0] + rank, rows)], 1)
    has_part = take(is_real, parts) & xp.stack([is_cell, is_cut], 1)
    elements = elements._replace(controls=controls, rough_controls=rough)
    return Cut(elements, xp.where(has_part, parts, -1), owners, is_cut, n_cuts > room)


def level_at(domain: Domain, flat: Array) -> Array:
    return domain.level(domain.chart.point(flat))


def steepness(gradient: Array) -> Array:
    """The length of a level's gradient, or 0 if it has none."""
    return jnp.linalg.norm(jnp.where(jnp.isfinite(gradient), gradient, 0), axis=-1)


def _classified(domain: Domain, cell: tuple[Array, Array]) -> tuple[Array, Array]:
    """Which corners are inside the domain, and the trap that the cell's open edges belong to."""
    domain, (corners, margins) = lax.stop_gradient((domain, cell))
    levels, gradients = jax.vmap(jax.value_and_grad(level_at, 1), (None, 0))(domain, corners)
    edge_trap = domain.trap_at_open_edges(domain.chart.point(corners.mean(0)))
    return levels > margins * steepness(gradients), edge_trap


class _Crossing(NamedTuple):
    share: Array  # of the way from the point inside to the one outside
    trap: Array
    is_defined: Array  # false if the level turns NaN there, in place of negative


def _crossing(domain: Domain, inside: Array, outside: Array) -> _Crossing:
    """Bisection reads only signs. The derivative is that of the implicit function theorem."""
    fixed, start, way = lax.stop_gradient((domain, inside, outside - inside))

    def along(share: Array) -> Array:
        return level_at(fixed, start + share * way)

    def bisect(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        is_inside = along(middle) > 0
        return jnp.where(is_inside, middle, ends[0]), jnp.where(is_inside, ends[1], middle)

    low, high = lax.fori_loop(0, _BISECTIONS, bisect, (jnp.zeros(()), jnp.ones(())))
    level, slope = jax.jvp(along, (low,), (jnp.ones(()),))
    beyond = fixed.chart.point(start + high * way)
    # Where the level jumps to a negative value, its slope does not tell how the boundary moves.
    jumps = (fixed.level(beyond) <= 0) & (level > 1e-6 * abs(slope))
    factor = jnp.where(jumps, jnp.nan, jnp.where(slope == 0, 0, -1 / slope))
    moved = factor * level_at(domain, inside + low * (outside - inside))
    share = with_derivatives_of(low, moved)
    return _Crossing(share, fixed.trap_at(beyond), ~jnp.isnan(fixed.level(beyond)))


def _cut_cell(order: int, domain: Domain, cell: tuple[Array, ...]) -> tuple[Elements, Elements]:
    corners, vertices, crossings, traps, inside = cell
    width = len(corners)
    # The lone corner is the one on its own side of the boundary. A segment has it inside.
    keeps_lone = inside.sum() == 1
    lone = (inside == keeps_lone).argmax()
    others = (lone + np.arange(1, width)) % width
    first, last = (jnp.where(keeps_lone, a, b) for a, b in ((lone, others), (others, lone)))
    found = jax.vmap(_crossing, (None, 0, 0))(domain, corners[first], corners[last])
    shares = with_derivatives_of(found.share.clip(_THINNEST, 1 - _THINNEST), found.share)[:, None]
    # The points to choose from: the lone corner, the others, and the crossings towards those.
    unit_rows = jnp.eye(width)
    weights = (1 - shares) * unit_rows[first] + shares * unit_rows[last]
    weights = jnp.concatenate([unit_rows[lone][None], unit_rows[others], weights])
    numbers = jnp.concatenate([vertices[lone][None], vertices[others], crossings[others[::-1]]])

    def element(points: Array, bends: int) -> Elements:
        touches = weights[points] > 0
        # A side lies on a side of the cell if none of its ends has weight at the opposite corner.
        on_side = ~(touches[None] & ~np.eye(width, dtype=bool)[..., None]).any(1)
        controls = jnp.pad(weights[points] @ corners, ((0, bends), (0, 0)))
        behind = jnp.where(on_side, traps, WALL).max(1)
        return Elements(controls, controls, numbers[points], behind, jnp.zeros(()))

    undefined = jnp.where(found.is_defined.all(), 0, jnp.nan)
    if width == 2:
        kept = element(jnp.array([0, 2]), 0)
        kept = kept._replace(traps=kept.traps.at[0].set(found.trap[0]), misfit=undefined)
        return kept, kept._replace(vertices=-jnp.ones_like(vertices))
    # Of a quadrilateral's diagonals, this one leaves the bent triangle more room.
    apex = jnp.where(keeps_lone, 0, jnp.where(shares[0, 0] < shares[1, 0], 2, 1))
    bent = _bent(order, domain, element(jnp.array([apex, 3, 4]), order + 1), corners, found.trap[0])
    plain = element(jnp.array([1, 2, 5 - apex.clip(1)]), order + 1)
    plain = plain._replace(vertices=jnp.where(keeps_lone, -1, plain.vertices))
    return bent._replace(misfit=bent.misfit + undefined), plain


def _bent(order: int, domain: Domain, element: Elements, cell: Array, trap: Array) -> Elements:
    """Bend side 0 through the boundary's points across from its Gauss points.

    `trap` is behind one end of that side, and serves if the side is too short to find another.
    """
    corners, xi = element.controls[:3], simplex.side_quadrature(2, order + 1)[0][0]
    chord, height = corners[2] - corners[1], corners[1] - corners[0]
    outward = norm(chord) * unit(height - chord * dot(height, chord) / dot(chord, chord))
    bases = simplex.shape_functions(3, xi) @ corners
    offsets, traps, is_found = jax.vmap(_offset, (None, 0, None))(domain, bases, outward)
    traps = jnp.where(is_found, traps, trap)

    table = simplex.shape_functions(order + 4, xi)[:, 3:]
    wanted = jnp.dot(np.linalg.inv(table), offsets)
    from_fewer = jnp.pad(np.linalg.inv(table[1:-1, :-2]) @ offsets[1:-1], (0, 2))
    room = _room(order, lax.stop_gradient(corners), lax.stop_gradient(outward))
    bends = _limited(wanted, room)
    rough = _limited(from_fewer + 2 * (bends - wanted), room)

    misses = abs(table @ (bends - rough)) + ~is_found + (traps != traps[0]) + (abs(offsets) > 0.15)
    misfit = misses.max() * norm(chord) / norm(cell - jnp.roll(cell, 1, 0)).max()
    fine, crude = (jnp.concatenate([corners, each[:, None] * outward]) for each in (bends, rough))
    behind = element.traps.at[0].set(traps[order // 2])
    return Elements(fine, crude, element.vertices, behind, lax.stop_gradient(misfit))


def _offset(domain: Domain, base: Array, outward: Array) -> tuple[Array, Array, Array]:
    """How many times `outward` the nearest boundary is from a point, its trap, and if it exists."""
    fixed, start, way = lax.stop_gradient((domain, base, outward))
    is_inside = level_at(fixed, start) > 0
    probes = jnp.where(is_inside, 1, -1) * np.r_[0, _PROBES]
    differs = (jax.vmap(level_at, (None, 0))(fixed, start + probes[:, None] * way) > 0) != is_inside
    near, far = probes[differs.argmax().clip(1) - 1], probes[differs.argmax().clip(1)]
    low, high = jnp.minimum(near, far), jnp.maximum(near, far)
    found = _crossing(domain, base + low * outward, base + high * outward)
    return jnp.where(differs.any(), low + found.share * (high - low), 0), found.trap, differs.any()


def _room(order: int, corners: Array, outward: Array) -> Array:
    """The relative change of the area element that each bend makes, at points all over."""
    xi = np.r_[simplex.quadrature(2, order + 1)[0], *simplex.side_quadrature(2, order + 1)[0]]
    gradients = simplex.slopes(lambda at: simplex.shape_functions(order + 4, at), xi)[..., 3:]
    return jnp.einsum("a,qan->qn", in_span(corners[1:] - corners[0], outward), gradients)


def _limited(bends: Array, room: Array) -> Array:
    """Flatten a bend that would turn a thin element inside out."""
    squeeze = lax.stop_gradient(-(room @ bends).min())
    return with_derivatives_of(bends * (0.9 / jnp.maximum(squeeze, 0.9)), bends)
