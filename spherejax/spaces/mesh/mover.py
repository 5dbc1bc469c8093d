"""Straightest geodesics on a triangle mesh, in barycentric coordinates."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from spherejax._core import parts
from spherejax._core.checks import nan_unless
from spherejax._core.parts import Parts
from spherejax._xla.barriers import fusion_barrier
from spherejax._xla.compaction import until_done
from spherejax._xla.indexing import take
from spherejax.spaces.mesh.charts import FLIPPED, MIRRORED, Forks
from spherejax.spaces.mover import Mover

MOST_CROSSINGS = 200_000


class OnMesh(NamedTuple):
    face: Array
    weights: Parts  # barycentric
    touched: Array  # whether the walker has ever met the boundary


class _Ray(NamedTuple):
    """Weights and their rates per unit length, listed from the corner facing the last edge."""

    corner: Array  # 4·face + index
    weights: Parts
    rates: Parts
    left: Array
    touched: Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class MeshMover(Mover):
    differentiable: ClassVar[bool] = False

    def place(self, points: Array) -> OnMesh:
        face, weights = self.space._locate_accepted(points.T)
        return OnMesh(face, tuple(weights.T), jnp.zeros(face.shape, bool))

    def points(self, place: OnMesh) -> Array:
        return self.space._points(place.face, jnp.stack(place.weights, -1)).T

    def afresh(self, place: OnMesh) -> OnMesh:
        return place._replace(touched=jnp.zeros_like(place.touched))

    def results(self, place: OnMesh) -> dict[str, Array]:
        where = {"faces": place.face, "barycentric": jnp.stack(place.weights)}
        return super().results(place) | where

    def tangent(self, place: OnMesh, components: Parts) -> Parts:
        first, second = self._axes(place)
        return parts.combined(components[0], first, components[1], second)

    def tangential(self, place: OnMesh, vector: Parts) -> Parts:
        return self.tangent(place, self._components(place, vector))

    def curvature(self, place: OnMesh) -> tuple[Array, Parts]:
        k0, k1, k2 = self._row(self.space._charts.curvature, place)
        base, apex, height = self._row(self.space._charts.shapes, place)
        along = (k1 - k0) / base
        slope = self.tangent(place, (along, (k2 - k0 - apex * along) / height))
        return parts.inner((k0, k1, k2), place.weights), slope

    def advance(self, place: OnMesh, direction: Parts, length: Array) -> tuple[OnMesh, Parts]:
        end, components = self._trace(place, self._components(place, direction), length)
        return end, self.tangent(end, components)

    def stride(self, place: OnMesh, components: Parts, length: Callable[[], Array]) -> OnMesh:
        return self._trace(place, components, length())[0]

    def _row(self, table: Array, place: OnMesh) -> Parts:
        return tuple(take(table, place.face).astype(self.scale.dtype).T)

    def _axes(self, place: OnMesh) -> tuple[Parts, Parts]:
        axes = self._row(self.space._charts.axes.reshape(-1, 6), place)
        return axes[:3], axes[3:]

    def _components(self, place: OnMesh, vector: Parts) -> Parts:
        return tuple(parts.inner(axis, vector) for axis in self._axes(place))

    def _trace(self, place: OnMesh, components: Parts, length: Array) -> tuple[OnMesh, Parts]:
        """Follow a direction given in the face's own axes, and return it in the last face's."""
        base, apex, height = self._row(self.space._charts.shapes, place)
        third = components[1] / height
        second = (components[0] - apex * third) / base
        ray = _Ray(
            4 * place.face, place.weights, (-second - third, second, third), length, place.touched
        )
        ray = until_done(self._cross, lambda ray: ray.left > 0, ray, MOST_CROSSINGS, 8)
        back = (3 - (ray.corner & 3)) % 3
        weights, rates = _rolled(ray.weights, back), _rolled(ray.rates, back)
        scale = nan_unless(ray.left == 0, 1 / sum(weights[1:], weights[0]))
        end = OnMesh(ray.corner >> 2, parts.scaled(scale, weights), ray.touched)
        base, apex, height = self._row(self.space._charts.shapes, end)
        return end, (rates[1] * base + rates[2] * apex, rates[2] * height)

    def _cross(self, ray: _Ray) -> _Ray:
        """Run to the end of the step or to the next edge, and there unfold the next face."""
        charts = self.space._charts
        t0, t1, t2 = (
            jnp.where(rate < 0, weight / -rate, jnp.inf)
            for weight, rate in zip(ray.weights, ray.rates, strict=True)
        )
        exit_ = jnp.where(t0 <= jnp.minimum(t1, t2), 0, jnp.where(t1 <= t2, 1, 2)).astype(jnp.int32)
        run = jnp.minimum(jnp.minimum(t0, ray.left), jnp.minimum(t1, t2))
        weights = tuple(jnp.maximum(w, 0) for w in parts.combined(1, ray.weights, run, ray.rates))
        stopped = ray._replace(weights=weights, left=ray.left - run)

        index = (ray.corner & 3) + exit_
        edge = fusion_barrier(
            lambda: 3 * (ray.corner >> 2) + jnp.where(index > 2, index - 3, index)
        )
        _, start, end = _rolled(weights, exit_)
        outward, _, end_rate = _rolled(ray.rates, exit_)
        table = charts.forks or charts
        way = _way_on(charts.forks, edge, end, outward) if charts.forks else edge
        link, unfolding = take(table.links, way), take(table.unfoldings, way)
        inward = unfolding.real.astype(run.dtype) * outward
        end_rate += unfolding.imag.astype(run.dtype) * outward
        # Two faces that are wound alike list their shared edge in opposite orders.
        same_order = (link & FLIPPED) > 0
        along = (start, end), (-inward - end_rate, end_rate)
        on_edge, rates = parts.chosen(same_order, along, tuple(pair[::-1] for pair in along))
        crossed = _Ray(
            link >> 2,
            (jnp.zeros_like(run), *on_edge),
            (inward, *rates),
            stopped.left,
            ray.touched | ((link & MIRRORED) > 0),
        )
        return parts.chosen(stopped.left > 0, crossed, stopped)


def _way_on(forks: Forks, side: Array, along: Array, outward: Array) -> Array:
    """One of the other faces at an edge, each with equal chance.

    The draw is the low digits of where, and at what angle, the ray meets the edge. So a ray that
    is traced again, as a wall's search does, takes the same way.
    """
    first, count = take(forks.ways, side).T
    cosine = outward * take(forks.heights, side).astype(outward.dtype)
    draw = (1021.3 * along - 733.7 * cosine) % 1
    return first + jnp.clip((draw * count).astype(jnp.int32), 0, count - 1)


def _rolled(values: Parts, shift: Array) -> Parts:
    """Three values, listed from index `shift` on."""
    return tuple(
        jnp.where(shift == 0, values[i], jnp.where(shift == 1, values[i - 2], values[i - 1]))
        for i in range(3)
    )
