"""`first_passage`. experiments/studies/passage_accuracy.py tests many more problems."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import spherejax as sj
from spherejax.walk.execution import passage_job
from spherejax.walk.steppers.exit_times import draw_exit_time, exit_table, longest_jump

from support import OCTAHEDRON, ROOT, UNCHECKED, compilations, finished, python, standard_errors

pytestmark = pytest.mark.usefixtures("mostly_unoptimised")

KEY, NORTH, SOUTH = jax.random.key(0), [0, 0, 1], [0, 0, -1]
MANY, SOME = 250_000, 4000  # each size of queue compiles anew
SAME = np.testing.assert_array_equal


def search(angle=0.3, x0=NORTH, n_walkers=MANY, **options):
    return sj.first_passage(KEY, x0, sj.Cap(SOUTH, angle), n_walkers=n_walkers, **options)


def errors_from(hits, exact):
    return abs(hits.mean - exact) / hits.stderr


def spread_evenly(count):
    z, turn = (2 * np.arange(count) + 1) / count - 1, np.pi * (3 - 5**0.5) * np.arange(count)
    return np.stack([np.sqrt(1 - z**2) * np.cos(turn), np.sqrt(1 - z**2) * np.sin(turn), z], 1)


@pytest.mark.parametrize("angle", [1, 0.01, 1e-4])
@pytest.mark.optimised
def test_the_whole_law_of_the_times(angle):
    hits = search(angle)
    assert errors_from(hits, -4 * np.log(np.sin(angle / 2))) < 3.5 and hits.times.dtype == "f4"
    assert hits.mean == pytest.approx(hits.times.mean(dtype=float), rel=1e-5)
    assert hits.stderr == pytest.approx(stats.sem(hits.times.astype(float)), rel=1e-4)
    times = np.sort(hits.times)[250::500]

    def largest_gap(diffusivity):
        left = sj.applications.search_survival(
            times, diffusivity=diffusivity, radius=1, angle=angle
        )
        return abs(1 - left - np.arange(250, MANY, 500) / MANY).max() * MANY**0.5

    assert largest_gap(0.5) < 1.8 < largest_gap(0.51)


@pytest.mark.optimised
def test_the_places_follow_the_harmonic_measure():
    angle, start = 0.3, 0.8
    hits = search(angle, [np.sin(start), 0, -np.cos(start)])
    x, y, z = hits.positions.T.astype(float)
    np.testing.assert_allclose(np.arctan2(np.hypot(x, y), -z), angle, atol=1e-6)
    # Stereographic projection keeps the measure, which is then Poisson's kernel.
    ratio = np.tan(angle / 2) / np.tan(start / 2)
    assert stats.kstest(np.arctan2(y, x) % (2 * np.pi), "wrapcauchy", (ratio,)).pvalue > 1e-3
    assert stats.kstest(np.arctan2(y, x) % (2 * np.pi), "wrapcauchy", (ratio * 1.04,)).pvalue < 1e-3


@pytest.mark.parametrize("space", [sj.Sphere(1), sj.Sphere(3), sj.Sphere(100), sj.Hyperbolic(9)])
def test_the_time_to_leave_a_ball(space, x64):
    """Its mean is 2·∫ volume/girth, in any dimension."""
    radius = 0.83 * longest_jump(space)
    r = (np.arange(100_000) + 0.5) / 100_000 * radius
    girth = ((np.sin if space.curvature > 0 else np.sinh)(r) / radius) ** (space.dim - 1) + 1e-300
    exact = 2 * ((np.cumsum(girth) - girth / 2) / girth).mean() * radius**2 / len(r)
    words = (np.arange(-100_000, 100_000) + 0.5) * 2**31 / 100_000
    tables = jnp.asarray(exit_table(space, np.dtype(float)))
    times = jax.jit(draw_exit_time, static_argnums=3)(tables, words, radius + 0 * words, space)
    assert times.mean() == pytest.approx(exact, rel=2e-4)


@pytest.mark.optimised
def test_the_share_of_each_pole_is_linear_in_log_tan():
    poles, angles = [NORTH, SOUTH], np.array([0.02, 0.5])
    hits = sj.first_passage(KEY, [1, 0, 0], [*map(sj.Cap, poles, angles)], n_walkers=MANY)
    north, south = np.log(np.tan(angles / 2))
    assert standard_errors(hits.region == 1, north / (north + south)) < 3.5
    np.testing.assert_allclose(hits.shares, np.bincount(hits.region) / MANY, rtol=1e-6)
    SAME(hits.region == 0, hits.positions[:, 2] > 0)
    batched = sj.first_passage(KEY, [1, 0, 0], sj.Cap(poles, angles), n_walkers=MANY)
    SAME(batched.times, hits.times)


@pytest.mark.slow
def test_small_caps_share_the_walkers_as_their_formula_says():
    centers, angles = spread_evenly(10), np.geomspace(1e-3, 0.05, 10)
    apart = np.arccos((centers @ centers.T).clip(-1, 1)) * (1 - np.eye(10)) + np.diag(angles)
    system = np.block([[4 * np.log(np.sin(apart / 2)), np.ones((10, 1))], [np.ones(10), 0]])
    *shares, chi = np.linalg.solve(system, np.eye(11)[-1])
    caps = [*map(sj.Cap, centers, angles)]
    hits = sj.first_passage(KEY, sj.sample_uniform(KEY, MANY), caps, keep="none")
    assert errors_from(hits, chi - 2) < 3.5 and hits.times is None
    assert (abs(hits.shares - shares) < 3.5 * np.sqrt(np.divide(shares, MANY))).all()


@pytest.mark.parametrize("loop", ["simulate", "first_passage"])
@pytest.mark.slow
def test_the_program_does_not_grow_with_the_caps(loop):
    def size(count):
        caps = [sj.Cap(center, 0.01) for center in spread_evenly(count)]
        walks = {
            "simulate": lambda key: sj.simulate(key, NORTH, 1, 9, absorb=caps, **UNCHECKED),
            "first_passage": lambda key: sj.first_passage(
                key, NORTH, sj.Cap(centers, 0.01 * key.size)
            ),
        }
        centers = spread_evenly(count)
        return str(jax.make_jaxpr(walks[loop])(KEY)).count(" = ")

    assert size(120) < 1.1 * size(30)  # these are scanned, and the next have an index
    assert size(2000) < 1.1 * size(200)


def test_one_key_gives_one_result_however_it_is_run(monkeypatch):
    whole, shares = search(n_walkers=SOME), []
    assert compilations(lambda: search(0.2, [0, 1, 0], SOME - 7, tau=1e3)) == 0
    monkeypatch.setattr(passage_job, "_FEWEST_TURNS", 1)
    for other in (
        search(n_walkers=SOME, block_size=100),
        search(n_walkers=SOME, progress=shares.append),
        search(x0=np.tile(NORTH, (2, SOME // 2, 1)), n_walkers=None),
    ):
        # Another program rounds differently, and a few walkers magnify that near the target.
        assert np.isclose(other.times.ravel(), whole.times, rtol=1e-5).mean() > 0.99
        assert other.mean == pytest.approx(whole.mean, rel=1e-4)
    assert other.positions.shape == (2, SOME // 2, 3) and shares == sorted(shares) != [1.0]
    SAME(search(n_walkers=SOME // 2).times, whole.times[: SOME // 2])


def test_a_search_that_is_stopped_resumes_and_is_saved(tmp_path, monkeypatch):
    monkeypatch.setattr(passage_job, "_FEWEST_TURNS", 1)
    saving, shares = {"checkpoint": sj.Checkpoint(tmp_path / "c.npz", 0), "n_walkers": SOME}, []

    def stop(done):
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        search(**saving, progress=stop)
    with pytest.raises(ValueError, match="absorb"):
        search(0.31, **saving)
    with pytest.raises(ValueError, match="first_passage"):
        sj.simulate(KEY, NORTH, 1, **saving)
    search(**saving, progress=shares.append).save(tmp_path / "passage.npz")
    again, whole = sj.Hits.load(tmp_path / "passage.npz"), search(n_walkers=SOME)
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, rtol=1e-6), again, whole)
    assert again.settings == whole.settings and min(shares) > 256 / SOME


def test_a_time_limit_is_told_and_changes_no_earlier_arrival():
    whole = search(n_walkers=SOME).times
    with pytest.warns(UserWarning, match=rf"{(whole > 5).sum():,} were still searching at τ = 5"):
        hits = search(n_walkers=SOME, tau=5)
    SAME(hits.times, np.where(whole > 5, np.inf, whole))
    assert np.isnan(hits.positions[whole > 5]).all() and (hits.region[whole > 5] == -1).all()
    assert hits.mean == pytest.approx(whole[whole <= 5].mean())


def test_a_start_inside_arrives_at_once():
    hits = search(x0=SOUTH, n_walkers=SOME)
    assert hits.mean == hits.moves == 0 and (hits.positions == SOUTH).all()


@pytest.mark.slow
def test_walkers_escape_in_hyperbolic_space(dtype):
    start, target = [np.cosh(1), np.sinh(1), 0], sj.Cap([1, 0, 0], 0.1)
    with pytest.warns(UserWarning, match="escaped for good"):
        hits = sj.first_passage(KEY, start, target, space=sj.Hyperbolic(2), n_walkers=60_000)
    chance = np.log(np.tanh(0.5)) / np.log(np.tanh(0.05))
    assert standard_errors(hits.region == 0, chance) < 3.5 and hits.times.dtype == dtype
    assert hits.missing["escaped"] == np.isinf(hits.times).sum()


def test_a_target_too_small_for_the_precision_is_refused():
    with pytest.raises(ValueError, match=r"smallest that float32 resolves there is 3.1e-05"):
        search(2e-5)


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"keep": "paths"}, "keep"),
        ({"tau": -1}, "tau"),
        ({"tolerance": 0.5}, "tolerance"),
        ({"absorb": None}, "absorb"),
        ({"absorb": sj.Cap(np.eye(3), [0.1, 0.2])}, "shape"),
        ({"absorb": sj.Reactive(sj.Cap(SOUTH, 1), -1)}, "rate"),
        ({"absorb": sj.Reactive(sj.Cap(SOUTH, 1), [1, 2])}, "rate"),
        ({"absorb": sj.Reactive(sj.Cap(NORTH, 1), 1)}, "inside a Reactive"),
        ({"reflect": sj.Reactive(sj.Cap(SOUTH, 1), 1)}, "belongs in absorb"),
    ],
)
def test_bad_arguments(options, words):
    with pytest.raises((ValueError, TypeError), match=words):
        sj.first_passage(KEY, NORTH, **{"absorb": sj.Cap(SOUTH, 1)} | options)


@pytest.mark.slow
def test_a_tiny_target_in_float64(x64):
    assert errors_from(search(1e-12, n_walkers=60_000), -4 * np.log(5e-13)) < 3.5


@pytest.mark.slow
def test_under_jit_jumps_are_the_same_and_steps_say_why_not():
    hits = jax.jit(lambda angle: search(angle, n_walkers=SOME))(0.3)
    assert hits.mean == pytest.approx(search(n_walkers=SOME).mean, rel=1e-3)
    with pytest.raises(TypeError, match="only key can be traced"):
        jax.jit(lambda k: search(potential=lambda x: k * x[2]))(1.0)


@pytest.mark.slow
def test_four_devices_give_the_same_times(tmp_path):
    code = """
