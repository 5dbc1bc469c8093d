"""Gradients of `simulate`. experiments/studies/gradients.py holds them to many more problems."""

import warnings
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import linalg, optimize

import spherejax as sj

from support import OCTAHEDRON, ROOT, UNCHECKED, finished, python, standard_errors

pytestmark = pytest.mark.usefixtures("mostly_unoptimised")
KEY, NORTH = jax.random.key(0), [0, 0, 1]
SOUTH = sj.Cap([0, 0, -1], np.pi / 2)


def walk(key, tau, n_steps, n_walkers=4096, x0=NORTH, **options):
    return sj.simulate(key, x0, tau, n_steps, n_walkers=n_walkers, **UNCHECKED | options)


def field(strength):
    return lambda x: -strength * x[2]


def height(walker):
    return walker.x[2]


def over_keys(function, *arguments, count=16):
    compiled = jax.jit(function)
    results = [compiled(*arguments, key) for key in jax.random.split(KEY, count)]
    return jax.tree.map(lambda *each: np.array(each), *results)


def assert_unbiased(slopes, expected, precision):
    """Within four standard errors, which must be below this share of the value."""
    assert (standard_errors(slopes, expected) < 4).all(), slopes.mean(0)
    assert (4 * slopes.std(0) / np.sqrt(len(slopes)) < precision * np.abs(expected)).all()


def test_the_survival_beside_a_trap():
    """The slope is from finite volumes. The value is that of a walk that is not differentiated."""

    def survival(strength, key):
        return walk(key, 2, 40, potential=field(strength), absorb=SOUTH, observe=lambda w: w.alive)

    last = jax.value_and_grad(lambda strength, key: survival(strength, key).mean[-1])
    values, slopes = over_keys(last, 2.0)
    assert_unbiased(slopes, 0.16248, 0.02)
    assert abs(values[0] - survival(2.0, jax.random.split(KEY, 16)[0]).mean[-1]) < 1e-3


@pytest.mark.parametrize(
    "options",
    [
        lambda p: {"absorb": sj.Cap([0, 0, -1], p)},
        lambda p: {"absorb": sj.Reactive(lambda x: x[2] + p, p)},
        lambda p: {"reflect": [SOUTH, lambda x: x[0] + p]},
    ],
)
def test_the_size_of_a_region_is_refused(options):
    with pytest.raises(TypeError, match=r"place or size.*stop_gradient.*diff_step"):
        jax.grad(lambda p: walk(KEY, 1, 4, observe=height, **options(p)).mean[-1])(0.5)


@pytest.mark.slow
def test_the_advice_for_the_size_of_a_trap_works():
    def survival(radius):
        trap = sj.Cap([0, 0, -1], radius[0])
        return np.float64(walk(KEY, 2, 40, 20_000, absorb=trap, observe=lambda w: w.alive).mean)

    data = survival([1.2])
    fit = optimize.least_squares(lambda p: survival(p) - data, [0.8], diff_step=0.1)
    assert fit.x[0] == pytest.approx(1.2, abs=0.01)


@pytest.mark.slow
def test_over_a_barrier_the_mean_is_right_and_single_walkers_warn():
    """The slope is from finite volumes. The plain pathwise one is about 0.1."""

    def run(tilt, key):
        options = {"potential": lambda x: -5 * x[2] ** 2 - tilt * x[2], "observe": height}
        return walk(key, 40, 1280, 1024, every=1280, **options)

    assert_unbiased(over_keys(jax.grad(lambda *a: run(*a).mean[-1]), 0.0, count=24), 0.713, 0.12)
    with pytest.warns(UserWarning, match="barrier.*differentiate run.mean") as caught:
        jax.jit(jax.grad(lambda tilt: run(tilt, KEY).positions[:, 2].mean()))(
            0.0
        ).block_until_ready()
    assert caught[0].filename == __file__


