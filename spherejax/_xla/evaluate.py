"""The one evaluator of jaxprs, for the scalariser, the NumPy backend and users' functions.

JAX's own `eval_jaxpr` can only bind each primitive again, to the literals that it was traced with.
"""

import inspect
from collections.abc import Callable, Iterable, Sequence
from functools import cache, partial
from typing import Any

from spherejax._xla.jaxprs import ClosedJaxpr, Jaxpr, JaxprEqn, is_literal

Step = Callable[[list[Any]], list[Any]]  # from the inputs of an equation to its results

# The parameter that holds the body of a call. The body has the call's inputs and results.
BODIES = {"jit": "jaxpr", "custom_jvp_call": "call_jaxpr"}

# A rule may pass over these parameters whatever their values, since they change no result.
_WITHOUT_EFFECT = {
    "jit": {"name", "inline", "keep_unused", "donated_invars", "compiler_options_kvs", "ctx_mesh"}
    | {"in_shardings", "out_shardings", "in_layouts", "out_layouts"},
    "custom_jvp_call": {"jvp_jaxpr_fun", "num_consts", "symbolic_zeros"},
    "convert_element_type": {"weak_type"},
    "conj": {"input_dtype"},
    "cond": {"branches_platforms"},
    # Shapes tell which operands of a scan are carried. JAX's versions differ in how they say it.
    "scan": {"unroll", "num_consts", "num_carry", "ft_in", "ft_out"},
    # The fill value is read only in a mode that the rule declines.
    "gather": {"unique_indices", "indices_are_sorted", "fill_value"},
}


def bind(eqn: JaxprEqn, inputs: Sequence[Any]) -> list[Any]:
    """The results of one equation, from JAX."""
    results = eqn.primitive.bind(*inputs, **eqn.primitive.get_bind_params(eqn.params))
    return list(results) if eqn.primitive.multiple_results else [results]


class Evaluator:
    """A jaxpr as a list of steps, prepared once to be run many times.

    `step_for(eqn)` says how to compute an equation. With `prune`, equations that have no effect and
    that no result needs are left out.
    """

    def __init__(
        self,
        jaxpr: Jaxpr,
        step_for: Callable[[JaxprEqn], Step] = lambda eqn: partial(bind, eqn),
        prune: bool = False,
    ) -> None:
        equations = _needed(jaxpr) if prune else jaxpr.eqns
        operands = [*(eqn.invars for eqn in equations), jaxpr.outvars]
        # One for each use, in the order of the equations and then of the results.
        self.literals = [atom for atoms in operands for atom in atoms if is_literal(atom)]
        variables = [*jaxpr.invars, *jaxpr.constvars]
        literal_slots = iter(range(len(variables), len(variables) + len(self.literals)))
        results = (variable for eqn in equations for variable in eqn.outvars)
        slots = {id(atom): i for i, atom in enumerate((*variables, *self.literals, *results))}
        *sources, self._outputs = (
            [next(literal_slots) if is_literal(a) else slots[id(a)] for a in atoms]
            for atoms in operands
        )
        self._steps = [*zip(map(step_for, equations), sources, strict=True)]

    def constants(self, closed: ClosedJaxpr, lift: Callable[[Any, Any], Any]) -> list[Any]:
        """`lift(value, aval)` of each constant that the jaxpr was traced with."""
        consts = map(lift, closed.consts, (variable.aval for variable in closed.jaxpr.constvars))
        return [*consts, *(lift(literal.val, literal.aval) for literal in self.literals)]

    def __call__(self, inputs: Iterable[Any], constants: Iterable[Any]) -> list[Any]:
        """`constants` holds a value for each constant variable, and then for each of `literals`."""
        values = [*inputs, *constants]
        for step, sources in self._steps:
            values += step([values[i] for i in sources])
        return [values[i] for i in self._outputs]


def _needed(jaxpr: Jaxpr) -> list[JaxprEqn]:
    needed, equations = {*map(id, jaxpr.outvars)}, []
    for eqn in reversed(jaxpr.eqns):
        if eqn.effects or not needed.isdisjoint(map(id, eqn.outvars)):
            needed.update(map(id, eqn.invars))
            equations.append(eqn)
    return equations[::-1]


def parameters(eqn: JaxprEqn, *names: str) -> dict[str, Any] | None:
    """The parameters of these names, or None if one is missing or another might matter.

    A rule that gets None must leave the equation to JAX.
    """
    harmless, found = _WITHOUT_EFFECT.get(eqn.primitive.name, ()), {}
    for name, value in eqn.params.items():
        if name in names:
            found[name] = value
        elif name not in harmless and not _is_unset(name, value):
            return None
    return found if len(found) == len(names) else None


def parameters_for(rule: Callable[..., Any], eqn: JaxprEqn) -> dict[str, Any] | None:
    """`parameters`, for a rule that lists those it understands as keyword-only arguments."""
    return parameters(eqn, *_keywords(rule))


@cache
def _keywords(rule: Callable[..., Any]) -> list[str]:
    return inspect.getfullargspec(rule).kwonlyargs


def _is_unset(name: str, value: Any) -> bool:
    if name in ("sharding", "out_sharding"):
        return value is None or not any(getattr(value, "spec", [True]))
    return name in ("accuracy", "out_dtype") and value is None
