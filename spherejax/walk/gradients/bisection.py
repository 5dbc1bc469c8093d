"""A numerical test for jumps, for functions whose operations leave it open.

A function is followed along the steps that the walkers take. If it is continuous, its change
shrinks with the interval, and agrees with its slope.
"""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from spherejax._core import components
from spherejax._core.carried import Field
from spherejax._core.functions import Traced
from spherejax.spaces.geometry import Geometry
from spherejax.walk.gradients.jumps import PerFunction, felt
from spherejax.walk.steppers.base import State
from spherejax.walk.steppers.fixed import FixedSteps, Walkers
from spherejax.walk.steppers.noise import Noise
from spherejax.walk.walker import OneHot

_BISECTIONS = 14
_SMALLEST_JUMP = 0.01  # of the largest change in one step; one smaller biases by about as much
_SHORT = 1 / 64  # the share of a step over which a slope is compared with the change
_Values = Callable[[Array], list[Array]]  # of a share from 0 to 1 for each walker


class Found(NamedTuple):
    """Whether each function has jumped so far. The walkers of a block all hold the same."""

    along_steps: PerFunction[Any]  # an observed leaf has a flag for each of its entries
    forces_in_time: Array


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Bisecting(FixedSteps):
    """It observes what it has `Found`. Only the functions in `doubtful` are tested."""

    doubtful: PerFunction[bool] = field(metadata={"static": True})

    def init(self, x0: Array, noise: Noise) -> Walkers:
        no = jnp.zeros(noise.n_walkers, bool)
        found = Found(PerFunction(no, (no,) * len(self.doubtful.carry), (), no), no)
        return super().init(x0, noise)._replace(extra=found)

    def step(self, state: Walkers, noise: Noise, size: Array) -> Walkers:
        after = super().step(state, noise, size)
        (moving, carry, _, in_decay), waiting = state.extra
        forces, time = self.scheme.problem.forces, self.clock.time(noise.step)

        def felt_at(way: Array, wait: Array) -> list[Array]:
            x = _along_step(self.scheme.geometry, after.motion, way)
            return jax.vmap(felt, (None, -1, 0), -1)(forces, x, time + wait * size)

        if self.doubtful.forces:
            zero, functions = jnp.zeros(noise.n_walkers, noise.dtype), forces.given.values()
            moving |= _any(_jumps(partial(felt_at, wait=zero), noise, *functions))
            if forces.depend_on_time:
                waiting |= _any(_has_gap(partial(felt_at, zero), noise))
        if self.doubtful.decay and (decay := self.scheme.problem.decay) is not None:

            def rate_at(way: Array) -> list[Array]:
                x = _along_step(self.scheme.geometry, after.motion, way)
                return [components.per_walker(decay)(x).astype(noise.dtype)]

            in_decay |= _any(_jumps(rate_at, noise, decay))
        if any(self.doubtful.carry) and self.carry is not None:
            flags = self._jumps_of(self.carry.update, after, noise._replace(step=noise.step + 1))
            carry = tuple(old | new.any() for old, new in zip(carry, flags, strict=True))
        return after._replace(extra=Found(PerFunction(moving, carry, (), in_decay), waiting))

    def observed(self, observe: Traced | None, walkers: Walkers, noise: Noise) -> Found:
        flags = [jnp.zeros((), bool)] * len(self.doubtful.observed)
        if observe is not None and any(self.doubtful.observed):
            flags = self._jumps_of(observe, walkers, noise)
        observed = components.broadcast(tuple(flag[..., None] for flag in flags), noise.n_walkers)
        found: Found = walkers.extra
        return found._replace(along_steps=found.along_steps._replace(observed=observed))

    def _jumps_of(self, function: Traced, walkers: Walkers, noise: Noise) -> list[Array]:
        """A carry may have stopped changing, so it is varied towards that of the next walker."""
        batch, geometry = self.seen_by_user(walkers, noise), self.scheme.geometry

        def values(share: Array) -> list[Array]:
            def between(own: Array) -> Array:
                if not jnp.issubdtype(own.dtype, jnp.floating):
                    return own
                return (own + share * (jnp.roll(own, 1, -1) - own)).astype(own.dtype)

            x, previous = (_along_step(geometry, walkers.motion, s) for s in (share, share / 2))
            walker = replace(
                batch, x=x, previous=previous, carry=jax.tree.map(between, batch.carry)
            )
            return [_as_floats(leaf, noise) for leaf in components.per_walker(function)(walker)]

        return _jumps(values, noise, function)


def _as_floats(leaf: Any, noise: Noise) -> Array:
    if isinstance(leaf, OneHot):
        return leaf.index.astype(noise.dtype)
    is_key = jax.dtypes.issubdtype(leaf.dtype, jax.dtypes.prng_key)
    return (jax.random.key_data(leaf)[..., 0] if is_key else leaf.real).astype(noise.dtype)


def _along_step(geometry: Geometry, motion: State, share: Array) -> Array:
    """The points along each walker's last step and a little beyond, as `share` goes to 1.

    A nearby walker may go further. And a long step is known only by its shortest geodesic, which
    would never cross a seam opposite its start.
    """
    start = motion.previous
    direction, length = geometry.polar(start, geometry.log(start, motion.position))
    return geometry.points(geometry.advance(start, direction, 1.25 * share * length)[0])


def _jumps(values: _Values, noise: Noise, *sources: Field) -> list[Array]:
    """For each entry of the values, whether it jumps. They come from these users' functions."""
    gaps = _has_gap(values, noise)
    if any(source.program.has_custom_vjp for source in sources):  # it has no forward mode
        return gaps
    return [a | b for a, b in zip(gaps, _outruns_slope(values, noise), strict=True)]


def _outruns_slope(values: _Values, noise: Noise) -> list[Array]:
    """Whether an entry changes by other than its slope says, as a look-up in a table does."""
    zero = jnp.zeros(noise.n_walkers, noise.dtype)
    shares = 0.5, 0.5 + _SHORT  # not at the start, where a distance from x0 has a cusp
    start, end = (jax.jvp(values, (zero + share,), (zero + _SHORT,)) for share in shares)
    flags = []
    for first, first_slope, last, last_slope, far in zip(
        *start, *end, values(zero + 1), strict=True
    ):
        change = jnp.nan_to_num(last - first, posinf=0, neginf=0)
        missed = jnp.sign(far - first) * (change - (first_slope + last_slope) / 2)
        missed = jnp.nan_to_num(missed, posinf=0, neginf=0)
        # Kinks and rounding miss to either side, so they do not add up over the walkers.
        total, scatter = abs(missed.sum(-1)), jnp.linalg.norm(missed, axis=-1)
        rounding = jnp.finfo(noise.dtype).eps * abs(first).sum(-1) / 8
        flags.append((total > 5 * scatter) & (total > 0.02 * abs(change).sum(-1) + rounding))
    return flags


def _has_gap(function: _Values, noise: Noise) -> list[Array]:
    """For each entry, whether bisection ends at a jump for some walker."""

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
