"""The distance to the place where a user's function changes sign.

Only the sign of the function defines a region. Newton's estimate |f|/|∇f| is far off if f is steep,
levels off or jumps, so it is only the first guess of a line search. That search follows the
gradient both ways, and reports a boundary only where the function does reach 0 or change sign.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from spherejax._core import components
from spherejax._core.components import Components
from spherejax._xla.compaction import where_needed
from spherejax._xla.scalarise import scalarised
from spherejax.spaces.base import Floats
from spherejax.spaces.geometry import Geometry, Position

Function = Callable[[Array], Array]

REACH = 8  # the length of a search, in typical moves
_FAR = 3  # a distance that few moves cover
_ACCURACY = 0.01  # relative
_CAUTION = 0.9  # the factor between an estimate and a bound


class Slope(NamedTuple):
    """A function at a batch of points."""

    value: Array
    uphill: Components  # a unit vector, unless `steepness` is 0
    steepness: Array
    blur: Array  # how far the rounding of the coordinates can shift the level set

    @property
    def newton(self) -> Array:
        """|f|/|∇f|, which is inf where the function is flat."""
        return jnp.where(self.value == 0, 0, abs(self.value) / self.steepness)


class Crossing(NamedTuple):
    """The nearest change of sign on the line of the gradient."""

    distance: Array  # inf if there is none within reach
    normal: Components  # it points from negative to positive values, or is 0 if that is unknown
    slope: Slope  # at the start of the search
    reach: Array

    @property
    def side(self) -> Array:
        return jnp.sign(self.slope.value)

    @property
    def is_flat(self) -> Array:
        return self.slope.steepness == 0

    @property
    def signed_distance(self) -> Array:
        """A function that comes close to 0 and turns back has no boundary there."""
        beyond = jnp.clip(self.slope.newton, self.reach, 1e6 * self.reach + 1)
        return self.side * jnp.where(jnp.isinf(self.distance), beyond, self.distance)

    @property
    def estimate(self) -> Array:
        """A cautious distance, since the line can pass beside a corner or a small region."""
        return jnp.minimum(self.distance, self.slope.newton)


class BoundarySurvey(NamedTuple):
    """How a region looks from its boundary. The first three have an entry for each radius."""

    radii: Floats  # decreasing
    overstated: Floats  # a bound on `estimate` at this distance if that is too large, and else 0
    unseen: Floats  # the share of the boundary for which `estimate` is over twice too large
    flat: Floats  # a lower bound on the distance wherever the function has no slope, or inf
    thickness: Floats  # a lower bound on the region's, apart from its tips, or inf


def lower_bound(crossing: Crossing, survey: BoundarySurvey | None) -> Array:
    """A signed bound on the distance. Without a survey, it holds only for steps that suffice."""
    flat = crossing.reach / REACH if survey is None else survey.flat
    estimate = crossing.estimate
    limit = jnp.where(crossing.is_flat, flat, jnp.inf)
    if survey is not None:
        estimate = jnp.minimum(estimate, crossing.reach)
        doubted = estimate <= survey.overstated[:, None]
        limit = jnp.minimum(limit, jnp.where(doubted, survey.radii[:, None] / 2, jnp.inf).min(0))
    return crossing.side * jnp.minimum(_CAUTION * estimate, limit)


def slope_at(function: Function, geometry: Geometry, position: Position) -> Slope:
    points = geometry.points(position)
    value, partials = _value_and_partials(function, points)
    # Scaled to order 1, the gradient can be squared whatever the function's units.
    largest = abs(partials).max(0)
    partials *= 1 / jnp.where(largest > 0, largest, 1)
    # Near a summit, the first projection leaves a rounding error that points off the space.
    gradient = geometry.to_tangent(position, geometry.gradient(position, partials))
    uphill, size = geometry.polar(position, gradient)
    eps = jnp.finfo(points.dtype).eps
    size = jnp.where(size > 8 * eps, size, 0)
    spread = jnp.where(size > 0, abs(points * partials).sum(0) / size, 0)
    blur = eps * jnp.maximum(spread, abs(points).max(0))
    return Slope(value, uphill, size * largest, blur)


@partial(jax.jit, static_argnames="is_thorough")
def nearest_crossing(
    function: Function, geometry: Geometry, position: Position, is_thorough: bool = True
) -> Crossing:
    """Search downhill for a zero, and uphill for a jump such as the seam of an angle.

    Three probes settle it where the function is smooth, and bisection does elsewhere.
    A search that is not thorough trusts the value at the probe downhill, and is far cheaper.
    """
    slope = slope_at(function, geometry, position)
    reach = REACH * geometry.scale + jnp.zeros_like(slope.value)
    if geometry.has_exact_geodesics:
        reach = jnp.minimum(reach, 1)  # a longer line would wind round the space
    # At a summit, or where the function is flat, any direction has to do.
    side, dim = jnp.sign(slope.value), geometry.space.dim
    diagonal = components.split(jnp.full((dim, len(side)), dim**-0.5, side.dtype))
    anywhere = geometry.from_frame(position, diagonal)
    uphill = components.select(slope.steepness > 0, slope.uphill, anywhere)
    points = geometry.points(position)
    blur = jnp.minimum(slope.blur, _ACCURACY * reach)
    line = _Line(
        start=position if geometry.has_exact_geodesics else components.split(points),
        heading=components.scaled(-side, uphill),
        value=slope.value,
        rate=-slope.steepness,
        blur=blur,
        first=jnp.minimum(slope.newton + 2 * blur, reach),
        end=reach,
    )
    found = _search(*lax.stop_gradient((function, geometry, line)), is_thorough)
    # On the boundary an arbitrary direction would pass for its normal, and mislead a bounce.
    is_unknown = (slope.steepness == 0) & ((side == 0) | jnp.isinf(slope.value))
    way = jnp.where(is_unknown, 0, jnp.where(found < 0, -1, 1))
    normal = components.scaled(way.astype(side.dtype), uphill)
    # The search has no derivative, but that of a distance is known: it is the normal.
    shift = geometry.inner(position, normal, geometry.split(points - lax.stop_gradient(points)))
    return Crossing(abs(found) + side * shift, normal, slope, reach)


class _Line(NamedTuple):
    """A geodesic. Rates are those of the function times its sign at the start."""

    start: Components
    heading: Components
    value: Array
    rate: Array  # per unit length
    blur: Array
    first: Array  # the length to try first
    end: Array

    @property
    def backwards(self) -> "_Line":
        """The opposite line matters only about as far as this one's first guess."""
        heading, end = components.scaled(-1, self.heading), jnp.minimum(1.5 * self.first, self.end)
        return self._replace(heading=heading, rate=-self.rate, first=end, end=end)


