"""Integrate the flow of a batch of events, each with its own steps.

The method is Dormand and Prince's embedded pair of orders 5 and 4, in the logarithm of the time.
Control of each step's error does not bound the error of the result. So the whole flow is solved at
finer and finer levels, until two in a row agree.
"""

from collections.abc import Callable
from enum import IntEnum
from functools import partial
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from spherejax.fields.flow.equation import Flow, Rates

Tree = TypeVar("Tree")

# The last stage is at the end of the step, so its row holds the weights of order 5.
_STAGES = np.array(
    [
        [0, 0, 0, 0, 0, 0, 0],
        [1 / 5, 0, 0, 0, 0, 0, 0],
        [3 / 40, 9 / 40, 0, 0, 0, 0, 0],
        [44 / 45, -56 / 15, 32 / 9, 0, 0, 0, 0],
        [19372 / 6561, -25360 / 2187, 64448 / 6561, -212 / 729, 0, 0, 0],
        [9017 / 3168, -355 / 33, 46732 / 5247, 49 / 176, -5103 / 18656, 0, 0],
        [35 / 384, 0, 500 / 1113, 125 / 192, -2187 / 6784, 11 / 84, 0],
    ]
)
_NODES = np.array([0, 1 / 5, 3 / 10, 4 / 5, 8 / 9, 1, 1])
_ERROR = np.array([71 / 57600, 0, -71 / 16695, 71 / 1920, -17253 / 339200, 22 / 525, -1 / 40])
_STABLE = 2.3  # the longest step times the fastest rate; the method is stable up to 3.3
_OFFSET = 1e-6  # added to the times of a flow that starts at 0, so that they have a logarithm
LEVELS = 6


class Outcome(IntEnum):
    SOLVED = 0
    RUNNING = 1
    INVALID = 2
    BAD_SCORE = 3
    BAD_PRIOR = 4
    TOO_MANY_STEPS = 5
    ROUNDING = 6
    UNSETTLED = 7
    NOT_SMOOTH = 8  # the value is right, but it has no derivative that we can compute
    FALSE_DERIVATIVE = 9


class Events(NamedTuple):
    """What is asked for each entry of a batch."""

    start: Array  # the state at tau_min
    tau_min: Array
    tau_max: Array
    tolerance: Array
    loosest: Array  # how far rounding may widen the tolerance
    valid: Array


class Span(NamedTuple):
    """The two ends of a step."""

    states: Array
    times: Array


class Progress(NamedTuple):
    """One event on its way along the flow."""

    state: Array
    lost: Array  # what rounding has dropped from the state, as in Kahan's summation
    tau: Array
    step: Array  # the next one to try, in log τ
    outcome: Array
    rates: Rates
    variation: Array  # the sum of the absolute changes of the log density
    resolution: Array  # the most nats by which the rounding of a point has mattered
    roughness: Array  # the largest logarithm of a step's error over its length to the fifth
    roughest: Span

    @property
    def rounding(self) -> Array:
        """An estimate of the rounding error of the result."""
        return 8 * jnp.finfo(self.state.dtype).eps * self.variation + self.resolution


class Solution(NamedTuple):
    log_density: Array
    outcome: Array
    level: Array
    accuracy: Array  # the tolerance, or the rounding error if that is more
    mismatch: Array
    roughest: Span


def select(chosen: Array, these: Tree, others: Tree) -> Tree:
    """`where` for pytrees whose leading axes are those of the mask."""

    def pick(a: Array, b: Array) -> Array:
        return jnp.where(chosen.reshape(chosen.shape + (1,) * (b.ndim - chosen.ndim)), a, b)

    return jax.tree.map(pick, these, others)


def _offset(event: Events) -> Array:
    return jnp.where(event.tau_min == 0, _OFFSET, jnp.zeros_like(event.tau_min))


