"""Code on a block of short vectors, rewritten as the loops that XLA runs well.

A function of a 3-vector, and above all its derivatives, are pads, slices and sums along a short
axis, which XLA does not vectorise on CPU. It also repeats whatever two results share. So the code
is traced to a graph whose nodes hold one number a lane, and in which zeros and ones are folded
away. It is then run from that graph, with the shared values stored.
"""

import math
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from spherejax._xla.barriers import fusion_barrier
from spherejax._xla.elementary import arctan2, sincos
from spherejax._xla.graph import CHEAP, COSTLY, Graph, Node
from spherejax._xla.rearranging import REARRANGING, bound

_SHORT = 27  # entries a lane of an array that is taken apart
_POLYNOMIALS: dict[str, Callable[..., Any]] = {
    "sin": lambda x: _within_one(sincos(x)[0]),
    "cos": lambda x: _within_one(sincos(x)[1]),
    "atan2": arctan2,
}
_REDUCTIONS: dict[str, tuple[str, Callable[..., Any]]] = {
    "reduce_sum": ("add", jax.lax.add),
    "reduce_prod": ("mul", jax.lax.mul),
    "reduce_max": ("max", jax.lax.max),
    "reduce_min": ("min", jax.lax.min),
}


def scalarised(
    function: Callable[..., Any], lanes: int, differentiable: bool = False
) -> Callable[..., Any]:
    """The same function up to rounding, for arrays in which an axis of `lanes` is the long one.

    Unless it is to be `differentiable`, custom derivative rules are dropped.
    """

    def call(*arguments: Any) -> Any:
        closed, like = jax.make_jaxpr(function, return_shape=True)(*arguments)
        rewriter = _Rewriter(lanes, differentiable)
        inputs = [*map(rewriter.lifted, jax.tree.leaves(arguments), closed.in_avals)]
        results = _evaluated(closed, inputs, rewriter.apply, rewriter.lifted)
        outputs = rewriter.graph.run([*map(rewriter.joined, results, closed.out_avals)])
        return jax.tree.unflatten(jax.tree.structure(like), map(jnp.asarray, outputs))

    return call if lanes > _SHORT else function


