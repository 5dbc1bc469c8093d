from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import spherejax as sj
from spherejax.distribution.exact_table import exact_distance

import oracles
from support import near_points, standard_errors, tolerance

pytestmark = pytest.mark.usefixtures("mostly_unoptimised")
KEY, S2, H2, SO3 = jax.random.key(0), sj.Sphere(2), sj.Hyperbolic(2), sj.Rotations()
slow = partial(pytest.param, marks=pytest.mark.slow)


@pytest.mark.parametrize("space", [S2, slow(H2), slow(SO3)], ids=str)
def test_score_is_the_slope_of_the_kernel_along_the_geodesic(space, x64):
    x, y = near_points(space, 40, float), near_points(space, 40, float, 1)
    tau, theta = np.geomspace(1e-3, 5, 40), np.asarray(space.distance(x, y))

    def kernel(theta):
        return np.asarray(sj.log_kernel(theta, tau, space=space))

    np.testing.assert_allclose(sj.log_prob(y, x, tau, space=space), kernel(theta), rtol=1e-11)
    slope = (kernel(theta + 1e-5) - kernel(theta - 1e-5)) / 2e-5
    expected = -(slope / theta)[:, None] * np.asarray(space.log(y, x))
    np.testing.assert_allclose(sj.score(y, x, tau, space=space), expected, rtol=1e-6, atol=1e-8)


@partial(jax.jit, static_argnums=(3, 4))
def expansion(y, x, tau, space, propagator):
    """Gradient and Hessian by plain autodiff, in the coordinates of `exp` at y."""

    def one(y, x, tau):
        def at(v):
            return sj.log_prob(space.exp(y, v), x, tau, space=space, propagator=propagator)

        def twice(v):
            gradient = jax.grad(at)(v)
            return gradient, gradient

        return jax.jacfwd(twice, has_aux=True)(jnp.zeros(3, y.dtype))[::-1]

    return jax.vmap(one)(y, x, tau)


@pytest.mark.parametrize("dtype", [np.float32, slow(np.float64)], indirect=True)
@pytest.mark.slow
def test_derivatives_at_the_start_and_at_the_antipode(dtype):
    x = np.tile(np.array([0.6, 0, 0.8], dtype), (6, 1))
    tau, sign = np.array([1e-10, 0.05, 2] * 2, dtype), np.repeat([1, -1], 3).astype(dtype)
    gradient, hessian = expansion(sign[:, None] * x, x, tau, S2, None)
    assert not np.any(gradient) and np.isfinite(hessian).all()
    for i, theta in (1, 0), (2, 0), (4, np.pi), (5, np.pi):
        here, there = (oracles.sphere_series(2, theta + h, float(tau[i])) for h in (0, 1e-4))
        assert hessian[i, 1, 1] == pytest.approx(2 * (there - here) / 1e-8, rel=1e-4)
    assert hessian[0, 1, 1] == pytest.approx(-1e10, rel=1e-5)
    assert not np.any(sj.score(sign[:, None] * x, x, tau))


@pytest.mark.parametrize(
    ("space", "propagator", "expected"),
    [
        slow(S2, sj.propagators.semiclassical, -2 + 1 / 6),
        slow(
            H2,
            None,
            2 * (oracles.hyperbolic(2, 1e-4, 0.5) - oracles.hyperbolic(2, 2e-4, 0.5)) / -3e-8,
        ),
        slow(SO3, None, -2 + 1 / 12),
    ],
)
def test_hessian_at_the_start_elsewhere(space, propagator, expected, dtype):
    x = np.asarray(space.origin)[None]
    gradient, hessian = expansion(x, x, np.array([0.5], dtype), space, propagator)
    assert not np.any(gradient)
    assert hessian[0, 1, 1] == pytest.approx(expected, rel=1e-4)


