"""Sparse matrices in padded (ELLPACK) form, so that a product is a few gathers."""

from typing import Any, NamedTuple

import numpy as np
from jax import Array
from jax.typing import DTypeLike
from scipy import sparse

from spherejax._core.groups import places_within
from spherejax._xla.indexing import take

_CHUNK = 4
_CHUNK_COST = 16  # in entries of the main table, since a chunk is scattered as well
_WIDEST = 16


class Table(NamedTuple):
    """A sparse matrix whose rows are padded to one width. Longer rows overflow into chunks."""

    columns: Any  # (width, rows)
    entries: Any
    # For each chunk of a long row: the index of that row, and the chunk's columns and entries.
    overflow: tuple[Any, Any, Any] | None

    @classmethod
    def of(cls, matrix: sparse.csr_array, dtype: DTypeLike) -> "Table":
        """Convert a CSR matrix, with the width that makes a product cheapest."""
        sizes = np.diff(matrix.indptr)
        counts, lengths = np.bincount(sizes), np.arange(sizes.max() + 1)
        width = min(
            range(1, _WIDEST + 1),
            key=lambda w: w * len(sizes) + _CHUNK_COST * counts @ _chunks(lengths, w),
        )

        def padded(
            rows: np.ndarray, skipped: np.ndarray | int, width: int
        ) -> tuple[np.ndarray, np.ndarray]:
            places, last = skipped + np.arange(width)[:, None], sizes[rows] - 1
            at = np.where(last < 0, -1, matrix.indptr[rows] + np.minimum(places, last))
            entries = np.where(places <= last, np.append(matrix.data, 0)[at], 0)
            return np.pad(matrix.indices, (0, 1))[at].astype(np.int32), entries.astype(dtype)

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
        def terms(columns: Array, entries: Array, own: Array | int) -> Any:
            pairs = zip(columns, entries, strict=True)
            return sum(entry[:, None] * (take(x, column) - own) for column, entry in pairs)

        total = total + terms(self.columns, self.entries, x if differences else 0)
        if self.overflow is None:
            return total
        rows, columns, entries = self.overflow
        more = terms(columns, entries, take(x, rows) if differences else 0)
        return total.at[rows].add(more, indices_are_sorted=True, mode="promise_in_bounds")


def _chunks(sizes: np.ndarray, width: int) -> np.ndarray:
    """The number of overflow chunks for rows of these sizes."""
    return -(-np.maximum(sizes - width, 0) // _CHUNK)


class Transfer(NamedTuple):
    """Area-weighted averaging between an outer and an inner set of nodes, in both directions.

    `inward` maps outer values to inner ones, and `outward` back. Both conserve the integral.
    """

    inward: Table
    outward: Table

    @classmethod
    def of(cls, shared_areas: sparse.csr_array, dtype: DTypeLike) -> "Transfer":
        """Build it from the area that each outer node (row) shares with each inner one (column)."""

        def means(areas: sparse.sparray) -> Table:
            totals = areas.sum(1)
            scales = sparse.diags_array(1 / np.where(totals > 0, totals, 1))
            return Table.of((scales @ areas).tocsr(), dtype)

        return cls(means(shared_areas.T), means(shared_areas))
