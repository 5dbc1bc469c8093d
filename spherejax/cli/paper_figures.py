"""The paper's four figures, each over its residuals, and one of the two ways to draw lengths."""

from typing import Any

import numpy as np

from spherejax.cli.output import new_figure

_NAMES = {
    "semiclassical": "the paper's formula",
    "hke": "heat kernel expansion",
    "gaussian": "tangent Gaussian",
    "exact": "exact kernel",
}


def propagators(theta: np.ndarray, pdfs: dict[float, Any]) -> dict[str, Any]:
    return {
        "figure1.png": _propagators(theta, {tau: pdfs[tau] for tau in (0.5, 1.0)}),
        "figure2.png": _propagators(theta, {1.5: pdfs[1.5]}),
    }


def simulations(
    edges: np.ndarray, bins: np.ndarray, walks: list[Any], samplers: list[Any]
) -> dict[str, Any]:
    gaussian = [walk for walk in walks if walk["propagator"] == "gaussian"]
    others = [walk for walk in walks if walk["propagator"] != "gaussian"]
    return {
        "figure3.png": _walks(edges, bins, others),
        "figure4.png": _walks(edges, bins, gaussian),
        "samplers.png": _samplers(edges, samplers),
    }


def _with_residuals(columns: int) -> tuple[Any, Any]:
    figure = new_figure(1.5 + 4.8 * columns, 5.4)
    panels = figure.subplots(2, columns, sharex=True, squeeze=False, height_ratios=(2, 1))
    for top, bottom in panels.T:
        top.set(ylabel="radial pdf (1/rad)", xlim=(0, np.pi))
        bottom.set(xlabel="θ (rad)", ylabel="residual (1/rad)")
        bottom.axhline(0, color="k", lw=0.8)
    return figure, panels.T


def _propagators(theta: np.ndarray, curves: dict[float, Any]) -> Any:
    figure, panels = _with_residuals(len(curves))
    for (top, bottom), (tau, pdfs) in zip(panels, curves.items(), strict=True):
        top.plot(theta, pdfs["series"], "k", lw=1, label="exact series, to l = 20")
        for name, style in (("semiclassical", "--"), ("hke", ":")):
            top.plot(theta, pdfs[name], style, lw=2, label=_NAMES[name])
            bottom.plot(theta, pdfs[name] - pdfs["series"], style, lw=2)
        top.set(title=f"τ = {tau:g}")
        top.legend()
    return figure


def _walks(edges: np.ndarray, bins: np.ndarray, walks: list[Any]) -> Any:
    figure, ((top, bottom),) = _with_residuals(1)
    widths = np.diff(edges)
    centres, exact = edges[:-1] + widths / 2, bins / widths
    top.plot(centres, exact, "k", lw=1, label="exact law")
    for walk in walks:
        pdf, steps = walk["histogram"] / widths, walk["n_steps"]
        label = f"{_NAMES[walk['propagator']]}, {steps} step{'s' * (steps > 1)}"
        top.plot(centres, pdf, ".", ms=4, label=label)
        bottom.plot(centres, pdf - exact, ".", ms=4)
    noise = 2 * walks[0]["bin_noise"] / widths
    bottom.fill_between(centres, -noise, noise, color="0.85", label="sampling noise, ±2σ")
    top.set(title="Monte Carlo at τ = 2")
    top.legend()
    bottom.legend(fontsize="small")
    return figure


def _samplers(edges: np.ndarray, samplers: list[Any]) -> Any:
    figure = new_figure(10.5, 4)
    accuracy, memory = figure.subplots(1, 2)
    for row, style in zip(samplers, ("o-", "x--", "s:"), strict=True):
        accuracy.plot(edges[1:], row["cdf_error"], style[1:], label=row["method"])
        memory.semilogx(
            *zip(*row["correlation_at_lag"].items(), strict=True), style[0], label=row["method"]
        )
    accuracy.set(xlabel="step length θ (rad)", ylabel="empirical less true CDF")
    memory.set(xlabel="lag (draws)", ylabel="correlation of step lengths")
    accuracy.legend()
    memory.legend()
    return figure
