"""Where a run's walkers ended, and its means against time."""

from functools import partial
from types import EllipsisType
from typing import Any

import jax
import numpy as np

from spherejax._core.checks import Numbers
from spherejax._core.public_api import public_host
from spherejax.applications.curve import Curve
from spherejax.distribution.radial import radial_cdf
from spherejax.fields.surface_density import SurfaceDensity
from spherejax.plot.canvas import (
    Axes,
    Draw,
    Figure,
    File,
    Names,
    plain_text,
    render,
)
from spherejax.plot.surface_figures import draw_density, draw_points
from spherejax.propagators.domain import tau_limits
from spherejax.spaces.isotropic import ConstantCurvature, isotropic_named
from spherejax.walk.run import Run

# Axis labels for the observables that `spherejax simulate` records.
_LABELS = {
    "cos_theta": "⟨cos θ⟩",
    "cosh_theta": "⟨cosh θ⟩",
    "squared_displacement": "⟨|x − x₀|²⟩",
    "alive": "fraction not absorbed",
}
_BINS, _MOST_LINES, _MARKERS = 100, 10, 25


@public_host
def walk(
    run: Run,
    ax: Axes = None,
    *,
    density: SurfaceDensity | None = None,
    label: str = "walk",
    panels: Names = None,
    path: File = None,
) -> Figure:
    """The panel "end", of where the survivors ended, and one for each observable by its name.

    At constant curvature "end" is the law of the distance from the start, beside the exact one if
    the walk was free. Elsewhere it shows some of the walkers. An observable is drawn against
    time, unless it has many entries: then their final values are drawn. A trap or decay adds
    "survival".

    Args:
        run: from `simulate` or `Run.load`. Its `extras["exact_NAME"]` is drawn beside a mean.
        density: on a surface, a `sj.fields.SurfaceDensity` to show instead of the walkers.
        label: for the legend, to tell several runs on the same axes apart.
        ax, panels, path: where to draw, which panels, and a file to save to; see `sj.plot`.

    >>> import jax, spherejax as sj
    >>> cosine = sj.observers.legendre(1)
    >>> run = sj.simulate(jax.random.key(0), [0, 0, 1], 1.0, 4, n_walkers=100_000, observe=cosine)
    >>> len(sj.plot.walk(run, path="walk.png").axes)
    2
    """
    if not isinstance(run, Run):
        raise TypeError(f"run must be the result of sj.simulate, got {type(run).__name__}")
    if np.ndim(run.times) != 1:
        raise ValueError(
            "run holds several runs: take one, as jax.tree.map(lambda a: a[0], run) does"
        )
    offered: dict[str, Draw] = {}
    settings, means, errors = run.settings, _by_name(run.mean), _by_name(run.stderr)
    space = isotropic_named(settings.get("space"), settings.get("dim"))
    alive = np.isinf(run.hit_times) if _can_end(run) and run.hit_times is not None else ...
    time_axis = _time_axis(run)
    if density is not None:
        start = settings.get("start", ())
        point = density._nearest(start) if np.shape(start) == (3,) else None
        offered["end"] = partial(draw_density, density, start=point)
    elif space is not None and (binned := _binned_distances(run, space, means, alive)) is not None:
        offered["end"] = partial(_draw_distances, *binned, label, run, space)
    elif np.shape(run.positions)[-1:] == (3,) and (points := np.asarray(run.positions)[alive]).size:
        offered["end"] = partial(draw_points, points.reshape(-1, 3))
    for name, mean in means.items():
        exact = run.extras.get(f"exact_{name}")
        curve = Curve(time_axis[0], mean, errors[name])
        offered[name] = partial(_draw_mean, curve, exact, _quantity(run, name), time_axis[1], label)
    if alive is not ... and "alive" not in means:
        offered["survival"] = partial(_draw_survival, run)
    if not offered:
        raise ValueError('run has nothing to draw: give simulate an observe, or keep="paths"')
    title = f"{time_axis[1][0]} = {float(time_axis[0][-1]):.4g}"
    if "walkers" in settings:
        title = f"{settings['walkers']:,} walkers on {plain_text(settings['space'])}, {title}"
    return render(offered, ax, panels, path, title)


@public_host
def curve(
    result: Curve, ax: Axes = None, *, exact: Numbers = None, label: str = "walk", path: File = None
) -> Figure:
    """A mean with its standard errors, as about 25 points, on the exact line if there is one.

    Args:
        result: a `Curve` from `sj.applications`, or any `(times, mean, stderr)`.
        exact: the exact values at `result.times`.
        label: for the legend.
        ax, path: where to draw, and a file to save to; see `sj.plot`.

    >>> import numpy as np, spherejax as sj
    >>> times = np.linspace(0, 2, 50)
    >>> figure = sj.plot.curve((times, np.exp(-times), 0.01 + 0 * times), path="decay.png")
    """
    if not isinstance(result, tuple | list) or len(result) != 3:
        raise TypeError(
            f"result must be a Curve of times, mean and stderr, got {type(result).__name__}"
        )

    def draw(axes: Axes) -> None:
        _draw_curve(Curve(*result), exact, label, axes)
        axes.set(xlabel=axes.get_xlabel() or "time", ylabel=axes.get_ylabel() or "mean")

    return render({"curve": draw}, ax, None, path)


def _by_name(tree: object) -> dict[str, Any]:
    return {
        jax.tree_util.keystr(path, simple=True, separator="/") or "mean": np.asarray(leaf)
        for path, leaf in jax.tree.leaves_with_path(tree)
    }


