from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.extend.random import threefry_2x32
from jax.tree_util import Partial
from scipy import stats

import spherejax as sj
from spherejax._xla.tail_tables import interpolate
from spherejax._xla.threefry import threefry
from spherejax.walk.execution.layout import Layout
from spherejax.walk.execution.moments import Moments
from spherejax.walk.execution.options import Keep
from spherejax.walk.steppers.lengths import length_table
from spherejax.walk.steppers.noise import Noise, random_direction

from internals import job_of
from support import standard_errors, tolerance


def test_threefry_is_jaxs_bit_for_bit():
    key, count = np.split(np.random.default_rng(0).integers(0, 2**32, 2002, np.uint32), [2])
    ours = threefry(tuple(key), tuple(count.reshape(2, -1)))
    np.testing.assert_array_equal(np.concatenate(ours), threefry_2x32(key, count))


@pytest.mark.parametrize("dim", [1, 2, 3, 4, 9])
def test_directions_are_uniform_and_independent_of_the_length(dim):
    ids = np.arange(50_000, dtype=np.uint32)

    @jax.jit
    def draw(step):
        word, direction = random_direction(Noise(ids[:2], (ids, 0 * ids), step, "f4"), dim)
        return word / 2.0**31, jnp.vstack(direction).T

    (word, direction), (later, _) = draw(np.uint32(0)), draw(np.uint32(1))
    word, direction = np.asarray(word)[:, None], np.asarray(direction)
    np.testing.assert_allclose(np.linalg.norm(direction, axis=1), 1, atol=1e-6)
    assert standard_errors(np.c_[direction, direction * word, word[:, 0] * later], 0).max() < 4
    if dim > 1:
        marginal = stats.beta((dim - 1) / 2, (dim - 1) / 2, loc=-1, scale=2)
        assert stats.kstest(direction, marginal.cdf).pvalue.min() > 1e-3


def test_the_table_is_within_2e_6_and_keeps_the_tail(dtype):
    """At a short time the law is Rayleigh's; at a long one, a Legendre sum."""
    magnitudes = np.geomspace(1, 2**31, 4001).astype(dtype)
    words, tails = np.r_[magnitudes, -magnitudes], np.tile(magnitudes.astype(float) / 2**32, 2)
    exact = Partial(sj.propagators.exact)
    draw = jax.jit(lambda tau: interpolate(length_table(exact, tau, sj.Sphere(2)), words))
    for tau in tolerance(dtype, 1e-10, 1e-16), 0.05, 1.0, 30.0:
        theta = np.asarray(draw(dtype(tau)), float)
        if tau < 1e-9:
            below = -np.expm1(-(theta**2) / (2 * tau))
        else:
            l = np.arange(80)
            series = np.polynomial.Legendre((l + 0.5) * np.exp(-l * (l + 1) * tau / 2))
            below = -series.integ(lbnd=1)(np.cos(theta))
        found = np.where(words > 0, below, 1 - below)
        np.testing.assert_allclose(found, tails, atol=2e-6)
        np.testing.assert_allclose(found, tails, rtol=tolerance(dtype, 0.05, 1e-4))


def test_walkers_past_2_to_the_32_get_their_own_noise():
    job = job_of(jax.random.key(0), [0, 0, 1], 1, 1, n_walkers=2**33, keep="none", block_size=16)
    job = replace(job, options=replace(job.options, keep=Keep.FINAL))

    def positions(first):
        return np.asarray(job.run_steps(range(first, first + 64), range(1), 1).walkers["positions"])

    straddling = positions(2**32 - 24)
    np.testing.assert_array_equal(straddling[24:], positions(2**32)[:40])
    assert (straddling[24:] != positions(0)[:40]).all()
    table = Layout.of(2**34 + 5, ("a", "b"), 4096).shard_table(0).astype(int)
    assert (table[:, 2] * 4096 + table[:, 3]).sum() == 2**34 + 5
    assert table[1, 0] + (table[1, 1] << 32) == table[0, 2] * 4096


def test_means_of_a_billion_walkers_stay_accurate_in_float32():
    means = np.random.default_rng(0).normal(0.7, 0.01, 250_000).astype(np.float32)
    means += np.linspace(0, 0.01, len(means), dtype=np.float32)

    def add(total, block):
        return total.merged(block[0] * 4096, Moments.of(block[1], jnp.float32(4096)), 4096), None

    blocks = np.arange(len(means), dtype=np.float32), means
    total, _ = jax.lax.scan(add, Moments.of(jnp.float32(0), jnp.float32(0)), blocks)
    assert total.mean == pytest.approx(means.mean(dtype=float), abs=6e-8)
    assert total.spread == pytest.approx(4096 * len(means) * (1 + means.var(dtype=float)), rel=2e-7)
