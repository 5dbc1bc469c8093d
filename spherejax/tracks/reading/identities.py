"""Which column tells the tracks apart, by what it does to the steps.

Merged tracks jump to and fro. A column of ids ends that: where its value changes from one fix to
the next, the last fix with the same value is nearer. The quality of a fix, say, does not.
"""

from typing import Any

import numpy as np

from spherejax._core.groups import group_numbers

_MOSTLY = 0.8
_APART = 10  # times the longer steps: a jump from one track to the next
_FURTHER = 2.5  # times the usual step: more than crossing between the zones of a home range takes
_FEWEST_FIXES = 3  # a track, on average


def needs_a_better_id(labels: np.ndarray | None, time: np.ndarray) -> bool:
    """Whether there are no ids, or they are all alike, all different, or often at two places."""
    if labels is None:
        return True
    track = group_numbers(labels)
    order = np.lexsort((time, track))
    repeats = (np.diff(track[order]) == 0) & (np.diff(time[order]) == 0)
    return bool(track.max() in (0, len(track) - 1) or repeats.sum() > 0.05 * len(track))


def best_column(
    candidates: dict[str, list[str]],
    within: np.ndarray,
    places: np.ndarray,
    time: np.ndarray,
    rival: np.ndarray | None = None,
) -> str | None:
    """The one that best splits the groups `within` into tracks, if any beats the `rival` ids."""
    usable = np.isfinite(places).all(1) & np.isfinite(time)
    if not candidates or usable.sum() < 2 * _FEWEST_FIXES:
        return None
    places, time, within = places[usable], time[usable], within[usable]
    before, merged = _steps(within, places, time)
    if not merged.any():
        return None
    size, floor = np.linalg.norm(np.ptp(places, axis=0)), np.quantile(merged[merged > 0], 0.01)

    def cost(last: np.ndarray, own: np.ndarray) -> float:
        """Short steps are cheap, and a track that starts anew is as dear as the longest."""
        return np.log(np.where(last >= 0, own, size) + floor / 100).sum()

    costs: dict[str | None, float] = {None: np.inf}
    is_trusted = False
    if rival is not None:
        rival = rival[usable]
        costs[None] = cost(*(rival_steps := _steps(rival, places, time)))
        is_trusted = not needs_a_better_id(rival, time)
    for name, cells in candidates.items():
        pairs = within * len(cells) + group_numbers(cells)[usable]
        track = np.unique(pairs, return_inverse=True)[1]
        changes = (before >= 0) & (track != track[before])
        if not changes.any() or _FEWEST_FIXES * (track.max() + 1) > len(track):
            continue
        last, own = _steps(track, places, time)
        known = last >= 0
        if not own[known].any():
            continue
        at_once = (time == time[before]) & (merged > 0)
        usual, longer = np.quantile(own[known], [0.5, 0.9])
        is_near = at_once[changes].mean() < 0.05 and np.median(merged[changes]) < _FURTHER * usual
        if is_near and not _take_turns(track, within, before):
            continue
        if is_trusted and not _overrules(track, rival, *rival_steps, _APART * longer):
            continue
        nearer = np.where(known, (own < merged) | at_once, merged > _APART * longer)
        # A track's first fix is weak evidence, as tracks often set out from one place.
        judged = changes & known if (changes & known).sum() >= _FEWEST_FIXES else changes
        clashes = (known & (time == time[last]) & (own > 0)).mean()
        if _is_the_rule(nearer[judged], track[judged]) and clashes < 1 - _MOSTLY:
            costs[name] = cost(last, own)
    return min(costs, key=costs.__getitem__)


def _overrules(
    track: np.ndarray, rival: Any, before: np.ndarray, steps: np.ndarray, jump: float
) -> bool:
    """Whether the rival ids only number the fixes of each track, or go between the tracks."""
    if np.unique(track * (rival.max() + 1) + rival).size > _MOSTLY * track.size:
        return True
    crosses = (before >= 0) & (track != track[before])
    jumps = bool(crosses.any() and np.median(steps[crosses]) > jump)
    return jumps or _take_turns(track, rival, before)


def _take_turns(track: np.ndarray, group: np.ndarray, before: np.ndarray) -> bool:
    """Whether in its group a value follows itself less often than by chance, unlike a place."""
    pairs = np.unique(track * (group.max() + 1) + group, return_inverse=True)[1]
    by_chance = ((np.bincount(pairs)[pairs] - 1) / np.bincount(group)[group]).sum()
    repeats = ((before >= 0) & (track == track[before])).sum()
    return bool(repeats < by_chance - 3 * np.sqrt(by_chance))


def _is_the_rule(nearer: np.ndarray, track: np.ndarray) -> bool:
    """Beyond chance, which gives at most a half, and not for one value alone, such as "nest"."""
    wins = np.bincount(track, nearer)[track] > np.bincount(track)[track] / 2
    sure = nearer.all() or nearer.mean() > 0.5 + max(1.5 / np.sqrt(nearer.size), 0.1)
    return bool(sure and wins.mean() >= _MOSTLY)


def _steps(
    track: np.ndarray, places: np.ndarray, time: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each fix the one before it in its track, or −1, and the distance to that."""
    order = np.lexsort((time, track))
    before = np.empty_like(order)
    before[order] = np.where(np.diff(track[order], prepend=-1) == 0, np.roll(order, 1), -1)
    return before, np.linalg.norm(places - places[before], axis=1) * (before >= 0)
