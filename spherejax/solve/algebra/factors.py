"""Sparse solves: by LU factors, or for a very large mesh by iteration on those of its vertices."""

from functools import cached_property, partial
from typing import Any

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import LinearOperator, SuperLU, bicgstab, splu

from spherejax.solve import simplex
from spherejax.solve.algebra.system import Matrices

_MOST_FACTORISED = 1_200_000  # unknowns of degree 2, whose factors take about 4 GB
_MOST_ITERATIONS = 150
_QUADRATIC = simplex.exponents(2, 2)


def factorised(matrix: sparse.csc_array, matrices: Matrices) -> Any:
    """An object whose `solve` is that of SuperLU."""
    if matrices.size > _MOST_FACTORISED and matrices.dofs.shape[1] == len(_QUADRATIC):
        return _TwoLevel(matrix, matrices)
    return _lu(matrix)


def _lu(matrix: sparse.sparray) -> SuperLU:
    # The matrix is close to definite, and pivoting would mix rows whose weights are far apart.
    return splu(matrix.tocsc(), "MMD_AT_PLUS_A", 0, options={"SymmetricMode": True})


class _TwoLevel:
    """BiCGStab, preconditioned by an exact solve at degree 1 and by Jacobi sweeps on the edges."""

    def __init__(self, matrix: sparse.csc_array, matrices: Matrices) -> None:
        on_edge, size = _QUADRATIC.max(1) == 1, matrices.size
        edges, vertices = matrices.dofs[:, on_edge], matrices.dofs[:, ~on_edge]
        rows, first = np.unique(edges, return_index=True)
        ends = np.nonzero(_QUADRATIC[on_edge] @ _QUADRATIC[~on_edge].T)[1].reshape(3, 2)
        columns = vertices[:, ends].reshape(-1, 2)[first]
        # The edges of a thin element are coupled too tightly for Jacobi, so they join the vertices.
        blocks = matrices.system.transport[:, on_edge][:, :, on_edge]
        is_thin = abs(np.linalg.det(blocks)) < 0.25 * abs(np.einsum("eii->ei", blocks).prod(1))
        coarse = np.union1d(vertices, edges[is_thin])
        halves = np.full(columns.size, 0.5), (rows.repeat(2), columns.ravel())
        self._raising = (sparse.eye_array(size) + sparse.csr_array(halves, (size, size))).tocsc()
        self._raising, self._matrix = self._raising[:, coarse], matrix
        self._coarse = _lu(self._raising.T @ (matrix @ self._raising))
        self._units = 1 / np.sqrt(abs(matrix.diagonal()))
        self._sweep = 0.85 / matrix.diagonal()
        self._sweep[coarse] = 0

    @cached_property
    def _whole(self) -> SuperLU:
        return _lu(self._matrix)

    def solve(self, right: np.ndarray, trans: str = "N") -> np.ndarray:
        if right.ndim > 1:
            return np.stack([self.solve(column, trans) for column in right.T], 1)
        matrix, units = self._matrix if trans == "N" else self._matrix.T, self._units

        def preconditioned(scaled: np.ndarray) -> np.ndarray:
            residual = scaled / units
            guess = self._sweep * residual
            lowered = self._raising.T @ (residual - matrix @ guess)
            guess += self._raising @ self._coarse.solve(lowered, trans)
            return (guess + self._sweep * (residual - matrix @ guess)) / units

        if "_whole" not in vars(self):
            operator = partial(LinearOperator, matrix.shape, dtype=float)
            size = abs(units * right).max() or 1.0
            found, failed = bicgstab(
                operator(lambda x: units * (matrix @ (units * x))),
                units * right / size,
                rtol=1e-11,
                maxiter=_MOST_ITERATIONS,
                M=operator(preconditioned),
            )
            if not failed:
                return size * units * found
        return self._whole.solve(right, trans)
