"""Densities in time, against the heat kernel and closed forms; their files; and bad input."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate, special

import spherejax as sj

from solver_problems import AXIS
from support import FIXTURES, near_points

pytestmark = pytest.mark.usefixtures("unoptimised")
CIRCLE, TIMES = sj.Angles(1), [0.01, 0.3, 5.0]


def free():
    observe = {"cosine": sj.observers.legendre(1), "halves": sj.observers.histogram(2)}
    return sj.solve.evolve(AXIS, TIMES, lambda w: {k: f(w) for k, f in observe.items()}, decay=0.2)


def test_a_free_density_is_the_heat_kernel():
    with (
        jax.numpy_rank_promotion("raise"),
        jax.numpy_dtype_promotion("strict"),
        jax.checking_leaks(),
        jax.debug_infs(True),
    ):
        out = free()
    times = np.r_[0, TIMES]
    np.testing.assert_allclose(out.times, times, rtol=1e-6)
    np.testing.assert_allclose(out.survival, np.exp(-0.2 * times), rtol=1e-6)
    np.testing.assert_allclose(out.survival + out.decayed, 1, rtol=1e-6)
    np.testing.assert_allclose(out.mean["cosine"], np.exp(-1.2 * times), rtol=1e-4)

    l, x = np.arange(120)[:, None], np.r_[[AXIS], near_points(sj.Sphere(), 200, float)]
    decays = np.exp(-(l * (l + 1) / 2 + 0.2) * TIMES)
    exact = decays.T @ (
        (2 * l + 1) / (4 * np.pi) * special.eval_legendre(l, (x @ AXIS).clip(-1, 1))
    )
    found = np.asarray(out.density(x))
    assert (abs(found[1:] - exact).max(1) <= 1e-3 * exact[:, 0]).all() and (found >= 0).all()
    assert found[0, 0] == np.inf and not found[0, 1:].any()
    far = (
        0.5 * decays[0]
        - decays[1:].T
        @ (special.eval_legendre(l[1:] - 1, 0.0) - special.eval_legendre(l[1:] + 1, 0.0))[:, 0]
        / 2
    )
    np.testing.assert_allclose(out.mean["halves"][1:, 1], far, atol=1e-3)


def test_a_result_is_saved_whole_and_pickled(tmp_path):
    out = free()
    out.save(tmp_path / "out.npz")
    loaded = sj.solve.load(tmp_path / "out.npz")
    for again in loaded, pickle.loads(pickle.dumps(out)):
        jax.tree.map(np.testing.assert_array_equal, again.mean, out.mean)
        np.testing.assert_array_equal(again.survival, out.survival)
        with pytest.raises(ValueError, match="holds only its numbers"):
            again.density(AXIS)
    corners = loaded.extras["points"][loaded.extras["cells"]]
    areas = np.linalg.norm(np.cross(*(corners[:, 1:] - corners[:, :1]).swapaxes(0, 1)), axis=1) / 2
    total = loaded.extras["density"][:, loaded.extras["cells"]].mean(2) @ areas
    np.testing.assert_allclose(total, out.survival[1:], rtol=0.01)
    assert pickle.loads(pickle.dumps(out.resolution)) == out.resolution


def test_a_stored_file_of_version_1_loads():
    out = sj.solve.load(FIXTURES / "solution_v1.npz")
    assert out.survival[-1] == pytest.approx(np.exp(-1)) and out.extras["density"].shape[0] == 1


def in_an_arc(start, times):
    return sj.solve.evolve(
        start, times, space=CIRCLE, absorb=[sj.Cap([2.0], 1.0), sj.Cap([-2.0], 1.0)]
    )


def test_survival_is_accurate_far_into_its_tail_and_mass_is_accounted_for():
    times, n = np.r_[np.linspace(0.05, 2, 40), 15], np.arange(1, 200)
    out = in_an_arc([0.4], times)
    modes = (
        np.sin(n * np.pi * 0.3) * 2 / (n * np.pi) * np.exp(-np.outer(times, n**2) * np.pi**2 / 8)
    )
    np.testing.assert_allclose(out.survival[1:], modes @ (1 - (-1) ** n), rtol=1e-4)
    np.testing.assert_allclose(out.shares[1:, 0], 0.7 - modes.sum(1), atol=1e-5)
    np.testing.assert_allclose(out.survival + out.shares.sum(1), 1, atol=3e-7)
    assert out.survival[-1] < 1e-8 and not out.density([1.5]).any()


@pytest.mark.slow
def test_a_probability_of_1e_minus_9_after_a_pulse():
    """The reference is from spherical harmonics and from finite volumes."""
    out = sj.solve.evolve(
        lambda x: jnp.exp(40 * x[2] ** 2) * (x[2] > 0),
        [0.05, 0.15, 0.3],
        potential=lambda x: -40 * x[2] ** 2 + 160 * x[2],
    )
    expected = [1, 0.450451, 1.75721e-4, 9.389e-10]
    np.testing.assert_allclose(out.probability(lambda x: -x[2]), expected, rtol=1e-3)


@pytest.mark.slow
def test_a_short_square_pulse_and_a_moving_well():
    """In the frame that turns with the well, the same problem has a constant drift."""

    def kick(x, t):
        return jnp.where(abs(t - 0.4) < 1e-4, 5000.0, 0) + 0 * x

    def cosine(speed):
        return lambda w: jnp.cos(w.x[0] - speed * w.time)

    def moving(depth):
        return lambda x, t: -depth * jnp.cos(x[0] - 3 * t)

    kicked = sj.solve.evolve(
        [0.0], 1.0, cosine(1.0), space=CIRCLE, drift=kick, potential=moving(0.0)
    )
    assert kicked.mean[-1] == pytest.approx(np.exp(-0.5), rel=1e-5)
    dragged = sj.solve.evolve([0.0], [1.0, 2.0], cosine(3.0), space=CIRCLE, potential=moving(8.0))
    forces = {"potential": lambda x: -8 * jnp.cos(x[0]), "drift": lambda x, t: 0 * x - 3}
    at_rest = sj.solve.evolve([0.0], [1.0, 2.0], cosine(0.0), space=CIRCLE, **forces)
    np.testing.assert_allclose(dragged.mean, at_rest.mean, rtol=1e-3)


@pytest.mark.parametrize("edge", [0.05, 0.4924])
def test_a_jump_just_beside_the_edge_of_a_cell_is_seen(edge):
    """The first cells on a circle are 0.04909 long."""
    out = sj.solve.stationary(lambda w: abs(w.x[0]) < edge, space=CIRCLE)
    assert out.mean == pytest.approx(edge / np.pi, rel=1e-3)


@pytest.mark.parametrize("edge", [0.05, 0.4924, *np.linspace(0.03, 0.3, 8).round(4).tolist()])
def test_a_force_that_jumps_anywhere_in_a_cell_is_seen(edge):
    out = sj.solve.stationary(
        lambda w: w.x[0], space=CIRCLE, drift=lambda x, t: -5 * jnp.sign(x - edge)
    )
    assert out.mean == pytest.approx(edge, rel=1e-3)


def test_a_patch_that_no_sample_meets_is_warned_of():
    with pytest.warns(UserWarning, match="observe has the same value at every point"):
        sj.solve.stationary(lambda w: abs(w.x[0]) < 1e-7, space=CIRCLE)


def test_a_pulse_that_has_left_its_time_steps_is_warned_of():
    def kicked(when, **options):
        drift = lambda x, t: jnp.exp(-(((t - when) / 0.01) ** 2)) / (0.01 * np.pi**0.5) + 0 * x  # noqa: E731
        return on_a_circle(observe=lambda w: jnp.sin(w.x[0]), drift=drift, **options)

    out = kicked(0.2)
    assert out.mean[-1] == pytest.approx(np.sin(1) * np.exp(-0.5), rel=1e-3)
    with pytest.warns(UserWarning, match="too coarse"):
        kicked(0.6, resolution=out.resolution)


def on_a_circle(**options):
    return sj.solve.evolve(options.pop("start", [0.0]), 1.0, space=CIRCLE, **options)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: sj.solve.rates(1, space=sj.Rotations()), "use walkers"),
        (lambda: sj.solve.rates(1, space=sj.Sphere(3)), "use walkers"),
        (lambda: sj.solve.rates(0), "n must be from 1"),
        (lambda: sj.solve.rates(1, tolerance=0), "tolerance must be positive"),
        (lambda: sj.solve.rates(1, resolution=3), "resolution must be the .resolution"),
        (lambda: sj.solve.rates(1, potential=lambda x, t: t * x[2]), "must not depend on time"),
        (lambda: sj.solve.stationary(decay=1.0), "no stationary state"),
        (lambda: sj.solve.stationary(lambda w: w.x @ w.x0), "walker.x0"),
        (lambda: sj.solve.evolve([AXIS, AXIS], 1.0), "one point or a function"),
        (lambda: sj.solve.evolve([0, 0, 2], 1.0), "not on"),
        (lambda: sj.solve.evolve(AXIS, [2.0, 1.0]), "increasing"),
        (lambda: sj.solve.evolve(np.ma.array(AXIS, mask=[1, 0, 0]), 1.0), "masked"),
        (lambda: on_a_circle(observe=lambda w: w.previous), "walker.previous"),
        (lambda: on_a_circle(start=lambda x: x[0]), "start must be finite and not negative"),
        (lambda: on_a_circle(potential=lambda x: -x[0]), "potential jumps"),
        (lambda: on_a_circle(potential=lambda x, t: -t * x[0]), "potential jumps"),
        (lambda: on_a_circle(start=lambda x: 0 * x[0]), "start is 0 everywhere"),
        (lambda: on_a_circle(resolution=free().resolution), "resolution is for"),
        (lambda: jax.jit(lambda k: sj.solve.rates(1, decay=k).rates)(1.0), "pass its result's"),
    ],
)
def test_bad_input_is_refused(call, words):
    with pytest.raises((ValueError, TypeError), match=words):
        call()


@pytest.mark.slow
def test_an_indicator_is_within_the_tolerance_wherever_it_jumps():
    """The shares are from finite volumes."""
    start, obstacle = [np.sin(0.35), 0, np.cos(0.35)], sj.Cap([0, 0, 1], 0.3)
    for angle, share in {0.425: 0.169169, 0.5: 0.286354, 0.675: 0.558688}.items():
        level = np.cos(angle)
        out = sj.solve.evolve(start, 0.15, lambda w, z=level: w.x[2] > z, reflect=obstacle)
        assert out.mean[-1] == pytest.approx(share, rel=1e-3)


def test_the_means_are_drawn_and_a_function_of_the_point_is_told_of_the_walker(tmp_path):
    out = free()
    (axes,) = sj.plot.solution(out, panels="mean", path=tmp_path / "mean.png").axes
    assert [line.get_label() for line in axes.lines] == ["cosine", "halves[0]", "halves[1]"]
    np.testing.assert_array_equal(axes.lines[0].get_ydata(), out.mean["cosine"])
    with pytest.raises(TypeError, match=r"walker\.x"):
        sj.solve.evolve(AXIS, 1.0, lambda x: x[2])


def escape_time(energy):
    """The mean time from the north pole to the equator, by quadrature in z."""
    z = np.linspace(0, 1, 400_001)
    inner = integrate.cumulative_trapezoid(np.exp(-energy(z))[::-1], dx=z[1], initial=0)[::-1]
    return integrate.trapezoid(2 * (np.exp(energy(z)) * inner)[:-1] / (1 - z[:-1] ** 2), dx=z[1])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("energy", "as_drift"),
    [(lambda z: -25 * z, False), (lambda z: -40 * z**2, False), (lambda z: -25 * z, True)],
    ids=["25 kT", "40 kT", "25 kT as a drift"],
)
def test_survival_over_a_high_barrier_lasts_its_mean_time(energy, as_drift):
    force = {"potential": lambda x: energy(x[2])}
    force = {"drift": lambda x, _: jnp.array([0, 0, 12.5])} if as_drift else force
    times = escape_time(energy) * np.array([1, 3])
    out = sj.solve.evolve([0, 0, 1], times, absorb=sj.Cap([0, 0, -1], np.pi / 2), **force)
    np.testing.assert_allclose(out.survival, np.exp([0, -1, -3]), rtol=2e-3)


@pytest.mark.slow
def test_a_magnet_relaxes_within_its_well_and_then_over_the_barrier():
    def energy(z):
        return -30 * z**2

    times = [1.0, escape_time(energy)]  # each walker on top falls into either well
    out = sj.solve.evolve([0, 0, 1], times, lambda w: w.x[2], potential=lambda x: energy(x[2]))
    z = np.linspace(0, 1, 100_001)
    in_well = np.average(z, weights=np.exp(-energy(z)))
    np.testing.assert_allclose(out.mean[1:], in_well * np.exp([0, -1]), rtol=2e-3)


@pytest.mark.slow
def test_a_start_high_above_its_well_has_both_early_and_late_times():
    field = {"potential": lambda x: -30 * x[2]}
    both, early = (
        sj.solve.evolve([0, 0.6, -0.8], times, lambda w: w.x[2], **field).mean
        for times in ([0.01, 5e4], [0.01])
    )
    np.testing.assert_allclose(both[1:], [early[1], 1 - 1 / 30], rtol=2e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
def test_a_long_flow_with_no_well_gets_no_warning():
    out = sj.solve.evolve(
        [1.0, 0], 1e5, space=sj.Sphere(1), drift=lambda x, _: 10 * jnp.array([-x[1], x[0]])
    )
    assert out.density([0, 1.0])[-1] == pytest.approx(1 / (2 * np.pi), rel=1e-3)


@pytest.mark.slow
def test_a_barrier_that_is_high_only_for_a_while_holds_the_magnet():
    """A field aligns it, then a barrier of 25 kT replaces the field for one relaxation time."""
    lifetime, z = escape_time(lambda z: -25 * z**2), np.linspace(0, 1, 100_001)

    def potential(x, time):
        return jnp.where(time < lifetime, -15 * x[2], -25 * x[2] ** 2)

    out = sj.solve.evolve([0, 0, 1], 2 * lifetime, lambda w: w.x[2], potential=potential)
    in_well = np.average(z, weights=np.exp(25 * z**2))
    assert out.mean[-1] == pytest.approx(in_well / np.e, rel=2e-3)


@pytest.mark.slow
def test_a_well_that_the_start_leaves_empty_is_resolved_too():
    """If the far well leaked, each walker that crossed would return, and no reversal would show."""
    lifetime, z = escape_time(lambda z: -40 * z**2), np.linspace(0, 1, 100_001)

    def potential(x, time):
        return -40 * x[2] ** 2 - 10 * x[2] * (time < lifetime / 3)

    out = sj.solve.evolve(
        [0, 0, 1], 4 * lifetime / 3, lambda w: w.x[2], potential=potential, tolerance=0.02
    )
    in_well = np.average(z, weights=np.exp(40 * z**2))
    assert out.mean[-1] == pytest.approx(in_well / np.e, rel=0.02)


@pytest.mark.slow
def test_a_barrier_between_the_sampled_times_holds_the_magnet():
    """The mean is from finite volumes in θ."""
    axis = np.array([1, 2, 3]) / 14**0.5

    def potential(x, time):
        return jnp.where((time > 3.5e10) & (time < 5.5e10), -30 * (x @ axis) ** 2, -2 * (x @ axis))

    with jax.enable_x64(True):
        out = sj.solve.evolve(axis, [5e10, 1e11], lambda w: w.x @ axis, potential=potential)
        assert out.mean[1] == pytest.approx(0.574699, rel=1e-3)
