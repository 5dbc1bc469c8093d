"""A sparse matrix as tables of one width, so that a product is a few gathers."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array
from scipy import sparse

from spherejax._core.groups import places_within
from spherejax._xla.indexing import take

_CHUNK = 4
_CHUNK_COST = 16  # in entries of the main table, since a chunk is scattered as well
_WIDEST = 16


class Table(NamedTuple):
    columns: Any  # (width, rows)
    entries: Any
    # What long rows have beyond that, in chunks: the row of each, its columns and its entries.
    overflow: tuple[Any, Any, Any] | None

    @classmethod
    def of(cls, matrix: sparse.csr_array, dtype: Any) -> "Table":
        sizes = np.diff(matrix.indptr)
        counts, lengths = np.bincount(sizes), np.arange(sizes.max() + 1)
        width = min(
            range(1, _WIDEST + 1),
            key=lambda w: w * len(sizes) + _CHUNK_COST * counts @ _chunks(lengths, w),
        )

        def padded(rows: np.ndarray, skipped: Any, width: int) -> tuple[np.ndarray, np.ndarray]:
            places, last = skipped + np.arange(width)[:, None], sizes[rows] - 1
            at = np.where(last < 0, -1, matrix.indptr[rows] + np.minimum(places, last))
            entries = np.where(places <= last, np.append(matrix.data, 0)[at], 0)
            return np.append(matrix.indices, 0)[at].astype(np.int32), entries.astype(dtype)

        chunks = _chunks(sizes, width)
        rows = np.repeat(np.arange(len(sizes), dtype=np.int32), chunks)
        overflow = rows, *padded(rows, width + _CHUNK * places_within(chunks), _CHUNK)
        return cls(*padded(np.arange(len(sizes)), 0, width), overflow if rows.size else None)

    def times(self, x: Array) -> Array:
        """The product with x, which is (columns, channels)."""
        return self._sum(0, x, differences=False)

    def add_differences(self, total: Array | float, x: Array) -> Array:
        """totalᵢ + Σⱼ entryᵢⱼ·(xⱼ − xᵢ). A constant part of x adds no rounding."""
        return self._sum(total, x, differences=True)

    def _sum(self, total: Any, x: Array, differences: bool) -> Array:
        def terms(columns: Array, entries: Array, own: Any) -> Any:
            pairs = zip(columns, entries, strict=True)
            return sum(entry[:, None] * (take(x, column) - own) for column, entry in pairs)

        total = total + terms(self.columns, self.entries, x if differences else 0)
        if self.overflow is None:
            return total
        rows, columns, entries = self.overflow
        more = terms(columns, entries, take(x, rows) if differences else 0)
        return total.at[rows].add(more, indices_are_sorted=True, mode="promise_in_bounds")


def _chunks(sizes: np.ndarray, width: int) -> np.ndarray:
    return -(-np.maximum(sizes - width, 0) // _CHUNK)


class Transfer(NamedTuple):
    """Means by area between two sets of places, in each direction. Both keep the integral."""

    inward: Table
    outward: Table

    @classmethod
    def of(cls, shared_areas: sparse.csr_array, dtype: Any) -> "Transfer":
        """From the area that each outer place, a row, shares with each inner one."""

        def means(areas: Any) -> Table:
            totals = areas.sum(1)
            scales = sparse.diags_array(1 / np.where(totals > 0, totals, 1))
            return Table.of((scales @ areas).tocsr(), dtype)

        return cls(means(shared_areas.T), means(shared_areas))
