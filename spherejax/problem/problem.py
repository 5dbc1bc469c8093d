"""A diffusion problem: the space, the forces and the boundaries, checked in one place."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from spherejax._core.carried import (
    Example,
    Field,
    Leaves,
    OfCarry,
    names_carry,
    readers_in,
    traced_with_carry,
    with_carry,
)
from spherejax._core.checks import (
    Numbers,
    as_floats,
    require,
    require_non_negative,
    require_positive,
    require_scalar,
)
from spherejax._core.functions import like
from spherejax._xla.compiling import quickly_compiled
from spherejax.problem.forces import Drift, Forces, Potential, ScalarField, checked_field
from spherejax.problem.own_state import OwnState, check_indices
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
    decay: Field | None = None  # the rate of removal at one point
    carry: OwnState | None = None

    @classmethod
    def of(
        cls,
        space: Space,
        dtype: DTypeLike,
        potential: Potential | None = None,
        drift: Drift | None = None,
        diffusivity: ScalarField | Numbers = None,
        absorb: object = None,
        reflect: object = None,
        decay: ScalarField | Numbers = None,
        carry: OwnState | None = None,
    ) -> "Problem":
        """Check a user's arguments, and trace their functions for points of this float type."""
        require_space(space)
        space, example = space._ready(dtype), None if carry is None else carry.example
        point = like(dtype, space._width)
        forces = Forces.of(space, dtype, potential, drift, diffusivity, example)
        if forces.tensor is not None and not (absorb is None and reflect is None):
            raise ValueError(
                "absorb and reflect need isotropic diffusion, but diffusivity is a tensor: "
                "use a steep potential in place of a wall, and decay in place of a trap"
            )
        return cls(
            space,
            forces,
            _with_traced_rate(checked_region("absorb", absorb, space, dtype), point, example),
            checked_region("reflect", reflect, space, dtype),
            _checked_decay(decay, point, example),
            carry,
        )

    def given(self, carry: Leaves | None) -> "Problem":
        """The same problem for a batch of walkers that have this carry."""
        if self.carry is None:
            return self
        forces, absorb, decay = with_carry((self.forces, self.absorb, self.decay), carry)
        return self._replace(forces=forces, absorb=absorb, decay=decay)

    @property
    def carry_acts(self) -> bool:
        """Whether any function reads the carry."""
        return self.carry is not None and bool(readers_in((self.forces, self.absorb, self.decay)))

    @property
    def has_heading(self) -> bool:
        return self.carry is not None and self.carry.heading_index is not None

    def with_indexed_caps(self, dtype: DTypeLike) -> "Problem":
        """The same problem, in which walkers of this float type find the nearest cap quickly."""
        absorb, reflect = indexed((self.absorb, self.reflect), self.space, dtype)
        return self._replace(absorb=absorb, reflect=reflect)

    @property
    def is_free(self) -> bool:
        """Whether it is the same everywhere, which a constant decay does not change."""
        has_regions = self.absorb is not None or self.reflect is not None
        return not (self.forces.given or has_regions or self.decay_varies or self.has_heading)

    @property
    def decay_varies(self) -> bool:
        """Whether the rate depends on the point or on the carry."""
        return self.decay is not None and (
            isinstance(self.decay, OfCarry) or self.decay.program.reads(0)
        )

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
        rate = next(iter(readers_in(self.absorb)), None)
        for named, function in (self.forces.given | {"decay": self.decay, "rate": rate}).items():
            if isinstance(function, OfCarry) and self.carry is not None:
                check_indices(named, function, self.carry, starts[0], np.zeros((), starts.dtype))
        for values in self._in_each_state(self.forces.diffusivity, starts):
            require_positive(diffusivity=values)
        for values in self._in_each_state(rate, starts[:1]):
            require("rate", values, lambda r: r >= 0, "0 or more")
        # Inside a trap the rate is never used, so there it may be anything.
        if self.decay is not None and (self.absorb is None or not self.decay.program.reads(0)):
            for values in self._in_each_state(self.decay, starts):
                require_non_negative(decay=values)

    def _in_each_state(self, function: Field | None, points: np.ndarray) -> list[Array]:
        """Its values at the points. If it reads the carry, only a chain's states are known."""
        if isinstance(function, OfCarry) and self.carry is not None:
            some = points[:: max(len(points) // 4096, 1)]
            return [_at_each(with_carry(function, state), some) for state in self.carry.states]
        return [] if function is None else [_at_each(function, points)]


def _with_traced_rate(
    absorb: Region | None, point: jax.ShapeDtypeStruct, carry: Example | None
) -> Region | None:
    if not (isinstance(absorb, Reactive) and callable(absorb.rate)):
        return absorb
    names_carry("the rate of a Reactive", absorb.rate, carry)  # for its refusal
    assert carry is not None
    rate = traced_with_carry("rate", absorb.rate, carry, point)
    if rate.program.depends_on(0):
        raise ValueError(
            "the rate of a Reactive may depend on the carry, but not on the point: "
            "list several regions, each with its own rate"
        )
    return Reactive(absorb.region, rate)


def _checked_decay(
    decay: ScalarField | Numbers, point: jax.ShapeDtypeStruct, carry: Example | None
) -> Field | None:
    """A number becomes a constant function."""
    if decay is None or callable(decay):
        return checked_field("decay", decay, (), point, carry=carry)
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
def _at_each(function: Field, points: Array) -> Array:
    return jax.vmap(function)(points)
