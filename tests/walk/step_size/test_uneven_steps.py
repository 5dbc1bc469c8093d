"""Chosen steps that are short only where the walk is hard."""

import json
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import spherejax as sj
from spherejax.walk.step_size import pilot
from spherejax.walk.steppers.schedule import Schedule, Split

from support import standard_errors

KEY, NORTH, EAST = jax.random.key(0), [0, 0, 1.0], [1.0, 0, 0]
TAU, CIRCLE = 0.01, {"space": sj.Angles(1), "n_walkers": 20_000}


def jolt(width, when=0.0043):
    """A square pulse that moves walkers on the circle by one radian."""
    width, when = np.float32(width), np.float32(when)
    return lambda x, t: jnp.where(abs(t - when) < width / 2, 1 / width, 0 * x)


def jolted(n_steps=None, drift=None, tau=TAU, **options):
    options = CIRCLE | options
    return sj.simulate(KEY, [0.0], tau, n_steps, drift=drift or jolt(1e-5), **options)


def taken(run):
    schedule = Schedule.from_settings(run.settings)
    return int(schedule.taken(schedule.n_steps * np.size(run.settings["tau"])))


def angle_and_time(walker):
    return walker.x[0], walker.time


@pytest.fixture
def pilot_steps(monkeypatch):
    """The steps of each pilot run."""
    counts, survey = [], pilot.survey

    def counted(problem, edge, stretches, starts):
        counts.append(stretches.counts.sum())
        return survey(problem, edge, stretches, starts)

    monkeypatch.setattr(pilot, "survey", counted)
    return counts


def test_the_clock_of_a_schedule():
    schedule = Schedule(2, (Split(0, 2, 4), Split(3, 3.75, 1), Split(3.75, 4, 2)))
    clock = jax.device_put(schedule.clock(np.float32([1, 5])))
    times = [0, 0.25, 0.5, 0.75, 1, 3, 4.5, 4.75, 5]
    steps = jnp.arange(9, dtype=jnp.uint32)
    assert clock.time(steps).tolist() == times and clock.longest == 2
    assert clock.tau(steps[:-1]).tolist() == np.diff(times).tolist()
    assert schedule.taken(np.arange(5)).tolist() == [0, 2, 4, 5, 8]


@pytest.mark.parametrize("width", [1e-4, 1e-5, 5e-7])
def test_a_pulse_is_found_wherever_it_is_and_costs_few_steps(width, pilot_steps):
    for when in np.random.default_rng(0).uniform(0.02, 0.98, 4) * TAU:
        pilot_steps.clear()
        run = jolted(drift=jolt(width, when))
        x = np.asarray(run.positions, float)
        assert abs(x.mean() - 1) < 0.01 + 3 * x.std() / np.sqrt(x.size)
        assert abs(standard_errors((x - x.mean()) ** 2, TAU)) < 4
        assert taken(run) < 300 and sum(pilot_steps) < 10_000


def test_a_pulse_that_the_clock_cannot_resolve_is_refused():
    with pytest.raises(ValueError, match=r"change of drift with time.*enable float64"):
        jolted(drift=jolt(5e-8, 0.009))


def surge(power):
    """It moves walkers by one radian, and is infinite at the end."""
    power = np.float32(power)
    return lambda x, t: (1 - power) * abs(1 - t / TAU) ** -power / TAU + 0 * x


@pytest.mark.slow
def test_a_drift_that_is_infinite_at_the_end_is_right_or_warned_of():
    said = "do not resolve drift at the end.*enable float64"
    assert jolted(drift=surge(0.5)).positions.mean() == pytest.approx(1, abs=0.005)
    with pytest.warns(UserWarning, match=said):
        run = jolted(drift=surge(0.8))
    assert run.positions.mean() == pytest.approx(1, abs=0.05)
    with pytest.warns(UserWarning, match=said):
        jolted(run.n_steps, surge(0.8))
    with pytest.warns(UserWarning, match=said):
        sj.choose_steps([0.0], TAU, space=sj.Angles(1), drift=surge(0.8))


def test_records_stay_evenly_spaced_and_do_not_change_the_walk():
    run = jolted(observe=angle_and_time, every=2)
    angles, times = run.mean
    assert taken(run) > run.n_steps == 2 * (len(run.times) - 1)
    np.testing.assert_allclose(run.times, np.linspace(0, TAU, len(run.times)), 1e-6)
    np.testing.assert_allclose(times, run.times, 1e-5)
    np.testing.assert_allclose(angles, run.times > 0.0043, atol=0.015)
    np.testing.assert_array_equal(jolted(every=2).positions, run.positions)


