"""The paper's table of divergences, and its curves: all that needs no random numbers."""

import math
from collections.abc import Callable
from functools import partial

import jax
import numpy as np

from spherejax import propagators
from spherejax._xla.numpy_backend import in_numpy
from spherejax.distribution.radial import kl_divergence, radial_pdf

APPROXIMATIONS = "gaussian", "hke", "semiclassical"

# As printed in the paper, to set beside the computed values.
PAPER_TABLE = {
    0.1: (1.4e-4, 6.5e-7, 1.8e-9),
    0.5: (4.0e-3, 3.7e-4, 3.8e-6),
    0.7: (8.2e-3, 1.3e-3, 2.9e-5),
    0.9: (1.3e-2, 2.9e-3, 9.9e-5),
    1.0: (1.6e-2, 3.9e-3, 1.6e-4),
    2.0: (4.3e-2, 1.1e-2, 8.9e-4),
}
WALK_TAU, STEP_TAU, BINS = 2.0, 1.0, 100
EDGES = np.linspace(0, math.pi, BINS + 1)
_POINTS, _WEIGHTS = np.polynomial.legendre.leggauss(4)
THETA = (EDGES[:-1, None] + EDGES[1] * (_POINTS + 1) / 2).ravel()  # Gauss nodes in each bin


def kl_table() -> list[dict[str, float]]:
    """KL(exact ‖ approximation) for each approximation, at each τ of the paper's table."""
    return [
        {"tau": tau}
        | {name: float(_in_float64(kl_divergence, name)(tau)) for name in APPROXIMATIONS}
        for tau in PAPER_TABLE
    ]


def radial_pdfs() -> dict[float, dict[str, np.ndarray]]:
    """The exact series and each approximation at `THETA`, for the times of the paper's figures."""
    formulas = {"series": _in_float64(propagators.legendre_radial_pdf)}
    formulas |= {name: _in_float64(radial_pdf, name) for name in APPROXIMATIONS}
    times = 0.5, STEP_TAU, 1.5, WALK_TAU
    return {tau: {name: pdf(THETA, tau) for name, pdf in formulas.items()} for tau in times}


def in_bins(pdf: np.ndarray) -> np.ndarray:
    """The probability of each bin, from a radial pdf at `THETA`."""
    return pdf.reshape(BINS, -1) @ _WEIGHTS * EDGES[1] / 2


def _in_float64(
    function: Callable[..., jax.Array], name: str | None = None
) -> Callable[..., np.ndarray]:
    """Wrap `function` to run in NumPy float64, with the propagator of this name if one is given.

    Each is called too few times to be worth compiling.
    """
    options = {} if name is None else {"propagator": getattr(propagators, name)}

    def call(*arguments: np.ndarray | float) -> np.ndarray:
        with jax.enable_x64(True):
            return in_numpy(partial(function, **options))(*map(np.asarray, arguments))

    return call
