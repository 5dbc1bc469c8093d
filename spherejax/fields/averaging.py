"""What smoothing on a grid and on a mesh share: masks, very short times, and the range."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array, lax

from spherejax._core.checks import nan_unless, require_non_negative
from spherejax._core.vectors import with_derivatives_of


def check_width(tau: Array) -> None:
    if tau.ndim:
        raise ValueError(
            f"tau must be one number, but its shape is {tau.shape}: use jax.vmap for several"
        )
    require_non_negative(tau=tau)


def averaged(
    blur: Callable[[Array, Array], Array],
    data: Array,
    tau: Array,
    shortest: Array | float,
    masked: bool | None,
) -> Array:
    """`blur(data, τ)` over the values that are not NaN. Channels are the second axis.

    `blur` must be a weighted mean, and is given no τ below `shortest`. With `masked` None, both
    forms are compiled and the data choose.
    """
    known = ~jnp.isnan(data)
    values = jnp.where(known, data, 0)
    valid, narrow = (tau >= 0) & jnp.isfinite(tau), tau < shortest
    time = jnp.where(narrow | ~valid, shortest, tau)

    def over_known() -> Array:
        stacked = jnp.concatenate([values, known.astype(values.dtype)], 1)
        total, weight = jnp.split(blur(stacked, time), 2, 1)
        usable = known & (weight > 0)
        return jnp.where(usable, total / jnp.where(usable, weight, 1), values)

    if masked is None:
        blurred = lax.cond(known.all(), lambda: blur(values, time), over_known)
    else:
        blurred = over_known() if masked else blur(values, time)
    # Mixing the narrowest kernel with the identity gives any smaller variance.
    share = jnp.where(narrow, tau / jnp.where(narrow, shortest, 1), 1)
    blurred = (1 - share) * values + share * blurred

    # A weighted mean lies within the range of its values. Only rounding can leave it.
    places, fixed = (0, *range(2, data.ndim)), lax.stop_gradient(data)
    low, high = (extreme(fixed, places, keepdims=True) for extreme in (jnp.nanmin, jnp.nanmax))
    exact = jnp.where(tau == 0, values, jnp.clip(blurred, low, high))
    return nan_unless(valid, jnp.where(known, with_derivatives_of(exact, blurred), jnp.nan))