def _time_axis(run: Run) -> tuple[Any, str]:
    """The times of the records and their axis label, in physical units if the run has them."""
    if "physical_times" in run.extras:
        return run.extras["physical_times"], "t, in the time unit of D"
    return run.times, "τ"


def _can_end(run: Run) -> bool:
    return bool(run.settings.get("absorb")) or "decay" in run.settings


def _quantity(run: Run, name: str) -> str:
    """The name by which an observable's axis is labelled."""
    return "fraction left" if name == "alive" and "decay" in run.settings else name


def _binned_distances(
    run: Run,
    space: ConstantCurvature,
    means: dict[str, np.ndarray],
    alive: np.ndarray | EllipsisType,
) -> tuple[np.ndarray, np.ndarray, str] | None:
    """A histogram of the final distances from the start, or None if the run cannot give one.

    Returns the fraction of walkers in each bin, the bin edges, and a label that says which walkers
    were counted. The histograms that the command recorded are removed from `means`.
    """
    edges, absorbs = run.extras.get("histogram_edges"), _can_end(run)
    histogram = None if edges is None else means.pop("histogram", None)
    if edges is not None and "surviving_histogram" in means:
        return means.pop("surviving_histogram")[-1], edges, "survivors"
    start = run.settings.get("start") if run.paths is None else run.paths[0]
    known = run.positions is not None and start is not None and not isinstance(start, str)
    if edges is not None and histogram is not None and not (absorbs and known):
        return histogram[-1], edges, "with the absorbed" if absorbs else ""
    if not known:
        return None
    with jax.enable_x64(run.positions.dtype == np.float64):
        distances = np.asarray(space.distance(space.project(start), run.positions))
    counts, edges = np.histogram(distances[alive], _BINS, (0, float(distances.max()) or 1))
    return counts / distances.size, edges, "survivors" if absorbs else ""


def _draw_distances(
    shares: np.ndarray,
    edges: np.ndarray,
    counted: str,
    label: str,
    run: Run,
    space: ConstantCurvature,
    axes: Axes,
) -> None:
    """Draw the histogram as a radial pdf, with the exact one if the walk was free."""
    radius, tau = run.settings.get("radius"), np.asarray(run.times)[-1]
    lengths = edges * (radius or 1)
    widths = np.diff(lengths)
    if counted == "survivors" and shares.any():
        shares = shares / shares.sum()
    axes.stairs(
        shares / widths,
        lengths,
        fill=True,
        alpha=0.5,
        label=f"{label}: {counted}" if counted else label,
    )
    acting = "field", "potential", "drift", "absorb", "reflect", "decay"
    # The command stores D itself in this setting. `simulate` stores whether D varies in space.
    varies = run.settings.get("diffusivity") is True
    if tau > 0 and not varies and not any(run.settings.get(name) for name in acting):
        with jax.enable_x64(tau.dtype == np.float64):
            time = min(float(tau), tau_limits(tau, space)[1])
            exact = np.diff(radial_cdf(edges.astype(tau.dtype), time, space=space)) / widths
        axes.plot(
            lengths[:-1] + widths / 2, exact, "k", lw=1, label=_unless_in_legend("exact", axes)
        )
    distance, unit = (
        ("θ (rad)", "rad") if radius is None else ("in the unit of length of R", "length")
    )
    axes.set(xlabel=f"distance from the start, {distance}", ylabel=f"radial pdf (1/{unit})")
    axes.legend()


def _draw_mean(
    observed: Curve, exact: Numbers, name: str, time: str, legend: str, axes: Axes
) -> None:
    """Draw an observable against time, or its final values if it has many entries."""
    times, *columns = (np.reshape(a, (len(a), -1)) for a in observed)
    label = _LABELS.get(name) or plain_text(name)
    if columns[0].shape[1] > _MOST_LINES:
        axes.stairs(columns[0][-1], fill=True, alpha=0.5)
        axes.set(xlabel="entry, or bin", ylabel=f"{label}, at the end")
        return
    for i, (mean, stderr) in enumerate(zip(*(a.T for a in columns), strict=True)):
        line = None if exact is None else np.reshape(exact, (len(times), -1))[:, i]
        entry = legend if observed.mean.ndim == 1 else f"{legend}, entry {i}"
        _draw_curve(Curve(times[:, 0], mean, stderr), line, entry, axes)  # type: ignore[arg-type]
    axes.set(xlabel=time, ylabel=label)
    axes.ticklabel_format(useOffset=False)


def _draw_curve(observed: Curve, exact: Numbers, label: str, axes: Axes) -> None:
    count = len(observed.times)
    some = (
        np.linspace(0, count - 1, _MARKERS if count >= 2 * _MARKERS else count).round().astype(int)
    )
    axes.errorbar(*(np.asarray(a)[some] for a in observed), fmt="o", ms=4, label=label)
    if exact is not None:
        # A line through a few points would miss the curve between them.
        style = "k-" if count > 12 else "k_"
        axes.plot(
            observed.times, exact, style, lw=0.8, ms=14, label=_unless_in_legend("exact", axes)
        )
    axes.legend()


def _unless_in_legend(label: str, axes: Axes) -> str | None:
    return None if label in axes.get_legend_handles_labels()[1] else label


def _draw_survival(run: Run, axes: Axes) -> None:
    times = np.linspace(0, float(run.times[-1]), 400)
    hits = np.sort(np.ravel(run.hit_times))
    axes.plot(times, 1 - np.searchsorted(hits, times, "right") / hits.size)
    axes.set(xlabel="τ", ylabel=_LABELS.get(name := _quantity(run, "alive"), name))
