"""Users' functions as arguments of jitted code.

`jit` knows a function by its identity, so it would miss a changed global and recompile for a fresh
lambda. Each public call therefore runs the user's function once more, on abstract arguments. The
operations that it performs become the static part of a pytree, and every number that it read
becomes a leaf.
"""

import uuid
from collections.abc import Callable
from dataclasses import dataclass, field
from itertools import chain
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.tree_util import Partial

from spherejax._core.checks import is_traced
from spherejax._core.closures import refuse_hidden_values
from spherejax._core.masked_arrays import unmasked
from spherejax._core.programs import Program, contents, is_stepwise
from spherejax._core.reverse_mode import in_any_mode
from spherejax._xla.settings import with_own_settings


def as_function(name: str, function: Any) -> Callable[..., Any]:
    """Check that the argument is callable, and make it a pytree that can be `traced` later."""
    if not callable(function):
        raise TypeError(f"{name} must be a function, got {function!r}")
    leaves, structure = jax.tree.flatten(function)
    if any(isinstance(leaf, np.ma.MaskedArray) for leaf in leaves):
        leaves = [unmasked(f"an array of {name}", leaf) for leaf in leaves]
        function = jax.tree.unflatten(structure, leaves)
    is_leaf = jax.tree_util.treedef_is_leaf(structure)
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
    def n_arguments(self) -> int:
        return self.program.n_parameters

    @property
    def is_stepwise(self) -> bool:
        """Whether it depends on its first argument, but only through jumps: it has no slope."""
        return is_stepwise(self.program, tuple(like(n.dtype, *n.shape) for n in self.numbers))

    def __call__(self, *arguments: Any) -> Any:
        return self.program(self.numbers, *arguments)


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class _WithCustomVjp(Traced):
    """A function to one number, to which `in_any_mode` gives derivatives in forward mode too."""

    name: str = field(metadata={"static": True})

    def __call__(self, *arguments: Any) -> Any:
        program, (leaves, structure) = self.program, jax.tree.flatten((self.numbers, arguments))

        def flat(*arrays: Any) -> list[Any]:
            numbers, arguments = jax.tree.unflatten(structure, arrays)
            return [program(numbers, *arguments)]

        return in_any_mode(self.name, flat)(*map(jnp.asarray, leaves))[0]


@with_own_settings
def traced(name: str, function: Any, *examples: Any) -> Traced:
    """The function as it is now, for arguments shaped like these."""
    program, numbers = Program.trace(as_function(name, function), examples)
    if jax.dtypes.canonicalize_dtype(float) == np.float64 and program.mixes_precisions:
        # While a program that was traced with x64 off holds a NumPy array, JAX reuses its float32
        # copy even with x64 on. Such a function can only be traced as it was then.
        with jax.enable_x64(False):
            narrow = jax.tree.map(
                lambda a: like(jax.dtypes.canonicalize_dtype(a.dtype), *a.shape), examples
            )
            program, numbers = Program.trace(as_function(name, function), narrow)
    refuse_hidden_values(name, function, chain(numbers, program.nested_constants()))
    return Traced(numbers, program)


def traced_in(*trees: object) -> list[Traced]:
    """The users' functions within these pytrees."""
    leaves = jax.tree.leaves(trees, lambda node: isinstance(node, Traced))
    return [leaf for leaf in leaves if isinstance(leaf, Traced)]


def traced_array(name: str, function: Any, *examples: Any) -> Traced:
    """`traced`, for a function that returns one array, or a list or a number instead."""
    function = as_function(name, function)
    now = traced(name, lambda *arguments: jnp.asarray(function(*arguments)), *examples)
    is_number = now.result.size == 1 and jnp.issubdtype(now.result.dtype, jnp.floating)
    if is_number and now.program.has_custom_vjp:
        return _WithCustomVjp(now.numbers, now.program, name)
    return now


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

    @with_own_settings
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
