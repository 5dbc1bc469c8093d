import pickle

import jax
import numpy as np
import pytest

import spherejax as sj

from axial import fates, north_by
from support import UNCHECKED, standard_errors

pytestmark = pytest.mark.usefixtures("unoptimised")
KEY, NORTH, N = jax.random.key(3), north_by(0), 100_000
SOUTH = sj.Cap([0, 0, -1], np.pi / 2)


def samples(run):
    """For each walker, what `fates` averages."""
    alive, z = np.isinf(run.hit_times), np.asarray(run.positions)[:, 2]
    absorbed = np.asarray(run.hit_region) >= 0
    removed = ~alive & ~absorbed
    found = {"alive": alive, "removed": removed, "z_alive": z * alive, "z_removed": z * removed}
    return found | ({"absorbed": absorbed} if absorbed.any() else {})


def assert_agree(run, exact, bias=0.0):
    for name, values in samples(run).items():
        assert abs(values.mean() - exact[name]) < 4 * values.std() / N**0.5 + bias, name


def test_a_constant_rate_is_exact_in_one_step():
    run = sj.simulate(KEY, NORTH, 1.5, n_walkers=N, decay=2.0)
    assert run.n_steps == 1 and run.settings["decay"] and (run.hit_region == -1).all()
    assert standard_errors(np.isinf(run.hit_times), np.exp(-3)) < 4
    assert standard_errors(np.minimum(run.hit_times, 1.5), -np.expm1(-3) / 2) < 4
    # Each rests where it was at its own time of removal, where the mean of z is exp(−time).
    z, times = run.positions[:, 2], np.minimum(run.hit_times, 1.5)
    assert standard_errors(z - np.exp(-times), 0) < 4 < 100 < standard_errors(z, np.exp(-1.5))
    assert np.isinf(sj.simulate(KEY, NORTH, 1.5, n_walkers=N, decay=0).hit_times).all()


@pytest.mark.parametrize("decay", [8.0, lambda x: 8 + 0 * x[2]], ids=["number", "function"])
def test_decay_races_a_trap_within_a_step(decay):
    """Most walkers end in the first step, so giving it to either side is off by over 0.1."""
    run = sj.simulate(
        KEY, north_by(1.4), 0.2, 2, n_walkers=N, absorb=SOUTH, decay=decay, **UNCHECKED
    )
    exact, found = fates(1.4, 0.2, lambda z: 8, end=np.pi / 2, rate=np.inf), samples(run)
    assert all(standard_errors(found[n], exact[n]) < 4 for n in ("alive", "removed", "absorbed"))
    assert (run.positions[found["removed"], 2] > 0).all()


def slope(x):
    return 2 * (1 - x[2])


def test_a_varying_rate_has_weak_order_2():
    exact = fates(0, 1, lambda z: 2 * (1 - z))
    runs = [
        sj.simulate(KEY, NORTH, 1, n, n_walkers=N, decay=slope, **UNCHECKED) for n in (1, 2, 12)
    ]
    one, two = (samples(run)["alive"].mean() - exact["alive"] for run in runs[:2])
    assert 3 < one / two < 6
    assert_agree(runs[2], exact, 1e-3)  # the rate at one end of each step would be off by 0.02


def test_a_bad_rate_is_refused_or_gives_nan():
    for bad in -1.0, np.nan, np.inf, [1.0, 2.0], lambda x: -x[2], lambda x: x:
        with pytest.raises(ValueError, match="decay must"):
            sj.simulate(KEY, NORTH, 1, 2, decay=bad)
    with pytest.raises(ValueError, match="decay must be finite and not negative wherever"):
        sj.simulate(KEY, NORTH, 1, 2, n_walkers=N, decay=lambda x: -2 * (1 - x[2]), **UNCHECKED)


def test_a_passage_by_jumps_gives_the_laplace_transform(tmp_path):
    def search(**options):
        return sj.first_passage(KEY, NORTH, sj.Cap([0, 0, -1], 0.5), n_walkers=N, **options)

    hits = search(decay=0.5)
    exact = fates(0, 1e3, lambda z: 0.5, end=np.pi - 0.5, rate=np.inf)
    arrived = np.isfinite(hits.times)
    assert hits.settings["method"] == "jumps" and hits.shares == 1
    assert hits.missing["decayed"] == sum(hits.missing.values()) == N - arrived.sum()
    assert standard_errors(arrived, exact["absorbed"]) < 4
    assert abs(hits.mean - exact["time_absorbed"] / exact["absorbed"]) < 4 * hits.stderr
    hits.save(tmp_path / "hits.npz")
    assert sj.Hits.load(tmp_path / "hits.npz").missing == hits.missing
    with pytest.warns(UserWarning, match="still searching"):
        early = search(decay=0.5, tau=1.0)
    share = fates(0, 1, lambda z: 0.5, end=np.pi - 0.5, rate=np.inf)["removed"]
    assert standard_errors(np.arange(N) < early.missing["decayed"], share) < 4


