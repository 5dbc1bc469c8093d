"""Roughly the arithmetic and the memory that a traced function needs, without compiling it."""

import math
from typing import Any, NamedTuple

from spherejax._xla.jaxprs import JaxprEqn, jaxprs_in

_TURNS = 10  # a guess for a loop whose end depends on data


class Effort(NamedTuple):
    operations: float
    n_bytes: float  # of all its intermediate values, which its gradient may keep


def effort_of(jaxpr: Any, varying: list[Any] | None = None) -> Effort:
    """It counts only what depends on these inputs, or on any. A batch computes the rest once."""
    known = {*map(id, jaxpr.invars if varying is None else varying)}
    operations = n_bytes = 0.0
    for eqn in jaxpr.eqns:
        if known.isdisjoint(map(id, eqn.invars)):
            continue
        known.update(map(id, eqn.outvars))
        bodies = [effort_of(body, _varying_in(body, eqn, known)) for body in jaxprs_in(eqn.params)]
        turns = _TURNS if eqn.primitive.name == "while" else eqn.params.get("length", 1)
        results = [variable.aval for variable in eqn.outvars if hasattr(variable.aval, "dtype")]
        if bodies:
            operations += turns * sum(body.operations for body in bodies)
            n_bytes += turns * sum(body.n_bytes for body in bodies)
        else:
            operations += _terms(eqn) * sum(like.size for like in results)
            n_bytes += sum(like.size * like.dtype.itemsize for like in results)
    return Effort(operations, n_bytes)


def _varying_in(body: Any, eqn: JaxprEqn, known: set[int]) -> list[Any] | None:
    """The inputs of a call or a branch are the last operands of its equation."""
    if eqn.primitive.name in ("scan", "while") or len(body.invars) > len(eqn.invars):
        return None
    pairs = zip(body.invars[::-1], eqn.invars[::-1], strict=False)
    return [inner for inner, outer in pairs if id(outer) in known]


def _terms(eqn: JaxprEqn) -> int:
    """The operations behind each entry of a result."""
    if eqn.primitive.name == "dot_general":
        summed = eqn.params["dimension_numbers"][0][0]
        return 2 * math.prod(eqn.invars[0].aval.shape[axis] for axis in summed)
    if eqn.primitive.name.startswith(("reduce_", "arg")):
        return math.prod(eqn.invars[0].aval.shape[axis] for axis in eqn.params.get("axes", ()))
    return 1