def _search(function: Function, geometry: Geometry, down: _Line, is_thorough: bool) -> Array:
    """The length to the nearer change of sign, which is negative if that is backwards, or inf."""
    size, up = abs(down.value), down.backwards
    value, rate = _along(function, geometry, down, down.first)
    # In units of the first value and the probe's length, fit a parabola. Its last slope checks it.
    last, start, end = (v / size for v in (value, down.rate * down.first, rate * down.first))
    bend = last - 1 - start
    root = down.first * 2 / (jnp.sqrt(jnp.maximum(start**2 - 4 * bend, 0)) - start)
    falls_short = (down.first == down.end) & (value > 0)
    quick = jnp.where(size == 0, 0, jnp.where(falls_short, jnp.inf, jnp.fmin(root, 2 * down.end)))
    if not is_thorough:
        return quick
    allowed = _ACCURACY * jnp.minimum(4 + 4 * (down.first / geometry.scale) ** 2, 50)  # few go far
    fits = (abs(start + 2 * bend - end) < allowed * -start) & (end < 0.6 * start) & (last < 0.2)
    # The function may turn back just short of 0. That matters only if a step can get there.
    beyond, _ = _along(function, geometry, down, jnp.minimum(1.03 * quick + down.blur, down.end))
    fits &= (value <= 0) | (beyond <= 0) | (root > _FAR * geometry.scale)
    is_clear = ~_is_past(size, down.rate, value, rate)
    is_behind = _is_past(size, up.rate, *_along(function, geometry, up, up.end))

    def by_bisection(line: _Line) -> Array:
        both = jax.tree.map(lambda *parts: jnp.concatenate(parts, -1), line, line.backwards)
        ahead, behind = jnp.split(_bisect(function, geometry, both), 2)
        return jnp.where(behind < ahead, -behind, ahead)

    is_open = (~jnp.where(falls_short, is_clear, fits) | is_behind) & (size > 0)
    return where_needed(by_bisection, is_open, down, quick)


