import jax
import numpy as np
import pytest

import spherejax as sj

from support import near_points, tolerance

pytestmark = pytest.mark.usefixtures("mostly_unoptimised")
SPACES = sj.Sphere(2), sj.Hyperbolic(2), sj.Rotations()


def metric(space):
    return np.array([np.sign(space.curvature), *[1] * space.dim])


def carried_in_small_steps(x, y, v, signs):
    """Parallel transport by its definition: move a little along the chord, and project."""
    for share in np.linspace(0, 1, 20_001)[1:]:
        at = (1 - share) * x + share * y
        v = v - at * ((signs * at * v).sum(-1) / (signs * at * at).sum(-1))[:, None]
    return v


def quaternion_product(a, b):
    (u, w), (p, s) = ((q[:, :3], q[:, 3:]) for q in (a, b))
    return np.c_[w * p + s * u + np.cross(u, p), w * s - (u * p).sum(1, keepdims=True)]


@pytest.mark.parametrize("space", SPACES, ids=str)
def test_transport_and_to_tangent(space, dtype):
    x, y = (near_points(space, 6, float, seed) for seed in (0, 1))
    signs, raw = metric(space), np.random.default_rng(2).normal(size=x.shape)
    ambient = raw - x * ((signs * x * raw).sum(1) / signs[0])[:, None]
    if isinstance(space, sj.Rotations):
        y *= np.sign((x * y).sum(1, keepdims=True))
    v, expected = ambient, carried_in_small_steps(x, y, ambient, signs)
    if isinstance(space, sj.Rotations):
        v, expected = (
            2 * quaternion_product(q * [-1, -1, -1, 1], w)[:, :3]
            for q, w in ((x, v), (y, expected))
        )
    x, y, raw = (a.astype(dtype) for a in (x, y, raw))
    close = tolerance(dtype, 1e-4, 1e-11)
    np.testing.assert_allclose(space.to_tangent(x, raw), v, atol=close)
    found = space.transport(x, y, v.astype(dtype))
    np.testing.assert_allclose(found, expected, atol=2e-3 * abs(expected).max())
    np.testing.assert_allclose(space.transport(y, x, found), v, atol=30 * close)
    np.testing.assert_allclose(space.transport(x, x, v.astype(dtype)), v, atol=close)


@pytest.mark.optimised
def test_transport_to_the_antipode_keeps_a_tangent_vector():
    x, v = np.float32([0.6, 0, 0.8]), np.float32([0.8, 2, -0.6])
    found = sj.Sphere(2).transport(x, -x, v)
    assert (found @ x, found @ found) == pytest.approx((0, 5), abs=1e-5)


def test_the_poincare_ball(dtype):
    x = near_points(sj.Hyperbolic(3), 5, dtype)
    z = np.asarray(sj.Hyperbolic.to_ball(x))
    room = 1 - (z**2).sum(1)
    in_ball = np.arccosh(1 + 2 * ((z[1:] - z[0]) ** 2).sum(1) / (room[1:] * room[0]))
    np.testing.assert_allclose(sj.Hyperbolic(3).distance(x[0], x[1:]), in_ball, rtol=1e-5)
    np.testing.assert_allclose(sj.Hyperbolic.from_ball(z), x, rtol=tolerance(dtype, 1e-5, 1e-13))
    with pytest.raises(ValueError, match="within the unit ball"):
        sj.Hyperbolic.from_ball([0.8, 0.6])


@pytest.mark.slow
@pytest.mark.parametrize("space", [*SPACES, sj.Angles(2)], ids=str)
def test_the_hessian_of_the_squared_distance_at_zero(space):
    x = np.asarray(space.project(np.float32([0.3, -0.4, 0.5, 0.2][: len(space.origin)])))
    v = space.to_tangent(x, np.float32([1, 2, -1, 0.5][: len(x)]))
    v /= 100 * space.distance(x, space.exp(x, v / 100))
    curve = jax.hessian(lambda t: space.distance(x, space.exp(x, t * v)) ** 2)
    assert space.distance(x, x) == 0 and curve(0.0) == pytest.approx(2, rel=1e-3)


@pytest.mark.optimised
def test_first_derivatives_leave_a_distance_of_zero_and_an_antipode_alone():
    x, sphere = np.float32([0.6, 0.48, 0.64]), sj.Sphere(2)
    assert jax.value_and_grad(sphere.distance)(x, x)[0] == 0
    assert np.isfinite(jax.jacfwd(sphere.distance)(x, -x)).all()


@pytest.mark.slow
def test_a_kernel_of_the_distance_has_the_hessian_of_log_prob_or_nan():
    x, sphere = np.float32([0, 0.6, 0.8]), sj.Sphere(2)
    composed = jax.jit(jax.hessian(lambda y: sj.log_kernel(sphere.distance(x, y), 0.3)))
    direct = jax.jit(jax.hessian(lambda y: sj.log_prob(y, x, 0.3)))
    for y in x, np.float32([1, 0, 0]):
        np.testing.assert_allclose(composed(y), direct(y), atol=1e-3)
    assert direct(x)[0, 0] < -3 and np.isnan(composed(-x)).any()
