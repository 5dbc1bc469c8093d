"""`spherejax reproduce`: the paper's table, figures and simulations, computed afresh."""

import math
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Annotated, Any

import jax
import numpy as np
import typer
from jax import Array, lax
from jax.tree_util import Partial

from spherejax import propagators
from spherejax._core.checks import as_count
from spherejax._core.fence import fenced
from spherejax._core.threefry import random_words
from spherejax.cli import paper_figures
from spherejax.cli.output import (
    Folder,
    JsonOption,
    OutOption,
    SeedOption,
    header,
    progress_bar,
    report,
    table,
)
from spherejax.distribution.radial import kl_divergence, radial_pdf
from spherejax.spaces.sphere import Sphere
from spherejax.walk import observers
from spherejax.walk.job import prepare
from spherejax.walk.lengths import draw_length
from spherejax.walk.metropolis import metropolis_lengths, transposed
from spherejax.walk.simulate import Run, simulate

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
WALKS = ("semiclassical", 2), ("gaussian", 2), ("gaussian", 8), ("exact", 1)
WALK_TAU, STEP_TAU, BINS = 2.0, 1.0, 100
EDGES = np.linspace(0, math.pi, BINS + 1)
DISCARDED, DRAWS = 10**5, 10**6
FILES = (*(f"figure{n}.png" for n in range(1, 5)), "samplers.png", "results.json")


def reproduce(
    walkers: Annotated[
        float, typer.Option(metavar="N", help="Walkers in each simulation.")
    ] = 5_000_000,
    seed: SeedOption = 0,
    out: OutOption = Path("results/reproduce"),
    as_json: JsonOption = False,
) -> None:
    """Reproduce the table, figures and simulations of Ghosh, Samuel and Sinha (2012)."""
    n_walkers, folder = as_count("--walkers", walkers, 2), Folder(out, FILES)
    walk_key, sampler_key = jax.random.split(jax.random.key(seed))
    # Most of the time goes to compiling, so a second thread takes what needs no walkers.
    with progress_bar("Reproducing") as show, ThreadPoolExecutor(1) as aside:
        aside.submit(prepare, walk_key, [0, 0, 1], WALK_TAU, 1, space=Sphere(2))  # the exact table
        analytic = aside.submit(_table_and_curves, folder)
        runs = []
        for i, (name, steps) in enumerate(WALKS):
            show(0.2 * i, f"KL table, and {n_walkers:,} walkers in {steps} × {name}")
            runs.append(_walk(jax.random.fold_in(walk_key, i), name, steps, n_walkers))
        kl_table, exact_bins, step_bins = analytic.result()
        walks = [
            _errors(*walk, run, n_walkers, exact_bins)
            for walk, run in zip(WALKS, runs, strict=True)
        ]
        show(0.8, "Metropolis against the inverse CDF")
        samplers = _samplers(sampler_key, step_bins)
        show(0.9, "Figures")
        for name, figure in paper_figures.simulations(EDGES, exact_bins, walks, samplers).items():
            folder.save_figure(name, figure)
        show(1.0, "Done")
    document = header("reproduce", 1) | {
        "seed": seed,
        "device": f"{jax.device_count()} x {jax.devices()[0].device_kind}",
        "kl_table": kl_table,
        "monte_carlo": {"tau": WALK_TAU, "n_walkers": n_walkers, "walks": walks},
        "samplers": {"tau": STEP_TAU, "n_draws": DRAWS, "methods": samplers},
    }
    folder.save_json("results.json", document)
    report(document, _summary(kl_table, walks, samplers, n_walkers), folder, as_json)


def _any_of(index: Array, theta: Array, tau: Array, space: Any) -> Array:
    return lax.switch(
        index, [Partial(getattr(propagators, n), space=space) for n in APPROXIMATIONS], theta, tau
    )


def _named(name: str) -> Any:
    """A built-in propagator. A traced index lets the approximations share one compilation."""
    return None if name == "exact" else Partial(_any_of, APPROXIMATIONS.index(name))


