import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import spherejax as sj

from support import UNCHECKED, standard_errors, tolerance

pytestmark = pytest.mark.usefixtures("mostly_unoptimised")
KEY, SPACE = jax.random.key(0), sj.Angles(3)
X = np.array([3.0, -1.0, 0.2])


def images(turn, tau):
    """The log density and the score on each circle, as sums over 81 images."""
    far = turn[..., None] + 2 * np.pi * np.arange(-40, 41)
    logs = stats.norm.logpdf(far, scale=np.sqrt(tau)[..., None])
    slope = -(special.softmax(logs, -1) * far).sum(-1) / tau
    return special.logsumexp(logs, -1), slope


def test_the_kernel_and_its_score_are_those_of_wrapped_normals(dtype):
    y = np.random.default_rng(0).uniform(-9, 9, (40, 3)).astype(dtype)
    tau = np.geomspace(1e-3, 40, 40).astype(dtype)
    y[5] = X
    log_p, slope = images(y - X.astype(dtype).astype(float), tau[:, None].astype(float))
    close = dict.fromkeys(["rtol", "atol"], tolerance(dtype, 2e-4, 1e-9))
    x = X.astype(dtype)
    np.testing.assert_allclose(sj.log_prob(y, x, tau, space=SPACE), log_p.sum(1), **close)
    np.testing.assert_allclose(sj.score(y, x, tau, space=SPACE), slope, **close)


def test_the_hessian_at_the_start():
    hessian = jax.jit(jax.hessian(lambda y: sj.log_prob(y, X, 0.01, space=SPACE)))(np.float32(X))
    np.testing.assert_allclose(hessian, -100 * np.eye(3), rtol=1e-4)


@pytest.mark.optimised
def test_angles_come_back_in_range(dtype):
    edge = np.array([np.pi, -np.pi, 3 * np.pi, 1e-30, 1e4, np.nextafter(-np.pi, -4)], dtype)
    wrapped = np.asarray(sj.Angles(6).project(edge), float)
    assert (wrapped >= -np.pi).all() and (wrapped < np.pi).all() and wrapped[3] == edge[3]
    np.testing.assert_allclose(np.exp(1j * wrapped), np.exp(1j * edge.astype(float)), atol=2e-3)


@pytest.mark.parametrize("dim", [1, 3, pytest.param(12, marks=pytest.mark.slow)])
def test_draws_and_single_steps_are_exact(dim):
    space, start = sj.Angles(dim), np.full(dim, 3.0)
    run = sj.simulate(KEY, start, 2.0, space=space, n_walkers=50_000)
    assert run.n_steps == 1
    for points in run.positions, sj.sample(KEY, start, np.full(50_000, 2.0), space=space):
        turn = np.asarray(points) - 3
        assert np.abs(points).max() < np.pi
        assert standard_errors(np.cos(turn), np.exp(-1)).max() < 4
        assert standard_errors(np.cos(turn[:, 0] + turn[:, -1]), np.exp(-4 if dim == 1 else -2)) < 4
    assert standard_errors(np.cos(sj.sample_uniform(KEY, 50_000, space=space)), 0).max() < 4


@pytest.mark.slow
def test_forces_and_targets_across_the_seam(tmp_path):
    options = {"space": sj.Angles(2), "n_walkers": 20_000, "checkpoint": tmp_path / "walk.npz"}
    run = sj.simulate(KEY, [0, 0], 12.0, potential=lambda x: 2 * jnp.cos(x[0]), **options)
    assert standard_errors(np.cos(run.positions[:, 0]), -special.i1(2) / special.i0(2)) < 4
    # The way out of an interval of half-width w takes w² from its middle.
    circle, cap = {"space": sj.Angles(1), "n_walkers": 20_000}, sj.Cap([0.5], 1.0)
    hits = sj.first_passage(KEY, [0.5 - np.pi], cap, **circle)
    assert standard_errors(hits.times, (np.pi - 1) ** 2) < 4
    held = sj.simulate(KEY, [3.0], 20.0, 40, reflect=cap, **circle, **UNCHECKED).positions
    assert standard_errors(np.cos(held - 0.5), -np.sin(1) / (np.pi - 1)) < 4


@pytest.mark.parametrize(
    "call",
    [
        lambda: sj.log_kernel(1, 1, space=SPACE),
        lambda: sj.radial_quantile(0.5, 1, space=SPACE),
        lambda: sj.observers.legendre(1, space=SPACE),
        lambda: sj.fit.exponent(1.0, space=SPACE),
        lambda: sj.propagators.exact(1, 1, SPACE),
        lambda: sj.log_prob(X, X, 1, space=SPACE, propagator=sj.propagators.hke),
    ],
)
def test_functions_of_a_distance_say_that_they_do_not_apply(call):
    with pytest.raises(TypeError, match="distance alone, which does not apply"):
        call()


def test_it_can_be_pickled():
    assert pickle.loads(pickle.dumps(SPACE)) == SPACE
