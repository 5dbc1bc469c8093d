"""The derivative of the loop of `simulate`. A walk that is not differentiated runs none of this.

The values always come from the plain loop. Each kind of result then has its own pass over the same
random numbers:

- a mean that is continuous along smooth paths has the pathwise derivative, `Damped` at barriers;
- any other mean has the `LikelihoodRatio`;
- the results of single walkers have the plain pathwise derivative, where there is one.
"""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import zero_from_primal

from spherejax._core.checks import is_traced, nan_unless
from spherejax._core.functions import traced_in
from spherejax._core.tangents import (
    checked_when_used,
    nan_along,
    refused_when_used,
    warn_if,
    warned_when_used,
)
from spherejax._xla.settings import with_own_settings
from spherejax.walk.execution.fixed_loop import Outcome, Plan, run_loop
from spherejax.walk.execution.layout import Layout
from spherejax.walk.execution.moments import Moments
from spherejax.walk.execution.options import Keep
from spherejax.walk.execution.progress import Results
from spherejax.walk.gradients import flags, messages
from spherejax.walk.gradients.call import Call, Setup
from spherejax.walk.gradients.damping import Damped, Stretching
from spherejax.walk.gradients.likelihood import LikelihoodRatio
from spherejax.walk.gradients.passes import SURVEYORS, Inputs, survey, weighted_moments
from spherejax.walk.walker import OfStep

_MISLEADING = 0.002  # the share of paths whose derivative may grow very large without a warning


def run_differentiably(setup: Setup, plan: Plan, *arguments: Any) -> Outcome:
    """`run_loop`, with derivatives that are right."""
    inputs = Inputs(*arguments)
    if is_traced(inputs.stepper, inputs.observe, inputs.start):
        return _run(setup, plan, inputs)
    return run_loop(plan, *inputs)


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _run(setup: Setup, plan: Plan, inputs: Inputs) -> Outcome:
    return run_loop(plan, *inputs)


@partial(_run.defjvp, symbolic_zeros=True)
@with_own_settings
def _run_jvp(
    setup: Setup, plan: Plan, primals: tuple[Inputs], tangents: tuple[Inputs]
) -> tuple[Outcome, Any]:
    stepper, observe, *_ = primals[0]
    problem, functions = stepper.scheme.problem, traced_in(stepper.carry, observe)
    if problem.carry or problem.forces.tensor or any(isinstance(f, OfStep) for f in functions):
        raise TypeError(messages.OWN_STATE)
    layout = Layout.of(plan.layout.n_walkers, plan.layout.devices, plan.gradient_block)
    inputs = primals[0]._replace(shards=layout.shard_table(0))  # a traced walk is one chunk
    call = Call(replace(plan, layout=layout, is_differentiated=True), inputs, tangents[0], setup)
    if call.varies_regions or (call.varies_space and not call.has_smooth_paths):
        raise TypeError(messages.BOUNDARY)
    outcome = _run(setup, plan, primals[0])
    changes = jax.tree.map(zero_from_primal, outcome)
    if plan.keep is not Keep.NONE:
        changes = changes._replace(walkers=_of_walkers(call, outcome.walkers))
    if outcome.moments:
        values = lax.stop_gradient(outcome.moments)
        changes = changes._replace(moments=_of_moments(call, values, outcome.lost))
    return outcome, changes


def _of_walkers(call: Call, values: Results) -> Results:
    """The tangents of positions, paths, times of absorption and carries."""
    # If nothing is observed, these are the results that are wanted, whatever the mode.
    moves, eager = call.varies_paths, call.inputs.observe is None
    if moves and not call.has_smooth_paths:
        return refused_when_used(values, call.directions, messages.PATHS, eager)
    changes = call.change_of(lambda inputs: run_loop(call.plan, *inputs).walkers)
    along, moved = call.jumps
    for index, pair in enumerate(zip(along.carry, moved.carry, strict=True)):
        jumps = flags.either(moves and pair[0], pair[1])
        changes["carry"][index] = call.warned(
            changes["carry"][index], jumps, messages.CARRY_JUMPS, eager
        )
    force_jumps = flags.either(moves and along.forces, moved.forces)
    changes = call.warned(changes, force_jumps, messages.FORCE_JUMPS, eager)
    if not (moves and call.can_stretch):
        return changes
    return checked_when_used(
        changes, partial(_warn_of_barriers, call.plan), call.inputs, eager=eager
    )


def _warn_of_barriers(plan: Plan, inputs: Inputs) -> Array:
    share = survey(plan, inputs, Stretching, SURVEYORS)[-1]
    return warn_if(share > _MISLEADING, messages.BARRIER)


def _of_moments(call: Call, values: list[Moments], lost: Array) -> list[Moments]:
    along, moved = map(call.for_each_leaf, call.jumps)
    is_rough = [flags.either(not call.has_smooth_paths, flag) for flag in along]
    zeros = jax.tree.map(jnp.zeros_like, values)

    def by_paths() -> list[Moments]:
        if call.can_stretch:
            return call.change_of(partial(weighted_moments, call.plan, Damped.of, values))
        return call.change_of(lambda inputs: run_loop(call.plan, *inputs).moments)

    def by_weights() -> list[Moments]:
        changes = call.change_of(partial(weighted_moments, call.plan, LikelihoodRatio.of, values))
        return _scaled(changes, _first_order_only(call.has_smooth_paths, call.inputs))

    smooth = flags.only_if(flags.anywhere(map(flags.negated, is_rough)), by_paths, zeros)
    rough = flags.only_if(flags.anywhere(is_rough), by_weights, zeros)
    changes = []
    for i, flag in enumerate(is_rough):
        change = _scaled(flags.where(flag, rough[i], smooth[i]), nan_unless(~lost, jnp.ones(())))
        change = call.warned(change, call.varies_space and flag, messages.SURFACE)
        has_weights = flags.either(flag, call.can_stretch)
        change = call.warned(change, flags.both(has_weights, call.has_sharp_steps), messages.EDGE)
        changes.append(call.warned(change, moved[i], messages.MOVED_JUMP))
    if call.has_smooth_paths or not call.varies_paths:
        return changes
    stepper = call.inputs.stepper
    return call.setup.check_steps(changes, stepper.scheme.problem, stepper.clock, call.inputs.start)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _first_order_only(has_smooth_paths: bool, inputs: Inputs) -> Array:
    """A factor of 1 on a first derivative, which keeps it from being differentiated again."""
    return jnp.ones((), inputs.stepper.clock.taus.dtype)


@_first_order_only.defjvp
def _second_order(
    has_smooth_paths: bool, primals: tuple[Inputs], tangents: Any
) -> tuple[Array, Array]:
    if not has_smooth_paths:
        raise TypeError(messages.SECOND)
    # Other leaves may have second derivatives, and this one may never be used.
    one = _first_order_only(has_smooth_paths, *primals)
    floats = [tangent for tangent in jax.tree.leaves(tangents) if tangent.dtype == one.dtype]
    return one, warned_when_used(nan_along(floats), floats, True, messages.SECOND, False)


def _scaled(tangents: Any, factor: Array) -> Any:
    return jax.tree.map(lambda tangent: tangent * factor.astype(tangent.dtype), tangents)
