"""Anisotropic rotation against the correlation functions of Perrin and Woessner."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm
from scipy.spatial.transform import Rotation

import spherejax as sj

from support import standard_errors

pytestmark = pytest.mark.usefixtures("mostly_unoptimised")
KEY, SPACE, N = jax.random.key(27), sj.Rotations(), 40_000
AXES = Rotation.from_rotvec([0.3, -1.1, 0.7]).as_matrix()
START = Rotation.from_rotvec([1.0, 0.4, -2.0])


def misses(quaternions, factors, tau):
    """In standard errors, of ⟨R⟩ and of the ⟨R_ij²⟩, for the turn in the tensor's own frame."""
    turns = AXES.T @ (START.inv() * Rotation.from_quat(quaternions)).as_matrix() @ AXES
    first = np.diag(np.exp(-(sum(factors) - np.array(factors)) * tau / 2))
    d1, d2, d3 = factors
    second = expm(tau * np.array([[-d2 - d3, d3, d2], [d3, -d1 - d3, d1], [d2, d1, -d1 - d2]]))
    # The other three of rank 2 are products of two entries, here those that hold x and y.
    product = turns[:, 0, 0] * turns[:, 1, 1] + turns[:, 0, 1] * turns[:, 1, 0]
    third = standard_errors(product, np.exp(-(d1 + d2 + 4 * d3) * tau / 2))
    return max(standard_errors(turns, first).max(), standard_errors(turns**2, second).max(), third)


def tensor(factors):
    return AXES @ np.diag(factors) @ AXES.T


@pytest.mark.parametrize("factors", [(0.5, 0.5, 4), (4, 1, 2), (3, 0.1, 3)], ids=str)
def test_the_correlations_of_rank_1_and_2(factors, dtype):
    walk = {"space": SPACE, "n_walkers": N, "diffusivity": tensor(factors).astype(dtype)}
    run = sj.simulate(KEY, START.as_quat().astype(dtype), 0.5, **walk)
    assert misses(run.positions, factors, 0.5) < 4 < 20 < misses(run.positions, factors[::-1], 0.6)
    assert (run.n_steps == 1) == (factors[0] == factors[1])


def test_too_few_steps_get_a_warning():
    with pytest.warns(UserWarning, match="the anisotropy of diffusivity"):
        sj.simulate(KEY, SPACE.origin, 0.5, 1, space=SPACE, diffusivity=[3, 0.1, 3])


@pytest.mark.slow
def test_the_stepper_with_a_traced_tensor():
    @jax.jit
    def walked(given):
        stepper = sj.Stepper(SPACE, diffusivity=given)
        state, keys = stepper.init(np.tile(START.as_quat(), (N, 1))), jax.random.split(KEY, 10)
        return jax.lax.scan(lambda now, key: (stepper.step(key, now, 0.05), None), state, keys)[0].x

    assert misses(walked(tensor((4, 1, 2))), (4, 1, 2), 0.5) < 4
    assert np.isnan(walked(tensor((4, -1, 2)))).all()


@pytest.mark.slow
def test_a_dipole_in_a_field_reaches_boltzmanns_law():
    def height(q):
        return SPACE.apply(q, [1.0, 0, 0])[..., 2]

    walk = {"space": SPACE, "n_walkers": N, "diffusivity": tensor((6, 1, 2))}
    run = sj.simulate(KEY, SPACE.origin, 3.0, potential=lambda q: -3 * height(q), **walk)
    assert standard_errors(height(run.positions), 1 / np.tanh(3) - 1 / 3) < 4


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"diffusivity": [1, -2, 3]}, "must be positive and finite, got -2"),
        ({"diffusivity": tensor((1, -2, 3))}, "positive definite, but it has the eigenvalue -2"),
        ({"diffusivity": np.tri(3)}, "symmetric"),
        ({"diffusivity": [1, 2]}, "three factors or a 3 × 3 tensor"),
        ({"diffusivity": [1, 2, 3], "space": sj.Sphere(3)}, "or on Rotations"),
        ({"diffusivity": [1, 2, 3], "absorb": sj.Cap([1, 0, 0, 0], 1)}, "need isotropic"),
    ],
)
def test_a_bad_tensor_is_refused(options, words):
    with pytest.raises((ValueError, TypeError), match=words):
        sj.simulate(KEY, SPACE.origin, 1.0, **{"space": SPACE} | options)


def test_a_derivative_in_the_tensor_is_refused():
    def height(factors):
        return sj.simulate(KEY, SPACE.origin, 1.0, 2, space=SPACE, diffusivity=factors).positions[
            0, 3
        ]

    with pytest.raises(TypeError, match="no derivative in a diffusivity tensor"):
        jax.grad(height)(jnp.array([1.0, 2, 3]))
