import pickle
from dataclasses import replace
from functools import partial, wraps

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial

import spherejax as sj
from spherejax.problem.forces import Forces

from support import UNCHECKED, standard_errors

pytestmark = pytest.mark.usefixtures("unoptimised")
KEY, EAST = jax.random.key(0), np.float32([1, 0, 0])


def ramp(x, elapsed, strength=4.0):
    return -strength * elapsed * x[2]


def drift_of_ramp(x, elapsed):
    return jnp.array([0, 0, 2.0]) * elapsed


def scaled(strength, x):
    return strength * x[2]


class Module:
    def __call__(self, x, key=None):
        return x[2]


def test_only_two_required_parameters_get_the_time():
    def is_timed(potential):
        return Forces.of(sj.Sphere(), np.float32, potential, None, None).depend_on_time

    steady = (
        lambda x, strength=2.0: strength * x[2],
        Partial(scaled, 2.0),
        jax.jit(partial(scaled, 2.0)),
        wraps(scaled)(lambda *arguments: scaled(2.0, *arguments)),
        Module(),
        lambda x, elapsed: x[2],
    )
    assert not any(map(is_timed, steady))
    assert all(map(is_timed, (ramp, jax.jit(ramp), Partial(ramp, strength=1.0))))


def test_it_acts_as_its_drift_does_and_a_checkpoint_sees_its_time(tmp_path):
    walk = partial(sj.simulate, KEY, EAST, 1, 8, n_walkers=64, **UNCHECKED)
    run = walk(potential=ramp, checkpoint=tmp_path / "walk.npz")
    np.testing.assert_allclose(run.positions, walk(drift=drift_of_ramp).positions, atol=1e-4)
    with pytest.raises(ValueError, match="potential has changed"):
        walk(potential=partial(ramp, strength=4.1), checkpoint=tmp_path / "walk.npz")


def test_a_stepper_gives_each_walker_its_own_time():
    stepper = replace(pickle.loads(pickle.dumps(sj.Stepper(potential=ramp))))
    state = stepper.init(np.tile(EAST, (2, 1)))._replace(time=np.float32([0, 1e4]))
    heights = stepper.step(KEY, state, 1e-5).x[:, 2]
    np.testing.assert_allclose(heights, [0, np.tanh(0.2)], atol=0.015)


@pytest.mark.slow
def test_a_short_pulse_is_found_and_the_steps_are_split():
    def pulse(x, elapsed):  # it takes z to tanh(artanh z + 1)
        return -2 * x[2] * jnp.exp(-(((elapsed - 0.004) / 1e-6) ** 2)) / (1e-6 * np.sqrt(np.pi))

    run = sj.simulate(KEY, EAST, 0.01, n_walkers=10_000, potential=pulse)
    before = 0.004**0.5 * np.random.default_rng(0).normal(size=10**6)
    exact = np.tanh(np.arctanh(np.sin(before)) + 1).mean() * np.exp(-0.006)
    assert run.settings["splits"] and abs(run.positions[:, 2].mean() - exact) < 0.01 * exact
    with pytest.warns(UserWarning, match="potential.*n_steps of at least"):
        sj.simulate(KEY, EAST, 0.01, 10, n_walkers=10_000, potential=pulse)


@pytest.mark.slow
def test_the_gradient_is_the_linear_response():
    def height(strength, key):
        options = {"n_walkers": 1024, "observe": lambda walker: walker.x[2], "keep": "none"}
        force = partial(ramp, strength=strength)
        return sj.simulate(key, EAST, 1, 16, potential=force, **options).mean[-1]

    slope = jax.jit(jax.jacfwd(height))
    found = [slope(0.0, key) for key in jax.random.split(KEY, 32)]
    # It is ∫ t·exp(t − 1)·⟨1 − z²⟩/2 dt, where ⟨z²⟩ = (1 − exp(−3t))/3.
    exact = (2 + (1 - 3 * np.exp(-2)) / 4) / (6 * np.e)
    assert standard_errors(found, exact) < 4 and np.std(found) < 0.01
