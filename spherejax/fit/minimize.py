"""The optimiser's loop, and a stopping rule that trusts neither the optimiser nor a scale.

A small step or a small gradient proves nothing when the loss may be 1e-20 and the learning rate
anything. The loop asks instead what share of the loss a Newton step could still remove.
"""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

_NEWTON_UP_TO = 32  # parameters; for more, a Hessian at every step costs more than it saves
_PATIENCE = 10  # steps that change the loss by no more than its rounding
_FLAT = 1e-13  # curvature, relative to the largest, that rounding could have made
_SADDLE = -1e-4


class Descent(NamedTuple):
    params: Any
    optimizer_state: Any
    history: Array  # the loss before each step, and after the last
    steps: Array
    idle_steps: Array
    finite: Array
    converged: Array
    done: Array


def resolution(loss: Any, rounding: Any) -> Any:
    """The least change of a mean square that errors of size `rounding` cannot account for."""
    return rounding * (loss**0.5 + rounding)


@partial(jax.jit, static_argnames=("optimizer", "max_steps"))
def minimize(
    objective: Callable[[Any], Array],
    start: Any,
    active: Array,
    *,
    optimizer: Any,
    max_steps: int,
    steps_left: int,
    tolerance: float,
    rounding: float,
) -> Descent:
    """Descend from `start`. `active` marks the entries of the flat parameters that matter."""
    import optax

    use_newton = optimizer is None and active.size <= _NEWTON_UP_TO
    if use_newton:
        optimizer = optax.scale_by_backtracking_linesearch(
            max_backtracking_steps=60, decrease_factor=0.5, increase_factor=2.0**60
        )
    optimizer = optax.with_extra_args_support(optimizer or optax.lbfgs(memory_size=30))
    # A Hessian costs a gradient or two a parameter: this keeps it a small part of the work.
    check_every = 1 if use_newton else max(10, 4 * active.size)
    # Optimisers have absolute constants, such as Adam's ε, so they get a loss that starts at 1.
    unit = objective(start) + rounding**2

    def relative(params: Any) -> Array:
        return objective(params) / unit

    def advance(now: Descent) -> Descent:
        value, grad = jax.value_and_grad(relative)(now.params)
        loss, flat_grad = value * unit, ravel_pytree(grad)[0]
        finite = jnp.isfinite(value) & jnp.isfinite(flat_grad).all()
        idle = abs(loss - now.history[now.steps - 1]) <= resolution(loss, rounding)
        idle_steps = jnp.where(idle, now.idle_steps + 1, 0)
        last = (now.steps >= steps_left) | (idle_steps >= _PATIENCE)
        newton, gain = lax.cond(
            finite & (last | ((now.steps + 1) % check_every == 0)),
            lambda: _newton_step(relative, now.params, flat_grad, active),
            lambda: (grad, jnp.full_like(value, jnp.inf)),
        )
        converged = finite & (gain * unit <= tolerance * loss + resolution(loss, rounding))
        done = converged | last | ~finite

        def step() -> tuple[Any, Any]:
            line = {"value": value, "grad": grad, "value_fn": relative}
            direction = newton if use_newton else grad
            updates, state = optimizer.update(direction, now.optimizer_state, now.params, **line)
            return optax.apply_updates(now.params, updates), state

        params, state = lax.cond(done, lambda: (now.params, now.optimizer_state), step)
        history = now.history.at[now.steps].set(loss)
        steps = now.steps + ~done
        return Descent(params, state, history, steps, idle_steps, finite, converged, done)

    zero, no = jnp.array(0), jnp.array(False)
    history = jnp.full(max_steps + 1, jnp.nan)
    first = Descent(start, optimizer.init(start), history, zero, zero, no, no, no)
    return lax.while_loop(lambda now: ~now.done, advance, first)


def _newton_step(
    function: Callable[[Any], Array], params: Any, grad: Array, active: Array
) -> tuple[Any, Array]:
    """The step −|H|⁻¹g, and the fall of the function that it promises: infinite at a saddle."""
    flat, unravel = ravel_pytree(params)
    gradient = jax.grad(lambda x: function(unravel(x)))
    hessian = lax.map(lambda v: jax.jvp(gradient, (flat,), (v,))[1], jnp.eye(flat.size))
    # In units that make the diagonal 1, nothing depends on the sizes of the parameters.
    diagonal = abs(jnp.diag(hessian))
    units = active / jnp.sqrt(jnp.where(diagonal > 0, diagonal, 1))
    curvatures, axes = jnp.linalg.eigh(units[:, None] * hessian * units)
    slopes = (axes * (units * grad)[:, None]).sum(0)
    lengths = slopes / jnp.maximum(abs(curvatures), _FLAT * abs(curvatures).max(initial=1))
    gain = jnp.where(curvatures[0] < _SADDLE, jnp.inf, (slopes * lengths).sum() / 2)
    return unravel(-units * (axes * lengths).sum(1)), gain
