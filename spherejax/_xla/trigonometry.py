"""sin, cos and atan2 for any argument, which the scalariser puts in place of JAX's.

On CPU, XLA calls the C library for each element, and vectorises nothing that is fused with the
call. These agree with JAX's to a few units in the last place, also for huge arguments, near a zero
of the function, and for signed zeros, infinities and NaN. They take float32 or float64.
"""

import math
from fractions import Fraction
from functools import cache

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from spherejax._xla import elementary
from spherejax._xla.elementary import horner, is_single
from spherejax._xla.platforms import by_platform
from spherejax._xla.settings import with_own_settings

_HALF_PI = Fraction("1.570796326794896619231321691639751442098584699687552910487472296")


@jax.custom_jvp
@jax.jit
def sin_and_cos(x: Array) -> tuple[Array, Array]:
    return by_platform(x, cpu=_on_cpu, other=lambda x: (lax.sin(x), lax.cos(x)))


@sin_and_cos.defjvp
@with_own_settings
def _sin_and_cos_jvp(
    primals: tuple[Array], tangents: tuple[Array]
) -> tuple[tuple[Array, Array], tuple[Array, Array]]:
    sine, cosine = sin_and_cos(*primals)
    return (sine, cosine), (tangents[0] * cosine, -(tangents[0] * sine))


def _on_cpu(x: Array) -> tuple[Array, Array]:
    """Polynomials, and JAX's functions for the entries that are too large for their reduction."""
    largest, parts = _reduction(x.dtype)
    quadrants = jnp.round(x * (2 / math.pi))
    rest = x
    for part in parts:
        rest = rest - quadrants * part
    rest = jnp.where(quadrants == 0, x, rest)  # which keeps the sign of a zero
    square, terms = rest * rest, range(5 if is_single(x) else 9)
    odd = rest * horner([(-1) ** k / math.factorial(2 * k + 1) for k in terms], square)
    even = horner([(-1) ** k / math.factorial(2 * k) for k in range(len(terms) + 1)], square)

    def shifted_sine(quadrant: Array) -> Array:
        value = jnp.where(quadrant & 1, even, odd)
        return jnp.where(quadrant & 2, -value, value)

    def with_large_entries(sine: Array, cosine: Array) -> tuple[Array, Array]:
        large = abs(x) > largest
        return jnp.where(large, lax.sin(x), sine), jnp.where(large, lax.cos(x), cosine)

    quadrant = quadrants.astype(jnp.int32)
    both = shifted_sine(quadrant), shifted_sine(quadrant + 1)
    return lax.cond((abs(x) > largest).any(), with_large_entries, lambda *both: both, *both)


@cache
def _reduction(dtype: np.dtype) -> tuple[float, list[float]]:
    """The largest argument for Cody and Waite's reduction, and π/2 as a sum of five floats.

    All but the last fill only half of a mantissa, so their products with a count of quadrants that
    fits the other half are exact.
    """
    bits, rest, parts = (np.finfo(dtype).nmant + 1) // 2, _HALF_PI, []
    for _ in range(4):
        unit = Fraction(2) ** (math.frexp(rest)[1] - bits)
        parts.append(round(rest / unit) * unit)
        rest -= parts[-1]
    return 2.0**bits, [*map(float, parts), float(rest)]


@jax.custom_jvp
@jax.jit
def atan2(y: Array, x: Array) -> Array:
    height, width = abs(y), abs(x)
    larger = jnp.maximum(height, width)

    def in_range(side: Array) -> Array:
        """Scaled so that sums and differences neither overflow nor underflow."""
        side = side * jnp.where(larger > 2.0**64, 0.25, jnp.where(larger < 2.0**-64, 2.0**64, 1))
        return jnp.where(larger == jnp.inf, side == jnp.inf, side)

    angle = elementary.arctan2(in_range(height), in_range(width))
    angle = jnp.where(jnp.signbit(x), math.pi - angle, angle)
    return jnp.where(jnp.signbit(y), -angle, angle)


@atan2.defjvp
@with_own_settings
def _atan2_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    return atan2(*primals), jax.jvp(lax.atan2, primals, tangents)[1]