def _weighted(weights: np.ndarray | Array, changes: Array) -> Array:
    return (jnp.asarray(weights, changes.dtype)[:, None] * changes).sum(0)


def _stages(flow: Flow, event: Events, state: Array, tau: Array, end: Array) -> tuple[Array, Rates]:
    """Each stage's slope times the step, and the rates there."""
    shifted = tau + _offset(event)
    step = jnp.log1p((end - tau) / shifted)

    # A loop compiles the model once, and not for each stage.
    @jax.checkpoint
    def stage(changes: Array, row: tuple[Array, Array, Array]) -> tuple[Array, Rates]:
        is_this, weights, node = row
        elapsed = shifted * jnp.expm1(node * step)
        rates = flow.rates(state + _weighted(weights, changes), jnp.minimum(tau + elapsed, end))
        return jnp.where(is_this[:, None], step * (shifted + elapsed) * rates.slope, changes), rates

    rows = np.eye(len(_NODES), dtype=bool), _STAGES.astype(tau.dtype), _NODES.astype(tau.dtype)
    return lax.scan(stage, jnp.stack([jnp.zeros_like(state)] * len(_NODES)), rows)


def advance(flow: Flow, event: Events, state: Array, tau: Array, end: Array) -> Array:
    """The state after one step from `tau` to `end`."""
    return state + _weighted(_STAGES[-1], _stages(flow, event, state, tau, end)[0])


def _attempt(flow: Flow, event: Events, level: Array, now: Progress) -> Progress:
    """Try one step, and choose the length of the next."""
    eps, shifted = jnp.finfo(now.tau.dtype).eps, now.tau + _offset(event)
    end = jnp.minimum(now.tau + shifted * jnp.expm1(now.step), event.tau_max)
    step = jnp.log1p((end - now.tau) / shifted)
    changes, stages = _stages(flow, event, now.state, now.tau, end)
    rates = jax.tree.map(lambda a: a[-1], stages)
    change = _weighted(_STAGES[-1], changes) + now.lost
    state, error = now.state + change, _weighted(_ERROR, changes)

    sensitivity = flow.sensitivity(state, rates)
    resolution = sensitivity * flow.spacing(state)
    nats = abs(error[-1]) + sensitivity * flow.length(state, error)
    # Far from the data the flow is stiff. On a fixed point no error shows that a step is unstable.
    stiffness = step * (end + _offset(event)) * rates.stiffness / 2
    # No shorter step would reduce the part of the estimate that is rounding error.
    noise = eps * abs(changes[:, -1]).max() + resolution * jnp.minimum(stiffness + step, 1) / 8
    ratio = nats / (event.tolerance * 0.1 ** (level + 1) + noise)
    is_finite = jnp.isfinite(ratio) & jnp.isfinite(state).all()
    accepted = is_finite & (ratio <= 1) & (stiffness <= 1.3 * _STABLE)

    growth = jnp.minimum(jnp.clip(0.85 * ratio**-0.2, 0.2, 4), _STABLE / stiffness)
    following = jnp.minimum(step * jnp.where(is_finite, growth, 0.2), _longest_step(level))
    is_stuck = following < 2 * eps
    outcome = jnp.select(
        [accepted & (end == event.tau_max), is_stuck & ~is_finite, is_stuck],
        [Outcome.SOLVED, Outcome.BAD_SCORE, Outcome.ROUNDING],
        Outcome.RUNNING,
    )
    roughness = jnp.log(jnp.maximum(abs(error[-1]) - noise, 0)) - 5 * jnp.log(step)
    span = Span(jnp.stack([now.state, state]), jnp.stack([now.tau, end]))
    roughness, span = select(
        roughness > now.roughness, (roughness, span), (now.roughness, now.roughest)
    )
    moved = now._replace(
        state=state,
        lost=change - (state - now.state),
        tau=end,
        rates=rates,
        variation=now.variation + abs(change[-1]),
        resolution=jnp.maximum(now.resolution, resolution),
        roughness=roughness,
        roughest=span,
    )
    tried = select(accepted, moved, now)._replace(step=following, outcome=outcome.astype(np.int32))
    return select(now.outcome == Outcome.RUNNING, tried, now)


