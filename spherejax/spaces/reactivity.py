"""The rates of a `Reactive`: one for each of its regions, as numbers or from a walker's carry."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from spherejax._core.carried import call_with_carry
from spherejax._core.checks import Numbers, as_floats, is_traced, nan_unless


def for_each_region(rate: Numbers, count: int) -> Array:
    (rates,) = as_floats(rate=rate)
    if rates.shape not in ((), (count,)):
        raise ValueError(
            f"rate must be one number, or one for each of the {count} regions, "
            f"but its shape is {rates.shape}"
        )
    return rates


def rate_of_carry(rate: Callable[..., Numbers], count: int, x: Array, *, carry: Any) -> Array:
    """The user's function may take the point first, as the forces do."""
    value = jnp.asarray(call_with_carry(rate, x, carry=carry), x.dtype)
    return for_each_region(value, count)


def joined_rates(parts: list[tuple[Any, int]], x: Array, *, carry: Any) -> Array:
    each = ((rate(x, carry=carry) if callable(rate) else rate, count) for rate, count in parts)
    return jnp.concatenate([jnp.full(count, rate, x.dtype) for rate, count in each])


def all_or_nan(rates: Any) -> Any:
    """One bad traced rate makes them all NaN, so that a step has to check only the first."""
    return nan_unless(jnp.all(rates >= 0), rates) if is_traced(rates) and rates.ndim else rates
