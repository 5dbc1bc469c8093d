"""How much the walkers' own state changes what acts on them, within one step of the pilot run."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax import Array

from spherejax._core import components
from spherejax._core.carried import Leaves, readers_in
from spherejax._core.components import Components
from spherejax.problem.problem import Problem
from spherejax.spaces.regions import Reactive
from spherejax.walk.step_size.measures import CarryMeasures, Variation
from spherejax.walk.steppers import with_carry
from spherejax.walk.steppers.base import TimeStepper
from spherejax.walk.steppers.carried import Processes
from spherejax.walk.steppers.decay import rate_at
from spherejax.walk.steppers.noise import Noise
from spherejax.walk.steppers.with_carry import Carrying

_LAYER = (
    4  # in steps, the depth beside a reactive wall in which its rate is compared with diffusion
)


def finished_step(
    stepper: TimeStepper, moved: Carrying, x0: Array, noise: Noise, tau: Array
) -> tuple[Carrying, CarryMeasures[Array]]:
    """Advance the carry after a move, and measure what that changes."""
    motion, problem, geometry = moved.motion, stepper.problem, stepper.geometry_for(tau)
    position, zeros, then = motion.position, jnp.zeros_like(motion.distance), None
    if isinstance(problem.carry, Processes):
        after, halves = with_carry.second_half(stepper, moved, noise, tau, motion.alive), 2
    else:
        after, halves = with_carry.updated(stepper, moved, x0, noise, tau), 1
        resting = after._replace(motion=motion.moved_to(position, tau))
        then = with_carry.updated(stepper, resting, x0, noise.again(), tau).carry
    others = jax.tree.map(lambda leaf: jnp.roll(leaf, 1, -1), after.carry)

    def variation(
        functions: object, value: Callable[[Problem], Components], inner: Callable[..., Array]
    ) -> Variation[Array] | None:
        if not readers_in(functions):
            return None
        now = value(problem.given(after.carry))

        def from_now(carry: Leaves | None) -> Components:
            return components.combined(1, value(problem.given(carry)), -1, now)

        back, aside = from_now(moved.carry), from_now(others)
        trend = zeros if then is None else -inner(back, from_now(then))
        return Variation(halves * inner(back, back), trend, inner(aside, aside), inner(now, now))

    def diffusivity(bound: Problem) -> Components:
        return (bound.forces.diffusivity_at(geometry, position) + zeros,)

    def velocity(bound: Problem) -> Components:
        return components.scaled(
            jnp.sqrt(tau), bound.forces.velocity(geometry, position, motion.time)
        )

    def decay(bound: Problem) -> Components:
        assert bound.decay is not None
        return (jnp.where(motion.alive, tau * rate_at(bound.decay, geometry, position), 0),)

    def binding(bound: Problem) -> Components:
        assert isinstance(bound.absorb, Reactive)
        layer = _LAYER * jnp.sqrt(tau / diffusivity(bound)[0])
        return (1 - 1 / (1 + layer * bound.absorb._rate_at(geometry, position)),)

    forces = problem.forces
    return after, CarryMeasures(
        diffusivity(problem.given(after.carry))[0],
        variation(
            forces if forces.have_velocity else None,
            velocity,
            lambda a, b: geometry.inner(position, a, b),
        ),
        variation(forces.diffusivity, diffusivity, components.inner),
        variation(problem.decay, decay, components.inner),
        variation(problem.absorb, binding, components.inner),
    )