@pytest.mark.optimised
def test_a_separation_of_1e_4_survives_float32():
    x = near_points(S2, 6, np.float32)
    y = near_points(S2, 6, float, 1) * 1e-4 + x
    y = (y / np.linalg.norm(y, axis=1, keepdims=True)).astype(np.float32)
    tau = np.full(6, 1e-8, np.float32)
    shift = y.astype(float) - x
    expected = -(shift**2).sum(1) / 2e-8 - np.log(2 * np.pi * 1e-8)
    np.testing.assert_allclose(sj.log_prob(y, x, tau), expected, atol=1e-5)
    np.testing.assert_allclose(sj.score(y, x, tau), -shift / 1e-8, atol=20)


@pytest.mark.slow
def test_hyperbolic_points_are_finite_up_to_their_limit(dtype):
    r = tolerance(dtype, 14.9, 34.9)
    angles = np.r_[0, 1e-6, np.linspace(0.1, np.pi, 38)]
    y = np.c_[np.full(40, np.cosh(r)), np.sinh(r) * np.cos(angles), np.sinh(r) * np.sin(angles)]
    arguments = y.astype(dtype), np.tile(y[0], (40, 1)).astype(dtype), np.ones(40, dtype)
    assert np.isfinite(sj.score(*arguments, space=H2)).all()
    found = sj.log_prob(*arguments, space=H2)
    assert found[-1] == pytest.approx(oracles.hyperbolic(2, 2 * r, 1), rel=1e-5)


def test_semigroup_law(x64):
    heights, weights = np.polynomial.legendre.leggauss(128)
    turns, rings = np.linspace(0, 2 * np.pi, 128, endpoint=False)[:, None], np.sqrt(1 - heights**2)
    z = np.stack(np.broadcast_arrays(rings * np.cos(turns), rings * np.sin(turns), heights), -1)
    x, y = np.array([0.6, 0, 0.8]), np.array([0, -1.0, 0])
    product = np.exp(sj.log_prob(z, x, 0.2)) * np.exp(sj.log_prob(z, y, 0.3))
    integral = (product * weights).sum() * 2 * np.pi / 128
    assert np.log(integral) == pytest.approx(oracles.sphere_series(2, np.pi / 2, 0.5), abs=1e-11)


def moment(space, theta, tau):
    """A function of the distance whose exact mean is 1."""
    if space == SO3:
        return 1 + (1 + 2 * np.cos(theta)) - 3 * np.exp(-tau)
    if space.curvature < 0:
        return np.cosh(theta) * np.exp(-space.dim * tau / 2)
    return 1 + np.cos(theta) - np.exp(-space.dim * tau / 2)


@pytest.mark.parametrize(
    "space",
    [S2, slow(sj.Sphere(3)), slow(sj.Sphere(127)), slow(H2), slow(sj.Hyperbolic(3)), slow(SO3)],
    ids=str,
)
def test_draws_follow_the_exact_law(space):
    taus = np.array([1e-6, 0.03, 0.9, 3.0], np.float32) / space.dim
    x = near_points(space, 1, np.float32)[0]
    y = np.asarray(sj.sample(KEY, np.tile(x, (20_000, 1, 1)), taus, space=space))
    theta = np.asarray(space.distance(x, y))
    assert y.dtype == np.float32
    assert (standard_errors(moment(space, theta.astype(float), taus.astype(float)), 1) < 4).all()
    ranks, wrong = (np.asarray(sj.radial_cdf(theta, k * taus, space=space)) for k in (1, 1.1))
    assert (stats.kstest(ranks, "uniform").pvalue > 1e-3).all()
    assert (stats.kstest(wrong[:, :3], "uniform").pvalue < 1e-3).all()
    steps = np.asarray(space.log(x, y[:, 2]))
    assert standard_errors(steps, 0).max() < 4.5


