"""From the longest step at each time to a schedule: equal steps, and how to split them."""

import math
from itertools import pairwise

import numpy as np

from spherejax.walk.definition import Walk
from spherejax.walk.step_size.profile import Profile
from spherejax.walk.steppers.schedule import Schedule, Split


def schedule_for(walk: Walk, profile: Profile, fewest: int, every: int) -> Schedule:
    """The schedule with the least work, among those whose records are not much sparser than it.

    Its equal steps are at least `fewest`, and a multiple of `every`.
    """
    most = profile.n_steps / walk.tau.size
    fewest = max(fewest, math.ceil(walk.spans.max() / walk.space._longest_step()))
    counts = np.maximum(np.ceil(np.geomspace(most, most / 4, 9)), fewest)
    multiples = sorted({-(-int(count) // every) * every for count in counts}, reverse=True)
    schedules = (split_steps(walk, profile, count) for count in multiples)
    return min(schedules, key=lambda each: int(each.taken(each.n_steps * walk.tau.size)))


def split_steps(walk: Walk, profile: Profile, n_steps: int) -> Schedule:
    """Split `n_steps` equal steps in each interval, so that none is longer than is allowed."""
    assert profile.longest is not None and profile.equal is not None
    splits, ends = [], np.r_[0, np.asarray(walk.tau, float).ravel()]
    for index, (begin, end) in enumerate(pairwise(ends)):
        if end == begin:
            continue
        tau, offset = (end - begin) / n_steps, index * n_steps
        inside = (profile.edges[:-1] < end) & (profile.edges[1:] > begin)
        stops = np.minimum((profile.edges[1:][inside] - begin) / tau, n_steps)
        stops[-1] = n_steps
        start = 0.0
        for stop, rate in _merged(stops, np.maximum(tau / profile.longest[inside], 1)):
            splits += _cut(offset + start, offset + stop, rate)
            start = stop
    needed = tuple(split for split in splits if split.n_steps > split.stop - split.start)
    return Schedule(n_steps, needed, -(-profile.equal // n_steps) if needed else 1)


def _merged(stops: np.ndarray, rates: np.ndarray) -> list[tuple[float, float]]:
    """Join neighbouring stretches where that costs less than the step which a boundary costs.

    Times are measured in equal steps, and a rate is the number of parts that one of those needs.
    """
    merged: list[tuple[float, float]] = []
    for stop, rate in zip(stops.tolist(), rates.tolist(), strict=True):
        if merged:
            start, (middle, before) = merged[-2][0] if merged[1:] else 0, merged[-1]
            higher = max(before, rate)
            if (middle - start) * (higher - before) + (stop - middle) * (higher - rate) < 0.7:
                merged[-1] = stop, higher
                continue
            # A boundary just beside that of an equal step would leave a sliver.
            if abs(middle - round(middle)) * higher < 0.1 and start < round(middle) < stop:
                merged[-1] = float(round(middle)), before
        merged.append((stop, rate))
    return merged


def _cut(start: float, stop: float, rate: float) -> list[Split]:
    """The whole equal steps between two times, and the parts of one on either side."""
    inner = [edge for edge in (math.ceil(start), math.floor(stop)) if start < edge < stop]
    return [
        Split(a, b, round(b - a) * math.ceil(rate) if b - a >= 1 else math.ceil((b - a) * rate))
        for a, b in pairwise(sorted({start, *map(float, inner), stop}))
    ]
