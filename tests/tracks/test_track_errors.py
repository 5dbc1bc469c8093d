"""The estimate when fixes differ in error, and the test of turning angles."""

import numpy as np
import pytest
from scipy.linalg import block_diag
from scipy.optimize import minimize
from scipy.stats import multivariate_normal

import spherejax as sj

from support import standard_errors
from track_samples import (
    brownian,
    displaced,
    ellipse_matrices,
    on_unit_sphere,
    random_ellipses,
    walks,
)

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
RATE, EAST = 1e-8, (1, 0, 0)


def with_classes(seed, n_tracks, length, rate, sizes):
    rng = np.random.default_rng(seed + 1000)
    points, time, track = walks(seed, n_tracks, length, rate)
    quality = rng.integers(len(sizes), size=len(time))
    seen = brownian(rng, np.take(sizes, quality) ** 2, points)
    return on_unit_sphere(seen, time, track, quality=quality)


def with_ellipses(seed, length, stated=1.0, heavy=False):
    rng = np.random.default_rng(seed + 1000)
    points, time, _ = walks(seed, 1, length, RATE, start=EAST)
    error, normal = random_ellipses(rng, length, 3e-4), rng.normal(size=(length, 2))
    normal /= np.sqrt(rng.chisquare(4, (length, 1)) / 4) if heavy else 1
    seen = displaced(points, np.einsum("nij,nj->ni", ellipse_matrices(error), normal))
    return on_unit_sphere(seen, time, error=error * [stated, stated, 1])


def test_the_estimate_maximises_the_dense_gaussian_likelihood():
    rng = np.random.default_rng(0)
    points, time, _ = walks(0, 1, 60, RATE, start=EAST)
    error, stated = random_ellipses(rng, 60, 2e-4), np.arange(60) % 2 == 0
    roots = np.where(stated[:, None, None], ellipse_matrices(error), 3e-4 * np.eye(2))
    seen = displaced(points, np.einsum("nij,nj->ni", roots, rng.normal(size=(60, 2))))
    error[~stated] = np.nan
    fit = sj.tracks.estimate(on_unit_sphere(seen, time, error=error))
    differences = np.kron(np.diff(np.eye(60), axis=0), np.eye(2))

    def loss(logs):
        diffusivity, size = np.exp(logs)
        errors = np.where(stated[:, None, None], roots @ roots.mT, size**2 * np.eye(2))
        covariance = differences @ block_diag(*errors) @ differences.T
        covariance += np.diag(np.repeat(2 * diffusivity * np.diff(time), 2))
        return -multivariate_normal(cov=covariance).logpdf(differences @ seen[:, 1:].ravel())

    best = np.exp(minimize(loss, np.log([RATE, 1e-4]), method="Nelder-Mead").x)
    assert [fit.diffusivity, *fit.errors.position_error] == pytest.approx(best, rel=0.01)
    assert (fit.errors.n_stated, fit.errors.factor, fit.errors.heavy_tails) == (30, 1, False)


@pytest.mark.parametrize(("rate", "sizes"), [(RATE, [1e-7, 1e-4, 1e-3]), (0.7, [0.01, 0.25])])
def test_classes_give_an_unbiased_diffusivity_with_intervals_that_cover(rate, sizes):
    fit = sj.tracks.estimate(with_classes(1, 100, 100, rate, sizes))
    assert fit.diffusivity == pytest.approx(rate / 2, rel=0.05)  # 3 standard errors
    low, high = fit.by_track.interval.T
    assert 0.88 < ((low < rate / 2) & (rate / 2 < high)).mean() < 1
    assert fit.errors.position_error[-1] == pytest.approx(sizes[-1], rel=0.15)
    assert fit.errors.interval[0, 0] <= sizes[0] < fit.errors.interval[0, 1]
    assert fit.misfit == ()


