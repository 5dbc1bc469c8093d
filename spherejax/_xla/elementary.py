"""Elementary functions as polynomials, for the library's own formulas.

On CPU, XLA evaluates sin, cos, atan2 and complex functions one element at a time, and that also
stops it from vectorising whatever is fused with them. These versions are plain arithmetic. Each is
right to rounding on the domain that it states; `trigonometry.py` has those for any argument.
"""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import Chebyshev, Polynomial

from spherejax._xla.settings import with_own_settings
from spherejax._xla.switch import Trick, is_on


def is_single(x: Array) -> bool:
    return x.dtype in (jnp.float32, jnp.complex64)


def horner(coefficients: Sequence[float | Array], x: Array) -> Array:
    """Σ coefficients[k]·x^k."""
    total = coefficients[-1] * x + coefficients[-2]
    for coefficient in reversed(coefficients[:-2]):
        total = total * x + coefficient
    return total


def half_turn_sincos(x: Array) -> tuple[Array, Array]:
    """sin and cos for |x| ≤ π, from Taylor series at the half angle."""
    if not is_on(Trick.ELEMENTARY):
        return jnp.sin(x), jnp.cos(x)
    terms = range(7 if is_single(x) else 11)
    half = 0.5 * x
    square = half * half
    sine = half * horner([(-1) ** k / math.factorial(2 * k + 1) for k in terms], square)
    cosine = horner([(-1) ** k / math.factorial(2 * k) for k in terms], square)
    return 2 * sine * cosine, 1 - 2 * sine * sine


def sincos(x: Array) -> tuple[Array, Array]:
    """sin and cos of any angle, to the rounding of the angle."""
    if not is_on(Trick.ELEMENTARY):
        return jnp.sin(x), jnp.cos(x)
    return half_turn_sincos(x - math.tau * jnp.round(x * (1 / math.tau)))


@jax.custom_jvp
def arctan2(y: Array, x: Array) -> Array:
    """The angle of a finite (x, y) in [−π, π]. The sign of a zero is ignored."""
    if not is_on(Trick.ELEMENTARY):
        return jnp.arctan2(y, x)
    low, high = jnp.minimum(abs(x), abs(y)), jnp.maximum(abs(x), abs(y))
    # Turning by π/4 brings the ratio below tan(π/8), where the Taylor series is short.
    turned = low > math.tan(math.pi / 8) * high
    ratio = jnp.where(turned, low - high, low) / jnp.where(high == 0, 1, high + turned * low)
    terms = range(9 if is_single(x) else 20)
    angle = ratio * horner([(-1) ** k / (2 * k + 1) for k in terms], ratio * ratio)
    angle = jnp.where(turned, angle + math.pi / 4, angle)
    angle = jnp.where(abs(y) > abs(x), math.pi / 2 - angle, angle)
    angle = jnp.where(x < 0, math.pi - angle, angle)
    return jnp.where(y < 0, -angle, angle)


@arctan2.defjvp
@with_own_settings
def _arctan2_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    (y, x), (dy, dx) = primals, tangents
    return arctan2(y, x), (x * dy - y * dx) / (x * x + y * y)


@jax.custom_jvp
def complex_sqrt(z: Array) -> Array:
    """The principal root of a non-zero z, with both parts accurate however unequal they are."""
    if not is_on(Trick.ELEMENTARY):
        return jnp.sqrt(z)
    large = jnp.sqrt(0.5 * (jnp.sqrt(z.real**2 + z.imag**2) + abs(z.real)))
    small = 0.5 * abs(z.imag) / large
    imag = jnp.where(z.real > 0, small, large)
    return lax.complex(jnp.where(z.real > 0, large, small), jnp.where(z.imag < 0, -imag, imag))


@jax.custom_jvp
def complex_log(z: Array) -> Array:
    """The principal logarithm, for z whose squared modulus is in range."""
    if not is_on(Trick.ELEMENTARY):
        return jnp.log(z)
    return lax.complex(0.5 * jnp.log(z.real**2 + z.imag**2), arctan2(z.imag, z.real))


@jax.custom_jvp
def complex_exp(z: Array) -> Array:
    if not is_on(Trick.ELEMENTARY):
        return jnp.exp(z)
    sine, cosine = sincos(z.imag)
    modulus = jnp.exp(z.real)
    return lax.complex(modulus * cosine, modulus * sine)


@jax.custom_jvp
def one_minus_decay(z: Array) -> Array:
    """1 − exp(−z) for Re z ≥ 0, without cancellation near z = 0."""
    if not is_on(Trick.ELEMENTARY):
        return -jnp.expm1(-z)
    sine, cosine = sincos(0.5 * z.imag)
    lost = -jnp.expm1(-z.real)
    twice_left = 2 * (1 - lost) * sine
    return lax.complex(lost + twice_left * sine, twice_left * cosine)


@jax.custom_jvp
def complex_ratio(w: Array, z: Array) -> Array:
    """w/z, for z whose squared modulus is in range."""
    if not is_on(Trick.ELEMENTARY):
        return w / z
    scaled, square = w * jnp.conj(z), z.real**2 + z.imag**2
    return lax.complex(scaled.real / square, scaled.imag / square)


complex_ratio.defjvps(
    with_own_settings(lambda dw, ratio, w, z: dw / z),
    with_own_settings(lambda dz, ratio, w, z: -dz * (ratio / z)),
)
complex_sqrt.defjvps(lambda dz, root, z: 0.5 * dz / root)
complex_log.defjvps(lambda dz, log, z: dz / z)
complex_exp.defjvps(lambda dz, power, z: dz * power)
one_minus_decay.defjvps(lambda dz, value, z: dz * (1 - value))


def arctan_to_one(x: Array) -> Array:
    """arctan for x from 0 to 1 in float32, as one polynomial that needs no branch."""
    if not is_on(Trick.ELEMENTARY):
        return jnp.arctan(x)
    return x * horner(_ARCTAN_OVER_X, x * x)


_ARCTAN_OVER_X: Any = (
    Chebyshev.interpolate(lambda s: np.arctan(s**0.5) / s**0.5, 9, (0, 1))
    .convert(kind=Polynomial)
    .coef.tolist()
)