def _table_and_curves(folder: Folder) -> tuple[list[dict[str, float]], np.ndarray, np.ndarray]:
    """The KL table, and bin probabilities for the exact walk and one step. Saves two figures."""
    points, weights = np.polynomial.legendre.leggauss(4)
    theta = (EDGES[:-1, None] + EDGES[1] * (points + 1) / 2).ravel()
    with jax.enable_x64(True):
        kl_table = [
            {"tau": tau}
            | {n: float(kl_divergence(tau, propagator=_named(n))) for n in APPROXIMATIONS}
            for tau in PAPER_TABLE
        ]
        pdfs = {
            tau: {"series": np.asarray(propagators.legendre_radial_pdf(theta, tau, 20))}
            | {n: np.asarray(radial_pdf(theta, tau, propagator=_named(n))) for n in APPROXIMATIONS}
            for tau in (0.5, STEP_TAU, 1.5, WALK_TAU)
        }
    for name, figure in paper_figures.propagators(theta, pdfs).items():
        folder.save_figure(name, figure)
    exact, step = (
        pdf.reshape(BINS, -1) @ weights * EDGES[1] / 2
        for pdf in (pdfs[WALK_TAU]["series"], pdfs[STEP_TAU]["semiclassical"])
    )
    return kl_table, exact, step


_COSINE, _HISTOGRAM = observers.legendre(1), observers.histogram(BINS)


def _observe(walker: Any) -> tuple[Any, Any]:
    return _COSINE(walker), _HISTOGRAM(walker)


def _walk(key: Array, name: str, steps: int, n_walkers: int) -> Run:
    return simulate(
        key,
        [0, 0, 1],
        WALK_TAU,
        steps,
        propagator=_named(name),
        n_walkers=n_walkers,
        observe=_observe,
        every=steps,
        keep="none",
    )


def _errors(name: str, steps: int, run: Run, n_walkers: int, exact: np.ndarray) -> dict[str, Any]:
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


def _tabulated_lengths(key: Array, tau: Any) -> Array:
    """Step lengths as a walk draws them, the building of its table included."""
    job = prepare(key, [0, 0, 1], tau, 1, space=Sphere(2), propagator=_named("semiclassical"))
    return _read_table(key, job.dynamics.mover.table)


@jax.jit
def _read_table(key: Array, table: Array) -> Array:
    return draw_length(table, fenced(lambda: random_words(key, (DRAWS,), 1, table.real.dtype))[0])


def _samplers(key: Array, bins: np.ndarray) -> list[dict[str, Any]]:
    tau = np.float32(STEP_TAU)
    methods: dict[str, Callable[[], Any]] = {
        "Metropolis": lambda: metropolis_lengths(key, tau, DISCARDED, DRAWS),
        "Metropolis, transposed": lambda: transposed(
            np.asarray(metropolis_lengths(key, tau, DISCARDED, DRAWS))
        ),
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


def _summary(kl_table: list[Any], walks: list[Any], samplers: list[Any], n_walkers: int) -> str:
    divergences = [
        [f"{row['tau']:g}"]
        + [
            f"{row[name]:.3e} ({printed:.1e})"
            for name, printed in zip(APPROXIMATIONS, PAPER_TABLE[row["tau"]], strict=True)
        ]
        for row in kl_table
    ]
    errors = [
        [
            walk["propagator"],
            str(walk["n_steps"]),
            f"{walk['total_variation']:.4f}",
            f"{walk['noise_floor']:.4f}",
            f"{walk['cos_error']:+.5f} ± {walk['cos_stderr']:.5f}",
        ]
        for walk in walks
    ]
    draws = [
        [
            row["method"],
            f"{row['largest_cdf_error']:.1e}",
            *(f"{row['correlation_at_lag'][lag]:+.3f}" for lag in (1, 1000)),
            f"{1e3 * row['seconds']:.0f} ms",
        ]
        for row in samplers
    ]
    return "\n".join(
        [
            "KL divergence from the exact kernel (the paper's value in brackets)",
            table(["τ", *APPROXIMATIONS], divergences),
            f"\nMonte Carlo at τ = {WALK_TAU:g} with {n_walkers:,} walkers, against the exact law",
            table(
                ["propagator", "steps", "total variation", "noise floor", "error of ⟨cos θ⟩"],
                errors,
            ),
            f"\n{DRAWS:,} step lengths at τ = {STEP_TAU:g} (independent draws miss the CDF by "
            f"about {0.87 / math.sqrt(DRAWS):.1e})",
            table(["method", "CDF error", "correlation at lag 1", "at lag 1000", "time"], draws),
        ]
    )
