"""Computations that run in float64 with derivative rules of their own, whatever the caller's x64.

`jax.enable_x64` covers only the tracing that happens inside it, while JAX differentiates, batches
and lowers a program later. `custom_jvp` and `custom_vjp` each give only one mode of derivative. So
such a computation is a primitive, whose every rule turns x64 on.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.interpreters import ad, batching, mlir

from spherejax._core.checks import is_traced
from spherejax._xla.settings import with_own_settings

Tree = Any


class Opaque(ABC):
    """A function of one pytree, with first derivatives in both modes. It must be hashable."""

    @abstractmethod
    def like(self, inputs: Tree) -> Tree:
        """The shapes and types of its results."""

    @abstractmethod
    def value(self, inputs: Tree) -> Tree: ...

    @abstractmethod
    def push(self, inputs: Tree, tangents: Tree) -> Tree:
        """The tangents of its results. An input that does not vary has the tangent None."""

    @abstractmethod
    def pull(self, inputs: Tree, varied: Tree, cotangents: Tree) -> Tree:
        """The cotangents of the inputs for which `varied` is True. The others may be anything."""

    def __call__(self, inputs: Tree) -> Tree:
        """All its results must be floats."""
        leaves, structure = jax.tree.flatten(inputs)
        with jax.enable_x64(True):
            if not is_traced(leaves):
                with jax.core.eval_context():
                    return self.value(inputs)
            shapes, results = jax.tree.flatten(self.like(inputs))
            avals = tuple(jax.core.ShapedArray(each.shape, each.dtype) for each in shapes)
            rule = _Value(self, structure, results)
            return jax.tree.unflatten(results, _opaque.bind(*leaves, rule=rule, avals=avals))


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Narrow:
    """A pytree as 32-bit arrays, which can cross a caller's `jit` while x64 is off.

    A known 64-bit array is stored as words. A traced one is rounded, which loses nothing, since it
    was widened from the caller's own numbers.
    """

    leaves: list[Any]
    structure: Any = field(metadata={"static": True})
    dtypes: tuple[np.dtype, ...] = field(metadata={"static": True})

    @classmethod
    def of(cls, tree: Tree, has_x64: bool) -> "Narrow":
        leaves, structure = jax.tree.flatten(as_new_arrays(tree))
        leaves = [leaf if is_traced(leaf) else np.asarray(leaf) for leaf in leaves]
        dtypes = tuple(leaf.dtype for leaf in leaves)
        return cls(leaves if has_x64 else [*map(_narrowed, leaves)], structure, dtypes)

    def widened(self) -> Tree:
        """The pytree again. x64 must be on."""
        return self.structure.unflatten(map(_widened, self.leaves, self.dtypes))


def as_new_arrays(tree: Tree) -> Tree:
    """Views of its NumPy arrays. JAX would reuse a float32 copy of the arrays themselves."""
    return jax.tree.map(lambda leaf: leaf.view() if isinstance(leaf, np.ndarray) else leaf, tree)


def _narrowed(leaf: Any) -> Any:
    if leaf.dtype.itemsize < 8 or leaf.dtype.kind == "c":
        return leaf
    if is_traced(leaf):
        return leaf.astype(np.float32 if leaf.dtype.kind == "f" else np.int32)
    return leaf.ravel().view(np.uint32).reshape(*leaf.shape, 2)


def _widened(leaf: Any, dtype: np.dtype) -> Any:
    leaf = leaf if is_traced(leaf) else np.asarray(leaf, getattr(leaf, "dtype", dtype))
    if leaf.dtype == dtype or leaf.dtype != np.uint32:
        return leaf.astype(dtype)
    if is_traced(leaf):
        return lax.bitcast_convert_type(leaf, dtype)
    return leaf.ravel().view(dtype).reshape(leaf.shape[:-1])


@dataclass(frozen=True)
class _Value:
    function: Opaque
    inputs: Any
    results: Any

    def __call__(self, *leaves: Array) -> list[Array]:
        return jax.tree.leaves(self.function.value(self.inputs.unflatten(leaves)))


@dataclass(frozen=True)
class _Derivative:
    """Its operands are the inputs, and then tangents or cotangents, in which it is linear."""

    of: _Value
    varied: tuple[bool, ...]
    is_reversed: bool = False

    @property
    def n_inputs(self) -> int:
        return len(self.varied)

    @property
    def transposed(self) -> "_Derivative":
        return _Derivative(self.of, self.varied, not self.is_reversed)

    def __call__(self, *leaves: Array) -> list[Array]:
        function, structure = self.of.function, self.of.inputs
        inputs, linear = structure.unflatten(leaves[: self.n_inputs]), iter(leaves[self.n_inputs :])
        if not self.is_reversed:
            tangents = structure.unflatten([next(linear) if on else None for on in self.varied])
            return jax.tree.leaves(function.push(inputs, tangents))
        cotangents = self.of.results.unflatten(linear)
        found = function.pull(inputs, structure.unflatten(self.varied), cotangents)
        pairs = zip(structure.flatten_up_to(found), self.varied, strict=True)
        return [leaf for leaf, on in pairs if on]


@dataclass(frozen=True)
class _Mapped:
    """A rule for each member of a batch in turn, so that memory does not grow with the batch."""

    rule: Any
    shared: tuple[bool, ...]  # for each input, whether it lacks the batch's axis

    @property
    def n_inputs(self) -> int:
        return len(self.shared)

    @property
    def transposed(self) -> "_Mapped":
        return _Mapped(self.rule.transposed, self.shared)

    def __call__(self, *leaves: Array) -> list[Array]:
        common = {i: leaves[i] for i, is_shared in enumerate(self.shared) if is_shared}
        own = {i: leaf for i, leaf in enumerate(leaves) if i not in common}

        def member(one: dict[int, Array]) -> list[Array]:
            return self.rule(*map((common | one).get, range(len(leaves))))

        if is_traced(leaves) or not (size := len(next(iter(own.values())))):
            return lax.map(member, own)
        # A Python loop reuses what the rule has compiled, where `lax.map` would compile it anew.
        members = [member({i: leaf[k] for i, leaf in own.items()}) for k in range(size)]
        return [jnp.stack(results) for results in zip(*members, strict=True)]


def _with_x64(rule: Callable[..., Any]) -> Callable[..., Any]:
    @with_own_settings
    def call(*arguments: Any, **keywords: Any) -> Any:
        with jax.enable_x64(True):
            return rule(*arguments, **keywords)

    return call


def _evaluated(*leaves: Array, rule: Any, avals: Sequence[Any]) -> list[Array]:
    return [jnp.asarray(leaf, aval.dtype) for leaf, aval in zip(rule(*leaves), avals, strict=True)]


def _jvp(primals: Any, tangents: Any, *, rule: Any, avals: Any) -> tuple[Any, Any]:
    varied = tuple(not isinstance(tangent, ad.Zero) for tangent in tangents)
    given = [tangent for tangent, on in zip(tangents, varied, strict=True) if on]
    mapped = _mapped_derivative(rule, varied)
    # A tangent of a shared input must have the batch's axes, like every linear operand.
    given = [
        _with_batch_axes(tangent, rule, i, avals[0].shape)
        for tangent, i in zip(given, np.flatnonzero(varied).tolist(), strict=True)
    ]
    results = _opaque.bind(*primals, rule=rule, avals=avals)
    return results, _opaque.bind(*primals, *given, rule=mapped, avals=avals)


def _mapped_derivative(rule: Any, varied: tuple[bool, ...]) -> Any:
    if isinstance(rule, _Mapped):
        return _Mapped(_mapped_derivative(rule.rule, varied), rule.shared)
    if isinstance(rule, _Derivative):
        raise TypeError(
            "this result has only first derivatives: for a Gauss-Newton matrix, use jax.jacfwd "
            "of the residuals"
        )
    return _Derivative(rule, varied)


def _with_batch_axes(tangent: Array, rule: Any, index: int, sizes: Sequence[int]) -> Array:
    axis = 0
    while isinstance(rule, _Mapped):
        if rule.shared[index]:
            shape = *tangent.shape[:axis], sizes[axis], *tangent.shape[axis:]
            tangent = jnp.broadcast_to(jnp.expand_dims(tangent, axis), shape)
        rule, axis = rule.rule, axis + 1
    return tangent


def _transposed(cotangents: Any, *operands: Any, rule: Any, avals: Any) -> list[Any]:
    inputs, linear = operands[: rule.n_inputs], operands[rule.n_inputs :]
    if all(isinstance(cotangent, ad.Zero) for cotangent in cotangents):
        return [None] * len(operands)
    types = [each.aval if ad.is_undefined_primal(each) else jax.typeof(each) for each in linear]
    found = _opaque.bind(
        *inputs,
        *map(ad.instantiate_zeros, cotangents),
        rule=rule.transposed,
        avals=tuple(jax.core.ShapedArray(each.shape, each.dtype) for each in types),
    )
    wanted = map(ad.is_undefined_primal, linear)
    return [None] * len(inputs) + [a if on else None for a, on in zip(found, wanted, strict=True)]


def _batched(operands: Any, axes: Any, *, rule: Any, avals: Any) -> tuple[Any, list[int]]:
    pairs = list(zip(operands, axes, strict=True))
    size = next(operand.shape[axis] for operand, axis in pairs if axis is not None)
    shared = tuple(axis is None for axis in axes[: getattr(rule, "n_inputs", len(axes))])

    def leading(i: int, operand: Array, axis: int | None) -> Array:
        if axis is not None:
            return jnp.moveaxis(operand, axis, 0)
        return operand if i < len(shared) else jnp.broadcast_to(operand, (size, *operand.shape))

    results = _opaque.bind(
        *(leading(i, *pair) for i, pair in enumerate(pairs)),
        rule=_Mapped(rule, shared),
        avals=tuple(jax.core.ShapedArray((size, *aval.shape), aval.dtype) for aval in avals),
    )
    return results, [0] * len(results)


# The class of primitives is exported only by `jax.extend`, which the package must not import.
_opaque = type(lax.add_p)("opaque")
_opaque.multiple_results = True
_opaque.def_impl(_with_x64(_evaluated))
_opaque.def_abstract_eval(lambda *operands, rule, avals: avals)
mlir.register_lowering(_opaque, _with_x64(mlir.lower_fun(_evaluated, multiple_results=True)))
ad.primitive_jvps[_opaque] = _with_x64(_jvp)
ad.primitive_transposes[_opaque] = _with_x64(_transposed)
batching.primitive_batchers[_opaque] = _with_x64(_batched)
