"""The search of the index in compiled code: descend to a walker's cell, and try the caps listed."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from spherejax._core import components
from spherejax._xla.barriers import fusion_barrier
from spherejax._xla.indexing import take
from spherejax._xla.pairs import least_in_rounds
from spherejax.spaces.base import Floats
from spherejax.spaces.cap_index.charts import Chart

DEPTH = 20  # the most times that a cell is halved

Score = Callable[[Array, Array, Array], Array]  # from one point, a centre and a radius


class CapIndex(NamedTuple):
    """A quadtree or octree, whose leaves list the caps that can be nearest to a point in them.

    The sizes of the tables depend only on the chart and the number of caps.
    """

    chart: Chart
    balls: Floats  # a row for each cap: its centre as the geometry accepts it, and its radius
    children: Floats  # the first child of each cell, or 0 for a leaf
    starts: Floats  # of each cell's list within `members`, and then the end of the last
    members: Floats  # each list ascends. An empty one means that every cap has to be tried.
    candidates: Floats  # about how many caps a batch of walkers tries

    def ball(self, index: Array) -> tuple[Array, Array]:
        """The centre and radius of one cap for each walker."""
        *center, radius = fusion_barrier(lambda: [*take(jnp.asarray(self.balls), index).T])
        return jnp.stack(center), radius

    def least(self, score: Score, x: Array) -> Array:
        """For each column of `x`, the first cap with the least score, or 0 if it is not finite.

        The score must order caps by their signed distance. It may count all below 0 as equal.
        """
        balls, starts, members = map(jnp.asarray, (self.balls, self.starts, self.members))
        x = lax.stop_gradient(x)
        leaf, is_covered = self._leaf(x)
        first, last = take(starts, leaf), take(starts, leaf + 1) - 1
        lengths = jnp.where(is_covered & (last >= first), last + 1 - first, len(balls))
        longest = jnp.where(jnp.isfinite(x).all(0), lengths, 0).max(initial=0)

        def listed(turn: Array) -> tuple[Array, Array]:
            index = take(members, jnp.maximum(jnp.minimum(first + turn, last), 0))
            return components.per_walker(score)(x, *self.ball(index)), index

        def in_order(turn: Array) -> tuple[Array, Array]:
            row = take(balls, turn)
            return jax.vmap(score, (-1, None, None))(x, row[:-1], row[-1]), turn

        # One of these loops has no rounds. Under `vmap`, a conditional would always run both.
        scans = longest == len(balls)
        found = least_in_rounds(listed, jnp.where(scans, 0, longest), x[0])
        return found + least_in_rounds(in_order, jnp.where(scans, longest, 0), x[0])

    def _leaf(self, x: Array) -> tuple[Array, Array]:
        """The leaf that holds each point, and whether the chart covers the point at all."""
        root, coordinates = self.chart.locate(x)
        children, inside = jnp.asarray(self.children), jnp.stack(coordinates)
        bits = [jnp.clip((u * 2**DEPTH).astype(jnp.int32), 0, 2**DEPTH - 1) for u in coordinates]

        def descend(loop: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            shift, cell, child = loop
            corner = sum(((bit >> shift) & 1) << axis for axis, bit in enumerate(bits))
            cell = jnp.where(child > 0, child + corner, cell)
            return shift - 1, cell, take(children, cell)

        root = root + 0 * bits[0]  # under `shard_map`, it has to vary as the points do
        start = jnp.int32(DEPTH - 1), root, take(children, root)
        _, leaf, _ = lax.while_loop(lambda loop: loop[2].max(initial=0) > 0, descend, start)
        return leaf, ((inside >= 0) & (inside <= 1)).all(0)
