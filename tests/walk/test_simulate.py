import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import spherejax as sj
from spherejax.walk.execution import sizes
from spherejax.walk.steppers.noise import Noise

from internals import job_of
from support import (
    UNCHECKED,
    compilations,
    float64_in_the_slow_suite,
    near_points,
    reference,
    tolerance,
)

KEY, NORTH = jax.random.key(0), [0, 0, 1]
MOMENTS = reference("walk_moments")
SPACES = [sj.Sphere(2), sj.Hyperbolic(2), sj.Rotations()]
SPACES += [pytest.param(sj.Sphere(dim), marks=pytest.mark.slow) for dim in (1, 3, 127)]


@pytest.mark.parametrize("n_steps", [1, 2, 4, 8, 32])
def test_moments_of_the_reference_walks(n_steps):
    for row in (row for row in MOMENTS if row["n_steps"] == n_steps):
        run = sj.simulate(
            KEY,
            NORTH,
            2,
            n_steps,
            propagator=getattr(sj.propagators, row["propagator"]),
            n_walkers=10**6,
            observe=sj.observers.legendre([1, 2]),
            every=n_steps,
            keep="none",
            **UNCHECKED,
        )
        mean, stderr = np.asarray(run.mean)[-1], np.asarray(run.stderr)[-1]
        assert (abs(mean - [row["mean_p1"], row["mean_p2"]]) < 4 * stderr).all(), row
        assert (stderr < 7e-4).all() and run.positions is run.paths is run.hit_times is None


@pytest.mark.parametrize("space", SPACES, ids=str)
def test_the_fast_step_is_the_plain_one_and_has_the_exact_moment(space):
    """The plain step: a length from the inverse CDF, along a unit tangent, by `space.exp`."""
    x0, tau = near_points(space, 20_000, np.float32), 0.8 / space.dim
    y = np.asarray(sj.simulate(KEY, x0, tau, 1, space=space).positions)
    job, ids = job_of(KEY, x0, tau, 1, space=space), np.arange(200, dtype=np.uint32)

    @jax.jit
    def drawn(move, key):
        noise = Noise(key, (ids, 0 * ids), ids[0], "f4")
        geometry = space._geometry(jnp.sqrt(tau))
        direction, length = move.draw(
            geometry, geometry.position_of(x0[:200].T), noise, np.float32(tau)
        )
        return jnp.vstack(direction).T, length

    direction, length = map(np.asarray, drawn(job.stepper.scheme.random_move, job.options.key))
    if space == sj.Rotations():
        direction = 4 * space._gradient(x0[:200], direction)
    elif space.curvature < 0:
        direction = np.c_[(direction * x0[:200, 1:]).sum(1) / x0[:200, 0], direction]
    plain = space.exp(x0[:200], direction * length[:, None])
    np.testing.assert_allclose(y[:200], plain, atol=2e-5, rtol=2e-5)
    if space.curvature < 0:
        cosine, expected = x0[:, 0] * y[:, 0] - (x0 * y)[:, 1:].sum(1), np.exp(0.4)
    else:
        cosine, expected = (x0 * y).sum(1), np.exp(-0.4)
    if space == sj.Rotations():
        cosine, expected = 4 * cosine**2 - 1, 3 * np.exp(-tau)
    assert abs(cosine.mean() - expected) < 4 * stats.sem(cosine) < 0.05 * expected


@pytest.mark.parametrize("tau", [0.01, 1e4])
def test_any_start_keeps_its_norm_for_100_000_steps(tau):
    x0 = np.r_[np.eye(3), -np.eye(3), near_points(sj.Sphere(), 26, float)].astype(np.float32)
    run = sj.simulate(
        KEY, x0, tau, 100_000, observe=lambda w: abs(jnp.linalg.norm(w.x) - 1), every=10_000
    )
    assert abs(np.linalg.norm(np.asarray(run.positions, float), axis=1) - 1).max() < 1e-6
    assert run.mean.max() < 5e-7


