"""Absorption, including the walkers that cross a boundary and return within one step.

Each kind of absorbing boundary is a subclass of `Trap`, and `trap_of` picks it.
"""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from spherejax._core import components
from spherejax._core.checks import nan_unless
from spherejax._core.components import Components
from spherejax._core.vectors import with_derivatives_of
from spherejax._xla.scalarise import scalarised
from spherejax.problem.forces import Forces
from spherejax.problem.problem import Problem
from spherejax.spaces.boundaries import is_inside, is_inside_reactive_wall, project_to_boundary
from spherejax.spaces.geometry import Geometry, Position
from spherejax.spaces.regions import Reactive, Region, nearest, signed_distance
from spherejax.walk.steppers.bridge import Bridge, Segment, point_of_touch
from spherejax.walk.steppers.noise import Noise, Stream, uniform

_ON_BOUNDARY = 1e-6  # the least distance of a living walker from a reactive wall, in steps


class Contact(NamedTuple):
    """What a trap did to each walker in one step."""

    proposal: Position  # where the step would have ended without the trap
    chance: Array  # that the step touched the boundary
    absorbed: Array
    position: Position
    distance: Array  # from that position to the trap
    depth: Array  # how far the free path went into a reactive wall, or 0


@dataclass(frozen=True)
class Trap:
    """It absorbs every walker that touches it."""

    region: Region
    wall: Region | None
    forces: Forces

    reflects: ClassVar[bool] = False  # whether it may turn a walker back

    def distance(self, geometry: Geometry, position: Position) -> Array:
        """The signed distance of a living walker."""
        return signed_distance(self.region, geometry, position)[0]

    def distance_at_start(
        self, geometry: Geometry, position: Position, depth: Array | float = 0
    ) -> Array:
        """It is 0 or less for a walker that is absorbed at once, and NaN for an invalid start.

        A start is invalid if it is deeper than `depth` in a region that is also a wall.
        """
        return self.distance(geometry, position)

    def meet(self, geometry: Geometry, segment: Segment, noise: Noise) -> Contact:
        _, chance = self._bridge_and_chance(geometry, segment)
        touched, end = uniform(noise.pair(Stream.BRIDGE)[0]) <= chance, segment.end
        return Contact(end, chance, touched, end, self.distance(geometry, end), 0 * chance)

    def likelihood(
        self, geometry: Geometry, segment: Segment, contact: Contact
    ) -> tuple[Array, Array]:
        """The log probability of a contact, up to a constant, and the hazard that it survived.

        Both are for their derivatives in τ, the diffusivity, the rate and the starting distance.
        """
        bridge = Bridge.of(self.region, self.forces, geometry, segment)
        return _log_chance(bridge, contact, contact.absorbed), jnp.zeros_like(contact.chance)

    def share(self, geometry: Geometry, segment: Segment, noise: Noise) -> Array:
        """The share of the step that `landing` gives."""
        bridge = self._bridge_to_absorption(geometry, segment, noise)
        return bridge.first_touch(noise._replace(step=jnp.zeros((), jnp.uint32)))

    def likelihood_of_share(
        self, geometry: Geometry, segment: Segment, share: Array, noise: Noise
    ) -> Array:
        """The log density of `share`, for the derivatives that `likelihood` serves."""
        return self._bridge_to_absorption(geometry, segment, noise).log_density_of_touch(share)

    def landing(self, geometry: Geometry, segment: Segment, noise: Noise) -> tuple[Position, Array]:
        """For the step in which `meet` absorbed a walker: where, and after what share of it."""
        bridge = self._bridge_to_absorption(geometry, segment, noise)
        noise = noise._replace(step=jnp.zeros((), jnp.uint32))  # a walker is absorbed only once
        share = bridge.first_touch(noise)
        position = point_of_touch(self.region, geometry, segment, share, bridge.variance, noise)
        if self.wall is not None:  # the bridge ignores the wall, so its point may be inside that
            limits = jnp.stack([4 * geometry.scale] * 4)
            # A step that met the wall inside the trap went straight on, and may end in the wall.
            ends_in_wall = is_inside(self.wall, geometry, segment.end)
            # One that ends deep in the trap may even be on the far side of the wall.
            ends_deep = -self.distance(geometry, segment.end) > segment.distance
            outside = components.select(ends_in_wall | ends_deep, segment.start, segment.end)
            beside = project_to_boundary(self.region, geometry, outside, limits)
            in_wall = is_inside(self.wall, geometry, position, 1e-3 * geometry.scale)
            # If the bridge's point is on that side too, the way to it leads through the wall.
            way, length = geometry.polar(segment.start, geometry.log(segment.start, position))
            half_way, _ = geometry.advance(segment.start, way, length / 2)
            in_wall |= ends_deep & is_inside(self.wall, geometry, half_way, 1e-3 * geometry.scale)
            position = components.select(in_wall, beside, position)
        began_outside = segment.distance > 0
        position = components.select(began_outside, position, segment.end)
        return position, jnp.where(began_outside, share, 0)

    def mirrored(
        self, geometry: Geometry, contact: Contact, heading: Components, noise: Noise
    ) -> Components:
        """A heading at the end of the move, after what the trap did to its walker."""
        return heading

    def index_hit(self, geometry: Geometry, end: Position, landed: Position) -> Array:
        """Which of the user's regions absorbed a walker, whose last step had this `end`."""
        return nearest(self.region, geometry, geometry.forget_contact(landed))

    def chance_of_rebound(
        self, geometry: Geometry, position: Position, variance: Array, diffusivity: Array
    ) -> Array:
        """Roughly the chance that a step which touches here is turned back."""
        return jnp.zeros_like(variance)

    def _bridge_and_chance(self, geometry: Geometry, segment: Segment) -> tuple[Bridge, Array]:
        bridge = Bridge.of(self.region, self.forces, geometry, segment)
        chance = bridge.chance_of_touching
        if self.wall is not None:
            chance = _unless_behind_wall(self.region, self.wall, geometry, segment, chance)
        return bridge, chance

    def _bridge_to_absorption(self, geometry: Geometry, segment: Segment, noise: Noise) -> Bridge:
        return Bridge.of(self.region, self.forces, geometry, segment)


