"""Derivatives that warn or refuse, but only if the caller goes on to use them.

A derivative rule must return a tangent for every result, and cannot see which ones are wanted. So
the check is a linear operation on the tangent. JAX drops it along with a tangent that is unused.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.interpreters import ad, batching, mlir

from spherejax._core.callbacks import call_on_host
from spherejax._core.checks import is_traced
from spherejax._core.components import Tree
from spherejax._core.user_warnings import warner_for_later
from spherejax._xla.settings import with_own_settings

# It raises an error, or returns 1. The tangents are multiplied by that, so it cannot be dropped.
Check = Callable[..., Array]
_SAMPLE = 16  # the most members of a batch that are checked


def checked_when_used(tangents: Tree, check: Check, *operands: Any, eager: bool) -> Tree:
    """The same tangents. `check(*operands)` runs when one of them is transposed or compiled.

    Forward mode outside `jit` computes every tangent, wanted or not. It runs only if `eager`.
    """
    leaves, structure = jax.tree.flatten(operands)

    @with_own_settings
    def flat_check(*leaves: Array) -> Array:
        return check(*jax.tree.unflatten(structure, leaves))

    def checked(tangent: Array) -> Array:
        if not _is_float(tangent):
            return tangent
        return _checked.bind(tangent, *lax.stop_gradient(leaves), check=flat_check, eager=eager)

    return jax.tree.map(checked, tangents)


def refused_when_used(like: Tree, causes: list[Array], message: str, eager: bool) -> Tree:
    """Tangents shaped `like` these, which raise TypeError if they are used, and otherwise are NaN.

    `causes` are the tangents of the inputs that they would depend on.
    """

    def refuse() -> Array:
        raise TypeError(message)

    def undefined(leaf: Array) -> Array:
        if not _is_float(leaf):
            return jax.custom_derivatives.zero_from_primal(leaf)
        return jnp.broadcast_to(nan_along(causes), leaf.shape).astype(leaf.dtype)

    return checked_when_used(jax.tree.map(undefined, like), refuse, eager=eager)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def without_derivative(message: str, values: Array) -> Array:
    """The same values, which raise TypeError as soon as they are differentiated."""
    return values


@without_derivative.defjvp
def _refuse(message: str, *_: object) -> tuple[Array, Array]:
    raise TypeError(message)


def nan_along(tangents: list[Array]) -> Array:
    """A scalar tangent whose slope in each of these is NaN, in reverse mode too."""
    return jnp.nan * _total(tangents)


def warned_when_used(
    tangents: Tree, causes: list[Array], flag: bool | Array, message: str, eager: bool
) -> Tree:
    """The same tangents, which warn if they are used while any of `flag` is true."""
    if flag is False:
        return tangents
    # A tangent that is wrongly 0 must still depend on its causes, or JAX would never transpose it.
    zero = 0 * _total(causes)
    tangents = jax.tree.map(lambda t: t + zero.astype(t.dtype) if _is_float(t) else t, tangents)
    return checked_when_used(
        tangents, partial(warn_if, message=message), jnp.any(flag), eager=eager
    )


def warn_if(flag: Array, message: str, *numbers: Array) -> Array:
    """A `Check` that warns. Compiled code calls the host only if the flag is true.

    The numbers fill the message's fields, as in `str.format`.
    """
    one, warn = np.ones((), np.float32), warner_for_later(message)

    def on_host(flag: Array, *numbers: Array) -> np.ndarray:
        if flag:
            warn(*map(float, numbers))
        return one

    if not is_traced(flag):
        return jnp.asarray(on_host(flag, *numbers))
    return lax.cond(flag, lambda: call_on_host(on_host, one, flag, *numbers), lambda: one)


def _total(tangents: list[Array]) -> Array:
    return jax.tree.reduce(jnp.add, [tangent.real.sum() for tangent in tangents])


def _is_float(array: Array) -> bool:
    return jnp.issubdtype(array.dtype, jnp.floating)


def _evaluated(tangent: Array, *operands: Array, check: Check, eager: bool) -> Array:
    return _scaled(tangent, *operands, check=check) if eager else tangent


def _scaled(tangent: Array, *operands: Array, check: Check, eager: bool = False) -> Array:
    return tangent * jnp.asarray(check(*operands), tangent.dtype)


def _transposed(cotangent: Any, _: Any, *operands: Array, check: Check, eager: bool) -> list[Any]:
    is_used = not isinstance(cotangent, ad.Zero)
    scaled = _scaled(cotangent, *operands, check=check) if is_used else None
    return [scaled, *[None] * len(operands)]


def _batched(arguments: Any, axes: Any, *, check: Check, eager: bool) -> tuple[Array, int | None]:
    """Under `vmap`, a flag counts if it is true anywhere, and other operands are sampled."""
    operands, mapped = [], []
    for operand, axis in zip(arguments[1:], axes[1:], strict=True):
        if axis is not None and operand.dtype == bool:
            operand, axis = operand.any(axis), None
        elif axis is not None:
            operand = lax.slice_in_dim(operand, 0, None, -(-operand.shape[axis] // _SAMPLE), axis)
        operands.append(operand)
        mapped.append(axis)

    def check_each(*operands: Array) -> Array:
        return jax.vmap(check, tuple(mapped))(*operands).prod()

    chosen = check if set(mapped) <= {None} else check_each
    return _checked.bind(arguments[0], *operands, check=chosen, eager=eager), axes[0]


def _jvp(primals: Any, tangents: Any, **params: Any) -> tuple[Array, Array]:
    change = ad.instantiate_zeros(tangents[0])
    return _checked.bind(*primals, **params), _checked.bind(change, *primals[1:], **params)


# The class of primitives is exported only by `jax.extend`, which the package must not import.
_checked = type(lax.add_p)("checked_when_used")
_checked.def_impl(_evaluated)
_checked.def_abstract_eval(lambda tangent, *operands, **params: tangent)
mlir.register_lowering(_checked, mlir.lower_fun(_scaled, multiple_results=False))
ad.primitive_jvps[_checked] = _jvp
ad.primitive_transposes[_checked] = _transposed
batching.primitive_batchers[_checked] = _batched
