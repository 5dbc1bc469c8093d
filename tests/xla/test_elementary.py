import jax
import jax.numpy as jnp
import numpy as np

from spherejax._xla import elementary
from spherejax._xla.scalarise import scalarised


def test_polynomial_functions_match_numpy(dtype):
    rng, eps = np.random.default_rng(0), np.finfo(dtype).eps
    angle = np.r_[rng.uniform(-np.pi, np.pi, 2000), 0, np.pi, -np.pi].astype(dtype)
    sine, cosine = jax.jit(elementary.half_turn_sincos)(angle)
    np.testing.assert_allclose(sine, np.sin(angle.astype(float)), atol=4 * eps)
    np.testing.assert_allclose(cosine, np.cos(angle.astype(float)), atol=6 * eps)
    y, x = (rng.normal(size=(2, 2000)) * 10.0 ** rng.uniform(-8, 8, (2, 2000))).astype(dtype)
    angles = jax.jit(elementary.arctan2)(y, x)
    np.testing.assert_allclose(angles, np.arctan2(y.astype(float), x), rtol=4 * eps)


def assert_within_ulps(found, expected, count):
    found, expected = np.asarray(found), np.asarray(expected)
    limits = np.finfo(expected.dtype)
    np.testing.assert_allclose(found, expected, count * limits.eps, 4 * limits.tiny, strict=True)
    assert (np.signbit(found) == np.signbit(expected))[~np.isnan(expected)].all()


def extremes(dtype):
    limits = np.finfo(dtype)
    sizes = [
        0,
        limits.tiny,
        1.5 * limits.tiny,
        1e-20,
        1,
        1e20,
        limits.max / 1.5,
        limits.max,
        np.inf,
    ]
    return np.r_[sizes, np.negative(sizes), np.nan].astype(dtype)


def test_a_users_sine_and_cosine_are_jaxs_for_any_argument(dtype):
    rng = np.random.default_rng(0)
    quadrants = np.r_[np.arange(-3000, 3000), np.round(10 ** rng.uniform(3, 9, 3000))]
    zeros = (quadrants * np.pi / 2).astype(dtype)
    spread = rng.normal(size=9000) * 10 ** rng.uniform(-10, 12, 9000)
    x = np.r_[zeros, np.nextafter(zeros, 0), rng.uniform(-7, 7, 9000), spread, extremes(dtype)]
    x = x.astype(dtype)

    def both(x):
        return jnp.sin(x), jnp.cos(x)

    def with_slopes(function):
        return jax.jit(lambda x: jax.jvp(function, (x,), (jnp.ones_like(x),)))

    fast = with_slopes(scalarised(both, len(x)))
    found = np.asarray(fast(x))
    assert_within_ulps(found, with_slopes(both)(x), 3)
    # An entry does not depend on whether another is large.
    small = abs(x) < 100
    np.testing.assert_array_equal(
        np.asarray(fast(np.where(small, x, 0)))[..., small], found[..., small]
    )


def test_a_users_arctan2_is_jaxs_for_any_arguments(dtype):
    rng = np.random.default_rng(0)
    spread = rng.normal(size=(2, 9000)) * 10 ** (rng.uniform(-8, 8, (2, 9000)) * rng.random(9000))
    corners = np.reshape(np.meshgrid(extremes(dtype), extremes(dtype)), (2, -1))
    y, x = np.c_[spread, corners].astype(dtype)
    assert_within_ulps(jax.jit(scalarised(jnp.arctan2, len(x)))(y, x), np.arctan2(y, x), 4)
