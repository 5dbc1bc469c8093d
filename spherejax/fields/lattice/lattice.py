"""The discrete Laplacian of a mesh, built once on the host and cached while the mesh lives.

Values live on three sets. "Rows" are the vertices as the user gave them. "Nodes" are the vertices
of the Laplacian (`weights.py`). "Kept nodes" are those that `condense.py` does not eliminate.
Values are averaged from rows to nodes to kept nodes, diffuse there, and are averaged back.
"""

from collections.abc import Callable, Hashable
from functools import cached_property
from typing import Any, NamedTuple, TypeVar
from weakref import WeakKeyDictionary

import jax
import numpy as np
from scipy import sparse
from scipy.sparse.csgraph import reverse_cuthill_mckee

from spherejax._core.checks import is_traced
from spherejax.fields.lattice.condense import condense, rate_limit
from spherejax.fields.lattice.implicit import ImplicitSolver
from spherejax.fields.lattice.tables import Table, Transfer
from spherejax.fields.lattice.weights import nodes_and_weights
from spherejax.spaces.mesh import Mesh

_LEAST_AREA = 1e-12  # of the mean face
_POWER_ITERATIONS = 10
_Arrays = TypeVar("_Arrays")
_LATTICES: "WeakKeyDictionary[Mesh, Lattice]" = WeakKeyDictionary()


class Operator(NamedTuple):
    """The arrays of a `Lattice` that compiled code needs, on the device."""

    kept: Transfer  # from nodes to those that are kept
    laplacian: Table  # scaled, as 4Δ/λ
    bound: Any  # λ, an upper bound on the eigenvalues of −Δ
    areas: Any  # of the kept nodes, over their mean
    relaxation_time: Any  # the τ in which eliminated nodes relax to their neighbours' mean


class Rows(NamedTuple):
    """The map between the rows of a user's array and the nodes."""

    nodes: Transfer | None  # None if each row is a node
    used: Any  # whether a row is on the surface at all


class Lattice:
    """The nodes, lumped areas and condensed cotangent Laplacian of one mesh."""

    @classmethod
    def of(cls, mesh: Mesh) -> "Lattice":
        """The mesh's lattice, which is built on first use."""
        if is_traced(mesh):
            raise TypeError(
                "a mesh's lattice is built on the host, so space cannot be traced: let your "
                "function close over the mesh, or make it a static argument"
            )
        if mesh not in _LATTICES:
            _LATTICES[mesh] = cls(jax.tree.map(np.asarray, mesh))
        return _LATTICES[mesh]

    def __init__(self, mesh: Mesh) -> None:
        self._faces, self._given, self._on_device = mesh.faces, mesh._given, dict[Hashable, Any]()
        self.nodes, weights = nodes_and_weights(mesh.vertices.astype(float), mesh.faces)
        areas = mesh.face_areas.astype(float)
        self._corner_areas = np.repeat(np.maximum(areas, _LEAST_AREA * areas.mean()) / 3, 3)
        self.areas = np.bincount(self.nodes.ravel(), self._corner_areas)
        limit = rate_limit(self.nodes, weights, self.areas)
        weights, means = condense(weights, self.areas, limit)
        self._relaxation_time = 2 / limit if means.shape[1] < means.shape[0] else 0.0
        # Reorder the nodes so that neighbours on the surface are close in memory.
        order = reverse_cuthill_mckee(weights, symmetric_mode=True)
        self._weights = weights[order][:, order]
        self._shared = (sparse.diags_array(self.areas) @ means[:, order]).tocsr()
        self._kept_areas = self._shared.sum(0)
        self._rates = (sparse.diags_array(1 / self._kept_areas) @ self._weights).tocsr()
        self.bound = _spectral_bound(self._rates) or limit

    @cached_property
    def solver(self) -> ImplicitSolver:
        return ImplicitSolver(self._weights, self._kept_areas, self.bound)

    def operator(self, dtype: np.dtype) -> Operator:
        def build() -> Operator:
            if not np.finfo(dtype).tiny < 1 / self.bound < np.finfo(dtype).max / 1e4:
                raise ValueError(f"the mesh's areas are beyond {dtype}: scale its vertices")
            numbers = self.bound, self._kept_areas / self._kept_areas.mean(), self._relaxation_time
            return Operator(
                Transfer.of(self._shared, dtype),
                Table.of(self._rates * (4 / self.bound), dtype),
                *(np.asarray(number, dtype) for number in numbers),
            )

        return self._cached(np.dtype(dtype), build)

    def rows(self, dtype: np.dtype, as_given: bool) -> Rows:
        """The map for the vertices as the user gave them, or else for `mesh.vertices`."""

        def build() -> Rows:
            corners, vertex = self._given
            if not as_given:
                corners, vertex = self._faces, np.arange(self._faces.max() + 1)
            if len(vertex) == len(self.areas) and (corners == self.nodes).all():
                return Rows(None, vertex >= 0)
            # If repair dropped all the faces of a row, the row has no area. A tiny one lets it take
            # the value of the vertex that it was merged with.
            faceless = np.flatnonzero(
                (np.bincount(corners.ravel(), None, len(vertex)) == 0) & (vertex >= 0)
            )
            node = np.empty(self._faces.max() + 1, np.int32)
            node[self._faces] = self.nodes
            areas = np.r_[
                self._corner_areas, np.full(faceless.size, 1e-20 * self._corner_areas.min())
            ]
            places = (
                np.r_[corners.ravel(), faceless],
                np.r_[self.nodes.ravel(), node[vertex[faceless]]],
            )
            shared = sparse.csr_array((areas, places), (len(vertex), len(self.areas)))
            return Rows(Transfer.of(shared, dtype), vertex >= 0)

        return self._cached((np.dtype(dtype), as_given), build)

    def _cached(self, key: Hashable, build: Callable[[], _Arrays]) -> _Arrays:
        if key not in self._on_device:
            with jax.ensure_compile_time_eval():  # the first call may be inside a user's jit
                self._on_device[key] = jax.device_put(build())
        return self._on_device[key]


def _spectral_bound(rates: sparse.csr_array) -> float:
    """Gershgorin's bound on the eigenvalues of −Δ, tightened by a diagonal scaling.

    The scaling comes from a few power iterations.
    """
    diagonal, scales = rates.sum(1), np.ones(rates.shape[0])
    for _ in range(_POWER_ITERATIONS):
        growth = diagonal + rates @ scales / scales
        if not growth.any():
            break
        scales = scales * np.maximum(growth / growth.max(), 1e-3)
    # The margin keeps the Chebyshev recurrence stable for the highest mode, despite rounding.
    return 1.001 * float(growth.max())
