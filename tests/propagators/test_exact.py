from functools import partial

import jax
import numpy as np
import pytest

import spherejax as sj

import oracles
from support import column, reference

ROWS = reference("kernels")
KINDS = {"sphere": sj.Sphere, "hyperbolic": sj.Hyperbolic, "rotations": lambda _: sj.Rotations()}
GROUPS = sorted({(row["space"], int(row["dim"])) for row in ROWS})
SIZE = 40  # every call has one shape, so that a space compiles once


def log_kernel(theta, tau, space, dtype=np.float64):
    padded = (np.resize(np.asarray(a, dtype), SIZE) for a in np.broadcast_arrays(theta, tau))
    return np.asarray(sj.log_kernel(*padded, space=space))[: np.broadcast(theta, tau).size]


@partial(jax.jit, static_argnums=2)
def gradient(theta, tau, space):
    return jax.grad(lambda a, b: sj.log_kernel(a, b, space=space).sum(), (0, 1))(theta, tau)


def derivatives(theta, tau, space):
    return np.asarray(gradient(theta, tau, space))


def assert_accurate(theta, tau, space, expected, dtype):
    found, scale = log_kernel(theta, tau, space, dtype), np.maximum(1, abs(expected))
    assert found.dtype == dtype
    allowed = 1e-11 * scale if dtype is np.float64 else 1e-4 * np.maximum(scale, theta**2 / 2 / tau)
    np.testing.assert_array_less(abs(found - expected), allowed)


def rows_of(kind, dim):
    rows = [row for row in ROWS if (row["space"], row["dim"]) == (kind, dim)]
    return KINDS[kind](dim), partial(column, rows)


@pytest.mark.parametrize(("kind", "dim"), GROUPS)
def test_reference_values(kind, dim, dtype):
    space, get = rows_of(kind, dim)
    assert_accurate(get("theta"), get("tau"), space, get("log_kernel"), dtype)


QUICK = ("sphere", 1), ("sphere", 2), ("sphere", 128)


@pytest.mark.parametrize(
    ("kind", "dim"), [g if g in QUICK else pytest.param(*g, marks=pytest.mark.slow) for g in GROUPS]
)
def test_reference_derivatives(kind, dim, x64, mostly_unoptimised):
    space, get = rows_of(kind, dim)
    found = derivatives(np.resize(get("theta"), SIZE), np.resize(get("tau"), SIZE), space)
    for value, expected in zip(found, (get("d_theta"), get("d_tau")), strict=True):
        error = abs(value[: len(expected)] - expected)
        np.testing.assert_array_less(error, 1e-7 * np.maximum(1, abs(expected)))


def log_uniform(rng, low, high, count):
    """Values that float32 holds exactly, so that both precisions are asked the same question."""
    return np.exp(rng.uniform(np.log(low), np.log(high), count)).astype(np.float32).astype(float)


def sphere_angles(rng, count):
    small = log_uniform(rng, 1e-6, 1.5, count)
    return np.where(np.arange(count) % 2, small, np.float32(np.pi - small))


def check_both_precisions(space, theta, tau, oracle):
    oracle = oracles.remembered(oracle) if space.dim in (64, 2047) else oracle
    expected = np.array([oracle(space.dim, a, b) for a, b in zip(theta, tau, strict=True)])
    with jax.enable_x64(True):
        assert_accurate(theta, tau, space, expected, np.float64)
    single = tau >= 1e-10
    assert_accurate(theta[single], tau[single], space, expected[single], np.float32)


@pytest.mark.parametrize("dim", [2, 4, 9, 128, pytest.param(2047, marks=pytest.mark.slow)])
def test_spheres_off_the_grid(dim):
    rng = np.random.default_rng(dim)
    tau = np.r_[log_uniform(rng, 0.003, 12 / dim + 0.01, 16), log_uniform(rng, 1, 1e4, 3), 1e4]
    check_both_precisions(sj.Sphere(dim), sphere_angles(rng, 20), tau, oracles.sphere_series)


@pytest.mark.parametrize("dim", [1, 3, 9])
def test_spheres_at_the_shortest_times(dim):
    rng = np.random.default_rng(dim)
    tau = np.r_[log_uniform(rng, 1e-16, 1e-2, 39), 1e-16]
    theta = np.where(np.arange(40) < 20, sphere_angles(rng, 40), np.float32(2 * np.sqrt(tau)))
    check_both_precisions(sj.Sphere(dim), theta, tau, oracles.odd_sphere)


