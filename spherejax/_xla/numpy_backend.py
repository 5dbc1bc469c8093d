"""JAX code run by NumPy, for tables that XLA takes seconds to compile and milliseconds to compute.

An equation is left to JAX if it has no rule here, has a parameter that its rule does not list, or
makes its rule return None. So the rules decide only the speed. Unlike XLA on CPU, NumPy keeps
subnormal numbers.
"""

from collections.abc import Callable
from functools import partial, reduce
from typing import Any
from weakref import WeakKeyDictionary

import jax
import numpy as np

from spherejax._xla.compiling import collector_paused
from spherejax._xla.evaluate import BODIES, Evaluator, Step, bind, parameters, parameters_for
from spherejax._xla.jaxprs import ClosedJaxpr, JaxprEqn
from spherejax._xla.rearranging import REARRANGING, broadcast_in_dim, converted
from spherejax._xla.switch import Trick, is_on, with_fallback

_SAME_NAME = "add abs exp expm1 log log1p sqrt square sin cos sinh cosh tanh floor real imag"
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

    def in_jax(*arguments: Any) -> Any:
        # One more `jit` here would compile again for each fresh wrapper of a jitted function.
        return jax.tree.map(np.asarray, function(*jax.device_put(arguments)))

    def interpreted(*arguments: Any) -> Any:
        closed, like = jax.make_jaxpr(function, return_shape=True)(*arguments)
        inputs = map(_as_numpy, jax.tree.leaves(arguments), closed.in_avals)
        return jax.tree.unflatten(jax.tree.structure(like), _run(closed, [*inputs]))

    def call(*arguments: Any) -> Any:
        with jax.core.eval_context(), np.errstate(all="ignore"), collector_paused():
            if not is_on(Trick.NUMPY):
                return in_jax(*arguments)
            fast, plain = partial(interpreted, *arguments), partial(in_jax, *arguments)
            return with_fallback(Trick.NUMPY, fast, plain)

    return call


def _as_numpy(value: Any, like: Any) -> Any:
    """Values that NumPy cannot hold, such as random keys, stay as they are."""
    return np.asarray(value, like.dtype) if isinstance(like.dtype, np.dtype) else value


_PREPARED: WeakKeyDictionary[ClosedJaxpr, tuple[Evaluator, list[Any]]] = WeakKeyDictionary()


def _run(closed: ClosedJaxpr, inputs: list[Any]) -> list[np.ndarray]:
    if (prepared := _PREPARED.get(closed)) is None:
        evaluator = Evaluator(closed.jaxpr, _step, prune=True)
        prepared = _PREPARED[closed] = evaluator, evaluator.constants(closed, _as_numpy)
    return prepared[0](inputs, prepared[1])


def _step(eqn: JaxprEqn) -> Step:
    name = eqn.primitive.name
    if name in _ELEMENTWISE and parameters(eqn) is not None:
        function, dtype = _ELEMENTWISE[name], eqn.outvars[0].aval.dtype
        if isinstance(dtype, np.dtype):
            return lambda inputs: [np.asarray(function(*inputs), dtype)]
    if name in BODIES and (params := parameters(eqn, BODIES[name])):
        return partial(_run, params[BODIES[name]])
    rule = _RULES.get(name)
    if rule is None or (params := parameters_for(rule, eqn)) is None or not _suits_numpy(eqn):
        return partial(_apply, eqn, lambda *_: None)
    if name == "scan":
        rule = partial(rule, [variable.aval for variable in eqn.outvars])
    return partial(_apply, eqn, partial(rule, **params))


def _suits_numpy(eqn: JaxprEqn) -> bool:
    """NumPy has no random keys, and it casts and sums the narrow floats in its own way."""
    for atom in (*eqn.invars[:1], *eqn.outvars[:1]):
        dtype = atom.aval.dtype
        if not isinstance(dtype, np.dtype) or dtype.kind not in "biufc" or dtype == np.float16:
            return False
    return True


def _apply(eqn: JaxprEqn, rule: Callable[..., Any], inputs: list[Any]) -> list[np.ndarray]:
    if (results := rule(*inputs)) is None:
        results = bind(eqn, inputs)
    elif not isinstance(results, list):
        return [np.asarray(results, eqn.outvars[0].aval.dtype)]
    return [_as_numpy(result, v.aval) for result, v in zip(results, eqn.outvars, strict=True)]


def _scan(wanted: list[Any], *inputs: Any, jaxpr: Any, length: int, reverse: bool) -> Any:
    """What is scanned or stacked has one more axis outside the body than inside it."""
    if reverse or not length:
        return None
    n_whole = sum(x.ndim == like.ndim for x, like in zip(inputs, jaxpr.in_avals, strict=True))
    n_carried = sum(x.ndim == like.ndim for x, like in zip(wanted, jaxpr.out_avals, strict=True))
    n_fixed = n_whole - n_carried
    carried, rows = inputs[n_fixed:n_whole], []
    for i in range(length):
        results = _run(jaxpr, [*inputs[:n_fixed], *carried, *(x[i, ...] for x in inputs[n_whole:])])
        carried = tuple(results[:n_carried])
        rows.append(results[n_carried:])
    return [*carried, *map(np.stack, zip(*rows, strict=True))]


