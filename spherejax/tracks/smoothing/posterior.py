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
from spherejax.tracks.smoothing.bridges import bridge_mode, bridge_variances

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

    def points(self, track: np.ndarray, time: np.ndarray) -> np.ndarray:
        """The most likely point of each track at each time."""
        first, _, step, bridge = self._bridges(track, time)
        return self._moved(first, bridge_mode(*bridge)[:, None] * step)

    def covariances(self, track: np.ndarray, time: np.ndarray) -> np.ndarray:
        """The covariance about each of those points, in its frame."""
        first, last, step, bridge = self._bridges(track, time)
        share = bridge_mode(*bridge)
        of_bridge = rotate(diagonal(*bridge_variances(*bridge, share)), heading(step))
        turn = transport_angle(self.path[first], self._moved(first, share[:, None] * step))
        share, tau = share[:, None, None], self._chain.tau[last]
        of_step = diagonal(tau, tau) - tau[:, None, None] ** 2 * self._chain.step_precision[last]
        # This is the covariance of the point on the line between the uncertain ends.
        covariance = (1 - share) * self._covariance[first] + share * self._covariance[last]
        covariance += of_bridge - share * (1 - share) * of_step
        return rotate(covariance, turn - self._unrolled.angle[first])

    def _moved(self, fix: np.ndarray, step: np.ndarray) -> np.ndarray:
        """The path at these fixes, moved by steps that are given in the plane."""
        return exp_map(self.path[fix], rotate(step, -self._unrolled.angle[fix]))

    def _bridges(
        self, track: np.ndarray, time: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray, tuple[np.ndarray, np.ndarray, np.ndarray]]:
        """The fixes round each time, the step between them, and its length and the τ to each."""
        first, last = self._neighbours(track, time)
        times, between = self._tracks.time, last > first
        before = self._rates[track] * abs(time - times[first])
        after = np.where(between, self._rates[track] * (times[last] - time), np.inf)
        step = self._unrolled.steps[last] * between[:, None]
        return first, last, step, (np.hypot(*step.T), before, after)

    def _neighbours(self, track: np.ndarray, time: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The fixes before and after each time. Outside its track, both are the nearest."""
        tracks = self._tracks
        # NumPy orders complex numbers by their real part first, so this searches within each track.
        later = np.searchsorted(tracks.track + 1j * tracks.time, track + 1j * time, "right")
        starts = track_edges(tracks)
        low, high = starts[track], starts[track + 1] - 1
        return (later - 1).clip(low, high), later.clip(low, high)
