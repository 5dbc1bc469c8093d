"""How the results of a function depend on some of its arguments, judged from its operations."""

from collections.abc import Callable
from enum import Flag, auto
from functools import reduce
from operator import or_
from typing import Any

import jax
import jax.numpy as jnp

from spherejax._xla.jaxprs import JaxprEqn, is_literal, jaxprs_in

_STEPWISE = "floor", "ceil", "round", "sign"
_WRAPPING = "rem", "atan2", "pure_callback"
_CALLS = "jit", "custom_jvp_call", "custom_vjp_call", "checkpoint", "remat2"


class Dependence(Flag):
    """With both flags a result may still be continuous, as `where(x > 0, x, 0)` is."""

    NONE = 0
    SLOPE = auto()  # through continuous operations
    JUMP = auto()  # through a comparison, a rounding or a branch cut


def dependence(function: Callable[..., Any], arguments: Any, varied: Any) -> Any:
    """A `Dependence` for each leaf of the result.

    `varied` is a prefix of the arguments' pytree, which is True for those that change.
    """
    closed, like = jax.make_jaxpr(function, return_shape=True)(*arguments)
    marks = jax.tree.leaves(jax.tree.broadcast(varied, arguments))
    inputs = [Dependence.SLOPE if mark else Dependence.NONE for mark in marks]
    return jax.tree.unflatten(jax.tree.structure(like), _through(closed.jaxpr, inputs))


def _through(jaxpr: Any, inputs: list[Dependence]) -> list[Dependence]:
    known = dict(zip(jaxpr.invars, inputs, strict=True))

    def read(atom: Any) -> Dependence:
        return Dependence.NONE if is_literal(atom) else known.get(atom, Dependence.NONE)

    for eqn in jaxpr.eqns:
        known.update(zip(eqn.outvars, _of_results(eqn, [*map(read, eqn.invars)]), strict=True))
    return [*map(read, jaxpr.outvars)]


def _of_results(eqn: JaxprEqn, inputs: list[Dependence]) -> list[Dependence]:
    name, bodies, found = eqn.primitive.name, list(jaxprs_in(eqn.params)), _joined(inputs)
    tests_for_nan = name == "is_finite" or (name == "ne" and eqn.invars[0] is eqn.invars[1])
    if not found or tests_for_nan:
        return [Dependence.NONE] * len(eqn.outvars)
    if name in _CALLS and len(bodies) == 1 and len(bodies[0].invars) == len(inputs):
        return _through(bodies[0], inputs)
    for body in bodies:  # in a loop or a branch, any operand is taken to reach any result
        operands = [found if _is_float(v) else found & Dependence.JUMP for v in body.invars]
        found |= _joined(_through(body, operands))
    if name in _WRAPPING:
        found |= Dependence.JUMP
    return [
        found if _is_float(result) and name not in _STEPWISE else Dependence.JUMP
        for result in eqn.outvars
    ]


def _joined(all_found: list[Dependence]) -> Dependence:
    return reduce(or_, all_found, Dependence.NONE)


def _is_float(variable: Any) -> bool:
    return jnp.issubdtype(variable.aval.dtype, jnp.inexact)
