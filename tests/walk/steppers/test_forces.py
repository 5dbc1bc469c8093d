import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from scipy import integrate, linalg, special

import spherejax as sj

from support import UNCHECKED

KEY, NORTH = jax.random.key(0), [0, 0, 1]


def field(strength, x):
    return -strength * x[2]


def height(walker):
    return walker.x[2]


def exact_height(strength, tau, start=-0.6):
    """⟨z⟩ from the backward equation, in which the drift acts on polynomials of z."""
    generator = np.zeros((41, 41))
    for l in range(41):
        p = np.polynomial.Legendre.basis(l)
        pull = np.polynomial.Legendre.fromroots([-1, 1]) * p.deriv() * -strength / 2
        image = (pull - l * (l + 1) / 2 * p).coef[:41]
        generator[: len(image), l] = image
    return np.polynomial.legendre.legval(start, linalg.expm(tau * generator)[:, 1])


def final_mean(x0, tau, n_steps, n_walkers, observe, **options):
    run = sj.simulate(
        KEY,
        x0,
        tau,
        n_steps,
        n_walkers=n_walkers,
        observe=observe,
        every=n_steps,
        keep="none",
        **UNCHECKED | options,
    )
    return run.mean[-1], run.stderr[-1]


def test_equilibrium_in_a_field():
    mean, stderr = final_mean(NORTH, 5, 50, 1_500_000, height, potential=Partial(field, 3.0))
    assert abs(mean - (1 / np.tanh(3) - 1 / 3)) < 1e-3 and stderr < 3e-4


def test_weak_order_two():
    errors = [
        final_mean([0.8, 0, -0.6], 1, n, 10**7, height, potential=Partial(field, 5.0))[0]
        - exact_height(5, 1)
        for n in (2, 4)
    ]
    assert abs(errors[1]) > 8 * 1.2e-4
    assert 1.7 < np.log2(errors[0] / errors[1]) < 2.6


def spin(x, elapsed):
    return 3 * elapsed * jnp.array([-x[1], x[0], 0])


def test_a_drift_that_depends_on_time():
    mean, stderr = final_mean([1, 0, 0], 1, 10, 200_000, lambda w: w.x, drift=spin)
    expected = np.exp(-1) * np.array([np.cos(1.5), np.sin(1.5), 0])
    assert (abs(mean - expected) < 4 * stderr).all()


@pytest.mark.slow
def test_drift_on_rotations_is_in_the_body_frame():
    space = sj.Rotations()
    x0 = space.from_rotation_vector([0, 1.0, 0])
    run = sj.simulate(KEY, x0, 1e-8, 50, space=space, drift=lambda x, t: jnp.array([1e8, 0, 0]))
    assert space.distance(run.positions[0], space.exp(x0, [1.0, 0, 0])) < 1e-3


@pytest.mark.parametrize(
    ("space", "energy", "shell", "reach"),
    [
        (sj.Hyperbolic(2), lambda c: 2 * c, np.sinh, 6),
        (sj.Rotations(), lambda c: -4 * c**2, lambda t: np.sin(t / 2) ** 2, np.pi),
        (sj.Sphere(6), lambda c: -4 * c, lambda t: np.sin(t) ** 5, np.pi),
    ],
    ids=["hyperbolic", "rotations", "S6"],
)
@pytest.mark.slow
def test_boltzmann_law_on_other_spaces(space, energy, shell, reach):
    axis = -1 if space.curvature > 0 else 0

    def integral(power):
        def integrand(theta):
            c = np.cos(np.sqrt(space.curvature + 0j) * theta).real
            return energy(c) ** power * np.exp(-energy(c)) * shell(theta)

        return integrate.quad(integrand, 0, reach)[0]

    mean, stderr = final_mean(
        space.origin,
        8,
        100,
        50_000,
        lambda w: energy(w.x[axis]),
        space=space,
        potential=lambda x: energy(x[axis]),
    )
    assert abs(mean - integral(1) / integral(0)) < 4 * stderr < 0.03


@pytest.mark.slow
def test_gradients_through_1000_steps_in_little_memory():
    def observed(numbers):
        potential = Partial(field, numbers[0])
        return final_mean([0.8, 0, -0.6], numbers[1], 1000, 16_384, height, potential=potential)[0]

    compiled = jax.jit(jax.grad(observed)).lower(np.float32([3, 1])).compile()
    assert compiled.memory_analysis().temp_size_in_bytes < 100e6
    for tau in 1, 20:
        expected = [
            (exact_height(3 + h, tau + k) - exact_height(3 - h, tau - k)) / 2e-4
            for h, k in 1e-4 * np.eye(2)
        ]
        np.testing.assert_allclose(compiled(np.float32([3, tau])), expected, rtol=0.05, atol=2e-3)


def test_a_force_that_turns_nan_is_reported():
    with pytest.raises(ValueError, match="a walker was lost"):
        sj.simulate(KEY, NORTH, 3, 3, n_walkers=99, potential=lambda x: jnp.sqrt(x[2]), **UNCHECKED)


@pytest.mark.parametrize("rate", [100, 50])
def test_a_drift_below_the_spacing_of_float32_is_kept(rate):
    x0 = np.float32([0.8, 0.6, 0])
    mean, stderr = final_mean(
        x0,
        1e-9 * 1000,
        1000,
        40_000,
        lambda w: x0[0] * w.x[1] - x0[1] * w.x[0],
        drift=lambda x, t: rate * jnp.array([-x[1], x[0], 0]),
    )
    assert abs(mean - rate * 1e-6) < 4 * stderr < 2.1e-5


def graded(x):
    return 1 + 0.8 * x[2]


def test_a_varying_diffusivity_has_weak_order_two():
    """The value is from a Legendre-Galerkin solution."""
    errors = [
        final_mean(NORTH, 1, n, 4 * 10**6, height, diffusivity=graded)[0] - 0.298535
        for n in (1, 2, 8)
    ]
    assert abs(errors[2]) < 4 * 2.6e-4 < abs(errors[1]) / 2
    assert np.log2(errors[0] / errors[1]) > 1.7


def test_a_diffusivity_that_turns_negative_on_the_way_is_an_error():
    with pytest.raises(ValueError, match="diffusivity must be positive"):
        final_mean(NORTH, 4, 4, 4 * 10**6, height, diffusivity=lambda x: 0.5 + x[2])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("space", "x0", "function", "expected"),
    [
        (sj.Sphere(3), [0, 0, 0, 1], lambda x: x[3], special.iv(2, 2) / special.iv(1, 2)),
        (sj.Hyperbolic(2), [1, 0, 0], lambda x: -x[0], -1.5),
        (sj.surfaces.ellipsoid(1, 1, 1), NORTH, lambda x: x[2], 1 / np.tanh(2) - 0.5),
        (
            sj.Mesh(np.c_[[0, 1, 1, 0], [0, 0, 1, 1], [0] * 4], [range(4)]),
            [0, 0, 0],
            lambda x: x[0],
            1 / -np.expm1(-2) - 0.5,
        ),
    ],
    ids=["S3", "hyperbolic", "implicit", "mesh"],
)
def test_the_boltzmann_law_holds_with_a_varying_diffusivity(space, x0, function, expected):
    mean, stderr = final_mean(
        x0,
        6,
        240,
        10_000,
        lambda w: function(w.x),
        space=space,
        potential=lambda x: -2 * function(x),
        diffusivity=lambda x: 1 + 0.7 * jnp.tanh(2 * (function(x) - expected)),
    )
    assert abs(mean - expected) < 4 * stderr < 0.025
