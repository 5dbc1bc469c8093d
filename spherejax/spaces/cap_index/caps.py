"""Caps that carry an index. Users never see one, so it cannot go stale or reach a pickle."""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import DTypeLike

from spherejax._core.checks import on_host
from spherejax._core.components import Tree
from spherejax.spaces.base import Space
from spherejax.spaces.cap_index.build import index_of
from spherejax.spaces.cap_index.index import CapIndex
from spherejax.spaces.geometry import Geometry, Position
from spherejax.spaces.regions import Cap


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class IndexedCaps(Cap):
    """They were checked on the host, so a step does no work that grows with their number."""

    index: CapIndex

    @property
    def _candidates(self) -> int:
        return int(self.index.candidates)

    def _ball(
        self, geometry: Geometry, position: Position
    ) -> tuple[Callable[..., Array], tuple[Array, ...]]:
        nearest = self._closest(geometry, position, -jnp.inf)
        return geometry.distance_to_ball, self.index.ball(nearest)

    def _closest(self, geometry: Geometry, position: Position, floor: float) -> Array:
        def score(x: Array, center: Array, angle: Array) -> Array:
            return jnp.maximum(geometry.ball_rank(x, center, angle), floor)

        return self.index.least(score, geometry.points(position))


def indexed(regions: Tree, space: Space, dtype: DTypeLike) -> Tree:
    """Checked regions, with an index for each batch of concrete caps that gains from one."""

    def with_index(cap: Cap) -> Cap:
        center, angle = on_host(cap.center), on_host(cap.angle)
        if center is None or angle is None:
            return cap
        index = index_of(space, center, angle, dtype)
        return cap if index is None else IndexedCaps(cap.center, cap.angle, index)

    return _map_caps(with_index, regions)


def without_index(regions: Tree) -> Tree:
    return _map_caps(lambda cap: Cap(cap.center, cap.angle), regions)


def _map_caps(function: Callable[[Cap], Cap], regions: Tree) -> Tree:
    return jax.tree.map(
        lambda part: function(part) if isinstance(part, Cap) else part,
        regions,
        is_leaf=lambda part: isinstance(part, Cap),
    )
