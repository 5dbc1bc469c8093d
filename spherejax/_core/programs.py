"""The operations of a traced function, apart from the numbers that it read.

Two programs are equal if they perform the same operations, so a program can key compiled code.
"""

import os
from collections.abc import Callable, Hashable, Iterable, Iterator
from contextlib import suppress
from functools import cached_property, lru_cache, partial
from itertools import chain, compress
from pathlib import Path
from types import FunctionType
from typing import Any, NamedTuple
from weakref import WeakKeyDictionary

import jax
import jax.numpy as jnp
import numpy as np

from spherejax._core.effort import Effort, effort_of
from spherejax._xla.evaluate import Evaluator
from spherejax._xla.jaxprs import Literal, is_jaxpr, is_literal, jaxprs_in

# XLA turns these powers into products and roots, but only if it sees the exponent.
_PLAIN_EXPONENTS = (-1, -0.5, 0.5, 2, 3)
_HIGHEST_DERIVATIVE = 4
# Derivative rules from these folders read nothing of the user's.
_LIBRARIES = [
    f" at {folder}{os.sep}" for folder in (Path(jax.__file__).parent, Path(__file__).parents[1])
]


class _Operation(NamedTuple):
    primitive: Any
    params: dict[str, Any]
    inputs: tuple[Any, ...]  # variables, indices of numbers, or literals that stay
    outputs: tuple[Any, ...]


class _Body(NamedTuple):
    """A jaxpr without the values of its constants, which newer versions of JAX attach to it.

    A program outlives its call in `jit`'s cache, and must not keep arrays or tracers alive.
    """

    constvars: list[Any]
    invars: list[Any]
    outvars: list[Any]
    eqns: list[Any]


