"""How much the forces, the boundaries and the space change within one step of the pilot run.

Each measure is dimensionless. The same records hold an array of them for a batch of walkers, and
on the host their means.
"""

from typing import Generic, NamedTuple, TypeVar

import jax.numpy as jnp
import numpy as np
from jax import Array

from spherejax._core import components
from spherejax._core.carried import Field
from spherejax._core.components import Components
from spherejax.problem.forces import Forces
from spherejax.problem.jumps import jump_between
from spherejax.spaces.geometry import Geometry, Position
from spherejax.spaces.regions import LevelSet, Region, signed_distance
from spherejax.walk.steppers.bridge import Bridge
from spherejax.walk.steppers.decay import rate_at
from spherejax.walk.steppers.noise import Noise, Stream, uniform

T = TypeVar("T")
_LARGEST = 1e4  # of a squared measure: far past any tolerance, and its own square is in range


class Peaked(NamedTuple, Generic[T]):
    """s² and s⁴. The ratio of their means is s² where s is large, however few walkers are there."""

    square: T
    fourth: T


class SpaceMeasures(NamedTuple, Generic[T]):
    variance: Peaked[T]  # s = D·τ
    ricci: T  # D·τ·|Ricci curvature|
    bending: Peaked[T]  # s = D·τ·(largest principal curvature)²


class ForceMeasures(NamedTuple, Generic[T]):
    stiffness: Peaked[T]  # s = τ·|∇v| along the step, for the velocity v
    strength: T  # τ·|v|²
    change: T  # τ·|Δv|² over the step
    phase: T  # the error that a turning flow has built up so far
    time_curvature: T  # √τ times the second difference of v in time
    potential_jump: Peaked[T]
    diffusivity_jump: Peaked[T]  # of log D
    contrast: Peaked[T]  # s = (Δ log D)²


# In the records of boundaries, each measure is weighted by `touch`.


class Thickness(NamedTuple, Generic[T]):
    near: T  # whether the boundary is within two steps
    shallow: T  # if so: 0 where the region is a whole step deep, and up to 2 where it is thin


class TrapMeasures(NamedTuple, Generic[T]):
    touch: T  # the chance that the step touched the boundary
    turn_fourth: T  # the fourth power of the angle by which the normal turned
    ricci: T
    misprediction: T  # how far, in steps, moving by the distance misses the boundary
    contrast: T  # (Δ log D)²
    thickness: Thickness[T]
    sweep: T  # not weighted: the chance that a flow carried the step through the trap unseen
    # These are also weighted by the chance that the trap turns the walker back.
    rebound_curvature: T
    rebound_stiffness: T
    rebound_contrast: T
    rebound_misprediction: T
    # Only with a heading: the drift away from the trap, in steps. A swimmer's own averages to 0.
    rebound_drift: T | None = None


class WallMeasures(NamedTuple, Generic[T]):
    touch: T
    turn: T  # the angle by which the normal turned
    pressure: T  # (the drift into the wall, in steps)²
    thickness: Thickness[T]
    gap: T  # the chance that the step also touched a trap that faces the wall


class DecayMeasures(NamedTuple, Generic[T]):
    """For a rate k that varies in space."""

    tau: T
    removal: T  # the chance of it
    hazard_square: T  # (τ·k)², weighted by that chance
    change_square: T  # (τ·Δk)²
    first_change: T  # Δk in the first step of the run, and 0 in the others
    at_trap: T  # τ·|Δk|, weighted by the chance that a trap would have absorbed the step


class Variation(NamedTuple, Generic[T]):
    """How something that reads the carry varies with it, at a fixed place and time."""

    change: T  # its squared change within a step
    trend: T  # the product of two changes in a row, which is the smooth part of that
    spread: T  # its squared difference from the value with another walker's carry
    level: T  # its own square


class CarryMeasures(NamedTuple, Generic[T]):
    mean_diffusivity: T
    velocity: Variation[T] | None  # of √τ·v
    diffusivity: Variation[T] | None
    decay: Variation[T] | None  # of τ times the rate
    binding: Variation[T] | None  # of the chance that a reactive wall binds a walker beside it


class Measures(NamedTuple, Generic[T]):
    steps: T  # 1 for a step that counts
    space: SpaceMeasures[T]
    forces: ForceMeasures[T] | None
    trap: TrapMeasures[T] | None
    wall: WallMeasures[T] | None
    edge: WallMeasures[T] | None
    decay: DecayMeasures[T] | None
    carry: CarryMeasures[T] | None = None


class Sample(NamedTuple):
    """The forces at one end of a step."""

    position: Position
    velocity: Components | None
    diffusivity: Array


