"""NumPy's masked arrays as arguments. `np.asarray` would read the values that the mask hides.

Every public function is wrapped in `screened`. An array with nothing masked becomes a plain one,
and any other is refused, unless the function says with `masked_as_missing` or
`masked_rows_left_out` what a masked entry means.
"""

import copy
import inspect
from collections import deque
from collections.abc import Callable
from dataclasses import is_dataclass
from functools import partial, wraps
from itertools import chain
from typing import Any, cast

import jax
import numpy as np

from spherejax._xla.settings import Function

_Convert = Callable[[str, np.ma.MaskedArray], Any]  # of an array's name and the array
_Policy = Callable[[dict[str, Any]], None]  # replaces masked arrays among the named arguments
_SCALARS = frozenset({float, int, bool, str, bytes, type(None), np.float32, np.float64, np.int64})


def unmasked(name: str, value: Any) -> Any:
    """The value with a plain array for each masked one within it. A masked entry is an error."""
    return _replaced(_plain, name, value)


def screened(function: Function) -> Function:
    """Keep masked arrays from reaching the function."""
    signature = inspect.signature(function)

    @wraps(function)
    def call(*arguments: Any, **keywords: Any) -> Any:
        if not any(map(_holds_masked, (*arguments, *keywords.values()))):
            return function(*arguments, **keywords)
        try:
            bound = signature.bind(*arguments, **keywords)
        except TypeError as error:
            raise TypeError(f"{function.__qualname__}() {error}") from None
        given = bound.arguments
        given.update({name: _loaded(value) for name, value in given.items()})
        if policy := getattr(function, "_mask_policy", None):
            policy(given)
        given.update({name: unmasked(name, value) for name, value in given.items()})
        return function(*bound.args, **bound.kwargs)

    return cast(Function, call)


def masked_as_missing(*names: str) -> Callable[[Function], Function]:
    """Under a public wrapper: masked entries of these arguments become NaN, NaT or None."""

    def fill(given: dict[str, Any]) -> None:
        for name in given.keys() & names:
            given[name] = _replaced(_with_missing, name, _joined(given[name]))

    return partial(_with_policy, fill)


def masked_rows_left_out(points: str, *others: str) -> Callable[[Function], Function]:
    """Under a public wrapper: a row that is masked anywhere is dropped from all these arguments."""

    def drop(given: dict[str, Any]) -> None:
        masks = {name: _mask(given.get(name)) for name in (points, *others)}
        # None, or one number for all the points, has no rows to drop.
        masks = {name: mask for name, mask in masks.items() if mask.ndim}
        # Other shapes are left to be refused. The axis of a single point holds no rows.
        if points not in masks or masks[points].ndim != 2:
            return
        if any(mask.shape[:1] != masks[points].shape[:1] for mask in masks.values()):
            return
        hidden = np.any([mask.any(tuple(range(1, mask.ndim))) for mask in masks.values()], 0)
        if not hidden.any():
            return
        if hidden.all():
            raise ValueError(f"every row is masked in {' or '.join(masks)}, so no point is left")
        for name in masks:
            data = _replaced(lambda _, array: array.data, name, given[name])
            if isinstance(data, list | tuple):  # a list stays one, since it has no float type
                given[name] = [row for row, drop in zip(data, hidden, strict=True) if not drop]
            else:
                given[name] = data[~hidden]

    return partial(_with_policy, drop)


def _with_policy(policy: _Policy, function: Function) -> Function:
    function._mask_policy = policy  # type: ignore[attr-defined]
    return function


def _plain(name: str, array: np.ma.MaskedArray) -> Any:
    if np.ma.is_masked(array):
        raise ValueError(
            f"{name} has masked entries ({np.ma.count_masked(array):,} of {array.size:,}), which "
            "have no meaning here: leave them out, or give them values with .filled()"
        )
    return np.asarray(array)[()]


def _joined(value: Any) -> Any:
    """A list of dates or labels as one array, since `np.ma.masked` among them is a float."""
    if not isinstance(value, list | tuple):
        return value
    mask = [item is np.ma.masked for item in value]
    known = next((item for item in value if item is not np.ma.masked), 0.0)
    if not any(mask) or isinstance(known, float) or np.ndim(known):
        return value
    return np.ma.array([known if item is np.ma.masked else item for item in value], mask=mask)


def _with_missing(_: str, array: np.ma.MaskedArray) -> Any:
    data, kind = np.asarray(array), array.dtype.kind
    if not np.ma.is_masked(array):
        return data[()]
    missing: Any = np.nan
    if kind in "mM":
        missing = np.array("NaT", array.dtype)
    elif kind in "OSU" or (kind in "iu" and (abs(array.compressed()) > 2**53).any()):
        missing = None  # as floats, such large labels would merge
    return np.where(np.ma.getmaskarray(array), missing, data)[()]


def _mask(value: Any) -> np.ndarray:
    """Which entries are masked, for an array or nested lists. Irregular lists get no axes."""
    if isinstance(value, list | tuple):
        rows = [*map(_mask, value)]
        if len(shapes := {row.shape for row in rows} - {()}) > 1:
            return np.array(False)
        return np.array([np.broadcast_to(row, next(iter(shapes), ())) for row in rows], bool)
    is_masked = isinstance(value, np.ma.MaskedArray)
    return np.ma.getmaskarray(value) if is_masked else np.zeros(np.shape(value), bool)


def _loaded(value: Any) -> Any:
    """The masked array that an object such as a netCDF variable converts to, or the object."""
    is_array = isinstance(value, np.ndarray | np.generic | jax.Array)
    # The types of pandas and xarray mark missing values as NaN.
    is_labelled = hasattr(value, "to_numpy") or hasattr(value, "to_dataframe")
    if is_array or is_labelled or not hasattr(value, "__array__"):
        return value
    array = np.asanyarray(value)
    return array if isinstance(array, np.ma.MaskedArray) else value


def _holds_masked(value: Any) -> bool:
    return _replaced(lambda *_: None, "", _loaded(value)) is not value


def _replaced(convert: _Convert, name: str, value: Any) -> Any:
    """The value with each masked array in it converted. If it holds none, it is the same object.

    The search enters lists, dicts, arrays of objects, and our own records, such as a `Cap`.
    """
    if isinstance(value, np.ma.MaskedArray):
        return convert(name, value)
    if isinstance(value, np.ndarray):
        if value.dtype != object:
            return value
        items = value.tolist()
        new = _replaced(convert, name, items)
        return value if new is items else new
    if isinstance(value, list | tuple | deque):
        kinds = set(map(type, value))
        if kinds <= {list, tuple}:  # rows of plain numbers are passed over at C's speed
            kinds = set(map(type, chain.from_iterable(value)))
        if kinds <= _SCALARS:
            return value
        changes = _changes(convert, name, "{}[{}]", enumerate(value))
        if not changes:
            return value
        items = [changes.get(i, item) for i, item in enumerate(value)]
        return getattr(value, "_make", tuple if isinstance(value, tuple) else list)(items)
    if isinstance(value, dict):
        changes = _changes(convert, name, "{}[{!r}]", value.items())
        return value | changes if changes else value
    if is_dataclass(value) and type(value).__module__.startswith("spherejax."):
        public = (item for item in vars(value).items() if not item[0].startswith("_"))
        if changes := _changes(convert, name, "{}.{}", public):
            value = copy.copy(value)
            vars(value).update(changes)
    return value


def _changes(convert: _Convert, name: str, pattern: str, items: Any) -> dict[Any, Any]:
    return {
        key: new
        for key, item in items
        if (new := _replaced(convert, name and pattern.format(name, key), item)) is not item
    }