class Program:
    """`program(numbers, *arguments)` repeats the function's operations."""

    def __init__(self, closed: Any, numbers: list[Any], arguments: Any, result: Any) -> None:
        """Append the constants and literals of the jaxpr to `numbers`. Checkpoints store them."""
        self.result = result
        self._jaxpr: Any = _Body(*(getattr(closed.jaxpr, name) for name in _Body._fields))
        self._structure = jax.tree.structure(arguments), jax.tree.structure(result)
        numbers += map(_as_array, closed.consts)

        # The evaluator's constants: each is an index into the numbers, or a literal that stays.
        self._constants: list[int | Literal] = [*range(len(numbers))]

        def hoisted(atom: Any, stays: bool = False) -> Any:
            if not is_literal(atom):
                return atom
            self._constants.append(atom if stays else len(numbers))
            if not stays:
                numbers.append(_value_of(atom))
            return self._constants[-1]

        self._operations = [
            _Operation(
                eqn.primitive,
                eqn.params,
                tuple(hoisted(atom, _is_plain_exponent(eqn, atom)) for atom in eqn.invars),
                eqn.outvars,
            )
            for eqn in self._jaxpr.eqns
        ]
        self._outputs = [hoisted(atom) for atom in self._jaxpr.outvars]
        self._description = _describe(self._jaxpr, self._operations, self._outputs)
        self._key: Hashable = self._structure, self._description

    @classmethod
    def trace(cls, function: Callable[..., Any], examples: Any) -> tuple["Program", list[Any]]:
        """The function's operations as they are now, and the numbers that it reads."""

        def attempt(axes: Any = None) -> tuple["Program", list[Any]]:
            # A fresh wrapper gets past JAX's own cache of traces.
            trace = jax.make_jaxpr(lambda *a: function(*a), axis_env=axes, return_shape=True)
            closed, result = trace(*examples)
            numbers: list[Any] = []
            return cls(closed, numbers, examples, result), numbers

        program, numbers = attempt()
        if any(_has_body(operation) for operation in program._operations):
            # JAX also caches the bodies of loops and branches, by the named axes in scope among
            # other things. An unused axis with a new name gets past that, and empties no cache.
            program, numbers = attempt([(object(), 1)])
        if program._description.rules:
            program._key = program._key, *program._derivatives(numbers, examples)
        return program, numbers

    def __call__(self, numbers: list[Any], *arguments: Any) -> Any:
        inputs = []
        for variable, value in zip(self._jaxpr.invars, jax.tree.leaves(arguments), strict=True):
            inputs.append(jnp.asarray(value, variable.aval.dtype))
            assert inputs[-1].shape == variable.aval.shape, "traced for another shape"
        constants = (numbers[c] if isinstance(c, int) else c.val for c in self._constants)
        results = self._evaluator(inputs, constants)
        return jax.tree.unflatten(self._structure[1], map(jnp.asarray, results))

    @cached_property
    def _evaluator(self) -> Evaluator:
        return Evaluator(self._jaxpr)

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self._key == other._key

    @property
    def n_arguments(self) -> int:
        """The number of leaves of its arguments."""
        return len(self._jaxpr.invars)

    @property
    def n_parameters(self) -> int:
        """The number of its arguments, each of which may have several leaves."""
        return len(jax.tree_util.treedef_children(self._structure[0]))

    def reads(self, index: int) -> bool:
        """Whether it uses this leaf of its arguments."""
        used = [*self._jaxpr.outvars, *(atom for eqn in self._jaxpr.eqns for atom in eqn.invars)]
        return any(atom is self._jaxpr.invars[index] for atom in used)

    def depends_on(self, index: int) -> bool:
        """`reads`, unless the leaf is only passed to a function or a branch that ignores it."""
        return any(_reached(self._jaxpr, [self._jaxpr.invars[index]]))

    def outline(self) -> tuple[list[str], list[Any]]:
        """The names of all the operations, and the numbers written into nested ones.

        Checkpoints store these, so that another process can compare them with its own.
        """
        atoms = (atom for eqn in _nested_equations(self._jaxpr) for atom in eqn.invars)
        return self._names(), [_value_of(atom) for atom in atoms if is_literal(atom)]

    def _equations(self) -> Iterator[Any]:
        return chain(self._jaxpr.eqns, _nested_equations(self._jaxpr))

    def _names(self) -> list[str]:
        return [eqn.primitive.name for eqn in self._equations()]

    def nested_constants(self) -> Iterator[Any]:
        """The arrays that its jitted functions and loops hold themselves."""
        for eqn in self._equations():
            for value in filter(is_jaxpr, eqn.params.values()):
                yield from getattr(value, "consts", ())

    @property
    def mixes_precisions(self) -> bool:
        """Whether an operation is given float32 where it takes float64, which cannot compile."""
        for eqn in self._equations():
            given = [atom.aval.dtype for atom in eqn.invars]
            if eqn.primitive.name == "jit":
                if given != [variable.aval.dtype for variable in eqn.params["jaxpr"].jaxpr.invars]:
                    return True
            elif eqn.primitive.name != "dot_general" and not list(jaxprs_in(eqn.params)):
                is_mixed = np.dtype(np.float32) in given and np.dtype(np.float64) in given
                if is_mixed and "callback" not in eqn.primitive.name:
                    return True
        return False

    @cached_property
    def effort(self) -> Effort:
        """What one call adds to a batch of calls with other arguments."""
        return effort_of(self._jaxpr)

    @property
    def has_custom_vjp(self) -> bool:
        return "custom_vjp_call" in self._names()

    @property
    def calls_host(self) -> bool:
        return any("callback" in name for name in self._names())

    @property
    def takes_whole_arrays(self) -> bool:
        """Whether it calls the host, or reduces over an axis of length 1, as `theta.max()` does."""
        for eqn in self._equations():
            name = eqn.primitive.name
            axes = eqn.params.get("axes", ()) if name.startswith(("reduce_", "arg")) else ()
            if any(eqn.invars[0].aval.shape[axis] == 1 for axis in axes):
                return True
        return self.calls_host

    def _derivatives(self, numbers: list[Any], examples: Any) -> list[Hashable]:
        """A custom derivative rule is code that the function never runs, so trace that too.

        A rule may call a function that has another, so go on until no new one turns up.
        """
        try:
            return self._rules_of(self, numbers, examples)
        except Exception as error:
            if type(error).__name__ != "CustomVJPException":  # JAX does not export the class
                raise
        # A `custom_vjp` has no derivative in the arrays that it closes over, so hold those fixed.
        return self._rules_of(lambda n, *a: self(jax.lax.stop_gradient(n), *a), numbers, examples)

    def _rules_of(
        self, function: Callable[..., Any], numbers: list[Any], examples: Any
    ) -> list[Hashable]:
        rules, found = self._description.rules, []
        # If this fails, the caller's own derivative fails too, and JAX then reports why.
        with suppress(TypeError, ValueError, NotImplementedError):
            for _ in range(_HIGHEST_DERIVATIVE):
                backward = any(kind == "custom_vjp_call" for kind, _ in rules)
                function = partial(_differentiated, function, backward)
                found.append(_describe_nested(jax.make_jaxpr(function)(numbers, *examples)))
                if found[-1].rules <= rules:
                    break
                rules |= found[-1].rules
        return list(found)


