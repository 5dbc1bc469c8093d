"""The most likely path through noisy fixes on the unit sphere, and the covariance about it."""

import numpy as np

from spherejax.tracks.data import Tracks, track_edges
from spherejax.tracks.path.chain import Chain
from spherejax.tracks.path.errors import student_weights, student_widening
from spherejax.tracks.path.frames import (
    Development,
    diagonal,
    exp_map,
    heading,
    log_map,
    rotate,
    trace,
    transport_angle,
)
from spherejax.tracks.path.kernel import stiffness
from spherejax.tracks.smoothing.bridges import bridge

_MOST_ROUNDS = 100
_CONVERGED = 0.01  # of a position's standard deviation


class Posterior:
    """The Kalman smoother, linearised about a path with the pull of the exact kernel.

    Args:
        tracks: the fixes.
        rates: 2D/R² of each track.
        errors: the covariance of each fix, in its own frame.
        path: a point for each fix.
    """

    def __init__(
        self, tracks: Tracks, rates: np.ndarray, errors: np.ndarray, path: np.ndarray
    ) -> None:
        self._tracks, self._rates, self.path = tracks, rates, path
        self._unrolled = unrolled = Development.of(path, tracks.track)
        self._offsets = rotate(log_map(path, tracks.points), unrolled.angle)
        tau = np.r_[rates[tracks.track], 0] * unrolled.differences(tracks.time)
        self._chain = Chain(
            unrolled.steps + unrolled.differences(self._offsets),
            unrolled.linked,
            1 / stiffness(np.hypot(*unrolled.steps.T), tau),
            rotate(errors, unrolled.angle + transport_angle(tracks.points, path)),
        )
        self._covariance = self._chain.covariance()

    @classmethod
    def most_likely(
        cls, tracks: Tracks, rates: np.ndarray, errors: np.ndarray, heavy_tails: bool
    ) -> tuple["Posterior", np.ndarray]:
        """Find the most likely path by Gauss-Newton. Also return the factors for t errors."""
        path, weights = tracks.points, np.ones(len(errors))
        for _ in range(_MOST_ROUNDS):
            self = cls(tracks, rates, errors / weights[:, None, None], path)
            move = self._offsets - self._chain.residuals()
            if ((move**2).sum(1) <= _CONVERGED**2 * trace(self._covariance) + 1e-28).all():
                break
            path = exp_map(path, rotate(move, -self._unrolled.angle))
            if heavy_tails:
                weights = student_weights(self._chain, weights)
        return self, student_widening(self._chain, weights) if heavy_tails else weights

    def at(self, track: np.ndarray, time: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The most likely point of each track at each time, and the covariance in its frame."""
        first, last = self._neighbours(track, time)
        times, between = self._tracks.time, last > first
        before = self._rates[track] * abs(time - times[first])
        after = np.where(between, self._rates[track] * (times[last] - time), np.inf)
        step = self._unrolled.steps[last] * between[:, None]
        share, along, across = bridge(np.hypot(*step.T), before, after)
        share = share[:, None, None]
        tau = self._chain.tau[last]
        of_step = diagonal(tau, tau) - tau[:, None, None] ** 2 * self._chain.step_precision[last]
        # This is the covariance of the point on the line between the uncertain ends.
        covariance = (1 - share) * self._covariance[first] + share * self._covariance[last]
        covariance += rotate(diagonal(along, across), heading(step)) - share * (1 - share) * of_step
        start, angle = self.path[first], self._unrolled.angle[first]
        points = exp_map(start, rotate(share[:, 0] * step, -angle))
        return points, rotate(covariance, transport_angle(start, points) - angle)

    def _neighbours(self, track: np.ndarray, time: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The fixes before and after each time. Outside its track, both are the nearest."""
        tracks = self._tracks
        # NumPy orders complex numbers by their real part first, so this searches within each track.
        later = np.searchsorted(tracks.track + 1j * tracks.time, track + 1j * time, "right")
        starts = track_edges(tracks)
        low, high = starts[track], starts[track + 1] - 1
        return (later - 1).clip(low, high), later.clip(low, high)
