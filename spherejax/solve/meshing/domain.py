"""The part of a space where walkers move, known by a level that is positive there."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from spherejax._core.checks import nan_unless
from spherejax.solve.meshing.charts import Chart
from spherejax.spaces.regions import (
    Cap,
    Complement,
    LevelSet,
    MeshBoundary,
    Reactive,
    Region,
    Union,
)

WALL = -1  # in place of the index of a trap


class Domain(NamedTuple):
    """Its methods take one point of the space."""

    chart: Chart
    absorb: Region | None
    reflect: Region | None

    @property
    def regions(self) -> list[Region]:
        return [region for region in (self.absorb, self.reflect) if region is not None]

    @property
    def caps(self) -> list[Cap]:
        return [cap for region in self.regions for cap in region._find(Cap)]

    @property
    def has_functions(self) -> bool:
        return any(region._find(LevelSet) for region in self.regions)

    @property
    def cuts_cells(self) -> bool:
        return bool(self.caps) or self.has_functions

    @property
    def n_traps(self) -> int:
        return 0 if self.absorb is None else self.absorb._count

    def within(self, region: Region) -> "Domain":
        """Its part in a region. All the boundaries of that are walls."""
        return Domain(self.chart, None, Union((*self.regions, Complement(region))))

    def level(self, x: Array) -> Array:
        levels = [region._levels(self.chart.to_balls, x) for region in self.regions]
        return jnp.concatenate(levels).min() if levels else jnp.ones((), x.dtype)

    def trap_at(self, x: Array) -> Array:
        """Which boundary is just behind a point outside. A trap comes before a wall."""
        if self.absorb is None:
            return jnp.int32(WALL)
        levels = self.absorb._levels(self.chart.to_balls, x)
        index = jnp.where(levels <= 0, -jnp.inf, levels).argmin().astype(jnp.int32)
        return jnp.where(levels.min() <= jnp.maximum(self.level(x), 0), index, WALL)

    def trap_at_open_edges(self, x: Array) -> Array:
        if self.absorb is None or not self.absorb._find(MeshBoundary):
            return jnp.int32(WALL)
        return self.absorb._levels(self.chart.to_balls, x, on_edge=True).argmin().astype(jnp.int32)

    def rates(self, traps: Array) -> Array:
        """The reactive rate of each of these, which is inf for a plain trap and 0 for a wall."""
        rate = jnp.asarray(self.absorb.rate if isinstance(self.absorb, Reactive) else jnp.inf)
        each = nan_unless((rate >= 0).all(), jnp.broadcast_to(rate, max(self.n_traps, 1)))
        return jnp.where(traps == WALL, 0, each[traps])
