"""Detecting failed fixes and dividing tracks. Fixes are sorted by track, then by time."""

import numpy as np

_MAX_JUMP = 10  # times the 90th percentile of the steps
_BRANCH_JUMP = 6  # times the median step
_LONGEST_GAP = 3  # frames in which a branch may go unseen
_MAX_BRANCHES = 1024


def failed_fixes(
    suspect: np.ndarray, points: np.ndarray, time: np.ndarray, track: np.ndarray
) -> np.ndarray:
    """Mask the suspect fixes, such as those at 0, 0, that are too far from their track."""
    trusted, suspects = np.flatnonzero(~suspect), np.flatnonzero(suspect)
    linked = np.diff(track[trusted]) == 0
    steps = np.linalg.norm(np.diff(points[trusted], axis=0), axis=1) * linked
    if not (suspects.size and steps.any()):
        return np.zeros_like(suspect)
    gaps = np.diff(time[trusted])[linked]
    usual_gap = np.median(gaps[gaps > 0]) if gaps.any() else np.inf
    # A quick animal among slow ones is judged by its own steps.
    nearby = np.maximum(np.r_[steps, 0], np.r_[0, steps]).clip(np.quantile(steps[steps > 0], 0.9))
    after, reached = np.searchsorted(trusted, suspects), np.zeros(suspects.size, bool)
    for place in (after - 1).clip(0), after.clip(max=trusted.size - 1):
        other = trusted[place]
        wait = np.sqrt(1 + np.minimum(abs(time[suspects] - time[other]) / usual_gap, 100))
        shifts = points[suspects] - points[other]
        jump = np.linalg.norm(shifts, axis=1)
        reached |= (track[other] == track[suspects]) & (jump <= _MAX_JUMP * nearby[place] * wait)
    # A track of suspects alone is real if it moves, as one along the equator does.
    moves = (np.diff(track) == 0) & np.diff(points, axis=0).any(1)
    reached |= np.isin(track[suspects], np.setdiff1d(track[1:][moves], track[trusted]))
    failed = np.zeros_like(suspect)
    failed[suspects[~reached]] = True
    return failed


def branches(
    points: np.ndarray, time: np.ndarray, track: np.ndarray, rows: np.ndarray
) -> np.ndarray:
    """Number the branches of each track that divides or merges, from 1. Other fixes get 0.

    Such a track is at one point at its start or its end, and at several in two consecutive frames.
    `rows` are the indices of the fixes in their file.
    """
    opens = (np.diff(track, prepend=-1) != 0) | (np.diff(time, prepend=np.nan) != 0)
    frames = np.flatnonzero(opens)
    sizes, owner = np.diff(frames, append=len(time)), track[frames]
    running = (sizes[1:] > 1) & (sizes[:-1] > 1) & (np.diff(owner) == 0)
    branch = np.zeros(len(time), int)
    for label in np.unique(owner[1:][running]):
        own = slice(*np.searchsorted(owner, [label, label + 1]))
        if 1 in sizes[own][[0, -1]] and sizes[own].max() <= _MAX_BRANCHES:
            fixes = np.arange(*np.searchsorted(track, [label, label + 1]))
            listed = fixes[np.argsort(rows[fixes])]
            runs = _listed_branches(points[listed], time[listed], sizes[own].max())
            if runs is None:
                _link(points, frames[own], sizes[own], branch)
            else:
                branch[listed] = runs
    return branch


def _listed_branches(points: np.ndarray, time: np.ndarray, most_at_once: int) -> np.ndarray | None:
    """The branches if the file lists them in turn, so that time goes back between them, or None."""
    goes_back = np.diff(time) <= 0
    if goes_back.sum() > 2 * (most_at_once - 1) or 4 * goes_back.sum() > len(time):
        return None
    # A branch may also be followed by a later one, elsewhere.
    steps = np.linalg.norm(np.diff(points, axis=0), axis=1)
    return np.cumsum(np.r_[1, goes_back | (steps > _BRANCH_JUMP * np.median(steps[~goes_back]))])


def _link(points: np.ndarray, frames: np.ndarray, sizes: np.ndarray, branch: np.ndarray) -> None:
    """Link each frame's fixes to the nearest branch ends. A division ends the parent branch."""
    from scipy.optimize import linear_sum_assignment

    ends: dict[int, tuple[int, int]] = {}  # for each branch, its last row and frame
    count = 0
    for frame, (first, size) in enumerate(zip(frames, sizes, strict=True)):
        alive = [name for name, (_, seen) in ends.items() if frame - seen <= _LONGEST_GAP]
        tips = points[[ends[name][0] for name in alive]]
        squares = ((points[first : first + size, None] - tips) ** 2).sum(2)
        joined = dict(zip(*linear_sum_assignment(squares), strict=True))
        parents = {squares[fix].argmin() for fix in range(size) if alive and fix not in joined}
        ends = {name: ends[name] for tip, name in enumerate(alive) if tip not in parents}
        for fix in range(size):
            goes_on = fix in joined and joined[fix] not in parents
            count += not goes_on
            branch[first + fix] = alive[joined[fix]] if goes_on else count
            ends[branch[first + fix]] = first + fix, frame
