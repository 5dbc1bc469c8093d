"""The index is built on the host, by halving cells until each lists only a few caps.

A child keeps those of its parent's caps that it cannot rule out. So the lists are right wherever
the halving stops, and the limits on time and memory here cost only speed.
"""

import hashlib
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from jax.typing import DTypeLike

from spherejax._core.checks import is_traced
from spherejax._core.groups import places_within
from spherejax._xla.numpy_backend import in_numpy
from spherejax.spaces.base import Floats, Space
from spherejax.spaces.cap_index.charts import Box, Chart, CubeMap, corners
from spherejax.spaces.cap_index.index import DEPTH, CapIndex
from spherejax.spaces.geodesic import Geodesic
from spherejax.spaces.mesh.mesh import Mesh
from spherejax.spaces.rotations import Rotations
from spherejax.spaces.sphere import UnitVectors

FEWEST_CAPS = 128  # for fewer, a scan is as fast
_LOOKUP_COST = 6  # of a listed cap, over that of one in a scan, which needs no gather
# A cell is not halved if its list is this short. The keys are the dimension of a sphere.
_SHORT_LISTS, _SHORT_LIST_ON_SURFACE = {1: 4, 2: 8, 3: 24}, 16
_CELLS, _ENTRIES, _TESTS = 12, 7, 200  # the limits for each cap, the last two in short lists
_SPARE_CAPS = 512  # they raise those limits, which a few clustered caps would soon reach
_ROUNDING = 32  # units in the last place, of a point's place in its cell and of a distance
_CHUNK = 2**15  # pairs of a cell and a cap, few enough for the cache
_SAMPLES = 2048  # points that show where a mesh is, or how far apart caps are
_PROBES = 8192  # points of a mesh at which the finished index is tried
_RARE = 1e-3  # the share of the space that a batch of walkers is likely to miss


class _Balls(NamedTuple):
    """The caps in the chart's units and in float64, ordered by their numbers."""

    centers: np.ndarray  # a column for each
    radii: np.ndarray
    numbers: np.ndarray


class _Cells(NamedTuple):
    """The cells of one depth."""

    root: np.ndarray
    low: np.ndarray  # a column for the lowest corner of each
    lengths: np.ndarray  # of their lists
    members: np.ndarray  # the lists, one after another
    share: np.ndarray  # in proportion to the walkers that are expected in each


@dataclass(frozen=True)
class _Layout:
    """A key of the cache, which compares the arrays by their digest."""

    space: UnitVectors | None  # None for balls of the surrounding space
    digest: bytes
    balls: np.ndarray = field(compare=False)
    mesh: tuple[np.ndarray, ...] = field(compare=False)  # its vertices, faces and areas, if known


def index_of(space: Space, center: Floats, angle: Floats, dtype: DTypeLike) -> CapIndex | None:
    """The index of checked, concrete caps, or None where a scan of them all is as fast."""
    is_round = isinstance(space, UnitVectors) and space.dim <= 3
    is_surface = not isinstance(space, Geodesic) and space._width == Box.dim
    if angle.size < FEWEST_CAPS or not (is_round or is_surface):
        return None
    with np.errstate(over="ignore"):
        balls = np.column_stack([center, angle]).astype(dtype, order="C")
    # Rounding can make a cap invalid, and the scan turns that into NaN.
    radii = balls[:, -1]
    if not (np.isfinite(balls).all() and (radii > 0).all() and (radii < space.max_distance).all()):
        return None
    mesh: tuple[np.ndarray, ...] = ()
    if isinstance(space, Mesh) and not is_traced(space):
        mesh = tuple(map(np.ascontiguousarray, (space.vertices, space.faces, space.face_areas)))
    digest = b"".join(hashlib.sha1(a.data).digest() + a.dtype.str.encode() for a in (balls, *mesh))
    return _built(_Layout(space if isinstance(space, UnitVectors) else None, digest, balls, mesh))


@lru_cache(maxsize=4)  # a loop over keys, or over the steps of a `Stepper`, repeats its caps
def _built(layout: _Layout) -> CapIndex | None:
    space, rows = layout.space, layout.balls
    if space is not None:
        rows = np.column_stack([in_numpy(space._accept)(rows[:, :-1]), rows[:, -1]])
    # A duplicate never wins, since ties go to the first.
    numbers = np.sort(np.unique(rows, axis=0, return_index=True)[1]).astype(np.int32)
    columns = np.ascontiguousarray(rows[numbers].T, float)
    centers, radii = columns[:-1], columns[-1]
    if space is None:
        return _on_surface(_Balls(centers, radii, numbers), rows, layout.mesh)
    centers, is_projective = centers / np.linalg.norm(centers, axis=0), isinstance(space, Rotations)
    if is_projective:  # a ball of rotations is two caps of half its radius
        centers = np.stack([centers, -centers], -1).reshape(space._width, -1)
        radii, numbers = radii.repeat(2) / 2, numbers.repeat(2)
    chart, balls = CubeMap(space.dim, is_projective), _Balls(centers, radii, numbers)
    return _Builder(chart, balls, rows, _SHORT_LISTS[space.dim]).index()


