import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import spherejax as sj

from support import UNCHECKED, standard_errors

pytestmark = pytest.mark.usefixtures("mostly_unoptimised")

KEY, NORTH, SOUTH = jax.random.key(0), [0, 0, 1], [0, 0, -1]


def alive_and_height(walker):
    return walker.alive, walker.x[2]


@pytest.mark.slow
def test_mean_first_passage_time_and_what_observers_see():
    run = sj.simulate(
        KEY,
        SOUTH,
        96,
        1200,
        n_walkers=120_000,
        absorb=sj.Cap(NORTH, 0.3),
        observe=alive_and_height,
        every=100,
        carry=(0, lambda walker: walker.carry + 1),
    )
    times = np.asarray(run.hit_times, float)
    assert times.mean() == pytest.approx(-4 * np.log(np.sin(0.15)), rel=0.01)
    np.testing.assert_allclose(
        run.mean[0], (times > np.asarray(run.times)[:, None]).mean(1), atol=2e-5
    )
    np.testing.assert_allclose(run.positions[:, 2], np.cos(0.3), atol=1e-6)
    assert run.mean[1][-1] == pytest.approx(np.cos(0.3), abs=1e-6)
    assert (abs(run.carry - times / 0.08 - 0.5) <= 0.501).all()


def test_hits_within_one_step_follow_levys_law():
    """So short a step is flat, and there the bridge is exact."""
    x0 = np.tile(np.float32([1, 0, -0.01]), (50_000, 1))
    x0[0] = NORTH
    run = sj.simulate(KEY, x0, 1e-4, 1, absorb=lambda x: -5 * x[2])
    times, law = np.asarray(run.hit_times), stats.levy(scale=1e-4)
    assert times[0] == 0 and (np.asarray(run.positions[0]) == NORTH).all()
    assert standard_errors(np.isfinite(times[1:]), law.cdf(1e-4)) < 4
    hits = times[1:][np.isfinite(times[1:])]
    assert stats.kstest(hits, lambda t: law.cdf(t) / law.cdf(1e-4)).pvalue > 1e-3


@pytest.mark.slow
def test_leaving_a_hyperbolic_disc():
    space = sj.Hyperbolic(2)
    run = sj.simulate(
        KEY, space.origin, 8, 800, space=space, n_walkers=20_000, absorb=~sj.Cap(space.origin, 1)
    )
    assert standard_errors(run.hit_times, 4 * np.log(np.cosh(0.5))) < 4


@pytest.mark.slow
def test_a_union_splits_walkers_by_the_harmonic_measure():
    caps = sj.Cap(NORTH, 0.5) | sj.Cap(SOUTH, 1.0)
    run = sj.simulate(KEY, [1, 0, 0], 30, 600, n_walkers=30_000, absorb=caps)
    north, south = np.log(np.tan(0.25)), np.log(np.tan((np.pi - 1) / 2))
    assert standard_errors(run.positions[:, 2] > 0, south / (south - north)) < 4


@pytest.mark.parametrize(
    ("wall", "low", "high"),
    [
        (sj.Cap(NORTH, 0.6), -1, np.cos(0.6)),
        (~sj.Cap(SOUTH, 0.7), -1, -np.cos(0.7)),
        pytest.param(lambda x: 0.4 - jnp.abs(x[2]), -0.4, 0.4, marks=pytest.mark.slow),
    ],
    ids=["cap", "inside a cap", "band"],
)
def test_reflection_keeps_the_uniform_law_at_large_steps(wall, low, high):
    z = np.random.default_rng(0).uniform(low, high, 60_000)
    x0 = np.c_[np.sqrt(1 - z**2), 0 * z, z]
    end = np.asarray(sj.simulate(KEY, x0, 1, 8, reflect=wall, **UNCHECKED).positions)
    assert low - 1e-6 <= end[:, 2].min() and end[:, 2].max() <= high + 1e-6
    assert stats.kstest(end[:, 2], stats.uniform(low, high - low).cdf).pvalue > 1e-3
    assert np.linalg.norm(end - x0, axis=1).min() > 0


@pytest.mark.slow
def test_a_reflecting_equator_folds_the_free_law():
    run = sj.simulate(
        KEY, [1, 0, 0], 0.5, 2, n_walkers=60_000, reflect=sj.Cap(SOUTH, np.pi / 2), **UNCHECKED
    )
    x, _, z = np.asarray(run.positions).T
    assert z.min() > -1e-6
    assert standard_errors(np.c_[x, z**2], [np.exp(-0.5), (1 - np.exp(-1.5)) / 3]).max() < 4


