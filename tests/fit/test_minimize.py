"""The stopping rule, on functions whose minimum is known."""

import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.tree_util import Partial

from spherejax.fit.minimize import minimize

pytestmark = pytest.mark.usefixtures("mostly_unoptimised")


def bowl(scale, x):
    return scale * (1 + (jnp.arange(1, x.size + 1) * (x - 1) ** 2).sum())


def descend(function, start, optimizer=None):
    limits = {"max_steps": 2000, "steps_left": 2000, "tolerance": 1e-8, "rounding": 1e-15}
    return minimize(function, start, np.ones(start.size, bool), optimizer=optimizer, **limits)


@pytest.mark.parametrize(
    ("size", "optimizer"),
    [(2, None), (2, optax.adam(0.1)), pytest.param(40, None, marks=pytest.mark.slow)],
    ids=["newton", "adam", "lbfgs"],
)
def test_the_size_of_the_loss_does_not_matter(size, optimizer, x64):
    for scale in (1e3, 1e-12):
        descent = descend(Partial(bowl, scale), np.zeros(size), optimizer)
        assert descent.converged and descent.steps < 2000
        np.testing.assert_allclose(descent.params, 1, atol=2e-4)


def test_an_optimiser_that_barely_moves_has_not_converged(x64):
    descent = descend(Partial(bowl, 1.0), np.zeros(2), optax.sgd(1e-18))
    assert not descent.converged and descent.steps == 10


def test_a_saddle_point_is_not_a_minimum(x64):
    double_well = Partial(lambda x: (x[0] ** 2 - 1) ** 2 + x[1] ** 2)
    assert not descend(double_well, np.zeros(2)).converged
    assert descend(double_well, np.array([0.01, 1])).converged
