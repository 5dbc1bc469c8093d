"""Pathwise derivatives that are kept from growing, for walks whose paths are smooth.

The derivative of a path grows exponentially while the walker lingers on a barrier, so its mean
rests on paths that no sample holds. Here a walker at nearby parameters is pulled towards the one
that was drawn, and the likelihood ratio of that pull is its weight. The mean is then the same for
any pull that depends only on the past. A walker is pulled only once its derivative has grown by
`_MOST_GROWTH`, so a walk without barriers keeps its pathwise gradient.
"""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple, cast

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from spherejax._core import components
from spherejax._core.components import Components
from spherejax._core.functions import Traced
from spherejax.spaces.geometry import Geometry, Position
from spherejax.walk.gradients.scores import scores
from spherejax.walk.gradients.weighted import Baseline, Weighted, change_of
from spherejax.walk.steppers.fixed import FixedSteps, Walkers
from spherejax.walk.steppers.noise import Noise, random_direction
from spherejax.walk.steppers.splitting import Splitting

_MOST_GROWTH = 4  # less adds noise to walks without barriers, and more to those with them
_LARGE_GROWTH = 100
_LEAST_MIXING = 1e-3  # per step, so that the vector leaves a direction that never grows


class Stretch(NamedTuple):
    """A tangent vector that moves with each walker, as for a Lyapunov exponent."""

    direction: Components
    log_growth: Array  # since the time from which it has grown most

    @classmethod
    def at_start(cls, geometry: Geometry, position: Position, noise: Noise) -> "Stretch":
        direction = _random_unit(geometry, position, noise.for_gradients())
        return cls(direction, jnp.zeros(noise.n_walkers, noise.dtype))

    def after_step(
        self, scheme: Splitting, position: Position, noise: Noise, time: Array, tau: Array
    ) -> "Stretch":
        scheme, position, time, tau = lax.stop_gradient((scheme, position, time, tau))
        geometry, scheme = scheme.geometry_for(tau), _with_forward_mode(scheme)
        end, vector = jax.jvp(
            lambda start: scheme.move(start, noise, time, tau), (position,), (self.direction,)
        )
        direction, growth = geometry.polar(end, geometry.to_tangent(end, vector))
        gain = jnp.log(jnp.clip(growth, 1e-3, 1e3))
        # Parameters disturb a path anew in each step. So a vector that has not grown is stirred,
        # or it could miss a barrier that lies across it.
        stirring = jnp.sqrt(abs(gain) + _LEAST_MIXING) * jnp.exp(-self.log_growth)
        fresh = _random_unit(geometry, end, noise.for_gradients())
        direction, _ = geometry.polar(end, components.combined(1, direction, stirring, fresh))
        return Stretch(direction, jnp.fmax(self.log_growth + gain, 0))


class _Extra(NamedTuple):
    log_weight: Array
    stretch: Stretch


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Damped(Weighted):
    @classmethod
    def of(cls, stepper: FixedSteps, baseline: Baseline) -> "Damped":
        return cls(stepper.scheme, stepper.clock, stepper.carry, baseline)

    def init(self, x0: Array, noise: Noise) -> Walkers:
        walkers = super().init(x0, noise)
        fixed = lax.stop_gradient((self.scheme.geometry, walkers.motion.position))
        stretch = Stretch.at_start(*fixed, noise)
        return walkers._replace(extra=_Extra(jnp.zeros_like(stretch.log_growth), stretch))

    def step(self, state: Walkers, noise: Noise, size: Array) -> Walkers:
        scheme, before, (log_weight, stretch) = self.scheme, self.timed(state, noise), state.extra
        excess = jnp.where(size > 0, jnp.maximum(stretch.log_growth - math.log(_MOST_GROWTH), 0), 0)
        pull, terms = -jnp.expm1(-excess / scheme.random_moves), []

        def pulled(geometry: Geometry, position: Position, noise: Noise, tau: Array) -> Position:
            offset = geometry.to_tangent(position, jax.tree.map(change_of, position))
            shift = components.scaled(pull, offset)
            start = geometry.nudged(position, components.scaled(-1, shift))
            fixed = lax.stop_gradient((scheme.random_move, geometry, start, tau))
            decay, _ = scores(*fixed[:3], noise, fixed[3])
            # The move ends at ξ from the pulled start, which is ξ − shift from the true one. For
            # second derivatives, its density is taken to be Gaussian.
            direction, length = scheme.random_move.draw(geometry, start, noise, tau)
            inverse = 1 / jnp.where(tau > 0, tau, 1)
            gaussian = jax.tree.map(change_of, components.scaled(length * inverse, direction))
            score = components.combined(decay, lax.stop_gradient(direction), 1, gaussian)
            terms.append(
                geometry.inner(start, shift, components.combined(1, score, -inverse / 2, shift))
            )
            return scheme.random_part(geometry, start, noise, tau)

        diffuse = partial(scheme.diffuse, pulled)
        end = scheme.between_drifts(diffuse, before.position, noise, before.time, size)
        stretch = stretch._replace(log_growth=stretch.log_growth - excess)
        stretch = stretch.after_step(scheme, before.position, noise, before.time, size)
        after = self.carried(state, before.moved_to(end, size), noise)
        return after._replace(extra=_Extra(sum(terms, log_weight), stretch))


class _Peak(NamedTuple):
    stretch: Stretch
    log_growth: Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Stretching(FixedSteps):
    """It observes whether the undamped derivative of each path has ever grown very large."""

    def init(self, x0: Array, noise: Noise) -> Walkers:
        walkers = super().init(x0, noise)
        stretch = Stretch.at_start(self.scheme.geometry, walkers.motion.position, noise)
        return walkers._replace(extra=_Peak(stretch, stretch.log_growth))

    def step(self, state: Walkers, noise: Noise, size: Array) -> Walkers:
        before = self.timed(state, noise)
        stretch = state.extra.stretch.after_step(
            self.scheme, before.position, noise, before.time, size
        )
        peak = _Peak(stretch, jnp.maximum(state.extra.log_growth, stretch.log_growth))
        return super().step(state, noise, size)._replace(extra=peak)

    def observed(self, observe: Traced | None, walkers: Walkers, noise: Noise) -> Array:
        return walkers.extra.log_growth > math.log(_LARGE_GROWTH)


def _with_forward_mode(scheme: Splitting) -> Splitting:
    """A drift that holds a `custom_vjp` has no `jvp`, but a difference will do for its stretch."""
    problem, drift = scheme.problem, scheme.problem.forces.drift
    if drift is None or not drift.program.has_custom_vjp:
        return scheme
    forces = problem.forces._replace(drift=cast(Traced, Partial(_differenced, drift)))
    return replace(scheme, problem=problem._replace(forces=forces))


@jax.custom_jvp
def _differenced(drift: Traced, x: Array, time: Array) -> Array:
    return drift(x, time)


@_differenced.defjvp
def _difference(primals: tuple[Traced, Array, Array], tangents: Any) -> tuple[Array, Array]:
    drift, x, time = primals
    value, width = drift(x, time), 1e-4 * jnp.where(x.any(), abs(x).max(), 1)
    return value, ((drift(x + width * tangents[1], time) - value) / width).astype(value.dtype)


def _random_unit(geometry: Geometry, position: Position, noise: Noise) -> Components:
    return geometry.from_frame(position, random_direction(noise, geometry.space.dim)[1])
