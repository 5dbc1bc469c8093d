"""Users' functions as arguments of jitted code."""

import dis
import inspect
from collections.abc import Callable, Hashable
from functools import partial
from itertools import islice
from numbers import Number
from types import CodeType
from typing import Any

import jax
import numpy as np
from jax.tree_util import Partial

_DEPTH = 4
_LARGEST_READ = 2**16  # of an array's entries; a larger one is known by its identity


def as_function(name: str, function: Any) -> Callable[..., Any]:
    """The callable as a pytree, so that `jit` traces its parameters and keys on its code."""
    if not callable(function):
        raise TypeError(f"{name} must be a function, got {function!r}")
    if isinstance(function, Partial):
        return Partial(_remembering(function.func), *function.args, **function.keywords)
    is_leaf = jax.tree_util.treedef_is_leaf(jax.tree.structure(function))
    return Partial(_remembering(function)) if is_leaf else function


def result_like(function: Callable[..., Any], *arguments: Any) -> jax.ShapeDtypeStruct:
    """The shape and type of the one array that a user's function returns."""
    return _as_array.eval_shape(function, *arguments)


@jax.jit
def _as_array(function: Callable[..., Any], *arguments: Any) -> jax.Array:
    return jax.numpy.asarray(function(*arguments))


class _Snapshot:
    """A function that counts as another once a global or attribute that it reads has changed.

    `jit` would keep the old value, and a loop over such a variable would repeat its first result.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function, self.seen = function, _contents(function, _DEPTH)

    def __call__(self, *args: Any, **keywords: Any) -> Any:
        return self.function(*args, **keywords)

    def __hash__(self) -> int:
        return hash(self.seen)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Snapshot) and self.seen == other.seen


def _remembering(function: Callable[..., Any]) -> Callable[..., Any]:
    ours = inspect.isroutine(function) and _package_of(function) == "spherejax"
    return function if ours or isinstance(function, _Snapshot) else _Snapshot(function)


def _package_of(item: Any) -> str:
    return (getattr(item, "__module__", None) or "").partition(".")[0]


def _contents(item: Any, depth: int) -> Hashable:
    """The numbers that an object holds or a function reads, down to some depth."""
    if isinstance(item, Number | str | None):
        return repr(item)
    if isinstance(item, np.ndarray) and item.size <= _LARGEST_READ:
        return item.shape, item.dtype, item.tobytes()
    if isinstance(item, jax.Array | np.ndarray) or inspect.ismodule(item) or inspect.isclass(item):
        return _Identity(item)
    if inspect.ismethod(item):
        if _keeps_notes(item):
            return _Identity(item.__func__), _Identity(item.__self__)
        return _contents(item.__func__, depth), _contents(item.__self__, depth)
    if depth == 0 or _package_of(item) in ("spherejax", "jax", "numpy") or _keeps_notes(item):
        return _Identity(item)
    if isinstance(item, list | tuple | dict):
        members = item.values() if isinstance(item, dict) else item
        return len(item), *(_contents(member, depth - 1) for member in islice(members, 256))
    if isinstance(item, partial):
        held = [item.func, *item.args, *item.keywords.values()]
    elif inspect.isfunction(item):
        cells = map(_cell_contents, item.__closure__ or ())
        held = [*cells, *(item.__globals__.get(name) for name in _names(item.__code__))]
    else:
        held = list(getattr(item, "__dict__", {}).values())
    return _Identity(item), *(_contents(member, depth - 1) for member in held)


def _keeps_notes(item: Any) -> bool:
    """Whether calling it changes what it reads, as a counter does: it would never look the same."""
    code = getattr(item, "__code__", None) or getattr(type(item).__call__, "__code__", None)
    return isinstance(code, CodeType) and any(
        step.opname in ("STORE_GLOBAL", "STORE_SUBSCR", "STORE_ATTR")
        or (step.opname == "STORE_DEREF" and step.argval in code.co_freevars)
        or step.argval == "append"
        for step in dis.get_instructions(code)
    )


def _cell_contents(cell: Any) -> Any:
    try:
        return cell.cell_contents
    except ValueError:  # a variable that is not yet set
        return None


def _names(code: CodeType) -> list[str]:
    inner = (constant for constant in code.co_consts if isinstance(constant, CodeType))
    return [*code.co_names, *(name for nested in inner for name in _names(nested))]


class _Identity:
    """Equal only for the same object, which it keeps alive so that its id is not reused."""

    def __init__(self, item: Any) -> None:
        self.item = item

    def __hash__(self) -> int:
        return id(self.item)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Identity) and self.item is other.item
