"""The figure of `spherejax tracks`: the tracks, D against lag, and the quantiles of the steps."""

from typing import TYPE_CHECKING, Any

import numpy as np

from spherejax.applications.tracks import Estimate, Tracks
from spherejax.cli.output import new_figure, plain_text

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_MOST_TRACKS, _MOST_POINTS, _MOST_NAMES = 50, 20_000, 6


def printable(name: str) -> str:
    """A track's name, short and without control characters."""
    text = "".join(letter if letter.isprintable() else "?" for letter in name)
    return text if len(text) <= 30 else f"{text[:14]}…{text[-15:]}"


def tracks_figure(data: Tracks, fit: Estimate) -> "Figure":
    figure = new_figure(14, 4.6)
    paths, lags, steps = figure.subplots(1, 3)
    _draw_tracks(paths, data)
    _draw_lags(lags, data, fit)
    _draw_quantiles(steps, fit)
    verdict = "The Brownian model does not fit" if fit.misfit else "No misfit found"
    figure.suptitle(f"D = {fit.diffusivity:.4g} {_label(fit.unit)}. {verdict}.")
    return figure


def _label(text: str) -> str:
    """A user's text as plain letters that the font has, with the code of any other."""
    from matplotlib import font_manager

    font = font_manager.get_font(font_manager.findfont(font_manager.FontProperties()))
    letters = (c if font.get_char_index(ord(c)) else ascii(c)[1:-1] for c in printable(text))
    return plain_text("".join(letters))


def _draw_tracks(axes: Any, data: Tracks) -> None:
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
        axes.legend(axes.lines, map(_label, data.names), fontsize="small", markerscale=5)
    about = "" if data.center is None else " about the centre"
    axes.set(xlabel=f"longitude{about} (degrees)", ylabel=f"latitude{about} (degrees)")
    axes.ticklabel_format(useOffset=False)
    axes.locator_params(nbins=6)
    some = count < len(data.names)
    axes.set_title(f"The first {count} of {len(data.names):,} tracks" if some else "Tracks")


def _draw_lags(axes: Any, data: Tracks, fit: Estimate) -> None:
    _, time, diffusivity, interval = fit.by_lag
    if np.isfinite(fit.interval).all():
        axes.axhspan(*fit.interval, color="C1", alpha=0.25, linewidth=0)
    axes.axhline(fit.diffusivity, color="C1", label="pooled fit, 95% interval")
    axes.vlines(time, *np.where(np.isfinite(interval), interval, diffusivity[:, None]).T)
    axes.plot(time, diffusivity, "o", label="one lag alone, 95% interval")
    axes.set(xscale="log", title="D against lag: level if Brownian")
    axes.set(xlabel=f"median lag ({_label(data.time_unit)})", ylabel=f"D ({_label(fit.unit)})")
    axes.set_ylim(0, 1.1 * axes.get_ylim()[1])
    axes.legend(fontsize="small")


def _draw_quantiles(axes: Any, fit: Estimate) -> None:
    expected, observed = fit.quantiles
    axes.plot(expected, observed, ".", markersize=3, label="steps")
    axes.plot([0, expected[-1]], [0, expected[-1]], color="C1", label="Brownian")
    axes.set(xlabel="expected step (standard deviations)", title="Quantiles of the steps")
    axes.set_ylabel("observed step (standard deviations)")
    axes.legend(fontsize="small")