def observe_everything(walker):
    return {
        "x": walker.x,
        "offset": 1e4 + walker.x[0],
        "time": walker.time,
        "north": walker.x[2] > 0,
        "bins": sj.observers.histogram(7)(walker),
        "p": sj.observers.legendre([0, 3])(walker),
    }


def add_height(walker):
    return walker.carry + walker.x[2] - 2 * walker.previous[2]


def rich_walk(key, x0, tau, **options):
    return sj.simulate(
        key, x0, tau, 6, observe=observe_everything, carry=(0, add_height), keep="paths", **options
    )


@float64_in_the_slow_suite
def test_records_are_those_of_the_paths(dtype):
    x0 = near_points(sj.Sphere(), 5003, dtype)
    x0[:6] = np.r_[np.eye(3), -np.eye(3)]
    run = jax.tree.map(np.asarray, rich_walk(KEY, x0, 0.7))
    assert run.paths.dtype == run.mean["north"].dtype == run.times.dtype == dtype
    paths, close = run.paths.astype(float), {"atol": tolerance(dtype, 2e-6, 1e-13), "rtol": 0}
    assert (paths[0] == x0).all() and (paths[-1] == run.positions).all()
    assert run.times[0] == 0 and run.times[-1] == dtype(0.7) and np.isinf(run.hit_times).all()
    np.testing.assert_allclose(run.mean["time"], run.times, **close)
    np.testing.assert_allclose(run.mean["x"], paths.mean(1), **close)
    np.testing.assert_allclose(run.stderr["x"], stats.sem(paths, 1), **close)
    np.testing.assert_allclose(run.stderr["offset"], run.stderr["x"][:, 0], rtol=1e-3)
    np.testing.assert_allclose(run.mean["north"], (paths[..., 2] > 0).mean(1), **close)
    cosine = np.clip((paths * x0).sum(-1), -1, 1)
    np.testing.assert_allclose(
        run.mean["p"][:, 1], special.eval_legendre(3, cosine).mean(1), **close
    )
    inside = np.eye(7)[(np.arccos(cosine) * 7 / np.pi).astype(int)]
    np.testing.assert_allclose(run.mean["bins"], inside.mean(1), **close)
    np.testing.assert_allclose(run.stderr["bins"], stats.sem(inside, 1), **close)
    heights = paths[..., 2]
    np.testing.assert_allclose(run.carry, (heights[1:] - 2 * heights[:-1]).sum(0), atol=1e-5)
    steps = np.diff(paths, axis=0)
    lengths = np.linalg.norm(steps, axis=-1)
    assert abs(np.corrcoef(lengths)[np.triu_indices(6, 1)]).max() < 4 / 5003**0.5

    other_key = jax.random.key(1)
    assert compilations(lambda: rich_walk(other_key, x0, 2)) == 0
    assert (np.asarray(rich_walk(other_key, x0, 0.7).positions) != run.positions).all()
    assert (np.asarray(rich_walk(KEY, x0, 0).paths) == x0).all()


def assert_same(first, second):
    close = np.testing.assert_allclose
    jax.tree.map(lambda a, b: close(a, b, atol=3e-5, rtol=1e-6), first, second)


def test_blocks_jit_and_every_change_nothing():
    x0 = near_points(sj.Sphere(), 5003, np.float32)
    whole = rich_walk(KEY, x0, 0.7)
    jitted = jax.jit(lambda *given: rich_walk(*given, every=3, block_size=37))
    sparse = jitted(KEY, x0, 0.7)
    for name in "times", "mean", "stderr", "paths":
        assert_same(
            jax.tree.map(lambda a: np.asarray(a)[::3], getattr(whole, name)), getattr(sparse, name)
        )
    assert_same(whole.carry, sparse.carry)

    x0[1] *= 1.1
    assert np.isnan(jitted(KEY, x0, 0.7).positions).any(1).nonzero()[0].tolist() == [1]
    assert all(np.isnan(mean).all() for mean in jitted(KEY, x0, 0.7).mean.values())
    assert np.isnan(jitted(KEY, x0, -1.0).positions).all()


