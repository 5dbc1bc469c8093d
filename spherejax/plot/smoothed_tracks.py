"""A smoothed track among its fixes, and its error against time."""

import numpy as np

from spherejax.plot.canvas import Axes, plain_text
from spherejax.tracks import Smoothed
from spherejax.tracks.path.frames import degrees, exp_map, log_map, rotate
from spherejax.tracks.smoothing.result import REGION

MOST_TRACKS, MOST_POINTS, MOST_NAMES = 50, 20_000, 6  # in any figure of tracks
_DETAIL = 25


def draw_path(result: Smoothed, detail: bool, axes: Axes) -> None:
    """An azimuthal equidistant map, which has no seam at the date line or the poles.

    The `detail` is the middle of the first track, with the 95% regions.
    """
    tracks, parts = result.tracks, _rows(result)
    if detail:
        first = np.flatnonzero(result.track == result.track[0])
        first = first[np.argsort(result.times[first])]
        parts = [first[max(len(first) - _DETAIL, 0) // 2 :][:_DETAIL]]
    centre = result.points[np.concatenate(parts)].sum(0) + 1e-9 * result.points[0]
    centre /= np.linalg.norm(centre)

    def on_map(points: np.ndarray) -> np.ndarray:
        return np.asarray(log_map(np.broadcast_to(centre, points.shape), points)).T

    extent = np.ptp(on_map(result.points[np.concatenate(parts)]), axis=1).max()
    factor, unit = tracks.natural_unit(extent * tracks.radius)
    scale, keys = factor * tracks.radius, {}
    for rows in parts:
        times, number = result.times[rows], result.track[rows[0]]
        seen = (tracks.track == number) & (tracks.time >= times[0]) & (tracks.time <= times[-1])
        fixes = tracks.points[seen][:: 1 + seen.sum() * len(parts) // MOST_POINTS]
        (dots,) = axes.plot(*scale * on_map(fixes), ".", color="0.45", ms=5 if detail else 1.5)
        places = on_map(result.points[rows])
        # A line that passes behind the sphere would cross the whole map.
        breaks = np.flatnonzero(np.hypot(*np.diff(places)) > np.pi) + 1
        places = scale * np.insert(places, breaks, np.nan, axis=1)
        (line,) = axes.plot(*places, ".-" if detail else "-", linewidth=0.8, ms=4, zorder=3)
        if len(parts) <= MOST_NAMES:
            keys[line] = plain_text(tracks.names[number]) if len(tracks.names) > 1 else "smoothed"
    keys[dots] = "fixes"
    for row in parts[0] if detail else ():
        (patch,) = axes.fill(*scale * on_map(_outline(result, row)), "C0", alpha=0.1)
    keys |= {patch: "95% regions"} if detail else {}
    where = {"loc": "upper center", "bbox_to_anchor": (0.5, -0.16), "frameon": False}
    axes.legend(keys, keys.values(), fontsize="x-small", ncols=3, **where)
    lon, lat = degrees(centre)
    origin = f"{abs(lat):.4g}°{'NS'[int(lat < 0)]} {abs(lon):.5g}°{'EW'[int(lon < 0)]}"
    axes.set_aspect(1, adjustable="datalim")
    axes.set(xlabel=f"east of {origin} ({plain_text(unit)})", ylabel=f"north ({plain_text(unit)})")
    some = f"The first {len(parts)} tracks" if len(parts) == MOST_TRACKS else "Smoothed tracks"
    axes.set_title(f"{len(parts[0])} places in the middle of a track" if detail else some)


def draw_error(result: Smoothed, axes: Axes) -> None:
    tracks = result.tracks
    factor, unit = tracks.natural_unit(float(result.error.max()))
    clock = tracks.clock if tracks.epoch is None else None
    origin, scale, time_unit = clock or (0, 1, tracks.time_unit)
    for rows in _rows(result):
        times = origin + scale * result.times[rows]
        axes.plot(times, factor * result.error[rows], ".-", linewidth=0.3, ms=1.5)
    since = "" if tracks.epoch is None else f" since {np.datetime_as_string(tracks.epoch, 'm')}"
    axes.set(xlabel=f"time ({plain_text(time_unit)}){since}", ylim=(0, None))
    axes.set(ylabel=f"standard deviation ({plain_text(unit)})", title="Error of the smoothed place")


def _rows(result: Smoothed) -> list[np.ndarray]:
    """The rows of each track that is drawn, in the order of time, thinned to limit the total."""
    order = np.lexsort((result.times, result.track))
    ends = np.flatnonzero(np.diff(result.track[order])) + 1
    parts = np.split(order, ends[:MOST_TRACKS])[:MOST_TRACKS]
    stride = -(-sum(map(len, parts)) // MOST_POINTS)
    return [rows[::stride] for rows in parts]


def _outline(result: Smoothed, row: int) -> np.ndarray:
    """Points round the 95% region of one row."""
    angle = np.linspace(0, 2 * np.pi, 49)
    axes = np.minimum(REGION * result.ellipse[row, :2] / result.tracks.radius, 3)
    bearing = np.full(len(angle), np.radians(90 - result.ellipse[row, 2]))
    offsets = rotate(axes * np.stack([np.cos(angle), np.sin(angle)], 1), bearing)
    return exp_map(np.tile(result.points[row], (len(angle), 1)), offsets)
