"""Smoothing of equirectangular images with the heat kernel."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from spherejax._core.checks import (
    Numbers,
    as_floats,
    nan_unless,
    on_host,
    require,
    require_non_negative,
)
from spherejax._core.vectors import with_derivatives_of
from spherejax.fields.equirectangular import diffuse, shortest_time

LONGEST_SIDE = 16384
_UNIFORM = 100.0  # by this τ nothing but the mean is left


def smooth(image: Numbers, tau: Numbers) -> Array:
    """The image after diffusing on the unit sphere for the time τ, a blur of √τ radians.

    `image` is equirectangular, (rows north to south, columns[, channels]), with values at the
    cell centres. NaN marks a masked cell, which stays NaN and is left out of its neighbours'
    averages. Every result is a weighted mean of the image's values. τ = 0 returns the image.

    Each pair of rows is convolved with the exact kernel by an FFT.

    Args:
        image: the values on the grid.
        tau: one time, the variance of the blur in square radians.

    >>> import numpy as np, spherejax as sj
    >>> height = np.cos((np.arange(32) + 0.5) * np.pi / 32)[:, None] * np.ones(64)
    >>> print(f"{sj.smooth(height, 1.0)[0, 0] / height[0, 0]:.3f}")  # exp(−τ)
    0.368
    """
    if isinstance(image, np.ma.MaskedArray):
        image = np.where(np.ma.getmaskarray(image), np.nan, image.data)
    if getattr(image, "dtype", None) == np.bool_:
        image = image.astype(np.uint8)
    image, tau = as_floats(image=image, tau=tau)
    check_image_shape("image", image.shape)
    check_width(tau)
    require("image", image, lambda v: ~np.isinf(v), "finite, or NaN where it is masked")
    host = on_host(image)
    masked = host is None or bool(np.isnan(host).any())
    return _smooth(image.reshape(*image.shape[:2], -1), tau, masked).reshape(image.shape)


def check_image_shape(name: str, shape: tuple[int, ...]) -> None:
    if len(shape) not in (2, 3) or 0 in shape or max(shape[:2]) > LONGEST_SIDE:
        raise ValueError(
            f"{name} must have the shape (rows, columns) or (rows, columns, channels), "
            f"with sides from 1 to {LONGEST_SIDE}, but its shape is {shape}"
        )


def check_width(tau: Array) -> None:
    if tau.ndim:
        raise ValueError(
            f"tau must be one number, but its shape is {tau.shape}: use jax.vmap for several"
        )
    require_non_negative(tau=tau)


@partial(jax.jit, static_argnames="masked")
def _smooth(image: Array, tau: Array, masked: bool) -> Array:
    rows, columns = image.shape[:2]
    planes = image.swapaxes(1, 2)
    known = ~jnp.isnan(planes)
    values = jnp.where(known, planes, 0)

    shortest = shortest_time(rows, columns)
    narrow = tau < shortest
    time = jnp.where(narrow, shortest, jnp.minimum(tau, _UNIFORM))
    if masked:
        stacked = jnp.concatenate([values, known.astype(values.dtype)], 1)
        total, weight = jnp.split(diffuse(stacked, time), 2, 1)
        usable = known & (weight > 0)
        blurred = jnp.where(usable, total / jnp.where(usable, weight, 1), values)
    else:
        blurred = diffuse(values, time)
    # Mixing the narrowest kernel with the identity gives any smaller variance.
    share = jnp.where(narrow, tau / shortest, 1)
    blurred = (1 - share) * values + share * blurred

    # A weighted mean lies within the range of its values. Only the FFT's rounding can leave it.
    low, high = (extreme(planes, (0, 2), keepdims=True) for extreme in (jnp.nanmin, jnp.nanmax))
    blurred = with_derivatives_of(jnp.clip(blurred, low, high), blurred)
    blurred = nan_unless((tau >= 0) & jnp.isfinite(tau), jnp.where(known, blurred, jnp.nan))
    return blurred.swapaxes(1, 2)
