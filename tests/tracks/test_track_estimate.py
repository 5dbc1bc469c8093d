import jax
import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.special import eval_legendre

import spherejax as sj

from support import standard_errors
from track_samples import EARTH, lonlat, walks

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def fit(points, time, track=None):
    return sj.tracks.estimate(sj.tracks.from_xyz(points, time, track, center=(0, 0, 0), radius=1))


def covers(intervals, truth):
    low, high = np.transpose(intervals)
    return (low <= truth) & (truth <= high)


def test_the_estimate_maximises_the_likelihood_of_the_legendre_series():
    points, time, _ = walks(0, 1, 300, 0.6, 0.3)
    l = np.arange(40)[:, None]
    cosine = np.concatenate([(points[k:] * points[:-k]).sum(1) for k in (1, 2)])
    elapsed = np.concatenate([time[k:] - time[:-k] for k in (1, 2)])
    harmonics = (2 * l + 1) * eval_legendre(l, cosine)

    def loss(guess):
        tau = 2 * guess[0] * elapsed + 2 * guess[1] ** 2
        return -np.log((harmonics * np.exp(-l * (l + 1) * tau / 2)).sum(0)).sum()

    best = minimize(loss, [0.3, 0.3], method="Nelder-Mead", options={"xatol": 1e-6}).x
    result = fit(points, time)
    np.testing.assert_allclose([result.diffusivity, result.position_error], best, rtol=1e-3)


@pytest.mark.parametrize("start", [(0, 0, 1), (0, 0, -1), (-1, 0, 0), (1, 0, 0)])
def test_steps_of_metres_at_the_poles_and_both_seams(dtype, start):
    diffusivity, error = 4e-6, 1e-3  # steps of 4 m, errors of 1 m
    points, time, track = walks(3, 8, 500, 2 * diffusivity / EARTH**2, error / EARTH, start=start)
    lon, lat = lonlat(points)
    signed, positive = (
        sj.tracks.estimate(sj.tracks.from_lonlat(east, lat, time, track))
        for east in (lon, lon % 360)
    )
    assert signed.diffusivity == pytest.approx(diffusivity, rel=0.1)  # 3 standard errors
    assert signed.position_error == pytest.approx(error, rel=0.15)
    assert positive.diffusivity == pytest.approx(signed.diffusivity, rel=1e-6)
    assert (signed.unit, signed.misfit) == ("km²/h", ())
    assert jax.config.jax_enable_x64 == (dtype is np.float64)


@pytest.mark.parametrize(
    ("length", "rate", "error", "regular"),
    [
        (200, 1e-3, 0.02, False),
        (200, 0.5, 0.15, False),
        (200, 1e-3, 0, True),
        (10, 1e-3, 0.02, True),
    ],
)
def test_intervals_of_single_tracks_cover(length, rate, error, regular):
    result = fit(*walks(4, 600, length, rate, error, regular))
    assert result.diffusivity == pytest.approx(rate / 2, rel=0.02 if length > 10 else 0.1)
    assert 0.92 < covers(result.by_track.interval, rate / 2).mean() < 0.99
    assert covers(result.by_track.position_error_interval, error).mean() > 0.91
    assert result.misfit == ()


@pytest.mark.slow
@pytest.mark.parametrize(
    ("n_tracks", "length", "rate", "error"),
    [(20, 100, 1e-3, 0.02), (20, 100, 0.5, 0.15), (1, 2000, 1e-3, 0.02), (400, 5, 0.01, 0.05)],
)
def test_bias_and_coverage_over_200_data_sets(n_tracks, length, rate, error):
    arrays = walks(5, 200 * n_tracks, length, rate, error)
    results = [fit(*data) for data in zip(*(np.split(a, 200) for a in arrays), strict=True)]
    estimates = [result.diffusivity for result in results]
    assert np.mean(estimates) == pytest.approx(rate / 2, rel=0.02)
    assert standard_errors(estimates, rate / 2) < 3.5
    assert 0.9 <= covers([result.interval for result in results], rate / 2).mean() <= 0.99
    assert np.mean([bool(result.misfit) for result in results]) < 0.02


def test_longer_lags_find_motion_that_error_hides():
    result = fit(*walks(6, 20, 500, 1e-5, 0.01, regular=True))
    assert result.lags[-1] >= 16
    assert covers(result.interval, 5e-6)
    assert np.ptp(result.interval) < 0.35 * 5e-6


def test_a_track_alone_and_among_others_has_the_same_fit():
    points, time, track = walks(7, 5, 81, 0.01, 0.03)
    alone, among = fit(points[track == 3], time[track == 3]), fit(points, time, track).by_track
    assert among.diffusivity[3] == pytest.approx(alone.diffusivity)
    assert tuple(among.interval[3]) == pytest.approx(alone.interval)


def test_tracks_that_differ_are_named_and_widen_the_interval():
    rates = np.resize([2e-4, 1.8e-3], 30)
    mixed, uniform = fit(*walks(8, 30, 300, rates, 0.005)), fit(*walks(8, 30, 300, 1e-3, 0.005))
    assert "do not share one D" in " ".join(mixed.misfit)
    assert np.ptp(mixed.interval) > 4 * np.ptp(uniform.interval)


@pytest.mark.parametrize(
    ("motion", "words"),
    [
        (lambda steps: (steps + 0.5).cumsum(0), "rises with the lag"),
        (
            lambda steps: (steps.cumsum(0) + 3) % 12 - 2 * ((steps.cumsum(0) + 3) % 12 - 6).clip(0),
            "falls",
        ),
        (lambda steps: (steps * (np.arange(3000)[:, None] % 50 < 25)).cumsum(0), "distribution"),
        (lambda steps: steps.cumsum(0) + 20 * (np.arange(3000)[:, None] == 9), "far too long"),
    ],
    ids=["drift", "walls", "rests", "outlier"],
)
def test_misfit_is_said_in_words(motion, words):
    lon, lat = 1e-3 * motion(np.random.default_rng(9).normal(size=(3000, 2))).T
    result = sj.tracks.estimate(sj.tracks.from_lonlat(lon, lat, np.arange(3000)))
    assert words in " ".join(result.misfit)


def test_a_stuck_track_and_a_single_step_do_not_spoil_the_others():
    points, time, track = walks(10, 4, 50, 0.01, 0.02)
    points[track == 1] = points[50]
    each = fit(points[:152], time[:152], track[:152]).by_track
    assert each.diffusivity[1] == 0
    assert np.isnan(each.diffusivity[3])
    assert covers(each.interval[[0, 2]], 0.005).all()


def test_single_steps_of_one_duration_are_fitted_without_error():
    result = fit(*walks(11, 2000, 2, 0.01, regular=True))
    assert covers(result.interval, 0.005)
    assert np.isnan(result.position_error)
    assert "cannot tell position error" in result.notes[0]


def test_fixes_that_have_forgotten_each_other_set_no_limit():
    points = np.random.default_rng(12).normal(size=(500, 3))
    result = fit(points / np.linalg.norm(points, axis=1, keepdims=True), np.arange(500))
    assert result.interval[1] == np.inf
    assert "do not determine D" in result.notes[0]


def test_refusals():
    with pytest.raises(ValueError, match="ever moves"):
        fit([[0, 0, 1]] * 5, range(5))
    with pytest.raises(TypeError, match=r"sj\.tracks\.read"):
        sj.tracks.estimate("seals.csv")