@dataclass(frozen=True)
class ReactiveTrap(Trap):
    """A Robin boundary, by Skorokhod's reflection: a path is pushed back as far as it went in.

    That push is its local time, and the walker binds once this exceeds an exponential variate.
    """

    region: Reactive
    reflects: ClassVar[bool] = True

    def distance(self, geometry: Geometry, position: Position) -> Array:
        return jnp.maximum(super().distance(geometry, position), _ON_BOUNDARY * geometry.scale)

    def distance_at_start(
        self, geometry: Geometry, position: Position, depth: Array | float = 0
    ) -> Array:
        is_perfect = self.region._is_perfect(geometry, position)
        signed, living = super().distance(geometry, position), self.distance(geometry, position)
        is_valid = ~is_inside_reactive_wall(self.region, geometry, position, depth)
        return nan_unless(is_valid, jnp.where(is_perfect, signed, living))

    def meet(self, geometry: Geometry, segment: Segment, noise: Noise) -> Contact:
        bridge, chance = self._bridge_and_chance(geometry, segment)
        variate = uniform(noise.pair(Stream.BRIDGE)[0])
        touched, depth = variate <= chance, bridge.depth_reached(variate)
        absorbed = touched & (depth >= self._binding_depth(geometry, segment.end, bridge, noise))
        wanted = _unscaled(bridge, bridge.after + depth)
        # A mesh has already mirrored a step that crossed its boundary.
        position = geometry.forget_contact(segment.end)
        distance, normal = signed_distance(self.region, geometry, position)
        push = jnp.where(touched, wanted - distance, 0)
        position, _ = geometry.advance(
            position, components.scaled(jnp.sign(push), normal), abs(push)
        )
        position = geometry.forget_contact(position)
        if self.wall is not None:
            in_wall = is_inside(self.wall, geometry, position)
            position = components.select(in_wall, segment.start, position)
        distance = self.distance(geometry, position)
        if callable(self.region.rate):
            distance = nan_unless(self.region._rate_at(geometry, segment.end) >= 0, distance)
        position = components.select(absorbed, segment.end, position)
        depth = jnp.where(touched, depth, 0)
        return Contact(segment.end, chance, absorbed, position, distance, depth)

    def likelihood(
        self, geometry: Geometry, segment: Segment, contact: Contact
    ) -> tuple[Array, Array]:
        """The probability is that of the push back out. Whether the walker bound is left out."""
        bridge = Bridge.of(self.region, self.forces, geometry, segment)
        touched = contact.depth > 0
        # The point to which the walker is pushed stays, so the rescaled depth changes with D.
        pushed = lax.stop_gradient(_unscaled(bridge, bridge.after + contact.depth))
        stretch = jnp.clip(bridge.log_slope * pushed, -1, 1)
        depth = with_derivatives_of(contact.depth, pushed * jnp.exp(-stretch / 4) - bridge.after)
        log_density = bridge.log_density_of_depth(depth)
        missed = _log_chance(bridge, contact, jnp.zeros_like(touched))
        rate = self.region._rate_at(geometry, segment.end)
        hazard = jnp.where(touched & ~contact.absorbed, rate, 0) * depth / bridge.diffusivity
        return jnp.where(touched, log_density - stretch / 2, missed), hazard

    def mirrored(
        self, geometry: Geometry, contact: Contact, heading: Components, noise: Noise
    ) -> Components:
        """A path that touches a wall bounces an odd number of times with the chance 1/2."""
        position = geometry.forget_contact(contact.position)
        _, normal = signed_distance(self.region, geometry, position)
        heading, _ = geometry.polar(position, geometry.to_tangent(position, heading))
        # The sign of this word has no other use.
        is_odd = (contact.depth > 0) & (noise.pair(Stream.BRIDGE)[0] > 0)
        recoil = jnp.where(is_odd, -2 * geometry.inner(position, heading, normal), 0)
        return components.combined(1, heading, recoil, normal)

    def folded(
        self, geometry: Geometry, start: Position, end: Position, heading: Components
    ) -> tuple[Position, Components]:
        """The end of a short straight move and its heading, mirrored if it passed the boundary."""
        end = geometry.forget_contact(end)
        distance, normal = signed_distance(self.region, geometry, end)
        recoil = jnp.where(distance < 0, -2 * geometry.inner(end, heading, normal), 0)
        heading, push = (
            components.combined(1, heading, recoil, normal),
            jnp.maximum(-2 * distance, 0),
        )
        end, _, heading = geometry.advance_with(end, normal, push, heading)
        if self.wall is not None:
            end = components.select(is_inside(self.wall, geometry, end), start, end)
        return geometry.forget_contact(end), heading

    def index_hit(self, geometry: Geometry, end: Position, landed: Position) -> Array:
        """It is the region whose rate was used."""
        return super().index_hit(geometry, end, end)

    def chance_of_rebound(
        self, geometry: Geometry, position: Position, variance: Array, diffusivity: Array
    ) -> Array:
        rate = self.region._rate_at(geometry, position)
        return 1 / (1 + rate * jnp.sqrt(variance) / diffusivity)

    def _bridge_to_absorption(self, geometry: Geometry, segment: Segment, noise: Noise) -> Bridge:
        """The walker binds when its free path first reaches the binding depth."""
        bridge = super()._bridge_to_absorption(geometry, segment, noise)
        depth = self._binding_depth(geometry, segment.end, bridge, noise)
        depth = jnp.nan_to_num(lax.stop_gradient(depth), posinf=0)
        return bridge._replace(before=bridge.before + depth, after=bridge.after + depth)

    def _binding_depth(
        self, geometry: Geometry, position: Position, bridge: Bridge, noise: Noise
    ) -> Array:
        variate = jnp.minimum(uniform(noise.pair(Stream.BRIDGE)[1]), 1 - 2.0**-24)
        return -jnp.log1p(-variate) * bridge.diffusivity / self.region._rate_at(geometry, position)


