"""Figures of a solution of the diffusion equation: its density, its survival and its means."""

from functools import partial
from typing import Any

import jax
import numpy as np

from spherejax._core.public_api import public_host
from spherejax.fields.surface_density import SurfaceDensity
from spherejax.plot.canvas import Axes, Draw, Figure, File, Names, plain_text, render
from spherejax.plot.surface_figures import draw_density

_MOST_SHARES = 6


@public_host
def solution(out: Any, ax: Axes = None, *, panels: Names = None, path: File = None) -> Figure:
    """The panels "density" at the last time, "survival" if anything is lost, and any "mean".

    Args:
        out: from `sj.solve.evolve`, `sj.solve.stationary` or `sj.solve.load`. Its
            `extras["names"]` label the traps.
        ax, panels, path: where to draw, which panels, and a file to save to; see `sj.plot`.

    >>> import spherejax as sj
    >>> figure = sj.plot.solution(sj.solve.stationary(), path="uniform.png")
    """
    from spherejax.solve import Evolution, Stationary

    if not isinstance(out, Evolution | Stationary) or np.ndim(out.error):
        raise TypeError(f"out must be one result of evolve or stationary, got {type(out).__name__}")
    extras, offered = out._extras(), dict[str, Draw]()
    unit = "t" if "physical_times" in extras else "τ"
    title = "stationary density"
    if isinstance(out, Evolution):
        times = np.asarray(extras.get("physical_times", out.times))
        title = f"density at {unit} = {times[-1]:.3g}"
    if "density" in extras:
        offered["density"] = partial(_draw_density, extras, title)
    if isinstance(out, Evolution) and (out.survival[-1] < 1 - 1e-6 or not offered):
        offered["survival"] = partial(_draw_survival, out, times, unit, extras.get("names"))
    if isinstance(out, Evolution) and jax.tree.leaves(out.mean):
        offered["mean"] = partial(_draw_means, out.mean, times, unit)
    return render(offered, ax, panels, path)


def _draw_means(means: Any, times: np.ndarray, unit: str, axes: Axes) -> None:
    """The first few entries of each leaf of what was observed."""
    for keys, leaf in jax.tree.leaves_with_path(means)[:_MOST_SHARES]:
        columns = np.reshape(leaf, (len(times), -1))
        name = jax.tree_util.keystr(keys, simple=True, separator=".") or "observe"
        for index, column in enumerate(columns.T[:_MOST_SHARES]):
            label = plain_text(name, 18) + f"[{index}]" * (columns.shape[1] > 1)
            axes.plot(times, column, ".-", label=label)
    axes.set(xlabel="t, in the time unit of D" if unit == "t" else "τ", ylabel="mean")
    axes.legend()


def _draw_density(extras: dict[str, Any], title: str, axes: Axes) -> None:
    points, cells, values = extras["points"], extras["cells"], np.atleast_2d(extras["density"])[-1]
    figure = axes.figure
    if points.shape[1] == 3:
        before = set(figure.axes) - {axes}
        draw_density(SurfaceDensity(points, cells, values), axes)
        axes = next(each for each in figure.axes if each.name == "3d" and each not in before)
    elif cells.shape[1] == 3:
        shading = axes.tripcolor(*points.T, values, triangles=cells, shading="gouraud", vmin=0)
        figure.colorbar(shading, ax=axes, label="density (1/area)")
        axes.set(xlabel="first angle", ylabel="second angle", aspect=1)
    else:
        angles = points[:, 0] if points.shape[1] == 1 else np.arctan2(points[:, 1], points[:, 0])
        axes.plot(angles[cells].T, values[cells].T, "C0")
        axes.set(xlabel="angle", ylabel="density (1/angle)", ylim=(0, None))
    axes.set_title(title)


def _draw_survival(out: Any, times: np.ndarray, unit: str, names: Any, axes: Axes) -> None:
    axes.plot(times, out.survival, "k", label="survival")
    shares = np.asarray(out.shares)
    for index in np.argsort(-shares[-1])[:_MOST_SHARES]:
        name = index if names is None else plain_text(str(names[index]), 18)
        axes.plot(times, shares[:, index], label=f"in target {name}")
    if out.decayed[-1] > 0:
        axes.plot(times, out.decayed, "--", c="grey", label="decayed")
    label = "t, in the time unit of D" if unit == "t" else "τ"
    axes.set(xlabel=label, ylabel="probability", ylim=(0, 1.02))
    axes.legend()