class _Rewriter:
    """A short array is a NumPy array of nodes and constants, with 1 for its long axis."""

    def __init__(self, lanes: int, differentiable: bool) -> None:
        self.lanes, self.differentiable, self.graph = lanes, differentiable, Graph()

    def lifted(self, value: Any, like: Any) -> Any:
        if not isinstance(value, jax.Array) and self._is_short(like) and like.size <= _SHORT:
            return _each(np.asarray(value, like.dtype).__getitem__, like.shape)
        return self._taken_apart(self.graph.node("given", id(value), lambda: value), like)

    def joined(self, value: Any, like: Any) -> Any:
        if isinstance(value, Node) or not like.shape:
            return value if isinstance(value, Node) else value[()]
        long = self.lanes in like.shape

        def join(*entries: Any) -> Any:
            rows = [jnp.broadcast_to(entry, (self.lanes,) * long) for entry in entries]
            # Fused into a stack, long expressions are computed a number at a time, and repeatedly.
            whole = (
                jnp.stack(fusion_barrier(lambda: rows) if long else rows) if rows[1:] else rows[0]
            )
            if not long:
                return whole.reshape(like.shape)
            whole = whole.reshape(*(size for size in like.shape if size != self.lanes), self.lanes)
            return jnp.moveaxis(whole, -1, like.shape.index(self.lanes))

        sources = {getattr(entry, "part_of", None) for entry in value.flat}
        whole, entries = sources.pop() or (None, None)
        if whole is not None and not sources and entries == (like.shape, *value.flat):
            return whole
        return self.graph.node("whole", like.shape, join, *value.flat)

    def apply(self, eqn: Any, inputs: list[Any]) -> list[Any]:
        name, given = eqn.primitive.name, [v.aval for v in eqn.invars]
        wanted = [v.aval for v in eqn.outvars]
        if name == "jit" or (name == "custom_jvp_call" and not self.differentiable):
            body = eqn.params["jaxpr" if name == "jit" else "call_jaxpr"]
            return _evaluated(body, inputs, self.apply, self.lifted)
        if not eqn.effects and all(map(self._is_short, given + wanted)):
            if name in _POLYNOMIALS and wanted[0].dtype.kind == "f":
                closed = jax.make_jaxpr(_POLYNOMIALS[name])(*given)
                return _evaluated(closed, inputs, self.apply, self.lifted)
            if (results := self._entry_by_entry(eqn, inputs)) is not None:
                return [_each(result.__getitem__, result.shape) for result in results]
        node = self.graph.node
        together = node(
            "whole", object(), lambda *xs: bound(eqn, xs), *map(self.joined, inputs, given)
        )
        if eqn.effects:
            self.graph.effects.append(together)
        kind = "call" if name == "custom_jvp_call" else "given"
        wholes = (node(kind, i, lambda xs, i=i: xs[i], together) for i in range(len(wanted)))
        return [*map(self._taken_apart, wholes, wanted)]

    def _is_short(self, like: Any) -> bool:
        if not isinstance(getattr(like, "dtype", None), np.dtype) or not like.size:
            return False
        return like.shape.count(self.lanes) < 2 and math.prod(self._short(like.shape)) <= _SHORT

    def _short(self, shape: Any) -> tuple[int, ...]:
        return tuple(1 if size == self.lanes else size for size in shape)

    def _taken_apart(self, whole: Node, like: Any) -> Any:
        if not self._is_short(like):
            return whole

        def entry(index: tuple[int, ...]) -> Node:
            where = (
                slice(None) if n == self.lanes else i
                for i, n in zip(index, like.shape, strict=True)
            )
            pick = partial(lambda where, x: jnp.asarray(x)[where], (*where,))
            return self.graph.node("given", index, pick, whole)

        if like.shape in ((), (self.lanes,)):
            return _each(lambda _: whole, self._short(like.shape))
        entries = _each(entry, self._short(like.shape))
        part_of = whole, (like.shape, *entries.flat)
        for part in entries.flat:
            part.part_of = part_of
        return entries

    def _entry_by_entry(self, eqn: Any, inputs: list[Any]) -> list[np.ndarray] | None:
        name, params = eqn.primitive.name, eqn.params
        if name in CHEAP or name in COSTLY:
            settings = tuple(
                (key, str(value)) for key, value in params.items() if value is not None
            )
            return [self._mapped(name, settings, partial(_elementwise, eqn), params, *inputs)]
        if not self._keeps_lanes(eqn):
            return None
        if name in REARRANGING:
            sized = {
                k: self._short(v)
                for k, v in params.items()
                if k in ("shape", "new_sizes", "limit_indices")
            }
            results = REARRANGING[name](*inputs, **params | sized)
            return results if isinstance(results, list) else [results]
        if name in _REDUCTIONS and eqn.outvars[0].aval.dtype.kind != "b":
            return [self._reduced(name, inputs[0], params["axes"])]
        dtype, *others = {v.aval.dtype for v in (*eqn.invars, *eqn.outvars)}
        if name == "dot_general" and not others and dtype.kind == "f":
            summed, batched = params["dimension_numbers"]
            shared = len(summed[0]) + len(batched[0])
            a, b = (
                np.moveaxis(x, (*first, *second), range(shared))
                for x, first, second in zip(inputs, summed, batched, strict=True)
            )
            a, b = (
                a[(..., *[None] * (b.ndim - shared))],
                np.expand_dims(b, (*range(shared, a.ndim),)),
            )
            products = self._mapped("mul", (), jax.lax.mul, {}, a, b)
            return [self._reduced("reduce_sum", products, range(len(summed[0])))]
        return None

    def _keeps_lanes(self, eqn: Any) -> bool:
        """Whether each lane of the result comes from that lane alone."""
        name, params, result = eqn.primitive.name, eqn.params, eqn.outvars[0].aval.shape
        source = eqn.invars[0].aval.shape if eqn.invars else result
        if name == "broadcast_in_dim" or self.lanes not in source + result:
            return True
        if self.lanes not in source or self.lanes not in result or name == "iota":
            return False
        axis = source.index(self.lanes)
        if name == "reshape":
            before = np.prod(source[:axis]), np.prod(result[: result.index(self.lanes)])
            return before[0] == before[1] and params["dimensions"] is None
        if name == "pad":
            return not any(params["padding_config"][axis])
        if name == "dot_general":
            return axis not in params["dimension_numbers"][0][0]
        return name != "rev" or axis not in params["dimensions"]

    def _mapped(self, name: str, key: Any, compute: Any, params: Any, *arrays: Any) -> np.ndarray:
        spread = np.broadcast_arrays(*arrays)

        def entry(index: tuple[int, ...]) -> Any:
            inputs = [x[index] for x in spread]
            if name == "convert_element_type" and not isinstance(inputs[0], Node):
                return inputs[0].astype(params["new_dtype"])
            return self.graph.folded(name, key, compute, *inputs)

        return _each(entry, spread[0].shape)

    def _reduced(self, name: str, x: Any, axes: Any) -> np.ndarray:
        x = np.moveaxis(x, (*axes,), range(-len(axes), 0))
        kind, compute = _REDUCTIONS[name]
        combine = partial(self.graph.folded, kind, (), compute)
        return _each(lambda i: reduce(combine, x[(*i, ...)].flat), x.shape[: x.ndim - len(axes)])


def _evaluated(
    closed: Any, inputs: Any, apply: Callable[..., Any], lift: Callable[..., Any]
) -> Any:
    """A jaxpr's results, where `apply(eqn, inputs)` gives each equation's and `lift` a constant."""
    jaxpr = closed.jaxpr
    values = dict(zip(jaxpr.invars, inputs, strict=True))
    for variable, constant in zip(jaxpr.constvars, closed.consts, strict=True):
        values[variable] = lift(constant, variable.aval)

    def read(atom: Any) -> Any:
        return lift(atom.val, atom.aval) if hasattr(atom, "val") else values[atom]

    for eqn in jaxpr.eqns:
        values.update(zip(eqn.outvars, apply(eqn, [*map(read, eqn.invars)]), strict=True))
    return [*map(read, jaxpr.outvars)]


def _within_one(value: Any) -> Any:
    """Rounding must not hand a user's arccos more than 1."""
    return jnp.where(abs(value) <= 1, value, jnp.sign(value))


def _elementwise(eqn: Any, *inputs: Any) -> Any:
    # The others spread a scalar themselves.
    if eqn.primitive.name in ("select_n", "clamp", "add_any"):
        shape = max(map(np.shape, inputs))
        inputs = tuple(x if np.shape(x) == shape else jax.lax.broadcast(x, shape) for x in inputs)
    return bound(eqn, inputs)[0]


def _each(entry: Callable[[tuple[int, ...]], Any], shape: tuple[int, ...]) -> np.ndarray:
    array = np.empty(shape, object)
    for index in np.ndindex(shape):
        array[index] = entry(index)
    return array
