"""Measured tracks, D against lag, and the quantiles of the steps."""

from functools import partial

import numpy as np

from spherejax.plot.canvas import (
    Axes,
    Draw,
    Figure,
    File,
    Names,
    plain_text,
    render,
)
from spherejax.tracks import Estimate, Tracks

_MOST_TRACKS, _MOST_POINTS, _MOST_NAMES = 50, 20_000, 6


def tracks(
    result: Estimate | Tracks, ax: Axes = None, *, panels: Names = None, path: File = None
) -> Figure:
    """The panel "tracks", and for an estimate D against "lags" and the quantiles of "steps".

    Args:
        result: from `sj.tracks.estimate`, or the `Tracks` themselves.
        ax, panels, path: where to draw, which panels, and a file to save to; see `sj.plot`.

    >>> import numpy as np, spherejax as sj
    >>> lon, lat = np.random.default_rng(0).normal(0, 0.1, (2, 200)).cumsum(1)
    >>> estimate = sj.tracks.estimate(sj.tracks.from_lonlat(lon, lat, np.arange(200)))
    >>> len(sj.plot.tracks(estimate, path="tracks.png").axes)
    3
    """
    if isinstance(result, Tracks):
        return render({"tracks": partial(_draw_tracks, result)}, ax, panels, path)
    if not isinstance(result, Estimate):
        raise TypeError(f"result must be from sj.tracks, got {type(result).__name__}")
    offered: dict[str, Draw] = (
        {"tracks": partial(_draw_tracks, result.tracks)} if result.tracks else {}
    )
    offered |= {"lags": partial(_draw_lags, result), "steps": partial(_draw_quantiles, result)}
    verdict = "The Brownian model does not fit" if result.misfit else "No misfit found"
    title = f"D = {result.diffusivity:.4g} {plain_text(result.unit)}. {verdict}."
    return render(offered, ax, panels, path, title)


def _draw_tracks(data: Tracks, axes: Axes) -> None:
    count = min(len(data.names), _MOST_TRACKS)
    edges = np.searchsorted(data.track, np.arange(count + 1))
    thinning = -(-edges[-1] // _MOST_POINTS)
    x, y, z = data.points[: edges[-1]].T
    lon, lat = np.degrees(np.arctan2(y, x)), np.degrees(np.arctan2(z, np.hypot(x, y)))
    if np.ptp(lon % 360) < np.ptp(lon) - 10:  # keep tracks across the date line in one piece
        lon %= 360
    for track in range(count):
        part = slice(edges[track], edges[track + 1], thinning)
        seams = np.flatnonzero(abs(np.diff(lon[part])) > 180) + 1
        path = (np.insert(angle[part], seams, np.nan) for angle in (lon, lat))
        axes.plot(*path, ".-", linewidth=0.5, markersize=1.5)
    if count <= _MOST_NAMES:
        axes.legend(axes.lines, map(plain_text, data.names), fontsize="small", markerscale=5)
    about = "" if data.center is None else " about the centre"
    axes.set(xlabel=f"longitude{about} (degrees)", ylabel=f"latitude{about} (degrees)")
    axes.ticklabel_format(useOffset=False)
    axes.locator_params(nbins=6)
    some = count < len(data.names)
    axes.set_title(f"The first {count} of {len(data.names):,} tracks" if some else "Tracks")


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
    axes.set_ylim(0, 1.1 * axes.get_ylim()[1])
    axes.legend(fontsize="small")


def _draw_quantiles(fit: Estimate, axes: Axes) -> None:
    expected, observed = fit.quantiles
    axes.plot(expected, observed, ".", markersize=3, label="steps")
    axes.plot([0, expected[-1]], [0, expected[-1]], color="C1", label="Brownian")
    axes.set(xlabel="expected step (standard deviations)", title="Quantiles of the steps")
    axes.set_ylabel("observed step (standard deviations)")
    axes.legend(fontsize="small")