def _is_past(value: Array, rate: Array, later_value: Array, later_rate: Array) -> Array:
    """Whether a zero or a minimum lies between two points. A thin region shows as a minimum."""
    falls, rises = (rate <= 0) | (later_value < value), (later_rate > 0) | (later_value > value)
    return ~(later_value > 0) | (falls & rises)


class _Bracket(NamedTuple):
    near: Array  # a length that is before any zero
    value: Array
    rate: Array
    far: Array  # a length that is past a zero or a minimum, or the end of the line
    is_crossed: Array  # whether it is past a zero


def _bisect(function: Function, geometry: Geometry, line: _Line) -> Array:
    """The length to the first change of sign, or inf. The probes double until one is past it."""

    def is_open(now: _Bracket) -> Array:
        # A minimum is followed as far as rounding allows, since a region may be that thin.
        allowed = jnp.where(now.is_crossed | (now.far == line.end), _ACCURACY * now.far, 0)
        return now.far - now.near > allowed + line.blur

    def halve(now: _Bracket) -> _Bracket:
        length = jnp.maximum(2 * now.near, line.first)
        length = jnp.where(length < now.far, length, (now.near + now.far) / 2)
        value, rate = _along(function, geometry, line, length)
        is_past = _is_past(now.value, now.rate, value, rate) & ~(now.is_crossed & (value > 0))
        past = now._replace(far=length, is_crossed=value <= 0)
        after = components.select(is_past, past, _Bracket(length, value, rate, *now[3:]))
        return components.select(is_open(now), after, now)

    size, zero = len(line.end), jnp.zeros_like(line.end)
    once, most = scalarised(halve, size), jnp.finfo(zero.dtype).nmant + 8
    found, _ = lax.while_loop(
        lambda loop: is_open(loop[0]).any() & (loop[1] < most),
        lambda loop: (once(loop[0]), loop[1] + 1),
        (_Bracket(zero, abs(line.value), line.rate, line.end, zero > 0), 0),
    )
    return jnp.where(found.is_crossed, (found.near + found.far) / 2, jnp.inf)


def _along(
    function: Function, geometry: Geometry, line: _Line, length: Array
) -> tuple[Array, Array]:
    """The value and rate at this length. Where geodesics are costly, the line is the tangent."""
    if geometry.has_exact_geodesics:
        end, heading = geometry.advance_roughly(line.start, line.heading, length)
        points, tangent = jax.jvp(geometry.points, (end,), (heading,))
    else:
        tangent = components.join(line.heading)
        points = components.join(line.start) + length * tangent
    value, partials = _value_and_partials(function, points)
    side = jnp.sign(line.value)
    return side * value, side * (partials * tangent).sum(0)


def _value_and_partials(function: Function, points: Array) -> tuple[Array, Array]:
    value, partials = components.per_walker(jax.value_and_grad(function))(points)
    return value.astype(points.dtype), jnp.where(jnp.isfinite(partials), partials, 0)
