"""One draw for each of a batch of bridges, by the method that suits the space."""

import math
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from spherejax._core.public_api import is_partitioned
from spherejax._core.vectors import dot
from spherejax._xla.elementary import arctan2, half_turn_sincos, sincos
from spherejax._xla.platforms import in_batches
from spherejax._xla.scalarise import scalarised
from spherejax.distribution.bridges import circle, rejection
from spherejax.distribution.bridges.elliptic import Elliptic
from spherejax.distribution.bridges.frames import OnHyperboloid, OnSphere
from spherejax.distribution.bridges.triangle import Apex, Ends, correction
from spherejax.distribution.bridges.variates import IMAGE, Seeds
from spherejax.spaces.angles import Angles
from spherejax.spaces.base import tiny_square
from spherejax.spaces.geodesic import Geodesic
from spherejax.spaces.hyperbolic import within_limit
from spherejax.spaces.radial import supplement
from spherejax.spaces.rotations import Rotations

_IN_CACHE = 2**15  # bridges
_MOST_COORDINATES = 2**22, 2**26  # at once on a CPU and on an accelerator; bounds the memory used


class Bridges(NamedTuple):
    """Arrays with the same leading axes."""

    x0: Array
    x1: Array
    before: Array  # the time from `x0` to the point
    after: Array  # the time from the point to `x1`; NaN if the times are not valid
    seeds: Seeds


def draw(space: Geodesic, bridges: Bridges) -> Array:
    """A point for each bridge.

    Under `vmap` the mapped axis joins the batch, so that a slow entry holds up no others there.
    """

    @jax.custom_batching.custom_vmap
    def of_batch(bridges: Bridges) -> Array:
        shape, count = bridges.x0.shape, bridges.before.size
        rows = jax.tree.map(lambda a: a.reshape(count, *a.shape[len(shape) - 1 :]), bridges)
        # Cutting or gathering a batch that is spread over devices would make them communicate.
        if any(map(is_partitioned, jax.tree.leaves(rows))):
            return _of_rows(space, rows, compact=False).reshape(shape)
        cpu, other = (limit // shape[-1] for limit in _MOST_COORDINATES)
        points = in_batches(
            partial(_of_rows, space, compact=True), rows, min(cpu, _IN_CACHE), other
        )
        return points.reshape(shape)

    @of_batch.def_vmap
    def mapped(size: int, is_mapped: list[Bridges], bridges: Bridges) -> tuple[Array, bool]:
        def spread(has_axis: bool, array: Array) -> Array:
            return array if has_axis else jnp.broadcast_to(array, (size, *array.shape))

        return of_batch(jax.tree.map(spread, is_mapped[0], bridges)), True

    return of_batch(bridges) if bridges.before.size else bridges.x0


def _of_rows(space: Geodesic, rows: Bridges, compact: bool) -> Array:
    if isinstance(space, Angles):
        return _finished(space, rows, _on_angles(space, _safe(space, rows)))
    if space.dim == 1:
        return _finished(space, rows, _on_circle(_safe(space, rows)))

    def geodesics(rows: Bridges) -> tuple[OnSphere | OnHyperboloid, Ends]:
        rows = _safe(space, rows)
        near, far, *times = _from_nearer_end(
            _lifted(rows) if isinstance(space, Rotations) else rows
        )
        way = (OnSphere if space.curvature > 0 else OnHyperboloid).between(near, far)
        return way, Ends(way.distance, way.gap, *times)

    def points(way: OnSphere | OnHyperboloid, apex: Apex, rows: Bridges) -> Array:
        noise = rows.seeds.normals(space.dim - 1, apex.height.dtype)
        return _finished(space, rows, way.point(apex, noise))

    # The differentiable form is not fused into one loop, which LLVM would fail to vectorise.
    count = len(rows.before)
    way, ends = scalarised(geodesics, count, differentiable=True)(rows)
    apex = rejection.draw(Elliptic(space.dim, space.curvature > 0), ends, rows.seeds, compact)
    return scalarised(points, count, differentiable=True)(way, apex, rows)


def _safe(space: Geodesic, rows: Bridges) -> Bridges:
    """The ends projected onto the space, and a valid bridge in place of each that is not."""
    x0, x1 = (space._accept(space._entries(end).safe) for end in (rows.x0, rows.x1))
    before, after = (jnp.where(jnp.isnan(rows.after), 1, t) for t in (rows.before, rows.after))
    return Bridges(x0, x1, before, after, rows.seeds)


def _finished(space: Geodesic, rows: Bridges, points: Array) -> Array:
    """The ends as they were given where the time is theirs, and NaN where a bridge is not valid."""
    x0, x1, before, after, _ = rows
    if space.curvature < 0:
        points = jnp.where(within_limit(points[:, :1]), points, jnp.nan)
    points = jnp.where(after[:, None] == 0, x1, jnp.where(before[:, None] == 0, x0, points))
    valid = space._entries(x0).valid & space._entries(x1).valid & ~jnp.isnan(after)
    return jnp.where(valid[:, None], points, jnp.nan)


def _from_nearer_end(rows: Bridges) -> tuple[Array, Array, Array, Array]:
    """The end that is nearer in time, the other one, and their times. A bridge is reversible."""
    is_late = (rows.before > rows.after)[:, None]
    times = jnp.minimum(rows.before, rows.after), jnp.maximum(rows.before, rows.after)
    near_time, far_time = (jnp.maximum(time, tiny_square(time)) for time in times)
    return (
        jnp.where(is_late, rows.x1, rows.x0),
        jnp.where(is_late, rows.x0, rows.x1),
        near_time,
        far_time,
    )


def _lifted(rows: Bridges) -> Bridges:
    """A bridge of rotations is one of S³, of radius 2, to x₁ or −x₁ as the kernel weighs them."""
    nearer = jnp.where(dot(rows.x0, rows.x1)[:, None] < 0, -rows.x1, rows.x1)
    *_, distance, gap = OnSphere.between(rows.x0, nearer)
    tau = jnp.maximum((rows.before + rows.after) / 4, tiny_square(gap))
    log_odds = correction(3, True, gap, distance, tau) - correction(3, True, distance, gap, tau)
    # This is (gap² − distance²)/2τ. Near a half turn their own difference would have no digits.
    log_odds -= math.pi * arctan2(dot(rows.x0, nearer), half_turn_sincos(distance)[0]) / tau
    is_far = rows.seeds.uniforms(IMAGE, 0, tau.dtype)[0] * (1 + jnp.exp(-log_odds)) < 1
    x1 = jnp.where(is_far[:, None], -nearer, nearer)
    return rows._replace(x1=x1, before=rows.before / 4, after=rows.after / 4)


def _on_circle(rows: Bridges) -> Array:
    near, far, *times = _from_nearer_end(rows)
    way = OnSphere.between(near, far)
    sine, cosine = sincos(circle.draw(Ends(way.distance, way.gap, *times), rows.seeds))
    return way.point(Apex(cosine, sine, sine), near[:, :0])


def _on_angles(space: Angles, rows: Bridges) -> Array:
    near, far, *times = _from_nearer_end(rows)
    turn = space._log(near, far)
    ends = Ends(abs(turn), supplement(abs(turn)), *(time[:, None] for time in times))
    angles = circle.draw(ends, rows.seeds.split(space.dim))
    return space._exp(near, jnp.where(turn < 0, -angles, angles))
