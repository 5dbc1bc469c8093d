"""95% intervals for a fitted tensor, its principal values and its axes."""

from typing import NamedTuple

import numpy as np

from spherejax.tracks.rotation.likelihood import COLUMNS, ROWS, congruence

_Z = 1.959964
_CIRCLE = 5.991  # the 95% point of χ² with two degrees of freedom
_DISTINCT = 10.6  # its 99.5% point
_ENTRY = np.array([[0, 5, 4], [5, 1, 3], [4, 3, 2]])  # the coordinate of each entry of a tensor


class Principal(NamedTuple):
    """A tensor in its principal frame."""

    values: np.ndarray  # rising
    axes: np.ndarray  # a column each, right-handed
    covariance: np.ndarray  # of the six Dᵢⱼ/√(dᵢ·dⱼ)

    @classmethod
    def of(cls, factor: np.ndarray, covariance: np.ndarray) -> "Principal":
        axes, roots = (a[..., ::-1] for a in np.linalg.svd(factor)[:2])
        axes = axes * np.sign(axes[abs(axes).argmax(0), range(3)])
        axes[:, 1] *= np.sign(np.linalg.det(axes))
        change = congruence((axes / roots).T @ factor)
        return cls(roots**2, axes, change @ covariance @ change.T)

    @property
    def tensor(self) -> np.ndarray:
        tensor = (self.axes * self.values) @ self.axes.T
        return (tensor + tensor.T) / 2

    def tensor_interval(self) -> np.ndarray:
        """Diagonal entries are positive, so their intervals are symmetric in the logarithm."""
        change = congruence(self.axes * np.sqrt(self.values))
        reach = np.sqrt(np.diag(change @ self.covariance @ change.T))[:, None] * [-_Z, _Z]
        entries = self.tensor[ROWS, COLUMNS, None]
        limits = entries + reach
        limits[:3] = entries[:3] * _exp(reach[:3] / entries[:3])
        return limits[_ENTRY]

    def ties(self) -> np.ndarray:
        """For each pair of principal values, whether the data allow them to be equal."""
        tied = np.eye(3, dtype=bool)
        for i, j in (0, 1), (1, 2):
            # Equality is two conditions: no gap, and no off-diagonal entry.
            contrast = np.eye(6)[j] - np.eye(6)[i], np.eye(6)[_ENTRY[i, j]]
            precision = np.linalg.inv(contrast @ self.covariance @ np.transpose(contrast))
            gap = np.log(self.values[j] / self.values[i])
            tied[i, j] = tied[j, i] = gap**2 * precision[0, 0] < _DISTINCT
        return tied @ tied

    def value_intervals(self) -> np.ndarray:
        """Wald intervals of the logarithms, widened where principal values may be equal.

        Noise pushes sorted eigenvalues apart, but leaves their mean alone. A value is at least the
        mean of itself and those below it, so its lower limit is taken from such means too, and
        its upper limit likewise.
        """
        tied, variances = self.ties(), np.diag(self.covariance)
        gaps = np.where(tied, np.inf, self.values[:, None] - self.values)
        # These are the biases of second order, which matter for a few dozen steps.
        bias = (variances[_ENTRY] * self.values / gaps).sum(1) - variances[:3] / 2
        logs = np.log(self.values) - np.clip(bias, -0.5, 0.5)
        limits = np.tile([np.inf, -np.inf], (3, 1))
        for i, j in zip(*np.nonzero(np.triu(tied)), strict=True):
            group = slice(i, j + 1)
            mean, reach = logs[group].mean(), _Z * np.sqrt(self.covariance[group, group].mean())
            limits[j, 0] = min(limits[j, 0], mean - reach)
            limits[i, 1] = max(limits[i, 1], mean + reach)
        return _exp(limits)

    def axis_errors(self) -> np.ndarray:
        """The half-angle of a 95% cone about each axis, or π/2 if it is undetermined."""
        errors = np.full(3, np.pi / 2)
        for i in np.flatnonzero(self.ties().sum(1) == 1):
            others = np.delete(np.arange(3), i)
            own, rest, entries = self.values[i], self.values[others], _ENTRY[i, others]
            tilts = np.sqrt(own * rest) / (own - rest)
            covariance = self.covariance[np.ix_(entries, entries)] * np.outer(tilts, tilts)
            minor, major = np.linalg.eigvalsh(covariance)
            # This is exact for a line and for a circle, and slightly wide between them.
            radius = np.sqrt(_Z**2 * major + (_CIRCLE - _Z**2) * minor)
            if radius < 0.5:
                errors[i] = np.arcsin(2 * radius) / 2
        return errors


def _exp(logarithm: np.ndarray) -> np.ndarray:
    with np.errstate(over="ignore"):
        return np.exp(logarithm)
