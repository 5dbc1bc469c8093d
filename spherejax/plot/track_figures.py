"""Measured tracks, D against lag, and the quantiles of the steps."""

from functools import partial
from itertools import pairwise

import numpy as np

from spherejax._core.public_api import public_host
from spherejax.plot.canvas import (
    Axes,
    Draw,
    Figure,
    File,
    Names,
    in_three_dimensions,
    plain_text,
    render,
)
from spherejax.plot.smoothed_tracks import (
    MOST_NAMES,
    MOST_POINTS,
    MOST_TRACKS,
    draw_error,
    draw_path,
)
from spherejax.plot.surface_figures import draw_globe
from spherejax.tracks import Estimate, Smoothed, Tracks
from spherejax.tracks.data import track_edges
from spherejax.tracks.path.frames import degrees

_MOST_MARKS = 30


@public_host
def tracks(
    result: Estimate | Smoothed | Tracks,
    ax: Axes = None,
    *,
    panels: Names = None,
    path: File = None,
) -> Figure:
    """The panel "tracks", and for an estimate D against "lags" and the quantiles of "steps".

    Tracks in x, y and z are also drawn on their "sphere". A smoothed track has the panels "path",
    its "detail" with the 95% regions, and "error" against time.

    Args:
        result: from `sj.tracks.estimate` or `sj.tracks.smooth`, or the `Tracks` themselves.
        ax, panels, path: where to draw, which panels, and a file to save to; see `sj.plot`.

    >>> import numpy as np, spherejax as sj
    >>> lon, lat = np.random.default_rng(0).normal(0, 0.1, (2, 200)).cumsum(1)
    >>> estimate = sj.tracks.estimate(sj.tracks.from_lonlat(lon, lat, np.arange(200)))
    >>> len(sj.plot.tracks(estimate, path="tracks.png").axes)
    3
    """
    if isinstance(result, Tracks):
        return render(_maps(result, None), ax, panels, path)
    if isinstance(result, Smoothed):
        views: dict[str, Draw] = {
            "path": partial(draw_path, result, False),
            "detail": partial(draw_path, result, True),
            "error": partial(draw_error, result),
        }
        doubt = "The model is in doubt, so the regions may be too small." * bool(result.notes)
        return render(views, ax, panels, path, doubt)
    if not isinstance(result, Estimate):
        raise TypeError(f"result must be from sj.tracks, got {type(result).__name__}")
    offered = _maps(result.tracks, result.long_steps) if result.tracks else {}
    offered |= {"lags": partial(_draw_lags, result), "steps": partial(_draw_quantiles, result)}
    title = f"D = {result.diffusivity:.4g} {plain_text(result.unit)}. {result.verdict}."
    return render(offered, ax, panels, path, title)


def _maps(data: Tracks, long_steps: np.ndarray | None) -> dict[str, Draw]:
    maps: dict[str, Draw] = {"tracks": partial(_draw_map, data, long_steps)}
    return maps if data.center is None else maps | {"sphere": partial(_draw_on_sphere, data)}


