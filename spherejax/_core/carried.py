"""Users' functions that read the walker's carry.

The loops bind each batch's carry to these functions before a step. The code that evaluates them
then needs no further argument, and one that reads no carry is traced as it would be without any.
"""

import inspect
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.errors import TracerArrayConversionError, TracerIntegerConversionError

from spherejax._core.components import Tree
from spherejax._core.functions import Traced, as_function, traced_array
from spherejax._core.programs import Program
from spherejax._core.user_warnings import warn

Leaves = list[Array]  # of a carry, for one walker or with the walkers on their last axis
_LIKE_CARRY = frozenset({"state", "states", "heading", "form", "mode"})
_BY_POSITION = inspect.Parameter.POSITIONAL_ONLY, inspect.Parameter.POSITIONAL_OR_KEYWORD


class Example(NamedTuple):
    """The structure of one walker's carry, and the shapes and types of its leaves."""

    structure: jax.tree_util.PyTreeDef
    leaves: list[jax.ShapeDtypeStruct]


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class OfCarry:
    """A `Traced` whose last argument is the carry, and the value of that once it is bound."""

    function: Traced
    carry: Leaves | None = None

    @property
    def program(self) -> Program:
        return self.function.program

    @property
    def result(self) -> Any:
        return self.function.result

    @property
    def is_stepwise(self) -> bool:
        return self.function.is_stepwise

    @property
    def n_arguments(self) -> int:
        """Those before the carry."""
        return self.program.n_parameters - 1

    def __call__(self, *arguments: Any) -> Array:
        assert self.carry is not None, "the carry is not bound"
        return self.function(*arguments[: self.n_arguments], self.carry)


Field = Traced | OfCarry


def parameters_of(function: object) -> list[inspect.Parameter]:
    try:
        return [*inspect.signature(function).parameters.values()]  # type: ignore[arg-type]
    except (TypeError, ValueError):
        return []


def n_required(function: object) -> int:
    """How many positional arguments it needs, besides one that is named carry."""
    others = (p for p in parameters_of(function) if p.name != "carry")
    return sum(p.kind in _BY_POSITION and p.default is p.empty for p in others)


def names_carry(name: str, function: object, example: Example | None) -> bool:
    """Whether the function is to be given the carry. It is an error if it needs one in vain."""
    named = [p for p in parameters_of(function) if p.name == "carry"]
    later = [p.name for p in parameters_of(function)[1:] if p.default is p.empty]
    if example is not None and not named and (alike := _LIKE_CARRY.intersection(later)):
        warn(
            f"{name} has a parameter named {min(alike)}, which is not given the walker's state: "
            "for that, name it carry"
        )
    if not named or "carry" in getattr(function, "keywords", ()):
        return False
    if example is None and named[0].default is named[0].empty:
        raise TypeError(
            f"{name} has a parameter named carry, but there is no carry to give it: pass carry= "
            "to simulate, first_passage or Stepper. sj.solve takes none"
        )
    return example is not None


def call_with_carry(function: Callable[..., Any], *arguments: Any, carry: Any) -> Any:
    """`carry` may stand anywhere among its parameters, and it may leave out the last arguments."""
    parameters = parameters_of(function)
    names = [p.name for p in parameters if p.kind in _BY_POSITION]
    if not any(p.kind is p.VAR_POSITIONAL for p in parameters):
        arguments = arguments[: len(names) - ("carry" in names)]
    if "carry" not in names[: len(arguments) + 1]:
        return function(*arguments, carry=carry)
    place = names.index("carry")
    return function(*arguments[:place], carry, *arguments[place:])


def traced_with_carry(name: str, function: Any, example: Example, *arguments: Any) -> OfCarry:
    function = as_function(name, function)

    def call(*given: Any) -> Any:
        return call_with_carry(function, *given[:-1], carry=example.structure.unflatten(given[-1]))

    try:
        return OfCarry(traced_array(name, call, *arguments, example.leaves))
    except (TracerArrayConversionError, TracerIntegerConversionError) as error:
        raise TypeError(
            f"{name} is traced, so it cannot give the carry or the point to NumPy or index a list "
            "with them: write jnp.array(values)[carry]"
        ) from error


def readers_in(tree: object) -> list[OfCarry]:
    return [leaf for leaf in jax.tree.leaves(tree, _is_reader) if _is_reader(leaf)]


def with_carry(tree: Tree, carry: Leaves | None) -> Tree:
    """The same tree, in which each function that reads the carry is bound to this one."""
    if not readers_in(tree):
        return tree
    return jax.tree.map(
        lambda node: replace(node, carry=carry) if _is_reader(node) else node,
        tree,
        is_leaf=_is_reader,
    )


def for_each_walker(compute: Callable[..., Any], functions: Tree, *arrays: Array) -> Any:
    """`compute(functions, *arrays)` along the last axis, each walker with its own bound carry.

    An array without axes is the same for all walkers.
    """
    carry = next((reader.carry for reader in readers_in(functions)), None)

    def one(carry: Leaves | None, *values: Array) -> Any:
        return compute(with_carry(functions, carry), *values)

    axes = (-1 if jnp.ndim(array) else None for array in arrays)
    return jax.vmap(one, (-1, *axes), -1)(carry, *arrays)


def values_at(function: Field, *arrays: Array) -> Array:
    return for_each_walker(lambda bound, *values: bound(*values), function, *arrays)


def _is_reader(node: object) -> bool:
    return isinstance(node, OfCarry)
