"""Faults of tracks that only their motion shows. Fixes come in the order of track and time."""

import numpy as np

_IMPOSSIBLE = 10  # times the longer steps
_ELSEWHERE = 6  # times the median step
_LONGEST_GAP = 3  # frames in which a branch may go unseen
_MOST_BRANCHES = 1024


def failed_fixes(
    suspect: np.ndarray, places: np.ndarray, time: np.ndarray, track: np.ndarray
) -> np.ndarray:
    """Those of the suspects, such as fixes at 0, 0, that their track cannot have reached."""
    sound, doubted = np.flatnonzero(~suspect), np.flatnonzero(suspect)
    linked = np.diff(track[sound]) == 0
    steps = np.linalg.norm(np.diff(places[sound], axis=0), axis=1) * linked
    if not (doubted.size and steps.any()):
        return np.zeros_like(suspect)
    gaps = np.diff(time[sound])[linked]
    pace = np.median(gaps[gaps > 0]) if gaps.any() else np.inf
    # A quick animal among slow ones is judged by its own steps.
    nearby = np.maximum(np.r_[steps, 0], np.r_[0, steps]).clip(np.quantile(steps[steps > 0], 0.9))
    after, reached = np.searchsorted(sound, doubted), np.zeros(doubted.size, bool)
    for place in (after - 1).clip(0), after.clip(max=sound.size - 1):
        other = sound[place]
        wait = np.sqrt(1 + np.minimum(abs(time[doubted] - time[other]) / pace, 100))
        jump = np.linalg.norm(places[doubted] - places[other], axis=1)
        reached |= (track[other] == track[doubted]) & (jump <= _IMPOSSIBLE * nearby[place] * wait)
    # A track of suspects alone is real if it moves, as one along the equator does.
    moves = (np.diff(track) == 0) & np.diff(places, axis=0).any(1)
    reached |= np.isin(track[doubted], np.setdiff1d(track[1:][moves], track[sound]))
    failed = np.zeros_like(suspect)
    failed[doubted[~reached]] = True
    return failed


def branches(
    places: np.ndarray, time: np.ndarray, track: np.ndarray, rows: np.ndarray
) -> np.ndarray:
    """The branch of each fix, from 1, in a track that divides or merges; elsewhere 0.

    Such a track is at one place at its start or its end, and at several for two frames running.
    `rows` are the places of the fixes in their file.
    """
    opens = (np.diff(track, prepend=-1) != 0) | (np.diff(time, prepend=np.nan) != 0)
    frames = np.flatnonzero(opens)
    sizes, owner = np.diff(frames, append=len(time)), track[frames]
    running = (sizes[1:] > 1) & (sizes[:-1] > 1) & (np.diff(owner) == 0)
    branch = np.zeros(len(time), int)
    for label in np.unique(owner[1:][running]):
        own = slice(*np.searchsorted(owner, [label, label + 1]))
        if 1 in sizes[own][[0, -1]] and sizes[own].max() <= _MOST_BRANCHES:
            fixes = np.arange(*np.searchsorted(track, [label, label + 1]))
            listed = fixes[np.argsort(rows[fixes])]
            runs = _runs(places[listed], time[listed], sizes[own].max())
            if runs is None:
                _link(places, frames[own], sizes[own], branch)
            else:
                branch[listed] = runs
    return branch


def _runs(places: np.ndarray, time: np.ndarray, most_at_once: int) -> np.ndarray | None:
    """The branches, if the file lists one after another: time then goes back between them."""
    goes_back = np.diff(time) <= 0
    if goes_back.sum() > 2 * (most_at_once - 1) or 4 * goes_back.sum() > len(time):
        return None
    # A branch may also be followed by a later one, elsewhere.
    steps = np.linalg.norm(np.diff(places, axis=0), axis=1)
    return np.cumsum(np.r_[1, goes_back | (steps > _ELSEWHERE * np.median(steps[~goes_back]))])


def _link(places: np.ndarray, frames: np.ndarray, sizes: np.ndarray, branch: np.ndarray) -> None:
    """Join each frame's fixes to the nearest ends of branches. A division ends its mother."""
    from scipy.optimize import linear_sum_assignment

    ends: dict[int, tuple[int, int]] = {}  # for each branch, its last row and frame
    count = 0
    for frame, (first, size) in enumerate(zip(frames, sizes, strict=True)):
        alive = [name for name, (_, seen) in ends.items() if frame - seen <= _LONGEST_GAP]
        tips = places[[ends[name][0] for name in alive]]
        squares = ((places[first : first + size, None] - tips) ** 2).sum(2)
        joined = dict(zip(*linear_sum_assignment(squares), strict=True))
        mothers = {squares[fix].argmin() for fix in range(size) if alive and fix not in joined}
        ends = {name: ends[name] for tip, name in enumerate(alive) if tip not in mothers}
        for fix in range(size):
            goes_on = fix in joined and joined[fix] not in mothers
            count += not goes_on
            branch[first + fix] = alive[joined[fix]] if goes_on else count
            ends[branch[first + fix]] = first + fix, frame