@pytest.mark.parametrize("every", [1, 6])
@pytest.mark.slow
def test_a_walk_in_chunks_is_the_same_walk(every, monkeypatch, one_core):
    monkeypatch.setattr(sizes, "_FEWEST_WALKERS", 50)
    monkeypatch.setattr(sizes.Sizes, "_work", 50 * 3)
    x0, seen = near_points(sj.Sphere(), 100, np.float32), []
    cut = rich_walk(KEY, x0, 0.7, every=every, progress=seen.append)
    assert seen == [0.25, 0.5, 0.75, 1]
    assert_same(cut, rich_walk(KEY, x0, 0.7, every=every))


@pytest.mark.slow
def test_vmap_and_gradient_in_tau():
    def height(tau):
        run = sj.simulate(
            KEY,
            NORTH,
            tau,
            4,
            n_walkers=200_000,
            observe=lambda w: w.x[2],
            every=4,
            propagator=sj.propagators.semiclassical,
            keep="none",
        )
        return run.mean[-1]

    taus = np.float32([0.3, 1])
    values, slopes = jax.jit(jax.vmap(jax.value_and_grad(height)))(taus)
    np.testing.assert_allclose([values, -slopes], [np.exp(-taus)] * 2, atol=4 / 200_000**0.5)


def not_normalisable(theta, tau, space):
    return -3 * jnp.log(theta)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"tau": -1}, "tau must be finite and not negative"),
        ({"tau": np.nan}, "got nan"),
        ({"tau": [[1, 2]]}, "one number or a list"),
        ({"tau": [2, 1]}, "increasing"),
        ({"tau": [1, 2], "every": 2}, "every has no meaning"),
        ({"tolerance": 0}, "tolerance must be positive"),
        ({"diffusivity": lambda x: x[2] - 1}, "diffusivity must be positive"),
        ({"diffusivity": lambda x: jnp.where(x[2] > 0, 1.0, 2.0)}, "diffusivity only jumps"),
        ({"potential": lambda x: -3.0 * (x[2] > 0)}, "potential only jumps"),
        ({"absorb": lambda x: jnp.where(x[2] < 0, -1.0, 1.0)}, "absorb only jumps"),
        ({"reflect": lambda x: jnp.sign(x[2])}, "reflect only jumps"),
        ({"tau": 1e-12}, "tau / n_steps"),
        ({"n_steps": 0}, "n_steps must be from 1"),
        ({"n_steps": 2.5}, "whole number"),
        ({"every": 3}, "every must divide"),
        ({"x0": [0, 1]}, "3 coordinates"),
        ({"x0": [0, 0, 0]}, "zero vector"),
        ({"x0": [[0, 0, 1], [0, 0, 2]]}, "space.project"),
        ({"x0": np.eye(3), "n_walkers": 4}, "has 3 rows"),
        ({"keep": "all"}, "keep must be"),
        ({"keep": "paths", "n_walkers": 1e9, "n_steps": 10**6}, "GB of memory"),
        ({"propagator": not_normalisable}, "cannot be normalised"),
        ({"propagator": "exact"}, "must be a function"),
        ({"space": "sphere"}, "space must be"),
        ({"carry": add_height}, "a pair"),
        ({"devices": "cpu"}, "devices must be"),
        ({"potential": lambda x: x}, "must return shape"),
        ({"drift": lambda x, t: x[0]}, "must return shape"),
        ({"absorb": sj.Cap(NORTH, 30)}, "radians"),
        ({"absorb": lambda x: x[2] > 0}, "signed distance"),
        ({"reflect": 0.3}, "must be a region"),
        ({"space": sj.Hyperbolic(), "x0": [1, 0, 0], "tau": 40}, "further than 15"),
        (
            {"space": sj.Hyperbolic(), "x0": [1, 0, 0], "tau": 20, "n_walkers": 99},
            "further than 15",
        ),
    ],
)
def test_bad_input(changes, message):
    with pytest.raises((ValueError, TypeError), match=message):
        sj.simulate(KEY, **{"x0": NORTH, "tau": 1, "n_steps": 4} | changes)


