"""Masked arrays that a user's function reads from its surroundings.

JAX refuses one as an operand, but `jnp.array` and `np.asarray` drop its mask in silence. That shows
when the values under the mask turn up among the constants of the traced function.
"""

from collections.abc import Iterable, Iterator
from contextlib import suppress
from functools import partial
from itertools import islice
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import jax
import numpy as np

from spherejax._core.user_warnings import is_library

_USES_THE_MASK = frozenset({"filled", "mask", "getmask", "getmaskarray"})
_MOST_ITEMS, _MOST_OBJECTS = 64, 2048  # bound the search, within one container and in all


def refuse_hidden_values(name: str, function: Any, constants: Iterable[Any]) -> None:
    """Raise if the constants of the traced function come from under a mask that it ignores."""
    constants = [c for c in constants if c.size > 1 and not isinstance(c, jax.core.Tracer)]
    arrays, names = _surroundings(function) if constants else ([], set())
    if not arrays or names & _USES_THE_MASK:
        return
    for constant in constants:
        is_plain = isinstance(constant.dtype, np.dtype)  # and no random key
        if is_plain and any(_shows(array, np.asarray(constant)) for array in arrays):
            raise ValueError(
                f"{name} reads the values under the mask of a masked array, since converting it "
                "to a JAX array drops the mask: give them values with .filled()"
            )


def _shows(array: np.ma.MaskedArray, constant: np.ndarray) -> bool:
    """Whether the constant is all the array's data, or holds a value found only under its mask."""
    with np.errstate(all="ignore"):
        data = array.data.astype(constant.dtype if constant.dtype.kind == "f" else array.dtype)
    mask = np.ma.getmaskarray(array)
    # Any function may hold 0 or ±1 for reasons of its own.
    hidden = np.setdiff1d(data[mask], np.r_[data[~mask], 0, 1, -1])
    return np.array_equal(data.ravel(), constant.ravel()) or bool(np.isin(constant, hidden).any())


def _surroundings(function: Any) -> tuple[list[np.ma.MaskedArray], set[str]]:
    """The arrays with masked entries that the function can reach, and the names in its code."""
    arrays, names, seen, queue = [], set[str](), {id(function)}, [function]
    for item in islice(queue, _MOST_OBJECTS):
        if isinstance(item, np.ma.MaskedArray):
            arrays += [item] if item.dtype.kind in "biuf" and np.ma.is_masked(item) else []
            continue
        for part in _parts(item, names):
            if id(part) not in seen:
                seen.add(id(part))
                queue.append(part)
    return arrays, names


def _parts(item: Any, names: set[str]) -> Iterator[Any]:
    """What an object refers to. `names` collects the names that the user's code reads."""
    if isinstance(item, FunctionType):
        for cell in item.__closure__ or ():
            with suppress(ValueError):  # a variable that is not yet assigned
                yield cell.cell_contents
        yield from (*(item.__defaults__ or ()), *(item.__kwdefaults__ or {}).values())
        if not is_library(item.__globals__):
            own = {*_names_in(item.__code__)}
            names |= own
            yield from (item.__globals__[name] for name in own if name in item.__globals__)
    elif isinstance(item, MethodType):
        yield from (item.__func__, item.__self__)
    elif isinstance(item, partial):
        yield from (item.func, *item.args, *item.keywords.values())
    elif isinstance(item, list | tuple | dict):
        yield from islice(item.values() if isinstance(item, dict) else item, _MOST_ITEMS)
    elif isinstance(item, ModuleType):
        if not is_library(vars(item)):
            yield from (vars(item)[name] for name in names if name in vars(item))
    elif type(item).__module__.startswith("spherejax."):
        yield getattr(item, "leaf", None)  # our objects hold a user's only as a frozen leaf
    elif not isinstance(item, np.ndarray | np.generic | jax.Array | int | float | str):
        # This covers a jitted function too, whose attributes hold the function that it wraps.
        attributes = dict(islice(getattr(item, "__dict__", {}).items(), _MOST_ITEMS))
        if not is_library({"__name__": type(item).__module__}):
            for kind in type(item).__mro__:
                method = vars(kind).get("__call__")
                if isinstance(method, FunctionType):
                    names.update(_names_in(method.__code__))
                    yield method
        # An object may keep its raw data beside the filled copy that it computes with.
        for name, value in attributes.items():
            if name in names or not isinstance(value, np.ma.MaskedArray):
                yield value


def _names_in(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names_in(constant)