@pytest.mark.slow
@pytest.mark.parametrize("heavy", [False, True])
def test_bias_and_coverage_over_100_tracks_with_ellipses(heavy):
    fits = [sj.tracks.estimate(with_ellipses(seed, 1000, heavy=heavy)) for seed in range(100)]
    # Variational Bayes alone would be 8% low with heavy tails, which is 12 standard errors.
    assert standard_errors([fit.diffusivity for fit in fits], RATE / 2) < 3.5
    assert np.mean([low < RATE / 2 < high for low, high in (fit.interval for fit in fits)]) > 0.87
    assert np.mean([fit.errors.heavy_tails == heavy for fit in fits]) > 0.95
    assert np.mean([bool(fit.misfit) for fit in fits]) <= 0.05


@pytest.mark.parametrize("stated", [1, 0.5, 2.45, 1000])
def test_stated_errors_are_scaled_only_if_the_data_refute_them(stated):
    fit = sj.tracks.estimate(with_ellipses(2, 1000, stated))
    assert fit.errors.factor == pytest.approx(1 / stated, rel=0.1 * (stated != 1))
    assert ("times those stated" in " ".join(fit.notes)) == (stated != 1)
    assert fit.diffusivity == pytest.approx(RATE / 2, rel=0.2)


def test_persistent_motion_does_not_shrink_the_stated_errors():
    rng = np.random.default_rng(3)
    steps = np.repeat(rng.normal(size=(40, 2)) * rng.lognormal(0, 1, (40, 1)), 25, axis=0)
    lon, lat = (steps.cumsum(0) + rng.normal(0, 0.5, (1000, 2))).T / 111.2
    fit = sj.tracks.estimate(sj.tracks.from_lonlat(lon, lat, np.arange(1000), error=0.5))
    assert fit.errors.factor == 1 and "directed or persistent" in " ".join(fit.misfit)


def test_a_stray_fix_moves_neither_the_estimate_nor_the_path():
    clean = with_ellipses(4, 300)
    points = clean.points.copy()
    points[150] = displaced(points[150:151], np.array([[0.05, 0.05]]))
    stray = on_unit_sphere(points, clean.time, error=clean.error)
    fit = sj.tracks.estimate(stray)
    assert fit.errors.heavy_tails and "heavy tails" in fit.notes[0]
    assert fit.diffusivity == pytest.approx(sj.tracks.estimate(clean).diffusivity, rel=0.25)
    assert np.linalg.norm(sj.tracks.smooth(stray, fit).points - clean.points, axis=1)[150] < 1e-3


def test_one_class_is_one_error_and_too_many_are_refused():
    points, time, _ = walks(5, 1, 100, 1e-3, 0.02)
    plain, classed = (on_unit_sphere(points, time, quality=q) for q in (None, ["A"] * 100))
    assert sj.tracks.estimate(classed).diffusivity == sj.tracks.estimate(plain).diffusivity
    with pytest.raises(ValueError, match="--quality none"):
        sj.tracks.estimate(on_unit_sphere(points, time, quality=np.arange(100)))


@pytest.mark.parametrize("length", [2, 3, 5])
def test_tiny_and_stuck_tracks_with_classes_get_finite_results(length):
    tracks = with_classes(6, 3, length, RATE, [1e-5, 1e-4])
    tracks.points[:length] = tracks.points[0]
    fit = sj.tracks.estimate(tracks)
    assert np.isfinite(fit.diffusivity) and "Too few" in fit.verdict


def turning(rng, length, mean_cosine, error=0.0):
    """The estimate of a track whose turns are wrapped normal."""
    angles = rng.normal(0, np.sqrt(-2 * np.log(max(mean_cosine, 1e-9))), length).cumsum()
    steps = rng.rayleigh(size=length) * np.exp(1j * angles)
    lon, lat = 0.01 * rng.normal([steps.cumsum().real, steps.cumsum().imag], error)
    return sj.tracks.estimate(sj.tracks.from_lonlat(lon + 179.9, lat, np.arange(length)))


def test_persistence_is_found_in_30_fixes_with_few_false_alarms():
    rng = np.random.default_rng(7)
    assert all("persistent" in " ".join(turning(rng, 30, 0.8).misfit) for _ in range(20))
    brownian_fits = [turning(rng, 30, 0) for _ in range(200)]
    assert np.mean([bool(fit.misfit) for fit in brownian_fits]) <= 0.05
    detectable = brownian_fits[0].turns.detectable
    found = np.mean([bool(turning(rng, 30, detectable).misfit) for _ in range(100)])
    assert 0.82 < found < 0.99  # 0.9, to 3 standard errors