def _on_surface(balls: _Balls, rows: np.ndarray, mesh: tuple[np.ndarray, ...]) -> CapIndex | None:
    """Only the cells within reach of some points of the surface get lists.

    Cells off it would need long ones: the centre of a sphere is equally far from every cap. An
    implicit surface may have no end, so there the caps alone show where it is.
    """
    samples = _spread_over(mesh, max(len(rows) // 2, _SAMPLES)) if mesh else balls.centers.T
    if len(samples) < FEWEST_CAPS:
        return None
    from scipy.spatial import KDTree  # only here, as it would double the time to import spherejax

    # Hardly any point is further from a random sample than a sample is from its 16th neighbour.
    tree = KDTree(samples)
    reach = np.quantile(tree.query(samples[:: -(-tree.n // _SAMPLES)], [17])[0], 0.95)
    if mesh:
        tree = KDTree(np.vstack([samples, balls.centers.T]))
    else:
        reach += np.median(balls.radii)
    size = (tree.maxes - tree.mins).max() + 2 * reach
    box = Box(((tree.maxes + tree.mins - size) / 2).astype(rows.dtype), rows.dtype.type(size))
    index = _Builder(box, balls, rows, _SHORT_LIST_ON_SURFACE, tree, reach).index()
    if index is None or not mesh:
        return index
    # Between clusters, a mesh also passes through cells that hold no sample, and have long lists.
    probes = (_spread_over(mesh, _PROBES, seed=1) - box.corner) / box.size
    lengths = np.diff(index.starts)[_leaves(index.children, probes)]
    candidates = np.quantile(np.where(lengths > 0, lengths, len(rows)), 1 - _RARE, method="higher")
    return index._replace(candidates=np.int32(candidates))


def _leaves(children: Floats, points: np.ndarray) -> np.ndarray:
    """The leaf of an octree that holds each of these points of the unit cube."""
    cell = np.zeros(len(points), int)
    for depth in range(1, DEPTH + 1):
        corner = ((points * 2**depth).astype(int) % 2) @ [1, 2, 4]
        cell = np.where(children[cell] > 0, children[cell] + corner, cell)
    return cell


def _spread_over(mesh: tuple[np.ndarray, ...], count: int, seed: int = 0) -> np.ndarray:
    """Uniform points of a mesh, which are the same in every call."""
    vertices, faces, areas = mesh
    random, areas = np.random.default_rng(seed), areas.astype(float)
    triangles = vertices[faces[random.choice(len(faces), count, p=areas / areas.sum())]]
    return (random.dirichlet(np.ones(3), count)[..., None] * triangles).sum(1)


@dataclass(frozen=True)
class _Builder:
    chart: Chart
    balls: _Balls
    rows: np.ndarray  # the caps as compiled code reads them
    short: int  # the length of list to aim at
    tree: Any = None  # a KDTree of points that show where a surface is
    reach: float = np.inf  # how far from those a walker is likely to get

    @cached_property
    def rounding(self) -> float:
        """A bound on the errors of the compiled search, and of the arithmetic here."""
        size = float(self.chart.size) + self.balls.radii.max()
        # Near the antipode, an angle that is found from its chord has only half the digits.
        return size * max(_ROUNDING * float(np.finfo(self.rows.dtype).eps), 1e-7)

    def index(self) -> CapIndex | None:
        count, short = len(self.rows), self.short
        most_cells = _CELLS * (count + _SPARE_CAPS)
        most_entries, most_tests = (n * short * (count + _SPARE_CAPS) for n in (_ENTRIES, _TESTS))
        children, lengths, members, shares = self._subdivided(most_cells, most_tests)
        # The longest lists are dropped if a scan is as fast, or if the table is full.
        by_length = np.argsort(lengths, kind="stable")
        is_kept = lengths * _LOOKUP_COST < count
        is_kept[by_length[lengths[by_length].cumsum() > most_entries]] = False
        if not shares.any():
            return None
        tried = np.where(is_kept & (lengths > 0), lengths, count)
        candidates = np.quantile(tried, 1 - _RARE, weights=shares, method="inverted_cdf")
        if candidates == count:
            return None
        return CapIndex(
            self.chart,
            self.rows,
            _padded(children, most_cells),
            _padded(np.r_[0, (lengths * is_kept).cumsum()], most_cells + 1),
            _padded(self.balls.numbers[members[is_kept.repeat(lengths)]], most_entries),
            np.array(candidates, np.int32),
        )

    def _subdivided(self, most_cells: int, most_tests: int) -> list[np.ndarray]:
        """The first child of each cell, and for the leaves their lengths, lists and shares."""
        n_roots, fan, count = self.chart.n_roots, 2**self.chart.dim, len(self.balls.radii)
        everything = np.tile(np.arange(count, dtype=np.int32), n_roots)
        low, lengths = np.zeros((self.chart.dim, n_roots)), np.full(n_roots, count)
        cells = _Cells(np.arange(n_roots), low, lengths, everything, np.ones(n_roots))
        levels, n_cells = [], n_roots
        for depth in range(DEPTH + 1):
            side = 0.5**depth
            can_halve = depth < DEPTH and side * float(self.chart.size) > self.rounding
            wanted = np.flatnonzero((cells.lengths > self.short) & (cells.share > 0) & can_halve)
            # Near the limits, the cells with the longest lists are halved first.
            wanted = wanted[np.argsort(-cells.lengths[wanted], kind="stable")]
            wanted = wanted[: (most_cells - n_cells) // fan]
            wanted = wanted[fan * cells.lengths[wanted].cumsum() <= most_tests]
            is_leaf = np.ones(len(cells.root), bool)
            is_leaf[wanted] = False
            children = np.where(is_leaf, 0, n_cells + fan * ((~is_leaf).cumsum() - 1))
            listed = cells.members[is_leaf.repeat(cells.lengths)]
            levels.append((children, cells.lengths * is_leaf, listed, cells.share * is_leaf))
            if not len(wanted):
                break
            cells, tests = self._halved(cells, np.sort(wanted), side / 2)
            n_cells, most_tests = n_cells + len(cells.root), most_tests - tests
        return [np.concatenate(parts) for parts in zip(*levels, strict=True)]

    def _halved(self, cells: _Cells, chosen: np.ndarray, side: float) -> tuple[_Cells, int]:
        """The children of the chosen cells, and the number of caps that were tested for them."""
        offsets = side * corners(self.chart.dim)
        parent = chosen.repeat(offsets.shape[1])
        root, low = cells.root[parent], cells.low[:, parent] + np.tile(offsets, len(chosen))
        middle, radius = self.chart.bounding_balls(root, low, side)
        share, live = radius**self.chart.dim, np.arange(len(parent))
        if self.tree is not None:
            limit = radius[0] + self.reach
            apart = self.tree.query(middle.T, distance_upper_bound=limit)[0]
            # A cell that is only within reach gets a list, but is not halved again.
            share, live = np.where(apart < 1.5 * radius, radius**2, 0), live[apart < limit]
        first = (cells.lengths.cumsum() - cells.lengths)[parent]
        given = cells.lengths[parent]
        cuts = np.flatnonzero(np.diff(given[live].cumsum() // _CHUNK)) + 1
        lengths, members = np.zeros_like(given), [cells.members[:0]]
        for start, end in pairwise([0, *cuts, len(live)] if len(live) else []):
            part = live[start:end]
            inherited = cells.members[first[part].repeat(given[part]) + places_within(given[part])]
            lengths[part], kept = self._pruned(
                middle[:, part], radius[part], given[part], inherited
            )
            members.append(kept)
        return _Cells(root, low, lengths, np.concatenate(members), share), given[live].sum()

    def _pruned(
        self, middle: np.ndarray, radius: np.ndarray, lengths: np.ndarray, members: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Shorten the list of each ball to the caps that may be nearest, or first to hold a point.

        Each cap is compared with a rival, which is the nearest cap to the middle of the ball.
        """
        chart, (centers, radii, _) = self.chart, self.balls
        starts, cell = lengths.cumsum() - lengths, np.arange(len(lengths)).repeat(lengths)
        members = members.astype(np.intp)
        axes = zip(centers, middle, strict=True)
        square: Any = sum((c[members] - m.repeat(lengths)) ** 2 for c, m in axes)
        apart = chart.distance(np.sqrt(square))
        signed = apart - radii[members]
        least = np.minimum.reduceat(signed, starts)
        ties = np.flatnonzero(signed == least.repeat(lengths))
        rivals = ties[np.searchsorted(ties, starts)]
        margin = chart.uncertainty(abs(least) + radius, self.rounding)
        radius = radius + self.rounding
        spread = (radius + margin).repeat(lengths)

        # No cap comes first in a ball that an earlier one holds entirely.
        is_kept = signed <= spread
        holder = np.minimum.reduceat(np.where(signed < -spread, members, len(radii)), starts)
        is_kept &= members <= holder.repeat(lengths)

        # A distance changes no faster than the point moves, which rules out most of the others.
        doubtful = np.flatnonzero(~is_kept & (signed <= (least + radius).repeat(lengths) + spread))
        cell = cell[doubtful]
        rival, radius = rivals[cell], radius[cell]
        this, other = members[doubtful], members[rival]
        # For distances a and b, the squared chords differ by 4·sin((a + b)/2)·sin((a − b)/2). That
        # is linear in the point, so it has a tight bound, even for a cluster that is far away.
        between = np.sqrt(sum((c[this] - c[other]) ** 2 for c in centers))
        least_gap = square[doubtful] - square[rival] - 2 * radius * between
        lead = chart.sine((radii[this] - radii[other] + margin[cell]) / 2)
        mean = chart.sine((apart[doubtful] + apart[rival]) / 2)
        is_kept[doubtful] = least_gap <= 4 * (mean * lead + radius * abs(lead))
        return np.add.reduceat(is_kept, starts, dtype=np.intp), members[is_kept].astype(np.int32)


def _padded(values: np.ndarray, size: int) -> np.ndarray:
    return np.pad(values.astype(np.int32), (0, size - len(values)))