def _longest_step(level: Array) -> Array:
    """It shrinks with the level, so that two levels never take the same steps."""
    return 1.5 * 0.6**level


def _begin(flow: Flow, event: Events, level: Array, wanted: Array) -> Progress:
    zero = jnp.zeros_like(event.tau_min)
    score = jnp.zeros_like(flow.points(event.start)[:, : flow.space._tangent_width])
    return Progress(
        state=event.start,
        lost=jnp.zeros_like(event.start),
        tau=event.tau_min,
        step=_longest_step(level) / 8,
        outcome=jnp.where(wanted, Outcome.RUNNING, Outcome.INVALID).astype(np.int32),
        rates=Rates(jnp.zeros_like(event.start), score, zero),
        variation=zero,
        resolution=zero,
        roughness=zero - np.inf,
        roughest=Span(jnp.stack([event.start] * 2), jnp.stack([event.tau_min] * 2)),
    )


def integrate(
    flow: Flow,
    events: Events,
    levels: Array,
    wanted: Array,
    max_steps: int,
    record: Callable[[Tree, Array, Progress], Tree] = lambda history, *_: history,
    history: Any = None,
) -> tuple[Array, Progress, Tree]:
    """Solve the wanted events once: the number of attempts, their ends and their history."""

    def attempt(carry: tuple[Array, Progress, Tree]) -> tuple[Array, Progress, Tree]:
        count, now, history = carry
        tried = jax.vmap(partial(_attempt, flow))(events, levels, now)
        return count + 1, tried, record(history, count, now)

    count, ends, history = lax.while_loop(
        lambda carry: (carry[0] < max_steps) & (carry[1].outcome == Outcome.RUNNING).any(),
        attempt,
        (jnp.int32(0), jax.vmap(partial(_begin, flow))(events, levels, wanted), history),
    )
    outcome = jnp.where(ends.outcome == Outcome.RUNNING, Outcome.TOO_MANY_STEPS, ends.outcome)
    return count, ends._replace(outcome=outcome.astype(np.int32)), history


def solve(flow: Flow, events: Events, max_steps: int) -> Solution:
    """Refine each event until two levels agree."""

    def refine(last: Solution) -> Solution:
        wanted, level = last.outcome == Outcome.RUNNING, last.level + 1
        ends = integrate(flow, events, level, wanted, max_steps)[1]
        value = jax.vmap(flow.log_density)(ends.state, events.tau_max)
        rounding = ends.rounding + jnp.finfo(value.dtype).eps * abs(value)
        accuracy = jnp.maximum(events.tolerance, rounding)
        outcome = jnp.select(
            [
                ends.outcome != Outcome.SOLVED,
                ~jnp.isfinite(value),
                rounding > events.loosest,
                abs(value - last.log_density) <= accuracy / 2,
                level == LEVELS - 1,
            ],
            [ends.outcome, Outcome.BAD_PRIOR, Outcome.ROUNDING, Outcome.SOLVED, Outcome.UNSETTLED],
            Outcome.RUNNING,
        ).astype(np.int32)
        mismatch = jax.vmap(flow.mismatch)(ends.state, ends.rates, events.tau_max)
        found = Solution(value, outcome, level, accuracy, mismatch, ends.roughest)
        return select(wanted, found, last)

    zero = jnp.zeros_like(events.tau_min)
    begun = jax.vmap(partial(_begin, flow))(events, zero, events.valid)
    nothing = Solution(zero + np.nan, begun.outcome, zero - 1, zero, zero, begun.roughest)
    return lax.while_loop(lambda s: (s.outcome == Outcome.RUNNING).any(), refine, nothing)
