"""The Brownian bridge between the two ends of a step, beside a boundary that is taken as flat."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.special import ndtri

from spherejax._core import components
from spherejax._core.carried import for_each_walker
from spherejax.problem.forces import Forces
from spherejax.spaces.boundaries import project_to_boundary
from spherejax.spaces.geometry import Geometry, Position
from spherejax.spaces.regions import Region, signed_distance
from spherejax.walk.steppers.noise import Noise, Stream, gaussian_length, random_direction, uniform


class Segment(NamedTuple):
    """One step of each walker."""

    start: Position
    end: Position
    distance: Array  # from the start to the trap
    tau: Array


class Bridge(NamedTuple):
    """The distance to the boundary during a step.

    Where D varies, distances are rescaled so that D has everywhere its value at the boundary.
    """

    before: Array
    after: Array
    variance: Array  # D·τ
    diffusivity: Array | float = 1.0
    log_slope: Array | float = 0.0  # d log D / d distance

    @classmethod
    def of(cls, region: Region, forces: Forces, geometry: Geometry, segment: Segment) -> "Bridge":
        start, end, before, tau = segment
        after, normal = signed_distance(region, geometry, end)
        if forces.diffusivity is None:
            return cls(before, after, tau)
        if not forces.diffusivity_varies:
            diffusivity = forces.diffusivity_at(geometry, start)
            return cls(before, after, tau * diffusivity, diffusivity)
        both = jax.value_and_grad(Forces.log_diffusivity_at, 1)
        log_end, partials = for_each_walker(both, forces, geometry.points(end))
        log_slope = geometry.inner(end, geometry.gradient(end, partials), normal)
        first, second = (jnp.clip(log_slope * distance, -1, 1) for distance in (before, after))
        at_start = forces.diffusivity_at(geometry, start)
        diffusivity = jnp.sqrt(at_start * jnp.exp(log_end - first - second))
        before, after = before * jnp.exp(-first / 4), after * jnp.exp(-second / 4)
        return cls(before, after, tau * diffusivity, diffusivity, log_slope)

    @property
    def chance_of_touching(self) -> Array:
        return jnp.where(self.after <= 0, 1, jnp.exp(self.log_chance_of_touching))

    @property
    def log_chance_of_touching(self) -> Array:
        """If the step ends outside the region."""
        return self.before * self.after * (-2 / self.variance)

    def depth_reached(self, variate: Array) -> Array:
        """How far it went past the boundary, given the uniform variate that decided if it did."""
        span = jnp.sqrt((self.before - self.after) ** 2 - 2 * self.variance * jnp.log(variate))
        return jnp.maximum(span - self.before - self.after, 0) / 2

    def log_density_of_depth(self, depth: Array) -> Array:
        """The law of `depth_reached`, up to a constant."""
        deeper = self._replace(before=self.before + depth, after=self.after + depth)
        span = jnp.maximum(deeper.before + deeper.after, 1e-3 * jnp.sqrt(self.variance))
        return jnp.log(span / self.variance) + deeper.log_chance_of_touching

    def first_touch(self, noise: Noise) -> Array:
        """Draw the share of the step that had passed when it first touched, given that it did.

        The time before the touch over the time after it is inverse Gaussian, and is drawn by the
        method of Michael, Schucany and Haas.
        """
        first, second = map(uniform, noise.pair(Stream.HIT_TIME))
        before, after = self.before, jnp.maximum(abs(self.after), 1e-7 * jnp.sqrt(self.variance))
        spread = ndtri(first / 2) ** 2 * self.variance / (2 * before * after)
        root = 1 + spread + jnp.sqrt(spread) * jnp.sqrt(2 + spread)
        ratio = jnp.where(second * (1 + 1 / root) < 1, root, 1 / root)
        return jnp.where(before > 0, before / (before + after * ratio), 0)

    def log_density_of_touch(self, share: Array) -> Array:
        """The law of `first_touch`, up to a function of the share alone."""
        share, deviation = jnp.clip(share, 1e-6, 1 - 1e-6), jnp.sqrt(self.variance)
        before, after = jnp.maximum(self.before / deviation, 1e-6), abs(self.after) / deviation
        miss = before * (1 - share) - after * share
        return jnp.log(before) - miss**2 / (2 * share * (1 - share))


def point_of_touch(
    region: Region,
    geometry: Geometry,
    segment: Segment,
    share: Array,
    variance: Array,
    noise: Noise,
) -> Position:
    """Draw where a step touched the boundary, when `share` of it had passed.

    The motion along the boundary is a free bridge, independent of the motion across it.
    """
    ends, dim = (segment.start, segment.end), geometry.space.dim
    (before, normal), (after, later) = (signed_distance(region, geometry, end) for end in ends)
    # A step that set out beside one boundary may have met another. It is then read backwards.
    backwards = (geometry.inner(ends[0], normal, later) < 0.5) & (after < before)
    (start, end), before, normal, share = components.select(
        backwards, (ends[::-1], after, later, 1 - share), (ends, before, normal, share)
    )
    word, local = random_direction(noise.again().again(), dim)
    wander = gaussian_length(word, dim) * jnp.sqrt(variance * share * (1 - share))
    shift = components.combined(
        share, geometry.log(start, end), wander, geometry.from_frame(start, local)
    )
    inward = jnp.minimum(before, 4 * jnp.sqrt(variance)) + geometry.inner(start, shift, normal)
    shift = components.combined(1, shift, -inward, normal)
    near = geometry.advance(start, *geometry.polar(start, shift))[0]
    iterations = 1 if geometry.has_exact_balls and region._as_ball(geometry) is not None else 4
    limits = jnp.broadcast_to(4 * jnp.sqrt(variance), (iterations, *before.shape))
    return project_to_boundary(region, geometry, near, limits)
