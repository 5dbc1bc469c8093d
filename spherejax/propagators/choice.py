"""Wraps a propagator, built in or the user's own, as a pytree that jitted code can take."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial
from jax.typing import DTypeLike

from spherejax._core.checks import Numbers
from spherejax._core.functions import Traced, as_function, like, stamped, traced_array
from spherejax.propagators import formulas
from spherejax.propagators.domain import Propagator, is_built_in
from spherejax.propagators.fitted import Fitted
from spherejax.propagators.heat import exact
from spherejax.propagators.table import DIMENSIONS
from spherejax.spaces.radial import Isotropic

EXACT = Partial(exact)
_BUILT_IN = (
    exact,
    formulas.semiclassical,
    formulas.corrected,
    formulas.hke,
    formulas.gaussian,
    formulas.projected,
    formulas.bessel,
)


def as_propagator(
    propagator: Propagator | None, space: Isotropic, dtype: DTypeLike, tau: Numbers = ()
) -> Propagator:
    """The propagator as a pytree, by default the exact one, for use on `space` at `tau`."""
    if isinstance(propagator, Fitted):
        propagator.range.warn_if_elsewhere(space, tau)
        propagator = propagator.formula
    wrapped = EXACT if propagator is None else as_function("propagator", propagator)
    return wrapped if name_of(wrapped) else elementwise("propagator", wrapped, space, dtype)


def storable(propagator: Propagator | None, space: Isotropic, dtype: DTypeLike) -> Propagator:
    """The propagator as a pytree that can be stored, and given to `as_propagator` later."""
    if isinstance(propagator, Fitted):
        return replace(propagator, formula=storable(propagator.formula, space, dtype))
    wrapped = EXACT if propagator is None else as_function("propagator", propagator)
    return (
        wrapped
        if name_of(wrapped)
        else stamped("propagator", wrapped, like(dtype, 1), like(dtype), space)
    )


def name_of(propagator: Propagator) -> str | None:
    """The name of a propagator that `as_propagator` returned, or None if it is the user's own."""
    return next((known.__name__ for known in _BUILT_IN if is_built_in(propagator, known)), None)


def elementwise(
    name: str, formula: Callable[..., Array], space: Isotropic, dtype: DTypeLike, *params: object
) -> Callable[..., Array]:
    """`formula(*params, theta, tau, space)`, traced for one distance and applied to any number."""
    examples = *params, like(dtype, 1), like(dtype), space
    one = traced_array(name, formula, *examples)
    if one.result.shape not in ((), (1,)):
        raise ValueError(
            f"{name} must return one log density for each theta, but for one theta it returned "
            f"shape {one.result.shape}"
        )
    if one.program.takes_whole_arrays:
        return stamped(name, formula, *examples)
    return Partial(_for_each, one)


@jax.jit
def _for_each(one: Traced, *arguments: Any) -> Array:
    *params, theta, tau, space = arguments
    return jnp.vectorize(lambda at, time: one(*params, at[None], time, space).reshape(()))(
        theta, tau
    )


def is_cheap_in_numpy(propagator: Propagator, space: Isotropic | None) -> bool:
    """Whether the propagator is built in, and cheap enough to run in NumPy without compiling."""
    if not is_built_in(propagator, exact):
        return name_of(propagator) is not None
    return space is not None and space.curvature > 0 and space.dim <= max(DIMENSIONS)