@lru_cache(256)
def is_stepwise(program: Program, numbers: tuple[Any, ...]) -> bool:
    """Whether a program's value depends on its first array, and its slope in that is always 0."""

    def value_and_slope(x: Any, direction: Any, numbers: Any, *others: Any) -> Any:
        return jax.jvp(lambda x: program(numbers, x, *others), (x,), (direction,))

    x, *others = (jax.ShapeDtypeStruct(v.aval.shape, v.aval.dtype) for v in program._jaxpr.invars)
    jaxpr = jax.make_jaxpr(value_and_slope)(x, x, list(numbers), *others).jaxpr

    varies, slopes = (_reached(jaxpr, [source])[i] for i, source in enumerate(jaxpr.invars[:2]))
    return varies and not slopes


def _reached(jaxpr: Any, sources: list[Any]) -> list[bool]:
    """Which results depend on these variables, also within jitted functions and branches."""
    reached = {*map(id, sources)}
    for eqn in jaxpr.eqns:
        marks = [id(atom) in reached for atom in eqn.invars]
        name, found = eqn.primitive.name, [any(marks)] * len(eqn.outvars)
        if any(marks) and (name == "jit" or (name == "cond" and not marks[0])):
            bodies, given = [*jaxprs_in(eqn.params)], marks[name == "cond" :]
            each = (_reached(body, [*compress(body.invars, given)]) for body in bodies)
            found = [*map(any, zip(*each, strict=True))]
        reached.update(map(id, compress(eqn.outvars, found)))
    return [id(atom) in reached for atom in jaxpr.outvars]


class _Description:
    """Hashable parts with their hash, and the custom derivative rules that are still untraced."""

    def __init__(self, parts: tuple[Hashable, ...], rules: frozenset[tuple[str, str]]) -> None:
        self.parts, self.rules, self._hash = parts, rules, hash(parts)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Description) and self.parts == other.parts


_DESCRIBED: WeakKeyDictionary[Any, _Description] = WeakKeyDictionary()