def test_a_changed_variable_is_seen_and_an_unchanged_one_compiles_nothing():
    settings = {"height": 0.0}

    def seen(walker):
        return walker.carry[2] * settings["height"]

    def walk():
        options = {"observe": seen, "carry": ([0, 0, 1], keep_carry), "keep": "none"}
        return sj.simulate(KEY, NORTH, 1, 1, **options).mean[-1]

    for settings["height"] in 0.0, 5.0:
        assert walk() == settings["height"]
    assert compilations(walk) == 0


def keep_carry(walker):
    return walker.carry + 0 * walker.x


def test_an_observer_for_another_space_is_refused():
    with pytest.raises(ValueError, match=r"for Sphere\(dim=2\), but the walk is on Hyperbolic"):
        sj.simulate(KEY, [1, 0, 0], 1, 1, space=sj.Hyperbolic(), observe=sj.observers.legendre(1))


def test_records_at_listed_times_are_exact_and_other_times_compile_nothing():
    def walk(times, n_steps=2):
        return sj.simulate(KEY, NORTH, times, n_steps, n_walkers=100_000, observe=drop_and_time)

    times = np.geomspace(1e-6, 3, 5, dtype=np.float32)
    run = jax.tree.map(np.asarray, walk(times))
    assert run.times.tolist() == run.mean[1].tolist() == [0, *times] and run.n_steps == 2
    assert (abs(run.mean[0] + np.expm1(-run.times)) <= 4 * run.stderr[0]).all()
    assert compilations(lambda: walk(np.linspace(0, 1, 5), 7)) == 0


def drop_and_time(walker):
    return ((walker.x - walker.x0) ** 2).sum() / 2, walker.time


@pytest.mark.slow
def test_listed_times_with_a_trap_a_drift_and_a_surface(small_chunks):
    times, ball = np.array([1e-4, 1e-2, 0.3]), sj.surfaces.ellipsoid(1, 1, 1)
    run = sj.simulate(KEY, NORTH, times, 3, space=ball, n_walkers=20_000, observe=drop_and_time)
    assert (abs(run.mean[0][1:] + np.expm1(-times)) < 4 * run.stderr[0][1:]).all()

    def walk(**options):
        options |= {
            "drift": lambda x, t: jnp.array([100 * t, 0, 0]),
            "absorb": lambda x: 0.5 - x[0],
        }
        return sj.simulate(KEY, NORTH, times, 4, n_walkers=32, keep="paths", **UNCHECKED, **options)

    whole = walk()
    assert (
        whole.paths.shape == (4, 32, 3)
        and ((whole.hit_times > 0.01) & (whole.hit_times < 0.3)).all()
    )
    assert_same(walk(progress=lambda done: None), whole)


def test_the_leading_axes_of_the_starts_are_kept():
    x0 = near_points(sj.Sphere(), 5003, np.float32)
    flat, folded = rich_walk(KEY, x0, 0.7), rich_walk(KEY, x0[None, :, None], 0.7)
    assert folded.paths.shape == (7, 1, 5003, 1, 3) and folded.positions.shape == (1, 5003, 1, 3)
    assert folded.carry.shape == folded.hit_times.shape == folded.hit_region.shape == (1, 5003, 1)
    assert_same(jax.tree.map(np.ravel, folded), jax.tree.map(np.ravel, flat))


def test_standard_errors_keep_their_digits_at_any_scale(small_chunks):
    scales = np.float32([1e-30, 1e-21, 1e-15, 1, 1e25])

    def observe(walker):
        return scales * walker.x[0], scales * (walker.x[2] < -0.8)

    for options in {"block_size": 16}, {"progress": lambda done: None}:
        run = sj.simulate(KEY, NORTH, 1, 1, n_walkers=480, observe=observe, **options)
        x, _, z = np.asarray(run.positions, float).T
        for stderr, values in zip(run.stderr, (x, z < -0.8), strict=True):
            assert values.any() and not np.any(stderr[0])
            np.testing.assert_allclose(stderr[1], scales * stats.sem(values), rtol=1e-5)
