"""Which of users' functions can jump, judged from their operations.

A pathwise derivative does not see a jump. Where this leaves it open, `bisection.py` decides.
"""

from dataclasses import replace
from functools import reduce
from itertools import zip_longest
from operator import or_
from typing import Any, Generic, NamedTuple, TypeVar, cast

import jax
from jax import Array

from spherejax._core.dependence import Dependence, dependence
from spherejax._core.functions import Traced, like
from spherejax.problem.forces import Forces
from spherejax.walk.steppers.fixed import FixedSteps
from spherejax.walk.walker import Walker

Finding = TypeVar("Finding")


class PerFunction(NamedTuple, Generic[Finding]):
    forces: Finding
    carry: tuple[Finding, ...]  # for each leaf
    observed: tuple[Finding, ...]
    decay: Finding


class Varied(NamedTuple):
    """Which inputs of users' functions change. For a function, a flag for each of its numbers."""

    position: bool = False
    x0: bool = False
    time: bool = False
    forces: Any = False
    carry: Any = False
    observe: Any = False
    decay: Any = False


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
    forces = dependence(felt, arguments, (varied.forces, moves, varied.time))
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
    decay = stepper.scheme.problem.decay
    rate = decay and dependence(Traced.__call__, (decay, example.x), (varied.decay, moves))
    return PerFunction(
        joined(forces), tuple(map(joined, carried)), tuple(map(joined, observed)), joined(rate)
    )


def readers_of_carry(stepper: FixedSteps, observe: Traced, index: int) -> list[bool]:
    """For each observed leaf, whether it depends on this leaf of the carry, also through others."""
    assert stepper.carry is not None
    example, update = _example(stepper), stepper.carry.update

    def reads(function: Traced, parts: list[bool]) -> list[bool]:
        found = _of(function, example, False, _marks(False, False, False, parts))
        return [any(jax.tree.leaves(leaf)) for leaf in found]

    parts = [i == index for i in range(len(update.result))]
    while (more := [*map(or_, parts, reads(update, parts))]) != parts:
        parts = more
    return reads(observe, parts)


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


def felt(forces: Forces, x: Array, time: Array) -> list[Array]:
    """All that a step reads of the forces, at one point."""
    felt = [] if forces.drift is None else [forces.drift(x, time)]
    if forces.potential is not None:
        felt.append(jax.grad(forces.potential_at)(x, time))
    if (diffusivity := forces.diffusivity) is not None:
        felt += [jax.grad(lambda point: diffusivity(point).astype(x.dtype))(x), diffusivity(x)]
    return felt
