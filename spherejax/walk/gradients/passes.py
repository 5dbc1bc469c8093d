"""Runs of the compiled loop with a subclass of `FixedSteps` in place of the walk's own."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from spherejax._core.functions import Traced
from spherejax.walk.execution.fixed_loop import Plan, run_loop
from spherejax.walk.execution.layout import Layout
from spherejax.walk.execution.moments import Moments, means
from spherejax.walk.execution.options import Keep
from spherejax.walk.gradients.weighted import Baseline, Sums
from spherejax.walk.steppers.fixed import FixedSteps
from spherejax.walk.walker import OneHot

SURVEYORS = 1024  # the fewest walkers of a pass that looks for jumps or barriers


class Inputs(NamedTuple):
    """The arguments of `run_loop` after its plan."""

    stepper: FixedSteps
    observe: Traced | None
    key: Array
    start: Any
    shards: Any
    steps: Any


def weighted_moments(
    plan: Plan,
    weighted: Callable[[FixedSteps, Baseline], FixedSteps],
    values: list[Moments],
    inputs: Inputs,
) -> list[Moments]:
    """Moments of which only the derivatives count. `values` are those of the plain loop."""
    assert inputs.observe is not None
    count, dtype = plan.layout.n_walkers, inputs.stepper.clock.taus.dtype
    # A single walker has no others to be its baseline.
    own_share = 1 / (count - 1) if count > 1 else 0.0
    centres = [moments.mean * (count > 1) for moments in values]
    units = [jnp.where(moments.spread > 0, moments.unit, 1) for moments in values]
    baseline = Baseline(centres, units, inputs.steps[1], jnp.asarray(own_share, dtype))
    stepper = weighted(inputs.stepper, baseline)
    sums: Sums = means(run_loop(replace(plan, keep=Keep.NONE), stepper, *inputs[1:]).moments)

    results = []
    for i, (moments, leaf) in enumerate(zip(values, inputs.observe.result, strict=True)):
        excess = jnp.expand_dims(sums.weight - 1, range(1, moments.mean.ndim))
        if isinstance(leaf, OneHot):
            mean = sums.first[i] - (1 + own_share) * centres[i] * excess
            spread = count * mean * (1 - mean) / units[i] ** 2
        else:
            mean = sums.first[i] * units[i]
            spread = count * (sums.second[i] - sums.first[i] ** 2) - moments.spread * excess
        results.append(Moments.of(mean, spread))
    return results


def survey(plan: Plan, inputs: Inputs, kind: Callable[..., FixedSteps], n_walkers: int) -> Any:
    """The means of what `kind` observes, over so many walkers. They have no derivatives."""
    stepper, observe, key, start, _, steps = lax.stop_gradient(inputs)
    layout = Layout.of(n_walkers, (), max(plan.layout.block_size, SURVEYORS))
    if n_walkers != plan.layout.n_walkers:  # one survey then serves a whole `vmap` over keys
        key = jnp.zeros_like(key)
    if start.ndim > 1 and len(start) != n_walkers:
        start = start[np.linspace(0, len(start), n_walkers, endpoint=False).astype(int)]
    plan = replace(plan, layout=layout, keep=Keep.NONE, is_differentiated=False)
    stepper = kind(stepper.scheme, stepper.clock, stepper.carry)
    return means(run_loop(plan, stepper, observe, key, start, layout.shard_table(0), steps).moments)
