"""The diffusion that a walk stands for, before any choice of steps."""

from typing import Any, NamedTuple

import numpy as np

from spherejax._core.checks import (
    Numbers,
    as_floats,
    is_traced,
    require_non_negative,
)
from spherejax._core.functions import Traced, like, traced_array
from spherejax.propagators.choice import name_of
from spherejax.propagators.domain import Propagator
from spherejax.spaces.base import Space, require_space
from spherejax.spaces.regions import Region, Rim, checked_region
from spherejax.walk.physics.diffusion import propagator_for
from spherejax.walk.physics.forces import Forces

_MOST_TIMES = 4096  # each has a table of 127 kB in float32


class Problem(NamedTuple):
    space: Space
    x0: Any  # one point, or one row a walker
    tau: Any  # the total time, or the ends of the intervals
    propagator: Propagator
    forces: Forces
    absorb: Region | None
    reflect: Region | None

    @classmethod
    def of(
        cls,
        x0: Numbers,
        tau: Numbers,
        space: Space,
        propagator: Any = None,
        potential: Any = None,
        drift: Any = None,
        diffusivity: Any = None,
        absorb: Any = None,
        reflect: Any = None,
    ) -> "Problem":
        """From a user's arguments, each of which is checked."""
        require_space(space)
        x0, tau = as_floats(x0=space._widened(x0), tau=tau)
        dtype, space = tau.dtype, space._ready(tau.dtype)
        space._check_points("x0", x0)
        if x0.size == 0:
            raise ValueError(f"x0 must hold at least one point, but its shape is {x0.shape}")
        _check_times(tau)
        point = like(dtype, space._width)
        forces = Forces(
            _scalar_field("potential", potential, point),
            _field("drift", drift, (space._tangent_width,), point, like(dtype)),
            _scalar_field("diffusivity", diffusivity, point),
        )
        return cls(
            space,
            x0.reshape(-1, space._width) if x0.ndim > 2 else x0,
            tau,
            propagator_for(space, propagator, dtype),
            forces,
            checked_region("absorb", absorb, space, dtype),
            checked_region("reflect", reflect, space, dtype),
        )

    @property
    def is_free(self) -> bool:
        return not self.forces.act and self.absorb is None and self.reflect is None

    @property
    def is_exact(self) -> bool:
        """Whether one step will do."""
        return self.is_free and (self.space._is_flat or name_of(self.propagator) == "exact")

    @property
    def edge(self) -> Region | None:
        """The space's own boundary, if it has one that reflects."""
        boundary = self.space._edge()
        return (
            None if boundary is None or (self.absorb and self.absorb._atoms(Rim)) else Rim(boundary)
        )

    @property
    def spans(self) -> np.ndarray:
        """The lengths of the intervals, which must not be traced."""
        return np.diff(np.ravel(self.tau), prepend=np.zeros(1, self.tau.dtype))


def _check_times(tau: Any) -> None:
    if tau.ndim > 1 or not 0 < tau.size <= _MOST_TIMES:
        raise ValueError(
            f"tau must be one number or a list of 1 to {_MOST_TIMES:,} times, "
            f"but its shape is {tau.shape}"
        )
    require_non_negative(tau=tau)
    if tau.ndim and not is_traced(tau) and (falls := np.diff(np.asarray(tau)) <= 0).any():
        earlier, later = np.asarray(tau)[falls.argmax() :][:2]
        rounded = f" in {tau.dtype}" * bool(earlier == later)
        raise ValueError(f"tau must be increasing{rounded}, but {later:g} follows {earlier:g}")


def _field(name: str, function: Any, shape: tuple[int, ...], *examples: Any) -> Traced | None:
    """A user's function of one point, checked to return this shape."""
    if function is None:
        return None
    field = traced_array(name, function, *examples)
    if field.result.shape != shape:
        raise ValueError(
            f"{name} must return shape {shape} for one point, got shape {field.result.shape}"
        )
    return field


def _scalar_field(name: str, function: Any, point: Any) -> Traced | None:
    field = _field(name, function, (), point)
    if field is not None and field.is_stepwise:
        raise ValueError(
            f"{name} only jumps between values, and walkers feel it through its gradient: "
            "give each jump a width, as in tanh(x[2] / 0.05)"
        )
    return field
