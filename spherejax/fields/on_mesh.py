"""Smoothing, and densities from points, on a triangle mesh."""

from functools import partial

import jax
import jax.numpy as jnp
from jax import Array

from spherejax._core.checks import nan_unless
from spherejax._core.masks import each_entry
from spherejax.fields.averaging import averaged
from spherejax.fields.lattice.flow import Method, flow
from spherejax.fields.lattice.lattice import Lattice, Operator, Rows
from spherejax.spaces.mesh import Mesh
from spherejax.spaces.mesh.locate import locate


def smooth_on_mesh(values: Array, tau: Array, mesh: Mesh, masked: bool | None) -> Array:
    lattice = Lattice.of(mesh)
    rows = lattice.rows(values.dtype, as_given=len(values) == len(mesh._given.vertices))
    operator = lattice.operator(values.dtype)
    method = Method.of(lattice, operator, tau)
    channels = values.reshape(len(values), -1)
    return _smooth(channels, tau, rows, operator, method, masked).reshape(values.shape)


def density_on_mesh(
    points: Array, shares: Array, tau: Array, mesh: Mesh, at: Array | None
) -> Array:
    """Spread each point's share over the corners of its face, and diffuse the result for τ."""
    lattice = Lattice.of(mesh)
    operator, rows = lattice.operator(points.dtype), lattice.rows(points.dtype, as_given=True)
    tables = lattice.nodes, lattice.areas.astype(points.dtype), rows, operator
    return _density(points, shares, tau, at, mesh, *tables, Method.of(lattice, operator, tau))


def _blur(operator: Operator, method: Method, values: Array, tau: Array) -> Array:
    """Diffuse values at the nodes, by way of the kept nodes."""
    kept = operator.kept
    return kept.outward.times(flow(method, 0, operator, kept.inward.times(values), tau))


@partial(jax.jit, static_argnames=("method", "masked"))
def _smooth(
    values: Array, tau: Array, rows: Rows, operator: Operator, method: Method, masked: bool | None
) -> Array:
    def blur(data: Array, time: Array) -> Array:
        if rows.nodes is None:
            return _blur(operator, method, data, time)
        blurred = _blur(operator, method, rows.nodes.inward.times(data), time)
        return jnp.where(rows.used[:, None], rows.nodes.outward.times(blurred), data)

    return averaged(blur, values, tau, operator.relaxation_time, masked)


@partial(jax.jit, static_argnames="method")
def _density(
    points: Array,
    shares: Array,
    tau: Array,
    at: Array | None,
    mesh: Mesh,
    nodes: Array,
    areas: Array,
    rows: Rows,
    operator: Operator,
    method: Method,
) -> Array:
    face, weights = mesh._locate_accepted(points)
    start = jnp.zeros_like(areas).at[nodes[face]].add(shares[:, None] * weights) / areas
    density = averaged(
        partial(_blur, operator, method), start[:, None], tau, operator.relaxation_time, False
    )
    density = nan_unless(~jnp.isnan(start).any(), density)
    if at is not None:

        def interpolated(at: Array) -> Array:
            face, weights, _ = locate(mesh, at)
            return (density[nodes[face], 0] * weights).sum(-1)

        return each_entry(interpolated, mesh._entries(at))
    return (density if rows.nodes is None else rows.nodes.outward.times(density))[:, 0]