def test_persistence_is_found_behind_errors_that_exceed_the_steps():
    fit = turning(np.random.default_rng(8), 300, 0.97, error=2)
    assert fit.turns.mean_cosine < 0 and "steps over" in fit.misfit[-1]


def test_too_few_turns_or_too_little_motion_give_no_verdict():
    rng = np.random.default_rng(9)
    short, enough = turning(rng, 12, 0), turning(rng, 60, 0)
    assert "Too few" in short.verdict and "Too few turns (10)" in short.notes[-1]
    assert "No departure" in enough.verdict and enough.notes == ()
    still = sj.tracks.from_lonlat(*rng.normal(10, 0.01, (2, 100)), np.arange(100))
    assert "too little motion" in sj.tracks.estimate(still).verdict


@pytest.mark.parametrize(("size", "spread"), [(1e-6, 1.5), (1e-4, 1.0), (20.0, 0.3)])
def test_numbers_that_are_no_errors_leave_the_result_alone(size, spread):
    rng = np.random.default_rng(0)
    points, time, _ = walks(1, 1, 400, RATE, start=EAST)
    seen = brownian(rng, np.full(400, 2 * RATE * (size < 1)), points)
    plain = on_unit_sphere(seen, time)
    tracks = on_unit_sphere(seen, time, error=size * rng.lognormal(0, spread, 400))
    fit = sj.tracks.estimate(tracks)
    assert fit.diffusivity == sj.tracks.estimate(plain).diffusivity
    assert fit.ignored_errors and "were ignored" in fit.notes[0]
    assert (sj.tracks.smooth(tracks, fit).error == sj.tracks.smooth(plain).error).all()


def test_a_note_says_when_d_rests_on_doubtful_errors():
    lon, lat = np.random.default_rng(0).normal(0, 2 / 111.2, (2, 200)).cumsum(1)  # D = 2, no error
    fit = sj.tracks.estimate(sj.tracks.from_lonlat(lon, lat, np.arange(200), error=1.0))
    assert fit.interval[1] < 2 and "D = 1.9" in fit.notes[0]


def test_rounded_coordinates_are_named():
    lon, lat = 10 + np.random.default_rng(0).normal(0, 0.02, (2, 200)).cumsum(1)
    for digits, count in (1, 1), (5, 0):
        tracks = sj.tracks.from_lonlat(lon.round(digits), lat.round(digits), np.arange(200))
        assert sum("have no length" in n for n in sj.tracks.estimate(tracks).notes) == count


