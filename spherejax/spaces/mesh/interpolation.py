"""A function of the position, from a value at each vertex. It is linear on each face."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from spherejax._core.checks import Numbers, as_floats, is_traced, on_host, require
from spherejax._core.public_api import public_api
from spherejax._core.vectors import dot
from spherejax._xla.platforms import in_batches
from spherejax.spaces.mesh.grid import Grid, nearest_face
from spherejax.spaces.mesh.locate import locate, nearest_among

_POINTS_AT_ONCE = 1024  # on a CPU
_FACES_AT_ONCE = 2**24  # on an accelerator


def interpolant(mesh: Any, values: Numbers) -> Callable[[Numbers], Array]:
    """The result is a pytree, so it can be an argument of a jitted function."""
    (checked,), given, kept = (
        as_floats(values=values),
        len(mesh._given.vertices),
        len(mesh.vertices),
    )
    if checked.shape not in ((given,), (kept,)):
        repaired = f", or for each of the {kept:,} in mesh.vertices" * (kept != given)
        raise ValueError(
            f"values must hold one number for each of the {given:,} vertices that the mesh was "
            f"given{repaired}, but its shape is {checked.shape}"
        )
    require("values", checked, np.isfinite, "finite at every vertex, so fill in the missing ones")
    if on_host(checked) is not None:  # all digits are kept, in case x64 is on for a later call
        checked = np.array(values, np.float64)
    corners = mesh._given.corners if len(checked) == given else mesh.faces
    return Partial(interpolated, mesh, None if is_traced(mesh) else mesh._grid, corners, checked)


@public_api
def interpolated(mesh: Any, grid: Grid | None, corners: Array, values: Array, x: Numbers) -> Array:
    """The value at the point of the mesh beneath each x. Pickles name this function."""
    (x,) = as_floats(x=mesh._widened(x))
    mesh._check_shape("x", x)
    return _at_points(mesh, grid, corners, values, x)


@jax.jit
def _at_points(mesh: Any, grid: Grid | None, corners: Array, values: Array, x: Array) -> Array:
    at_one = partial(_at_point, mesh, grid, corners, values)
    if x.ndim == 1:
        return at_one(x)
    most = _FACES_AT_ONCE // mesh._clusters.members.shape[1]
    found = in_batches(jax.vmap(at_one), x.reshape(-1, 3), _POINTS_AT_ONCE, most)
    return found.reshape(x.shape[:-1])


def _at_point(mesh: Any, grid: Grid | None, corners: Array, values: Array, x: Array) -> Array:
    fixed = lax.stop_gradient(x)
    face = locate(mesh, fixed)[0] if grid is None else nearest_face(mesh, grid, fixed)
    weights, _ = nearest_among(mesh, face, fixed)
    # The weights are clipped to the face, which would lose their slope on its edges. So they get
    # the derivatives of the face's plane, through a shift whose value is 0.
    axes, (base, apex, height) = (
        table[face].astype(x.dtype) for table in (mesh._charts.axes, mesh._charts.shapes)
    )
    third = dot(x - fixed, axes[1]) / height
    second = (dot(x - fixed, axes[0]) - apex * third) / base
    a, b, c = values[corners[face]].astype(x.dtype)
    return a + (weights[1] + second) * (b - a) + (weights[2] + third) * (c - a)
