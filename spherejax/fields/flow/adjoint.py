"""Reverse-mode derivatives of the flow's log density.

The flow contracts, so solving it backwards would be unstable. The backward pass solves it forwards
again, records each step and differentiates those. Steps that suit the value need not suit its
gradient, so that too is refined until two levels agree.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from spherejax.fields.flow.equation import Flow
from spherejax.fields.flow.solver import (
    LEVELS,
    Events,
    Outcome,
    Progress,
    Solution,
    Span,
    advance,
    integrate,
    select,
)

_HALVINGS = 12
_SMALLEST_JUMP = 1e-3  # relative to the score's derivative
_SLACK = 10  # two levels' gradients may differ by this many tolerances, relative to their size


class Gradient(NamedTuple):
    parameters: list[Array]  # summed over the batch
    start: Array
    tau_min: Array
    tau_max: Array


def has_jump(flow: Flow, span: Span) -> Array:
    """Whether the divergence jumps within the step, as that of a ReLU network does.

    Differentiating the steps would then miss how the time of the jump moves. The search bisects
    towards the half in which the trapezoid rule fails most, which for a jump never ends.
    """

    def at(share: Array) -> tuple[Array, Array]:
        state, tau = (a + share * (b - a) for a, b in span)
        rates = flow.rates(state, tau)
        noise = 30 * flow.sensitivity(state, rates) * flow.spacing(state)
        return rates.slope[-1], (_SMALLEST_JUMP + noise) * (rates.stiffness + abs(rates.slope[-1]))

    def halve(low: Array, width: Array) -> tuple[Array, Array]:
        shares = low + width * np.arange(3, dtype=low.dtype)
        values, slopes, limits = jax.jvp(
            jax.vmap(at), (shares,), (jnp.ones_like(shares),), has_aux=True
        )
        misses = abs(jnp.diff(values) - width * (slopes[1:] + slopes[:-1]) / 2)
        return jnp.where(misses[1] > misses[0], shares[1], low), misses.max() > limits.max()

    widths = 0.5 ** np.arange(1, _HALVINGS + 1, dtype=span.times.dtype)
    return lax.scan(halve, jnp.zeros_like(span.times[0]), jnp.asarray(widths))[1][-1]


def parameters_of(flow: Flow, varied: tuple[bool, ...]) -> list[Array]:
    return [leaf for leaf, varies in zip(jax.tree.leaves(flow), varied, strict=True) if varies]


def _with_parameters(flow: Flow, varied: tuple[bool, ...], parameters: list[Array]) -> Flow:
    (leaves, structure), given = jax.tree.flatten(flow), iter(parameters)
    merged = [next(given) if varies else leaf for leaf, varies in zip(leaves, varied, strict=True)]
    return jax.tree.unflatten(structure, merged)


def _pull_back(
    function: Callable[..., Array],
    parameters: list[Array],
    own: tuple,
    fixed: tuple,
    cotangent: Array,
) -> tuple[list[Array], tuple]:
    """The VJP of `function(parameters, *own, *fixed)` for each event, summed for the parameters."""

    def of_batch(parameters: list[Array], own: tuple) -> Array:
        return jax.vmap(lambda own, fixed: function(parameters, *own, *fixed))(own, fixed)

    def of_event(own: tuple, fixed: tuple, cotangent: Array) -> tuple[list[Array], tuple]:
        return jax.vjp(lambda p, own: function(p, *own, *fixed), parameters, own)[1](cotangent)

    try:
        return jax.vjp(of_batch, parameters, own)[1](cotangent)
    except NotImplementedError:
        # JAX cannot transpose a `cond` that was differentiated and then batched, as in `sj.score`.
        # The other order works, but holds a gradient of the parameters for each event.
        terms, own = jax.vmap(of_event)(own, fixed, cotangent)
        return [term.sum(0) for term in terms], own


def _at_level(
    flow: Flow,
    varied: tuple[bool, ...],
    events: Events,
    levels: Array,
    weights: Array,
    max_steps: int,
) -> tuple[Gradient, list[Array], Array]:
    """The gradient of the weighted sum, the size of its terms, and which events were solved."""

    def record(history: tuple[Array, ...], count: Array, now: Progress) -> tuple[Array, ...]:
        return history[0].at[count].set(now.state), history[1].at[count].set(now.tau)

    empty = tuple(
        jnp.broadcast_to(jnp.zeros_like(a), (max_steps, *a.shape))
        for a in (events.start, events.tau_min)
    )
    count, ends, (states, times) = integrate(
        flow, events, levels, events.valid, max_steps, record, empty
    )
    parameters = parameters_of(flow, varied)

    def finish(parameters: list[Array], state: Array, tau_max: Array) -> Array:
        return _with_parameters(flow, varied, parameters).log_density(state, tau_max)

    def step(parameters: list[Array], state: Array, event: Events, *times: Array) -> Array:
        return advance(_with_parameters(flow, varied, parameters), event, state, *times)

    last = ends.state, events.tau_max
    total, (adjoint, of_tau_max) = _pull_back(finish, parameters, last, (), weights)
    of_tau_max += (adjoint * ends.rates.slope).sum(-1)

    def step_back(carry: tuple) -> tuple:
        index, end, adjoint, total, sizes = carry
        # A rejected attempt, or one after the end, is a step of length 0.
        fixed = events, times[index], end
        terms, (adjoint,) = _pull_back(step, parameters, (states[index],), fixed, adjoint)
        total = jax.tree.map(jnp.add, total, terms)
        sizes = [size + _size(term) for size, term in zip(sizes, terms, strict=True)]
        return index - 1, times[index], adjoint, total, sizes

    begun = count - 1, ends.tau, adjoint, total, [_size(term) for term in total]
    *_, adjoint, total, sizes = lax.while_loop(lambda carry: carry[0] >= 0, step_back, begun)
    slopes = jax.vmap(flow.rates)(events.start, events.tau_min).slope
    found = Gradient(total, adjoint, -(adjoint * slopes).sum(-1), of_tau_max)
    return found, sizes, ends.outcome == Outcome.SOLVED


def _size(array: Array) -> Array:
    return abs(array).max(initial=0)


def gradient(
    flow: Flow,
    varied: tuple[bool, ...],
    events: Events,
    solution: Solution,
    weights: Array,
    max_steps: int,
) -> tuple[Gradient, Array]:
    """The gradient of Σ weights·log density, and whether it settled. What did not is NaN."""
    used = (solution.outcome == Outcome.SOLVED) & jnp.isfinite(weights) & (weights != 0)
    spoilt = ~used & (weights != 0)
    # A NaN in an unused event would reach the parameters, so a used one stands in for it.
    rows = jnp.arange(len(used))
    is_first = rows == jnp.where(used, rows, len(used)).min()  # argmax would gather the shards

    def first(a: Array) -> Array:
        row = select(is_first, a, jnp.zeros_like(a)).sum(0).astype(a.dtype)
        return select(used, a, jnp.broadcast_to(row, a.shape))

    events, levels, accuracy = jax.tree.map(first, (events, solution.level, solution.accuracy))
    events, weights = events._replace(valid=events.valid & used.any()), jnp.where(used, weights, 0)
    slack = _SLACK * accuracy

    def refine(carry: tuple) -> tuple:
        extra, last, *_ = carry
        found, sizes, solved = _at_level(flow, varied, events, levels + extra, weights, max_steps)
        change = abs(found.start - last.start).max(-1)
        settled = ~used | solved & (change <= slack * abs(found.start).max(-1))
        shared = (solved | ~used).all()
        for new, old, size in zip(found.parameters, last.parameters, sizes, strict=True):
            shared &= _size(new - old) <= slack.max() * (size + _size(weights))
        return extra + 1, found, settled, shared | ~used.any()

    def is_unsettled(carry: tuple) -> Array:
        extra, _, settled, shared = carry
        return (extra < LEVELS) & ~(settled.all() & shared)

    like = Gradient(parameters_of(flow, varied), events.start, weights, weights)
    unknown = jax.tree.map(lambda a: jnp.full_like(a, np.nan), like)
    _, found, settled, shared = lax.while_loop(
        is_unsettled, refine, (jnp.int32(-1), unknown, ~used, ~used.any())
    )
    own = [
        select(settled & ~spoilt, select(used, a, jnp.zeros_like(a)), a * np.nan) for a in found[1:]
    ]
    parameters = [
        jnp.where(shared & ~spoilt.any(), jnp.where(used.any(), a, 0), np.nan)
        for a in found.parameters
    ]
    return Gradient(parameters, *own), settled.all() & shared
