"""The derivatives of a move's log density, from its table, against the kernel's own."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import spherejax as sj
from spherejax._core import components
from spherejax.walk.gradients.scores import scores
from spherejax.walk.steppers.laws import step_law
from spherejax.walk.steppers.noise import Noise, Stream

from support import float64_in_the_slow_suite

pytestmark = pytest.mark.usefixtures("mostly_unoptimised")


@float64_in_the_slow_suite
@pytest.mark.parametrize(
    ("space", "taus"),
    [
        (sj.Sphere(2), [1e-6, 0.3, 3]),
        pytest.param(sj.Sphere(1), [0.01, 4], marks=pytest.mark.slow),
        pytest.param(sj.Sphere(100), [0.01], marks=pytest.mark.slow),
        pytest.param(sj.Hyperbolic(3), [1], marks=pytest.mark.slow),
    ],
    ids=str,
)
def test_scores_are_those_of_the_kernel(space, taus, dtype):
    law, noise = (
        step_law(space, None, dtype),
        Noise.of(np.uint32([1, 2]), 4096, np.uint32(0), dtype),
    )

    def from_table(tau):
        geometry, move = space._geometry(jnp.sqrt(tau)), law.tabulate(tau, 1)[1]
        position = components.broadcast(geometry.position_of(space.origin[:, None]), 4096)
        decay, log_density = scores(move, geometry, position, noise, tau)
        theta = move.length(geometry, position, noise.pair(Stream.MOVE)[0], noise.step, tau)
        return log_density, (decay, theta)

    def log_kernel(theta, tau):
        return sj.propagators.exact(theta, tau, space)

    for tau in map(dtype, taus):
        by_tau, (decay, theta) = jax.jit(jax.jacfwd(from_table, has_aux=True))(tau)
        expected = jax.jit(jax.vmap(jax.grad(log_kernel, (0, 1)), (0, None)))(theta, tau)
        for found, right in zip((-decay, by_tau), expected, strict=True):
            # The error that follows the score is what biases a gradient. The rest is noise.
            assert abs(np.dot(found, right) / np.dot(right, right) - 1) < 3e-3
            assert np.std(found - right) < 1 / np.sqrt(tau) * 0.1 + 0.02 * np.std(right)
