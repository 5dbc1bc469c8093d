"""Smoothing with the heat kernel, on an equirectangular grid or on a mesh."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from spherejax._core.checks import Numbers, as_floats, on_host, require
from spherejax._core.masked_arrays import masked_as_missing
from spherejax._core.public_api import public_api
from spherejax._core.user_warnings import warn
from spherejax.fields.averaging import averaged, check_width
from spherejax.fields.equirectangular import Grid, diffuse
from spherejax.io.images import map_axis
from spherejax.spaces.mesh import Mesh
from spherejax.spaces.sphere import Sphere

LONGEST_SIDE = 16384
_UNIFORM = 100.0  # by this τ nothing but the mean is left


@public_api
@masked_as_missing("image")
def smooth(
    image: Numbers,
    tau: Numbers,
    *,
    space: Sphere | Mesh = Sphere(2),
    poles: bool = False,
    cyclic: bool | None = None,
) -> Array:
    """Values after diffusing for the time τ, exp(τΔ/2)·image: a blur of the width √τ.

    Every result is a weighted mean of the values, and τ = 0 returns them. NaN or a mask marks a
    missing value, which is NaN in the result and is left out of its neighbours' averages.

    On the sphere, each pair of rows is convolved with the exact kernel by an FFT. On a mesh, the
    exponential of the cotangent Laplacian is applied as a Chebyshev series, and boundaries reflect.

    Args:
        image: on the sphere an equirectangular grid, (rows north to south, columns[, channels]).
            On a mesh, a row for each vertex as you gave them, with any further axes as channels.
        tau: one time: the variance of the blur, in square radians or the mesh's own lengths.
        space: the unit 2-sphere, or a `Mesh`.
        poles: the first and last rows of the grid lie on the poles, not half a cell from them.
        cyclic: its last column repeats the first. By default that is so if the rows lie on the
            poles and there are 2·rows − 1 columns.

    >>> import numpy as np, spherejax as sj
    >>> height = np.cos((np.arange(32) + 0.5) * np.pi / 32)[:, None] * np.ones(64)
    >>> print(f"{sj.smooth(height, 1.0)[0, 0] / height[0, 0]:.3f}")  # exp(−τ)
    0.368
    """
    if getattr(image, "dtype", None) == np.bool_:
        image = image.astype(np.uint8)
    image, tau = as_floats(image=image, tau=tau)
    check_width(tau)
    name = "values" if isinstance(space, Mesh) else "image"
    require(name, image, lambda v: ~np.isinf(v), "finite, or NaN where it is masked")
    host = on_host(image)
    masked = None if host is None else bool(np.isnan(host).any())
    if isinstance(space, Mesh):
        if poles or cyclic:
            raise ValueError("poles and cyclic describe a grid, but space is a mesh")
        from spherejax.fields.on_mesh import smooth_on_mesh  # SciPy is slow to import

        check_rows(name, image.shape, space)
        return smooth_on_mesh(image, tau, space, masked)
    if space != Sphere(2):
        raise ValueError(f"space must be Sphere(2) or a Mesh, got {space}")
    check_image_shape(name, image.shape)
    rows, columns = image.shape[:2]
    if image.ndim == 3 and map_axis(image.shape) == 1 and cyclic is None:
        warn(
            f"image has the shape {image.shape}, and is read as {rows} rows with channels last: "
            "if its first axis is time, move that to the end"
        )
    cyclic = poles and columns == 2 * rows - 1 if cyclic is None else cyclic
    if (poles and rows < 2) or (cyclic and columns < 2):
        raise ValueError(
            f"poles needs two rows, and cyclic two columns, but image is {image.shape}"
        )
    grid = Grid(rows, columns - bool(cyclic), bool(poles))
    channels = image.reshape(rows, columns, -1)
    return _smooth(channels, tau, grid, masked is not False).reshape(image.shape)


def check_image_shape(name: str, shape: tuple[int, ...]) -> None:
    if len(shape) not in (2, 3) or 0 in shape or max(shape[:2]) > LONGEST_SIDE:
        raise ValueError(
            f"{name} must have the shape (rows, columns) or (rows, columns, channels), "
            f"with sides from 1 to {LONGEST_SIDE}, but its shape is {shape}"
        )


def check_rows(name: str, shape: tuple[int, ...], mesh: Mesh) -> None:
    """Raise unless there is a row for each vertex of the mesh, as given or as repaired."""
    given, repaired = len(mesh._given.vertices), len(mesh.vertices)
    if not shape or 0 in shape:
        raise ValueError(f"{name} must have a row for each vertex, but its shape is {shape}")
    if shape[0] not in (given, repaired):
        raise ValueError(
            f"{name} has {shape[0]:,} rows, but the mesh has {given:,} vertices"
            + f" ({repaired:,} after repair)" * (given != repaired)
            + ": transpose it" * (shape[-1] in (given, repaired))
            + ": is the first row a header, such as 0,1,2?" * (shape[0] == given + 1)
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
