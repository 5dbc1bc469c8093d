"""Smoothing with the heat kernel, on an equirectangular grid or on a mesh."""

from typing import Any

import numpy as np
from jax import Array

from spherejax._core.checks import Numbers, as_floats, on_host, require
from spherejax._core.masked_arrays import masked_as_missing
from spherejax._core.public_api import public_api
from spherejax._core.user_warnings import warn
from spherejax.fields import data_arrays
from spherejax.fields.averaging import check_width
from spherejax.fields.fill_values import name_fill_values
from spherejax.fields.grid_layout import even_grid
from spherejax.fields.on_grid import check_image_shape, smooth_on_grid
from spherejax.io.array_axes import healpix_complaint, map_axis
from spherejax.io.cf_meanings import warn_of_directions
from spherejax.io.coordinates import is_named, map_axes
from spherejax.io.healpix import may_be_healpix
from spherejax.spaces.mesh import Mesh
from spherejax.spaces.sphere import Sphere


@public_api
@masked_as_missing("image")
def smooth(
    image: Numbers,
    tau: Numbers,
    *,
    space: Sphere | Mesh = Sphere(2),
    poles: bool = False,
    cyclic: bool | None = None,
) -> Any:
    """Values after diffusing for the time τ, exp(τΔ/2)·image: a blur of the width √τ.

    Every result is a weighted mean of the values, and τ = 0 returns them. NaN or a mask marks a
    missing value, which is NaN in the result and is left out of its neighbours' averages.

    On the sphere, each pair of rows is convolved with the exact kernel by an FFT. On a mesh, the
    exponential of the cotangent Laplacian is applied as a Chebyshev series, and boundaries reflect.

    Args:
        image: on the sphere an equirectangular grid, (rows north to south, columns[, channels]).
            On a mesh, a row for each vertex as you gave them, with any further axes as channels.
            An `xarray.DataArray` comes back as one. Its coordinates of latitude and longitude, in
            any order, describe the grid, which may be Gaussian.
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
    if data_arrays.is_dataset(image):
        raise TypeError("image is an xarray.Dataset: pass one of its variables, as dataset[name]")
    if not data_arrays.is_data_array(image):
        return _smooth_array(image, tau, space, poles, cyclic)
    try:
        axes = map_axes(image) if not isinstance(space, Mesh) and space == Sphere(2) else None
    except ValueError as error:
        raise ValueError(f"image {error}") from None
    array = data_arrays.decoded(image)
    if axes:
        warn_of_directions("image", array)
        values = data_arrays.smooth_by_coordinates(array, axes, tau, poles or None, cyclic)
    else:
        values = _smooth_array(array.values, tau, space, poles, cyclic)
        is_misplaced = any(
            is_named(kind, dim) and axis != place
            for place, kind in enumerate(("latitude", "longitude"))
            for axis, dim in enumerate(array.dims)
        )
        if (array.indexes or is_misplaced) and not isinstance(space, Mesh):
            warn(
                f"image has no coordinates of latitude and longitude, so its axes {array.dims[:2]} "
                "are taken to span the globe: give them the units degrees_north and degrees_east"
            )
    return data_arrays.labelled_like(array, values)


def _smooth_array(
    image: Numbers, tau: Numbers, space: Sphere | Mesh, poles: bool, cyclic: bool | None
) -> Array:
    if getattr(image, "dtype", None) == np.bool_:
        image = image.astype(np.uint8)
    image, tau = as_floats(image=image, tau=tau)
    check_width(tau)
    host = on_host(image)
    if isinstance(space, Mesh):
        if poles or cyclic:
            raise ValueError("poles and cyclic describe a grid, but space is a mesh")
        smoothed = smooth_at_vertices(image, tau, space)
        if host is not None:
            name_fill_values(host.reshape(1, len(host), -1))
        return smoothed
    if space != Sphere(2):
        raise ValueError(f"space must be Sphere(2) or a Mesh, got {space}")
    is_unstated = cyclic is None and not poles
    if is_unstated and (complaint := healpix_complaint(image.shape)):
        raise ValueError(f"image {complaint}. If it is an image, pass cyclic=False")
    check_image_shape("image", image.shape)
    rows, columns = image.shape[:2]
    if image.ndim == 3 and map_axis(image.shape) == 1 and cyclic is None:
        warn(
            f"image has the shape {image.shape}, and is read as {rows} rows with channels last: "
            "if its first axis is time, move that to the end"
        )
    elif is_unstated and may_be_healpix(image.shape, host):
        warn(
            f"image has the shape {image.shape}, and is read as {rows} rows of latitude, which is "
            "wrong if it holds HEALPix maps. If it is an image, pass cyclic=False"
        )
    cyclic = poles and columns == 2 * rows - 1 if cyclic is None else cyclic
    grid = even_grid(image.shape, bool(poles), bool(cyclic))
    if host is not None:
        name_fill_values(np.atleast_3d(host))
    return smooth_on_grid(image.reshape(rows, columns, -1), tau, grid).reshape(image.shape)


def smooth_at_vertices(values: Numbers, tau: Numbers, mesh: Mesh) -> Array:
    """Smooth a row of values for each vertex, with no search for fill values."""
    from spherejax.fields.on_mesh import smooth_on_mesh  # SciPy is slow to import

    values, tau = as_floats(values=values, tau=tau)
    check_width(tau)
    require("values", values, lambda v: ~np.isinf(v), "finite, or NaN where it is masked")
    check_rows("values", values.shape, mesh)
    host = on_host(values)
    return smooth_on_mesh(values, tau, mesh, None if host is None else bool(np.isnan(host).any()))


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
