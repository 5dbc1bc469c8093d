import jax
import numpy as np
import pytest
from scipy import integrate

import spherejax as sj

from support import standard_errors, tolerance

pytestmark = pytest.mark.usefixtures("mostly_unoptimised")


@pytest.mark.parametrize(
    ("space", "values", "decay", "modes"),
    [(sj.Sphere(2), [18.99404, 0.909061], 2, 3), (sj.Rotations(), [29.25210, 1.964517], 2, 9)],
    ids=["sphere", "rotations"],
)
def test_known_values_and_both_ends(space, values, decay, modes, dtype):
    """At long times only the lowest harmonics are left."""
    tau = np.array([0.1, 1, 1e-9, 18, 30], dtype)
    expected = [
        *values,
        space.dim / 1e-9,
        *(modes * decay * np.exp(-decay * tau[3:].astype(float))),
    ]
    found = sj.mean_square_score(tau, space=space)
    np.testing.assert_allclose(found, expected, tolerance(dtype, 2e-5, 1e-6))


@pytest.mark.slow
def test_the_closed_form_of_three_hyperbolic_dimensions(x64):
    def expected(tau):
        def term(r):
            density = r * (np.exp(-((r - tau) ** 2) / 2 / tau) * -np.expm1(-2 * r))
            return density * (1 / r - 1 / np.tanh(r) - r / tau) ** 2

        mass = integrate.quad(term, 1e-6, tau + 12 * tau**0.5, points=[tau], epsrel=1e-10)[0]
        return mass / np.sqrt(2 * np.pi * tau**3)

    taus = np.array([0.013, 0.7, 9, 100])
    found = sj.mean_square_score(taus, space=sj.Hyperbolic(3))
    np.testing.assert_allclose(found, [*map(expected, taus)], 1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("space", [sj.Angles(3), sj.Sphere(40)], ids=str)
def test_it_is_the_mean_over_draws(space):
    tau = np.full((20_000, 1), 1.0) * [0.02, 0.15, 6 / space.dim]
    y = sj.sample(jax.random.key(0), space.origin, tau, space=space)
    squares = (sj.score(y, space.origin, tau, space=space) ** 2).sum(-1)
    assert standard_errors(squares, sj.mean_square_score(tau[0], space=space)).max() < 4
