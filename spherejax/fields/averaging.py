"""The handling of missing values, short times and rounding that grids and meshes share."""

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
    """Apply `blur(data, τ)` to the values that are not NaN (normalised convolution).

    Channels are the second axis. `blur` must be a weighted mean, and is never given a τ below
    `shortest`. `masked` says whether the data hold NaN. If it is None, both cases are compiled and
    one is picked at run time.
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

    # A weighted mean lies within the range of its values, so clip what rounding has put outside.
    places, fixed = (0, *range(2, data.ndim)), lax.stop_gradient(data)
    low, high = (extreme(fixed, places, keepdims=True) for extreme in (jnp.nanmin, jnp.nanmax))
    exact = jnp.where(tau == 0, values, jnp.clip(blurred, low, high))
    return nan_unless(valid, jnp.where(known, with_derivatives_of(exact, blurred), jnp.nan))
