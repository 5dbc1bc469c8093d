"""Detecting clocks that were not set or that jump by years.

Fixes are sorted by track, then by time, and times are in seconds.
"""

import numpy as np

_DAY = 86400.0
YEAR = 365.25 * _DAY
ROLLOVER = 1024 * 7 * _DAY  # GPS broadcasts the number of the week in ten bits
LONG_GAP = 300 * _DAY
_UNUSUAL = 100  # times the usual gap
_TOO_SHORT = 0.01  # of the expected square of a step; as many Brownian steps are this short
_LONGEST_UNSET = 30 * _DAY  # a longer series may have begun on such a day by design
_UNSET_BEHIND = 3.5 * YEAR  # after a shorter gap, the series may be a season of field work
# Where the clocks of spreadsheets, computers, GPS receivers and loggers start.
_DEFAULT_DAYS = "0001", "1899-12-30", "1900", "1904", "1970", "1980", "1980-01-06", "2000", "2001"


def unset_fixes(unix: np.ndarray, track: np.ndarray) -> np.ndarray:
    """Mask the short series that start on a clock's default day, years before the other fixes."""
    defaults = np.array(_DEFAULT_DAYS, "datetime64[s]").astype(float)
    starts, ends = _series(track, _long_gaps(unix, track, 0.5))
    first, last = unix[starts], unix[ends]
    unset = (abs(first[:, None] - defaults) < _DAY).any(1) & (last - first < _LONGEST_UNSET)
    resumes = (track[starts[1:]] == track[ends[:-1]]) & (first[1:] - last[:-1] > _UNSET_BEHIND)
    goes_on = np.append(resumes, False)
    is_stopped = (first == last) & (np.median(unix) - last > _UNSET_BEHIND)
    return np.repeat(unset & (goes_on | is_stopped), ends - starts + 1)


def rollovers(time: np.ndarray, track: np.ndarray) -> np.ndarray:
    """How many times 1,024 weeks each fix is behind the last fixes of its track."""
    starts, ends = _series(track, _long_gaps(time, track, 0.5))
    behind = np.zeros(len(starts), int)
    for one in np.flatnonzero(track[starts[1:]] == track[ends[:-1]])[::-1]:
        early, late = time[[starts[one], ends[one]]], time[[starts[one + 1], ends[one + 1]]]
        count = round((late.mean() - early.mean()) / ROLLOVER)
        moved = early + count * ROLLOVER
        if count in (1, 2) and max(moved[0] - late[1], late[0] - moved[1]) < 30 * _DAY:
            behind[one] = count + behind[one + 1]
    return np.repeat(behind, ends - starts + 1)


def pauses(
    points: np.ndarray, time: np.ndarray, track: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Mask the fixes that follow a rare gap of years, and those of them that have hardly moved."""
    long = _long_gaps(time, track, 0.9)
    if not long.any():
        return long, long
    gaps = np.diff(time, prepend=time[0])
    squares = (np.diff(points, axis=0, prepend=points[:1]) ** 2).sum(1)
    usual = (np.diff(track, prepend=-1) == 0) & (gaps > 0) & ~long
    rate = np.median(squares[usual]) / np.median(gaps[usual])
    return long, long & (squares <= _TOO_SHORT * rate * gaps)


def restarts(
    points: np.ndarray, time: np.ndarray, track: np.ndarray, rows: np.ndarray
) -> np.ndarray:
    """Count for each fix how often its track's clock has gone back years, into times it had used.

    Sorting would interleave the two series, so this goes by `rows`, the order in the file.
    """
    listed = np.lexsort((rows, track))
    linked, gaps = np.diff(track[listed]) == 0, np.diff(time[listed])
    back, count = linked & (gaps < -LONG_GAP), np.zeros(len(time), int)
    if not back.any() or (gaps[linked] < 0).mean() > 0.05:
        return count
    steps = np.linalg.norm(np.diff(points[listed], axis=0), axis=1)
    usual = np.quantile(steps[linked], 0.9)
    total = np.cumsum(np.r_[0, back & (steps < 3 * usual)])
    count[listed] = total - total[np.searchsorted(track, track)]
    # Two series of one animal, as from two sensors, agree on where it was.
    crosses = np.flatnonzero((np.diff(count) != 0) & (np.diff(track) == 0))
    is_far = np.linalg.norm(points[crosses + 1] - points[crosses], axis=1) > 3 * usual
    far, total = (np.bincount(track[crosses], w, track[-1] + 1) for w in (is_far, None))
    return count * ((2 * far > total) & (far > 2))[track]


def _long_gaps(time: np.ndarray, track: np.ndarray, quantile: float) -> np.ndarray:
    """Mask the fixes that follow a gap of about a year or more, far above this quantile of gaps."""
    gaps = np.diff(time, prepend=time[0]) * (np.diff(track, prepend=-1) == 0)
    if gaps.max() < LONG_GAP:
        return np.zeros(len(time), bool)
    usual = np.quantile(gaps[gaps > 0], quantile, method="lower")
    return gaps > max(LONG_GAP, _UNUSUAL * usual)


def _series(track: np.ndarray, after_gap: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The first and the last index of each part of a track between such gaps."""
    starts = np.flatnonzero(after_gap | (np.diff(track, prepend=-1) != 0))
    return starts, np.append(starts[1:], len(track)) - 1
