"""The likelihood of a score model, against mixtures of kernels, quadrature and differences."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import spherejax as sj

from support import compilations, near_points

pytestmark = pytest.mark.usefixtures("mostly_unoptimised")
slow = pytest.mark.slow
SPHERE, POLE = sj.Sphere(2), np.float32([0, 0, 1])
X = near_points(SPHERE, 6, np.float32)
WEIGHTS = np.random.default_rng(0).normal(size=(2, 3, 3))


def mixture(space, centres):
    """The log density and the exact score of an equal mixture of kernels."""

    def log_density(y, tau):
        terms = sj.log_prob(y[..., None, :], centres, jnp.asarray(tau)[..., None], space=space)
        return jax.nn.logsumexp(terms, -1, b=1 / len(centres))

    def score(y, tau):
        shares = jax.nn.softmax(sj.log_prob(y, centres, tau, space=space))
        return shares @ sj.score(y, centres, tau, space=space)

    return log_density, score


def tilt(size):
    """The exact score of the density (1 + size·z·exp(−τ))/4π, before it is made tangent."""
    return lambda y, tau: jnp.array([0, 0, size]) / (jnp.exp(tau) + size * y[2])


def tilted(x, size, tau=0):
    return np.log((1 + size * np.asarray(x, float)[..., 2] * np.exp(-tau)) / (4 * np.pi))


def network(weights, activation=jnp.tanh):
    """It is no gradient: it has a curl."""
    return lambda y, tau: weights[1] @ activation(weights[0] @ y + tau) * jnp.exp(-tau)


@pytest.mark.parametrize(
    "space",
    [
        sj.Angles(2),
        *(pytest.param(s, marks=slow) for s in (SPHERE, sj.Rotations(), sj.Hyperbolic(3))),
    ],
    ids=str,
)
def test_an_exact_score_gives_the_density_of_a_mixture(space):
    centres = np.asarray(space.project(np.random.default_rng(1).normal(size=(2, space._width))))
    log_density, score = mixture(space, centres)
    tau = np.float32([[1e-8], [1e-4], [0.1], [1]])
    x = sj.sample(jax.random.key(0), centres, tau, space=space)
    end, prior = (2.0, lambda y: log_density(y, 2.0)) if space.curvature < 0 else (24.0, None)
    found = sj.flow_log_prob(x, score, tau, end, space=space, prior=prior)
    misses = abs(found - log_density(x, tau))
    assert found.dtype == np.float32 and misses[0].max() < 1e-2 and misses[1:].max() < 1e-3


@slow
def test_the_hyperbolic_prior_is_the_kernel_from_the_origin(x64):
    space = sj.Hyperbolic(3)
    x, origin = near_points(space, 4, np.float64), space.origin
    found = sj.flow_log_prob(
        x, lambda y, t: sj.score(y, origin, t, space=space), 0.3, 2, space=space
    )
    np.testing.assert_allclose(found, sj.log_prob(x, origin, 0.3, space=space), atol=1e-3, rtol=0)


@slow
def test_a_separatrix_is_right_or_says_that_it_is_too_stiff():
    circle = sj.Angles(1)
    log_density, score = mixture(circle, np.float32([[-1], [1]]))
    x = np.float32([[0], [1e-6], [1e-3], [np.pi], [3.1]])
    found = sj.flow_log_prob(x, score, 2e-3, 24, space=circle)
    np.testing.assert_allclose(found, log_density(x, 2e-3), atol=3e-3, rtol=0)
    with pytest.warns(UserWarning, match="5 of 5 entries.*max_steps"):
        assert np.isnan(sj.flow_log_prob(x, score, 1e-6, 24, space=circle)).all()


def test_the_tolerance_is_met_in_chunks_from_time_0(dtype):
    x = near_points(SPHERE, 515, dtype).reshape(5, 103, 3)
    for tolerance in (1e-2, 1e-4) if dtype is np.float32 else (1e-6, 1e-10):
        found = sj.flow_log_prob(x, tilt(0.9), 0, 40, tolerance=tolerance)
        np.testing.assert_allclose(found, tilted(x, 0.9), atol=tolerance, rtol=0)
    assert compilations(lambda: sj.flow_log_prob(x, tilt(0.5), 0.1, 30, tolerance=0.01)) == 0


@slow
def test_a_model_with_a_curl_integrates_to_one():
    z, weights = np.polynomial.legendre.leggauss(32)
    turn, ring = np.arange(64)[:, None] * np.pi / 32, np.sqrt(1 - z**2)
    x = np.stack(np.broadcast_arrays(ring * np.cos(turn), ring * np.sin(turn), z), -1)
    density = np.exp(sj.flow_log_prob(x, network(WEIGHTS), 0, 10))
    assert density.max() > 2 * density.min()
    assert (density * weights).sum() * np.pi / 32 == pytest.approx(1, abs=1e-4)


@slow
def test_an_event_has_one_joint_density():
    """Each angle is tilted towards its neighbour, so the points of the event interact."""

    def log_density(y, tau):
        coupling = jnp.cos(y[..., 1:, 0] - y[..., :-1, 0]).mean(-1)
        return jnp.log1p(0.9 * jnp.exp(-tau) * coupling) - 18 * np.log(2 * np.pi)

    x = np.random.default_rng(0).normal(size=(3, 9, 2))
    found = sj.flow_log_prob(x, jax.grad(log_density), 0, 16, space=sj.Angles(2), event_axes=1)
    np.testing.assert_allclose(found, log_density(x, 0.0), atol=1e-3, rtol=0)


@slow
def test_derivatives_match_finite_differences(x64):
    def total(x, weights, tau_min, tau_max, lean):
        more = {"prior": lambda y: lean * y[0], "tolerance": 1e-8}
        values = sj.flow_log_prob(SPHERE.project(x), network(weights), tau_min, tau_max, **more)
        return values @ np.arange(1.0, 7)

    at = [jnp.asarray(a, float) for a in (X, WEIGHTS, 0.1, 1.0, 0.3)]
    gradients, value = jax.jit(jax.grad(total, range(5)))(*at), jax.jit(total)
    for i, gradient in enumerate(gradients):
        way = np.random.default_rng(i).normal(size=gradient.shape)
        up, down = (value(*at[:i], at[i] + h * way, *at[i + 1 :]) for h in (1e-4, -1e-4))
        np.testing.assert_allclose((gradient * way).sum(), (up - down) / 2e-4, rtol=1e-4)


@slow
def test_the_gradient_of_a_relu_network_is_refused():
    def total(weights):
        return sj.flow_log_prob(X, network(weights, jax.nn.relu), 0, 12).sum()

    with pytest.warns(UserWarning, match="divergence of score jumps"):
        value, gradient = jax.value_and_grad(total)(jnp.asarray(WEIGHTS))
    assert np.isfinite(value) and np.isnan(gradient).all()


def test_failures_warn_and_stay_in_their_entries():
    x = np.stack([POLE, -POLE])

    def solve(size, tau_max=20, **more):
        return sj.flow_log_prob(x, tilt(size), 0, tau_max, **more)

    with pytest.warns(UserWarning, match="1 of 2 entries.*singular"):
        np.testing.assert_allclose(solve(1.0), [tilted(POLE, 1), np.nan], atol=1e-3)
    with pytest.warns(UserWarning, match="far from the prior"):
        assert np.isfinite(solve(0.9, 0.5)).all()
    with pytest.warns(UserWarning, match="differ by up to 0.04"):  # 0.9·exp(−3) at the equator
        sj.flow_log_prob([1, 0, 0], lambda y, t: np.float32([0, 0, 0.9]) * jnp.exp(-t), 2.9, 3.0)
    with pytest.warns(UserWarning, match="1 of 2 entries.*rounding in float32"):
        solve(0.9999, tolerance=1e-5)


@pytest.mark.parametrize(
    ("change", "error", "words"),
    [
        ({"tau_min": 9}, ValueError, "at most tau_max"),
        ({"tau_min": -1}, ValueError, "tau_min"),
        ({"x": 2 * X}, ValueError, "not on"),
        ({"tolerance": 1e-7}, ValueError, "float64"),
        ({"event_axes": 2}, ValueError, "event_axes"),
        ({"score": lambda y, tau: y[:2]}, ValueError, r"shape \(3,\)"),
        ({"score": 1.0}, TypeError, "score must be a function"),
        ({"prior": lambda y: y}, ValueError, "one log density"),
        ({"space": sj.surfaces.torus(2, 1)}, TypeError, "space must be"),
    ],
)
def test_bad_arguments_are_refused(change, error, words):
    with pytest.raises(error, match=words):
        sj.flow_log_prob(**{"x": X, "score": tilt(0.5), "tau_min": 0, "tau_max": 8} | change)


def test_a_score_that_stops_the_gradient_in_its_point_is_refused():
    def score(y, tau):
        return jnp.array([0, 0, 0.9]) / (jnp.exp(tau) + 0.9 * jax.lax.stop_gradient(y[2]))

    with pytest.warns(UserWarning, match="stop_gradient"):
        assert np.isnan(sj.flow_log_prob([0.6, 0, -0.8], score, 0, 16))
