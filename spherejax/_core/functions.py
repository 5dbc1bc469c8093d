"""Users' functions as arguments of jitted code.

`jit` knows a function by its identity, so it would miss a changed global and recompile for a fresh
lambda. Each public call therefore runs the user's function once more, on abstract arguments. The
operations that it performs become the static part of a pytree, and every number that it read
becomes a leaf.
"""

import uuid
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from spherejax._core.checks import is_traced
from spherejax._core.programs import Program, contents, is_stepwise


def as_function(name: str, function: Any) -> Callable[..., Any]:
    """Check that the argument is callable, and make it a pytree that can be `traced` later."""
    if not callable(function):
        raise TypeError(f"{name} must be a function, got {function!r}")
    is_leaf = jax.tree_util.treedef_is_leaf(jax.tree.structure(function))
    return Partial(function) if is_leaf and not isinstance(function, Partial) else function


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Traced:
    """What a function computed when it was traced, for arguments of the same shapes."""

    numbers: list[Any]
    program: Program = field(metadata={"static": True})

    @property
    def result(self) -> Any:
        """The shapes and types that it returns."""
        return self.program.result

    @property
    def is_stepwise(self) -> bool:
        """Whether it depends on its first argument, but only through jumps: it has no slope."""
        return is_stepwise(self.program, tuple(like(n.dtype, *n.shape) for n in self.numbers))

    def __call__(self, *arguments: Any) -> Any:
        return self.program(self.numbers, *arguments)


def traced(name: str, function: Any, *examples: Any) -> Traced:
    """The function as it is now, for arguments shaped like these."""
    program, numbers = Program.trace(as_function(name, function), examples)
    return Traced(numbers, program)


def traced_array(name: str, function: Any, *examples: Any) -> Traced:
    """`traced`, for a function that returns one array, or a list or a number instead."""
    function = as_function(name, function)
    return traced(name, lambda *arguments: jnp.asarray(function(*arguments)), *examples)


def stamped(name: str, function: Any, *examples: Any) -> Callable[..., Any]:
    """The function as a pytree whose structure changes whenever a value that it reads changes.

    Unlike a `Traced`, the result takes arguments of any shape, and the function's own leaves stay
    leaves. With no examples to trace it on, its structure is new each time, so `jit` recompiles.
    """
    function = as_function(name, function)
    if not examples:
        return Partial(_Stamp(object()), _frozen(function))
    leaves, structure = jax.tree.flatten(function)
    numeric = {
        i: leaf for i, leaf in enumerate(leaves) if isinstance(leaf, float | np.ndarray | jax.Array)
    }

    def call(given: dict[int, Any], *arguments: Any) -> Any:
        merged = [given.get(i, leaf) for i, leaf in enumerate(leaves)]
        return jax.tree.unflatten(structure, merged)(*arguments)

    now = traced_array(name, call, numeric, *examples)
    key = object() if is_traced(now) else (now.program, *map(contents, now.numbers))
    return Partial(_Stamp(key, None if is_traced(now) else now.numbers), _frozen(function))


@dataclass(frozen=True)
class _Stamp:
    """Calls a function. Two stamps are equal if their functions computed the same when traced."""

    key: Any
    numbers: Any = field(default=None, compare=False)  # kept alive, as the key may hold their ids

    def __call__(self, function: Any, *arguments: Any) -> Any:
        def is_frozen(node: Any) -> bool:
            return isinstance(node, _Frozen)

        thawed = jax.tree.map(lambda n: n.leaf if is_frozen(n) else n, function, is_leaf=is_frozen)
        return thawed(*arguments)

    def __reduce__(self) -> Any:
        return _Stamp, (uuid.uuid4().hex,)


@jax.tree_util.register_static
@dataclass(frozen=True)
class _Frozen:
    """A leaf that `jit` cannot take, such as a module's activation. The stamp compares it."""

    leaf: Any = field(compare=False)


def _frozen(function: Any) -> Any:
    numeric = float | np.generic | np.ndarray | jax.Array
    return jax.tree.map(lambda leaf: leaf if isinstance(leaf, numeric) else _Frozen(leaf), function)


def like(dtype: Any, *shape: int) -> Any:
    """An example argument for `traced`."""
    return jax.ShapeDtypeStruct(shape, dtype)
