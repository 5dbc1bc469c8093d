import importlib
import sys

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
from numpyro import handlers, infer
from numpyro.contrib.control_flow import scan
from numpyro.distributions import Categorical, LogNormal, MixtureSameFamily, Normal, biject_to
from numpyro.infer import MCMC, NUTS, autoguide
from numpyro.infer.util import potential_energy

import spherejax as sj
from spherejax.numpyro import HeatKernel, HeatKernelReparam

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


def oblique(space, phase=1.0):
    """A point on no coordinate axis."""
    return space.project(np.cos(phase + np.arange(len(space.origin), dtype=np.float32)))


def one_site(law, reparam=None):
    return handlers.reparam(lambda: numpyro.sample("x", law), {"x": reparam})


def run_nuts(model, draws=1000, **options):
    """The draws, and the mean number of leapfrog steps."""
    mcmc = MCMC(NUTS(model, **options), num_warmup=400, num_samples=draws, progress_bar=False)
    mcmc.run(jax.random.key(0), extra_fields=["num_steps"])
    return jax.tree.map(np.asarray, mcmc.get_samples()), mcmc.get_extra_fields()["num_steps"].mean()


@pytest.mark.parametrize("form", ["plain", "reparam"])
@pytest.mark.parametrize(
    "space", [sj.Sphere(2), sj.Rotations(), sj.Angles(1), sj.Hyperbolic(2)], ids=str
)
def test_the_potential_energy_integrates_to_the_kernel(space, form):
    """The mass does not depend on τ, so a latent τ keeps its law too."""
    loc, tau = oblique(space), 0.004
    law = HeatKernel(loc, tau, space=space)
    centre = biject_to(law.support).inv(loc)
    nodes = np.arange(-7, 7.1, 0.7, dtype=np.float32)
    grid = np.stack(np.meshgrid(*[nodes] * len(centre)), -1).reshape(-1, len(centre))
    # Half of a rotation's mass lies round the opposite quaternion.
    half = 0.5 if space == sj.Rotations() else 1
    if form == "plain":
        unit = half * tau**0.5
        model, name, grid = one_site(law), "x", centre + unit * grid
    else:
        model, name, unit = one_site(law, HeatKernelReparam(oblique(space, 1.02))), "x_offset", 1

    def at(z):
        x = infer.util.constrain_fn(model, (), {}, {name: z}, return_deterministic=True)["x"]
        return potential_energy(model, (), {}, {name: z}), space.distance(x, loc)

    energy, distance = map(np.float64, jax.jit(jax.vmap(at))(grid))
    mass = np.exp(-energy) * (0.7 * unit) ** len(centre) / half
    assert mass.sum() == pytest.approx(1, abs=2e-4)
    assert mass @ distance**2 == pytest.approx(space.dim * tau, rel=2e-3)


@pytest.mark.parametrize("space", [sj.Sphere(2), sj.Angles(2), sj.Hyperbolic(2)], ids=str)
def test_the_reparameteriser_keeps_the_prior_predictive(space):
    loc, tau = oblique(space), np.float32([1e-6, 0.7])
    law = HeatKernel(loc, tau, space=space)
    model = one_site(law, HeatKernelReparam(oblique(space, 2.0), 0.01))
    x = jax.jit(infer.Predictive(model, num_samples=4000, parallel=True))(jax.random.key(0))["x"]
    assert standard_errors(space.distance(x[:, 0], loc) ** 2 / tau[0], 2) < 4
    # These are eigenfunctions of the Laplacian.
    wave = np.cos(x[:, 1, 0] - loc[0]) if space.curvature == 0 else x[:, 1, 0] / loc[0]
    assert standard_errors(wave, np.exp(-0.7 * (space.curvature or 0.5))) < 4


def test_guides_scaled_sites_and_gibbs_updates_keep_the_widest_length():
    law, x = HeatKernel(NORTH, 1e-4), 1.1 * NORTH
    widest = biject_to(HeatKernel(NORTH, 50.0).support).log_abs_det_jacobian(x, None)
    assert biject_to(law.support).log_abs_det_jacobian(x, None) == widest
    held = {"tau": 1e-4}  # HMCGibbs holds its sites with this pair of handlers
    gibbs = handlers.condition(handlers.substitute(one_site(law), held), held)
    for model in (handlers.scale(one_site(law), 1.0), gibbs):
        energy = potential_energy(model, (), {}, {"x": x})
        assert energy == pytest.approx(float(-law.log_prob(NORTH) - widest), rel=1e-5)
    assert potential_energy(one_site(law), (), {}, {"x": x}) > energy + 30


def test_offsets_in_a_plate_in_a_scan():
    @handlers.reparam(config={"x": HeatKernelReparam()})
    def step(*_):
        with numpyro.plate("points", 2):
            return None, numpyro.sample("x", HeatKernel(NORTH, 1e-4))

    def energy(z):
        return potential_energy(lambda: scan(step, None, None, length=5), (), {}, {"x_offset": z})

    standard_normal = 30 * (0.5**2 + np.log(2 * np.pi)) / 2
    assert jax.jit(energy)(jnp.full((5, 2, 3), 0.5)) == pytest.approx(standard_normal, abs=0.3)