def _describe(jaxpr: Any, operations: Iterable[Any], outputs: Iterable[Any]) -> _Description:
    places: dict[Any, Hashable] = {
        variable: i for i, variable in enumerate((*jaxpr.constvars, *jaxpr.invars))
    }
    parts: list[Hashable] = [tuple(variable.aval for variable in places)]
    rules: set[tuple[str, str]] = set()

    def atom(item: Any) -> Hashable:
        if is_literal(item):
            return contents(_value_of(item))
        return ("number", item) if isinstance(item, int) else places[item]

    def parameter(value: Any, jitted: bool) -> Hashable:
        if is_jaxpr(value):
            nested = _describe_nested(value)
            if jitted and nested.rules:  # JAX keeps a jitted function's trace, its rules included
                return id(value)
            rules.update(nested.rules)
            return nested
        if isinstance(value, tuple | list):
            return tuple(parameter(item, jitted) for item in value)
        callback = getattr(value, "callback_func", None)
        if isinstance(callback, FunctionType) and not (
            callback.__closure__ or callback.__defaults__
        ):
            return callback.__code__, id(callback.__globals__)  # a lambda is new each time
        return contents(value) if isinstance(value, np.ndarray) else value

    for primitive, params, inputs, results in operations:
        if primitive.name in ("custom_jvp_call", "custom_vjp_call"):
            source = params["call_jaxpr"].jaxpr.debug_info.func_src_info
            rule = getattr(
                getattr(params.get("jvp_jaxpr_fun"), "debug_info", None), "func_src_info", ""
            )
            if not all(any(folder in place for folder in _LIBRARIES) for place in (source, rule)):
                rules.add((primitive.name, source))
            params = {"call_jaxpr": params["call_jaxpr"], "source": source, "rule": rule}
        described = tuple((k, parameter(v, primitive.name == "jit")) for k, v in params.items())
        parts.append((primitive, described, tuple(map(atom, inputs))))
        for variable in results:
            places[variable] = len(parts), len(places)
    return _Description((*parts, tuple(map(atom, outputs))), frozenset(rules))


def _describe_nested(nested: Any) -> _Description:
    """A branch, a loop's body or a jitted function, with the numbers that are written into it."""
    if nested not in _DESCRIBED:
        jaxpr = getattr(nested, "jaxpr", nested)
        operations = ((e.primitive, e.params, e.invars, e.outvars) for e in jaxpr.eqns)
        inner = _describe(jaxpr, operations, jaxpr.outvars)
        constants = map(contents, getattr(nested, "consts", ()))
        _DESCRIBED[nested] = _Description((inner, *constants), inner.rules)
    return _DESCRIBED[nested]


def _has_body(operation: _Operation) -> bool:
    """Whether it holds user code whose trace JAX may have taken from a cache."""
    name = operation.primitive.name
    if name == "jit":  # A user's `jit` keeps its trace on purpose, but `jnp.piecewise` hides one.
        return "piecewise" in operation.params["name"]
    return "custom" not in name and bool(list(jaxprs_in(operation.params)))


def _nested_equations(jaxpr: Any) -> Iterator[Any]:
    for nested in (inner for eqn in jaxpr.eqns for inner in jaxprs_in(eqn.params)):
        yield from nested.eqns
        yield from _nested_equations(nested)


def contents(value: Any) -> Hashable:
    """A key that changes whenever the array's entries do."""
    if isinstance(value, jax.Array):  # it cannot change, and the program keeps it alive
        return id(value)
    array = np.asarray(value)
    return array.dtype, array.shape, array.tobytes()


def _as_array(value: Any, dtype: Any = None) -> Any:
    """A copy, since JAX's own would fix the precision of the user's array while it lives."""
    return value if isinstance(value, jax.Array | jax.Ref) else np.array(value, dtype)


def _value_of(literal: Any) -> Any:
    return _as_array(literal.val, literal.aval.dtype)


def _is_plain_exponent(eqn: Any, atom: Any) -> bool:
    exponent = eqn.primitive.name == "pow" and atom is eqn.invars[1] and is_literal(atom)
    return exponent and np.ndim(atom.val) == 0 and float(np.real(atom.val)) in _PLAIN_EXPONENTS


def _differentiated(function: Callable[..., Any], backward: bool, *arguments: Any) -> Any:
    """A derivative in all the floats among the arguments, along any direction."""
    leaves, structure = jax.tree.flatten(arguments)

    def is_float(leaf: Any) -> bool:
        return jnp.issubdtype(leaf.dtype, jnp.inexact)

    def of_floats(*floats: Any) -> list[Any]:
        given = iter(floats)
        merged = [next(given) if is_float(leaf) else leaf for leaf in leaves]
        results = jax.tree.leaves(function(*jax.tree.unflatten(structure, merged)))
        return [leaf for leaf in results if is_float(leaf)]

    floats = tuple(filter(is_float, leaves))
    if not backward:
        return jax.jvp(of_floats, floats, floats)
    values, pull_back = jax.vjp(of_floats, *floats)
    return pull_back(values)
