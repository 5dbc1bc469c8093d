"""JAX code run by NumPy, for tables that take seconds to compile and milliseconds to compute.

An operation that has no rule here is left to JAX, so the rules decide only the speed.
"""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any
from weakref import WeakKeyDictionary

import jax
import numpy as np

from spherejax._xla.rearranging import REARRANGING, bound

_SAME_NAME = "add abs exp expm1 log log1p sqrt square sin cos sinh cosh tanh sign floor real imag"
_OTHER_NAMES = (
    "add_any:add sub:subtract mul:multiply neg:negative max:maximum min:minimum conj:conjugate "
    "lt:less le:less_equal gt:greater ge:greater_equal eq:equal ne:not_equal is_finite:isfinite "
    "and:bitwise_and or:bitwise_or not:invert stop_gradient:asarray copy:asarray asinh:arcsinh"
)
_ELEMENTWISE = {
    names.split(":")[0]: getattr(np, names.split(":")[-1])
    for names in f"{_SAME_NAME} {_OTHER_NAMES}".split()
}


def in_numpy(function: Callable[..., Any]) -> Callable[..., Any]:
    """The function, for concrete arguments and with NumPy results. Jit it to keep its trace."""

    def call(*arguments: Any) -> Any:
        with jax.core.eval_context(), np.errstate(all="ignore"):
            closed, like = jax.make_jaxpr(function, return_shape=True)(*arguments)
            inputs = map(_as_numpy, jax.tree.leaves(arguments), closed.in_avals)
            return jax.tree.unflatten(jax.tree.structure(like), _run(closed, [*inputs]))

    return call


def _as_numpy(value: Any, like: Any) -> np.ndarray:
    return np.asarray(value, like.dtype)


def _run(closed: Any, inputs: list[Any]) -> list[np.ndarray]:
    if closed not in _PLANS:
        _PLANS[closed] = _planned(closed)
    constants, steps, outputs = _PLANS[closed]
    values = [*inputs, *constants]
    for step, sources in steps:
        values += step([values[i] for i in sources])
    return [values[i] for i in outputs]


_PLANS: WeakKeyDictionary[Any, Any] = WeakKeyDictionary()


def _planned(closed: Any) -> tuple[list[Any], list[Any], list[int]]:
    """The constants, the equations that the results need, and where to find the values of each."""
    jaxpr, equations = closed.jaxpr, list[Any]()
    needed = {*map(id, jaxpr.outvars)}
    for eqn in reversed(jaxpr.eqns):
        if needed.intersection(map(id, eqn.outvars)):
            needed.update(map(id, eqn.invars))
            equations.append(eqn)
    equations.reverse()
    atoms = (*jaxpr.outvars, *(atom for eqn in equations for atom in eqn.invars))
    known = [*zip(jaxpr.constvars, closed.consts, strict=True)]
    known += [(atom, atom.val) for atom in atoms if hasattr(atom, "val")]
    order = (
        *jaxpr.invars,
        *(atom for atom, _ in known),
        *(v for e in equations for v in e.outvars),
    )
    places = {id(atom): i for i, atom in enumerate(order)}
    steps = [(_step(eqn), [places[id(atom)] for atom in eqn.invars]) for eqn in equations]
    constants = [_as_numpy(value, atom.aval) for atom, value in known]
    return constants, steps, [places[id(atom)] for atom in jaxpr.outvars]


def _step(eqn: Any) -> Callable[[list[Any]], list[Any]]:
    if (function := _ELEMENTWISE.get(eqn.primitive.name)) is None:
        return partial(_apply, eqn)
    dtype = eqn.outvars[0].aval.dtype
    return lambda inputs: [np.asarray(function(*inputs), dtype)]


def _apply(eqn: Any, inputs: list[np.ndarray]) -> list[np.ndarray]:
    name = eqn.primitive.name
    rule = partial(_scan, eqn) if name == "scan" else _RULES.get(name)
    results = None if rule is None else rule(*inputs, **eqn.params)
    if results is None:
        results = bound(eqn, inputs)
    results = results if isinstance(results, list) else [results]
    return [_as_numpy(result, v.aval) for result, v in zip(results, eqn.outvars, strict=True)]


