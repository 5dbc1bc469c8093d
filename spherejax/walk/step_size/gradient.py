"""The warning that a differentiated walk has too few steps for a curved wall.

A bounce off such a wall has weak order 1. Where a mean barely depends on a parameter, that error is
many times larger in the gradient than in the mean, for which the steps were chosen. The parameters
are traced, so this pilot run is a part of the differentiated program.
"""

import math
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from spherejax._core.checks import is_traced
from spherejax._core.components import Tree
from spherejax._core.tangents import checked_when_used, warn_if
from spherejax.problem.problem import Problem
from spherejax.spaces.base import Space
from spherejax.spaces.regions import Region
from spherejax.walk.step_size import pilot
from spherejax.walk.steppers.clock import Clock
from spherejax.walk.steppers.euler import Euler

_ERROR_PER_TURN = 1.5  # fitted to the problems with walls in experiments/studies/gradients.py
_LENIENCE = 2  # tolerances
_WALKERS, _MOST_DOUBLINGS = 512, 24


@dataclass(frozen=True)
class WallCheck:
    tolerance: float
    space: Space | None  # unless it is traced; a concrete mesh finds its edges only once

    @classmethod
    def of(cls, space: Space, tolerance: float) -> "WallCheck":
        return cls(tolerance, None if is_traced(space) else space)

    def __call__(self, tangents: Tree, problem: Problem, clock: Clock, x0: Array) -> Tree:
        """The same tangents, which warn when they are used if the steps are too few."""
        if self.tolerance == math.inf:
            return tangents
        edge = self._edge(problem)
        if problem.reflect is None and edge is None:
            return tangents
        starts = jnp.atleast_2d(x0)
        starts = starts[np.arange(_WALKERS) * len(starts) // _WALKERS]
        error = _ERROR_PER_TURN * _mean_turn(*lax.stop_gradient((problem, edge, clock, starts)))
        # Flags are joined over a `vmap`. Powers of two also keep the text the same through a fit,
        # so that Python shows it once.
        limits = _LENIENCE * self.tolerance * 2.0 ** np.arange(_MOST_DOUBLINGS)
        return checked_when_used(tangents, self._warn, error > limits.astype(x0.dtype), eager=True)

    def _warn(self, exceeds: Array) -> Array:
        message = (
            "the steps are large for a gradient beside reflect or the boundary of a mesh, so it "
            f"may be biased by more than {_LENIENCE} × tolerance = {_LENIENCE * self.tolerance:g}: "
            "multiply n_steps by at least {:.0f}"
        )
        return warn_if(exceeds[0], message, _LENIENCE << exceeds.sum())

    def _edge(self, problem: Problem) -> Region | None:
        if self.space is None:
            return problem.edge
        with jax.core.eval_context():
            return problem._replace(space=self.space).edge


@jax.jit
def _mean_turn(problem: Problem, edge: Region | None, clock: Clock, starts: Array) -> Array:
    """The mean angle by which the normal of a wall turns along a step that touches it, or 0."""
    stepper, zeros = Euler(problem, clock.longest), jnp.zeros(len(starts), starts.dtype)
    noise = pilot.fixed_noise(len(starts), jnp.zeros((), jnp.uint32), starts.dtype)

    def add_step(index: Array, now: tuple) -> tuple:
        state, sums = now
        state, tau = state._replace(time=clock.time(index) + zeros), clock.tau(index)
        after, found, geometry = pilot.measured_step(
            stepper, edge, state, noise._replace(step=index), tau, zeros
        )
        turn = sum((wall.turn for wall in (found.wall, found.edge) if wall is not None), zeros)
        weight = jnp.where(state.alive & jnp.isfinite(turn), tau, 0)
        sums += jnp.stack([weight * jnp.nan_to_num(turn), weight]).sum(1)
        after = after._replace(position=geometry.forget_contact(after.position))
        return stepper.unless_absorbed(state, after, state), sums

    begin = stepper.init(starts.T, noise), jnp.zeros(2, starts.dtype)
    turns, time = lax.fori_loop(np.uint32(0), clock.total_steps, add_step, begin)[1]
    return turns / time
