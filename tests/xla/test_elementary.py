import jax
import numpy as np

from spherejax._xla import elementary


def test_polynomial_functions_match_numpy(dtype):
    rng, eps = np.random.default_rng(0), np.finfo(dtype).eps
    angle = np.r_[rng.uniform(-np.pi, np.pi, 2000), 0, np.pi, -np.pi].astype(dtype)
    sine, cosine = jax.jit(elementary.half_turn_sincos)(angle)
    np.testing.assert_allclose(sine, np.sin(angle.astype(float)), atol=4 * eps)
    np.testing.assert_allclose(cosine, np.cos(angle.astype(float)), atol=6 * eps)
    y, x = (rng.normal(size=(2, 2000)) * 10.0 ** rng.uniform(-8, 8, (2, 2000))).astype(dtype)
    angles = jax.jit(elementary.arctan2)(y, x)
    np.testing.assert_allclose(angles, np.arctan2(y.astype(float), x), rtol=4 * eps)
