"""The optimiser's loop, with a stopping rule that is independent of optimiser and scale.

A small step or gradient does not show convergence when the loss may be 1e-20 and the learning rate
is arbitrary. The loop instead tests the Newton decrement: the fraction of the loss that a Newton
step could still remove.
"""

from collections.abc import Callable
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from spherejax.fit.parameters import Params

if TYPE_CHECKING:
    from optax import GradientTransformation, OptState

_NEWTON_UP_TO = 32  # parameters; for more, a Hessian at every step costs more than it saves
_MOST_STALLED_STEPS = 10  # consecutive steps that change the loss by no more than its rounding
_FLAT = 1e-13  # a curvature below this fraction of the largest may be rounding error
_SADDLE_CURVATURE = -1e-4  # an eigenvalue of the scaled Hessian below this marks a saddle point


class Descent(NamedTuple):
    """The state of the optimiser's loop, and its result."""

    params: Params
    optimizer_state: "OptState"
    history: Array  # the loss before each step, and after the last
    steps: Array
    stalled_steps: Array
    finite: Array
    converged: Array
    done: Array


def loss_resolution(loss: Any, rounding: Any) -> Any:
    """The smallest change of a mean square loss that errors of size `rounding` cannot explain."""
    return rounding * (loss**0.5 + rounding)


@partial(jax.jit, static_argnames=("optimizer", "max_steps"))
def minimize(
    objective: Callable[[Params], Array],
    start: Params,
    active: Array,
    *,
    optimizer: "GradientTransformation | None",
    max_steps: int,
    steps_left: int,
    tolerance: float,
    rounding: float,
) -> Descent:
    """Minimise `objective` from `start`, in at most `steps_left` steps.

    `active` marks the flattened parameters that have an effect. `max_steps` is static, and sets the
    length of the history.
    """
    import optax

    use_newton = optimizer is None and active.size <= _NEWTON_UP_TO
    if use_newton:
        optimizer = optax.scale_by_backtracking_linesearch(
            max_backtracking_steps=60, decrease_factor=0.5, increase_factor=2.0**60
        )
    optimizer = optax.with_extra_args_support(optimizer or optax.lbfgs(memory_size=30))
    # A Hessian costs one or two gradients per parameter, so convergence is checked only rarely.
    check_every = 1 if use_newton else max(10, 4 * active.size)
    # Optimisers have absolute constants, such as Adam's ε, so they get a loss that starts at 1.
    unit = objective(start) + rounding**2

    def relative(params: Params) -> Array:
        return objective(params) / unit

    def advance(now: Descent) -> Descent:
        value, grad = jax.value_and_grad(relative)(now.params)
        loss, flat_grad = value * unit, ravel_pytree(grad)[0]
        finite = jnp.isfinite(value) & jnp.isfinite(flat_grad).all()
        stalled = abs(loss - now.history[now.steps - 1]) <= loss_resolution(loss, rounding)
        stalled_steps = jnp.where(stalled, now.stalled_steps + 1, 0)
        last = (now.steps >= steps_left) | (stalled_steps >= _MOST_STALLED_STEPS)
        newton, gain = lax.cond(
            finite & (last | ((now.steps + 1) % check_every == 0)),
            lambda: _newton_step(relative, now.params, flat_grad, active),
            lambda: (grad, jnp.full_like(value, jnp.inf)),
        )
        converged = finite & (gain * unit <= tolerance * loss + loss_resolution(loss, rounding))
        done = converged | last | ~finite

        def step() -> tuple[Params, "OptState"]:
            line = {"value": value, "grad": grad, "value_fn": relative}
            direction = newton if use_newton else grad
            updates, state = optimizer.update(direction, now.optimizer_state, now.params, **line)
            return optax.apply_updates(now.params, updates), state

        params, state = lax.cond(done, lambda: (now.params, now.optimizer_state), step)
        history = now.history.at[now.steps].set(loss)
        steps = now.steps + ~done
        return Descent(params, state, history, steps, stalled_steps, finite, converged, done)

    zero, no = jnp.array(0), jnp.array(False)
    history = jnp.full(max_steps + 1, jnp.nan)
    first = Descent(start, optimizer.init(start), history, zero, zero, no, no, no)
    return lax.while_loop(lambda now: ~now.done, advance, first)


def _newton_step(
    function: Callable[[Params], Array], params: Params, grad: Array, active: Array
) -> tuple[Params, Array]:
    """The step −|H|⁻¹g and its predicted decrease, which is infinite at a saddle point."""
    flat, unravel = ravel_pytree(params)
    gradient = jax.grad(lambda x: function(unravel(x)))
    hessian = lax.map(lambda v: jax.jvp(gradient, (flat,), (v,))[1], jnp.eye(flat.size))
    # Scale the Hessian to a unit diagonal, so that the parameters' own scales do not matter.
    diagonal = abs(jnp.diag(hessian))
    scales = active / jnp.sqrt(jnp.where(diagonal > 0, diagonal, 1))
    curvatures, axes = jnp.linalg.eigh(scales[:, None] * hessian * scales)
    slopes = (axes * (scales * grad)[:, None]).sum(0)
    lengths = slopes / jnp.maximum(abs(curvatures), _FLAT * abs(curvatures).max(initial=1))
    gain = jnp.where(curvatures[0] < _SADDLE_CURVATURE, jnp.inf, (slopes * lengths).sum() / 2)
    return unravel(-scales * (axes * lengths).sum(1)), gain
