"""The one-page walk is right by itself, and is the oracle of the fast one."""

import jax
import numpy as np
import pytest
from jax.extend.random import threefry_2x32

import spherejax as sj
from spherejax import plain_walk
from spherejax._core.random_words import cipher_key

from support import UNCHECKED, near_points, reference, standard_errors, tolerance

KEY = jax.random.key(0)


def variates(key, n_walkers, step):
    """The quantile and the angle that `simulate` draws, here from JAX's own Threefry."""
    counts = np.r_[np.arange(n_walkers), np.full(n_walkers, step)].astype(np.uint32)
    bits = np.asarray(threefry_2x32(cipher_key(key), counts)) | 1
    first, second = bits.view(np.int32).reshape(2, -1) / 2**31
    return first / 2 % 1, np.pi * second


@pytest.mark.parametrize("tau", [0.004, 2.0])
def test_the_fast_walk_follows_the_plain_one_path_by_path(tau, dtype):
    x, n_steps = near_points(sj.Sphere(), 2000, dtype), 4
    options = {"propagator": sj.propagators.semiclassical, "keep": "paths", **UNCHECKED}
    paths = np.asarray(sj.simulate(KEY, x, dtype(tau), n_steps, **options).paths)

    def errors(log_density):
        table = plain_walk.tabulate_cdf(log_density, dtype(tau / n_steps))
        step = jax.jit(plain_walk.step)
        ends = [step(paths[i], table, *map(dtype, variates(KEY, 2000, i))) for i in range(n_steps)]
        return np.linalg.norm(np.array(ends) - paths[1:], axis=-1) / np.sqrt(tau / n_steps)

    found = errors(plain_walk.semiclassical)
    assert np.median(found) < tolerance(dtype, 1e-5, 2e-6)
    assert found.max() < tolerance(dtype, 5e-3, 1e-4)
    if tau > 1:  # without the factor √(θ/sin θ), it is another walk
        assert np.median(errors(lambda theta, tau: -(theta**2) / (2 * tau))) > 1e-2


def test_the_plain_walk_has_the_moment_that_quadrature_gives():
    rows = [row for row in reference("walk_moments") if row["n_steps"] == 2]
    expected = {row["propagator"]: row["mean_p1"] for row in rows}
    x0 = np.tile(np.float32([0, 0, 1]), (200_000, 1))
    heights = np.asarray(plain_walk.walk(KEY, x0, np.float32(rows[0]["tau"]), 2))[:, 2]
    assert standard_errors(heights, expected["semiclassical"]) < 4
    assert standard_errors(heights, expected["gaussian"]) > 10