def _gather(x: Any, index: Any, *, dimension_numbers: Any, slice_sizes: Any, mode: Any) -> Any:
    """Only rows of a table, as `table[index]` reads them, and the same under `vmap`."""
    dims, rank = dimension_numbers, index.ndim - 1
    chosen = (*dims.operand_batching_dims, *dims.start_index_map)
    dropped = (*dims.operand_batching_dims, *dims.collapsed_slice_dims)
    sizes = tuple(1 if axis in chosen else size for axis, size in enumerate(x.shape))
    if tuple(slice_sizes) != sizes or mode.name not in ("CLIP", "PROMISE_IN_BOUNDS"):
        return None
    if not dims.start_index_map or not x.size:
        return None
    if x.ndim == 1:
        rows = x.take(index[..., 0], mode="clip")
    else:
        batches = np.indices(index.shape[:-1], sparse=True)
        picks = [batches[axis] for axis in dims.start_indices_batching_dims]
        for i, axis in enumerate(dims.start_index_map):
            picks.append(index[..., i].astype(np.intp).clip(0, x.shape[axis] - 1))
        rows = x.transpose(*chosen, *(a for a in range(x.ndim) if a not in chosen))[(*picks,)]
    kept = tuple(size for axis, size in enumerate(sizes) if axis not in dropped)
    rows = rows.reshape(index.shape[:-1] + kept)
    return np.moveaxis(rows, range(rank, rows.ndim), dims.offset_dims) if dims.offset_dims else rows


def _search_sorted(*inputs: Any, _prim: Any) -> Any:
    """Newer versions of JAX keep `searchsorted` as one operation, with parameters of its own."""
    if type(_prim).__name__ != "SearchSorted":
        return None
    (table, x), params = inputs, _prim.params
    if params.keys() != {"side", "dimension", "batch_dims", "method"}:
        return None
    table, n_batched = np.moveaxis(table, params["dimension"], -1), params["batch_dims"]
    found = np.empty(table.shape[:-1] + x.shape[n_batched:], np.intp)
    for row in np.ndindex(table.shape[:-1]):
        found[row] = np.searchsorted(table[row], x[row[:n_batched]], params["side"])
    return found


def _in_total_order(compare: np.ufunc) -> Callable[..., Any]:
    """A comparison in which −NaN < −inf < −0 < 0 < inf < NaN, as older `searchsorted` uses."""

    def key(x: np.ndarray) -> np.ndarray:
        bits = x.view(f"i{x.itemsize}")
        return bits ^ ((bits >> (8 * x.itemsize - 1)) & np.iinfo(bits.dtype).max)

    return lambda a, b: compare(key(a), key(b)) if a.dtype.kind == "f" else compare(a, b)


def _broadcast(x: Any, *, shape: Any, broadcast_dimensions: Any) -> Any:
    if not x.ndim:
        return np.full(shape, x)
    return broadcast_in_dim(x, shape=shape, broadcast_dimensions=broadcast_dimensions)


def _select(which: Any, *cases: Any) -> Any:
    if which.dtype == bool:
        return np.where(which, cases[-1], cases[0])
    return np.choose(which, cases) if ((which >= 0) & (which < len(cases))).all() else None


def _complex(real: Any, imag: Any) -> Any:
    number = np.empty(np.broadcast(real, imag).shape, np.result_type(real, np.complex64))
    number.real, number.imag = real, imag
    return number


def _power(x: Any, *, y: int) -> Any:
    product = reduce(np.multiply, [x] * abs(y)) if y else np.ones_like(x)
    return product if y >= 0 else 1 / product


def _divide(a: Any, b: Any) -> Any:
    if a.dtype.kind in "fc":
        return a / b
    # XLA rounds a negative quotient towards zero, and has its own result for a divisor of zero.
    return a // b if (b > 0).all() and (a >= 0).all() else None


_RULES: dict[str, Callable[..., Any]] = REARRANGING | {
    "cond": lambda index, *inputs, branches: _run(branches[index], [*inputs]),
    "scan": _scan,
    "optimization_barrier": lambda *inputs: [*inputs],
    "platform_index": lambda *, platforms: 0 if platforms[0] == ("cpu",) else None,
    "gather": _gather,
    "call_hi_primitive": _search_sorted,
    "lt_to": _in_total_order(np.less),
    "le_to": _in_total_order(np.less_equal),
    "broadcast_in_dim": _broadcast,
    "select_n": _select,
    "complex": _complex,
    "integer_pow": _power,
    "convert_element_type": converted,
    "div": _divide,
    "sign": lambda x: np.where(x == 0, x, np.sign(x)),  # NumPy drops the sign of a zero
    "round": lambda x, *, rounding_method: np.rint(x) if rounding_method == 1 else None,
    "reduce_sum": lambda x, *, axes: x.sum(tuple(axes)),
    "reduce_and": lambda x, *, axes: x.all(tuple(axes)) if x.dtype == bool else None,
    "reduce_max": lambda x, *, axes: x.max(tuple(axes)) if x.size else None,
}
