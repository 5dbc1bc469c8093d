"""What a user is told of a formula that is 0/0 at θ = 0."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import spherejax as sj

pytestmark = pytest.mark.usefixtures("unoptimised")
KEY, NORTH = jax.random.key(0), [0, 0, 1.0]
WORDS = r"0/0 \(or inf − inf\) at θ = 0"


def undefined_at_zero(theta, tau, space, width=1.0):
    return jnp.log(theta / jnp.sin(theta)) / 2 - theta**2 / (2 * tau * width)


def undefined_near_zero(theta, tau, space):
    return (theta - jnp.sin(theta)) / (1 - jnp.cos(theta)) / 10 - theta**2 / (2 * tau)


def noisy_near_zero(theta, tau, space):
    """It is finite, but its rounding error would take all the mass."""
    difference = (1 / theta) ** 2 - jnp.cos(theta) / jnp.sin(theta) / theta
    return difference * jnp.cos(theta / 2) ** 2 / 8 - theta**2 / (2 * tau)


def test_a_formula_that_can_be_integrated_is_refused_only_at_zero():
    expected = sj.propagators.semiclassical(np.array([0.1, 1]), 0.5, sj.Sphere(2))
    found = sj.log_kernel([0.1, 1], 0.5, propagator=undefined_at_zero)
    assert np.diff(found) == pytest.approx(np.diff(expected), rel=1e-5)
    with pytest.raises(ValueError, match=WORDS + ", so it is NaN there.*jnp.sinc"):
        sj.log_kernel([0, 1], 0.5, propagator=undefined_at_zero)


def test_rounding_error_is_not_taken_for_a_peak():
    with pytest.raises(ValueError, match=WORDS + ".*rounding error near there in float32"):
        sj.log_normalization(0.5, propagator=noisy_near_zero)


@pytest.mark.slow
def test_a_narrow_law_and_another_fault_are_not_blamed_on_it():
    narrow = jax.tree_util.Partial(undefined_at_zero, width=1e-9)
    assert sj.log_normalization(1.0, propagator=narrow) == pytest.approx(-np.log(2e-9 * np.pi))
    with pytest.raises(ValueError, match="cannot be normalised"):
        sj.log_normalization(1.0, space=sj.Hyperbolic(3), propagator=undefined_at_zero)


@pytest.mark.slow
def test_it_is_named_wherever_a_formula_enters():
    formula = undefined_near_zero
    torus = {"space": sj.surfaces.torus(2, 1), "tolerance": np.inf}
    for call in (
        lambda: sj.log_prob(NORTH, NORTH, 0.5, propagator=formula),
        lambda: sj.sample(KEY, NORTH, 0.5, propagator=formula),
        lambda: sj.simulate(KEY, NORTH, 0.5, 2, propagator=formula),
        lambda: sj.simulate(KEY, [3, 0, 0], 0.1, 2, propagator=formula, **torus),
        lambda: sj.choose_steps(NORTH, 0.5, propagator=formula),
        lambda: sj.fit.propagator(
            lambda a, t, *rest: noisy_near_zero(t, *rest) + a * t**2, 0.0, 0.5
        ),
    ):
        with pytest.raises(ValueError, match=WORDS):
            call()
