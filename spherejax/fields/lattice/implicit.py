"""exp(τΔ/2) for long times, by sparse solves on the host, whose cost does not grow with τ.

This is a shift-and-invert method. The result is a Chebyshev series in the resolvent R = (1 −
γτΔ/2)⁻¹, and all its terms share one LU factorisation.
"""

import math
from typing import Any

import numpy as np
from numpy.polynomial.chebyshev import chebinterpolate
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import SuperLU, splu

_TERMS = {4: 22, 8: 40}  # by the bytes of a float; each term cuts the error by about 2.4
_STIFFEST = 1e14  # the largest τλ: beyond it, the areas are lost to rounding in the matrix


class ImplicitSolver:
    """A host callback that applies exp(τΔ/2). `bound` is at least the largest eigenvalue of −Δ."""

    def __init__(self, weights: sparse.csr_array, areas: np.ndarray, bound: float) -> None:
        self._weights, self._areas, self._bound = weights, areas, bound
        self._last: tuple[float, SuperLU | None] = math.nan, None

    def __call__(self, order: int, values: np.ndarray, tau: np.ndarray) -> np.ndarray:
        """The derivative of this order in τ of exp(τΔ/2)·values.

        τ = 0 returns zeros at once. Callers pass it when they will not use the result.
        """
        if not tau > 0:
            return np.zeros_like(values)
        time, terms = min(float(tau), _STIFFEST / self._bound), _TERMS[values.itemsize]
        step = time * math.sqrt(2) / terms
        factors = self._factors(step)

        def spectral(x: Any) -> Any:
            rate = (2 / (x + 1) - 1) / step
            return (-rate) ** order * np.exp(-time * rate)

        # The mean over each connected component is conserved. The solve is least accurate for that
        # mode, so it is projected out and added back at the end.
        component = connected_components(self._weights, directed=False)[1]
        shares = self._areas / np.bincount(component, self._areas)[component]
        averaging = sparse.csr_array((shares, (component, np.arange(component.size))))

        def shifted(u: np.ndarray) -> np.ndarray:
            solved = factors.solve(self._areas[:, None] * u)
            return 2 * (solved - (averaging @ solved)[component]) - u

        means = (averaging @ values)[component]
        first, second, *rest = chebinterpolate(spectral, terms)
        before, now = values - means, shifted(values - means)
        total = first * before + second * now
        for coefficient in rest:
            before, now = now, 2 * shifted(now) - before
            total += coefficient * now
        return total + (order == 0) * means

    def _factors(self, step: float) -> SuperLU:
        """LU factors for one backward Euler step. The latest are cached: a gradient reuses them."""
        last = self._last
        if last[0] != step:
            stiffness = sparse.diags_array(self._weights.sum(1)) - self._weights
            matrix = (sparse.diags_array(self._areas) + step / 2 * stiffness).tocsc()
            options = {"SymmetricMode": True}
            last = self._last = step, splu(matrix, "MMD_AT_PLUS_A", 0, options=options)
        return last[1]
