"""A walker's own state: the user's `(init, update)`, or processes from `sj.carries`.

The carry is fixed during a move, and the functions that name it are bound to that value. A process
advances for half a step on either side of the move, which has weak order 2. A user's update comes
after the move, which has order 1.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass, field, replace
from itertools import product
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import DTypeLike

from spherejax._core import components
from spherejax._core.carried import Example, Leaves
from spherejax._core.checks import is_traced
from spherejax._core.functions import Traced, like
from spherejax.problem.own_state import OwnState
from spherejax.spaces.base import Floats, Space
from spherejax.spaces.geometry import Geometry, Position
from spherejax.walk.steppers.noise import Noise, Stream
from spherejax.walk.walker import Carry, OfStep, Walker, traced_carry

_MOST_COMBINATIONS = 256  # each is checked, and a first passage measures each in every step


class Process(ABC):
    """A Markov process with one array for each walker, which can be advanced over any duration."""

    rate: Floats  # at which it forgets its value, per unit τ
    is_tangent: ClassVar[bool] = False

    @property
    def n_states(self) -> int:
        """If its value is an index, and else 0."""
        return 0

    @abstractmethod
    def example(self, space: Space, dtype: DTypeLike) -> jax.ShapeDtypeStruct:
        """The shape and type of one walker's value. It refuses a space that does not suit."""

    @abstractmethod
    def first(self, geometry: Geometry, position: Position, noise: Noise, stream: int) -> Array: ...

    @abstractmethod
    def is_valid(self) -> Array:
        """Whether its traced parameters are."""

    @abstractmethod
    def half_step(
        self,
        geometry: Geometry,
        position: Position,
        value: Array,
        words: tuple[Array, Array],
        half: int,
        tau: Array,
        more_variance: Array | float,
    ) -> Array:
        """Its value after the first (0) or the second (1) half of a step of the duration τ.

        Both halves get the same two random words. `more_variance` is a variance to add to an angle.
        """


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class Processes(OwnState):
    parts: tuple[Process, ...]
    structure: jax.tree_util.PyTreeDef = field(metadata={"static": True})
    likes: tuple[jax.ShapeDtypeStruct, ...] = field(metadata={"static": True})

    @property
    def example(self) -> Example:
        return Example(self.structure, [*self.likes])

    @property
    def is_built_in(self) -> bool:
        return True

    @property
    def heading_index(self) -> int | None:
        return next((i for i, part in enumerate(self.parts) if part.is_tangent), None)

    @property
    def states(self) -> list[Any]:
        """Each combination of the chains' states. A heading lies along the first axis."""
        if not any(part.n_states for part in self.parts):
            return []
        values = (
            np.arange(part.n_states, dtype=model.dtype)[:, None]
            if part.n_states
            else np.eye(*model.shape, dtype=model.dtype)[:1]
            for part, model in zip(self.parts, self.likes, strict=True)
        )
        return [
            [value.reshape(model.shape) for value, model in zip(state, self.likes, strict=True)]
            for state in product(*values)
        ]

    def in_state(self, carry: Any, number: Floats | np.integer) -> Leaves:
        """A batch's carry, with its chains in the combination of states that has this number."""
        leaves = []
        for part, value in zip(self.parts, carry, strict=True):
            if part.n_states:
                number, state = number // part.n_states, number % part.n_states
                value = jnp.zeros_like(value) + state.astype(value.dtype)
            leaves.append(value)
        return leaves

    def first(self, geometry: Geometry, position: Position, noise: Noise) -> Leaves:
        at_start = noise.again()._replace(step=jnp.zeros((), jnp.uint32))
        streams = enumerate(self.parts, Stream.PROCESSES)
        return [part.first(geometry, position, at_start, stream) for stream, part in streams]

    def are_valid(self, carry: Leaves) -> Array:
        """For each walker, whether the parameters and its own values can be used."""
        valid = jnp.array(True)
        for part, value in zip(self.parts, carry, strict=True):
            in_range = (
                ((value >= 0) & (value < part.n_states)) if part.n_states else abs(value).sum(0) > 0
            )
            valid &= in_range & part.is_valid()
        return valid

    def half_step(
        self,
        geometry: Geometry,
        position: Position,
        carry: Leaves,
        noise: Noise,
        half: int,
        tau: Array,
        more_variance: Array | float = 0.0,
    ) -> Leaves:
        pairs = enumerate(zip(self.parts, carry, strict=True), Stream.PROCESSES)
        return [
            part.half_step(geometry, position, value, noise.pair(stream), half, tau, more_variance)
            for stream, (part, value) in pairs
        ]

    def made_tangent(self, geometry: Geometry, position: Position, carry: Leaves) -> Leaves:
        """The same carry, with its heading made a unit tangent vector at this position."""
        if (index := self.heading_index) is None:
            return carry
        heading, _ = geometry.polar(position, geometry.velocity(position, carry[index]))
        return [*carry[:index], geometry.vectors(position, heading), *carry[index + 1 :]]


@jax.tree_util.register_dataclass
@dataclass(frozen=True, eq=False)
class UserState(OwnState):
    functions: Carry
    structure: jax.tree_util.PyTreeDef = field(metadata={"static": True})

    @property
    def example(self) -> Example:
        leaves = self.functions.update.result
        return Example(self.structure, [like(leaf.dtype, *leaf.shape) for leaf in leaves])

    @property
    def is_built_in(self) -> bool:
        return False

    def first(self, geometry: Geometry, position: Position, noise: Noise) -> Leaves:
        x = geometry.points(position)
        zeros, at_start = jnp.zeros_like(x[0]), noise._replace(step=jnp.zeros((), jnp.uint32))
        walker = Walker(x, x, x, zeros, zeros == 0, None)
        return self.functions.cast(applied(self.functions.first, walker, at_start, zeros))

    def updated(self, walker: Walker, noise: Noise, duration: Array) -> Leaves:
        """The carry after the step of this noise."""
        later = noise._replace(step=noise.step + 1)
        return self.functions.cast(applied(self.functions.update, walker, later, duration))


def own_state(carry: Any, space: Space, dtype: DTypeLike) -> Processes | UserState | None:
    """Check the argument `carry`, and trace the functions in it."""
    if carry is None:
        return None
    parts, structure = jax.tree.flatten(carry, lambda node: isinstance(node, Process))
    if not any(isinstance(part, Process) for part in parts):
        return UserState(*traced_carry(space, dtype, carry))
    if not all(isinstance(part, Process) for part in parts):
        raise TypeError(
            "carry must be a pair (init, update), or hold only what sj.carries makes, not both"
        )
    if sum(part.is_tangent for part in parts) > 1:
        raise ValueError("carry can hold one heading, but it holds several")
    if (count := math.prod(part.n_states or 1 for part in parts)) > _MOST_COMBINATIONS:
        raise ValueError(
            f"carry can have {_MOST_COMBINATIONS} combinations of states, but it has {count}"
        )
    likes = tuple(part.example(space, dtype) for part in parts)
    typed = jax.tree.map(lambda a: (jnp if is_traced(a) else np).asarray(a, dtype), parts)
    return Processes(tuple(typed), structure, likes)


def applied(function: Traced, walker: Walker, noise: Noise, duration: Array) -> Any:
    """A user's function of one `Walker`, applied to a batch after `noise.step` steps."""
    if isinstance(function, OfStep):
        durations = jnp.broadcast_to(duration, walker.time.shape)
        walker = replace(walker, _step=(jnp.stack(noise.bits(Stream.CARRY)), durations))
    return components.per_walker(function)(walker)
