"""Figures of a first passage: when and where walkers arrived, and at which target."""

from functools import partial

import numpy as np

from spherejax._core.public_api import public_host
from spherejax.plot.canvas import Axes, Draw, Figure, File, Names, plain_text, render
from spherejax.plot.surface_figures import draw_globe, draw_points
from spherejax.walk.hits import Hits

_MOST_LABELS, _BALLS_ACROSS = 20, 24


@public_host
def passage(hits: Hits, ax: Axes = None, *, panels: Names = None, path: File = None) -> Figure:
    """The panels "survival", "places" if points have three coordinates, and "shares".

    Walkers that did not arrive stay in the survival curve. Places are coloured by how many arrived
    near each.

    Args:
        hits: from `first_passage` or `Hits.load`. Its `extras["names"]` label the regions.
        ax, panels, path: where to draw, which panels, and a file to save to; see `sj.plot`.

    >>> import jax, spherejax as sj
    >>> poles = sj.Cap([[0, 0, 1], [0, 0, -1]], 0.1)
    >>> hits = sj.first_passage(jax.random.key(0), [1, 0, 0], poles, n_walkers=1000)
    >>> figure = sj.plot.passage(hits, path="passage.png")
    """
    if not isinstance(hits, Hits) or np.ndim(hits.mean):
        raise TypeError(f"hits must be one result of sj.first_passage, got {type(hits).__name__}")
    offered: dict[str, Draw] = {}
    if hits.times is not None:
        offered["survival"] = partial(_draw_survival, hits)
        places = np.asarray(hits.positions)[np.isfinite(hits.times)]
        if places.size and places.shape[1] == 3:
            offered["places"] = partial(_draw_places, hits, places)
    if len(hits.shares) > 1 or not offered:
        offered["shares"] = partial(_draw_shares, hits)
    count, space = hits.settings.get("walkers", 0), plain_text(hits.settings.get("space", ""))
    title = f"{count - int(sum(hits.missing.values())):,} of {count:,} walkers arrived, on {space}"
    return render(offered, ax, panels, path, title if count else "")


def _draw_survival(hits: Hits, axes: Axes) -> None:
    physical = "physical_times" in hits.extras
    all_times = np.ravel(hits.extras["physical_times"] if physical else hits.times)
    times = np.sort(all_times[np.isfinite(all_times)])
    # Sample the curve evenly in time for its tail, and evenly in rank for a steep start.
    ranks = np.linspace(0, len(times) - 1, min(len(times), 500)).astype(int)
    shown = np.union1d(times[ranks], np.linspace(0, times.max(initial=0), 500))
    surviving = 1 - np.searchsorted(times, shown, "right") / len(all_times)
    axes.plot(shown[surviving > 0], surviving[surviving > 0], drawstyle="steps-post")
    axes.set(
        xlabel="t, in the time unit of D" if physical else "τ", ylabel="fraction not yet arrived"
    )
    if (surviving > 0).any() and surviving.min() < 0.05:
        axes.set_yscale("log")


def _draw_places(hits: Hits, places: np.ndarray, axes: Axes) -> None:
    """Scatter the points of arrival, coloured by the fraction of arrivals near each."""
    from matplotlib.colors import Normalize

    # Arrivals lie along curves, which cross the cells of a grid unevenly, so count within balls.
    subsample = places[:: -(-len(places) // 4000)]
    radius = np.ptp(places, axis=0).max() / _BALLS_ACROSS
    near = np.array(
        [(np.linalg.norm(subsample - point, axis=1) <= radius).mean() for point in subsample]
    )
    dots = draw_points(subsample, axes, c=100 * near, norm=Normalize(0), depthshade=False)
    on_sphere = hits.settings.get("space") == "sphere"
    if on_sphere and len(hits.shares) > 1:
        draw_globe(dots.axes)
    if on_sphere:
        dots.axes.set(**{f"{axis}label": f"{axis}/R" for axis in "xyz"})
    label = f"% of arrivals within {radius:.2g}" + " rad" * on_sphere
    dots.figure.colorbar(dots, ax=dots.axes, shrink=0.7, pad=0.14, label=label)


def _draw_shares(hits: Hits, axes: Axes) -> None:
    shares = np.nan_to_num(hits.shares)
    if len(shares) > _MOST_LABELS:
        axes.stairs(shares, np.arange(len(shares) + 1) - 0.5, fill=True)
    else:
        names = hits.extras.get("names", range(len(shares)))
        axes.bar(range(len(shares)), shares)
        labels = [plain_text(str(name), 18) for name in names]
        axes.set_xticks(range(len(shares)), labels, rotation=45, ha="right")
    axes.set(xlabel="target", ylabel="share of the arrivals")
