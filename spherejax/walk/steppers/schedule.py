"""The steps of `simulate`: `n_steps` equal ones, of which some may be split into shorter ones.

Records and `run.times` follow the equal steps, so they stay evenly spaced however those are split.
"""

import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from spherejax.spaces.base import Floats
from spherejax.walk.steppers.clock import Clock


class Split(NamedTuple):
    """`n_steps` steps from `start` to `stop`, which are measured in the equal steps.

    It lies within one equal step, or else it splits each of several into the same number of parts.
    """

    start: float
    stop: float
    n_steps: int


class Schedule(NamedTuple):
    n_steps: int  # equal steps in each interval of tau
    splits: tuple[Split, ...] = ()  # in order, and none across the end of an interval
    # The parts that each equal step needs if all are split alike, as they are without `splits`.
    parts: int = 1

    @classmethod
    def from_settings(cls, settings: dict[str, Any]) -> "Schedule":
        splits = tuple(Split(*split) for split in settings.get("splits", ()))
        return cls(settings["steps"], splits, settings.get("parts", 1))

    def settings(self) -> dict[str, Any]:
        """The entries of `Run.settings`, which a checkpoint stores too."""
        split = {"splits": [list(split) for split in self.splits], "parts": self.parts}
        return {"steps": self.n_steps} | (split if self.splits or self.parts > 1 else {})

    def taken(self, equal_steps: np.ndarray | int) -> np.ndarray:
        """The steps that are taken in the time of the first so many equal ones."""
        if not self.splits:
            return np.asarray(equal_steps, np.int64) * self.parts
        edges = [edge for split in self.splits for edge in split[:2]]
        extra = np.cumsum([0, *(count - (stop - start) for start, stop, count in self.splits)])
        more = np.interp(equal_steps, edges, extra.repeat(2)[1:-1])
        return np.asarray(np.rint(equal_steps + more), np.int64)

    def clock(self, tau: Floats) -> Clock:
        """The clock of a schedule that has splits. `tau` must not be traced."""
        ends = self.n_steps * np.arange(tau.size + 1)
        edges = np.union1d(ends, [split[:2] for split in self.splits])
        counts = np.rint(np.diff(edges)).astype(np.int64)
        for start, _, count in self.splits:
            counts[np.searchsorted(edges, start)] = count
        times = np.interp(edges, ends, np.r_[0, np.asarray(tau, float).ravel()])
        return Clock.uneven(times, counts, tau.dtype)


def _on_both_counts(operation: Callable[[Any, Any], Any], is_reflected: bool = False) -> Any:
    def method(self: "SplitSteps", other: object) -> "SplitSteps":
        if not isinstance(other, int | np.integer):
            return NotImplemented
        pairs = (int(self), int(other)), (self.equal, getattr(other, "equal", int(other)))
        return SplitSteps(*(operation(*(pair[::-1] if is_reflected else pair)) for pair in pairs))

    return method


class SplitSteps(int):
    """The `n_steps` of a run that split some of its steps.

    As a plain number it would be too few. So `simulate` recognises it, and splits the steps again.
    Arithmetic acts on `equal` too, so twice this number stands for twice as many equal steps.
    """

    equal: int  # the steps that it stands for if all are split alike

    def __new__(cls, count: int, equal: int = 0) -> "SplitSteps":
        self = super().__new__(cls, count)
        self.equal = equal
        return self

    @property
    def parts(self) -> int:
        return max(-(-self.equal // int(self)), 1)

    __add__ = __radd__ = _on_both_counts(operator.add)
    __mul__ = __rmul__ = _on_both_counts(operator.mul)
    __sub__, __rsub__ = _on_both_counts(operator.sub), _on_both_counts(operator.sub, True)
    __floordiv__, __lshift__ = _on_both_counts(operator.floordiv), _on_both_counts(operator.lshift)

    def __neg__(self) -> "SplitSteps":  # as in -(-n // every) * every
        return SplitSteps(-int(self), -self.equal)


def reported_steps(settings: dict[str, Any]) -> int | None:
    """`Run.n_steps`."""
    if "splits" not in settings:
        return settings.get("steps")
    return SplitSteps(settings["steps"], settings["steps"] * settings["parts"])
