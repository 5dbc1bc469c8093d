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

from spherejax._core.checks import is_traced
from spherejax._core.components import Tree
from spherejax._core.user_warnings import warn
from spherejax._xla.settings import with_own_settings

# It raises an error, or returns a scalar factor for the tangents: 1, or NaN.
Check = Callable[..., Array]


def checked_when_used(tangents: Tree, check: Check, *operands: Any) -> Tree:
    """The same tangents. `check(*operands)` runs when one of them is transposed or compiled.

    Forward mode outside `jit` computes every tangent, wanted or not, and so does not run it.
    """
    leaves, structure = jax.tree.flatten(operands)

    @with_own_settings
    def flat_check(*leaves: Array) -> Array:
        return check(*jax.tree.unflatten(structure, leaves))

    def checked(tangent: Array) -> Array:
        if not jnp.issubdtype(tangent.dtype, jnp.floating):
            return tangent
        return _checked.bind(tangent, *lax.stop_gradient(leaves), check=flat_check)

    return jax.tree.map(checked, tangents)


def refused_when_used(like: Tree, causes: list[Array], message: str) -> Tree:
    """Tangents shaped `like` these, which raise TypeError if they are used, and otherwise are NaN.

    `causes` are the tangents of the inputs that they would depend on.
    """

    def refuse() -> Array:
        raise TypeError(message)

    def undefined(leaf: Array) -> Array:
        if not jnp.issubdtype(leaf.dtype, jnp.floating):
            return jax.custom_derivatives.zero_from_primal(leaf)
        return jnp.broadcast_to(nan_along(causes), leaf.shape).astype(leaf.dtype)

    return checked_when_used(jax.tree.map(undefined, like), refuse)


def nan_along(tangents: list[Array]) -> Array:
    """A scalar tangent whose slope in each of these is NaN, in reverse mode too."""
    return jnp.nan * jax.tree.reduce(jnp.add, [tangent.sum() for tangent in tangents])


def warned_when_used(tangents: Tree, flag: bool | Array, message: str) -> Tree:
    """The same tangents, which warn if they are used while any of `flag` is true."""
    if flag is False:
        return tangents
    return checked_when_used(tangents, partial(warn_if, message=message), jnp.any(flag))


def warn_if(flag: Array, message: str) -> Array:
    """A `Check` that warns. Compiled code calls the host only if the flag is true."""

    def on_host(flag: Any) -> np.ndarray:
        if np.any(flag):
            warn(message)
        return np.ones(np.shape(flag), np.float32)

    if not is_traced(flag):
        return jnp.asarray(on_host(flag))
    one = np.ones((), np.float32)
    call = partial(jax.pure_callback, on_host, one, flag, vmap_method="broadcast_all")
    return lax.cond(flag, call, lambda: one)


def _scaled(tangent: Array, *operands: Array, check: Check) -> Array:
    return tangent * jnp.asarray(check(*operands), tangent.dtype)


def _transposed(cotangent: Any, _: Any, *operands: Array, check: Check) -> list[Any]:
    is_used = not isinstance(cotangent, ad.Zero)
    scaled = _scaled(cotangent, *operands, check=check) if is_used else None
    return [scaled, *[None] * len(operands)]


def _batched(arguments: Any, axes: Any, *, check: Check) -> tuple[Array, int | None]:
    """Under `vmap`, each entry is checked, and one that fails gives NaN for all."""

    def check_each(*operands: Array) -> Array:
        return jax.vmap(check, tuple(axes[1:]))(*operands).prod()

    is_mapped = any(axis is not None for axis in axes[1:])
    return _checked.bind(*arguments, check=check_each if is_mapped else check), axes[0]


def _jvp(primals: Any, tangents: Any, *, check: Check) -> tuple[Array, Array]:
    change = ad.instantiate_zeros(tangents[0])
    return _checked.bind(*primals, check=check), _checked.bind(change, *primals[1:], check=check)


# The class of primitives is exported only by `jax.extend`, which the package must not import.
_checked = type(lax.add_p)("checked_when_used")
_checked.def_impl(lambda tangent, *operands, check: tangent)
_checked.def_abstract_eval(lambda tangent, *operands, check: tangent)
mlir.register_lowering(_checked, mlir.lower_fun(_scaled, multiple_results=False))
ad.primitive_jvps[_checked] = _jvp
ad.primitive_transposes[_checked] = _transposed
batching.primitive_batchers[_checked] = _batched
