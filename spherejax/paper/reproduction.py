"""Reproduces the paper's table, simulations and samplers in one call."""

import os
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from jax import Array

from spherejax._core.checks import as_count, as_key
from spherejax._core.public_api import public_host
from spherejax.io.files import header, write_json
from spherejax.paper import analytic, monte_carlo
from spherejax.paper.samplers import DRAWS, compare


@dataclass(frozen=True, eq=False, repr=False)
class Reproduction:
    """The results of Ghosh, Samuel and Sinha (2012), for `sj.plot.paper` to draw.

    Attributes:
        kl_table: a row for each τ, with KL(exact ‖ approximation) under each one's name.
        printed_table: the same rows as the paper prints them.
        pdfs: for each τ of the figures, the exact "series" and each approximation at `theta`.
        walks: each simulation's histogram over `edges`, and its errors against `exact_bins`.
        samplers: the error, correlations and time of each way to draw `n_draws` step lengths.

    >>> import jax, spherejax as sj
    >>> result = sj.paper.reproduce(jax.random.key(0))
    >>> result.printed_table[0]["semiclassical"], f"{result.kl_table[0]['semiclassical']:.1e}"
    (1.8e-09, '1.8e-09')
    """

    kl_table: list[dict[str, float]]
    printed_table: list[dict[str, float]]
    pdfs: dict[float, dict[str, np.ndarray]]
    walks: list[dict[str, Any]]
    exact_bins: np.ndarray
    samplers: list[dict[str, Any]]
    n_walkers: int
    seed: int | None  # the seed of the key, if it was made from one
    device: str
    theta: np.ndarray = field(default_factory=analytic.THETA.copy)
    edges: np.ndarray = field(default_factory=analytic.EDGES.copy)
    walk_tau: float = analytic.WALK_TAU
    step_tau: float = analytic.STEP_TAU
    n_draws: int = DRAWS

    @public_host
    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the table, the simulations and the samplers atomically, as JSON.

        Args:
            path: the file, which the command calls results.json.

        >>> import jax, spherejax as sj
        >>> sj.paper.reproduce(jax.random.key(0)).save("results.json")
        """
        document = {
            "seed": self.seed,
            "device": self.device,
            "kl_table": self.kl_table,
            "monte_carlo": {"tau": self.walk_tau, "n_walkers": self.n_walkers, "walks": self.walks},
            "samplers": {"tau": self.step_tau, "n_draws": self.n_draws, "methods": self.samplers},
        }
        write_json(path, header("reproduce", 1) | document)


@public_host
def reproduce(
    key: Array, *, n_walkers: int = 5_000_000, progress: Callable[[float], None] | None = None
) -> Reproduction:
    """The paper's table by quadrature, its simulations at τ = 2, and its Metropolis draw.

    Args:
        key: one JAX key.
        n_walkers: in each of the four simulations.
        progress: called between the parts, with the fraction done.

    >>> import jax, spherejax as sj
    >>> result = sj.paper.reproduce(jax.random.key(0))
    >>> [(walk["propagator"], walk["n_steps"]) for walk in result.walks]
    [('semiclassical', 2), ('gaussian', 2), ('gaussian', 8), ('exact', 1)]
    """
    key, n_walkers = as_key(key), as_count("n_walkers", n_walkers, 2)
    walk_key, sampler_key = jax.random.split(key)
    show = progress or (lambda done: None)
    show(0.0)
    kl_table, pdfs = analytic.kl_table(), analytic.radial_pdfs()
    exact_bins = analytic.in_bins(pdfs[analytic.WALK_TAU]["series"])
    walks = []
    for i, (name, steps) in enumerate(monte_carlo.WALKS):
        show((i + 1) / 6)
        walk = monte_carlo.walk(jax.random.fold_in(walk_key, i), name, steps, n_walkers, exact_bins)
        walks.append(walk)
    show(5 / 6)
    methods = compare(sampler_key, analytic.in_bins(pdfs[analytic.STEP_TAU]["semiclassical"]))
    show(1.0)
    printed = [
        {"tau": tau, **dict(zip(analytic.APPROXIMATIONS, row, strict=True))}
        for tau, row in analytic.PAPER_TABLE.items()
    ]
    words = np.asarray(jax.random.key_data(key))
    device = f"{jax.device_count()} x {jax.devices()[0].device_kind}"
    is_seeded = np.array_equal(words, jax.random.key_data(jax.random.key(words[-1])))
    seed = int(words[-1]) if is_seeded else None
    return Reproduction(
        kl_table, printed, pdfs, walks, exact_bins, methods, n_walkers, seed, device
    )