def _scan(eqn: Any, *inputs: Any, jaxpr: Any, length: int, reverse: bool, **_: Any) -> Any:
    """What is scanned or stacked has one more axis outside the body than inside it."""
    n_whole = sum(x.ndim == like.ndim for x, like in zip(inputs, jaxpr.in_avals, strict=True))
    pairs = zip(eqn.outvars, jaxpr.out_avals, strict=True)
    n_fixed = n_whole - (n_carried := sum(v.aval.ndim == like.ndim for v, like in pairs))
    if reverse or not length:
        return None
    carried, rows = inputs[n_fixed:n_whole], []
    for i in range(length):
        results = _run(jaxpr, [*inputs[:n_fixed], *carried, *(x[i, ...] for x in inputs[n_whole:])])
        carried = tuple(results[:n_carried])
        rows.append(results[n_carried:])
    return [*carried, *map(np.stack, zip(*rows, strict=True))]


def _gather(
    x: Any, index: Any, *, dimension_numbers: Any, slice_sizes: Any, mode: Any, **_: Any
) -> Any:
    """Only rows of a table, as `table[index]` reads them, and the same under `vmap`."""
    dims, rank = dimension_numbers, index.ndim - 1
    batched = dims.operand_batching_dims
    chosen = (*batched, *dims.start_index_map)
    rest = [axis for axis in range(x.ndim) if axis not in chosen]
    whole = all(slice_sizes[axis] == x.shape[axis] for axis in rest)
    if not whole or dims.start_index_map != dims.collapsed_slice_dims or "FILL" in mode.name:
        return None
    lanes = np.indices(index.shape[:-1], sparse=True)
    picks = [lanes[axis] for axis in dims.start_indices_batching_dims]
    picks += [
        index[..., i].clip(0, x.shape[axis] - 1) for i, axis in enumerate(dims.start_index_map)
    ]
    rows = x.transpose(*chosen, *rest)[(*picks,)]
    return np.moveaxis(rows, range(rank, rows.ndim), dims.offset_dims)


def _broadcast(x: Any, **params: Any) -> Any:
    return REARRANGING["broadcast_in_dim"](x, **params) if x.ndim else np.full(params["shape"], x)


def _select(which: Any, *cases: Any, **_: Any) -> Any:
    return np.where(which, *cases[::-1]) if which.dtype == bool else np.choose(which, cases)


def _complex(real: Any, imag: Any, **_: Any) -> Any:
    number = np.empty(np.broadcast(real, imag).shape, np.result_type(real, np.complex64))
    number.real, number.imag = real, imag
    return number


def _power(x: Any, *, y: int, **_: Any) -> Any:
    product = reduce(np.multiply, [x] * abs(y)) if y else np.ones_like(x)
    return product if y >= 0 else 1 / product


def _converted(x: Any, *, new_dtype: Any, **_: Any) -> Any:
    return x if np.dtype(new_dtype).kind == "c" else x.real


_RULES: dict[str, Callable[..., Any]] = REARRANGING | {
    "jit": lambda *inputs, jaxpr, **_: _run(jaxpr, [*inputs]),
    "custom_jvp_call": lambda *inputs, call_jaxpr, **_: _run(call_jaxpr, [*inputs]),
    "cond": lambda index, *inputs, branches, **_: _run(branches[index], [*inputs]),
    "optimization_barrier": lambda *inputs, **_: [*inputs],
    "platform_index": lambda *, platforms, **_: 0 if platforms[0] == ("cpu",) else None,
    "gather": _gather,
    "broadcast_in_dim": _broadcast,
    "select_n": _select,
    "complex": _complex,
    "integer_pow": _power,
    "convert_element_type": _converted,
    "div": lambda a, b, **_: a / b if a.dtype.kind in "fc" else None,
    "round": lambda x, *, rounding_method, **_: np.rint(x) if rounding_method == 1 else None,
    "reduce_sum": lambda x, *, axes, **_: x.sum(tuple(axes)),
    "reduce_and": lambda x, *, axes, **_: x.all(tuple(axes)) if x.dtype == bool else None,
    "reduce_max": lambda x, *, axes, **_: x.max(tuple(axes)) if x.size else None,
}