def test_the_steps_of_a_run_can_be_passed_back(tmp_path):
    run = jolted()
    run.save(tmp_path / "walk.npz")
    json.dumps([run.settings, run.n_steps])
    for n_steps in (
        sj.Run.load(tmp_path / "walk.npz").n_steps,
        pickle.loads(pickle.dumps(run.n_steps)),
    ):
        np.testing.assert_array_equal(jolted(n_steps).positions, run.positions)
    with pytest.warns(UserWarning, match="change of drift with time.*n_steps of at least"):
        assert taken(jolted(int(run.n_steps))) == run.n_steps


def test_arithmetic_on_the_steps_of_a_run_acts_on_the_equal_steps_that_they_stand_for():
    run = jolted()
    count, equal = int(run.n_steps), run.n_steps * run.settings["parts"]

    def steps_under_jit(n_steps):
        return taken(jax.eval_shape(lambda x0: sj.simulate(KEY, x0, TAU, n_steps), jnp.array(EAST)))

    for change in (
        lambda n: 2 * n,
        lambda n: n * np.int64(3),
        lambda n: 1 + n + n,
        lambda n: n - 1,
        lambda n: n // 2,
        lambda n: -(-n // 100) * 100,
    ):
        n_steps = pickle.loads(pickle.dumps(change(run.n_steps)))
        assert n_steps == change(count)
        assert 0 <= steps_under_jit(n_steps) - change(int(equal)) < n_steps
    assert 0.5 * run.n_steps == count / 2 and len([0] * run.n_steps) == count
    assert (jnp.ones(1) * (run.n_steps + 1)).tolist() == [count + 1]


@pytest.mark.slow
def test_twice_the_steps_of_a_run_resolve_a_traced_pulse():
    n_steps = 2 * jolted(drift=jolt(1e-4)).n_steps

    def shift(height):
        return jolted(n_steps, lambda x, t: height * jolt(1e-4)(x, t), n_walkers=1000).positions

    assert jax.jit(shift)(1.0).mean() == pytest.approx(1, abs=0.02)


@pytest.mark.slow
def test_the_number_of_equal_steps_is_right_for_a_pulse_at_any_time():
    """The choice cannot see traced values, so it must not rely on when the pulse was."""
    options = {"space": sj.Angles(1), "drift": jolt(1e-4)}
    n_steps = sj.choose_steps([0.0], TAU, **options)
    assert type(n_steps) is int

    def shift(height, n_steps):
        def drift(x, t):
            return height * jolt(1e-4, 0.0071)(x, t)

        return jolted(n_steps, drift, n_walkers=4).positions.mean()

    for count in n_steps, jolted(**options).n_steps:
        assert jax.grad(shift)(1.0, count) == pytest.approx(1, abs=0.01)


@pytest.mark.parametrize(
    "options",
    [{"carry": (0, lambda w: w.carry + 1)}, {"observe": lambda w: w.x - w.previous}],
    ids=["carry", "previous"],
)
def test_what_may_count_steps_gets_equal_ones(options):
    def shapes(n_steps):
        return jax.eval_shape(lambda: jolted(n_steps, jolt(1e-4), **options))

    assert taken(run := shapes(None)) == run.n_steps > 2000
    with pytest.warns(UserWarning, match=r"needs equal ones.*at least \d{4}"):
        shapes(jolted(drift=jolt(1e-4)).n_steps)


def test_a_checkpoint_resumes_with_its_own_splits(tmp_path, small_chunks, monkeypatch):
    def stop_after_the_pulse(done):
        if done > 0.7:
            raise KeyboardInterrupt

    options = {"n_walkers": 16, "observe": angle_and_time, "checkpoint": tmp_path / "c"}
    whole = jolted(**options | {"checkpoint": tmp_path / "whole"})
    with pytest.raises(KeyboardInterrupt):
        jolted(
            **options | {"checkpoint": sj.Checkpoint(tmp_path / "c", 0)},
            progress=stop_after_the_pulse,
        )
    monkeypatch.setattr("spherejax.walk.step_size.search.verdict", None)
    resumed = jolted(**options)
    jax.tree.map(np.testing.assert_array_equal, resumed, whole)
    np.testing.assert_allclose(resumed.mean[1], resumed.times, 1e-5)
    assert resumed.settings == whole.settings and abs(resumed.mean[0][-1] - 1) < 0.1


@pytest.mark.slow
def test_paths_lists_of_times_and_hit_times_follow_the_uneven_clock():
    run = jolted(keep="paths", n_walkers=2000)
    assert len(run.paths) == run.n_steps + 1 > 100
    np.testing.assert_allclose(run.paths.mean((1, 2))[run.times < 0.0042], 0, atol=0.01)
    np.testing.assert_allclose(run.paths.mean((1, 2))[run.times > 0.0044], 1, atol=0.02)

    run = jolted(tau=[0, 0.001, 0.0043, TAU], observe=angle_and_time)
    np.testing.assert_allclose(run.mean[0], [0, 0, 0, 0.5, 1], atol=0.012)
    assert taken(run) < 300

    # Half way through the pulse, a walker from x is at x + 1/2.
    run = jolted(absorb=lambda x: abs(x[0] - 1.5) - 1)
    assert abs(np.asarray(run.hit_times, float).mean() - 0.0043) < 1e-7 and taken(run) < 1000


@pytest.mark.slow
def test_an_observer_can_be_differentiated_over_split_steps():
    def mean(scale):
        return jolted(**options, observe=lambda walker: scale * walker.x[0]).mean[-1]

    options = {"drift": jolt(1e-4), "n_walkers": 2000}
    assert jolted(**options).settings["splits"]
    assert jax.jit(jax.grad(mean))(2.0) == pytest.approx(1, abs=0.012)


@pytest.mark.slow
def test_a_bridge_has_its_law_and_ends_at_its_target(dtype, pilot_steps):
    def drift(x, t):
        return sj.score(x, jnp.array(NORTH, dtype), 1 - t)

    times = np.array([0.5, 0.999, 1], dtype)
    options = {"drift": drift, "n_walkers": 20_000, "keep": "paths"}
    run = sj.simulate(KEY, np.array(EAST, dtype), times, **options)
    _, middle, late, end = np.asarray(run.paths, float)
    # Half way, the density is the product of the kernels from both ends.
    points = np.asarray(sj.sample(jax.random.key(1), np.tile(NORTH, (400_000, 1)), 0.5))
    weights = np.exp(np.asarray(sj.log_prob(points, EAST, 0.5)))
    assert abs(standard_errors(middle[:, 2], np.average(points[:, 2], weights=weights))) < 4
    assert abs(standard_errors((late[:, :2] ** 2).sum(1), 0.002)) < 4
    assert abs(end - NORTH).max() < 1e-3
    assert taken(run) < 500 and sum(pilot_steps) < 10_000


@pytest.mark.slow
def test_a_start_far_from_equilibrium_is_hard_only_at_first():
    options = {"space": sj.Hyperbolic(2), "potential": lambda x: 3 * x[0]}
    start = [np.cosh(5), np.sinh(5), 0]
    run = sj.simulate(KEY, start, 6, n_walkers=100_000, **options)
    # At equilibrium, cosh θ − 1 is exponential.
    drops = np.asarray(run.positions, float)[:, 0] - 1
    assert abs(3 * drops.mean() - 1) < 0.01 + 3 / np.sqrt(drops.size)
    assert 20 * taken(run) < sj.choose_steps(start, 6, **options)


@pytest.mark.slow
def test_a_start_beside_a_small_trap_in_many_dimensions():
    """Walkers that get away never return, and the share that does not is (a/r)⁷."""
    options = {"space": sj.Sphere(9), "absorb": sj.Cap(np.eye(10)[9], 0.02)}
    start = np.r_[np.sin(0.025), np.zeros(8), np.cos(0.025)]
    run = sj.simulate(KEY, start, 0.05, n_walkers=20_000, **options)
    assert abs(standard_errors(np.isfinite(run.hit_times), 0.8**7)) < 4
    assert 20 * taken(run) < run.n_steps * run.settings["parts"]


@pytest.mark.slow
def test_a_narrow_well_keeps_the_steps_short_when_few_walkers_are_in_it():
    def well(x):
        return -6 * jnp.exp(-(1 - x[2]) / 0.03**2)

    def sway(x, t):
        return jnp.sin(t) * jnp.array([-x[1], x[0], 0])

    for drift in None, sway:
        run = jax.eval_shape(lambda d=drift: sj.simulate(KEY, NORTH, 0.5, potential=well, drift=d))
        assert taken(run) == run.n_steps > 5000


@pytest.mark.slow
def test_a_propagator_of_ones_own_gets_equal_steps():
    def own(theta, tau, space):
        return sj.propagators.semiclassical(theta, tau, space)

    def drift(x, t):
        return jnp.exp(-(((t - 0.2) / 0.002) ** 2)) * 300 * jnp.array([-x[1], x[0], 0])

    def shapes(propagator):
        return jax.eval_shape(
            lambda: sj.simulate(KEY, EAST, 0.5, drift=drift, propagator=propagator)
        )

    assert (
        taken(run := shapes(own)) == run.n_steps > 4 * taken(shapes(sj.propagators.semiclassical))
    )
