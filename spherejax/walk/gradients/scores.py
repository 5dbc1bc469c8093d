"""Derivatives of the log density of a random move, read from the move's own table.

A table is an inverse CDF, so the density between two of its quantiles is the probability between
them over their distance. That serves every propagator and every space alike.
"""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from spherejax._core import components
from spherejax._core.random_words import WORD
from spherejax.spaces.geodesic import Geodesic
from spherejax.spaces.geometry import Geometry, Position
from spherejax.spaces.radial import log_sinc
from spherejax.walk.steppers.moves import RandomMove
from spherejax.walk.steppers.noise import Noise, Stream

_ODDS = math.exp(0.15)  # between neighbouring quantiles; the scores are then right to 0.1%
_RESOLVED = 1000  # units in the last place that must lie between two quantiles


class Scores(NamedTuple):
    """For the kernel k(θ), which is a density per unit volume, at the length θ that was drawn."""

    decay: Array  # −d log k / dθ, which is θ/τ for a Gaussian
    log_density: Array  # it has the derivatives of log k at fixed θ, but not its value


def scores(
    move: RandomMove, geometry: Geometry, position: Position, noise: Noise, tau: Array
) -> Scores:
    """Both are 0 for a move of no duration."""
    word = noise.pair(Stream.MOVE)[0]
    side, tail = jnp.sign(word), jnp.maximum(abs(word), 2) / (2 * WORD)
    tails = [tail * odds / (1 - tail + tail * odds) for odds in (1 / _ODDS, 1, _ODDS)]
    words = (side * (2 * WORD) * jnp.where(t > 0.5, t - 1, t) for t in tails)
    lengths = [move.length(geometry, position, w, noise.step, tau) for w in words]

    # Where the tail ends at the antipode, its quantiles differ by little more than rounding.
    widths = [side * (lengths[i + 1] - lengths[i]) for i in (0, 1)]
    least = jnp.finfo(word.dtype).eps * lengths[1]
    has_width, is_resolved = (jnp.minimum(*widths) > n * least for n in (8, _RESOLVED))
    middles = [jnp.where(has_width, (lengths[i] + lengths[i + 1]) / 2, 1) for i in (0, 1)]
    logs = [
        jnp.log((tails[i + 1] - tails[i]) / jnp.where(has_width, widths[i], 1))
        - _log_shell_area(geometry, position, middles[i], tau)
        for i in (0, 1)
    ]
    decay = jnp.where(is_resolved, (logs[0] - logs[1]) / (middles[1] - middles[0]), 0)
    decay = lax.stop_gradient(decay)
    return Scores(decay, (logs[0] + logs[1] + decay * (middles[0] + middles[1])) / 2)


def has_sharp_edge(move: RandomMove, geometry: Geometry, x0: Array, tau: Array) -> Array:
    """Whether the density of a move from this point drops to 0 at once, which no score shows."""
    tails = np.array([[1e-5, 2e-5], [-1e-5, -2e-5]], x0.dtype)
    position = components.broadcast(geometry.position_of(x0[:, None]), tails.size)
    words = jnp.asarray(tails.ravel() * (2 * WORD))
    lengths = move.length(geometry, position, words, jnp.zeros((), jnp.uint32), tau)
    outer, inner = lengths.reshape(tails.shape).T
    is_dense = 1e-5 * outer > 0.02 * abs(outer - inner)
    return (is_dense & (outer < 0.99 * geometry.space.max_distance)).any()


def _log_shell_area(geometry: Geometry, position: Position, theta: Array, tau: Array) -> Array:
    """Up to a constant. On a surface, a curvature that a step does not resolve is limited."""
    space = geometry.space
    if isinstance(space, Geodesic):
        flat = space.dim == 1 or space.curvature == 0
        bent = 0 if flat else log_sinc(theta, float(space.curvature))
    else:
        limit = 1 / lax.stop_gradient(tau)
        bent = -jnp.clip(geometry.curvature(position)[0], -limit, limit) * theta**2 / 6
    return (space.dim - 1) * (jnp.log(theta) + bent)
