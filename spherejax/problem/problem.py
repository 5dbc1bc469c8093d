"""A diffusion problem: the space, the forces and the boundaries, checked in one place."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from spherejax._core.checks import (
    Numbers,
    as_floats,
    require_non_negative,
    require_positive,
    require_scalar,
)
from spherejax._core.functions import Traced, like
from spherejax._xla.compiling import quickly_compiled
from spherejax.problem.forces import Drift, Forces, Potential, ScalarField, checked_field
from spherejax.spaces.base import Floats, Space, require_space
from spherejax.spaces.boundaries import is_inside, is_inside_reactive_wall
from spherejax.spaces.cap_index.caps import indexed
from spherejax.spaces.regions import MeshBoundary, Reactive, Region, checked_region


class Problem(NamedTuple):
    """It is a pytree, so its numbers can be traced."""

    space: Space
    forces: Forces
    absorb: Region | None
    reflect: Region | None
    decay: Traced | None = None  # the rate of removal at one point

    @classmethod
    def of(
        cls,
        space: Space,
        dtype: DTypeLike,
        potential: Potential | None = None,
        drift: Drift | None = None,
        diffusivity: ScalarField | None = None,
        absorb: object = None,
        reflect: object = None,
        decay: ScalarField | Numbers = None,
    ) -> "Problem":
        """Check a user's arguments, and trace their functions for points of this float type."""
        require_space(space)
        space = space._ready(dtype)
        return cls(
            space,
            Forces.of(space, dtype, potential, drift, diffusivity),
            checked_region("absorb", absorb, space, dtype),
            checked_region("reflect", reflect, space, dtype),
            _checked_decay(decay, like(dtype, space._width)),
        )

    def with_indexed_caps(self, dtype: DTypeLike) -> "Problem":
        """The same problem, in which walkers of this float type find the nearest cap quickly."""
        absorb, reflect = indexed((self.absorb, self.reflect), self.space, dtype)
        return self._replace(absorb=absorb, reflect=reflect)

    @property
    def is_free(self) -> bool:
        """Whether it is the same everywhere, which a constant decay does not change."""
        has_regions = self.absorb is not None or self.reflect is not None
        return not (self.forces.given or has_regions or self.decay_varies)

    @property
    def decay_varies(self) -> bool:
        return self.decay is not None and self.decay.program.reads(0)

    @property
    def decay_is_constant(self) -> bool:
        return self.decay is not None and not self.decay_varies

    @property
    def loses_mass(self) -> bool:
        return self.absorb is not None or self.decay is not None

    @property
    def edge(self) -> Region | None:
        """The open edges of a mesh, if it has some and they reflect."""
        boundary = self.space._reflecting_boundary()
        if boundary is None or (self.absorb is not None and self.absorb._find(MeshBoundary)):
            return None
        return MeshBoundary(boundary)

    def check_starts(self, x0: Floats, name: str = "x0") -> None:
        """Refuse starts inside a wall, or where D or decay is invalid. Nothing may be traced."""
        starts = np.asarray(x0).reshape(-1, self.space._width)
        if self.reflect is not None:
            inside = np.asarray(_inside_wall(self.reflect, self.space, starts))
            if inside.any():
                raise ValueError(
                    f"{name} holds {starts[inside][0]}, which is inside reflect, the region that "
                    "walkers are kept out of: start outside it, or keep them out of its complement"
                )
        if isinstance(self.absorb, Reactive):
            inside = np.asarray(_inside_reactive(self.absorb, self.space, starts))
            if inside.any():
                raise ValueError(
                    f"{name} holds {starts[inside][0]}, which is inside a Reactive, and that is a "
                    "wall: start outside it, as sample_uniform(outside=) does"
                )
        if self.forces.diffusivity is not None:
            require_positive(diffusivity=_at_each(self.forces.diffusivity, starts))
        # Inside a trap the rate is never used, so there it may be anything.
        if self.decay is not None and (self.absorb is None or self.decay_is_constant):
            require_non_negative(decay=_at_each(self.decay, starts))


def _checked_decay(decay: ScalarField | Numbers, point: jax.ShapeDtypeStruct) -> Traced | None:
    """A number becomes a constant function."""
    if decay is None or callable(decay):
        return checked_field("decay", decay, (), point)
    (rate,) = as_floats(decay=decay)
    require_scalar(decay=rate)
    require_non_negative(decay=rate)
    return checked_field("decay", lambda _: rate, (), point)


@quickly_compiled
def _inside_wall(wall: Region, space: Space, starts: Array) -> Array:
    geometry = space._geometry(jnp.ones((), starts.dtype))
    return is_inside(wall, geometry, geometry.position_of(starts.T))


@quickly_compiled
def _inside_reactive(wall: Reactive, space: Space, starts: Array) -> Array:
    geometry = space._geometry(jnp.ones((), starts.dtype))
    return is_inside_reactive_wall(wall, geometry, geometry.position_of(starts.T))


@jax.jit
def _at_each(function: Traced, points: Array) -> Array:
    return jax.vmap(function)(points)
