"""Targets that bind some of the walkers that touch them."""

import jax
import numpy as np
import pytest

import spherejax as sj

from support import UNCHECKED, standard_errors

pytestmark = pytest.mark.usefixtures("mostly_unoptimised")

KEY, NORTH, SOUTH = jax.random.key(0), [0, 0, 1], [0, 0, -1]


def mean_time(angle, rate):
    return -4 * np.log(np.sin(angle / 2)) + 2 / np.tan(angle / 2) / rate


def walk(angle, rate, tau, n_steps, **options):
    target = sj.Reactive(sj.Cap(SOUTH, angle), rate)
    return sj.simulate(KEY, NORTH, tau, n_steps, n_walkers=20_000, absorb=target, **options)


@pytest.mark.parametrize("n_steps", [1000, 4000])
@pytest.mark.optimised
def test_the_rate_does_not_depend_on_the_step(n_steps):
    times = walk(np.pi / 2, 1.0, 60, n_steps, **UNCHECKED).hit_times
    assert standard_errors(times, mean_time(np.pi / 2, 1)) < 3.5
    assert standard_errors(times, mean_time(np.pi / 2, 1.1)) > 5


def test_rate_0_is_a_wall():
    run = walk(np.pi - 0.7, 0.0, 0.2, 64, **UNCHECKED)
    heights = np.asarray(run.positions)[:, 2]
    assert np.isinf(run.hit_times).all() and heights.min() > np.cos(0.7) - 1e-6
    assert standard_errors(heights, 0.890242) < 3.5  # from the modes of the cap


@pytest.mark.slow
def test_an_infinite_rate_is_a_trap():
    trap = sj.simulate(KEY, NORTH, 2, 20, n_walkers=20_000, absorb=sj.Cap(SOUTH, 1), **UNCHECKED)
    times = walk(1.0, np.inf, 2, 20, **UNCHECKED).hit_times
    assert np.isclose(times, trap.hit_times, rtol=1e-3).mean() > 0.999


def test_a_walk_ends_with_its_last_walker():
    """Two billion steps would take a month."""
    endless, short = (walk(2.0, 5.0, n / 16, n, every=n, **UNCHECKED) for n in (2**30, 2**10))
    np.testing.assert_array_equal(endless.hit_times, short.hit_times)
    np.testing.assert_array_equal(endless.positions, short.positions)


@pytest.mark.slow
@pytest.mark.parametrize(("angle", "rate"), [(0.02, 20.0), (1.5, 0.5), (0.3, np.inf)])
def test_the_mean_time_of_a_first_passage(angle, rate):
    target = sj.Reactive(sj.Cap(SOUTH, angle), rate)
    hits = sj.first_passage(KEY, NORTH, target, n_walkers=50_000)
    assert standard_errors(hits.times, mean_time(angle, rate)) < 3.5


@pytest.mark.slow
def test_a_target_of_rate_0_beside_a_trap_takes_none():
    targets = [sj.Reactive(sj.Cap(NORTH, 1.0), 0), sj.Cap(SOUTH, 1.0)]
    hits = sj.first_passage(KEY, [1, 0, 0], targets, n_walkers=50_000)
    # The flux through each circle is the area between it and the wall.
    exact = 2 * (np.log(1 / np.sin(1.0)) - np.cos(1.0) * np.log(np.tan(0.5)))
    assert hits.shares.tolist() == [0, 1] and standard_errors(hits.times, exact) < 3.5
