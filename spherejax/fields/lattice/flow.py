"""exp(τΔ/2) on a lattice, by the faster of two methods, with derivatives that store no steps."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from spherejax._core.callbacks import call_on_host
from spherejax._core.checks import on_host
from spherejax._xla.settings import with_own_settings
from spherejax.fields.lattice.implicit import ImplicitSolver
from spherejax.fields.lattice.lattice import Lattice, Operator
from spherejax.fields.lattice.waves import most_steps, steps_needed, wave_sum


class Method(NamedTuple):
    """Which solvers to compile: the Chebyshev series of `waves.py`, the implicit one, or both.

    A traced τ needs both, and chooses between them at run time.
    """

    waves: bool
    solver: ImplicitSolver | None

    @classmethod
    def of(cls, lattice: Lattice, operator: Operator, tau: Array) -> "Method":
        host = on_host(tau)
        if host is None:
            return cls(True, lattice.solver)
        is_long = _is_long(float(host) * lattice.bound, operator)
        return cls(not is_long, lattice.solver if is_long else None)


def _is_long(stiffness: Array | float, operator: Operator) -> Array | np.bool_:
    """Whether the implicit solver is the faster one at this `stiffness`, which is τλ."""
    return steps_needed(stiffness / 4, operator.bound.dtype) > most_steps(len(operator.areas))


@with_own_settings
def _solve(method: Method, order: int, operator: Operator, values: Array, tau: Array) -> Array:
    def implicit(tau: Array) -> Array:
        assert method.solver
        return call_on_host(partial(method.solver, order), values, values, tau)

    waves = partial(wave_sum, order, operator, values)
    if not (method.waves and method.solver):
        return waves(tau) if method.waves else implicit(tau)
    # Under vmap both branches run, so the unused one gets τ = 0, which costs almost nothing.
    is_long = _is_long(tau * operator.bound, operator)
    return lax.cond(
        is_long,
        lambda: implicit(jnp.where(is_long, tau, 0)),
        lambda: waves(jnp.where(is_long, 0, tau)),
    )


@partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def flow(method: Method, order: int, operator: Operator, values: Array, tau: Array) -> Array:
    """The derivative of this order in τ of exp(τΔ/2)·values, for values (kept nodes, channels)."""
    return _solve(method, order, operator, values, tau)


@partial(flow.defjvp, symbolic_zeros=True)
@with_own_settings
def _flow_jvp(method: Method, order: int, primals: Any, tangents: Any) -> tuple[Array, Array]:
    (operator, values, tau), (_, d_values, d_tau) = primals, tangents
    change = jnp.zeros_like(values)
    if not isinstance(d_tau, SymbolicZero):
        change += flow(method, order + 1, operator, values, tau) * d_tau
    if not isinstance(d_values, SymbolicZero):
        # The linear map below treats τ as a constant. Adding (τ − τ₀)·Δ/2·d_values, which is 0 at
        # τ₀, restores the mixed derivative in τ and the values.
        rate = operator.laplacian.add_differences(0, d_values) * (operator.bound / 8)
        at_fixed_tau = partial(_solve, method, order, operator, tau=lax.stop_gradient(tau))
        change += _transposable(
            at_fixed_tau, operator.areas[:, None], d_values + _offset(tau) * rate
        )
    return flow(method, order, operator, values, tau), change


def _transposable(linear: Callable[[Array], Array], areas: Array, values: Array) -> Array:
    """Apply `linear` to the values, and tell JAX its transpose.

    JAX cannot transpose a loop of traced length. The map is self-adjoint in the inner product
    weighted by the areas, so its transpose is the same loop.
    """
    return lax.custom_linear_solve(
        lambda x: x, values, lambda _, x: linear(x), lambda _, x: areas * linear(x / areas)
    )


@jax.custom_jvp
def _offset(tau: Array) -> Array:
    """Zero, with derivative 1 in τ. Higher derivatives would be wrong, so they are NaN."""
    return jnp.zeros_like(tau)


@jax.custom_jvp
def _slope(tau: Array) -> Array:
    return jnp.ones_like(tau)


_offset.defjvps(lambda d_tau, _, tau: _slope(tau) * d_tau)
_slope.defjvps(lambda d_tau, *_: jnp.nan * d_tau)