@pytest.mark.slow
def test_each_entry_gets_the_estimator_that_suits_it(dtype):
    """In equilibrium, the slope of ⟨f⟩ in the field is the covariance of f and z."""

    def entries(z):
        return jnp.stack([z, jnp.where(z > 0.5, z - 0.5, 0), jnp.where(z > 0.5, z, 0)])

    def results(strength, key):
        run = walk(
            key, 6, 96, every=96, potential=field(strength), observe=lambda w: entries(w.x[2])
        )
        return run.mean[-1], run.stderr[-1], jax.vmap(entries)(run.positions[:, 2]).mean(0)

    means, stderrs, pathwise = over_keys(jax.jacfwd(results), dtype(3), count=24)
    z = np.linspace(-1, 1, 8001)[1::2]
    f, weights = np.float64(entries(z)), np.exp(3 * z) / np.exp(3 * z).sum()
    f, z = f - (f @ weights)[:, None], z - z @ weights
    assert_unbiased(means, f * z @ weights, 0.1)
    assert_unbiased(stderrs, (f**2 * z @ weights) / (2 * np.sqrt(4096 * f**2 @ weights)), 0.3)
    assert (means.std(0)[:2] < 1.2 * pathwise.std(0)[:2]).all()
    assert standard_errors(pathwise, f * z @ weights)[2] > 20


@pytest.mark.slow
@pytest.mark.parametrize("n_walkers", [1, 2])
def test_a_histogram_of_very_few_walkers_is_unbiased(n_walkers):
    def north(tau, key):
        return walk(key, tau, 1, n_walkers, observe=sj.observers.histogram(2)).mean[-1, 0]

    slopes = jax.jit(jax.vmap(jax.jacfwd(north), (None, 0)))(1.0, jax.random.split(KEY, 40_000))
    # The share is 1/2 + (3/4)·exp(−τ) − (7/16)·exp(−6τ) + …
    assert_unbiased(np.asarray(slopes), -0.75 * np.exp(-1) + 2.625 * np.exp(-6), 0.06)


@pytest.mark.slow
def test_reactive_rates_at_0_and_beside_a_perfect_trap():
    """With f = ⟨1 − alive⟩, the slope at a rate of 0 is half the time integral of the density on
    the rim. From the equilibrium between two caps that is τ/2 times the rim over the area."""
    caps = sj.Cap([[0, 0, 1], [0, 0, -1]], [0.5, 1.0])

    def bound(rates, key, block_size=None):
        starts = sj.sample_uniform(key, 4096, outside=caps)
        options = {"absorb": sj.Reactive(caps, rates), "observe": lambda w: ~w.alive}
        return walk(key, 0.5, 100, None, starts, block_size=block_size, **options).mean[-1]

    slope = jax.jit(jax.grad(bound), static_argnums=2)
    slopes = np.array([slope(jnp.zeros(2), key, None) for key in jax.random.split(KEY, 16)])
    assert_unbiased(slopes, 0.25 * np.sin([0.5, 1]) / np.cos([0.5, 1]).sum(), 0.05)
    mixed = slope(jnp.array([1, np.inf]), KEY, None)
    assert mixed[0] > 0.03 and mixed[1] == 0
    np.testing.assert_allclose(slope(jnp.array([1, np.inf]), KEY, 1024), mixed, rtol=1e-3)


@pytest.mark.slow
def test_second_derivatives_are_right_across_a_barrier():
    """The answer is from the backward equation on a periodic grid, with Fourier derivatives."""

    def mean(tilt, key):
        options = {"potential": lambda x: -3 * x[0] ** 2 - tilt * x[0], "observe": lambda w: w.x[0]}
        return walk(key, 5, 100, 8192, [1, 0], space=sj.Sphere(1), every=100, **options).mean[-1]

    angle = np.linspace(0, 2 * np.pi, 63, endpoint=False)
    slope = np.fft.ifft(
        1j * np.fft.fftfreq(63, 1 / 63)[:, None] * np.fft.fft(np.eye(63), axis=0), axis=0
    ).real

    def exact(tilt):
        force = -np.sin(angle) * (6 * np.cos(angle) + tilt)
        return (linalg.expm(5 * (slope @ slope + force[:, None] * slope) / 2) @ np.cos(angle))[0]

    curvatures = over_keys(jax.jacfwd(jax.jacfwd(mean)), 0.0, count=128)
    assert_unbiased(curvatures, (exact(0.01) - 2 * exact(0) + exact(-0.01)) / 1e-4, 0.15)