class Step(NamedTuple):
    geometry: Geometry
    before: Sample
    after: Sample
    time: Array
    tau: Array

    @property
    def variance(self) -> Array:
        mean = jnp.sqrt(self.before.diffusivity * self.after.diffusivity)
        return self.tau * mean + jnp.finfo(self.tau.dtype).tiny

    def inner(self, a: Components, b: Components) -> Array:
        return self.geometry.inner(self.after.position, a, b)


class Approach(NamedTuple):
    """The signed distance to a region, and its normal, at both ends of a step."""

    region: Region
    before: Array
    after: Array
    earlier_normal: Components  # carried to the end of the step
    normal: Components

    @classmethod
    def of(cls, region: Region, step: Step) -> "Approach":
        geometry, end = step.geometry, step.after.position
        (before, earlier), (after, normal) = (
            signed_distance(region, geometry, geometry.forget_contact(position))
            for position in (step.before.position, end)
        )
        earlier, _ = geometry.polar(end, geometry.to_tangent(end, earlier))
        return cls(region, before, after, earlier, normal)

    def turn_squared(self, step: Step) -> Array:
        return jnp.maximum(2 - 2 * step.inner(self.earlier_normal, self.normal), 0)


def of_space(step: Step) -> SpaceMeasures[Array]:
    geometry, position, variance = step.geometry, step.before.position, step.variance
    bending = variance * geometry.squared_curvature(position)
    ricci = variance * geometry.ricci_size(position)
    return SpaceMeasures(_peaked(variance**2), ricci, _peaked(bending**2))


def of_forces(forces: Forces, step: Step, noise: Noise, phase: Array) -> ForceMeasures[Array]:
    geometry, before, after, time, tau = step
    assert before.velocity is not None and after.velocity is not None
    noise_square, zero = geometry.space.dim * step.variance, jnp.zeros_like(phase)

    def square(vector: Components) -> Array:
        return step.inner(vector, vector)

    # The velocity at the end's position but the start's time separates the two kinds of change.
    is_steady = forces.drift is None and not forces.depend_on_time
    early = after.velocity if is_steady else forces.velocity(geometry, after.position, time)
    change = components.combined(1, early, -1, before.velocity)
    back = geometry.log(after.position, before.position)
    length_square = (square(back) + noise_square) / 2 + jnp.finfo(tau.dtype).tiny
    growth = jnp.clip(square(after.velocity) / (square(early) + 1e-30), 1, 4)
    stiffness = _peaked(tau**2 * square(change) * growth / length_square)
    # What the steps miss of a flow adds up, unless the flow draws walkers together.
    driven = tau**2 * square(after.velocity)
    contraction = jnp.clip(tau * step.inner(change, back) / length_square, 0, 1)
    missed = stiffness.square**1.5 * driven / (driven + noise_square + 1e-37)

    time_curvature = potential_jump = diffusivity_jump = zero
    ends = geometry.points(before.position), geometry.points(after.position)
    if forces.potential is not None:
        potential_jump = jump_between(lambda bound, x: bound.potential_at(x, time), *ends, forces)
    if forces.diffusivity_varies:
        diffusivity_jump = jump_between(Forces.log_diffusivity_at, *ends, forces)
    if not is_steady:
        # Each walker takes a random moment in its own part of the step, so that no pulse or period
        # can hide between the samples.
        share = uniform(noise.pair(Stream.HIT_TIME)[0])
        share = (np.arange(len(share), dtype=share.dtype) + share) / len(share)
        middle = forces.velocity(geometry, after.position, time + share * tau)
        line = components.combined(1 - share, early, share, after.velocity)
        time_curvature = jnp.sqrt(tau * square(components.combined(1, middle, -1, line)))
    return ForceMeasures(
        stiffness=stiffness,
        strength=tau * square(after.velocity),
        change=tau * square(change),
        phase=phase * (1 - contraction) + missed,
        time_curvature=time_curvature,
        potential_jump=_peaked(potential_jump**2),
        diffusivity_jump=_peaked(diffusivity_jump**2),
        contrast=_peaked(jnp.log(after.diffusivity / before.diffusivity) ** 4),
    )


