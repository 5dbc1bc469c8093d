import numpy as np
import pytest
from scipy.special import eval_legendre

from spherejax.tracks.path.kernel import information, log_density, log_survival

from oracles import sphere_series


@pytest.mark.parametrize("tau", [0.013, 0.2, 0.77, 2.3, 7.0])
def test_the_table_is_the_exact_kernel_and_its_slope(tau):
    theta = np.linspace(0, min(np.pi, 6 * tau**0.5), 7)
    before, at, after = (
        np.array([sphere_series(2, angle, tau * factor) for angle in theta])
        for factor in (1 - 1e-5, 1, 1 + 1e-5)
    )
    value, slope = log_density(theta, np.full(7, tau))
    np.testing.assert_allclose(value, at, atol=1e-4)
    np.testing.assert_allclose(slope * tau, (after - before) / 2e-5, atol=2e-4)


def test_steps_of_a_millimetre_on_earth_are_planar():
    theta, tau = np.array([0, 1e-10, 9e-10]), np.full(3, 1e-20)
    value, _ = log_density(theta, tau)
    np.testing.assert_allclose(value, -np.log(2 * np.pi * tau) - theta**2 / (2 * tau), atol=1e-6)
    np.testing.assert_allclose(log_survival(theta, tau), -(theta**2) / (2 * tau), atol=1e-6)
    np.testing.assert_allclose(information(tau) * tau**2, 1, atol=1e-6)


def test_survival_is_the_integrated_legendre_series():
    theta, tau, l = np.linspace(0.1, 3, 9), 0.8, np.arange(1, 30)[:, None]
    x = np.cos(theta)
    terms = (eval_legendre(l + 1, x) - eval_legendre(l - 1, x)) * np.exp(-l * (l + 1) * tau / 2)
    survival = np.exp(log_survival(theta, np.full(9, tau)))
    np.testing.assert_allclose(survival, (1 + x + terms.sum(0)) / 2, rtol=1e-4)


def test_late_information_is_that_of_the_first_harmonic():
    tau = np.array([4.0, 6.0])
    np.testing.assert_allclose(information(tau), 3 * np.exp(-2 * tau), rtol=0.01)
