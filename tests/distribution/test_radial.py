import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from scipy import integrate, special

import spherejax as sj
from spherejax import propagators

from support import column, compilations, float64_in_the_slow_suite, reference, tolerance

pytestmark = pytest.mark.usefixtures("mostly_unoptimised")


def fisher(concentration, theta, tau, space):
    """A user's propagator whose normalisation and CDF are known."""
    return -2 * concentration * jnp.sin(theta / 2) ** 2 / tau


def fisher_cdf(theta, kappa):
    return np.expm1(-2 * kappa * np.sin(theta / 2) ** 2) / np.expm1(-2 * kappa)


def test_normalization_is_the_papers(x64):
    rows = reference("kl_table")
    found = sj.log_normalization(column(rows, "tau"), propagator=propagators.semiclassical)
    np.testing.assert_allclose(np.exp(found), column(rows, "normalization"), rtol=1e-12)


@pytest.mark.parametrize("space", [sj.Sphere(8), sj.Hyperbolic(5)], ids=str)
def test_normalization_at_short_times(space, x64):
    found = sj.log_normalization(1e-6, space=space, propagator=propagators.semiclassical)
    assert found / 1e-6 == pytest.approx(space.curvature * space.dim * (space.dim - 1) / 12, 1e-4)


@pytest.mark.parametrize(
    "space",
    [
        sj.Sphere(1),
        sj.Sphere(2),
        *(pytest.param(s, marks=pytest.mark.slow) for s in (sj.Sphere(2047), sj.Hyperbolic(64))),
        sj.Rotations(),
    ],
    ids=str,
)
def test_exact_kernel_has_unit_mass(space, x64):
    taus = np.array([1e-16, 1e-12, 1e-6, 3e-3, 0.1, 1, 7, 100])
    found = sj.log_normalization(taus, space=space, propagator=propagators.exact)
    np.testing.assert_allclose(found, 0, atol=1e-12 * space.dim)


@float64_in_the_slow_suite
@pytest.mark.optimised
def test_a_users_propagator_at_every_width(dtype):
    shortest = tolerance(dtype, 1e-10, 1e-16)
    tau = np.array([shortest, 1e-6, 1e-2, 1, 1e3], dtype)[:, None]
    u = np.array([1e-9, 1e-3, 0.3, 0.5, 0.9, 1 - 2.0**-20], dtype)
    for concentration in 1e-3, 1.0, 1e3:  # the width need not be √τ
        chosen = {"propagator": Partial(fisher, concentration)}
        kappa, close = concentration / tau.astype(float), tolerance(dtype, 1e-5, 1e-10)
        log_mass = np.log(-2 * np.pi * np.expm1(-2 * kappa) / kappa)
        np.testing.assert_allclose(sj.log_normalization(tau, **chosen), -log_mass, atol=close)
        theta = sj.radial_quantile(u, tau, **chosen)
        assert theta.dtype == dtype
        expected = fisher_cdf(np.asarray(theta, float), kappa)
        np.testing.assert_allclose(expected, np.broadcast_to(u, (5, 6)), rtol=close)
        np.testing.assert_allclose(sj.radial_cdf(theta, tau, **chosen), expected, rtol=close)


@pytest.mark.optimised
def test_exact_pdf_and_cdf_against_legendre_sums(dtype):
    theta, l = np.linspace(0, np.pi, 41), np.arange(1, 60)[:, None]
    x, decay = np.cos(theta), np.exp(-l * (l + 1) * 0.4 / 2)
    pdf = np.sin(theta) / 2 * (1 + ((2 * l + 1) * decay * special.eval_legendre(l, x)).sum(0))
    rise = special.eval_legendre(l - 1, x) - special.eval_legendre(l + 1, x)
    close = {"atol": tolerance(dtype, 2e-6, 1e-12)}
    np.testing.assert_allclose(sj.radial_pdf(theta.astype(dtype), 0.4), pdf, **close)
    cdf = np.asarray(sj.radial_cdf(theta.astype(dtype), 0.4))
    np.testing.assert_allclose(cdf, (1 - x + (decay * rise).sum(0)) / 2, **close)
    assert cdf[0] == 0 and cdf[-1] == 1


