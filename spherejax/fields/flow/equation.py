"""The right-hand side of the probability flow, for one event.

An event is an array with a point in each row. The state of the flow is one vector: the event's
coordinates, followed by the change of the log density so far.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from spherejax._core.checks import nan_unless
from spherejax._core.functions import Traced
from spherejax._core.vectors import dot
from spherejax.distribution.points import log_prob
from spherejax.spaces.angles import Angles
from spherejax.spaces.base import TOLERANCE
from spherejax.spaces.isotropic import ConstantCurvature
from spherejax.spaces.rotations import Rotations, quaternion_velocity

_DIRECTIONS_AT_ONCE = 16  # this bounds the memory of the trace
_SECANTS = np.array([-8e-3, -2e-3, 2e-3, 8e-3])  # their lengths, in units of √τ


class Rates(NamedTuple):
    """What the model gives at one state and time."""

    slope: Array  # the derivative of the state in τ
    score: Array
    stiffness: Array  # the largest derivative of the score along one vector of the frame


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Flow:
    """A score model and its prior. Both are traced for events of the user's `shape`."""

    score: Traced
    prior: Traced | None
    space: ConstantCurvature | Angles
    shape: tuple[int, ...] = field(metadata={"static": True})

    def points(self, state: Array) -> Array:
        """The event on the space. The stages of a step lie a little off it."""
        points = self.space._project(self._rows(state))
        return nan_unless(
            self.space._offset(lax.stop_gradient(points))[:, None] < TOLERANCE, points
        )

    def rates(self, state: Array, tau: Array) -> Rates:
        y = self.points(state)
        score, derivative = self._linearised(y, tau)
        count = len(y) * self.space.dim

        def along(index: Array) -> tuple[Array, Array]:
            local = (jnp.arange(count) == index).astype(y.dtype).reshape(len(y), -1)
            direction = local if isinstance(self.space, Angles) else self.space._tangent(y, local)
            change = derivative(self._velocity(y, direction))
            if self.space._tangent_width > self.space.dim:
                # Gauss's formula gives the covariant derivative, and nothing in it cancels.
                change += self.space.curvature * self._inner(y, direction, score)[:, None] * y
            return self._inner(y, direction, change).sum(), self._inner(y, change, change).sum()

        if count <= _DIRECTIONS_AT_ONCE:
            diagonal, squares = jax.vmap(along)(jnp.arange(count))
        else:  # an index past the end gives the zero vector
            blocks = -(-count // _DIRECTIONS_AT_ONCE)
            indices = jnp.arange(blocks * -(-count // blocks)).reshape(blocks, -1)
            diagonal, squares = lax.map(jax.checkpoint(jax.vmap(along)), indices)
        slope = -jnp.append(self._velocity(y, score), diagonal.sum()) / 2
        return Rates(slope, score, jnp.sqrt(lax.stop_gradient(squares).max()))

    def has_false_derivative(self, state: Array, tau: Array) -> Array:
        """Whether autodiff of the score differs from its secants, as after a `stop_gradient`.

        Four secants must agree among themselves, which they do not across a kink or in noise.
        """
        y = self.points(state)
        score, derivative = self._linearised(y, tau)
        local = jnp.cos(jnp.arange(len(y) * self.space.dim, dtype=y.dtype) ** 2).reshape(len(y), -1)
        direction = local if isinstance(self.space, Angles) else self.space._tangent(y, local)
        velocity = self._velocity(y, direction) / jnp.sqrt((local**2).sum(-1).mean())

        def both(length: Array) -> tuple[Array, Array]:
            near = y + length * velocity
            near = near if isinstance(self.space, Angles) else self.space._project(near)
            secant = (self._tangent_score(near, tau) - score) / length
            return secant, secant - derivative(near - y) / length

        secants, errors = jax.vmap(both)(_SECANTS.astype(y.dtype) * jnp.sqrt(tau.clip(max=1)))
        error, scatter = abs(errors.mean(0)).max(), abs(errors - errors.mean(0)).max()
        return (error > 4 * scatter) & (error > 0.02 * abs(secants).max()) & (error * tau > 3e-3)

    def log_density(self, state: Array, tau_max: Array) -> Array:
        """The result, from the state at the end of the flow."""
        return self._log_prior(self.points(state), tau_max) + state[-1]

    def mismatch(self, state: Array, rates: Rates, tau_max: Array) -> Array:
        """The root mean square over the event of the model's score less the prior's."""
        y = self.points(state)
        gap = rates.score - self.space._gradient(y, jax.grad(self._log_prior)(y, tau_max))
        size = jnp.sqrt(self._inner(y, gap, gap).mean())
        if self.prior is None and self.space.curvature >= 0:
            # At a mode the score is 0 however far the model is from uniform.
            return jnp.maximum(size, 2 * abs(rates.slope[-1]) / (len(y) * self.space.dim))
        return size

    def sensitivity(self, state: Array, rates: Rates) -> Array:
        """About how many nats the result changes if the event moves by a unit of length."""
        y = self.points(state)
        return 1 + jnp.sqrt(self._inner(y, rates.score, rates.score).sum() + rates.stiffness)

    def length(self, state: Array, change: Array) -> Array:
        """How far a small change of the state moves the event."""
        y, move = self.points(state), self._rows(change)
        move = self.space._to_tangent(y, move) if isinstance(self.space, Rotations) else move
        return jnp.sqrt(self._inner(y, move, move).sum())

    def spacing(self, state: Array) -> Array:
        """How far rounding can move a point."""
        return jnp.finfo(state.dtype).eps * jnp.maximum(abs(state[:-1]).max(), 1)

    def _rows(self, state: Array) -> Array:
        return state[:-1].reshape(-1, self.space._width)

    def _inner(self, y: Array, a: Array, b: Array) -> Array:
        return dot(a, b) if isinstance(self.space, Angles) else self.space._inner(y, a, b)

    def _velocity(self, y: Array, tangent: Array) -> Array:
        return quaternion_velocity(y, tangent) if isinstance(self.space, Rotations) else tangent

    def _tangent_score(self, y: Array, tau: Array) -> Array:
        score = self.score(y.reshape(self.shape), tau).astype(y.dtype).reshape(len(y), -1)
        return score if isinstance(self.space, Angles) else self.space._exp_part(y, score)

    def _linearised(self, y: Array, tau: Array) -> tuple[Array, Callable[[Array], Array]]:
        """The score as tangent vectors, and its derivative along a change of the coordinates."""
        tangent = partial(self._tangent_score, tau=tau)
        if not self.score.program.has_custom_vjp:
            return jax.linearize(tangent, y)
        # A custom_vjp has no forward mode, but the transpose of its transpose is the same map.
        score, pull_back = jax.vjp(tangent, y)
        push_forward = jax.vjp(lambda cotangent: pull_back(cotangent)[0], score)[1]
        return score, lambda change: push_forward(change)[0]

    def _log_prior(self, y: Array, tau_max: Array) -> Array:
        if self.prior is not None:
            return self.prior(y.reshape(self.shape)).astype(y.dtype).reshape(())
        if self.space.curvature < 0:
            origin = np.eye(1, self.space._width, dtype=y.dtype)
            return log_prob(y, origin, tau_max, space=self.space).sum()
        return jnp.full_like(tau_max, -len(y) * _log_volume(self.space))


def _log_volume(space: ConstantCurvature | Angles) -> float:
    if isinstance(space, Angles):
        return space.dim * math.log(math.tau)
    if isinstance(space, Rotations):
        return math.log(8 * math.pi**2)
    half = (space.dim + 1) / 2
    return math.log(2) + half * math.log(math.pi) - math.lgamma(half)