def test_the_reparameteriser_names_bad_arguments_and_skips_observations():
    law = HeatKernel(NORTH, 0.1)
    mixture = MixtureSameFamily(Categorical(np.float32([0.5, 0.5])), HeatKernel(NORTH, [1, 2]))
    for site, arguments, error, message in [
        (Normal(), (), TypeError, "'x' must be a HeatKernel"),
        (mixture, (), ValueError, "give both"),
        (law, (2 * NORTH,), ValueError, "loc holds"),
        (law, (NORTH, 0), ValueError, "tau must be"),
        (law, ([NORTH, NORTH],), ValueError, "loc of HeatKernelReparam has the batch shape"),
    ]:
        with pytest.raises(error, match=message):
            HeatKernelReparam(*arguments)("x", site, None)
    assert HeatKernelReparam()("x", law, NORTH)[0] is law


@pytest.mark.slow
def test_a_tight_prior_is_cheap_without_a_reparameteriser(dtype):
    space, tau = sj.Sphere(2), np.array([1e-8, 2e-8], dtype)
    loc = oblique(space)
    draws, steps = run_nuts(one_site(HeatKernel(loc, tau)))
    assert steps < 10  # a length that ignores τ takes 400
    assert standard_errors(space.distance(draws["x"][::3], loc) ** 2 / tau, 2).max() < 4


@pytest.mark.slow
def test_a_measured_track_is_cheap_and_matches_the_linear_smoother():
    space, count, step, error = sj.Sphere(2), 8, 1e-5, 2.5e-6
    start = oblique(space)
    fixes = sj.sample(jax.random.key(0), start, np.full(count, 4 * step))

    def move(x, fix):
        with handlers.reparam(config={"x": HeatKernelReparam(fix, error)}):
            x = numpyro.sample("x", HeatKernel(x, step))
        numpyro.sample("fix", HeatKernel(x, error), obs=fix)
        return x, None

    draws, steps = run_nuts(lambda: scan(move, start, fixes))
    assert steps < 16
    differences = np.eye(count) - np.eye(count, k=-1)
    covariance = np.linalg.inv(differences.T @ differences / step + np.eye(count) / error)
    means = covariance @ np.asarray(space.log(start, fixes)) / error
    residuals = np.asarray(space.log(start, draws["x"][::3])) - means
    assert standard_errors(residuals, 0).max() < 4
    squares = ((residuals**2).sum(-1) / covariance.diagonal()).mean(-1)
    assert standard_errors(squares, 2) < 4 < standard_errors(squares, 2.3)


@pytest.mark.slow
@pytest.mark.parametrize("reparam", [None, HeatKernelReparam()], ids=["plain", "reparam"])
def test_a_latent_loc_and_tau_keep_their_priors(reparam):
    space = sj.Sphere(2)

    def model():
        loc = numpyro.sample("loc", HeatKernel(oblique(space), 0.003))
        tau = numpyro.sample("tau", LogNormal(-6, 0.4))
        with numpyro.plate("points", 3):
            numpyro.sample("x", HeatKernel(loc, tau))

    model = handlers.reparam(model, {"x": reparam})
    draws, _ = run_nuts(model, 4000, init_strategy=infer.init_to_median)
    loc, tau, x = (draws[name][::8] for name in ("loc", "tau", "x"))
    assert standard_errors(np.log(tau), -6) < 4 < standard_errors(np.log(tau), -6.16)
    assert standard_errors(space.distance(loc, oblique(space)) ** 2, 0.006) < 4
    assert standard_errors(space.distance(x, loc[:, None]) ** 2 / tau[:, None], 2).max() < 4


@pytest.mark.slow
def test_opposite_modes_keep_their_weights_whatever_the_centre():
    pole = np.asarray(oblique(sj.Sphere(2)))
    law = MixtureSameFamily(Categorical(np.float32([0.3, 0.7])), HeatKernel([pole, -pole], 0.5))
    draws, _ = run_nuts(one_site(law, HeatKernelReparam(pole, 0.01)), 12_000)
    heights = (draws["x"] @ pole).reshape(40, -1).mean(1)
    assert standard_errors(heights, -0.4 * np.exp(-0.5)) < 4 < standard_errors(heights, 0)


@pytest.mark.slow
@pytest.mark.parametrize("kind", [autoguide.AutoNormal, autoguide.AutoDelta])
def test_autoguides_fit_the_offsets(kind):
    space, error = sj.Sphere(2), 1e-7
    fix = oblique(space)

    @handlers.reparam(config={"x": HeatKernelReparam(fix, error)})
    def model():
        x = numpyro.sample("x", HeatKernel(NORTH, 1.0))
        numpyro.sample("fix", HeatKernel(x, error), obs=fix)

    guide, key = kind(model, init_loc_fn=infer.init_to_uniform), jax.random.key(0)
    svi = infer.SVI(model, guide, numpyro.optim.Adam(0.01), infer.Trace_ELBO(16))
    params = svi.run(key, 1500, progress_bar=False).params
    x = infer.Predictive(model, guide=guide, params=params, num_samples=2000)(key)["x"]
    variance = np.mean(space.distance(x, fix) ** 2) / (2 * error)
    assert variance == pytest.approx(float(kind is autoguide.AutoNormal), abs=0.15)
