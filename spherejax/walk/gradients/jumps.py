"""Finding the jumps of users' functions, which a pathwise derivative does not see.

A function's operations show whether it can jump. If they leave that open, it is bisected along the
steps that the walkers take: the change of a continuous function shrinks with the interval.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import reduce
from itertools import zip_longest
from operator import or_
from typing import Any, Generic, NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
from jax import Array, lax

from spherejax._core import components
from spherejax._core.dependence import Dependence, dependence
from spherejax._core.functions import Traced, like
from spherejax.problem.forces import Forces
from spherejax.spaces.geometry import Geometry
from spherejax.walk.steppers.base import State
from spherejax.walk.steppers.fixed import FixedSteps, Walkers
from spherejax.walk.steppers.noise import Noise
from spherejax.walk.walker import OneHot, Walker

_BISECTIONS = 14
_SMALLEST_JUMP = 0.01  # of the largest change in one step; a smaller one biases by about as much
Finding = TypeVar("Finding")


class PerFunction(NamedTuple, Generic[Finding]):
    forces: Finding
    carry: Finding
    observed: tuple[Finding, ...]  # for each leaf


class Varied(NamedTuple):
    """Which inputs of users' functions change. For a function, a flag for each of its numbers."""

    position: bool = False
    x0: bool = False
    time: bool = False
    forces: Any = False
    carry: Any = False
    observe: Any = False


def dependences(
    stepper: FixedSteps, observe: Traced | None, varied: Varied
) -> PerFunction[Dependence]:
    """How the functions depend on what is varied, directly or through the carry."""
    has_seams = varied.position and stepper.scheme.geometry.has_seams

    def joined(found: Any) -> Dependence:
        leaves = jax.tree.leaves(found)
        if Dependence.JUMP in leaves:
            return Dependence.JUMP
        total = reduce(or_, leaves, Dependence.NONE)
        return total | Dependence.JUMP if total and has_seams else total

    example, moves = _example(stepper), varied.position
    arguments = stepper.scheme.problem.forces, example.x, example.time
    forces = dependence(_felt, arguments, (varied.forces, moves, varied.time))
    marks = _marks(moves, varied.x0, varied.time, False)
    carried: list[Dependence] = []
    if (carry := stepper.carry) is not None:
        numbers = jax.tree.broadcast(varied.carry, carry)
        at_start = _marks(varied.x0, varied.x0, False, False)
        first = _of(carry.first, replace(example, carry=None), numbers.first, at_start)
        # One part of the carry may be copied into another, so each can take a round.
        while (reached := [any(pair) for pair in zip_longest(first, carried)]) != marks.carry:
            marks = replace(marks, carry=reached)
            carried = _of(carry.update, example, numbers.update, marks)
    # Records are at given times, so it does not matter if `observe` jumps with the time.
    marks = _marks(moves, varied.x0, False, marks.carry)
    observed = _of(observe, example, varied.observe, marks) if observe else []
    return PerFunction(joined(forces), joined(carried), tuple(map(joined, observed)))


def readers_of_carry(stepper: FixedSteps, observe: Traced | None) -> list[bool]:
    """For each observed leaf, whether it depends on the carry."""
    marks = _marks(False, False, False, True)
    found = _of(observe, _example(stepper), False, marks) if observe else []
    return [any(jax.tree.leaves(leaf)) for leaf in found]


def _example(stepper: FixedSteps) -> Walker:
    dtype, carry = stepper.clock.taus.dtype, stepper.carry
    point = like(dtype, stepper.scheme.problem.space._width)
    kept = carry and [like(leaf.dtype, *leaf.shape) for leaf in carry.update.result]
    return Walker(point, point, point, like(dtype), like(bool), kept)


def _marks(x: Any, x0: Any, time: Any, carry: Any) -> Walker:
    """A flag for each field, in the structure of a walker."""
    return Walker(x, x0, x, time, cast(Array, False), carry)


def _of(function: Traced, example: Walker, numbers: Any, marks: Walker) -> list[Any]:
    return dependence(Traced.__call__, (function, example), (numbers, marks))