class Killed(BaseException):
    pass


def test_a_checkpoint_resumes_and_notices_another_rate(tmp_path, small_chunks):
    def walk(**options):
        return sj.simulate(KEY, NORTH, 1, 4, n_walkers=16, **UNCHECKED, **options)

    def kill(done):
        if done >= 0.5:
            raise Killed

    saved = sj.Checkpoint(tmp_path / "walk.npz", seconds=0)
    with pytest.raises(Killed):
        walk(decay=slope, checkpoint=saved, progress=kill)
    with pytest.raises(ValueError, match="decay has changed"):
        walk(decay=lambda x: 3 * (1 - x[2]), checkpoint=saved)
    with pytest.raises(ValueError, match="decay was True"):
        walk(checkpoint=saved)
    resumed, whole = walk(decay=slope, checkpoint=saved), walk(decay=slope, progress=lambda _: None)
    assert (whole.hit_times < 0.5).any()
    np.testing.assert_array_equal(resumed.hit_times, whole.hit_times)
    np.testing.assert_array_equal(resumed.positions, whole.positions)


def test_a_stepper_removes_walkers():
    stepper = pickle.loads(pickle.dumps(sj.Stepper(decay=2.0)))
    step = jax.jit(sj.Stepper.step)
    first = step(stepper, KEY, stepper.init(np.tile(NORTH, (N, 1))), 0.5)
    second = step(stepper, jax.random.key(1), first, 0.5)
    assert standard_errors(second.alive, np.exp(-2)) < 4
    assert standard_errors(second.time, -np.expm1(-2) / 2) < 4
    assert standard_errors(second.x[:, 2] - np.exp(-second.time), 0) < 4
    np.testing.assert_array_equal(second.x[~first.alive], first.x[~first.alive])
    assert np.isnan(step(jax.tree.map(lambda k: -k, stepper), KEY, first, 0.5).x[first.alive]).all()
    with pytest.raises(TypeError, match=r"decay.*cannot be differentiated"):
        jax.grad(lambda tau: stepper.step(KEY, first, tau).x.sum())(0.5)
    older = sj.Stepper()
    del vars(older)["decay"]
    assert pickle.loads(pickle.dumps(older)).decay is None


@pytest.mark.slow
@pytest.mark.parametrize("start, rate", [(0.0, 10.0), (0.5, 3.0)])
def test_the_chosen_steps_resolve_a_bleached_disc(start, rate):
    edge = np.cos(np.pi * 64 / 400)  # that of a cell of the oracle
    run = sj.simulate(KEY, north_by(start), 1, n_walkers=N, decay=lambda x: rate * (x[2] > edge))
    exact = fates(start, 1, lambda z: rate * (z > edge))
    assert_agree(run, exact, 0.01 * min(exact["alive"], exact["removed"]))
    assert (run.positions[samples(run)["removed"], 2] > edge - 1e-6).all()
    with pytest.warns(UserWarning, match="large for the (variation|rate) of decay"):
        sj.simulate(KEY, north_by(start), 1, 4, n_walkers=N, decay=lambda x: rate * (x[2] > edge))


@pytest.mark.slow
def test_a_passage_by_steps_with_a_rate_that_is_negative_inside_the_trap():
    hits = sj.first_passage(
        KEY, NORTH, SOUTH, n_walkers=20_000, decay=lambda x: 2 * x[2], tolerance=0.01
    )
    exact = fates(0, 1e3, lambda z: 2 * z, end=np.pi / 2, rate=np.inf)
    assert hits.settings["method"] == "steps"
    assert hits.missing["decayed"] == np.isinf(hits.times).sum()
    assert standard_errors(np.isfinite(hits.times), exact["absorbed"]) < 4
    assert abs(hits.mean - exact["time_absorbed"] / exact["absorbed"]) < 4 * hits.stderr


@pytest.mark.slow
def test_a_walker_on_a_mesh_rests_where_it_was_at_its_removal():
    square = sj.Mesh(9 * np.array([[-1, -1, 0], [1, -1, 0], [1, 1, 0], [-1, 1, 0]]), [[0, 1, 2, 3]])
    run = sj.simulate(KEY, [1, 0, 0], 1, 2, space=square, n_walkers=N, decay=3, **UNCHECKED)
    squares = ((run.positions - np.array([1, 0, 0])) ** 2).sum(1)
    assert standard_errors(squares, -2 * np.expm1(-3) / 3) < 4
