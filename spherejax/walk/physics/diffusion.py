"""The random part of a step: a uniform direction, and a length from the propagator's table."""

import math
from dataclasses import dataclass, field
from functools import lru_cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial

from spherejax._core import parts
from spherejax._core.checks import is_traced
from spherejax._core.functions import like
from spherejax._core.parts import Parts
from spherejax._core.random_words import WORD
from spherejax._core.vectors import safe_sqrt
from spherejax._xla.numpy_backend import in_numpy
from spherejax.distribution.radial import normalisable
from spherejax.propagators import corrected, exact, gaussian
from spherejax.propagators.choice import choose, is_quick
from spherejax.propagators.domain import Propagator, is_built_in, valid_tau
from spherejax.spaces.base import Space
from spherejax.spaces.isotropic import ConstantCurvature
from spherejax.spaces.mover import Mover, Place
from spherejax.spaces.radial import LocalModel
from spherejax.walk.physics.clock import Clock
from spherejax.walk.physics.lengths import (
    draw_length,
    draw_length_between,
    length_table,
    length_tables_by_curvature,
    length_tables_by_time,
    longest_varying,
)
from spherejax.walk.physics.noise import FIRST_DIRECTION, STEP, Noise, uniform

_FEW_TIMES = 8  # for more, compiled code makes the tables sooner


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Diffusion:
    """On a surface, a step is as on the sphere or saddle of the local Gaussian curvature K.

    At constant curvature each interval of the clock has its own table, so that steps are exact.
    On a surface, or where each walker has its own τ, tables for `table_tau` are rescaled.
    """

    space: Space
    clock: Clock
    table: Array
    table_tau: Array
    rescales: bool = field(metadata={"static": True})
    feels_curvature: bool = field(metadata={"static": True})
    feels_slope: bool = field(metadata={"static": True})

    @classmethod
    def of(
        cls, space: Space, propagator: Propagator, tau: Any, n_steps: int, varying: bool = False
    ) -> "Diffusion":
        isotropic = space._isotropic
        rescales = varying or (isotropic is None and tau.size > 1)
        steps, known = np.uint32(n_steps), not is_traced(tau) and tau.size <= _FEW_TIMES
        if known and is_quick(propagator, isotropic):
            made = _set_up_in_numpy(
                np.asarray(tau), steps, isotropic, propagator, rescales, space.dim
            )
        else:
            made = _set_up(tau, steps, isotropic, propagator, rescales, space.dim)
        clock, table, table_tau, sample = made
        normalisable(sample, propagator, tau)
        return cls(
            space,
            clock,
            table,
            table_tau,
            rescales,
            feels_curvature=isotropic is None and not is_built_in(propagator, gaussian),
            feels_slope=isotropic is None and is_built_in(propagator, corrected),
        )

    def draw(self, mover: Mover, place: Place, noise: Noise, tau: Array) -> tuple[Parts, Array]:
        """The unit direction and the length of a random step."""
        words, components = draw_words_and_direction(noise, self.space.dim)
        direction = mover.tangent(place, components)
        if not self.feels_curvature:
            return direction, self._length(words.real, noise, tau)
        curvature, slope = mover.curvature(place)
        # A table that is not rescaled carries the derivative in τ itself.
        bend = curvature * (tau if self.rescales else lax.stop_gradient(tau))
        length = self._rescaled(draw_length_between(self.table, words.real, bend), tau)
        if not self.feels_slope:
            return direction, length
        return mover.polar(place, parts.combined(length, direction, -(tau**2) / 12, slope))

    def move(self, mover: Mover, place: Place, noise: Noise, tau: Array) -> Place:
        """Take the step that `draw` gives, by the mover's fast path where there is one."""
        if self.feels_curvature:
            return mover.advance(place, *self.draw(mover, place, noise, tau))[0]
        words, components = draw_words_and_direction(noise, self.space.dim)
        return mover.stride(place, components, lambda: self._length(words.real, noise, tau))

    def _length(self, word: Array, noise: Noise, tau: Array) -> Array:
        isotropic = self.space._isotropic
        if isotropic is None:
            return self._rescaled(draw_length(self.table, word), tau)
        if not self.rescales:
            return draw_length(self.table, word, self.clock.interval(noise.step))
        bend = tau * (2 / longest_varying(isotropic)) - 1
        return self._rescaled(draw_length_between(self.table, word, bend), tau)

    def _rescaled(self, length: Array, tau: Array) -> Array:
        return length * safe_sqrt(tau / self.table_tau) if self.rescales else length


