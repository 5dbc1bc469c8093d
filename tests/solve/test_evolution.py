"""Densities in time, against the heat kernel and closed forms; their files; and bad input."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special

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


@pytest.mark.slow
@pytest.mark.parametrize(
    ("axis", "on", "off", "times"),
    [
        (AXIS, 3.5, 5.5, [5, 10]),
        (AXIS, 3.52, 3.6, [3.51, 3.6, 10]),
        (np.array([-1.26542, -0.62327, 0.04133]), 3.52, 3.6, [3.59, 10]),
    ],
    ids=["for a while", "between two records", "hardly felt by the scan"],
)
def test_a_narrow_well_that_is_switched_on_gathers_as_a_steady_one(axis, on, off, times):
    axis = axis / np.linalg.norm(axis)

    def gathered(potential, times):
        return sj.solve.evolve(
            lambda x: 1.0, times, lambda w: jnp.exp(4 * (w.x @ axis - 1)), potential=potential
        )

    def well(x):
        return -8 * jnp.exp((x @ axis - 1) / 0.05**2)

    brief = gathered(lambda x, t: well(x) * ((t > on) & (t < off)), times)
    np.testing.assert_allclose(brief.mean[-2], gathered(well, times[-2] - on).mean[-1], rtol=1e-3)


@pytest.mark.slow
def test_a_huge_kick_needs_no_finer_mesh_than_a_mild_one_of_the_same_impulse():
    def kicked(duration):
        def potential(x, t):
            return -x[2] / duration * ((t > 0.5) & (t < 0.5 + duration))

        times = [0.5, 0.5 + duration, 1]
        return sj.solve.evolve(lambda x: 1.0, times, lambda w: w.x[2], potential=potential)

    with jax.enable_x64(True):
        mild, huge = kicked(1e-3), kicked(1e-8)
        # With no time to diffuse, artanh(z) grows by half the impulse.
        moved = np.tanh(np.arctanh(np.linspace(-1, 1, 20_001)[1::2]) + 0.5).mean()
        assert huge.mean[2] == pytest.approx(moved, rel=1e-3)
    assert huge.resolution.plan.n_cells <= 2 * mild.resolution.plan.n_cells


@pytest.mark.slow
@pytest.mark.parametrize("factor", [1e-8, 1e8])
def test_a_brief_kick_is_felt_whatever_the_scale_of_diffusivity(factor):
    def potential(x, t):
        return -100 * jnp.cos(x[0]) * (abs(factor * t - 0.333) < 5e-4)

    def mean(potential, tau, **options):
        start, observe = (lambda x: 1.0), (lambda w: jnp.cos(w.x[0]))
        return sj.solve.evolve(
            start, tau, observe, space=CIRCLE, potential=potential, **options
        ).mean[-1]

    with jax.enable_x64(True):
        kicked = mean(lambda x: -100 * jnp.cos(x[0]), 1e-3)
        found = mean(potential, 1 / factor, diffusivity=lambda x: factor)
        np.testing.assert_allclose(found, kicked * np.exp(-(1 - 0.3335) / 2), rtol=1e-3)


@pytest.mark.slow
def test_a_kick_is_felt_where_walkers_hardly_diffuse():
    def potential(x, t):
        return 2e4 * jnp.sin(x[0]) * jnp.minimum(jnp.cos(x[0]), 0) ** 4 * (abs(t - 0.333) < 5e-4)

    with jax.enable_x64(True):
        out = on_a_circle(
            start=[np.pi],
            observe=lambda w: -jnp.sin(w.x[0]),
            diffusivity=lambda x: 1e-6 + jnp.maximum(jnp.cos(x[0]), 0) ** 4,
            potential=potential,
        )
        assert out.mean[-1] == pytest.approx(1e-6 * 2e4 / 2 * 1e-3, rel=0.01)


@pytest.mark.slow
def test_a_steady_drift_where_walkers_never_go_hides_no_pulse():
    def mean(far):
        def drift(x, t):
            pulse = 200 * jnp.maximum(jnp.cos(x), 0) ** 4 * (abs(t - 0.0167) < 2.5e-5)
            return pulse + far * jnp.minimum(jnp.cos(x), 0) ** 4

        def diffusivity(x):
            return 1e-8 + jnp.maximum(jnp.cos(x[0]), 0) ** 4

        forces = {"drift": drift, "diffusivity": diffusivity}
        return sj.solve.evolve([0.0], 0.05, lambda w: jnp.sin(w.x[0]), space=CIRCLE, **forces).mean

    with jax.enable_x64(True):
        alone = float(mean(0.0)[-1])
        assert alone > 0.008 and mean(10.0)[-1] == pytest.approx(alone, rel=1e-3)


def test_a_pulse_that_is_0_over_0_at_its_middle_is_accepted():
    def drift(x, t):
        return jnp.sin(t - 0.5) / (t - 0.5) * jnp.ones(1)

    turned = 2 * special.sici(0.5)[0]
    found = on_a_circle(observe=lambda w: jnp.sin(w.x[0]), drift=drift).mean[-1]
    assert found == pytest.approx(np.sin(turned) * np.exp(-0.5), rel=1e-3)


@pytest.mark.slow
def test_a_well_far_narrower_than_the_faces_of_a_mesh_fills_as_boltzmann_says():
    line, first = np.linspace(0, 1, 25), np.arange(25 * 24).reshape(24, 25)[:, :-1].reshape(-1, 1)
    sheet = sj.Mesh([[x, y, 0] for x in line for y in line], first + np.array([0, 25, 26, 1]))
    centre, width = np.array([0.13, 0.83, 0]), 0.006

    def potential(x):
        return -8 * jnp.exp(-((x - centre) ** 2).sum() / (2 * width**2))

    times = [0.015, 10]  # the check's degree blows up at the first, on the mesh as it is given
    out = sj.solve.evolve(lambda x: 1.0, times, space=sheet, potential=potential, tolerance=0.01)
    gathered = 2 * np.pi * width**2 * (special.expi(8) - np.euler_gamma - np.log(8))
    assert out.density([0.7, 0.3, 0])[-1] == pytest.approx(1 / (1 + gathered), rel=2e-3)


def step_for_a_while(x, t):
    return jnp.cos(x[0]) + jnp.where((t > 0.4) & (t < 0.5) & (jnp.sin(x[0]) > 0.1), 3.0, 0)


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
        (lambda: on_a_circle(potential=step_for_a_while), "potential jumps"),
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