@pytest.mark.slow
def test_a_field_against_a_wall():
    run = sj.simulate(
        KEY,
        NORTH,
        4,
        80,
        n_walkers=40_000,
        reflect=sj.Cap(SOUTH, np.pi / 2),
        potential=lambda x: 2 * x[2],
    )
    assert standard_errors(run.positions[:, 2], 0.5 - 1 / np.expm1(2)) < 4


def test_a_start_inside_a_wall_is_an_error():
    with pytest.raises(ValueError, match="inside reflect"):
        sj.simulate(KEY, NORTH, 1, 8, reflect=sj.Cap(NORTH, 0.6))


@pytest.mark.slow
def test_a_step_too_large_for_a_region_warns():
    with pytest.warns(UserWarning, match="size of absorb.*n_steps of at least"):
        sj.simulate(KEY, SOUTH, 1, 4, absorb=sj.Cap(NORTH, 0.1))
    with pytest.warns(UserWarning, match="size of absorb"):
        sj.simulate(KEY, [1, 0, 0], 1, 4, absorb=sj.Cap(NORTH, 1.5) | sj.Cap(SOUTH, 1.5))


def test_biased_gradients_are_refused():
    def mean_time(tau):
        return sj.simulate(KEY, SOUTH, tau, 9, absorb=sj.Cap(NORTH, 1)).hit_times.mean()

    with pytest.raises(TypeError, match="cannot be differentiated"):
        jax.jit(jax.grad(mean_time))(1.0)


def test_a_far_and_tiny_trap_still_warns():
    with pytest.warns(UserWarning, match="size of absorb"):
        sj.simulate(KEY, SOUTH, 4e-4, 4, absorb=sj.Cap(NORTH, 0.002))


@pytest.mark.slow
def test_a_region_may_close_over_a_tracer_and_survivors_have_a_histogram():
    def survivors(walker):
        return walker.alive * sj.observers.histogram(4)(walker), walker.alive

    def final(height):
        options = {"n_walkers": 500, "absorb": lambda x: x[2] - height, "observe": survivors}
        return jax.tree.map(lambda a: a[-1], sj.simulate(KEY, NORTH, 0.5, 5, **options).mean)

    bins, alive = jax.vmap(final)(np.float32([0, 0.5]))
    np.testing.assert_allclose(bins.sum(1), alive, atol=1e-6)
    assert alive[0] > alive[1] > 0 and not bins[:, 2:].any()


@pytest.mark.slow
def test_a_trap_behind_a_wall_takes_nobody_and_one_just_before_it_takes_its_share():
    def walk(angle):
        options = {"absorb": sj.Cap(NORTH, angle), "reflect": sj.Cap(NORTH, 0.8), **UNCHECKED}
        return sj.simulate(KEY, SOUTH, 40, 500, n_walkers=4000, **options).hit_times

    assert np.isinf(walk(0.75)).all()
    for angle in 0.8, 0.82:
        assert standard_errors(walk(angle), -4 * np.log(np.sin(angle / 2))) < 4


@pytest.mark.slow
def test_walkers_rest_where_they_left_and_say_which_region_took_them():
    x0 = np.tile(np.float32([np.sin(1), 0, np.cos(1)]), (200_000, 1))
    x0[:2] = [0, 0, 1], [0, 0, -1]
    regions = [sj.Cap(NORTH, 1e-4), sj.Cap(SOUTH, np.pi / 2)]
    run = sj.simulate(KEY, x0, 2, 40, absorb=regions, **UNCHECKED)
    taken = np.asarray(run.hit_region)
    assert taken[:2].tolist() == [0, 1] and ((taken == -1) == np.isinf(run.hit_times)).all()
    np.testing.assert_allclose(np.asarray(run.positions)[2:][taken[2:] == 0, 2], 1, atol=1e-6)
    run = sj.simulate(KEY, x0[2], 16, 160, n_walkers=400_000, absorb=regions[1])
    assert standard_errors(run.positions[:, 0], np.tan(0.5)) < 4


@pytest.mark.slow
def test_a_walker_absorbed_at_a_corner_rests_outside_the_wall():
    wall, start = sj.Cap([[-1, 0, 0], [0, -1, 0]], np.pi / 2), np.ones(3) / np.sqrt(3)
    options = {"absorb": sj.Cap(SOUTH, np.pi / 2), "reflect": wall, "n_walkers": 8000}
    run = sj.simulate(KEY, start, 1, 8, **options, **UNCHECKED)
    assert np.isfinite(run.hit_times).mean() > 0.3
    assert np.asarray(run.positions)[:, :2].min() > -1e-3