def propagator_for(space: Space, propagator: Propagator | None, dtype: Any) -> Propagator:
    """The one given, or the most accurate that the space has."""
    if space._isotropic is not None:
        return choose(propagator, space, dtype)
    if space._is_flat:
        if propagator not in (None, exact, gaussian):
            raise ValueError(f"Gaussian steps are exact on {space}: leave the propagator out")
        propagator = None
    default = corrected if space._is_smooth else gaussian
    chosen = choose(default if propagator is None else propagator, LocalModel(like(dtype)), dtype)
    if is_built_in(chosen, exact):
        raise ValueError(f"{space} has no closed-form kernel, so no exact propagator: leave it out")
    return chosen


def draw_words_and_direction(noise: Noise, dim: int) -> tuple[Array, Parts]:
    """Random words whose real part is for the length, and a uniform unit vector of `dim` parts."""
    words = noise.pair(STEP)
    if dim == 1:
        return words, (jnp.sign(words.imag),)
    if dim == 2:
        return words, noise.turn(words)
    if dim == 3:
        height = noise.pair(FIRST_DIRECTION).real / WORD
        return words, (*parts.scaled(jnp.sqrt(1 - height**2), noise.turn(words)), height)
    # Box and Muller's pairs of normal numbers, less a factor that normalising removes.
    more = noise.pair(FIRST_DIRECTION + np.arange((dim + 1) // 2)[:, None])
    radius = jnp.sqrt(1e-12 - jnp.log(uniform(more.real)))
    normals = parts.split(jnp.concatenate(parts.scaled(radius, noise.turn(more)))[:dim])
    return words, parts.scaled(1 / jnp.sqrt(parts.inner(normals, normals)), normals)


def gaussian_length(word: Array, dim: int) -> Array:
    """That of a standard normal vector: exact in the plane, and else with its mean square."""
    exponential = -jnp.log(uniform(word))
    return jnp.sqrt(dim + min(math.sqrt(2 * dim), dim) * (exponential - 1))


def _set_up_in_numpy(
    tau: np.ndarray, n_steps: Any, space: Any, propagator: Any, rescales: bool, dim: int
) -> tuple[Clock, Any, Any, Any]:
    """`_set_up`, without the seconds that it takes to compile."""
    if space is not None and not rescales:
        return _remembered(
            (*tau.ravel().tolist(),), tau.dtype, n_steps, space, propagator.func, False, dim
        )
    # These tables are the same for any τ, but for the scale of a surface's.
    table = _remembered((1.0,), tau.dtype, np.uint32(1), space, propagator.func, True, dim)[1]
    clock = in_numpy(Clock.of)(tau, n_steps)
    table_tau = np.asarray((space is None and clock.taus.max()) or 1, tau.dtype)
    scale = np.sqrt(table_tau if rescales else clock.taus[0])
    return clock, table * scale, table_tau, table[0].real


@lru_cache(32)
def _remembered(
    times: tuple[float, ...],
    dtype: Any,
    n_steps: Any,
    space: Any,
    formula: Any,
    rescales: bool,
    dim: int,
) -> Any:
    set_up = in_numpy(
        lambda tau, count: _set_up(tau, count, space, Partial(formula), rescales, dim)
    )
    return set_up(np.array(times, dtype), n_steps)


@partial(jax.jit, static_argnums=(4, 5))
def _set_up(
    tau: Array,
    n_steps: Array,
    space: ConstantCurvature | None,
    propagator: Any,
    rescales: bool,
    dim: int,
) -> tuple[Clock, Array, Array, Array]:
    """The clock, the tables of lengths, their τ if they are rescaled, and one length as a check."""
    clock = Clock.of(tau, n_steps)
    taus = clock.taus
    valid = (taus > 0) & (taus < jnp.inf) if space is None else valid_tau(taus, space)
    factors = jnp.where(valid, 1, jnp.where(taus == 0, taus, jnp.nan))
    clock, taus = clock._replace(taus=taus * factors), jnp.where(valid, taus, 1)
    table_tau = lax.stop_gradient(taus.max()) if space is None else jnp.ones((), tau.dtype)
    if rescales:
        table = (
            _on_surfaces(propagator, table_tau, dim)
            if space is None
            else length_tables_by_time(propagator, space, tau.dtype)
        )
        return clock, table, table_tau, table[0].real
    if len(taus) == 1:
        one = (
            _on_surfaces(propagator, taus[0], dim)
            if space is None
            else length_table(propagator, taus[0], space)
        )
        tables = one[None]
    else:
        tables = lax.map(lambda each: length_table(propagator, each, space), taus)
    return clock, (tables * factors[:, None]).ravel(), table_tau, tables[:, 0].real.sum()


def _on_surfaces(propagator: Propagator, tau: Array, dim: int) -> Array:
    if is_built_in(propagator, gaussian):  # a step in the tangent plane knows no curvature
        return length_table(propagator, tau, LocalModel(jnp.zeros_like(tau), dim))
    return length_tables_by_curvature(propagator, tau)
