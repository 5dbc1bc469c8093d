"""The nearest face to a point on or beside a mesh, from a hashed grid of about one face a cell.

Its cost hardly grows with the mesh. For a point that is further away, as in the line search of a
region, it starts from the nearest of a few landmarks and descends from cell to cell.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from spherejax._core.components import select
from spherejax._core.groups import places_within
from spherejax._core.vectors import dot
from spherejax.spaces.mesh.locate import nearest_among

_MARGIN = 0.15  # of a cell: a face is listed in every cell that its box comes this close to
_CELLS_A_FACE = 16  # on average, at most
_PRIMES = np.array([73856093, 19349663, 83492791], np.uint32)


class Grid(NamedTuple):
    """Cells that share a hash share a bucket, which only adds faces to be tried."""

    corner: Any
    width: Any  # of a cell
    starts: Any  # of each bucket within `faces`, and then the end of the last
    faces: Any
    landmarks: Any  # the centres of some faces
    landmark_faces: Any


def build_grid(corners: np.ndarray) -> Grid:
    """`corners` has the shape (faces, 3, 3)."""
    low, high = corners.min(1), corners.max(1)
    width = (high - low).max(1).mean()
    while True:  # a few large faces among many small ones need wider cells
        corner = low.min(0) - width
        first = ((low - corner) / width - _MARGIN).astype(np.int64)
        spans = ((high - corner) / width + _MARGIN).astype(np.int64) - first + 1
        if spans.prod(1, float).sum() <= _CELLS_A_FACE * len(corners):
            break
        width *= 1.5
    counts = spans.prod(1)
    faces, rest = np.repeat(np.arange(len(corners), dtype=np.int32), counts), places_within(counts)
    cells = np.empty((len(faces), 3), np.uint32)
    for axis in range(3):
        rest, offset = np.divmod(rest, spans[faces, axis])
        cells[:, axis] = first[faces, axis] + offset
    size = 4 << len(corners).bit_length()
    buckets = _hashed(cells, size)
    starts = np.r_[0, np.cumsum(np.bincount(buckets, minlength=size))].astype(np.int32)
    listed = faces[buckets.argsort(kind="stable")]
    some = np.random.default_rng(0).permutation(len(corners))[: int(8 * len(corners) ** 0.5)]
    return Grid(corner, np.asarray(width), starts, listed, corners[some].mean(1), some.astype("i4"))


class _Search(NamedTuple):
    goes_on: Array
    square: Array  # of the distance to the face
    face: Array


def nearest_face(mesh: Any, grid: Grid, point: Array) -> Array:
    """For one point, which must have no derivatives.

    Beyond the margin it is a face that is nearer than all those round it, which `locate` may beat.
    """
    dtype = point.dtype
    corner, width = grid.corner.astype(dtype), grid.width.astype(dtype)

    def improved(place: Array, found: _Search) -> _Search:
        """Try the faces in the cell of this place."""
        cell = jnp.clip((place - corner) / width, 0, 2**30).astype(jnp.uint32)
        bucket = _hashed(cell, len(grid.starts) - 1)
        # A point that is done, or NaN, must not lengthen the loop of the others under `vmap`.
        first, stop = grid.starts[bucket], jnp.where(found.goes_on, grid.starts[bucket + 1], 0)

        def try_next(now: tuple[Array, _Search]) -> tuple[Array, _Search]:
            return now[0] + 1, tried(grid.faces[now[0]], now[1])

        return lax.while_loop(lambda now: now[0] < stop, try_next, (first, found))[1]

    def tried(face: Array, found: _Search) -> _Search:
        square = nearest_among(mesh, face, point)[1]
        return select(square < found.square, found._replace(square=square, face=face), found)

    def from_landmarks(found: _Search) -> _Search:
        # The point depends on the state, so that XLA cannot move this work out of the loop.
        gaps = grid.landmarks.astype(dtype) - jnp.where(found.goes_on, point, 0)
        found = tried(grid.landmark_faces[dot(gaps, gaps).argmin()], found)
        return found._replace(goes_on=jnp.array(False))

    def descend(found: _Search) -> _Search:
        nearer = improved(
            mesh._points(found.face, nearest_among(mesh, found.face, point)[0]), found
        )
        # Faces tie at their edges, and a gain within rounding could be found again for ever.
        return nearer._replace(goes_on=nearer.square < found.square * (1 - 1e-5))

    is_finite = jnp.isfinite(point).all()
    found = improved(point, _Search(is_finite, jnp.array(jnp.inf, dtype), jnp.int32(0)))
    is_far = is_finite & (found.square > (_MARGIN * width) ** 2)
    # Unlike a `cond`, a loop is skipped under `vmap` if no point needs it.
    for turn in from_landmarks, descend:
        found = lax.while_loop(lambda now: now.goes_on, turn, found._replace(goes_on=is_far))
    return found.face


def _hashed(cells: Any, size: int) -> Any:
    """`size` is a power of two."""
    mixed = cells * _PRIMES
    mixed = mixed[..., 0] ^ mixed[..., 1] ^ mixed[..., 2]
    return ((mixed ^ (mixed >> 15)) & np.uint32(size - 1)).astype(np.int32)