class _Found(NamedTuple):
    forces: Array  # whether they have jumped so far, the same for each walker
    carry: Array
    earlier: list[Array] | None  # the carry before the last step


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Bisecting(FixedSteps):
    """It observes whether each function has jumped: a `PerFunction` of booleans.

    An observed leaf has one for each of its entries. Only the functions in `doubtful` are tested.
    """

    doubtful: PerFunction[bool] = field(metadata={"static": True})

    def init(self, x0: Array, noise: Noise) -> Walkers:
        walkers, no = super().init(x0, noise), jnp.zeros(noise.n_walkers, bool)
        return walkers._replace(extra=_Found(no, no, walkers.carry))

    def step(self, state: Walkers, noise: Noise, size: Array) -> Walkers:
        after, (forces, carry, _) = super().step(state, noise, size), state.extra
        after = after._replace(extra=_Found(forces, carry, state.carry))

        def felt(share: Array) -> list[Array]:
            x = _along_step(self.scheme.geometry, after.motion, share)
            time = self.clock.time(noise.step) + share * size
            return jax.vmap(_felt, (None, -1, 0), -1)(self.scheme.problem.forces, x, time)

        if self.doubtful.forces:
            forces |= _any(_jumps(felt, noise))
        if self.doubtful.carry and self.carry is not None:
            later = noise._replace(step=noise.step + 1)
            carry |= _any(self._jumps_of(self.carry.update, after, later))
        return after._replace(extra=_Found(forces, carry, state.carry))

    def observed(self, observe: Traced | None, walkers: Walkers, noise: Noise) -> PerFunction[Any]:
        forces, carry, _ = walkers.extra
        found = [jnp.zeros((), bool)] * len(self.doubtful.observed)
        if observe is not None and any(self.doubtful.observed):
            found = self._jumps_of(observe, walkers, noise)
        return PerFunction(
            forces, carry, tuple(each[..., None] | (forces & False) for each in found)
        )

    def _jumps_of(self, function: Traced, walkers: Walkers, noise: Noise) -> list[Array]:
        batch, geometry = self.seen_by_user(walkers, noise), self.scheme.geometry

        def values(share: Array) -> list[Array]:
            def between(old: Array, new: Array) -> Array:
                is_float = jnp.issubdtype(new.dtype, jnp.floating)
                return (old + share * (new - old)).astype(new.dtype) if is_float else new

            x, previous = (_along_step(geometry, walkers.motion, s) for s in (share, share / 2))
            carry = jax.tree.map(between, walkers.extra.earlier, walkers.carry)
            walker = replace(batch, x=x, previous=previous, carry=carry)
            leaves = components.per_walker(function)(walker)
            return [leaf.index if isinstance(leaf, OneHot) else leaf for leaf in leaves]

        return _jumps(values, noise)


def _felt(forces: Forces, x: Array, time: Array) -> list[Array]:
    """All that a step reads of the forces, at one point."""
    felt = [] if forces.drift is None else [forces.drift(x, time)]
    for function in forces.potential, forces.diffusivity:
        if function is not None:
            felt.append(jax.grad(lambda point, f=function: f(point).astype(x.dtype))(x))
    return felt if forces.diffusivity is None else [*felt, forces.diffusivity(x)]


def _along_step(geometry: Geometry, motion: State, share: Array) -> Array:
    """The points along each walker's last step and a little beyond, as `share` goes to 1.

    A nearby walker may go further. And a long step is known only by its shortest geodesic, which
    would never cross a seam opposite its start.
    """
    start = motion.previous
    direction, length = geometry.polar(start, geometry.log(start, motion.position))
    return geometry.points(geometry.advance(start, direction, 1.25 * share * length)[0])


def _jumps(function: Callable[[Array], list[Array]], noise: Noise) -> list[Array]:
    """For each entry of the results, whether it jumps for some walker as its share goes to 1."""

    def values(share: Array) -> list[Array]:
        return [leaf.astype(noise.dtype) for leaf in function(share)]

    def changes(first: list[Array], second: list[Array]) -> list[Array]:
        return [jnp.nan_to_num(abs(b - a), posinf=0) for a, b in zip(first, second, strict=True)]

    zero, limits = jnp.zeros(noise.n_walkers, noise.dtype), jnp.finfo(noise.dtype)
    left, right = values(zero), values(zero + 1)
    rounding = [64 * limits.eps * jnp.nan_to_num(abs(leaf), posinf=0).max(-1) for leaf in left]
    scales = [
        change.max(-1) + floor / _SMALLEST_JUMP + limits.tiny
        for change, floor in zip(changes(left, right), rounding, strict=True)
    ]

    def largest(first: list[Array], second: list[Array]) -> Array:
        pairs = zip(changes(first, second), scales, strict=True)
        rows = [(change / scale[..., None]).reshape(-1, len(zero)) for change, scale in pairs]
        return jnp.concatenate(rows).max(0)

    def halve(level: Array, interval: Any) -> Any:
        start, left, right = interval
        centre = start + jnp.exp2(-1 - level.astype(noise.dtype))
        middle = values(centre)
        in_first = largest(left, middle) >= largest(middle, right)
        return components.select(in_first, (start, left, middle), (centre, middle, right))

    _, left, right = lax.fori_loop(0, _BISECTIONS, halve, (zero, left, right))
    pairs = zip(changes(left, right), scales, strict=True)
    return [change.max(-1) > _SMALLEST_JUMP * scale for change, scale in pairs]


def _any(flags: list[Array]) -> Array:
    return jnp.stack([flag.any() for flag in flags]).any()
