"""Finding the column of track ids from the motion, when its heading does not show it.

Tracks that are wrongly merged jump back and forth, and splitting them by their ids removes the
jumps: wherever the id changes, the last fix with the same id is nearer than the previous fix.
Splitting by another column, such as the quality of a fix, has no such effect.
"""

import numpy as np

from spherejax._core.groups import group_numbers

_MOSTLY = 0.8
_APART = 10  # times the 90th percentile of the steps: a jump from one track to the next
_FURTHER = 2.5  # times the usual step: more than crossing between the zones of a home range takes
_MIN_FIXES = 3  # per track, on average; shorter tracks must lie far apart to be believed


def needs_a_better_id(labels: np.ndarray | None, time: np.ndarray) -> bool:
    """Whether ids are absent, all equal, all different, or often in two positions at one time."""
    if labels is None:
        return True
    track = group_numbers(labels)
    order = np.lexsort((time, track))
    repeats = (np.diff(track[order]) == 0) & (np.diff(time[order]) == 0)
    return bool(track.max() in (0, len(track) - 1) or repeats.sum() > 0.05 * len(track))


def best_column(
    candidates: dict[str, list[str]],
    within: np.ndarray,
    points: np.ndarray,
    time: np.ndarray,
    current: np.ndarray | None = None,
) -> str | None:
    """The candidate that best splits the groups `within`, or None if none beats `current` ids."""
    usable = np.isfinite(points).all(1) & np.isfinite(time)
    if not candidates or usable.sum() < 2 * _MIN_FIXES:
        return None
    points, time, within = points[usable], time[usable], within[usable]
    before, merged = _steps(within, points, time)
    if not merged.any():
        return None
    size, floor = np.linalg.norm(np.ptp(points, axis=0)), np.quantile(merged[merged > 0], 0.01)

    def cost(last: np.ndarray, own: np.ndarray) -> float:
        """The sum of log step lengths. Starting a track costs as much as crossing all the data."""
        return np.log(np.where(last >= 0, own, size) + floor / 100).sum()

    costs: dict[str | None, float] = {None: np.inf}
    is_trusted = False
    if current is not None:
        current = current[usable]
        costs[None] = cost(*(current_steps := _steps(current, points, time)))
        is_trusted = not needs_a_better_id(current, time)
    for name, cells in candidates.items():
        values = group_numbers(cells)[usable]
        track = np.unique(within * len(cells) + values, return_inverse=True)[1]
        changes = (before >= 0) & (track != track[before])
        is_short = _MIN_FIXES * (track.max() + 1) > len(track)
        if not changes.any() or (is_short and is_trusted):
            continue
        last, own = _steps(track, points, time)
        known = last >= 0
        if not own[known].any():
            continue
        at_once = (time == time[before]) & (merged > 0)
        usual, longer = np.quantile(own[known], [0.5, 0.9])
        if is_short and (known.sum() < _MIN_FIXES or np.median(merged[changes]) < _APART * usual):
            continue
        if _marks_outliers(values, known, own, merged):
            continue
        is_near = at_once[changes].mean() < 0.05 and np.median(merged[changes]) < _FURTHER * usual
        if is_near and not _alternate(track, within, before):
            continue
        if (
            current is not None
            and is_trusted
            and not _overrules(track, current, *current_steps, _APART * longer)
        ):
            continue
        # Without ids, a shorter jump counts too, unless a longer wait explains it.
        wait = np.maximum(np.median((time - time[last])[known]), np.finfo(float).tiny)
        excess = _FURTHER * np.minimum(time - time[before], _APART * wait).clip(wait) / wait
        jump = longer * (_APART if is_trusted else excess.clip(max=_APART))
        nearer = np.where(known, (own < merged) | at_once, merged > jump)
        # A track's first fix is weak evidence, as tracks often set out from one place.
        judged = changes & known if (changes & known).sum() >= _MIN_FIXES else changes
        clashes = (known & (time == time[last]) & (own > 0)).mean()
        if _is_significant(nearer[judged], track[judged]) and clashes < 1 - _MOSTLY:
            costs[name] = cost(last, own)
    return min(costs, key=costs.__getitem__)


def _marks_outliers(
    values: np.ndarray, known: np.ndarray, own: np.ndarray, merged: np.ndarray
) -> bool:
    """Whether the fixes with rare values lie apart from each other too, and so form no track."""
    rare = values != np.bincount(values).argmax()
    if not 0 < rare.mean() < 1 - _MOSTLY or not (known & ~rare).any():
        return False
    if not (known & rare).any():
        return True
    apart, usual = np.median(own[known & rare]), np.median(own[known & ~rare])
    return bool(apart > max(_APART * usual, np.median(merged[rare]) / _APART))


def _overrules(
    track: np.ndarray, current: np.ndarray, before: np.ndarray, steps: np.ndarray, jump: float
) -> bool:
    """Whether the current ids only number the fixes of each track, or mix different tracks."""
    if np.unique(track * (current.max() + 1) + current).size > _MOSTLY * track.size:
        return True
    crosses = (before >= 0) & (track != track[before])
    jumps = bool(crosses.any() and np.median(steps[crosses]) > jump)
    return jumps or _alternate(track, current, before)


def _alternate(track: np.ndarray, group: np.ndarray, before: np.ndarray) -> bool:
    """Whether values repeat less often than by chance, as ids of tags that report in turn do."""
    pairs = np.unique(track * (group.max() + 1) + group, return_inverse=True)[1]
    by_chance = ((np.bincount(pairs)[pairs] - 1) / np.bincount(group)[group]).sum()
    repeats = ((before >= 0) & (track == track[before])).sum()
    return bool(repeats < by_chance - 3 * np.sqrt(by_chance))


def _is_significant(nearer: np.ndarray, track: np.ndarray) -> bool:
    """Whether `nearer` holds significantly more than half the time, and in most of the tracks."""
    wins = np.bincount(track, nearer)[track] > np.bincount(track)[track] / 2
    sure = nearer.all() or nearer.mean() > 0.5 + max(1.5 / np.sqrt(nearer.size), 0.1)
    return bool(sure and wins.mean() >= _MOSTLY)


def _steps(
    track: np.ndarray, points: np.ndarray, time: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The index of each fix's predecessor in its track, or −1, and the distance between them."""
    order = np.lexsort((time, track))
    before = np.empty_like(order)
    before[order] = np.where(np.diff(track[order], prepend=-1) == 0, np.roll(order, 1), -1)
    return before, np.linalg.norm(points - points[before], axis=1) * (before >= 0)
