"""The times at which a smoothed track is wanted."""

import re
from collections.abc import Mapping
from numbers import Real
from typing import Any

import numpy as np

from spherejax._core.checks import is_traced
from spherejax._core.user_warnings import warn
from spherejax.io.tables.dates import seconds_from_text
from spherejax.tracks.data import SECONDS, Clock, Tracks, track_edges

_MOST_ROWS = 20_000_000


def requested_times(
    tracks: Tracks, at: Any, clock: str | None, notes: list[str]
) -> tuple[np.ndarray, np.ndarray]:
    """The index of a track, and a time like `tracks.time`, for each row of the result."""
    if clock not in (None, "input", "tracks"):
        raise ValueError(f"clock must be 'input' or 'tracks', got {clock!r}")
    if at is None:
        return tracks.track, tracks.time
    if isinstance(at, Mapping):
        numbers = {name: number for number, name in enumerate(tracks.names)}
        if unknown := [name for name in at if str(name) not in numbers]:
            raise ValueError(f"at names the track {unknown[0]!r}, which is not in tracks.names")
        which = [numbers[str(name)] for name in at]
        times = [_as_times(f"at[{name!r}]", at[name], tracks, clock, notes) for name in at]
    else:
        which = list(range(len(tracks.names)))
        times = [_as_times("at", at, tracks, clock, notes)] * len(which)
    counts = [len(some) for some in times]
    if not 0 < sum(counts) <= _MOST_ROWS:
        raise ValueError(
            f"at asks for {sum(counts):,} places, but must ask for 1 to {_MOST_ROWS:,}. "
            "A dict gives each track its own times"
        )
    return np.repeat(which, counts), np.concatenate(times)


def own_times(tracks: Tracks, times: np.ndarray) -> np.ndarray:
    """Times like `tracks.time` as dates in UTC, or else as numbers on the input's clock."""
    if tracks.epoch is not None:
        # A date 100,000 years away still fits in an integer.
        microseconds = np.rint(times * (1e6 * SECONDS[tracks.time_unit])).clip(-4e18, 4e18)
        return np.asarray(tracks.epoch.astype("M8[us]") + microseconds.astype("m8[us]"))
    return tracks.clock.origin + tracks.clock.scale * times if tracks.clock else times


def far_times(tracks: Tracks, track: np.ndarray, time: np.ndarray) -> list[str]:
    """A sentence if some times are further from their track than the track is long."""
    edges = track_edges(tracks)
    first, last = tracks.time[edges[:-1]][track], tracks.time[edges[1:] - 1][track]
    far = abs(time - time.clip(first, last)) > last - first
    if not far.any():
        return []
    row = far.argmax()
    own = own_times(tracks, np.array([time[row], first[row], last[row]]))
    asked, start, end = own.astype("M8[s]") if own.dtype.kind == "M" else (f"{t:.10g}" for t in own)
    return [
        f"Times far from the fixes of their track: {far.sum():,} of {len(far):,}, such as "
        f"{asked} for {tracks.names[track[row]][:60]!r}, which runs from {start} to {end}. Such "
        "places are mere guesses."
    ]


def _as_times(
    name: str, value: Any, tracks: Tracks, clock: str | None, notes: list[str]
) -> np.ndarray:
    if is_traced(value):
        raise TypeError(f"{name} is traced, but tracks are smoothed on the host: call outside jit")
    array = np.atleast_1d(value)
    if array.ndim != 1:
        raise ValueError(f"{name} must be one time or a vector of times, got shape {array.shape}")
    if array.dtype == object and all(isinstance(item, Real) for item in array):
        array = array.astype(float)
    if array.dtype.kind in "MOU":
        if tracks.epoch is None:
            raise TypeError(f"{name} must hold numbers, since these tracks have no dates")
        array = _seconds_since(tracks.epoch, name, array, notes) / SECONDS[tracks.time_unit]
    elif array.dtype.kind not in "iuf":
        raise TypeError(
            f"{name} must hold dates, or numbers like tracks.time, got the type {array.dtype}"
        )
    elif tracks.clock and clock != "tracks":
        converted = (array.astype(float) - tracks.clock.origin) / tracks.clock.scale
        if clock is None:
            _check_clock(name, array, converted, tracks.time, tracks.clock, tracks.time_unit)
        else:
            array = converted
    if not np.isfinite(array).all():
        raise ValueError(f"{name} has a missing time, at index {np.isfinite(array).argmin()}")
    return array.astype(float)


def _check_clock(
    name: str, given: np.ndarray, converted: np.ndarray, fixes: np.ndarray, own: Clock, unit: str
) -> None:
    """Speak up if the times suit the clock of the input at least as well as `tracks.time`."""
    as_given, as_input = (
        ((t >= fixes.min()) & (t <= fixes.max())).sum() for t in (given, converted)
    )
    advice = (
        f"Give clock='input' for the times as you gave them, in {own.unit}, or clock='tracks' for "
        f"tracks.time, which counts {unit} from {own.origin:.14g} {own.unit}"
    )
    if as_input > as_given:
        raise ValueError(f"{name} may be on either of two clocks. {advice}")
    if as_input == as_given > 0:
        warn(f"{name} may be on either of two clocks, and was taken as tracks.time. {advice}")


def _seconds_since(
    epoch: np.datetime64, name: str, dates: np.ndarray, notes: list[str]
) -> np.ndarray:
    second = np.timedelta64(1, "s")
    if dates.dtype.kind == "M":
        return (dates - epoch) / second
    try:
        seconds, first = seconds_from_text(list(map(str, dates)), lambda i: f"{name}[{i}]", notes)
    except ValueError as error:
        raise ValueError(
            re.sub("Give --date-order.*", "Write it as YYYY-MM-DD", str(error))
        ) from None
    return seconds if first is None else seconds + (first - epoch) / second
