"""Straightest geodesics on a triangle mesh, in barycentric coordinates."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from spherejax._core import components
from spherejax._core.checks import nan_unless
from spherejax._core.components import Components
from spherejax._core.vectors import norm
from spherejax._xla.barriers import fusion_barrier
from spherejax._xla.compaction import until_done
from spherejax._xla.indexing import take
from spherejax._xla.pairs import unpack
from spherejax.spaces.geometry import Geometry
from spherejax.spaces.mesh.charts import FLIPPED, MIRRORED, Forks

MOST_CROSSINGS = 200_000


class OnMesh(NamedTuple):
    face: Array
    weights: Components  # barycentric
    touched: Array  # whether the walker has ever met the boundary


class _Ray(NamedTuple):
    """Weights and their rates per unit length, listed from the corner facing the last edge."""

    corner: Array  # 4·face + index
    weights: Components
    rates: Components
    left: Array
    touched: Array
    carried: tuple[Components, ...]  # the rates of vectors that it transports


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class MeshGeometry(Geometry):
    differentiable: ClassVar[bool] = False
    affordable_length: ClassVar[float] = 64

    def position_of(self, points: Array) -> OnMesh:
        face, weights = self.space._locate_accepted(points.T)
        return OnMesh(face, tuple(weights.T), jnp.zeros(face.shape, bool))

    def points(self, position: OnMesh) -> Array:
        return self.space._points(position.face, jnp.stack(position.weights, -1)).T

    def forget_contact(self, position: OnMesh) -> OnMesh:
        return position._replace(touched=jnp.zeros_like(position.touched))

    def results(self, position: OnMesh) -> dict[str, Array]:
        where = {"faces": position.face, "barycentric": jnp.stack(position.weights)}
        return super().results(position) | where

    def from_results(self, results: dict[str, Array]) -> OnMesh:
        """A point that is not where its face and weights say becomes NaN."""
        face, points = results["faces"], results["positions"]
        position = OnMesh(face, tuple(results["barycentric"]), jnp.zeros(face.shape, bool))
        corners = self.space.vertices.astype(points.dtype)
        rounding = 16 * jnp.finfo(points.dtype).eps * abs(corners).max()
        return self.mask(position, ~(abs(self.points(position) - points).max(0) <= rounding))

    def from_frame(self, position: OnMesh, local: Components) -> Components:
        first, second = self._axes(position)
        return components.combined(local[0], first, local[1], second)

    def to_tangent(self, position: OnMesh, vector: Components) -> Components:
        return self.from_frame(position, self._components(position, vector))

    def curvature(self, position: OnMesh) -> tuple[Array, Components]:
        k0, k1, k2 = self._row(self.space._charts.curvature, position)
        base, apex, height = self._row(self.space._charts.shapes, position)
        along = (k1 - k0) / base
        slope = self.from_frame(position, (along, (k2 - k0 - apex * along) / height))
        return components.inner((k0, k1, k2), position.weights), slope

    def advance(
        self, position: OnMesh, direction: Components, length: Array
    ) -> tuple[OnMesh, Components]:
        end, (local,) = self._trace(position, length, self._components(position, direction))
        return end, self.from_frame(end, local)

    def advance_with(
        self, position: OnMesh, direction: Components, length: Array, vector: Components
    ) -> tuple[OnMesh, Components, Components]:
        """The vector is unfolded across each edge, and mirrored at an open one."""
        given = (self._components(position, each) for each in (direction, vector))
        end, (later, moved) = self._trace(position, length, *given)
        return end, self.from_frame(end, later), self.from_frame(end, moved)

    def advance_in_frame(
        self, position: OnMesh, local: Components, length: Callable[[], Array]
    ) -> OnMesh:
        return self._trace(position, length(), local)[0]

    def nudged(self, position: OnMesh, vector: Components) -> OnMesh:
        rates = self._rates(position, self._components(position, vector))
        return position._replace(weights=components.combined(1, position.weights, 1, rates))

    def distances_to_edges(self, reach: Array) -> Array:
        """For each face, along the centres of the faces between, or infinity beyond the reach."""
        links = jnp.asarray(self.space._charts.links).reshape(-1, 3)
        centres = jnp.asarray(self.space.vertices, reach.dtype)[self.space.faces].mean(1)
        gaps = norm(centres[links >> 4] - centres[:, None])

        def spread(tables: tuple[Array, Array]) -> tuple[Array, Array]:
            through = (tables[0][links >> 4] + gaps).min(1)
            return jnp.minimum(tables[0], jnp.where(through < reach, through, jnp.inf)), tables[0]

        first = jnp.where((links & MIRRORED).any(1), jnp.zeros_like(reach), jnp.inf)
        start = first, jnp.full_like(first, jnp.inf)
        return lax.while_loop(lambda tables: (tables[0] < tables[1]).any(), spread, start)[0]

    def distance_to_edge(self, position: OnMesh, table: Array) -> Array:
        return take(table, position.face)

    def _row(self, table: Array, position: OnMesh) -> Components:
        return tuple(take(table, position.face).astype(self.scale.dtype).T)

    def _axes(self, position: OnMesh) -> tuple[Components, Components]:
        axes = self._row(self.space._charts.axes.reshape(-1, 6), position)
        return axes[:3], axes[3:]

    def _components(self, position: OnMesh, vector: Components) -> Components:
        return tuple(components.inner(axis, vector) for axis in self._axes(position))

    def _rates(self, position: OnMesh, local: Components) -> Components:
        """How the weights change along a vector that is given in the face's own axes."""
        base, apex, height = self._row(self.space._charts.shapes, position)
        third = local[1] / height
        second = (local[0] - apex * third) / base
        return -second - third, second, third

    def _trace(
        self, position: OnMesh, length: Array, *vectors: Components
    ) -> tuple[OnMesh, list[Components]]:
        """Follow the first of some vectors in a face's axes, and return all in the last face's."""
        rates, *others = (self._rates(position, local) for local in vectors)
        ray = _Ray(4 * position.face, position.weights, rates, length, position.touched, (*others,))
        ray = until_done(self._cross, lambda ray: ray.left > 0, ray, MOST_CROSSINGS, 8)
        back = (3 - (ray.corner & 3)) % 3
        weights, *each = (
            _rolled(values, back) for values in (ray.weights, ray.rates, *ray.carried)
        )
        scale = nan_unless(ray.left == 0, 1 / sum(weights[1:], weights[0]))
        end = OnMesh(ray.corner >> 2, components.scaled(scale, weights), ray.touched)
        base, apex, height = self._row(self.space._charts.shapes, end)
        return end, [(r[1] * base + r[2] * apex, r[2] * height) for r in each]

    def _cross(self, ray: _Ray) -> _Ray:
        """Run to the end of the step or to the next edge, and there unfold the next face."""
        charts = self.space._charts
        t0, t1, t2 = (
            jnp.where(rate < 0, weight / -rate, jnp.inf)
            for weight, rate in zip(ray.weights, ray.rates, strict=True)
        )
        exit_ = jnp.where(t0 <= jnp.minimum(t1, t2), 0, jnp.where(t1 <= t2, 1, 2)).astype(jnp.int32)
        run = jnp.minimum(jnp.minimum(t0, ray.left), jnp.minimum(t1, t2))
        weights = tuple(
            jnp.maximum(w, 0) for w in components.combined(1, ray.weights, run, ray.rates)
        )
        stopped = ray._replace(weights=weights, left=ray.left - run)

        index = (ray.corner & 3) + exit_
        edge = fusion_barrier(
            lambda: 3 * (ray.corner >> 2) + jnp.where(index > 2, index - 3, index)
        )
        _, start, end = _rolled(weights, exit_)
        outward = _rolled(ray.rates, exit_)[0]
        table = charts.forks or charts
        way = _branch_taken(charts.forks, edge, end, outward) if charts.forks else edge
        link, (on_corner, on_end) = take(table.links, way), unpack(take(table.unfoldings, way))
        # Two faces that are wound alike list their shared edge in opposite orders.
        same_order = (link & FLIPPED) > 0

        def in_order(pair: Components) -> Components:
            return components.select(same_order, pair, pair[::-1])

        def unfolded(rates: Components) -> Components:
            outward, _, end_rate = _rolled(rates, exit_)
            inward = on_corner.astype(run.dtype) * outward
            end_rate += on_end.astype(run.dtype) * outward
            return inward, *in_order((-inward - end_rate, end_rate))

        crossed = _Ray(
            link >> 2,
            (jnp.zeros_like(run), *in_order((start, end))),
            unfolded(ray.rates),
            stopped.left,
            ray.touched | ((link & MIRRORED) > 0),
            tuple(map(unfolded, ray.carried)),
        )
        return components.select(stopped.left > 0, crossed, stopped)


def _branch_taken(forks: Forks, side: Array, along: Array, outward: Array) -> Array:
    """Where three or more faces share an edge, pick one of the others with equal chance.

    The draw is the low digits of where, and at what angle, the ray meets the edge. So a ray that
    is traced again, as a wall's search does, takes the same way.
    """
    first, count = take(forks.ways, side).T
    cosine = outward * take(forks.heights, side).astype(outward.dtype)
    draw = (1021.3 * along - 733.7 * cosine) % 1
    return first + jnp.clip((draw * count).astype(jnp.int32), 0, count - 1)


def _rolled(values: Components, shift: Array) -> Components:
    """Three values, listed from index `shift` on."""
    return tuple(
        jnp.where(shift == 0, values[i], jnp.where(shift == 1, values[i - 2], values[i - 1]))
        for i in range(3)
    )