def test_a_track_among_others_gets_as_wide_an_interval_as_alone():
    rng = np.random.default_rng(10)
    speed = np.repeat(rng.lognormal(0, 0.8, 60), 50)  # bouts, which the model's variance misses
    lon, lat = 0.01 * (speed * rng.normal(size=(2, 3000))).cumsum(1)
    fixes = np.array([lon, lat, np.arange(3000), np.arange(3000) // 1000])
    among, alone = (
        sj.tracks.estimate(sj.tracks.from_lonlat(*some, error=0.01)).by_track.interval[0]
        for some in (fixes, fixes[:, :1000])
    )
    assert np.ptp(among) == pytest.approx(np.ptp(alone), rel=0.2)


def test_excursions_that_pass_for_stray_fixes_are_pointed_out():
    rng = np.random.default_rng(11)
    east, north = rng.normal(0, 0.05, (2, 60)).cumsum(1)
    east[20:26] += [0.5, 2, 2.4, 1.2, 1.9, 0.4]  # a trip of a few kilometres
    classes = np.resize(["2D", "3D"], 60)
    tracks = sj.tracks.from_lonlat(east / 111.2, north / 111.2, np.arange(60), quality=classes)
    assert "real excursions" in " ".join(sj.tracks.estimate(tracks).notes)
    assert "real excursions" not in " ".join(
        sj.tracks.estimate(with_ellipses(1, 300, heavy=True)).notes
    )


def test_a_short_trip_among_classes_is_a_misfit_and_its_fixes_are_named():
    def misfit(seed, trip):
        rng = np.random.default_rng(seed)
        quality, path = rng.integers(5, size=200), rng.normal(0, 0.3, (2, 200)).cumsum(1)
        errors = rng.normal(size=(2, 200)) / np.sqrt(rng.chisquare(4, 200) / 4)
        path[0, 100:103] += trip
        seen = (path + errors * np.take([0.15, 0.3, 0.7, 1.5, 3], quality)) / 111.2
        tracks = sj.tracks.from_lonlat(*seen, np.arange(200), quality=quality)
        return " ".join(sj.tracks.estimate(tracks).misfit)

    assert sum("strays: indices 10" in misfit(seed, 20) for seed in range(10)) >= 8
    assert sum("strays" in misfit(seed, 0) for seed in range(10)) <= 1


@pytest.mark.parametrize(
    ("true", "length"),
    [([0.1, 5], 1000), (np.geomspace(0.03, 10, 300), 12), ([100] + [0.1] * 39, 50)],
    ids=["two", "many short ones", "one in forty"],
)
def test_the_steps_of_fast_tracks_do_not_pass_for_errors(true, length):
    rng, true, n_tracks = np.random.default_rng(0), np.array(true), len(true)
    quality = rng.integers(2, size=n_tracks * length)
    steps = rng.normal(size=(2, n_tracks, length)) * np.sqrt(2 * true)[:, None]
    seen = rng.normal(steps.cumsum(2).reshape(2, -1), np.where(quality, 0.2, 0.8)) / 111.195
    track, time = np.divmod(np.arange(n_tracks * length), length)
    fit = sj.tracks.estimate(sj.tracks.from_lonlat(*seen, time, track, quality=quality))
    assert "do not share one D" in " ".join(fit.misfit) and not fit.errors.heavy_tails
    # With these errors, each step gives its track's D with a relative error of about 1.4.
    assert abs(fit.diffusivity - true.mean()) < 3 * 1.4 * np.sqrt(np.mean(true**2) / len(time))
    assert fit.errors.position_error == pytest.approx([0.8, 0.2], abs=0.06)
    low, high = fit.by_track.interval.T
    assert ((low < true) & (true < high)).mean() >= 0.9
    assert length < 100 or high[0] < 2.5 * low[0]


def test_gps_and_argos_keep_their_classes_in_a_short_track():
    for seed in range(5):
        rng, quality = np.random.default_rng(seed), np.resize(["G", "1"], 20)
        seen = rng.normal(rng.normal(0, 1.4, (2, 20)).cumsum(1), (quality == "1") * 1.5) / 111.2
        fit = sj.tracks.estimate(sj.tracks.from_lonlat(*seen, np.arange(20), quality=quality))
        assert fit.errors.quality.tolist() == ["1", "G"]


def test_meaningless_classes_do_not_change_the_estimate():
    same = 0
    for seed in range(20):
        points, time, _ = walks(seed, 1, 60, 1e-4)
        quality = np.random.default_rng(seed).choice([*"ABCDEF"], 60)
        plain = sj.tracks.estimate(on_unit_sphere(points, time))
        fit = sj.tracks.estimate(on_unit_sphere(points, time, quality=quality))
        same += fit.diffusivity == plain.diffusivity and "no difference in error" in fit.notes[0]
    assert same >= 17


@pytest.mark.parametrize(("scale", "word"), [(0.7, "slower"), (1, None), (1.5, "faster")])
def test_a_wrong_scale_of_z_shows_on_a_small_patch(scale, word):
    points, time, track = walks(0, 40, 50, 1e-4, start=EAST)
    seen = np.random.default_rng(1).normal(points, [0.003, 0.003, 0.01])  # a microscope's errors
    fit = sj.tracks.estimate(on_unit_sphere(seen * [1, 1, scale], time, track))
    found = [sentence for sentence in fit.misfit if "--z-scale" in sentence]
    assert [word in sentence for sentence in found] == [True] * bool(word)
    if word:
        assert float(found[0].split()[2]) == pytest.approx(max(scale, 1 / scale) ** 2, rel=0.3)
