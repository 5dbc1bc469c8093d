"""The paper's simulations, against the exact law."""

import math
from typing import Any

import numpy as np
from jax import Array

from spherejax import propagators
from spherejax.paper.analytic import BINS, WALK_TAU
from spherejax.walk import observers
from spherejax.walk.simulate import simulate
from spherejax.walk.walker import Walker

WALKS = ("semiclassical", 2), ("gaussian", 2), ("gaussian", 8), ("exact", 1)
_COSINE, _HISTOGRAM = observers.legendre(1), observers.histogram(BINS)


def _observe(walker: Walker) -> tuple[Array, Array]:
    return _COSINE(walker), _HISTOGRAM(walker)


def walk(key: Array, name: str, steps: int, n_walkers: int, exact: np.ndarray) -> dict[str, Any]:
    """One simulation's histogram, and its errors against the `exact` probabilities of the bins."""
    run = simulate(
        key,
        [0, 0, 1],
        WALK_TAU,
        steps,
        propagator=getattr(propagators, name),
        n_walkers=n_walkers,
        observe=_observe,
        every=steps,
        keep="none",
        tolerance=math.inf,  # the error of large steps is what is measured
    )
    cosine, histogram = (np.asarray(mean, np.float64)[-1] for mean in run.mean)
    noise = np.sqrt(exact * (1 - exact) / n_walkers)
    return {
        "propagator": name,
        "n_steps": steps,
        "total_variation": abs(histogram - exact).sum() / 2,
        # The mean absolute value of a normal deviation is √(2/π) standard deviations.
        "noise_floor": math.sqrt(2 / math.pi) * noise.sum() / 2,
        "cos_error": cosine - math.exp(-WALK_TAU),
        "cos_stderr": float(np.asarray(run.stderr[0])[-1]),
        "histogram": histogram,
        "bin_noise": noise,
    }
