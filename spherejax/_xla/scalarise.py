"""Code on a batch of short vectors, rewritten with one array for each entry of a vector.

A function of a 3-vector, and above all its derivatives, are pads, slices and sums along a short
axis, which XLA does not vectorise on CPU. It also repeats whatever two results share. So the code
is traced to a graph whose nodes hold one number for each member of the batch. It is then run from
that graph, with the shared values stored.

An equation is left to JAX, on whole arrays, if it has no rule here or has a parameter that its rule
does not list. The batch axis is known only by its length. Another axis may have that length too,
so a rule applies only where it is right for any axis: see `_keeps_members_apart`.
"""

import math
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from spherejax._xla.barriers import fusion_barrier
from spherejax._xla.evaluate import BODIES, Evaluator, bind, parameters, parameters_for
from spherejax._xla.graph import BITS_AND_PAIRS, CHEAP, COSTLY, Graph, Node, as_structural
from spherejax._xla.jaxprs import ClosedJaxpr, JaxprEqn
from spherejax._xla.platforms import PRETEND_ACCELERATOR
from spherejax._xla.rearranging import REARRANGING, converted
from spherejax._xla.settings import with_own_settings
from spherejax._xla.switch import Trick, is_on, with_fallback
from spherejax._xla.trigonometry import atan2, sin_and_cos

_SHORT = 27  # an array is taken apart if it has at most so many entries for each member
_ELEMENTWISE_PARAMETERS = {
    "integer_pow": ("y",),
    "round": ("rounding_method",),
    "convert_element_type": ("new_dtype",),
    "bitcast_convert_type": ("new_dtype",),
}
_REDUCTIONS: dict[str, tuple[str, Callable[..., Any]]] = {
    "reduce_sum": ("add", lax.add),
    "reduce_prod": ("mul", lax.mul),
    "reduce_max": ("max", lax.max),
    "reduce_min": ("min", lax.min),
}


def scalarised(
    function: Callable[..., Any], size: int, differentiable: bool = False
) -> Callable[..., Any]:
    """The same function up to rounding, for arrays whose batch axis has the length `size`.

    Unless it is to be `differentiable`, custom derivative rules are dropped. Entries that no result
    needs are not computed, so a gradient of the rewritten function is spared the NaN that JAX gets
    from a zero cotangent times an infinite slope in such an entry.
    """

    def call(*arguments: Any) -> Any:
        if not is_on(Trick.SCALARISE):
            return function(*arguments)
        closed, like = jax.make_jaxpr(function, return_shape=True)(*arguments)

        # Tracing ends before anything runs, so a failure leaves no side effect half done.
        @partial(jax.jit, inline=True)
        def rewritten() -> Any:
            rewriter = _Rewriter(size, differentiable)
            inputs = map(rewriter.lifted, jax.tree.leaves(arguments), closed.in_avals)
            results = rewriter.evaluated(closed, [*inputs])
            wholes = [*map(rewriter.joined, results, closed.out_avals)]
            outputs = rewriter.graph.run(wholes, rewriter.fuses and not PRETEND_ACCELERATOR.value)
            return jax.tree.unflatten(jax.tree.structure(like), map(jnp.asarray, outputs))

        return with_fallback(Trick.SCALARISE, rewritten, partial(function, *arguments))

    return call if size > _SHORT else function


@jax.jit
def with_structural_zeros(x: jax.Array) -> jax.Array:
    """`x` itself. Once scalarised, products with those of its entries that are always 0 vanish.

    A NaN in the other factor is lost there, so the caller must know that it shows elsewhere.
    """
    return x


