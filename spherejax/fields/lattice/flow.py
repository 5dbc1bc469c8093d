"""exp(τΔ/2) on a lattice, by whichever method is quicker, with derivatives that store no steps."""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from spherejax._core.checks import on_host
from spherejax._xla.settings import with_own_settings
from spherejax.fields.lattice.implicit import ImplicitSolver
from spherejax.fields.lattice.lattice import Lattice, Operator
from spherejax.fields.lattice.waves import most_steps, steps_needed, wave_sum


class Method(NamedTuple):
    """What is compiled in. A traced τ needs both, and chooses between them."""

    waves: bool
    solver: ImplicitSolver | None

    @classmethod
    def of(cls, lattice: Lattice, operator: Operator, tau: Array) -> "Method":
        host = on_host(tau)
        if host is None:
            return cls(True, lattice.solver)
        is_long = _is_long(float(host) * lattice.bound, operator)
        return cls(not is_long, lattice.solver if is_long else None)


def _is_long(stiffness: Any, operator: Operator) -> Any:
    return steps_needed(stiffness / 4, operator.bound.dtype) > most_steps(len(operator.areas))


@with_own_settings
def _solve(method: Method, order: int, operator: Operator, values: Array, tau: Array) -> Array:
    def implicit(tau: Array) -> Array:
        assert method.solver
        like = jax.ShapeDtypeStruct(values.shape, values.dtype)
        solve = partial(method.solver, order)
        return jax.pure_callback(solve, like, values, tau, vmap_method="sequential")

    waves = partial(wave_sum, order, operator, values)
    if not (method.waves and method.solver):
        return waves(tau) if method.waves else implicit(tau)
    # Under vmap both branches run, so the other one is given nothing to do.
    is_long = _is_long(tau * operator.bound, operator)
    return lax.cond(
        is_long,
        lambda: implicit(jnp.where(is_long, tau, 0)),
        lambda: waves(jnp.where(is_long, 0, tau)),
    )


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def flow(method: Method, order: int, operator: Operator, values: Array, tau: Array) -> Array:
    """The derivative of this order in τ of exp(τΔ/2)·values, which are (kept nodes, channels)."""
    return _solve(method, order, operator, values, tau)


@partial(flow.defjvp, symbolic_zeros=True)
@with_own_settings
def _flow_jvp(method: Method, order: int, primals: Any, tangents: Any) -> tuple[Array, Array]:
    (operator, values, tau), (_, d_values, d_tau) = primals, tangents
    change = jnp.zeros_like(values)
    if not isinstance(d_tau, SymbolicZero):
        change += flow(method, order + 1, operator, values, tau) * d_tau
    if not isinstance(d_values, SymbolicZero):
        # The linear map holds τ still. This term, which is 0, gives it its derivative in τ.
        rate = operator.kick.add_differences(0, d_values) * (operator.bound / 8)
        held = partial(_solve, method, order, operator, tau=lax.stop_gradient(tau))
        change += _transposable(held, operator.areas[:, None], d_values + _offset(tau) * rate)
    return flow(method, order, operator, values, tau), change


def _transposable(linear: Any, areas: Array, values: Array) -> Array:
    """A loop of traced length has no transpose, but this map is its own, weighted by the areas."""
    return lax.custom_linear_solve(
        lambda x: x, values, lambda _, x: linear(x), lambda _, x: areas * linear(x / areas)
    )


@jax.custom_jvp
def _offset(tau: Array) -> Array:
    """0, with the slope 1. A higher derivative would be wrong, so it is NaN."""
    return jnp.zeros_like(tau)


@jax.custom_jvp
def _slope(tau: Array) -> Array:
    return jnp.ones_like(tau)


_offset.defjvps(lambda d_tau, _, tau: _slope(tau) * d_tau)
_slope.defjvps(lambda d_tau, *_: jnp.nan * d_tau)
