"""The paper's Metropolis draw of step lengths, beside the inverse CDF that walks use."""

import math
import time
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax import Array

from spherejax._core.random_words import random_words
from spherejax._xla.barriers import fusion_barrier
from spherejax._xla.platforms import host_device
from spherejax._xla.tail_tables import interpolate
from spherejax.paper.analytic import BINS, STEP_TAU
from spherejax.paper.metropolis import metropolis_lengths, transposed
from spherejax.propagators import semiclassical
from spherejax.spaces.sphere import Sphere
from spherejax.walk.steppers.laws import step_law
from spherejax.walk.steppers.moves import FixedTimeMove

DISCARDED, DRAWS = 10**5, 10**6


def compare(key: Array, bins: np.ndarray) -> list[dict[str, Any]]:
    """Each method's error against these probabilities of the bins, its autocorrelation and time."""
    tau = np.float32(STEP_TAU)
    methods: dict[str, Callable[[], Any]] = {
        "Metropolis": lambda: _metropolis(key, tau),
        "Metropolis, transposed": lambda: transposed(_metropolis(key, tau)),
        "inverse CDF": lambda: _tabulated_lengths(key, tau),
    }
    rows = []
    for name, draw in methods.items():
        draws = np.asarray(draw(), np.float64)
        start = time.perf_counter()
        jax.block_until_ready(draw())
        seconds = time.perf_counter() - start
        error = np.cumsum(np.histogram(draws, BINS, (0, math.pi))[0] / DRAWS - bins)
        draws -= draws.mean()
        correlation = {
            lag: (draws[lag:] * draws[:-lag]).mean() / draws.var() for lag in (1, 2, 4, 8, 1000)
        }
        rows.append(
            {
                "method": name,
                "largest_cdf_error": abs(error).max(),
                "correlation_at_lag": correlation,
                "seconds": seconds,
                "cdf_error": error,
            }
        )
    return rows


def _metropolis(key: Array, tau: Any) -> np.ndarray:
    """It runs on the host, since a chain is a million tiny steps to launch."""
    return np.asarray(metropolis_lengths(jax.device_put(key, host_device()), tau, DISCARDED, DRAWS))


def _tabulated_lengths(key: Array, tau: Any) -> Array:
    """Step lengths as a walk draws them, the building of its table included."""
    _, move = step_law(Sphere(2), semiclassical, tau.dtype).tabulate(np.asarray(tau), 1)
    assert isinstance(move, FixedTimeMove)
    return _read_table(key, move.table)


@jax.jit
def _read_table(key: Array, table: Array) -> Array:
    words = fusion_barrier(lambda: random_words(key, (DRAWS,), 1, table.real.dtype))
    return interpolate(table, words[0])
