"""Smoothing on a grid of latitudes and longitudes."""

import math
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from spherejax._core.checks import Numbers, as_floats, is_traced, on_host, require
from spherejax._core.user_warnings import warn
from spherejax.fields.averaging import averaged, check_width
from spherejax.fields.equirectangular import Grid, diffuse
from spherejax.fields.latitudes import diffused_waves

LONGEST_SIDE = 16384
_UNIFORM = 100.0  # by this τ nothing but the mean is left
_VALUES_AT_ONCE = 2**24
_TOLERANCE = 1e-4  # of a wave's amplitude, as on evenly spaced rows


def check_image_shape(name: str, shape: tuple[int, ...]) -> None:
    if len(shape) not in (2, 3) or 0 in shape or max(shape[:2]) > LONGEST_SIDE:
        raise ValueError(
            f"{name} must have the shape (rows, columns) or (rows, columns, channels), "
            f"with sides from 1 to {LONGEST_SIDE}, but its shape is {shape}"
        )


def smooth_on_grid(image: Numbers, tau: Numbers, grid: Grid) -> Array:
    """Smooth (rows, columns, channels). One more column than the grid has repeats the first."""
    image, tau = as_floats(image=image, tau=tau)
    check_width(tau)
    require("image", image, lambda v: ~np.isinf(v), "finite, or NaN where it is masked")
    if any(grid.absent):  # The polar caps count as masked.
        whole = jnp.pad(image, (grid.absent, (0, 0), (0, 0)), constant_values=np.nan)
        return _smooth(whole, tau, grid, True)[grid.absent[0] : grid.rows - grid.absent[1]]
    host = on_host(image)
    return _smooth(image, tau, grid, host is None or bool(np.isnan(host).any()))


def channel_batches(shape: tuple[int, ...]) -> list[slice]:
    """Slices of the channels that bound the memory. The last may overlap, so one size compiles."""
    channels = shape[2]
    size = math.ceil(channels / math.ceil(math.prod(shape) / _VALUES_AT_ONCE))
    starts = (min(start, channels - size) for start in range(0, channels, size))
    return [slice(start, start + size) for start in starts]


def state_error(grid: Grid, tau: Numbers) -> None:
    """Warn with the error that irregular rows cause, measured on waves from north to south."""
    if not grid.uneven or grid.is_gaussian:
        return
    rows = "the latitudes are neither Gaussian nor evenly spaced over the globe"
    if is_traced(tau, jnp.zeros(())):
        warn(f"{rows}. A call outside jit and grad states the error that this causes")
        return
    theta, grid = grid.colatitudes, grid._replace(absent=(0, 0))
    # A kernel that is too narrow for the widest rows is also approximated on the finer ones.
    intervals = np.pi / np.median(np.diff(theta)) if tau < grid.shortest_time else grid.intervals
    degrees = np.unique(np.geomspace(1, np.clip(intervals / 2, 1, grid.rows), 12).astype(int))
    waves = np.cos(theta[:, None] * degrees)
    error = 0.0
    for batch in channel_batches((grid.rows, grid.columns, len(degrees))):
        with jax.enable_x64(True):
            maps = np.repeat(waves[:, None, batch], grid.columns, 1)
            found = np.asarray(smooth_on_grid(maps, float(tau), grid))[:, 0]
        error = max(error, abs(found - diffused_waves(degrees[batch], theta, float(tau))).max())
    if error > _TOLERANCE:
        warn(
            f"{rows}, so at this width the result errs by about {error:.1g} of the amplitude of "
            f"waves longer than {360 / degrees[-1]:.3g}°. For less, regrid to even latitudes"
        )


@partial(jax.jit, static_argnames=("grid", "masked"))
def _smooth(image: Array, tau: Array, grid: Grid, masked: bool) -> Array:
    def blur(planes: Array, time: Array) -> Array:
        time = jnp.minimum(time, _UNIFORM)
        if planes.shape[2] == grid.columns:
            return diffuse(grid, planes, time)
        # The grid is cyclic: average the two copies of the first column, and repeat the result.
        seam = (planes[..., :1] + planes[..., -1:]) / 2
        blurred = diffuse(grid, jnp.concatenate([seam, planes[..., 1:-1]], 2), time)
        return jnp.concatenate([blurred, blurred[..., :1]], 2)

    return averaged(blur, image.swapaxes(1, 2), tau, grid.shortest_time, masked).swapaxes(1, 2)
