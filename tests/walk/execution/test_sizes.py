"""Blocks and chunks follow from what the user's functions need, as XLA itself counts it."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import spherejax as sj
from spherejax.walk.execution.job import Job
from spherejax.walk.execution.options import Options
from spherejax.walk.execution.progress import Progress

from support import UNCHECKED, finished, near_points, python

pytestmark = pytest.mark.usefixtures("mostly_unoptimised")
KEY, NORTH = jax.random.key(0), [0, 0, 1]
WELLS = near_points(sj.Sphere(2), 20_000, np.float32)


def wells(x):
    return -jnp.exp(50 * (WELLS @ x - 1)).sum()


@pytest.fixture
def as_on_a_gpu(monkeypatch):
    monkeypatch.setattr(Options, "on_cpu", False)


def scratch_gigabytes(function, *arguments):
    return jax.jit(function).lower(*arguments).compile().memory_analysis().temp_size_in_bytes / 1e9


def test_a_block_of_a_large_potential_fits_a_gpu(as_on_a_gpu):
    def walk(key):
        return sj.simulate(
            key, NORTH, 1, 2, n_walkers=2**20, potential=wells, **UNCHECKED
        ).positions

    assert 0.1 < scratch_gigabytes(walk, KEY) < 5


def test_only_the_gradient_of_a_long_walk_has_smaller_blocks(as_on_a_gpu):
    def height(strength):
        options = {"n_walkers": 2**20, "potential": lambda x: strength * x[2], **UNCHECKED}
        return sj.simulate(KEY, NORTH, 1, 2000, **options).positions[:, 2].mean()

    assert 1 < scratch_gigabytes(jax.grad(height), 1.0) < 5
    assert f"f32[{2**20}]" in str(jax.make_jaxpr(height)(1.0))


def test_a_chunk_of_a_costly_walk_has_fewer_steps(monkeypatch, one_core):
    work = []

    def first_chunk(job):
        walkers, steps = job.next_chunk(Progress())
        work.append(len(walkers) * len(steps))
        raise StopIteration

    monkeypatch.setattr(Job, "run", first_chunk)
    for potential in (lambda x: x[2]), wells:
        with pytest.raises(StopIteration):
            options = {"n_walkers": 10**6, "potential": potential, "progress": print, **UNCHECKED}
            sj.simulate(KEY, NORTH, 1, 100, **options)
    # A step among the wells takes a million operations, and a core does about 10¹⁰ in a second.
    assert work[0] > 10**7 and 10**3 < work[1] < 3 * 10**4


UNEVEN = """
import jax, numpy as np, spherejax as sj
from spherejax.walk.execution import options, sizes
def walk(n):
    return sj.simulate(jax.random.key(0), [0, 0, 1], 1, 2, n_walkers=n).positions
copied = walk(1001)
options.CHUNK_BYTES = sizes.CHUNK_BYTES = 10_000
for positions in walk(1001), walk(1000):
    np.testing.assert_allclose(positions, np.asarray(copied)[: len(positions)], atol=1e-6)
    print(sum(shard.data.shape[0] for shard in positions.addressable_shards))
"""


@pytest.mark.slow
def test_large_results_that_do_not_divide_by_the_devices_are_held_once():
    assert finished(python("-c", UNEVEN, devices=4)).split() == ["1001", "1000"]
