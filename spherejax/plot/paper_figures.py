"""The paper's four figures with their residuals, and a comparison of the step-length samplers."""

from functools import partial
from typing import Any

import numpy as np

from spherejax._core.public_api import public_host
from spherejax.paper.reproduction import Reproduction
from spherejax.plot.canvas import (
    Axes,
    Draw,
    Figure,
    File,
    Names,
    render,
)

_NAMES = {
    "semiclassical": "the paper's formula",
    "hke": "heat kernel expansion",
    "gaussian": "tangent Gaussian",
    "exact": "exact kernel",
}


@public_host
def paper(
    result: Reproduction,
    ax: Axes = None,
    *,
    figure: int | str = 1,
    panels: Names = None,
    path: File = None,
) -> Figure:
    """One of the paper's figures, with its residuals in panels below.

    Args:
        result: from `sj.paper.reproduce`.
        figure: 1 and 2 are the propagators, 3 and 4 the simulations, and "samplers" sets the
            Metropolis draw beside the inverse CDF.
        ax, panels, path: where to draw, which panels, and a file to save to; see `sj.plot`.

    >>> import jax, spherejax as sj
    >>> result = sj.paper.reproduce(jax.random.key(0))
    >>> len(sj.plot.paper(result, figure=3, path="figure3.png").axes)
    2
    """
    if not isinstance(result, Reproduction):
        raise TypeError(f"result must be from sj.paper.reproduce, got {type(result).__name__}")
    offered: dict[str, Draw] = {}
    if figure == "samplers":
        offered = {
            "cdf": partial(_cdf_errors, result),
            "correlation": partial(_autocorrelations, result),
        }
        return render(offered, ax, panels, path)
    if figure not in (1, 2, 3, 4):
        raise ValueError(f'figure must be 1, 2, 3, 4 or "samplers", got {figure!r}')
    for row, residual in ("pdf", False), ("residual", True):
        if figure in (1, 2):
            for tau in (0.5, 1.0) if figure == 1 else (1.5,):
                offered[f"{row} {tau:g}"] = partial(_propagators, result, tau, residual)
        else:
            walks = [w for w in result.walks if (w["propagator"] == "gaussian") == (figure == 4)]
            offered[row] = partial(_walks, result, walks, residual)
    return render(offered, ax, panels, path, heights=(3.6, 2.2))


def _propagators(result: Reproduction, tau: float, residual: bool, axes: Axes) -> None:
    pdfs = result.pdfs[tau]
    if not residual:
        axes.plot(result.theta, pdfs["series"], "k", lw=1, label="exact series, to l = 20")
    for name, style in (("semiclassical", "--"), ("hke", ":")):
        shown = pdfs[name] - residual * pdfs["series"]
        axes.plot(result.theta, shown, style, lw=2, label=None if residual else _NAMES[name])
    _label(axes, residual, f"τ = {tau:g}")


def _walks(result: Reproduction, walks: list[dict[str, Any]], residual: bool, axes: Axes) -> None:
    widths = np.diff(result.edges)
    centres, exact = result.edges[:-1] + widths / 2, result.exact_bins / widths
    if residual:
        noise = 2 * walks[0]["bin_noise"] / widths
        axes.fill_between(centres, -noise, noise, color="0.85", label="sampling noise, ±2σ")
    else:
        axes.plot(centres, exact, "k", lw=1, label="exact law")
    for walk in walks:
        steps, shown = walk["n_steps"], walk["histogram"] / widths - residual * exact
        label = f"{_NAMES[walk['propagator']]}, {steps} step{'s' * (steps > 1)}"
        axes.plot(centres, shown, ".", ms=4, label=None if residual else label)
    _label(axes, residual, f"Monte Carlo at τ = {result.walk_tau:g}")


def _label(axes: Axes, residual: bool, title: str) -> None:
    axes.set(xlim=(0, np.pi), xlabel="θ (rad)")
    if residual:
        axes.axhline(0, color="k", lw=0.8)
        axes.set(ylabel="residual (1/rad)")
    else:
        axes.set(ylabel="radial pdf (1/rad)", title=title)
    if axes.get_legend_handles_labels()[1]:
        axes.legend(fontsize="small" if residual else None)


def _cdf_errors(result: Reproduction, axes: Axes) -> None:
    for row, style in zip(result.samplers, ("-", "--", ":"), strict=True):
        axes.plot(result.edges[1:], row["cdf_error"], style, label=row["method"])
    axes.set(xlabel="step length θ (rad)", ylabel="empirical less true CDF")
    axes.legend()


def _autocorrelations(result: Reproduction, axes: Axes) -> None:
    for row, style in zip(result.samplers, "oxs", strict=True):
        axes.semilogx(
            *zip(*row["correlation_at_lag"].items(), strict=True), style, label=row["method"]
        )
    axes.set(xlabel="lag (draws)", ylabel="correlation of step lengths")
    axes.legend()
