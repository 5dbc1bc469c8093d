"""`spherejax fit`: fit a built-in family of propagators to the exact kernel."""

import json
from enum import StrEnum
from pathlib import Path
from typing import Annotated

import numpy as np
import typer

import spherejax as sj
from spherejax.cli.flags import JsonOption, OutOption
from spherejax.cli.output import Folder, progress_bar, report, table

Family = StrEnum("Family", ["exponent", "normalization", "bessel"])
SpaceName = StrEnum("SpaceName", ["sphere", "hyperbolic", "rotations"])

_POINTS_IN_RANGE = 12
_DEFAULT_TAUS = {
    "exponent": np.ones(1),
    "normalization": np.geomspace(0.1, 2, _POINTS_IN_RANGE),
    "bessel": np.geomspace(0.3, 2, _POINTS_IN_RANGE),
}
_FORMULAS = {
    "exponent": "the flat kernel times (theta/sin theta)^exponent, with sinh in hyperbolic space",
    "normalization": "log N = c1 tau + c2 L^2 + ... + c5 L^5, with L = log(1 + tau)",
    "bessel": "propagators.bessel times exp(sum of cjk tau^j (theta/pi)^(2k))",
}


def fit(
    family: Annotated[Family, typer.Argument(help="What to fit.")] = Family.exponent,
    tau: Annotated[
        list[float] | None, typer.Option(help="A time to fit at; repeat it for several.")
    ] = None,
    tau_range: Annotated[
        tuple[float, float] | None,
        typer.Option(metavar="LOW HIGH", help=f"{_POINTS_IN_RANGE} times, even in log tau."),
    ] = None,
    space: Annotated[SpaceName, typer.Option(help="The space.")] = SpaceName.sphere,
    dim: Annotated[int | None, typer.Option(help="Its dimension.  [default: 2]")] = None,
    out: OutOption = Path("results/fit"),
    as_json: JsonOption = False,
) -> None:
    """Fit a variant of the paper's formula to the exact kernel.

    \b
    exponent       the power of theta/sin theta (by default at tau = 1)
    normalization  a closed form for N(tau) (by default up to tau = 2)
    bessel         eight constants, on the 2-sphere (by default for tau from 0.3 to 2)

    Writes fit.png, and fit.json, which spherejax.fit.load reads.
    """
    where, taus = _space(space, dim), _taus(family, tau, tau_range)
    if family == "bessel" and where != sj.Sphere(2):
        raise ValueError(f"bessel is for the 2-sphere alone, not {where}: drop --space and --dim")
    folder = Folder(out, ["fit.json", "fit.png"])
    with progress_bar(f"Fitting {family}") as update:
        update(0)
        options = {} if family == "bessel" else {"space": where}
        result = getattr(sj.fit, family)(taus, **options)
    saved = folder.file("fit.json")
    sj.fit.save(saved, result)
    sj.plot.fit(result, path=folder.file("fit.png"))
    report(json.loads(saved.read_bytes()), _summary(family, result), folder, as_json)


def _space(name: str, dim: int | None) -> sj.Sphere | sj.Hyperbolic | sj.Rotations:
    if name != "rotations":
        return (sj.Sphere if name == "sphere" else sj.Hyperbolic)(2 if dim is None else dim)
    if dim not in (None, 3):
        raise ValueError(f"rotations have dimension 3, not {dim}: drop --dim")
    return sj.Rotations()


def _taus(family: str, taus: list[float] | None, ends: tuple[float, float] | None) -> np.ndarray:
    if ends is None:
        return np.unique(taus) if taus else _DEFAULT_TAUS[family]
    if taus:
        raise ValueError("give --tau or --tau-range, not both")
    low, high = ends
    if not 0 < low < high < np.inf:
        raise ValueError(f"--tau-range {low:g} {high:g} is empty or unbounded: need 0 < LOW < HIGH")
    return np.geomspace(low, high, _POINTS_IN_RANGE)


def _summary(family: str, result: sj.fit.Fit) -> str:
    errors = result.errors
    outcome = "converged" if result.converged else "did NOT converge"
    params = [(name, f"{value: .10g}") for name, value in result.named_params.items()]
    heading = ["tau", *(f"{name} {when}" for name in errors for when in errors[name])]
    columns = [column for curves in errors.values() for column in curves.values()]
    rows = [
        [f"{tau:.4g}", *(f"{value:.3e}" for value in values)]
        for tau, *values in zip(result.taus, *columns, strict=True)
    ]
    title = f"On {result.space}: {_FORMULAS[family]}"
    status = f"The fit {outcome}; steps taken: {len(result.history) - 1}."
    return "\n\n".join(
        [f"{title}\n{status}", table(["parameter", " value"], params), table(heading, rows)]
    )