@pytest.mark.parametrize(
    "space", [S2, slow(sj.Sphere(2047)), slow(sj.Hyperbolic(64)), slow(SO3)], ids=str
)
def test_the_table_of_draws_is_within_2e_6_at_every_tau(space, x64):
    tau, scores = np.geomspace(1e-16, 100, 97)[:, None], np.linspace(-6, 6, 53)
    theta = jax.jit(exact_distance)(*np.broadcast_arrays(scores, tau), space)
    cdf = np.asarray(sj.radial_cdf(theta, tau, space=space))
    np.testing.assert_allclose(cdf - stats.norm.cdf(scores), 0, atol=2e-6)
    np.testing.assert_allclose([cdf[:, 0], 1 - cdf[:, -1]], stats.norm.cdf(-6), rtol=0.05)


def test_gradients_of_draws_are_unbiased():
    def height(key, numbers):
        x = jnp.stack([jnp.sin(numbers[1]), 0, jnp.cos(numbers[1])])
        return sj.sample(key, x, numbers[0])[2]

    each = jax.jit(jax.vmap(jax.grad(height, 1), (0, None)))
    gradients = each(jax.random.split(KEY, 50_000), np.array([0.7, 1.0], np.float32))
    expected = -np.exp(-0.7) * np.array([np.cos(1), np.sin(1)])
    assert (standard_errors(gradients, expected) < 4).all()
    assert (standard_errors(gradients, 1.1 * expected) > 4).all()


def test_draws_from_another_propagator():
    x = np.tile(np.float32([0, 0, 1]), (20_000, 1))
    y = np.asarray(sj.sample(KEY, x, 0.5, propagator=sj.propagators.projected))
    radii = np.hypot(y[:, 0], y[:, 1]) / y[:, 2]
    assert stats.kstest(radii, stats.rayleigh(scale=0.5**0.5).cdf).pvalue > 1e-3


@pytest.mark.optimised
def test_zero_time_legacy_keys_and_lists():
    x = near_points(S2, 3, np.float32)
    y = np.asarray(sj.sample(jax.random.PRNGKey(1), x.tolist(), [0, 1, 0]))
    assert (y[::2] == x[::2]).all() and (y[1] != x[1]).all()


def test_a_bad_traced_time_gives_a_draw_of_nan():
    x = near_points(S2, 3, np.float32)
    traced = jax.jit(sj.sample)(KEY, x, np.array([1, -1, np.nan]))
    assert np.isnan(traced).any(1).tolist() == [False, True, True]


def test_uniform_points():
    points = np.asarray(sj.sample_uniform(KEY, 20_000))
    assert (stats.kstest(points, stats.uniform(-1, 2).cdf).pvalue > 1e-3).all()


@pytest.mark.slow
def test_a_draw_past_the_limit_of_hyperbolic_space_is_refused():
    with pytest.raises(ValueError, match="further than 15"):
        sj.sample(KEY, H2.origin, 60.0, space=H2)


def test_bad_input():
    with pytest.raises(TypeError, match=r"jax\.random\.key"):
        sj.sample(0, S2.origin, 1)
    with pytest.raises(ValueError, match="zero vector"):
        sj.log_prob([0, 0, 0], S2.origin, 1)
    with pytest.raises(TypeError, match="no closed-form kernel"):
        sj.score([3, 0, 0], [3, 0, 0], 1, space=sj.surfaces.torus(2, 1))


@pytest.mark.slow
def test_the_gradient_of_a_mapped_directional_derivative():
    """Implicit score matching differentiates in this order, with a τ for each entry."""
    y, taus = near_points(sj.Sphere(2), 4, np.float32), np.float32([0.1, 0.2, 0.5, 3])

    def slope(scale, y, tau):
        return jax.jvp(lambda at: sj.log_prob(at, [0, 0, 1], scale * tau), (y,), (y[..., ::-1],))[1]

    total = jax.jit(lambda scale: jax.vmap(slope, (None, 0, 0))(scale, y, taus).sum())
    assert jax.grad(total)(1.0) == pytest.approx(float(total(1.01) - total(0.99)) / 0.02, rel=2e-3)
