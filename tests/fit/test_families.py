import jax
import numpy as np
import pytest
from scipy.integrate import quad

import spherejax as sj

from support import column, reference


@pytest.mark.parametrize("dim", [2, *(pytest.param(d, marks=pytest.mark.slow) for d in (3, 4, 8))])
def test_exponent_matches_the_reference_with_x64_off(dim):
    for row in (row for row in reference("exponents") if row["dim"] == dim):
        fit = sj.fit.exponent(row["tau"], space=sj.Sphere(dim))
        assert fit.converged
        assert fit.params["exponent"] == pytest.approx(row["exponent"], abs=2e-5)
        assert fit.kl == pytest.approx(row["kl_fitted"], rel=1e-3, abs=1e-19)
        assert fit.kl_before == pytest.approx(row["kl_paper"], rel=1e-3, abs=1e-19)
    assert not jax.config.jax_enable_x64


@pytest.mark.parametrize("tau", [1e-4, 1e-3])
def test_exponent_tends_to_the_papers_even_where_the_loss_is_tiny(tau):
    fit = sj.fit.exponent(tau)
    assert fit.converged and fit.kl_before < 1e-16
    # The heat kernel's next term is τθ²/360, and log(θ/sin θ) starts as θ²/6.
    assert (fit.params["exponent"] - 0.5) / tau == pytest.approx(1 / 60, rel=1e-2)


def test_a_sweep_over_tau_compiles_once(caplog):
    sj.fit.exponent(0.3)
    with jax.log_compiles():
        sj.fit.exponent(0.4)
    assert not [record for record in caplog.records if "Compiling" in record.getMessage()]


@pytest.mark.slow
def test_exponent_is_one_on_h3():
    for tau in (0.01, 1, 20):
        fit = sj.fit.exponent(tau, space=sj.Hyperbolic(3))
        assert fit.converged and fit.params["exponent"] == pytest.approx(1, abs=1e-8)


def test_normalization_gives_unit_mass_with_no_quadrature(x64, unoptimised):
    fit = sj.fit.normalization(2)
    assert fit.converged and fit.params["coefficients"].shape == (5,)
    assert fit.kl == pytest.approx(8.87453e-4, rel=1e-4)

    def closed_form(taus):
        pair = fit.propagator, sj.propagators.semiclassical
        return np.exp(np.subtract(*(p(0.0, taus, fit.space) for p in pair)))

    def integrated(tau):
        pdf = lambda t: np.sqrt(t * np.sin(t)) * np.exp(-(t**2) / (2 * tau)) / tau  # noqa: E731
        return 1 / quad(pdf, 0, np.pi, points=[min(tau**0.5, 1)])[0]

    table = reference("kl_table")
    taus = np.linspace(0.01, 2, 80)
    expected = [*column(table, "normalization"), *map(integrated, taus)]
    np.testing.assert_allclose(closed_form(np.r_[column(table, "tau"), taus]), expected, rtol=6e-5)


@pytest.mark.parametrize(
    "space", [sj.Sphere(2), pytest.param(sj.Hyperbolic(3), marks=pytest.mark.slow)], ids=str
)
def test_normalization_recovers_the_first_coefficient(space, unoptimised):
    first = sj.fit.normalization(0.01, space=space).params["coefficients"][0]
    assert first == pytest.approx(space.curvature * space.dim * (space.dim - 1) / 12, rel=1e-7)


@pytest.mark.slow
def test_fitted_bessel_beats_the_paper_a_hundredfold_at_unseen_times(x64):
    fit = sj.fit.bessel(np.geomspace(0.31, 1.95, 12))
    assert fit.converged and fit.params["coefficients"].size == 8
    unseen = np.linspace(0.3, 2, 35)
    paper = sj.kl_divergence(unseen, propagator=sj.propagators.semiclassical)
    with pytest.warns(UserWarning, match="outside that range"):
        fitted = sj.kl_divergence(unseen, propagator=fit.propagator)
    assert (paper / fitted).min() > 100
    assert np.isfinite(fit.propagator(np.pi, 1.0, fit.space))


def test_bessel_refuses_one_time():
    with pytest.raises(ValueError, match="two different times"):
        sj.fit.bessel([1, 1])
