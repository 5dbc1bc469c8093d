"""Long times, by implicit steps on the host: their cost does not grow with τ.

With R = (1 − γτΔ/2)⁻¹, the result is a Chebyshev series in R, whose terms share one factorisation.
"""

import math
from typing import Any

import numpy as np
from numpy.polynomial.chebyshev import chebinterpolate
from scipy import sparse
from scipy.sparse.csgraph import connected_components
from scipy.sparse.linalg import splu

_TERMS = {4: 22, 8: 40}  # by the bytes of a float: each gains a factor of about 2.4
_STIFFEST = 1e14  # τλ, beyond which the areas would vanish from the matrix


class ImplicitSolver:
    def __init__(self, weights: sparse.csr_array, areas: np.ndarray, bound: float) -> None:
        self._weights, self._areas, self._bound = weights, areas, bound
        self._last: tuple[float, Any] = math.nan, None

    def __call__(self, order: int, values: Any, tau: Any) -> np.ndarray:
        """The derivative of this order in τ of exp(τΔ/2)·values. τ = 0 stands for no work."""
        values = np.asarray(values)
        if not tau > 0:
            return np.zeros_like(values)
        tau, terms = min(float(tau), _STIFFEST / self._bound), _TERMS[values.itemsize]
        step = tau * math.sqrt(2) / terms
        factors = self._factors(step)

        def spectral(x: Any) -> Any:
            rate = (2 / (x + 1) - 1) / step
            return (-rate) ** order * np.exp(-tau * rate)

        # Each piece's mean stays as it is, and is what the solve gets least right.
        piece = connected_components(self._weights, directed=False)[1]
        shares = self._areas / np.bincount(piece, self._areas)[piece]
        averaging = sparse.csr_array((shares, (piece, np.arange(piece.size))))

        def shifted(u: np.ndarray) -> np.ndarray:
            solved = factors.solve(self._areas[:, None] * u)
            return 2 * (solved - (averaging @ solved)[piece]) - u

        means = (averaging @ values)[piece]
        first, second, *rest = chebinterpolate(spectral, terms)
        before, now = values - means, shifted(values - means)
        total = first * before + second * now
        for coefficient in rest:
            before, now = now, 2 * shifted(now) - before
            total += coefficient * now
        return (total + (order == 0) * means).astype(values.dtype)

    def _factors(self, step: float) -> Any:
        """The last are kept, since a gradient needs them again."""
        last = self._last
        if last[0] != step:
            stiffness = sparse.diags_array(self._weights.sum(1)) - self._weights
            matrix = (sparse.diags_array(self._areas) + step / 2 * stiffness).tocsc()
            options = {"SymmetricMode": True}
            last = self._last = step, splu(matrix, "MMD_AT_PLUS_A", 0, options=options)
        return last[1]
