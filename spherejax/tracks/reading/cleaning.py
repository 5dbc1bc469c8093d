"""Sorting the fixes, dropping the unusable ones, and recording what was dropped and why."""

from collections import Counter
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from spherejax._core.groups import group_numbers
from spherejax.tracks.data import Tracks, named_rows
from spherejax.tracks.reading import clocks
from spherejax.tracks.reading.fixes import Fixes, tangent_ellipses
from spherejax.tracks.reading.repairs import branches, failed_fixes

_NO_TRACK = frozenset({"", "none", "nan", "na", "n/a", "null", "<na>"})
_SOME_CLASHES, _MANY_CLASHES = 0.05, 0.3


class Cleaner:
    """Holds all the fixes, and in `rows` the indices of those that are still in use.

    `seconds` is the length of the unit of time, if it is known.
    """

    def __init__(self, points: np.ndarray, fixes: Fixes, seconds: float | None) -> None:
        count, time, labels, lines = len(points), fixes.time, fixes.labels, fixes.lines
        self._given, self._seconds = fixes, seconds
        self._epoch, self._clock = fixes.epoch, fixes.clock
        self._names, self._track = _labels(np.zeros(count, int) if labels is None else labels)
        for name, array in {"time": time, "track": self._track}.items():
            if array.shape != (count,):
                raise ValueError(
                    f"{name} must have one entry a fix ({count}), got shape {array.shape}"
                )
        # Trackers give −1 to all the spots that they could not link.
        unlinked = np.isin(self._track, np.flatnonzero(self._names == "-1"))
        if np.unique(time[unlinked]).size < unlinked.sum():
            self._track[unlinked] = -1
        self._points, self._time, self._labelled = points, time.copy(), labels is not None
        self._lines: np.ndarray = np.arange(count) if lines is None else lines
        self.rows, self._dropped, self.notes = np.arange(count), Counter[str](), list[str]()

    def clean(self, coordinates: np.ndarray, suspects: list[np.ndarray], divides: bool) -> None:
        """Sort and filter `rows`.

        Each of `suspects` masks fixes whose coordinates may be a receiver's code for a failure.
        `divides` says that a track may split into branches, as that of a dividing cell does.
        """
        track, time = self._track, self._time
        self._drop("no coordinates", ~np.isfinite(coordinates).all(1))
        self._drop("no time", ~np.isfinite(time[self.rows]))
        self._drop("no track id", track[self.rows] < 0)
        self._sort(coordinates)
        self._drop_failed(suspects)
        if self._seconds and len(self.rows) and self._mend_clocks(self._seconds):
            self._sort(coordinates)
        self._drop(
            "repeated time",
            self._repeated() & ~np.diff(coordinates[self.rows], axis=0, prepend=np.nan).any(1),
        )
        if divides and len(self.rows):
            self._split_branches()
        self._drop_clashes()
        self._drop("alone in its track", np.bincount(track[self.rows])[track[self.rows]] < 2)
        if not len(self.rows):
            reasons = ", ".join(f"{why}: {n:,}" for why, n in (+self._dropped).items()) or "no rows"
            raise ValueError(
                f"no track has two usable fixes ({reasons}). Check --track and --time; "
                "--track none takes all rows as one track"
            )

    def tracks(self, radius: float, center: Any, length_unit: str, time_unit: str) -> Tracks:
        used, track = np.unique(self._track[self.rows], return_inverse=True)
        fixes = self._points[self.rows], self._time[self.rows], track, self._names[used]
        findings = dict(+self._dropped), tuple(self.notes)
        tracks = Tracks(*fixes, radius, center, length_unit, time_unit, *findings)
        given, rows = self._given, self.rows
        error = None if given.error is None else given.error[rows]
        quality = None if given.quality is None else given.quality[rows]
        if center is not None:
            outward = tracks.points - center
            tracks = replace(tracks, points=outward / np.linalg.norm(outward, axis=1)[:, None])
        if given.axis_error is not None:
            error = tangent_ellipses(given.axis_error[rows], tracks.points)
        return replace(
            tracks,
            lines=self._lines[rows],
            row_name=given.row_name,
            epoch=self._epoch,
            clock=self._clock if self._clock and self._clock[:2] != (0, 1) else None,
            error=None if error is None or np.isnan(error).all() else error,
            quality=None if quality is None or not any(quality) else quality,
        )

    def _drop(self, reason: str, bad: np.ndarray) -> None:
        self._dropped[reason] += int(bad.sum())
        self.rows = self.rows[~bad]

    def _fixes(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        return self._points[self.rows], self._time[self.rows], self._track[self.rows]

    def _repeated(self) -> np.ndarray:
        track, time = self._track[self.rows], self._time[self.rows]
        return (np.diff(track, prepend=-1) == 0) & (np.diff(time, prepend=0) == 0)

    def _where(self, rows: np.ndarray) -> str:
        return named_rows(np.sort(self._lines[rows]), self._given.row_name)

    def _sort(self, coordinates: np.ndarray) -> None:
        self.rows = self.rows[np.lexsort((self._time[self.rows], self._track[self.rows]))]
        # Ties go by position, so that the order of the rows cannot change which one is kept.
        self._sort_ties(lambda rows: (self._given.imprecision(rows), *coordinates[rows].T))

    def _sort_ties(self, keys: Callable[[np.ndarray], tuple[np.ndarray, ...]]) -> None:
        """Order the fixes that share a track and a time, by keys as `np.lexsort` takes them."""
        repeated = self._repeated()
        ties = self.rows[tied := repeated | np.roll(repeated, -1)]
        self.rows[tied] = ties[np.lexsort((*keys(ties), self._time[ties], self._track[ties]))]

    def _drop_failed(self, suspects: list[np.ndarray]) -> None:
        before = self.rows
        for suspect in suspects:
            if suspect[self.rows].any():
                self._drop("impossible fix", failed_fixes(suspect[self.rows], *self._fixes()))
        if len(self.rows) < len(before):
            where = self._where(np.setdiff1d(before, self.rows))
            self.notes.append(
                f"Failed fixes, at 0 or a pole and far from their track, were dropped: {where}."
            )

    def _mend_clocks(self, seconds: float) -> bool:
        """Drop, move or split off the fixes that a clock misdated. Say whether there were any."""
        if np.ptp(self._time[self.rows]) * seconds < clocks.LONG_GAP:
            return False
        noted = len(self.notes)
        if self._epoch is not None:
            self._drop_unset(self._epoch, seconds)
        self._undo_rollovers(seconds)
        self._split_at_jumps(seconds)
        if len(self.notes) == noted:
            return False
        if self._epoch is not None:
            start = self._time[self.rows].min()
            self._time -= start
            self._epoch = self._epoch + np.timedelta64(round(start * seconds * 1e6), "us")
            if clock := self._clock:
                self._clock = clock._replace(origin=float(clock.origin + clock.scale * start))
        return True

    def _drop_unset(self, epoch: np.datetime64, seconds: float) -> None:
        _, time, track = self._fixes()
        unix = time * seconds + (epoch - np.datetime64(0, "s")) / np.timedelta64(1, "s")
        unset = clocks.unset_fixes(unix, track)
        if unset.any() and not unset.all():
            day = np.datetime64(round(unix[unset].min()), "s").astype("datetime64[D]")
            self.notes.append(
                f"Fixes dated from {day}, years before the others, come from a clock that was not "
                f"set, and were dropped: {self._where(self.rows[unset])}."
            )
            self._drop("clock not set", unset)

    def _undo_rollovers(self, seconds: float) -> None:
        _, time, track = self._fixes()
        behind = clocks.rollovers(time * seconds, track)
        if behind.any():
            self.notes.append(
                "The clock jumps by 1,024 weeks, as at a GPS week rollover. The earlier dates were "
                f"moved forward to join their tracks: {self._where(self.rows[behind > 0])}."
            )
            self._time[self.rows] += behind * clocks.ROLLOVER / seconds
            self.rows = self.rows[np.lexsort((self._time[self.rows], track))]

    def _split_at_jumps(self, seconds: float) -> None:
        points, time, track = self._fixes()
        if (count := clocks.restarts(points, time * seconds, track, self.rows)).any():
            listed = np.lexsort((self.rows, track))
            where = self._where(self.rows[listed[np.diff(count[listed], prepend=0) > 0]])
            self.notes.append(f"The clock goes back by years, so tracks were split: {where}.")
            self._split(np.isin(track, track[count > 0]) * (count + 1))
            points, time, track = self._fixes()
        long, jumps = clocks.pauses(points, time * seconds, track)
        years = np.diff(time, prepend=0) * seconds / clocks.YEAR
        if (kept := long & ~jumps).any():
            self.notes.append(
                f"Gaps of up to {years[kept].max():.1f} years were taken to be real, so check the "
                f"clock: before {self._where(self.rows[kept])}."
            )
        if jumps.any():
            self.notes.append(
                f"The clock jumps by up to {years[jumps].max():.1f} years while the position "
                "hardly changes, so tracks were split: between "
                f"{self._where(self.rows[np.roll(jumps, -1)])} and {self._where(self.rows[jumps])}."
            )
            part = np.cumsum(jumps)
            part += 1 - part[np.searchsorted(track, track)]
            self._split(np.isin(track, track[jumps]) * part)

    def _split_branches(self) -> None:
        branch = branches(*self._fixes(), self.rows)
        if branch.any():
            count = np.unique(self._track[self.rows[branch > 0]]).size
            self.notes.append(
                f"Tracks that divide or merge: {count:,}. Each branch, such as "
                f"{self._split(branch)[:60]!r}, is a track of its own."
            )

    def _split(self, part: np.ndarray) -> str:
        """Make a track of each part above 0, and return the name of the first."""
        span = part.max() + 1
        pairs, track = np.unique(self._track[self.rows] * span + part, return_inverse=True)
        old, part = np.divmod(pairs, span)
        names = [f"{n}/{p}" if p else n for n, p in zip(self._names[old], part, strict=True)]
        self._names, self._track[self.rows] = np.array(names, object), track
        self.rows = self.rows[np.argsort(track, kind="stable")]
        return str(names[(part > 0).argmax()])

    def _drop_clashes(self) -> None:
        self._sort_ties(lambda rows: (self._given.imprecision(rows),))
        clashes = self._repeated()
        if (share := clashes.sum() / max(len(self.rows), 1)) > _SOME_CLASHES:
            warning = (
                f"{share:.0%} of the fixes repeat a time of their track at another place: check "
                "that --track tells the tracks apart, and that --time has the time of day"
            )
            if share > _MANY_CLASHES and not self._labelled:
                raise ValueError(warning)
            self.notes.append(warning + ".")
        self._drop("repeated time", clashes)


def _labels(track: Any) -> tuple[np.ndarray, np.ndarray]:
    """The sorted names, and each fix's index into them, or −1 where it has none."""
    labels = np.asarray(track)
    if labels.dtype.kind in "iuf":
        unique, index = np.unique(labels, return_inverse=True)
        texts = [str(label).removesuffix(".0") for label in unique]
    else:
        written = [*map(str, labels.flat)]
        texts, index = list(dict.fromkeys(written)), group_numbers(written)
    names = sorted(
        (text for text in texts if text.lower() not in _NO_TRACK),
        key=lambda name: (name.zfill(20) if name.isdigit() else name, name),
    )
    rank = {name: place for place, name in enumerate(names)}
    ranks = np.array([rank.get(text, -1) for text in texts], int)
    return np.array(names, object), ranks[index].reshape(labels.shape)
