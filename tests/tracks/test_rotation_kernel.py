"""The likelihood of a rigid body's step, against sums that share no code with it."""

import numpy as np
import pytest
from scipy.linalg import expm
from scipy.spatial.transform import Rotation

from spherejax.tracks.rotation import short_time, wigner
from spherejax.tracks.rotation.likelihood import BASIS, Likelihood
from spherejax.tracks.rotation.steps import Steps

AXES = Rotation.from_rotvec([0.3, -0.8, 0.5]).as_matrix()
BODIES = [1, 1, 1], [1, 1, 8], [1, 5, 5], [1, 2, 5]


def drawn(values, step, count=12):
    """A factor of a tensor with tilted axes, and steps of about this size at uneven intervals."""
    rng = np.random.default_rng(0)
    factor = AXES * np.sqrt(np.divide(values, 2 * sum(values))) * step
    elapsed = rng.uniform(0.7, 1.3, count)
    turns = rng.normal(size=(count, 3)) @ factor.T * np.sqrt(2 * elapsed)[:, None]
    return factor, Steps(Rotation.from_rotvec(turns).as_rotvec(), elapsed, np.zeros(count))


def by_matrix_exponentials(tensor, steps, ranks):
    total = np.zeros(len(steps.elapsed))
    for l in range(ranks):
        m = np.arange(-l, l + 1)
        up = np.diag(np.sqrt((l - m[:-1]) * (l + m[:-1] + 1)), -1)
        spin = np.array([(up + up.T) / 2, (up - up.T) / 2j, np.diag(m)])
        rates, modes = np.linalg.eigh((np.tensordot(tensor, spin, 1) @ spin).sum(0))
        for n, (turn, t, _) in enumerate(zip(*steps, strict=True)):
            rotation = modes.conj().T @ expm(-1j * np.tensordot(turn, spin, 1)) @ modes
            total[n] += (2 * l + 1) * (np.exp(-t * rates) @ rotation.diagonal()).real
    return np.log(total)


@pytest.mark.parametrize("values", BODIES)
@pytest.mark.parametrize(
    ("step", "ranks"), [pytest.param(0.5, 44, marks=pytest.mark.slow), (1.2, 20), (3.0, 10)]
)
def test_the_density_is_the_sum_over_wigner_matrices(values, step, ranks):
    factor, steps = drawn(values, step)
    expected = by_matrix_exponentials(factor @ factor.T, steps, ranks)
    np.testing.assert_allclose(Likelihood.of(factor, steps).log_density, expected, atol=1e-4)


@pytest.mark.parametrize("step", [1e-4, 1e-2, 0.5])
def test_a_sphere_has_its_closed_form(step):
    factor, steps = drawn([1, 1, 1], step)
    angle, a = np.linalg.norm(steps.turns, axis=1), step**2 / 6 * steps.elapsed
    exact = np.log(np.pi**0.5 * angle / (2 * a**1.5 * np.sin(angle / 2))) + (a - angle**2 / a) / 4
    np.testing.assert_allclose(Likelihood.of(factor, steps).log_density, exact, atol=1e-5)


def test_the_two_formulas_agree_where_both_hold():
    values = np.array([0.006, 0.012, 0.03])
    turns = np.random.default_rng(0).normal(size=(3, 50)) * np.sqrt(2 * values)[:, None]
    short, long = (f(values, turns, np.ones(50))[0] for f in (short_time.expansion, wigner.series))
    np.testing.assert_allclose(short[0], long[0], atol=2e-6)


@pytest.mark.parametrize("values", BODIES)
@pytest.mark.parametrize("step", [1e-4, 0.3, 1.5])
def test_the_scores_are_the_derivatives(values, step):
    factor, steps = drawn(values, step)
    for score, direction in zip(Likelihood.of(factor, steps).scores, BASIS, strict=True):
        up, down = (Likelihood.of(factor @ expm(h * direction), steps) for h in (5e-3, -5e-3))
        np.testing.assert_allclose(score, (up.log_density - down.log_density) / 0.02, atol=3e-3)