class _Rewriter:
    """Builds the graph. A short array is a NumPy array of nodes and constants, whose batch axis has
    length 1. Any other array is one node.
    """

    def __init__(self, size: int, differentiable: bool) -> None:
        self.size, self.differentiable, self.graph = size, differentiable, Graph()
        self.fuses = is_on(Trick.FUSED_LOOPS) and not differentiable

    def lifted(self, value: Any, like: Any) -> Any:
        """An input or a constant, in the form that the rules work on."""
        if not isinstance(value, jax.Array) and self._is_short(like) and like.size <= _SHORT:
            return _each(np.asarray(value, like.dtype).__getitem__, like.shape)
        return self._taken_apart(self.graph.node("given", id(value), lambda: value), like)

    def joined(self, value: Any, like: Any) -> Any:
        """The node that holds a whole array."""
        if isinstance(value, Node) or not like.shape:
            return value if isinstance(value, Node) else value[()]
        long = self.size in like.shape

        def join(*entries: Any) -> Any:
            rows = [jnp.broadcast_to(entry, (self.size,) * long) for entry in entries]
            # Fused into a stack, long expressions are computed a number at a time, and repeatedly.
            apart = fusion_barrier(lambda: rows) if long and rows[1:] and not self.fuses else rows
            whole = jnp.stack(apart) if rows[1:] else rows[0]
            if not long:
                return whole.reshape(like.shape)
            whole = whole.reshape(*(n for n in like.shape if n != self.size), self.size)
            return jnp.moveaxis(whole, -1, like.shape.index(self.size))

        sources = {getattr(entry, "part_of", None) for entry in value.flat}
        whole, entries = sources.pop() or (None, None)
        if whole is not None and not sources and entries == (like.shape, *value.flat):
            return whole
        return self.graph.node("whole", like.shape, join, *value.flat)

    def evaluated(self, closed: ClosedJaxpr, inputs: list[Any]) -> list[Any]:
        evaluator = Evaluator(closed.jaxpr, lambda eqn: partial(self._apply, eqn), prune=True)
        return evaluator(inputs, evaluator.constants(closed, self.lifted))

    def _apply(self, eqn: JaxprEqn, inputs: list[Any]) -> list[Any]:
        name, given = eqn.primitive.name, [v.aval for v in eqn.invars]
        wanted = [v.aval for v in eqn.outvars]
        is_marker = name == "jit" and eqn.params.get("name") == "with_structural_zeros"
        if is_marker and not eqn.params["jaxpr"].jaxpr.eqns:
            marks = is_on(Trick.STRUCTURAL_ZEROS)  # under `jvp`, the inputs include a tangent
            return [
                _mapped(as_structural, x) if marks and not isinstance(x, Node) else x
                for x in inputs
            ]
        # A fused loop needs no barriers within it. This is the condition of `fusion_barrier`.
        if self.fuses and name == "jit" and eqn.params.get("name") == "secretly_true":
            return [_each(lambda _: np.True_, ())]
        if name == "cond" and not isinstance(index := inputs[0][()], Node):
            branches = eqn.params["branches"]
            if parameters(eqn, "branches") and 0 <= index < len(branches):
                return self.evaluated(branches[index], inputs[1:])
        is_inlined = name == "jit" or (name == "custom_jvp_call" and not self.differentiable)
        if is_inlined and (params := parameters(eqn, BODIES[name])):
            return self.evaluated(params[BODIES[name]], inputs)
        is_short = not eqn.effects and all(map(self._is_short, given + wanted))
        if is_short and (results := self._entry_by_entry(eqn, inputs)) is not None:
            return [_each(result.__getitem__, result.shape) for result in results]
        node = self.graph.node
        # Two calls of a jitted function share their equations, and XLA would run both their loops.
        key = object() if eqn.effects else id(eqn)
        together = node("whole", key, lambda *xs: bind(eqn, xs), *map(self.joined, inputs, given))
        if eqn.effects:
            self.graph.effects.append(together)
        kind = "call" if name == "custom_jvp_call" else "given"
        wholes = (node(kind, i, lambda xs, i=i: xs[i], together) for i in range(len(wanted)))
        return [*map(self._taken_apart, wholes, wanted)]

    def _is_short(self, like: Any) -> bool:
        if not isinstance(getattr(like, "dtype", None), np.dtype) or not like.size:
            return False
        return like.shape.count(self.size) < 2 and math.prod(self._short(like.shape)) <= _SHORT

    def _short(self, shape: Any) -> tuple[int, ...]:
        return tuple(1 if n == self.size else n for n in shape)

    def _taken_apart(self, whole: Node, like: Any) -> Any:
        if not self._is_short(like):
            return whole

        def entry(index: tuple[int, ...]) -> Node:
            where = (
                slice(None) if n == self.size else i for i, n in zip(index, like.shape, strict=True)
            )
            pick = partial(lambda where, x: jnp.asarray(x)[where], (*where,))
            part = self.graph.node("given", index, pick, whole)
            part.is_batch = self.size in like.shape
            return part

        if like.shape in ((), (self.size,)):
            whole.is_batch = bool(like.shape)
            return _each(lambda _: whole, self._short(like.shape))
        entries = _each(entry, self._short(like.shape))
        part_of = whole, (like.shape, *entries.flat)
        for part in entries.flat:
            part.part_of = part_of
        return entries

    def _entry_by_entry(self, eqn: JaxprEqn, inputs: list[Any]) -> list[np.ndarray] | None:
        """The results of an equation on short arrays, or None to leave it to JAX."""
        name = eqn.primitive.name
        if name in CHEAP or name in COSTLY:
            return self._elementwise(eqn, inputs)
        if self.fuses and name in BITS_AND_PAIRS:
            is_whole_word = (
                name != "bitcast_convert_type"
                or eqn.invars[0].aval.dtype.itemsize == eqn.outvars[0].aval.dtype.itemsize
            )
            return self._elementwise(eqn, inputs) if is_whole_word else None
        if name in ("sin", "cos", "atan2"):
            return self._trigonometric(eqn, inputs)
        if name in REARRANGING:
            return self._rearranged(eqn, inputs)
        if name == "dot_general":
            return self._product(eqn, inputs)
        if name in _REDUCTIONS and (params := parameters(eqn, "axes")):
            dtype = eqn.outvars[0].aval.dtype
            if (dtype.kind in "iuc" or _is_wide_float(dtype)) and self._keeps_members_apart(eqn):
                return [self._reduced(name, inputs[0], params["axes"], dtype)]
        return None

    def _elementwise(self, eqn: JaxprEqn, inputs: list[Any]) -> list[np.ndarray] | None:
        name = eqn.primitive.name
        if (params := parameters(eqn, *_ELEMENTWISE_PARAMETERS.get(name, ()))) is None:
            return None
        key, compute = (*params.values(),), partial(_bind_entries, eqn)

        def entry(*operands: Any) -> Any:
            x = operands[0]
            if name == "convert_element_type" and not isinstance(x, Node) and x.dtype.kind != "V":
                with np.errstate(all="ignore"):
                    return converted(x, **params)
            return self.graph.folded(name, key, compute, *operands, dtype=eqn.outvars[0].aval.dtype)

        return [_mapped(entry, *inputs)]

    def _trigonometric(self, eqn: JaxprEqn, inputs: list[Any]) -> list[np.ndarray] | None:
        name, like, node = eqn.primitive.name, eqn.outvars[0].aval, self.graph.node
        if parameters(eqn) is None:
            return None
        is_replaced = is_on(Trick.ELEMENTARY) and _is_wide_float(like.dtype)

        def entry(*operands: Any) -> Node:
            if not is_replaced or self.size not in like.shape:
                return node(name, (), partial(_bind_entries, eqn), *operands)
            if name == "atan2":
                return node("call", name, atan2, *operands, dtype=like.dtype)
            both = node("whole", "sin_and_cos", sin_and_cos, *operands)
            one = node("given", name, lambda pair: pair[name == "cos"], both)
            one.is_batch = getattr(operands[0], "is_batch", False)
            return one

        return [_mapped(entry, *inputs)]

    def _rearranged(self, eqn: JaxprEqn, inputs: list[Any]) -> list[np.ndarray] | None:
        rule = REARRANGING[eqn.primitive.name]
        if (params := parameters_for(rule, eqn)) is None or not self._keeps_members_apart(eqn):
            return None
        for name in params.keys() & {"shape", "new_sizes", "limit_indices"}:
            params[name] = self._short(params[name])
        results = rule(*inputs, **params)
        return results if isinstance(results, list) else [results]

    def _product(self, eqn: JaxprEqn, inputs: list[Any]) -> list[np.ndarray] | None:
        """`dot_general` at full precision. One that names an algorithm is left to JAX."""
        params = parameters(eqn, "dimension_numbers", "precision", "preferred_element_type")
        dtype, *others = {v.aval.dtype for v in (*eqn.invars, *eqn.outvars)}
        if params is None or not isinstance(params["precision"], tuple | None):
            return None
        if others or not _is_wide_float(dtype) or not self._keeps_members_apart(eqn):
            return None
        summed, batched = params["dimension_numbers"]
        shared = len(summed[0]) + len(batched[0])
        a, b = (
            np.moveaxis(x, (*first, *second), range(shared))
            for x, first, second in zip(inputs, summed, batched, strict=True)
        )
        a, b = a[(..., *[None] * (b.ndim - shared))], np.expand_dims(b, (*range(shared, a.ndim),))
        products = _mapped(partial(self.graph.folded, "mul", (), lax.mul, dtype=dtype), a, b)
        return [self._reduced("reduce_sum", products, range(len(summed[0])), dtype)]

    def _keeps_members_apart(self, eqn: JaxprEqn) -> bool:
        """Whether each member of the batch in the result comes from that member alone."""
        name, params, result = eqn.primitive.name, eqn.params, eqn.outvars[0].aval.shape
        source = eqn.invars[0].aval.shape if eqn.invars else result
        if name == "broadcast_in_dim" or self.size not in source + result:
            return True
        if self.size not in source or self.size not in result or name == "iota":
            return False
        axis = source.index(self.size)
        if name == "reshape":
            before = np.prod(source[:axis]), np.prod(result[: result.index(self.size)])
            return before[0] == before[1] and params["dimensions"] is None
        if name == "pad":
            return not any(params["padding_config"][axis])
        if name == "dot_general":
            return axis not in params["dimension_numbers"][0][0]
        return name != "rev" or axis not in params["dimensions"]

    def _reduced(self, name: str, x: Any, axes: Any, dtype: np.dtype) -> np.ndarray:
        x = np.moveaxis(x, (*axes,), range(-len(axes), 0))
        (kind, compute), is_float = _REDUCTIONS[name], dtype.kind in "fc"

        def entry(index: tuple[int, ...]) -> Any:
            terms = x[(*index, ...)].flat
            if self.differentiable and is_float and kind in ("max", "min"):
                return self.graph.node(kind, name, partial(_extremum, compute), *terms)
            total = reduce(partial(self.graph.folded, kind, (), compute, dtype=dtype), terms)
            return self.graph.plus_zero(total, dtype) if kind == "add" and is_float else total

        return _each(entry, x.shape[: x.ndim - len(axes)])


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _extremum(choose: Callable[..., Any], *terms: Any) -> Any:
    return reduce(choose, terms)


