"""Signs that orientations are not Brownian, or are too far apart for the fit."""

import numpy as np

from spherejax.tracks.rotation.likelihood import Maximum
from spherejax.tracks.rotation.steps import Steps

_SIGNIFICANT = 3.6  # standard errors, which one of three axes exceeds once in 1,000 fits


def correlated_steps(steps: Steps, axes: np.ndarray, every: int) -> tuple[np.ndarray, list[str]]:
    """The correlation of successive turns about each axis, and a sentence if it is significant."""
    turns = steps.turns @ axes / np.sqrt(steps.elapsed)[:, None]
    products = (turns[1:] * turns[:-1])[steps.track[1:] == steps.track[:-1]]
    if not products.any(0).all():
        return np.full(3, np.nan), []
    correlation = products.mean(0) / (turns**2).mean(0)
    z = products.sum(0) / np.linalg.norm(products, axis=0)
    if abs(z[worst := abs(z).argmax()]) < _SIGNIFICANT:
        return correlation, []
    cause, bias = ("inertia, drift or blur", "low") if z[worst] > 0 else ("noise or a cage", "high")
    return correlation, [
        f"Successive steps have the correlation {correlation[worst]:+.2g}, as from {cause}, so "
        f"the motion is not Brownian at this frame interval and D_r is too {bias}: thin the "
        f"frames with every={4 * every} or more, until the tensor stops changing."
    ]


def repeated_frames(steps: Steps) -> list[str]:
    lengths = np.linalg.norm(steps.turns, axis=1)
    if (count := np.count_nonzero(lengths < 1e-12 * lengths.mean())) <= 0.002 * len(lengths):
        return []
    return [
        f"In {count:,} of {len(lengths):,} steps the body does not turn at all: if those frames "
        "were filled in with copies, mark them as missing with NaN."
    ]


def has_heavy_tails(maximum: Maximum) -> bool:
    """White's test: under the model, the scores' covariance equals the information."""
    scores = maximum.likelihood.scores
    ratio = np.trace(np.linalg.solve(maximum.information, scores @ scores.T)) / 6
    return bool(ratio > 1.1 + 10 / np.sqrt(scores.shape[1]))


def frames_far_apart(steps: Steps, fastest: float, upper_limit: float) -> list[str]:
    """The shortest quarter of the intervals decides, since long gaps among them do no harm."""
    elapsed = np.quantile(steps.elapsed, 0.25)
    if min(upper_limit, 3 * fastest) * elapsed < 1:
        return []
    return [
        "The frames are too far apart to resolve the fastest axis, about which the body turns by "
        f"{np.sqrt(2 * fastest * elapsed):.2g} rad or more in a step, so the tensor and its "
        "intervals are unreliable: take frames more often."
    ]
