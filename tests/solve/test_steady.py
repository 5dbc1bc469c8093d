"""Passage times, stationary states and rates, against quadrature and closed forms."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, optimize, special

import spherejax as sj

from solver_problems import AXIS, along_the_axis, mean_time, ringed
from support import standard_errors

pytestmark = pytest.mark.usefixtures("unoptimised")
PI = np.pi


@pytest.mark.parametrize(
    ("square", "fourth", "angle", "rate"),
    [(0, 0, 1e-3, np.inf), (0, 0, 1.0, 0.5), (-60, 0, PI / 2, np.inf), (100, -100, 0.3, 3.0)],
    ids=["small cap", "reactive cap", "60 kT", "three wells"],
)
def test_mean_times_meet_the_tolerance_and_their_own_estimate(square, fourth, angle, rate):
    out = sj.solve.passage(AXIS, **ringed(square, fourth, angle, rate))
    error = abs(float(out.mean) / mean_time(square, fourth, angle, rate) - 1)
    assert error <= max(out.error, 1e-6) and out.error <= 1e-3
    assert out.mean.dtype == np.float32 and out.shares == 1 and out.arrived == pytest.approx(1)


def test_float64_reaches_a_tight_tolerance(x64):
    out = sj.solve.passage(AXIS, **ringed(-10, 0, PI / 2, np.inf), tolerance=1e-6)
    assert out.mean.dtype == np.float64 and out.mean == pytest.approx(694.200311, rel=1e-6)


def test_a_start_in_a_trap_takes_no_time_and_a_wall_is_never_passed():
    assert sj.solve.passage(-AXIS, **ringed(0, 0, 0.5, np.inf)).mean == 0
    with pytest.warns(UserWarning, match="never arrive"):
        out = sj.solve.passage(AXIS, **ringed(0, 0, 0.5, 0.0))
    assert out.mean == np.inf and out.arrived == 0


def test_a_resolution_that_is_too_coarse_says_so():
    coarse = sj.solve.passage(AXIS, **ringed(-1, 0, 1.5, np.inf)).resolution
    with pytest.warns(UserWarning, match="too coarse"):
        assert sj.solve.passage(AXIS, **ringed(-40, 0, 1.5, np.inf), resolution=coarse).error > 1e-3
    with pytest.warns(UserWarning, match="too coarse"):  # no vertex lies in this cap
        assert np.isnan(
            sj.solve.passage(AXIS, **ringed(-1, 0, 0.01, np.inf), resolution=coarse).mean
        )


def test_the_limit_of_refinement_is_announced(monkeypatch):
    monkeypatch.setattr("spherejax.solve.refinement.MOST_UNKNOWNS", 3000)
    with pytest.warns(UserWarning, match="exceeds tolerance = 1e-06.*3,000 unknowns"):
        sj.solve.passage(AXIS, **ringed(-20, 0, 1.5, np.inf), tolerance=1e-6)


def test_slow_rates_keep_their_relative_accuracy_beside_fast_ones():
    """Across a high barrier the slowest rate is one over the mean time to its top."""
    slow, fast = sj.solve.rates(2, potential=along_the_axis(-25, 0)).rates
    assert slow * mean_time(-25, 0, PI / 2, np.inf) == pytest.approx(1, rel=1e-3)
    assert 22 < fast < 25  # in a well, a little below the harmonic rate


def test_equal_rates_are_all_found():
    rates = sj.solve.rates(9, potential=along_the_axis(0, 0)).rates
    np.testing.assert_allclose(rates, [1] * 3 + [3] * 5 + [6], rtol=1e-4)


def test_a_stationary_state_has_its_mean_its_density_its_tail_and_its_draws():
    out = sj.solve.stationary(lambda w: {"z": w.x @ AXIS}, potential=lambda x: -30 * x @ AXIS)
    assert out.mean["z"] == pytest.approx(1 / np.tanh(30) - 1 / 30, rel=1e-5)
    points = np.array([[AXIS, -AXIS], [[0, 0, 1], [1, 0, 0]]])
    exact = 30 / (4 * PI * np.sinh(30)) * np.exp(30 * points @ AXIS)
    np.testing.assert_allclose(out.density(points), exact, rtol=1e-3)
    assert out.probability(sj.Cap(-AXIS, PI / 2)) / special.expit(-30) == pytest.approx(1, rel=1e-3)
    drops = 30 * (1 - np.asarray(out.sample(jax.random.key(0), 20_000)) @ AXIS)
    assert standard_errors(drops, 1) < 4 and standard_errors(drops**2, 2) < 4
    assert standard_errors(drops, 1.06) > 4


def test_a_numpy_array_serves_the_users_jit_and_the_solver_in_either_order():
    """JAX keeps one converted copy of an array, whatever x64 is when it is asked again."""
    first, second = np.array([3.0]), np.array([3.0])
    potentials = [lambda x, a=a: -jnp.dot(a * 1.0 + 0 * x * a, jnp.cos(x)) for a in (first, second)]
    compiled = jax.jit(potentials[0])
    assert compiled(jnp.zeros(1)) == -3
    outs = [sj.solve.stationary(space=sj.Angles(1), potential=f) for f in (compiled, potentials[1])]
    for out in outs:
        assert out.density([0.0]) == pytest.approx(np.exp(3) / (2 * PI * special.i0(3)), rel=1e-5)
    assert jax.jit(potentials[1])(jnp.zeros(1)).dtype == np.float32


def test_shares_and_decay_on_a_circle():
    """Between two traps, the chance to reach each before decaying is a ratio of sinh."""
    traps, k = [sj.Cap([1.0], 0.5), sj.Cap([-2.0], 0.5)], np.sqrt(2 * 0.3)
    out = sj.solve.passage([0.0], traps, space=sj.Angles(1), decay=0.3)

    def arrivals(k):
        return np.sinh(k * np.array([1.5, 0.5])) / np.sinh(2 * k)

    np.testing.assert_allclose(out.arrived * out.shares, arrivals(k), rtol=1e-5)
    slope = np.log(arrivals(k - 1e-4).sum() / arrivals(k + 1e-4).sum()) / 2e-4
    assert out.mean == pytest.approx(slope / k, rel=1e-5)


def test_the_reactive_edge_of_a_coarse_mesh():
    square = sj.Mesh([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]], [[0, 1, 2, 3]])
    k = optimize.brentq(lambda k: k * np.tan(k / 2) - 2, 0, 3)
    out = sj.solve.rates(1, space=square, absorb=sj.Reactive(square.boundary, 2.0))
    assert out.rates[0] == pytest.approx(k**2, rel=1e-5)


def test_the_iteration_for_huge_meshes_gives_what_factors_do(monkeypatch):
    square = sj.Mesh([[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0]], [[0, 1, 2, 3]])
    monkeypatch.setattr("spherejax.solve.refinement._MOST_FACES", {})
    monkeypatch.setattr("spherejax.solve.algebra.factors._MOST_FACTORISED", 0)
    monkeypatch.delattr("spherejax.solve.algebra.factors._TwoLevel._whole")
    out = sj.solve.passage([0.5, 0.5, 0], square.boundary, space=square)
    assert "degree 2" in repr(out.resolution) and out.mean == pytest.approx(0.1473427, rel=1e-4)


@pytest.mark.slow
def test_a_slow_mode_that_turns_fast_is_not_missed():
    rates = sj.solve.rates(4, drift=lambda x, t: 30 * jnp.cross(AXIS, x)).rates
    np.testing.assert_allclose(rates, [1, 1 + 30j, 1 - 30j, 3], atol=1e-3)


@pytest.mark.slow
def test_precession_at_low_damping():
    def potential(x):
        return -10 * (x[2] ** 2 + 0.4 * (x[0] + x[2]) / 2**0.5)

    def drift(x, t):
        return jnp.cross(x, jax.grad(potential)(x)) / (2 * 0.01)

    assert sj.solve.rates(1, potential=potential, drift=drift).rates[0] == pytest.approx(
        0.15555, rel=1e-3
    )


@pytest.mark.slow
def test_the_eigenvalue_of_a_spherical_triangle():
    normals = np.linalg.cholesky(np.eye(3) / 2 + 0.5)
    rates = sj.solve.rates(1, absorb=lambda x: (normals @ x).min()).rates
    assert 2 * rates[0] == pytest.approx(5.159145642466542, rel=1e-4)  # Dahne and Salvy


@pytest.mark.slow
def test_a_thin_wall_whose_function_levels_off_holds():
    def wall(x):
        return jnp.tanh(20 * (abs(x @ AXIS - 0.3) - 0.01))

    with pytest.raises(ValueError, match="cannot pass between 2 pieces"):
        sj.solve.stationary(reflect=wall)


@pytest.mark.slow
def test_a_wall_whose_function_jumps_along_edges_of_the_mesh_absorbs_nothing():
    """The planes of the wall pass through the cap's centre, so they change no time."""
    cap, start = sj.Cap([0, 0, 1], 0.6), np.sin(1) * np.r_[0.6, 0.8, 1 / np.tan(1)]
    out = sj.solve.passage(start, cap, reflect=lambda x: jnp.where(x[0] > 0, x[1], -1.0))
    assert out.mean == pytest.approx(4 * np.log(np.sin(0.5) / np.sin(0.3)), rel=1e-4)


@pytest.mark.slow
def test_on_an_implicit_torus():
    """From the outer equator to the top and the bottom of the tube, by quadrature."""

    def slope(v):
        return 2 * (2 * v + np.sin(v)) / (2 + np.cos(v))

    torus = sj.surfaces.torus(2, 1)
    out = sj.solve.passage([3, 0, 0], lambda x: jnp.hypot(x[0], x[1]) - 2, space=torus)
    assert out.mean == pytest.approx(integrate.quad(slope, 0, PI / 2)[0], rel=1e-4)