@_extremum.defjvp
@with_own_settings
def _extremum_jvp(choose: Callable[..., Any], terms: Any, tangents: Any) -> tuple[Any, Any]:
    """Terms that tie share the slope equally, as in JAX. A chain of pairs would favour the last."""
    best = _extremum(choose, *terms)
    ties = [jnp.asarray(term == best, best.dtype) for term in terms]
    return best, sum(tie * tangent for tie, tangent in zip(ties, tangents, strict=True)) / sum(ties)


def _is_wide_float(dtype: np.dtype) -> bool:
    """XLA computes narrower floats in float32, and rounds only the result of a sum."""
    return dtype in (np.float32, np.float64)


def _bind_entries(eqn: JaxprEqn, *inputs: Any) -> Any:
    # An entry that is the same for the whole batch is a scalar. Other primitives broadcast it.
    if eqn.primitive.name in ("select_n", "clamp", "add_any"):
        shape = max(map(np.shape, inputs))
        inputs = tuple(x if np.shape(x) == shape else lax.broadcast(x, shape) for x in inputs)
    return bind(eqn, inputs)[0]


def _mapped(entry: Callable[..., Any], *arrays: np.ndarray) -> np.ndarray:
    spread = np.broadcast_arrays(*arrays)
    return _each(lambda index: entry(*(x[index] for x in spread)), spread[0].shape)


def _each(entry: Callable[[tuple[int, ...]], Any], shape: tuple[int, ...]) -> np.ndarray:
    array = np.empty(shape, object)
    for index in np.ndindex(shape):
        array[index] = entry(index)
    return array
