"""Gradients with decay, against differences of finite volumes. Errors are the scatter over keys."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import spherejax as sj

from axial import fates

pytestmark = pytest.mark.usefixtures("unoptimised")
KEYS = jax.random.split(jax.random.key(0), 16)


def observe(walker):
    return jnp.stack([walker.alive, walker.x[2]])


def jacobian(n_steps, n_walkers, problem):
    """In the start's polar angle, τ, and the further parameters of `problem`."""

    def means(parameters, key):
        start, tau, *others = parameters
        x0 = jnp.stack([jnp.sin(start), 0, jnp.cos(start)])
        options = {"n_walkers": n_walkers, "observe": observe, "keep": "none"}
        return sj.simulate(key, x0, tau, n_steps, **options, **problem(*others)).mean[-1]

    return jax.jit(jax.jacfwd(means))


def assert_unbiased(estimate, oracle, parameters, bias, noise):
    """The trap, if there is one, is at z = 0."""

    def means(at):
        found = oracle(*at)
        return np.array([found["alive"], found["z_alive"] + found["z_removed"]])

    steps = 0.02 * np.eye(len(parameters))
    exact = np.stack([(means(parameters + h) - means(parameters - h)) / 0.04 for h in steps], -1)
    found = np.array([estimate(np.float32(parameters), key) for key in KEYS])
    errors = found.std(0, ddof=1) / len(KEYS) ** 0.5
    assert errors.max() < noise
    np.testing.assert_array_less(abs(found.mean(0) - exact), 4.5 * errors + bias)


def test_a_constant_rate_in_one_step():
    estimate = jacobian(1, 4096, lambda rate: {"decay": rate})

    def oracle(start, tau, rate):
        return fates(start, tau, lambda z: rate)

    for rate in 0.0, 1.5:
        assert_unbiased(estimate, oracle, [0.7, 1.0, rate], 1e-3, 0.02)
    assert np.isnan(estimate(np.float32([0.7, 1, -1]), KEYS[0])).all()


@pytest.mark.slow
def test_a_varying_rate_with_a_force_and_a_reactive_trap():
    def problem(low, high, field, rate):
        return {
            "decay": lambda x: low + high * x[2] ** 2,
            "potential": lambda x: -field * x[2],
            "absorb": sj.Reactive(sj.Cap([0, 0, -1], np.pi / 2), rate),
        }

    def oracle(start, tau, low, high, field, rate):
        return fates(start, tau, lambda z: low + high * z**2, field, np.pi / 2, rate)

    estimate = jacobian(12, 2048, problem)
    for low, high in (0.0, 0.0), (0.5, 2.0):
        assert_unbiased(estimate, oracle, [0.9, 0.6, low, high, 1.0, 2.0], 2e-3, 0.025)


@pytest.mark.slow
def test_a_number_that_moves_the_edge_of_a_disc_gets_a_warning():
    def survival(rate, edge):
        options = {"n_walkers": 1024, "observe": lambda walker: walker.alive, "keep": "none"}
        disc = {"decay": lambda x: rate * (x[2] > edge)}
        return sj.simulate(KEYS[0], [0, 0, 1], 1, 8, **options, **disc).mean[-1]

    with pytest.warns(UserWarning, match="moves a jump of observe, carry, decay"):
        jax.block_until_ready(jax.grad(survival, 1)(1.0, 0.5))


def test_single_walkers_are_refused():
    with pytest.raises(TypeError, match=r"decay.*single walkers"):
        jax.jvp(lambda k: sj.simulate(KEYS[0], [0, 0, 1], 1, 1, decay=k).hit_times, (1.0,), (1.0,))