import sys, jax, spherejax as sj
target = sj.Cap([0, 0, -1], 0.3)
sj.first_passage(jax.random.key(0), [0, 0, 1], target, n_walkers=3999).save(sys.argv[1])
"""
    finished(python("-c", code, tmp_path / "four.npz", devices=4))
    four, one = sj.Hits.load(tmp_path / "four.npz"), search(n_walkers=3999)
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, 1e-5, 1e-6), four, one)


@pytest.mark.slow
def test_a_target_behind_a_wall_ends_the_call():
    with pytest.warns(UserWarning, match="1,000 of 1,000 walkers did not arrive.*a wall"):
        hits = search(n_walkers=1000, reflect=sj.Cap(SOUTH, 0.8))
    assert np.isnan(hits.mean) and hits.missing["gave_up"] == 1000 and hits.moves < 1000


@pytest.mark.slow
def test_walkers_on_another_piece_of_a_mesh_do_not_walk():
    vertices, faces = OCTAHEDRON
    twins = sj.Mesh(np.r_[vertices, vertices + 5], np.r_[faces, np.add(faces, 6)])
    x0 = np.repeat([[1 / 3] * 3, [16 / 3] * 3], 100, 0)
    with pytest.warns(UserWarning, match="100 are on a piece of the mesh that has no target"):
        hits = sj.first_passage(KEY, x0, sj.Cap(SOUTH, 0.3), space=twins, tolerance=0.01)
    SAME(np.isfinite(hits.times), np.arange(200) < 100)
    np.testing.assert_allclose(np.linalg.norm(hits.positions[:100] - SOUTH, axis=1), 0.3, 1e-3)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["towards a cap", "torus", "edge of a mesh"])
def test_a_passage_with_a_known_answer(name, tmp_path):
    flags = "--only", name, "--walkers", 10_000 if name == "torus" else 100_000, "--out", tmp_path
    script = ROOT / "experiments/studies/passage_accuracy.py"
    assert name in finished(python(script, *flags, devices=1))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:this walk will take roughly")
def test_steps_see_a_small_target_beside_a_large_one_and_a_drift_that_comes_late():
    caps = sj.Cap([SOUTH, [np.sin(1.004), 0, -np.cos(1.004)]], [1, 0.002])

    def walk(x0, push, n_walkers):
        def pulse(x, t):
            return jnp.array([0, 0, -push]) * ((t > 5) & (t < 5.1))

        return sj.first_passage(KEY, x0, caps, n_walkers=n_walkers, drift=pulse)

    near = [np.sin(1.02), 0.01, -np.cos(1.02)]
    exact = sj.first_passage(KEY, near, caps, n_walkers=MANY).shares[1]
    assert standard_errors(walk(near, 0.0, 60_000).region == 1, exact) < 4
    times = walk(NORTH, 50.0, 20_000).times
    assert (times > 5).mean() > 0.1 and (times > 5.2).mean() < 1e-3


@pytest.mark.slow
@pytest.mark.parametrize("height", [0.0, 0.88])
def test_a_thin_band_is_not_stepped_over(height):
    hits = sj.first_passage(KEY, NORTH, lambda x: abs(x[2] - height) - 0.002, n_walkers=MANY)
    assert errors_from(hits, 2 * np.log(2 / (1.002 + height))) < 3.5


@pytest.mark.slow
def test_a_start_where_the_function_of_the_target_has_no_slope():
    hits = sj.first_passage(KEY, NORTH, lambda x: x[2] - 0.99, n_walkers=SOME)
    assert errors_from(hits, 2 * np.log(2 / 1.99)) < 3.5


@pytest.mark.slow
@pytest.mark.parametrize(
    "wall",
    [lambda x: jnp.tanh(20 * (abs(x[2]) - 0.005)), ~(sj.Cap(NORTH, 1.565) | sj.Cap(SOUTH, 1.565))],
)
def test_a_thin_wall_lets_nobody_through(wall):
    with pytest.warns(UserWarning, match="4,000 of 4,000 walkers did not arrive"):
        search(1, n_walkers=SOME, reflect=wall, tau=3, tolerance=0.03)


@pytest.mark.slow
def test_walkers_cross_the_crest_of_the_function_of_the_target():
    hits = sj.first_passage(
        KEY, [0, 0], lambda x: np.cos(0.5) - jnp.cos(x[0] - 2), space=sj.Angles(2), n_walkers=SOME
    )
    assert errors_from(hits, 1.5 * (2 * np.pi - 2.5)) < 3.5
