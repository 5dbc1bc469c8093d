"""The likelihood of D and the errors, with the hidden path integrated out.

It is that of the Gaussian `Chain` of the unrolled tracks, times the ratio of the exact kernel to
the Gaussian for each step. That is exact for short steps with any errors, and for precise fixes
with any steps. The parameters are the rate 2D/R² and the coefficients of `ErrorGroups`.
"""

from functools import cached_property

import numpy as np

from spherejax.tracks.data import Tracks
from spherejax.tracks.path.chain import Chain
from spherejax.tracks.path.errors import ErrorGroups
from spherejax.tracks.path.frames import Development, apply, rotate, trace
from spherejax.tracks.path.kernel import log_density, relative_information


class Unrolled:
    """The `kept` fixes and their errors in the plane. Fixes of one `owner` share a rate."""

    def __init__(
        self, tracks: Tracks, groups: ErrorGroups, owner: np.ndarray, kept: np.ndarray
    ) -> None:
        self.plane = Development.of(tracks.points[kept], tracks.track[kept])
        self.elapsed = self.plane.differences(tracks.time[kept])
        self.theta = np.hypot(*self.plane.steps.T)
        self.group, self.shapes = groups.group[kept], rotate(groups.shapes[kept], self.plane.angle)
        self.owner = np.r_[owner[kept], 0]  # of each row of steps
        self.n_steps = self.total(self.plane.linked).astype(int)

    def total(self, of_steps: np.ndarray) -> np.ndarray:
        """Sum over the steps of each owner."""
        return np.bincount(self.owner, of_steps)


class Likelihood:
    """The likelihood and its derivatives at a `value`: the rate, then the coefficients."""

    def __init__(
        self,
        data: Unrolled,
        value: np.ndarray,
        weights: np.ndarray,
        rates: np.ndarray | None = None,
    ) -> None:
        """`rates` gives each owner a rate of its own, in place of `value[0]`."""
        self.data, self.value, self.weights = data, value, weights
        self._shapes = data.shapes / weights[:, None, None]
        tau = (value[0] if rates is None else rates[data.owner]) * data.elapsed
        errors = value[1:][data.group, None, None] * self._shapes
        self.chain = Chain(data.plane.steps, data.plane.linked, tau, errors)
        total, linked = trace(self.chain.blocks) / 2, self.chain.linked
        exact, slope = log_density(data.theta, total)
        energy = data.theta**2 / (2 * total)
        self.terms = self.chain.log_likelihood()
        self.terms += (exact + energy + np.log(2 * np.pi * total)) * linked
        self._slope = (slope - (energy - 1) / total) * linked
        self._curved = np.sqrt(relative_information(total))

    @cached_property
    def rate_scores(self) -> np.ndarray:
        """Each step's term in the derivative of the log likelihood by the rate."""
        squares = (self.chain.step_weights**2).sum(1) - trace(self.chain.step_precision)
        return self.data.elapsed * (squares / 2 + self._slope)

    @cached_property
    def rate_direction(self) -> np.ndarray:
        """∂C/∂rate·C⁻¹ times the steps. Half its square in C⁻¹ is the average information."""
        return (self.data.elapsed * self._curved)[:, None] * self.chain.step_weights

    def scores(self, block: np.ndarray) -> np.ndarray:
        """The gradient, with a column for each block of fixes."""
        pull, count = self.chain.fix_weights, block.max() + 1
        squares = (pull * apply(self._shapes, pull)).sum(1)
        squares -= (self.chain.fix_precision * self._shapes).sum((1, 2))
        terms = (squares + trace(self._shapes) * (self._slope[:-1] + self._slope[1:])) / 2
        errors = np.bincount(self.data.group * count + block, terms, (len(self.value) - 1) * count)
        return np.vstack([np.bincount(block, self.rate_scores[:-1]), errors.reshape(-1, count)])

    def information(self) -> np.ndarray:
        at_fixes = np.zeros((len(self.weights), 2, len(self.value)))
        pull = apply(self._shapes, self.chain.fix_weights)
        at_fixes[np.arange(len(pull)), :, self.data.group + 1] = pull
        directions = self.data.plane.differences(at_fixes) * self._curved[:, None, None]
        directions[..., 0] = self.rate_direction
        return np.tensordot(directions, self.chain.solve(directions), ([0, 1], [0, 1])) / 2

    def cross_information(self) -> np.ndarray:
        """The information between each owner's rate and each coefficient of the errors."""
        data, count = self.data, len(self.value) - 1
        solved = self.chain.solve(self.rate_direction) * (self._curved * self.chain.linked)[:, None]
        terms = (-np.diff(solved, axis=0) * apply(self._shapes, self.chain.fix_weights)).sum(1) / 2
        cells = data.owner[:-1] * count + data.group
        return np.bincount(cells, terms, len(data.n_steps) * count).reshape(-1, count)

    def left_out_squares(self) -> np.ndarray:
        """Each fix's squared distance from what the others predict, which is χ² with 2 degrees."""
        return np.asarray((self.chain.fix_weights * self.chain.left_out_residuals()).sum(1))
