"""`spherejax reproduce`: the paper's table, figures and simulations, computed afresh."""

import json
import math
from pathlib import Path
from typing import Annotated

import jax
import typer

import spherejax as sj
from spherejax.cli.flags import JsonOption, OutOption, SeedOption, whole_number
from spherejax.cli.output import Folder, progress_bar, report, table

_FIGURES: dict[str, int | str] = {f"figure{n}.png": n for n in range(1, 5)}
_FIGURES["samplers.png"] = "samplers"


def reproduce(
    walkers: Annotated[
        float, typer.Option(metavar="N", help="Walkers in each simulation.")
    ] = 5_000_000,
    seed: SeedOption = 0,
    out: OutOption = Path("results/reproduce"),
    as_json: JsonOption = False,
) -> None:
    """Reproduce the table, figures and simulations of Ghosh, Samuel and Sinha (2012)."""
    n_walkers = whole_number("--walkers", walkers, 2)
    folder = Folder(out, [*_FIGURES, "results.json"])
    with progress_bar("Reproducing") as show:
        result = sj.paper.reproduce(jax.random.key(seed), n_walkers=n_walkers, progress=show)
    for name, figure in _FIGURES.items():
        sj.plot.paper(result, figure=figure, path=folder.file(name))
    saved = folder.file("results.json")
    result.save(saved)
    report(json.loads(saved.read_bytes()), _summary(result), folder, as_json)


def _summary(result: sj.paper.Reproduction) -> str:
    names = [name for name in result.kl_table[0] if name != "tau"]
    divergences = [
        [f"{row['tau']:g}", *(f"{row[name]:.3e} ({printed[name]:.1e})" for name in names)]
        for row, printed in zip(result.kl_table, result.printed_table, strict=True)
    ]
    errors = [
        [
            walk["propagator"],
            str(walk["n_steps"]),
            f"{walk['total_variation']:.4f}",
            f"{walk['noise_floor']:.4f}",
            f"{walk['cos_error']:+.5f} ± {walk['cos_stderr']:.5f}",
        ]
        for walk in result.walks
    ]
    draws = [
        [
            row["method"],
            f"{row['largest_cdf_error']:.1e}",
            *(f"{row['correlation_at_lag'][lag]:+.3f}" for lag in (1, 1000)),
            f"{1e3 * row['seconds']:.0f} ms",
        ]
        for row in result.samplers
    ]
    return "\n".join(
        [
            "KL divergence from the exact kernel (the paper's value in brackets)",
            table(["τ", *names], divergences),
            f"\nMonte Carlo at τ = {result.walk_tau:g} with {result.n_walkers:,} walkers, "
            "against the exact law",
            table(
                ["propagator", "steps", "total variation", "noise floor", "error of ⟨cos θ⟩"],
                errors,
            ),
            f"\n{result.n_draws:,} step lengths at τ = {result.step_tau:g} (independent draws "
            f"miss the CDF by about {0.87 / math.sqrt(result.n_draws):.1e})",
            table(["method", "CDF error", "correlation at lag 1", "at lag 1000", "time"], draws),
        ]
    )
