"""The derivative of a mean in the hazard of decay.

A higher rate at some moment of a walker's life moves weight from what became of it to what it would
be had it been removed then. The walkers that were removed cannot stand for those, since at a low
rate there are few or none. So one moment of each life is kept, uniformly, and it stands for all.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from spherejax._core import components
from spherejax._core.components import Components
from spherejax.walk.gradients.weighted import change_of
from spherejax.walk.steppers.base import State
from spherejax.walk.steppers.decay import Ending, rate_at, rests_at_start
from spherejax.walk.steppers.fixed import FixedSteps, Walkers
from spherejax.walk.steppers.noise import Noise, Stream, uniform


class Life(NamedTuple):
    """One step of each walker, as far as decay is concerned."""

    before: State
    arrived: State  # after the move and the trap, but before decay
    share: Array  # of the step for which a removal could still have come first
    shift: Components  # the change of the start, in the first step


class Removal(NamedTuple):
    walkers: Walkers  # as they would be had they been removed at the moment that is kept
    rate: Array  # the change in the hazard at that moment, per unit of τ
    time: Array  # that each has lived
    hazard: Array  # the change in the hazard of all that time

    @classmethod
    def at_start(cls, walkers: Walkers) -> "Removal":
        zero = jnp.zeros_like(walkers.motion.distance)
        return cls(walkers, zero, zero, zero)

    def after_step(
        self, drawn: FixedSteps, varied: FixedSteps, state: Walkers, life: Life, noise: Noise
    ) -> "Removal":
        """`drawn` moves the walkers, and `varied` is the same stepper with derivatives."""
        scheme, before, size = drawn.scheme, life.before, drawn.clock.tau(noise.step)
        geometry, place = scheme.geometry_for(size), before.position
        when, variate = map(uniform, noise.for_gradients().pair(Stream.DECAY))
        ending = Ending(jnp.ones_like(before.alive), when * life.share)
        if scheme.problem.decay_varies:
            at_start = rests_at_start(ending.share, ~life.arrived.alive)
            place = components.select(at_start, place, life.arrived.position)
            removed = before.removed_at(place, ending.share, noise.step)
            place = geometry.nudged(place, tuple(jnp.where(at_start, a, 0) for a in life.shift))
        else:
            arrived, _ = scheme.undecayed(before, noise, ending.share * size)
            removed = before.cut_short(arrived, ending, noise.step)

        assert varied.scheme.problem.decay is not None
        hazard = varied.clock.tau(noise.step) * rate_at(
            varied.scheme.problem.decay, geometry, place
        )
        rate = change_of(hazard) / jnp.where(size > 0, size, 1)
        lived = jnp.where(before.alive, life.share * size, 0)
        time, is_kept = self.time + lived, (lived > 0) & (variate * (self.time + lived) <= lived)
        new = drawn.carried(state, removed, noise), rate
        kept = components.select(is_kept, new, (self.walkers, self.rate))
        return Removal(*kept, time, self.hazard + jnp.where(lived > 0, lived * rate, 0))

    def alternatives(self, walkers: Walkers, noise: Noise) -> list[tuple[Walkers, Array]]:
        """The other outcomes after `noise.step` steps, and the weight that goes to each.

        All the weight first goes to a walker that is removed just now, and the kept moment only
        corrects that. So the choice of a moment adds no noise to a mean over the survivors.
        """
        motion, last = walkers.motion, jnp.maximum(noise.step, 1) - 1
        assert motion.ending is not None
        now = motion._replace(
            hit_step=jnp.where(motion.alive, last, motion.hit_step),
            ending=motion.ending._replace(removed=motion.ending.removed | motion.alive),
        )
        sampled = self.time * self.rate
        return [(walkers._replace(motion=now), self.hazard - sampled), (self.walkers, sampled)]