@pytest.mark.slow
def test_jumps_that_are_many_and_small_or_long_past_are_found():
    """The pathwise slopes are 13 times too large, and less than half the right one."""
    grid = np.linspace(-1, 1, 2001)

    def in_a_table(tilt, key):
        def potential(x):
            return jnp.interp(x[2], grid, 5 * grid**2) + 1e-3 * x[0] ** 2 - tilt * x[2]

        return walk(key, 3, 96, every=96, potential=potential, observe=height).mean[-1]

    variance = np.average(grid**2, weights=np.exp(-5 * grid**2))
    assert_unbiased(over_keys(jax.grad(in_a_table), 0.0), variance, 0.1)

    def remembered(tau, key):
        carry = 0.0, lambda w: jnp.where(w.previous[2] == 1, w.x[2], w.carry)
        options = {"carry": carry, "observe": lambda w: (w.carry > 0) * w.carry + (w.carry > 0)}
        return walk(key, tau, 2, every=2, **options).mean[-1]

    # After the first step t, this is 3/4 + (5/4)·exp(−t) + (5/16)·exp(−3t) − (7/16)·exp(−6t).
    slope = -1.25 * np.exp(-1) - 15 / 16 * np.exp(-3) + 2.625 * np.exp(-6)
    assert_unbiased(over_keys(jax.grad(remembered), 2.0), slope / 2, 0.1)


@pytest.mark.slow
def test_a_batch_of_walks_with_a_time_of_0_and_a_force_that_is_nan_in_the_trap():
    """The survival from the start at the angle θ is a series in the odd Legendre polynomials."""

    def survival(angle, key):
        x0 = jnp.array([jnp.sin(angle[0]), 0, jnp.cos(angle[0])])
        x0 = jnp.stack([x0] * 2047 + [jnp.array([0.0, 0, -1])])
        options = {"potential": lambda x: angle[1] * jnp.sqrt(x[2] + 0.9), "absorb": SOUTH}
        return walk(key, [0, 1], 16, None, x0, observe=lambda w: w.alive, **options).mean[-1]

    def total(angles):
        return jax.vmap(survival)(angles, jax.random.split(KEY, 32)).sum()

    slopes = np.asarray(jax.jit(jax.grad(total))(jnp.tile(jnp.array([1.0, 0]), (32, 1))))
    assert np.isfinite(slopes).all()
    by_cosine = 1.5 * np.exp(-1) - 7 / 8 * (7.5 * np.cos(1) ** 2 - 1.5) * np.exp(-6)
    assert_unbiased(slopes[:, 0], -np.sin(1) * by_cosine, 0.1)


@pytest.mark.slow
def test_a_smooth_part_of_a_carry_keeps_its_pathwise_gradient():
    """Beside it are a flag and a key, and the batch is differentiated from outside."""

    def update(walker):
        total, flag, key = walker.carry
        return total + jnp.where(walker.x[2] > -2, walker.x[2], 0), flag | (walker.x[2] < 0), key

    def total(taus):
        def summed(tau, key):
            run = walk(key, tau, 8, carry=((0.0, False, KEY), update), observe=lambda w: w.carry[0])
            return run.mean[-1]

        return jax.vmap(summed)(taus, jax.random.split(KEY, 16)).sum()

    slopes, shares = np.asarray(jax.jit(jax.grad(total))(jnp.ones(16))), np.arange(1, 9) / 8
    assert_unbiased(slopes, -shares @ np.exp(-shares), 0.02)


@pytest.mark.slow
def test_a_drift_with_a_custom_vjp_keeps_its_gradient():
    """It turns the sphere about y, so ⟨x⟩ is exp(−τ)·sin(speed·τ)."""
    same = jax.custom_vjp(lambda v: v)
    same.defvjp(lambda v: (v, None), lambda _, cotangent: (cotangent,))

    def mean(speed, key):
        turning = {"drift": lambda x, t: same(speed * jnp.array([x[2], 0, -x[0]]))}
        return walk(key, 0.5, 8, observe=lambda w: w.x[0], **turning).mean[-1]

    assert_unbiased(over_keys(jax.grad(mean), 1.0, count=8), np.exp(-0.5) * np.cos(0.5) / 2, 0.02)


