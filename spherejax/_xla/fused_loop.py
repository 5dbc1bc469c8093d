"""Elementwise code with several results, compiled as one loop over the batch.

On CPU, XLA gives each result, and each costly value that several operations share, a loop of its
own. Each loop takes about 10 ms to compile, and passes its values on through memory. The only
operation whose loop has several results is a reduction, so the code is made the body of one.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.interpreters import ad, batching, mlir

from spherejax._xla.barriers import materialised
from spherejax._xla.settings import with_own_settings

_EMPTY, _DONE, _WAITING = np.arange(3, dtype=np.uint8)


class Operation(NamedTuple):
    compute: Callable[..., Any]
    operands: tuple[Any, ...]  # an int is the index of an earlier value, and the rest are constants
    is_stored: bool  # where the loop is not fused


@dataclass(frozen=True, eq=False, repr=False)
class Body:
    """Its values are the inputs, and then the result of each operation."""

    operations: Sequence[Operation]
    results: Sequence[int]
    dtypes: Sequence[np.dtype]

    def __repr__(self) -> str:
        return f"<{len(self.operations)} operations>"

    @with_own_settings
    def __call__(self, *inputs: Any) -> list[Array]:
        values = [*inputs]
        for compute, operands, is_stored in self.operations:
            value = compute(*(values[x] if isinstance(x, int) else x for x in operands))
            values.append(stored(value) if is_stored else value)
        return [values[i] for i in self.results]


def stored(value: Any) -> Any:
    return materialised(value) if value.ndim and value.dtype.kind == "f" else value


def in_one_loop(body: Body, inputs: Sequence[Array]) -> list[Array]:
    """`body(*inputs)`. Each input is a scalar or a batch. If any is a batch, all results are."""
    return _fused.bind(*inputs, body=body)


@with_own_settings
def _as_reduction(*inputs: Array, body: Body) -> list[Array]:
    """Reduce two copies of the inputs, each of which is marked as waiting for the body.

    The reducer keeps a waiting operand if there is one, and then applies the body to it. So the
    result is the same in whatever order XLA reduces, and LLVM removes the marks and the second run.
    """
    shape, n_inputs = (2, *max(map(jnp.shape, inputs), default=())), len(inputs)
    # A reduction returns the types that it takes, so inputs and results share its operands.
    dtypes, places = [x.dtype for x in inputs], list[int]()
    for dtype in body.dtypes:
        free = (i for i, other in enumerate(dtypes) if other == dtype and i not in places)
        places.append(next(free, len(dtypes)))
        dtypes += [dtype] * (places[-1] == len(dtypes))
    spare = [np.zeros((), dtype) for dtype in dtypes[n_inputs:]]
    # XLA refuses a reduction of several float types, so all but the first pass as integers.
    floats = [dtype for dtype in dtypes if jnp.issubdtype(dtype, jnp.floating)]
    passed = [np.dtype(f"u{t.itemsize}") if t in floats and t != floats[0] else t for t in dtypes]
    given: list[Any] = [*map(_viewed, (*inputs, *spare), passed), _WAITING]
    operands = [jnp.broadcast_to(x, shape) for x in given]

    def reducer(first: Sequence[Array], second: Sequence[Array]) -> tuple[Array, ...]:
        takes_second = lax.bitwise_or(lax.eq(second[-1], _WAITING), lax.eq(first[-1], _EMPTY))
        *values, mark = map(partial(lax.select, takes_second), second, first)
        is_waiting = lax.eq(mark, _WAITING)
        results = body(*map(_viewed, values[:n_inputs], dtypes))
        for place, result in zip(places, results, strict=True):
            values[place] = lax.select(is_waiting, _viewed(result, passed[place]), values[place])
        return *values, lax.min(mark, _DONE)

    empty = tuple(np.zeros((), x.dtype) for x in operands)
    # If a result is unused, StableHLO's search for what it needs takes exponential time.
    reduced = lax.optimization_barrier(lax.reduce(tuple(operands), empty, reducer, (0,)))
    return [_viewed(reduced[place], dtypes[place]) for place in places]


def _viewed(x: Any, dtype: np.dtype) -> Array:
    return x if x.dtype == dtype else lax.bitcast_convert_type(x, dtype)


def _plain(*inputs: Array, body: Body) -> list[Array]:
    return body(*inputs)


def _shapes(*inputs: Any, body: Body) -> list[Any]:
    batch = max(inputs, key=lambda like: like.ndim, default=jax.typeof(np.False_))
    return [batch.update(dtype=dtype, weak_type=False) for dtype in body.dtypes]


def _batched(inputs: Any, axes: Any, *, body: Body) -> tuple[list[Array], list[int]]:
    return jax.vmap(body, tuple(axes))(*inputs), [0] * len(body.results)


def _jvp(primals: Any, tangents: Any, *, body: Body) -> Any:
    return jax.jvp(body, tuple(primals), tuple(map(ad.instantiate_zeros, tangents)))


# As a primitive, the body is traced only in the form for the platform that it is compiled for.
# The class of primitives is exported only by `jax.extend`, which the package must not import.
_fused = type(lax.add_p)("fused_loop")
_fused.multiple_results = True
_fused.def_impl(_plain)
_fused.def_abstract_eval(_shapes)
mlir.register_lowering(_fused, mlir.lower_fun(_plain))
mlir.register_lowering(_fused, mlir.lower_fun(_as_reduction), platform="cpu")
ad.primitive_jvps[_fused] = _jvp
batching.primitive_batchers[_fused] = _batched
