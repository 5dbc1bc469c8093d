"""A test of persistence by the angles between successive steps.

A Brownian track turns by independent, uniform angles, at steps of any length. Position errors make
it turn back more often. So the one-sided test of the mean cosine keeps its level whatever D and the
errors are, and needs neither.
"""

import math
from typing import NamedTuple

import numpy as np

from spherejax._core.groups import places_within
from spherejax.tracks.data import Tracks
from spherejax.tracks.path.frames import Development, heading

# Position errors can hide persistence between successive fixes, so thinned tracks are tested too.
# These normal scores give 1% of false alarms at the first lag, and 0.1% at each of the others.
_Z_SCORES = {1: 2.326, 2: 3.09, 4: 3.09, 8: 3.09}
_POWER_Z_SCORE = 1.282  # for a power of 90%
_LEAST_COSINE = 0.05  # a smaller one changes D by under a tenth
_STRONG_COSINE = 0.6


class Turns(NamedTuple):
    """The turns between successive steps. Their mean cosine is 0 if the motion is Brownian.

    `detectable` is the mean cosine that the test finds in nine cases of ten.
    """

    n_turns: int
    mean_cosine: float
    detectable: float

    @property
    def too_few(self) -> bool:
        """Whether even strong persistence could go unnoticed."""
        return self.detectable > _STRONG_COSINE


def check_turns(tracks: Tracks) -> tuple[Turns, str | None]:
    """The turns at a lag of 1, and a sentence if the tracks are persistent at any lag."""
    place = places_within(np.bincount(tracks.track))
    cosines = {lag: _cosines(tracks, place % lag == 0) for lag in _Z_SCORES}
    count = len(cosines[1])
    # The cosine of a uniform angle has the variance 1/2.
    detectable = (_Z_SCORES[1] + _POWER_Z_SCORE) / math.sqrt(2 * count) if count else math.inf
    mean = float(cosines[1].mean()) if count else math.nan
    turns = Turns(count, mean, min(max(detectable, _LEAST_COSINE), 1.0))
    for lag, values in cosines.items():
        by_chance = _Z_SCORES[lag] * math.sqrt(len(values) / 2)
        if values.sum() > max(by_chance, _LEAST_COSINE * len(values)):
            between = "successive steps" if lag == 1 else f"steps over {lag} fixes"
            return turns, (
                f"The motion is directed or persistent: the angle between {between} has a mean "
                f"cosine of {values.mean():.2f} in {len(values):,} turns, where Brownian motion "
                "has 0."
            )
    return turns, None


def _cosines(tracks: Tracks, kept: np.ndarray) -> np.ndarray:
    """The cosine of each turn between two steps of the kept fixes. A step of no length has none."""
    steps = Development.of(tracks.points[kept], tracks.track[kept]).steps
    moves = steps.any(1)
    return np.cos(np.diff(heading(steps)))[moves[1:] & moves[:-1]]
