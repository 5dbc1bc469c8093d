"""Solve a batch of any size in chunks, with a rule for reverse mode."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero, custom_vjp_primal_tree_values

from spherejax._xla.settings import with_own_settings
from spherejax.fields.flow.adjoint import Gradient, gradient, has_jump, parameters_of
from spherejax.fields.flow.equation import Flow
from spherejax.fields.flow.messages import report, report_gradient
from spherejax.fields.flow.solver import Events, Outcome, Solution, Tree, solve

_MOST_EVENTS = 512
_MOST_RECORDED = 2**24  # numbers that the backward pass of one chunk keeps


def _chunked(events: Events, max_steps: int, rows: Tree) -> Tree:
    """Deal the rows into chunks like cards, so that each chunk is spread over all devices.

    The padding is zeros, which are invalid events of no weight.
    """
    count, width = events.start.shape
    chunks = -(-count // min(max(_MOST_RECORDED // (max_steps * (width + 1)), 1), _MOST_EVENTS))

    def dealt(a: Array) -> Array:
        a = jnp.pad(a, [(0, -count % chunks)] + [(0, 0)] * (a.ndim - 1))
        return a.reshape(-1, chunks, *a.shape[1:]).swapaxes(0, 1)

    return jax.tree.map(dealt, rows)


def _joined(count: int, chunks: Tree) -> Tree:
    return jax.tree.map(lambda a: a.swapaxes(0, 1).reshape(-1, *a.shape[2:])[:count], chunks)


@partial(jax.jit, static_argnums=(2, 3))
def _solve(flow: Flow, events: Events, max_steps: int, smooth: bool) -> tuple[Array, Solution]:
    def of_chunk(events: Events) -> tuple[Array, Solution]:
        found = solve(flow, events, max_steps)
        is_false = (found.outcome == Outcome.SOLVED) & _has_false_derivative(flow, events)
        outcome = jnp.where(is_false, int(Outcome.FALSE_DERIVATIVE), found.outcome)
        found, solved = found._replace(outcome=outcome), outcome == Outcome.SOLVED
        if smooth:
            jumps = solved & jax.vmap(partial(has_jump, flow))(found.roughest)
            found = found._replace(outcome=jnp.where(jumps, int(Outcome.NOT_SMOOTH), found.outcome))
        return jnp.where(solved, found.log_density, np.nan), found

    return _joined(len(events.start), lax.map(of_chunk, _chunked(events, max_steps, events)))


def _has_false_derivative(flow: Flow, events: Events) -> Array:
    """Each start is tested at three times. At the shortest, a secant would be all rounding."""
    first = jnp.maximum(events.tau_min, jnp.minimum(events.tau_max, 0.01))
    times = jnp.stack([first * (events.tau_max / first) ** power for power in (0, 0.4, 0.7)])
    return lax.map(partial(jax.vmap(flow.has_false_derivative), events.start), times).any(0)


@partial(jax.jit, static_argnums=(1, 5))
def _gradient(
    flow: Flow,
    varied: tuple[bool, ...],
    events: Events,
    solution: Solution,
    weights: Array,
    max_steps: int,
) -> tuple[Gradient, Array]:
    def add(total: list[Array], chunk: tuple[Events, Solution, Array]) -> tuple[list[Array], tuple]:
        found, settled = gradient(flow, varied, *chunk, max_steps)
        return jax.tree.map(jnp.add, total, found.parameters), (found[1:], settled)

    zeros = [jnp.zeros_like(a) for a in parameters_of(flow, varied)]
    chunks = _chunked(events, max_steps, (events, solution, weights))
    total, (own, settled) = lax.scan(add, zeros, chunks)
    return Gradient(total, *_joined(len(weights), own)), settled.all()


@jax.tree_util.register_static
class _Varied(tuple[bool, ...]):
    """Which of the flow's numbers are differentiated. It passes between the rules as structure."""


@partial(jax.custom_vjp, nondiff_argnums=(2,))
@with_own_settings
def log_densities(flow: Flow, events: Events, max_steps: int) -> Array:
    """The log density of each event, or NaN. Outside `jit` a warning says why."""
    values, solution = _solve(flow, events, max_steps, False)
    report(solution, flow.space, max_steps)
    return values


@with_own_settings
def _forward(flow: Flow, events: Events, max_steps: int) -> tuple[Array, tuple]:
    perturbed = [leaf.perturbed for leaf in jax.tree.leaves(flow, _is_primal)]
    flow, events = custom_vjp_primal_tree_values((flow, events))
    varied = _Varied(
        varies and jnp.issubdtype(leaf.dtype, jnp.inexact)
        for varies, leaf in zip(perturbed, jax.tree.leaves(flow), strict=True)
    )
    values, solution = _solve(flow, events, max_steps, True)
    report(solution, flow.space, max_steps)
    return values, (flow, varied, events, solution)


def _is_primal(node: object) -> bool:
    return hasattr(node, "perturbed")


@with_own_settings
def _backward(max_steps: int, saved: tuple, weights: Array) -> tuple[Flow | None, Events | None]:
    if isinstance(weights, SymbolicZero):
        return None, None
    flow, varied, events, solution = saved
    found, settled = _gradient(flow, tuple(varied), events, solution, weights, max_steps)
    report_gradient(settled)
    given = iter(found.parameters)
    leaves = [next(given) if varies else None for varies in varied]
    return jax.tree.unflatten(jax.tree.structure(flow), leaves), Events(*found[1:], *[None] * 3)


log_densities.defvjp(_forward, _backward, symbolic_zeros=True)
