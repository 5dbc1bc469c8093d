import importlib
import sys

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
from numpyro.distributions import LogNormal, biject_to
from numpyro.infer import MCMC, NUTS

import spherejax as sj
from spherejax.numpyro import HeatKernel

from oracles import sphere_series
from support import standard_errors

pytestmark = pytest.mark.usefixtures("mostly_unoptimised")
SPACES = [sj.Sphere(2), sj.Hyperbolic(2), sj.Rotations()]
NORTH = np.array([0.0, 0, 1], np.float32)


def test_log_prob_is_the_heat_kernel(dtype):
    law = HeatKernel(NORTH.astype(dtype), [0.2, 1.5])
    log_prob = law.log_prob(np.array([np.sin(1), 0, np.cos(1)], dtype))
    assert log_prob.dtype == dtype
    np.testing.assert_allclose(log_prob, [sphere_series(2, 1, t) for t in (0.2, 1.5)], rtol=1e-5)


def test_the_propagator_is_used():
    law = HeatKernel(NORTH, 0.5, propagator=sj.propagators.gaussian)
    at_pole, at_equator = law.log_prob(np.array([NORTH, [1, 0, 0]], np.float32))
    assert at_pole - at_equator == pytest.approx((np.pi / 2) ** 2 - np.log(np.pi / 2), rel=1e-5)


def test_draws_are_reparameterised():
    def heights(tau):
        return HeatKernel(NORTH, tau).rsample(jax.random.key(0), (20_000,))[:, 2]

    height, rate = jax.jvp(heights, [0.7], [1.0])
    assert standard_errors(height, np.exp(-0.7)) < 4 < standard_errors(height, np.exp(-0.75))
    assert standard_errors(rate, -np.exp(-0.7)) < 4


def test_shapes_and_pytrees():
    space, width = sj.Sphere(2), 3
    law = HeatKernel(np.tile(space.origin, (2, 1, 1)), [0.1, 0.2, 0.3], space=space)
    assert (law.batch_shape, law.event_shape) == ((2, 3), (width,))
    draws = jax.eval_shape(lambda d: d.expand((4, 2, 3)).sample(jax.random.key(0), (5,)), law)
    assert draws.shape == (5, 4, 2, 3, width)
    assert jax.eval_shape(lambda d, x: d.log_prob(x), law, draws).shape == (5, 4, 2, 3)
    passed = jax.jit(lambda d: d)(law)
    assert (passed.space, passed.support, len(jax.tree.leaves(law))) == (space, law.support, 2)
    stacked = jax.vmap(lambda tau: HeatKernel(space.origin, tau, space=space))(jnp.ones(6))
    assert jax.eval_shape(lambda d: d.sample(jax.random.key(0)), stacked).shape == (6, width)


@pytest.mark.parametrize("space", SPACES, ids=str)
def test_support_and_its_transform(space):
    support = HeatKernel(space.origin, 1.0, space=space).support
    transform = biject_to(support)
    shape = transform.inverse_shape((5, len(space.origin)))
    points = transform(np.random.default_rng(0).normal(size=shape).astype(np.float32))
    assert points.shape == transform.forward_shape(shape)
    assert support(points).all() and not support(1.1 * points).any()
    assert support(-points).all() == (space.curvature > 0)
    assert support(support.feasible_like(points)).all()
    np.testing.assert_allclose(transform(transform.inv(points)), points, rtol=1e-4, atol=1e-5)


@pytest.mark.parametrize(
    ("space", "radius", "volume"),
    [
        (sj.Sphere(2), 6, 4 * np.pi),
        (sj.Rotations(), 6, 8 * np.pi**2),
        (sj.Hyperbolic(3), 2, np.pi * (np.sinh(4) - 4)),
    ],
    ids=str,
)
def test_the_jacobian_integrates_to_the_volume(space, radius, volume):
    transform = biject_to(HeatKernel(space.origin, 1.0, space=space).support)
    (size,) = transform.inverse_shape(space.origin.shape)
    r = (np.arange(1000) + 0.5) * radius / 1000
    x = jnp.asarray(r[:, None] * np.eye(size)[0])
    shells = {3: 4 * np.pi, 4: 2 * np.pi**2}[size] * r ** (size - 1) * radius / 1000
    assert np.exp(transform.log_abs_det_jacobian(x, None)) @ shells == pytest.approx(volume, 1e-4)


