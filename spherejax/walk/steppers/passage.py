"""What a stepper of `first_passage` adds to `init` and `step`: it chooses its own step sizes.

A size may depend on all that came before the step, but never on the step's own noise, so the
choice adds no bias.
"""

from typing import NamedTuple, Protocol, TypeVar

import jax
import jax.numpy as jnp
from jax import Array

from spherejax.spaces.geometry import Geometry, Position
from spherejax.walk.steppers.base import BatchStepper
from spherejax.walk.steppers.noise import Noise
from spherejax.walk.steppers.traps import Trap

# These lengths are in units of the spacing of floats at a walker's coordinates.
THINNEST_SHELL, SHORTEST_STEP, SMALLEST_TARGET = 2, 16, 256


class PassageState(Protocol):
    """The positions, clocks and step counts of a batch of walkers."""

    @property
    def position(self) -> Position: ...

    @property
    def time(self) -> Array: ...

    @property
    def moves(self) -> Array: ...

    @property
    def bound(self) -> Array:
        """A lower bound on the distance to the targets. It is NaN for a walker that is lost."""


class Arrival(NamedTuple):
    position: Position
    time: Array
    carry: list[Array] | None = None


Batch = TypeVar("Batch", bound=PassageState)


class PassageStepper(BatchStepper[Batch], Protocol[Batch]):
    """A step of size 0 leaves a walker as it is."""

    @property
    def geometry(self) -> Geometry: ...

    @property
    def trap(self) -> Trap: ...

    def step_size(self, state: Batch) -> Array: ...

    def has_arrived(self, state: Batch) -> Array: ...

    def was_removed(self, state: Batch) -> Array | None:
        """Whether decay ended each walker, which overrules `has_arrived`. None without decay."""

    def arrival(self, state: Batch, noise: Noise) -> Arrival:
        """For a walker that was removed, only the time counts."""


def float_spacing(geometry: Geometry, position: Position, unit: Array | float) -> Array:
    """The spacing of floats at each point's largest coordinate, or at `unit` if that is larger."""
    x = geometry.points(position)
    size = jax.tree.reduce(jnp.maximum, [abs(row) for row in x]) if len(x) <= 4 else abs(x).max(0)
    return float(jnp.finfo(x.dtype).eps) * jnp.maximum(size, unit)