@pytest.mark.slow
def test_what_cannot_be_right_says_so():
    def on_mesh(tau):
        return walk(KEY, tau, 2, 16, space=sj.Mesh(*OCTAHEDRON), observe=height)

    with pytest.raises(TypeError, match=r"single walkers.*differentiate run\.mean"):
        jax.jit(jax.grad(lambda tau: on_mesh(tau).positions.sum()))(0.1)
    with pytest.raises(TypeError, match="only first derivatives"):
        jax.jit(jax.hessian(lambda tau: on_mesh(tau).mean[-1]))(0.1)

    def warnings_of(function):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            jax.jit(jax.grad(function))(0.5).block_until_ready()
        return " ".join(str(warning.message) for warning in caught)

    def mean(observe, **options):
        return walk(KEY, 1, 4, observe=observe, **options).mean[-1]

    def time_above(tau):
        return walk(KEY, tau, 4, carry=(0.0, lambda w: w.carry + (w.x[2] > 0))).carry.mean()

    def share_in_north(tail, tau):
        def flat_top(theta, tau, space):
            return jnp.where(theta**2 < 4 * tau, 0, tail(theta**2 / tau))

        return walk(KEY, tau, 4, propagator=flat_top, observe=lambda w: w.x[2] > 0).mean[-1]

    assert "threshold" in warnings_of(lambda level: mean(lambda w: w.x[2] > level))
    assert not warnings_of(
        lambda level: mean(lambda w: jnp.where(w.x[2] > level, w.x[2] - level, 0))
    )
    assert "pulse" in warnings_of(
        lambda end: mean(height, drift=lambda x, t: (t < end) * jnp.ones(3))
    )
    assert "sharp edge" in warnings_of(partial(share_in_north, lambda s: -jnp.inf))
    assert not warnings_of(partial(share_in_north, lambda s: (4 - s) / 2))
    with pytest.warns(UserWarning, match="threshold"):
        jax.jacfwd(lambda level: mean(lambda w: w.x[2] > level))(0.5)
    assert "run.carry is biased" in warnings_of(time_above)


@pytest.mark.slow
def test_known_gradients(tmp_path):
    names = ["wall as a function, time", "mesh, reflecting edge", "the seam"]
    flags = "--only", "|".join(names), "--keys", 16, "--out", tmp_path
    output = finished(python(ROOT / "experiments/studies/gradients.py", *flags, devices=1))
    assert all(name in output for name in names)


def height_in_a_bowl(n_steps, strength, key):
    options = {"x0": [np.sin(0.3), 0, np.cos(0.3)], "reflect": ~sj.Cap(NORTH, 1.0)}
    options |= {"potential": field(strength), "observe": height, "tolerance": 0.01}
    return walk(key, 0.5, n_steps, 8192, every=n_steps, **options).mean[-1]


@pytest.mark.slow
def test_too_few_steps_for_a_curved_wall_warn_and_the_advice_works():
    """The slope is from finite volumes. Six steps are enough for the mean itself."""
    with pytest.warns(UserWarning, match="beside reflect.*n_steps by at least 8$") as caught:
        slopes = over_keys(jax.grad(partial(height_in_a_bowl, 6)), -2.0)
    assert caught[0].filename == __file__
    assert standard_errors(slopes, 0.016748) > 8
    assert_unbiased(over_keys(jax.grad(partial(height_in_a_bowl, 48)), -2.0), 0.016748, 0.03)


@pytest.mark.slow
def test_a_sweep_warns_once_with_what_its_hardest_member_needs():
    def height_after(tau):
        options = {"reflect": ~sj.Cap(NORTH, 1.0), "observe": height, "tolerance": 0.01}
        return walk(KEY, tau, 2, 64, **options).mean[-1]

    sweep = jax.jit(jax.vmap(jax.grad(height_after)))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("default", UserWarning)
        sweep(jnp.full(40, 0.01)).block_until_ready()
        assert not caught
        for tau in 0.5, 0.501:
            sweep(jnp.full(40, 0.01).at[1].set(tau)).block_until_ready()
    assert len(caught) == 1 and "multiply n_steps" in str(caught[0].message)


@pytest.mark.slow
def test_the_boundary_of_a_mesh_that_is_an_argument_of_jit_is_checked(unoptimised):
    def slope(mesh, x0):
        def spread(strength):
            options = {"potential": lambda x: strength * x[0], "observe": lambda w: w.x[0]}
            return walk(KEY, 0.5, 2, 64, x0, space=mesh, tolerance=0.01, **options).mean[-1]

        return jax.grad(spread)(1.0)

    turns = np.arange(24) * np.pi / 12
    disc = sj.Mesh(np.c_[np.cos(turns), np.sin(turns), 0 * turns], [range(24)])
    with pytest.warns(UserWarning, match="boundary of a mesh.*multiply n_steps"):
        jax.jit(slope)(disc, jnp.zeros(3)).block_until_ready()
    with warnings.catch_warnings(action="error", category=UserWarning):
        assert np.isfinite(jax.jit(slope)(sj.Mesh(*OCTAHEDRON), jnp.ones(3) / 3))
