"""Forward-mode derivatives for users' functions that hold a `custom_vjp`.

Curvatures and scores use forward mode, which JAX refuses for such a function. Its Jacobian in a
point is small, so reverse mode can supply all of it, and likewise each higher derivative.
"""

from collections.abc import Callable
from functools import partial, wraps
from typing import Any, cast

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import SymbolicZero

from spherejax._xla.settings import Function, with_own_settings

_Flat = Callable[..., list[Array]]  # from arrays to arrays
_MOST_ENTRIES = 64  # of the arguments whose whole Jacobian is formed
_NO_DERIVATIVE = TypeError, ValueError, NotImplementedError


class RuleError(TypeError):
    """A derivative is needed that a user's backward rule cannot give in either mode."""


def in_any_mode(name: str, function: _Flat, order: int = 1) -> _Flat:
    """The function of arrays to a list of floats, with derivatives in forward and reverse mode.

    Large arguments, such as a network's weights, keep JAX's own rule and so only reverse mode.
    """
    wrapped = jax.custom_jvp(lambda *arrays: function(*arrays))

    @partial(wrapped.defjvp, symbolic_zeros=True)
    @with_own_settings
    def rule(primals: tuple[Array, ...], tangents: tuple[Any, ...]) -> tuple[Any, Any]:
        varied = [i for i, tangent in enumerate(tangents) if not isinstance(tangent, SymbolicZero)]
        varied.sort(key=lambda i: primals[i].size)
        small: list[int] = []
        while varied and sum(primals[i].size for i in (*small, varied[0])) <= _MOST_ENTRIES:
            small.append(varied.pop(0))
        values = wrapped(*primals)
        terms = [[jnp.zeros_like(value) for value in values]]
        for i in small:
            try:
                blocks = in_any_mode(name, jax.jacrev(function, i), order + 1)(*primals)
            except RuleError:
                raise
            except _NO_DERIVATIVE:  # a `while_loop` in the backward rule has only forward mode
                varied.append(i)
            else:
                axes = tuple(range(-primals[i].ndim, 0))
                terms.append([(block * tangents[i]).sum(axes) for block in blocks])
        if varied:
            terms.append(_by_jax(name, order, function, primals, {i: tangents[i] for i in varied}))
        sums = map(sum, zip(*terms, strict=True))
        return values, [jnp.asarray(s, v.dtype) for s, v in zip(sums, values, strict=True)]

    return wrapped


def _by_jax(
    name: str, order: int, function: _Flat, primals: tuple[Array, ...], tangents: dict[int, Array]
) -> list[Array]:
    def of_varied(varied: dict[int, Array]) -> list[Array]:
        return function(*(varied.get(i, primal) for i, primal in enumerate(primals)))

    try:
        return jax.jvp(of_varied, ({i: primals[i] for i in tangents},), (tangents,))[1]
    except _NO_DERIVATIVE as error:
        raise RuleError(
            f"this needs derivatives of order {order} of {name}, but JAX cannot differentiate the "
            "rule of its custom_vjp: write the rule with JAX operations, and not with a callback"
        ) from error


def explaining_forward_mode(function: Function) -> Function:
    """Where `in_any_mode` does not reach, add the cure to JAX's refusal."""

    @wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        try:
            return function(*arguments, **keywords)
        except TypeError as error:
            if "(jvp) to a custom_vjp" not in str(error):
                raise
            raise RuleError(
                "this needs a forward-mode derivative of a function that holds a custom_vjp: "
                "write that rule as a jax.custom_jvp"
            ) from error

    return cast(Function, call)