def of_trap(
    trap: Approach, step: Step, touch: Array, rebound: Array, stiffness: Array | float
) -> TrapMeasures[Array]:
    """`rebound` is the chance that a walker which touches is turned back."""
    geometry, end, length = step.geometry, step.after.position, jnp.sqrt(step.variance)
    # A function that is no distance on the scale of a step does not lead to its own zeros.
    reach = jnp.minimum(abs(trap.after), 3 * length)
    inward = components.scaled(-jnp.sign(trap.after), trap.normal)
    foot, _ = geometry.advance(geometry.forget_contact(end), inward, reach)
    left, normal = signed_distance(trap.region, geometry, foot)
    missed = abs(abs(left) - (abs(trap.after) - reach))
    if trap.region._find(LevelSet):  # a line that meets the boundary at a slant is too long
        missed += reach * (1 - jnp.minimum(abs(step.inner(trap.normal, normal)), 1))
    misprediction = touch * jnp.minimum(missed / length, 1)
    ratio = step.after.diffusivity / step.before.diffusivity
    contrast = touch * jnp.minimum(jnp.log(ratio) ** 2, 1)
    turn_squared, ricci = trap.turn_squared(step), touch * step.variance * geometry.ricci_size(end)
    return TrapMeasures(
        touch=touch,
        turn_fourth=touch * turn_squared**2,
        ricci=ricci,
        misprediction=misprediction,
        contrast=contrast,
        thickness=_thickness(trap, step, touch),
        sweep=_sweep(trap, step),
        rebound_curvature=rebound * (touch * turn_squared + ricci),
        rebound_stiffness=rebound * touch * jnp.sqrt(stiffness),
        rebound_contrast=rebound * contrast,
        rebound_misprediction=rebound * misprediction,
    )


def of_wall(
    wall: Approach, step: Step, trap: tuple[Approach, Array] | None, is_polygon: bool
) -> WallMeasures[Array]:
    """`trap` comes with the chance that the step touched it."""
    distances = jnp.maximum(wall.before, 0), jnp.maximum(wall.after, 0)
    touch, turn_squared = (
        Bridge(*distances, step.variance).chance_of_touching,
        wall.turn_squared(step),
    )
    pressure = gap = zero = jnp.zeros_like(touch)
    if step.after.velocity is not None:
        pressure = step.tau**2 * step.inner(step.after.velocity, wall.normal) ** 2 / step.variance
    if trap is not None:
        # A step that bounces off a wall opposite the trap is not the free bridge that is assumed.
        gap = trap[1] * jnp.maximum(-step.inner(trap[0].normal, wall.normal), 0)
    # Straight edges reflect exactly in a square corner or a strip, and have nothing behind them.
    turn = jnp.sqrt(turn_squared) * (turn_squared < 1.5 if is_polygon else 1)
    thickness = Thickness(zero, zero) if is_polygon else _thickness(wall, step, touch)
    pressure = jnp.minimum(pressure, _LARGEST)
    return WallMeasures(touch, touch * turn, touch * pressure, thickness, touch * gap)


def of_decay(
    decay: Field, step: Step, is_absorbed: Array, absorption: Array | float, noise: Noise
) -> DecayMeasures[Array]:
    """`absorption` is the chance that the trap absorbs a step with these ends."""
    first, last = (rate_at(decay, step.geometry, end.position) for end in (step.before, step.after))
    change = jnp.where(is_absorbed, 0, last - first)
    hazard = step.tau * (first + change / 2)
    removal = -jnp.expm1(-hazard)
    return DecayMeasures(
        tau=step.tau + jnp.zeros_like(first),
        removal=removal,
        hazard_square=removal * jnp.minimum(hazard**2, _LARGEST),
        change_square=jnp.minimum((step.tau * change) ** 2, _LARGEST),
        first_change=jnp.where(noise.step == 0, change, 0),
        at_trap=absorption * jnp.minimum(step.tau * abs(change), 1),
    )


def _peaked(square: Array) -> Peaked[Array]:
    square = jnp.minimum(square, _LARGEST)
    return Peaked(square, square**2)


def _thickness(approach: Approach, step: Step, touch: Array) -> Thickness[Array]:
    """One step beyond its boundary, a region that is thick enough is one step deep."""
    geometry, length = step.geometry, jnp.sqrt(step.variance)
    start, inward = (
        geometry.forget_contact(step.after.position),
        components.scaled(-1, approach.normal),
    )
    beyond, _ = geometry.advance(
        start, inward, jnp.clip(approach.after, -2 * length, 2 * length) + length
    )
    shallow = jnp.clip(1 + signed_distance(approach.region, geometry, beyond)[0] / length, 0, 2)
    near = abs(approach.after) < 2 * length
    return Thickness(touch * near, touch * jnp.where(near, shallow, 0))


def _sweep(trap: Approach, step: Step) -> Array:
    """A flow can carry a walker through the trap while both ends of its step are well outside."""
    velocity, variance = step.after.velocity, step.variance
    if velocity is None:
        return jnp.zeros_like(variance)
    turn = components.combined(1, trap.normal, -1, trap.earlier_normal)
    sagitta = step.tau * abs(step.inner(velocity, turn)) / 4
    closest = jnp.maximum(jnp.minimum(trap.before, trap.after) - sagitta, 0)
    passed = Bridge(closest, closest, variance).chance_of_touching
    driven = step.tau**2 * step.inner(velocity, velocity)
    return passed * jnp.minimum(sagitta / jnp.sqrt(variance), 1) * driven / (driven + variance)