def test_a_step_of_fixed_reach(x64):
    def top_hat(theta, tau, space):
        return jnp.where(theta < jnp.sqrt(tau), 0, -jnp.inf)

    taus = np.array([1e-8, 0.01, 1, 4])
    area = 4 * np.pi * np.sin(np.sqrt(taus) / 2) ** 2
    found = sj.log_normalization(taus, propagator=top_hat)
    np.testing.assert_allclose(found, -np.log(area), atol=2e-6)


def test_gradients_in_tau_and_parameters(x64):
    def everything(numbers):
        tau, chosen = numbers[0], {"propagator": Partial(fisher, numbers[1])}
        of_distance = (f(0.8, tau, **chosen) for f in (sj.log_kernel, sj.radial_pdf, sj.radial_cdf))
        return jnp.stack([*of_distance, sj.radial_quantile(0.9, tau, **chosen)])

    def closed_forms(numbers):
        kappa = numbers[1] / numbers[0]
        mass = -jnp.expm1(-2 * kappa)
        kernel = kappa * jnp.exp(kappa * (jnp.cos(0.8) - 1)) / (2 * np.pi * mass)
        cdf = -jnp.expm1(kappa * (jnp.cos(0.8) - 1)) / mass
        quantile = jnp.arccos(1 + jnp.log1p(-0.9 * mass) / kappa)
        return jnp.stack([jnp.log(kernel), 2 * np.pi * np.sin(0.8) * kernel, cdf, quantile])

    numbers = np.array([0.5, 1.3])
    found, expected = (jax.jit(jax.jacrev(f))(numbers) for f in (everything, closed_forms))
    np.testing.assert_allclose(found, expected, rtol=1e-8)


def test_kl_divergence_and_its_gradient_against_scipy(x64):
    def by_scipy(concentration):
        def integrand(theta):
            l, kappa = np.arange(40), concentration / 0.5
            terms = (l + 0.5) * np.exp(-l * (l + 1) / 4) * special.eval_legendre(l, np.cos(theta))
            q = kappa * np.exp(kappa * (np.cos(theta) - 1)) / -np.expm1(-2 * kappa)
            return np.sin(theta) * terms.sum() * np.log(terms.sum() / q)

        return integrate.quad(integrand, 0, np.pi, epsabs=1e-14)[0]

    ours = jax.value_and_grad(lambda c: sj.kl_divergence(0.5, propagator=Partial(fisher, c)))
    value, slope = jax.jit(ours)(1.3)
    assert value == pytest.approx(by_scipy(1.3), rel=1e-10)
    assert slope == pytest.approx((by_scipy(1.3001) - by_scipy(1.2999)) / 2e-4, rel=1e-6)


def test_many_taus_and_any_broadcast():
    tau, chosen = np.linspace(0.1, 2, 700).reshape(1, 350, 2), {"propagator": Partial(fisher, 1.0)}
    theta = np.array([0.5, 1, 2]).reshape(3, 1, 1)
    found = sj.radial_cdf(theta, tau, **chosen)
    np.testing.assert_allclose(found, fisher_cdf(theta, 1 / tau), atol=2e-6)
    assert compilations(lambda: sj.radial_cdf(theta, 2 * tau, propagator=Partial(fisher, 2.0))) == 0


def powered(power, theta, tau, space):
    return power * jnp.log(theta)


@pytest.mark.parametrize("power", [-2.0, -3.0, np.nan])
def test_what_cannot_be_normalised_is_refused(power):
    with pytest.raises(ValueError, match="cannot be normalised"):
        sj.log_normalization(1.0, propagator=Partial(powered, power))


def test_a_density_must_decay_in_hyperbolic_space():
    with pytest.raises(ValueError, match="cannot be normalised"):
        sj.log_normalization(1.0, space=sj.Hyperbolic(), propagator=Partial(powered, 0.0))


def test_dimensionless_time():
    assert sj.dimensionless_time(1e-12, 3, 2e-6) == pytest.approx(1.5)
    with pytest.raises(ValueError, match="radius must be positive"):
        sj.dimensionless_time(1, 1, 0)