def _shown(data: Tracks) -> list[slice]:
    """A slice of the fixes for each track that is drawn, thinned to limit the total."""
    edges = track_edges(data)[: MOST_TRACKS + 1]
    return [slice(start, end, -(-edges[-1] // MOST_POINTS)) for start, end in pairwise(edges)]


def _draw_map(data: Tracks, long_steps: np.ndarray | None, axes: Axes) -> None:
    """Draw the tracks in longitude and latitude, and mark their starts and outlying steps."""
    parts = _shown(data)
    lon, lat = degrees(data.points[: parts[-1].stop])
    if np.ptp(lon % 360) < np.ptp(lon) - 10:  # keep tracks across the date line in one piece
        lon %= 360
    for part in parts:
        seams = np.flatnonzero(abs(np.diff(lon[part])) > 180) + 1
        path = (np.insert(angle[part], seams, np.nan) for angle in (lon, lat))
        axes.plot(*path, ".-", linewidth=0.5, markersize=1.5)
    named = zip(axes.lines[-len(parts) :], map(plain_text, data.names), strict=False)
    keys = dict(named) if len(parts) <= MOST_NAMES else {}
    starts = [part.start for part in parts]
    keys[axes.plot(lon[starts], lat[starts], "k^", ms=5, mfc="white", zorder=3)[0]] = "start"
    if long_steps is not None and (ends := long_steps[long_steps < len(lon)][:_MOST_MARKS]).size:
        keys[axes.plot(lon[ends], lat[ends], "kx", ms=5, mew=0.8)[0]] = "after too long a step"
    axes.legend(
        keys,
        keys.values(),
        fontsize="x-small",
        loc="upper center",
        ncols=3,
        bbox_to_anchor=(0.5, -0.16),
        frameon=False,
    )
    # Choose the aspect ratio that makes the scale isotropic at the middle latitude.
    middle = (lat.min() + lat.max()) / 2
    shrink = max(np.cos(np.radians(middle)), 0.05)
    axes.set_aspect(1 / shrink, adjustable="box" if np.ptp(lat) > 90 else "datalim")
    _draw_scale(data, np.radians(max(np.ptp(lon) * shrink, np.ptp(lat))), shrink, axes)
    about = "" if data.center is None else " about the centre"
    axes.set(xlabel=f"longitude{about} (degrees)", ylabel=f"latitude{about} (degrees)")
    axes.ticklabel_format(useOffset=False)
    axes.locator_params(nbins=5)
    truncated = len(parts) < len(data.names)
    axes.set_title(
        f"The first {len(parts)} of {len(data.names):,} tracks" if truncated else "Tracks"
    )


def _draw_scale(data: Tracks, extent: float, shrink: float, axes: Axes) -> None:
    """Draw a scale bar of a round length, about a quarter of `extent`, which is in radians."""
    from mpl_toolkits.axes_grid1.anchored_artists import AnchoredSizeBar

    if longest := extent * data.radius / 4:
        decade = 10 ** np.floor(np.log10(longest))
        length = decade * max(step for step in (1, 2, 5) if step * decade <= 1.001 * longest)
        factor, unit = data.natural_unit(1.001 * length)
        degrees = np.degrees(length / data.radius) / shrink
        label = f"{factor * length:g} {plain_text(unit)}"
        bar = AnchoredSizeBar(axes.transData, degrees, label, "lower right", 0.3, sep=3)
        bar.patch.set(alpha=0.7, linewidth=0)
        axes.add_artist(bar)


def _draw_on_sphere(data: Tracks, axes: Axes) -> None:
    axes, parts = in_three_dimensions(axes), _shown(data)
    points = data.center + data.radius * data.points[: parts[-1].stop]
    draw_globe(axes, data.center, data.radius)
    for part in parts:
        axes.plot(*points[part].T, linewidth=0.7)
    axes.plot(*points[[part.start for part in parts]].T, "k^", ms=4, mfc="white")
    lon, lat = degrees(data.points[: parts[-1].stop].mean(0))
    axes.view_init(lat.clip(-50, 50), lon)
    unit = plain_text(data.length_unit)
    axes.set(**{f"{axis}label": f"{axis} ({unit})" for axis in "xyz"})
    axes.set_title(f"On the fitted sphere, of radius {data.radius:.4g} {unit}")


def _draw_lags(fit: Estimate, axes: Axes) -> None:
    _, time, diffusivity, interval = fit.by_lag
    if np.isfinite(fit.interval).all():
        axes.axhspan(*fit.interval, color="C1", alpha=0.25, linewidth=0)
    axes.axhline(fit.diffusivity, color="C1", label="pooled fit, 95% interval")
    axes.vlines(time, *np.where(np.isfinite(interval), interval, diffusivity[:, None]).T)
    axes.plot(time, diffusivity, "o", label="one lag alone, 95% interval")
    axes.set(xscale="log", title="D against lag: level if Brownian")
    axes.set(
        xlabel=f"median lag ({plain_text(fit.unit.partition('²/')[2])})",
        ylabel=f"D ({plain_text(fit.unit)})",
    )
    # Lags double, so ticks at them are evenly spread. The default ones collide within a decade.
    axes.set_xticks(time, [f"{float(f'{lag:.3g}'):g}" for lag in time])
    axes.minorticks_off()
    axes.set_ylim(0, 1.1 * axes.get_ylim()[1])
    axes.legend(fontsize="small")


def _draw_quantiles(fit: Estimate, axes: Axes) -> None:
    expected, observed = fit.quantiles
    axes.plot(expected, observed, ".", markersize=3, label="steps")
    axes.plot([0, expected[-1]], [0, expected[-1]], color="C1", label="Brownian")
    axes.set(xlabel="expected step (standard deviations)", title="Quantiles of the steps")
    axes.set_ylabel("observed step (standard deviations)")
    axes.legend(fontsize="small")
