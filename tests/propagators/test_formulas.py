import numpy as np
import pytest
from scipy import special, stats

import spherejax as sj
from spherejax import propagators

import oracles

pytestmark = pytest.mark.usefixtures("mostly_unoptimised")
THETA, TAU = np.linspace(0.01, 3.1, 30), 0.7
FLAT = np.exp(-(THETA**2) / (2 * TAU)) / TAU


def pdf(propagator):
    return 2 * np.pi * np.sin(THETA) * np.exp(propagator(THETA, TAU, sj.Sphere(2)))


def test_formulas_are_the_papers(x64):
    sine = np.sin(THETA)
    np.testing.assert_allclose(pdf(propagators.semiclassical), np.sqrt(THETA * sine) * FLAT, 1e-13)
    np.testing.assert_allclose(pdf(propagators.corrected), np.sqrt(THETA * sine) * FLAT, 1e-13)
    np.testing.assert_allclose(pdf(propagators.hke), (1 + THETA**2 / 12) * sine * FLAT, 1e-13)
    np.testing.assert_allclose(pdf(propagators.gaussian), THETA * FLAT, 1e-13)
    w = np.pi * (np.pi - THETA) / TAU
    mended = np.sqrt(THETA * sine * 2 * np.pi * w) * special.i0e(w) * FLAT
    np.testing.assert_allclose(pdf(propagators.bessel), mended, 1e-13)
    assert np.isfinite(propagators.bessel(np.pi, TAU, sj.Sphere(2)))


def test_projected_is_the_law_of_renormalised_noise(x64):
    radial = stats.rayleigh(scale=np.sqrt(TAU)).pdf(np.tan(THETA)) / np.cos(THETA) ** 2
    np.testing.assert_allclose(pdf(propagators.projected), radial, rtol=1e-10, atol=1e-300)


def test_the_formula_is_exact_on_h3(x64):
    found = sj.log_kernel(THETA, TAU, space=sj.Hyperbolic(3), propagator=propagators.semiclassical)
    np.testing.assert_allclose(found, [oracles.hyperbolic(3, t, TAU) for t in THETA], rtol=1e-12)


def test_legendre_series(x64):
    exact = 2 * np.pi * np.sin(THETA) * np.exp([oracles.sphere_series(2, t, TAU) for t in THETA])
    np.testing.assert_allclose(propagators.legendre_radial_pdf(THETA, TAU), exact, atol=1e-14)
    assert propagators.legendre_radial_pdf(THETA, 0.1, l_max=20).min() < 0
    np.testing.assert_allclose(propagators.legendre_radial_pdf(THETA, TAU, 0), np.sin(THETA) / 2)


def test_van_vleck_determinant(x64):
    expected = THETA / (TAU**2 * np.sin(THETA))
    np.testing.assert_allclose(propagators.van_vleck_determinant(THETA, TAU), expected, rtol=1e-11)


def test_bessel_is_for_the_2_sphere():
    with pytest.raises(ValueError, match=r"Sphere\(2\) alone"):
        propagators.bessel(1, 1, sj.Sphere(3))