@pytest.mark.parametrize(
    ("dim", "count"),
    [
        (2, 8),
        (3, 40),
        (9, 40),
        pytest.param(63, 24, marks=pytest.mark.slow),
        pytest.param(64, 4, marks=pytest.mark.slow),
    ],
)
def test_hyperbolic_spaces_off_the_grid(dim, count):
    rng = np.random.default_rng(dim)
    tau = np.r_[log_uniform(rng, 1e-16, 0.1, count // 4), log_uniform(rng, 0.1, 100, count)][:count]
    theta = log_uniform(rng, 1e-2, 1e4, count)
    theta[0], theta[-1], tau[-1] = np.float32(np.sqrt(tau[0])), 40, 20
    check_both_precisions(sj.Hyperbolic(dim), theta, tau, oracles.hyperbolic)


@pytest.mark.parametrize(
    "space",
    [
        sj.Sphere(2),
        *(pytest.param(s, marks=pytest.mark.slow) for s in (sj.Hyperbolic(2), sj.Rotations())),
    ],
    ids=str,
)
def test_heat_equation(space, x64, mostly_unoptimised):
    theta, tau = np.linspace(0.05, 3, SIZE), np.geomspace(0.02, 5, SIZE)[::-1].copy()
    slope, rate = derivatives(theta, tau, space)
    bend = (
        derivatives(theta + 1e-5, tau, space)[0] - derivatives(theta - 1e-5, tau, space)[0]
    ) / 2e-5
    root = np.sqrt(space.curvature + 0j)
    spreading = (space.dim - 1) * (root / np.tan(root * theta)).real
    np.testing.assert_allclose(
        rate, (bend + slope**2 + spreading * slope) / 2, rtol=1e-7, atol=1e-7
    )


def either_side_of_the_switch(function, dim):
    theta, switch = np.linspace(0, np.pi, SIZE), 2 * np.log(dim + 1) / dim
    sides = [np.full(SIZE, switch * (1 + side)) for side in (-1e-14, 1e-14)]
    return [function(theta, tau, sj.Sphere(dim)) for tau in sides]


@pytest.mark.parametrize("dim", [1, 2, 128])
def test_no_jump_where_the_series_takes_over(dim, x64):
    np.testing.assert_allclose(*either_side_of_the_switch(log_kernel, dim), rtol=1e-12, atol=1e-12)


@pytest.mark.parametrize("dim", [1, 2, 128])
def test_no_jump_in_the_derivatives_there(dim, x64, unoptimised):
    np.testing.assert_allclose(*either_side_of_the_switch(derivatives, dim), rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize("space", [sj.Sphere(2), sj.Sphere(128), sj.Hyperbolic(3)], ids=str)
def test_many_distances_at_one_tau_agree_with_few(space, x64):
    for tau in 1e-16, 1e-7, 1e-3, 0.3, 30:
        near = np.r_[0, np.sqrt(tau / (1 + tau)) * np.geomspace(0.01, 3, 19)]
        far = np.pi - np.geomspace(1e-9, 3, 20) if space.curvature > 0 else np.geomspace(1, 1e4, 20)
        theta = np.r_[near, far]
        many = np.asarray(sj.log_kernel(np.resize(theta, 20_000), tau, space=space))[:SIZE]
        np.testing.assert_allclose(many, log_kernel(theta, tau, space), rtol=2e-12, atol=2e-12)


def test_float32_pi_is_in_range_and_traced_bad_entries_are_nan():
    assert np.isfinite(log_kernel(np.pi, 1e-10, sj.Sphere(2), np.float32))
    theta, tau = np.array([1, 4, -1, 1, 1, 1.0]), np.array([0.1, 0.1, 0.1, -1, 2e4, np.nan])
    found = jax.jit(sj.log_kernel)(theta, tau)
    np.testing.assert_allclose(found, [-4.4319817] + 5 * [np.nan], rtol=1e-6)


@pytest.mark.parametrize(
    ("theta", "tau", "space", "message"),
    [
        (1, -1, sj.Sphere(), "tau must be from 1e-10"),
        (1, np.nan, sj.Sphere(), "got nan"),
        (1, 1e-12, sj.Sphere(), "float64 reaches"),
        (1, 2e4, sj.Sphere(), "to 10000"),
        (1, 101, sj.Hyperbolic(), "to 100 "),
        (2e4, 1, sj.Hyperbolic(), "theta must be from 0 to 10000"),
        (90, 1, sj.Sphere(), "radians"),
        ([1, 2], [1, 2, 3], sj.Sphere(), "do not broadcast"),
    ],
)
def test_limits_are_refused(theta, tau, space, message):
    with pytest.raises(ValueError, match=message):
        sj.log_kernel(theta, tau, space=space)
