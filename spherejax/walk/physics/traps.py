"""Absorption, including the walkers that cross a boundary and return within one step."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.scipy.special import ndtri

from spherejax._core import parts
from spherejax._core.checks import nan_unless
from spherejax._xla.scalarise import scalarised
from spherejax.spaces.mover import Mover, Place
from spherejax.spaces.regions import Reactive, Region, nearest, probe
from spherejax.walk.physics.diffusion import draw_words_and_direction, gaussian_length
from spherejax.walk.physics.forces import Forces
from spherejax.walk.physics.noise import BRIDGE, HIT_TIME, Noise, uniform
from spherejax.walk.physics.walls import slack

Ends = tuple[Place, Place]
_HAIR = 1e-6  # of a step: the clearance of a walker that lives on a boundary


class Bridge(NamedTuple):
    """One step across a boundary, in lengths for which D is everywhere what it is there."""

    before: Array
    after: Array
    spread: Array
    speed: Array | float  # that D
    grade: Array | float  # d log D / d distance

    @classmethod
    def of(
        cls, trap: Region, forces: Forces, mover: Mover, ends: Ends, before: Array, tau: Array
    ) -> "Bridge":
        after, normal = probe(trap, mover, ends[1])
        if (diffusivity := forces.diffusivity) is None:
            return cls(before, after, tau, 1.0, 0.0)
        log_speed, uphill, steepness = mover.slope(lambda x: jnp.log(diffusivity(x)), ends[1])
        grade = steepness * mover.inner(ends[1], uphill, normal)
        rises = [jnp.clip(grade * distance, -1, 1) for distance in (before, after)]
        speed = jnp.sqrt(forces.speed(mover, ends[0]) * jnp.exp(log_speed - rises[0] - rises[1]))
        before, after = before * jnp.exp(-rises[0] / 4), after * jnp.exp(-rises[1] / 4)
        return cls(before, after, tau * speed, speed, grade)

    def depth_reached(self, luck: Array) -> Array:
        """How far beyond the boundary it got, for the uniform number that decided if it touched."""
        span = jnp.sqrt((self.before - self.after) ** 2 - 2 * self.spread * jnp.log(luck))
        return jnp.maximum(span - self.before - self.after, 0) / 2


def meet(
    trap: Region,
    wall: Region | None,
    forces: Forces,
    mover: Mover,
    ends: Ends,
    before: Array,
    tau: Array,
    noise: Noise,
) -> tuple[Place, Array, Array]:
    """After a step: where each walker is, how far from the trap, and whether that took it."""
    bridge = Bridge.of(trap, forces, mover, ends, before, tau)
    chance = chance_of_touching(*bridge[:3])
    if wall is not None:
        chance = beside_walls(trap, wall, mover, ends, chance)
    luck = uniform(noise.pair(BRIDGE).real)
    if not isinstance(trap, Reactive):
        return ends[1], probe(trap, mover, ends[1])[0], luck <= chance
    # Skorokhod's reflection: the path is pushed back by just as much as it went in.
    touched, depth = luck <= chance, bridge.depth_reached(luck)
    hit = touched & (depth >= _binding_depth(trap, mover, ends[1], bridge, noise))
    wanted = bridge.after + depth
    wanted *= jnp.exp(jnp.clip(bridge.grade * wanted, -1, 1) / 4)
    place = mover.afresh(ends[1])  # a mesh has already mirrored what crossed its edge
    distance, normal = probe(trap, mover, place)
    push = jnp.where(touched, wanted - distance, 0)
    place = mover.afresh(mover.advance(place, parts.scaled(jnp.sign(push), normal), abs(push))[0])
    if wall is not None:
        place = parts.chosen(in_wall(wall, mover, place, 0), ends[0], place)
    clearance = jnp.maximum(probe(trap, mover, place)[0], _HAIR * mover.scale)
    return parts.chosen(hit, ends[1], place), clearance, hit


def landing(
    trap: Region,
    wall: Region | None,
    forces: Forces,
    mover: Mover,
    ends: Ends,
    before: Array,
    tau: Array,
    noise: Noise,
) -> tuple[Place, Array]:
    """For the step in which `meet` took a walker: where, and how far into that step."""
    bridge, depth = Bridge.of(trap, forces, mover, ends, before, tau), 0.0
    if isinstance(trap, Reactive):
        depth = jnp.nan_to_num(_binding_depth(trap, mover, ends[1], bridge, noise), posinf=0)  # type: ignore[assignment]
    noise = noise._replace(step=jnp.zeros((), jnp.uint32))  # a walker is absorbed once
    share = _hit_fraction(bridge.before + depth, bridge.after + depth, bridge.spread, noise)
    place = _place_of_hit(trap, mover, ends, share, bridge.spread, noise)
    if wall is not None:  # the free bridge may have left the room
        beside = onto_boundary(trap, mover, ends[1], jnp.stack([4 * mover.scale] * 4))
        place = parts.chosen(in_wall(wall, mover, place, 1e-3 * mover.scale), beside, place)
    return parts.chosen(before > 0, place, ends[1]), jnp.where(before > 0, share, 0)


def taker(trap: Region, mover: Mover, end: Place, landed: Place) -> Array:
    """The index of the region that took a walker: if they are reactive, the one whose rate did."""
    return nearest(trap, mover, mover.afresh(end if isinstance(trap, Reactive) else landed))


def at_start(trap: Region, mover: Mover, place: Place) -> Array:
    """The clearance: 0 or less inside a trap, and NaN inside a reactive wall."""
    clearance = probe(trap, mover, place)[0]
    if not isinstance(trap, Reactive):
        return clearance
    outside = nan_unless(
        ~in_wall(trap, mover, place, 0), jnp.maximum(clearance, _HAIR * mover.scale)
    )
    return jnp.where(trap._rate_at(mover, place) == jnp.inf, clearance, outside)


def _binding_depth(
    trap: Reactive, mover: Mover, place: Place, bridge: Bridge, noise: Noise
) -> Array:
    exponential = -jnp.log1p(-jnp.minimum(uniform(noise.pair(BRIDGE).imag), 1 - 2.0**-24))
    return exponential * bridge.speed / trap._rate_at(mover, place)


def chance_of_touching(before: Array, after: Array, tau: Array) -> Array:
    """That the Brownian bridge between two signed distances touched the boundary."""
    return jnp.where(after <= 0, 1, jnp.exp(before * after * (-2 / tau)))


@jax.jit
def beside_walls(trap: Region, wall: Region, mover: Mover, ends: Ends, chance: Array) -> Array:
    """The chance of touching the trap, given that no bridge crosses the wall to reach it."""
    before, after = (probe(trap, mover, end)[0] for end in ends)
    nearer = parts.chosen(before < after, *ends)
    distance, normal = probe(trap, mover, nearer)
    reach = jnp.clip(distance, 0, 6 * mover.scale)

    def on_the_way(share: Array) -> Array:
        point = mover.advance(nearer, parts.scaled(-1, normal), share * reach)[0]
        return in_wall(wall, mover, point, 1e-3 * mover.scale)

    hidden = lax.map(on_the_way, jnp.linspace(0.25, 1, 4, dtype=reach.dtype)).any(0)
    # Only a walker that the trap has caught can end in the wall.
    caught = (after <= 0) | in_wall(wall, mover, ends[1], 0)
    return jnp.where(caught, 1, jnp.where(hidden, 0, chance))


def in_wall(wall: Region, mover: Mover, place: Place, depth: Array | float) -> Array:
    return probe(wall, mover, place)[0] < -depth - slack(mover.points(place))


def _hit_fraction(before: Array, after: Array, tau: Array, noise: Noise) -> Array:
    """How far into its step such a bridge first touched.

    The time before the hit over the time after it is inverse Gaussian, drawn here by the method
    of Michael, Schucany and Haas.
    """
    words = noise.pair(HIT_TIME)
    first, second = uniform(words.real), uniform(words.imag)
    after = jnp.maximum(abs(after), 1e-7 * jnp.sqrt(tau))
    spread = ndtri(first / 2) ** 2 * tau / (2 * before * after)
    root = 1 + spread + jnp.sqrt(spread) * jnp.sqrt(2 + spread)
    ratio = jnp.where(second * (1 + 1 / root) < 1, root, 1 / root)
    return jnp.where(before > 0, before / (before + after * ratio), 0)


def _place_of_hit(
    trap: Region, mover: Mover, ends: Ends, share: Array, tau: Array, noise: Noise
) -> Place:
    """Where on the boundary the bridge between these ends touched, `share` of the way through.

    Along the boundary it is a free bridge, whatever it did across it.
    """
    (before, normal), (after, later) = (probe(trap, mover, end) for end in ends)
    # A step that set out beside one boundary may have met another, and is then read backwards.
    other = (mover.inner(ends[0], normal, later) < 0.5) & (after < before)
    ends, before, normal, share = parts.chosen(
        other, (ends[::-1], after, later, 1 - share), (ends, before, normal, share)
    )
    words, components = draw_words_and_direction(noise.again().again(), mover.space.dim)
    wander = gaussian_length(words.real, mover.space.dim) * jnp.sqrt(tau * share * (1 - share))
    shift = parts.combined(share, mover.toward(*ends), wander, mover.tangent(ends[0], components))
    inward = jnp.minimum(before, 4 * jnp.sqrt(tau)) + mover.inner(ends[0], shift, normal)
    shift = parts.combined(1, shift, -inward, normal)
    near = mover.advance(ends[0], *mover.polar(ends[0], shift))[0]
    at_once = mover.space._isotropic is not None and trap._as_ball(mover) is not None
    strides = jnp.broadcast_to(4 * jnp.sqrt(tau), (1 if at_once else 4, *before.shape))
    return onto_boundary(trap, mover, near, strides)


@jax.jit
def onto_boundary(region: Region, mover: Mover, place: Place, strides: Array) -> Place:
    """The nearest points of the region's boundary, by Newton's method along its normal.

    A level function overstates the distance far from its zeros, so `strides` limit the moves.
    """

    def approach(place: Place, stride: Array) -> tuple[Place, None]:
        distance, normal = probe(region, mover, place)
        length = jnp.minimum(abs(distance), stride)
        return mover.advance(place, parts.scaled(-jnp.sign(distance), normal), length)[0], None

    if len(strides) == 1:
        return approach(place, strides[0])[0]
    return lax.scan(scalarised(approach, mover.points(place).shape[1]), place, strides)[0]