def test_bad_arguments_are_named():
    with pytest.raises(ValueError, match="loc holds"):
        HeatKernel(2 * NORTH, 0.1)
    with pytest.raises(ValueError, match="tau must be"):
        HeatKernel(NORTH, -1)
    with pytest.warns(UserWarning, match="Out-of-support"):
        assert HeatKernel(NORTH, [0.2, 1.5], validate_args=True).log_prob(2 * NORTH)[0] == -np.inf


def test_a_missing_extra_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "numpyro", None)
    monkeypatch.delitem(sys.modules, "spherejax.numpyro")
    with pytest.raises(ImportError, match=r"\.\[numpyro\]"):
        importlib.import_module("spherejax.numpyro")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("space", "centre"),
    list(zip(SPACES, [[0, 0, -1], [3, 2, -2], [0.6, 0, 0.8, 0]], strict=True)),
    ids=map(str, SPACES),
)
def test_nuts_recovers_the_centre_and_tau(space, centre):
    count, truth = 150, 0.3
    data = HeatKernel(centre, truth, space=space).sample(jax.random.key(0), (count,))

    def model():
        loc = numpyro.sample("loc", HeatKernel(space.origin, 4.0, space=space))
        tau = numpyro.sample("tau", LogNormal(0, 2))
        with numpyro.plate("points", count):
            numpyro.sample("data", HeatKernel(loc, tau, space=space), obs=data)

    mcmc = MCMC(NUTS(model), num_warmup=200, num_samples=300, progress_bar=False)
    mcmc.run(jax.random.key(1))
    loc, tau = (mcmc.get_samples()[name] for name in ("loc", "tau"))
    assert abs(tau.mean() - truth) < 3 * tau.std()
    assert tau.std() == pytest.approx(truth * np.sqrt(2 / (space.dim * count)), rel=0.35)
    assert space.distance(loc, centre).mean() < 4 * np.sqrt(truth / count)
    assert mcmc.get_extra_fields()["diverging"].sum() == 0


def test_a_mixture_of_kernels():
    centres, weights = np.float32([[0, 0, 1], [1, 0, 0]]), np.float32([0.25, 0.75])
    parts = HeatKernel(centres, 0.01)
    mixture = numpyro.distributions.MixtureSameFamily(
        numpyro.distributions.Categorical(weights), parts
    )
    draws = np.asarray(jax.jit(lambda key: mixture.sample(key, (4000,)))(jax.random.key(0)))
    assert standard_errors(draws[:, 0] > 0.7, 0.75) < 4
    expected = sj.log_kernel_density(centres, 0.01, at=draws[:9], weights=weights)
    np.testing.assert_allclose(jax.jit(mixture.log_prob)(draws[:9]), expected, atol=1e-4)
    assert (parts.mean == centres).all() and (parts.mode == centres).all()


@pytest.mark.slow
def test_latent_angles_are_sampled_across_the_seam():
    def model():
        numpyro.sample("angles", HeatKernel([3.1, 0], 0.5, space=sj.Angles(2)))

    chain = numpyro.infer.MCMC(
        numpyro.infer.NUTS(model), num_warmup=300, num_samples=8000, progress_bar=False
    )
    chain.run(jax.random.key(0))
    turns = np.asarray(chain.get_samples()["angles"][::8]) - [3.1, 0]
    assert standard_errors(np.cos(turns), np.exp(-0.25)).max() < 4
    assert standard_errors(np.sin(turns), 0).max() < 4
