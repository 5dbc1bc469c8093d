"""The discrete equation M·u̇ = −(K + R)·u, as element matrices and as sparse ones.

K moves density, so its columns sum to 0. R removes it, and sends it to the sinks, which are the
traps and, last, decay.
"""

import hashlib
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from spherejax.solve import simplex

_MOST_KEPT = 2**23  # entries of element matrices; their factors take about 0.4 GB
_RECENT: dict[bytes, "Matrices"] = {}


class System(NamedTuple):
    """Rows of a matrix are test functions, and columns are trial functions."""

    transport: Any  # K: (elements, functions, functions)
    loss: Any  # R
    mass: Any  # M
    outflow: Any  # the column sums of R, through each side and then by decay


class Layout(NamedTuple):
    """How the elements join. It has no derivatives."""

    vertices: Any  # −1 in a row that is no element
    sinks: Any  # for each row of `outflow`, or −1
    heights: Any  # the potential, which tells where the wells are


class Dual(NamedTuple):
    """A solution of the transposed system, which is a function of where a walker starts."""

    values: np.ndarray  # the unknowns, and then the sinks
    # On each element, less a constant. In a deep well the values differ by less than they round.
    differences: np.ndarray


class Matrices:
    """A state is a vector of the unknowns, followed by what each sink holds."""

    @classmethod
    def of(cls, system: System, layout: Layout, n_sinks: int) -> "Matrices":
        """The latest are kept with their factors, since a gradient asks for them again."""
        digest = hashlib.sha1(bytes(n_sinks))
        for array in *system, *layout:
            digest.update(np.ascontiguousarray(array).view(np.uint8).data)
        key = digest.digest()
        known = _RECENT.pop(key, None)
        found = _RECENT[key] = known or cls(system, layout, n_sinks)
        while sum(each.system.mass.size for each in [*_RECENT.values()]) > _MOST_KEPT or (
            len(_RECENT) > 4
        ):
            _RECENT.pop(next(iter(_RECENT)), None)
        return found

    def __init__(self, system: System, layout: Layout, n_sinks: int) -> None:
        self.n_rows, self.n_sinks = len(layout.vertices), n_sinks
        self.rows = np.flatnonzero(np.asarray(layout.vertices)[:, 0] >= 0)
        self.system, self.layout = self.real(system), self.real(layout)
        self.dofs = _numbered(self.layout.vertices, self.system.mass.shape[-1])
        self.size = int(self.dofs.max(initial=-1)) + 1
        self.is_sound = bool(self.size) and all(np.isfinite(a).all() for a in self.system)
        self.memo: dict[Any, Any] = {}  # factors and modes

    def real(self, arrays: Any) -> Any:
        """A record of arrays without the rows that are no elements. One that is None is 0."""
        return type(arrays)(*(a if a is None else np.asarray(a)[self.rows] for a in arrays))

    def padded(self, array: np.ndarray) -> np.ndarray:
        whole = np.zeros((self.n_rows, *array.shape[1:]), array.dtype)
        whole[self.rows] = array
        return whole

    def summed(self, local: np.ndarray) -> np.ndarray:
        """The vector to which each element adds its own entries. Its sinks are empty."""
        return np.bincount(self.dofs.ravel(), local.ravel(), self.size + self.n_sinks)

    def sunk(self, outflows: np.ndarray) -> np.ndarray:
        """The vector whose sinks hold these amounts, one for each row of `outflow`."""
        places = np.where(self.layout.sinks < 0, 0, self.size + self.layout.sinks).ravel()
        amounts = np.where(self.layout.sinks < 0, 0, outflows).ravel()
        return np.bincount(places, amounts, self.size + self.n_sinks)

    def _sparse(self, local: np.ndarray) -> sparse.csr_array:
        width = self.dofs.shape[1]
        places = self.dofs.repeat(width, 1).ravel(), np.tile(self.dofs, width).ravel()
        return sparse.csr_array((local.ravel(), places), (self.size,) * 2)

    @cached_property
    def generator(self) -> sparse.csr_array:
        """K + R."""
        return self._sparse(self.system.transport + self.system.loss)

    @cached_property
    def mass(self) -> sparse.csr_array:
        return self._sparse(self.system.mass)

    @cached_property
    def outflow(self) -> sparse.csr_array:
        element, side = np.nonzero(self.layout.sinks >= 0)
        sinks = self.layout.sinks[element, side].repeat(self.dofs.shape[1])
        entries = self.system.outflow[element, side].ravel(), (sinks, self.dofs[element].ravel())
        return sparse.csr_array(entries, (self.n_sinks, self.size))

    @cached_property
    def amounts(self) -> np.ndarray:
        """The probability that each entry of a state stands for."""
        return np.r_[self.summed(self.system.mass.sum(1))[: self.size], np.ones(self.n_sinks)]

    @cached_property
    def speeds(self) -> np.ndarray:
        """The size of K's diagonal."""
        return self.summed(abs(np.einsum("eii->ei", self.system.transport)))[: self.size]

    @cached_property
    def slow_rate(self) -> float:
        """Roughly the rate at which free diffusion crosses the whole domain."""
        rates, dim = self.speeds / self.amounts[: self.size], self.layout.vertices.shape[1] - 1
        return float(np.sum(rates ** (-dim / 2)) ** (-2 / dim))

    def weighed(self, state: np.ndarray) -> np.ndarray:
        """M·state, where a sink has the mass 1. M is symmetric."""
        return np.concatenate([self.mass @ state[: self.size], state[self.size :]])

    def sensitivity(
        self, duals: list[Dual], moved: list[np.ndarray], weighed: list[np.ndarray]
    ) -> System:
        """The gradient of Σ dual·((K + R)·moved + M·weighed) in the element matrices."""
        values = np.stack([dual.values for dual in duals], -1)
        differences = np.stack([dual.differences for dual in duals], -1)
        tests, at_sinks = values[self.dofs], values[self.size + self.layout.sinks]
        first, second = (np.stack(each, -1)[self.dofs].mT for each in (moved, weighed))
        outflow = np.where(self.layout.sinks[..., None] < 0, 0, -at_sinks @ first)
        return System(differences @ first, tests @ first, tests @ second, outflow)

    def change(
        self, tangent: System, moved: np.ndarray, weighed: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The change in (K + R)·moved + M·weighed: apart from K, and that of K on each element."""
        first, second = moved[self.dofs][..., None], weighed[self.dofs][..., None]
        local = (tangent.loss @ first + tangent.mass @ second)[..., 0]
        lost = self.sunk((tangent.outflow @ first)[..., 0])
        return self.summed(local) - lost, (tangent.transport @ first)[..., 0]


def _numbered(vertices: np.ndarray, n_functions: int) -> np.ndarray:
    """The unknown of each function of each element. Neighbours share those on their common side."""
    count, dim = len(vertices), vertices.shape[1] - 1
    degree = next(n for n in range(1, 20) if len(simplex.exponents(dim, n)) == n_functions)
    known, numbers = np.unique(vertices, return_inverse=True)
    numbers, total = numbers.reshape(vertices.shape).astype(np.int64), len(known)
    ends = np.roll(numbers, -1, 1), np.roll(numbers, -2, 1)
    known, edges = np.unique(np.minimum(*ends) << 32 | np.maximum(*ends), return_inverse=True)
    edges, first_edge = edges.reshape(vertices.shape), total
    total += (degree - 1) * len(known) * (dim == 2)
    dofs = np.empty((count, n_functions), np.int32)
    for column, powers in enumerate(simplex.exponents(dim, degree)):
        if powers.max() == degree:
            dofs[:, column] = numbers[:, powers.argmax()]
        elif powers.min() == 0:
            side = powers.argmin()
            power = np.where(ends[0] < ends[1], np.roll(powers, -1), np.roll(powers, -2))[:, side]
            dofs[:, column] = first_edge + (degree - 1) * edges[:, side] + power - 1
        else:
            dofs[:, column], total = total + np.arange(count), total + count
    return dofs
