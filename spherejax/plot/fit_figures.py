"""A fit's parameters, and its errors before and after."""

from functools import partial

import numpy as np

from spherejax._core.public_api import public_host
from spherejax.fit.fitting import Fit
from spherejax.plot.canvas import (
    Axes,
    Draw,
    Figure,
    File,
    Names,
    plain_text,
    render,
)

_LABELS = {"KL": "KL(exact ‖ propagator) (nats)", "mass error": "|total mass − 1|"}
_MOST_BARS = 16


@public_host
def fit(result: Fit, ax: Axes = None, *, panels: Names = None, path: File = None) -> Figure:
    """The panels "parameters", "KL" against τ, and for a fitted N(τ) "mass error".

    Args:
        result: from `sj.fit`.
        ax, panels, path: where to draw, which panels, and a file to save to; see `sj.plot`.

    >>> import spherejax as sj
    >>> len(sj.plot.fit(sj.fit.exponent(1.0), path="fit.png").axes)
    2
    """
    if not isinstance(result, Fit):
        raise TypeError(f"result must be the result of a fit, got {type(result).__name__}")
    offered: dict[str, Draw] = {"parameters": partial(_draw_parameters, result)}
    for name, curves in result.errors.items():
        offered[name] = partial(_draw_errors, np.ravel(result.taus), curves, _LABELS[name])
    return render(
        offered, ax, panels, path, f"fit {result.family or 'of your own'} on {result.space}"
    )


def _draw_parameters(result: Fit, axes: Axes) -> None:
    params = result.named_params
    bars = axes.bar(range(len(params)), list(params.values()), 0.6)
    if len(params) <= _MOST_BARS:
        axes.bar_label(bars, fmt="%.4g", fontsize=8)
        axes.set_xticks(range(len(params)), [plain_text(name, 12) for name in params])
    axes.axhline(0, color="black", linewidth=0.8)
    if result.family == "exponent":
        axes.axhline((result.space.dim - 1) / 2, color="C1", linestyle="--", label="the paper's")
        axes.legend()
    axes.set(xlabel="parameter", ylabel="fitted value", xlim=(-1, len(params)), ymargin=0.1)


def _draw_errors(taus: np.ndarray, curves: dict[str, np.ndarray], label: str, axes: Axes) -> None:
    order = taus.argsort()
    taus = taus[order]
    for (when, values), style in zip(curves.items(), ("C1s--", "C0.-", "k:"), strict=False):
        axes.loglog(taus, np.ravel(values)[order], style, fillstyle="none", label=when)
    axes.xaxis.minorticks_off()
    if taus[-1] < 100 * taus[0]:  # too few powers of ten to read the axis by
        ticks = taus[:: -(-taus.size // 6)]
        axes.set_xticks(ticks, [f"{tick:.3g}" for tick in ticks])
    axes.set(xlabel="τ (dimensionless time)", ylabel=label)
    axes.legend()