def trap_of(problem: Problem) -> Trap | None:
    if isinstance(problem.absorb, Reactive):
        return ReactiveTrap(problem.absorb, problem.reflect, problem.forces)
    return None if problem.absorb is None else Trap(problem.absorb, problem.reflect, problem.forces)


def _log_chance(bridge: Bridge, contact: Contact, touched: Array) -> Array:
    """The log of the chance to touch or to miss. It is constant where the outcome was certain."""
    is_open = (contact.chance > 0) & (contact.chance < 1)
    exponent = jnp.where(is_open, bridge.log_chance_of_touching, -1)
    return jnp.where(touched, exponent, jnp.log(-jnp.expm1(jnp.minimum(exponent, -1e-7))))


def _unscaled(bridge: Bridge, distance: Array) -> Array:
    """Undo the bridge's rescaling of a distance from the boundary."""
    return distance * jnp.exp(jnp.clip(bridge.log_slope * distance, -1, 1) / 4)


@jax.jit
def _unless_behind_wall(
    trap: Region, wall: Region, geometry: Geometry, segment: Segment, chance: Array
) -> Array:
    """The chance of touching the trap, but 0 where the way to it leads through the wall."""
    ends = segment.start, segment.end
    before, after = (signed_distance(trap, geometry, end)[0] for end in ends)
    nearer = components.select(before < after, *ends)
    distance, normal = signed_distance(trap, geometry, nearer)
    reach = jnp.clip(distance, 0, 6 * geometry.scale)

    def wall_is_at(share: Array) -> Array:
        point, _ = geometry.advance(nearer, components.scaled(-1, normal), share * reach)
        return is_inside(wall, geometry, point, 1e-3 * geometry.scale)

    def look_further(quarter: Array, hidden: Array) -> Array:
        return hidden | wall_is_at(quarter.astype(reach.dtype) / 4)

    none = jnp.zeros(reach.shape, bool)
    hidden = lax.fori_loop(np.int32(1), np.int32(5), scalarised(look_further, len(reach)), none)
    # A step ends inside the wall only if it met the wall inside the trap.
    caught = (after <= 0) | is_inside(wall, geometry, segment.end)
    return jnp.where(caught, 1, jnp.where(hidden, 0, chance))
