import csv
from dataclasses import replace

import numpy as np
import pytest
from scipy.linalg import block_diag
from scipy.optimize import minimize
from scipy.spatial.transform import Rotation
from scipy.special import eval_legendre

import spherejax as sj

from track_samples import (
    EARTH,
    brownian,
    displaced,
    ellipse_matrices,
    lonlat,
    on_unit_sphere,
    random_ellipses,
    walks,
)

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")


def known(tracks, diffusivity, error=0.0):
    """An estimate that holds these values, with no uncertainty."""
    values = {"diffusivity": diffusivity, "interval": (diffusivity,) * 2, "misfit": ()}
    values |= {"position_error": error, "position_error_interval": (error, error), "errors": None}
    values |= {"ignored_errors": False}
    return replace(sj.tracks.estimate(tracks), **values)


def kernel(cosine, tau):
    l = np.arange(60).reshape(-1, *[1] * np.ndim(cosine))
    return ((2 * l + 1) * eval_legendre(l, cosine) * np.exp(-l * (l + 1) * tau / 2)).sum(0)


@pytest.mark.parametrize("lon", [0, 180])
def test_short_steps_give_the_gaussian_process_of_the_plane(lon):
    rng = np.random.default_rng(0)
    time, error = rng.uniform(0, 10, 12), random_ellipses(rng, 12, 0.01)
    time.sort()
    seen, roots = rng.normal(0, 0.02, (12, 2)), ellipse_matrices(error)
    tracks = sj.tracks.from_lonlat(
        *(np.degrees(seen / EARTH) + np.array([lon, 0])).T, time, error=error
    )
    at = np.r_[time, 11, -1, rng.uniform(0, 10, 9)]
    path = sj.tracks.smooth(tracks, known(tracks, 3e-5), at)

    def prior(s, t):  # the start is all but unknown
        return np.kron(1e3 + 6e-5 * np.minimum.outer(s + 1, t + 1), np.eye(2))

    gain = np.linalg.solve(prior(time, time) + block_diag(*roots @ roots.mT), prior(time, at)).T
    covariance = (prior(at, at) - gain @ prior(time, at)).reshape(len(at), 2, len(at), 2)
    found = np.radians(np.transpose(lonlat(path.points)) - [lon, 0] + [180, 0])
    found[:, 0] = found[:, 0] % (2 * np.pi) - np.pi
    np.testing.assert_allclose(EARTH * found.ravel(), gain @ seen.ravel(), atol=1e-6)
    roots = ellipse_matrices(path.ellipse)
    np.testing.assert_allclose(roots @ roots.mT, np.einsum("iaib->iab", covariance), atol=1e-9)
    np.testing.assert_allclose(path.error**2, np.einsum("iaia->i", covariance) / 2, rtol=1e-4)
    assert path.times.tolist() == at.tolist()


def test_long_steps_give_the_most_likely_path_of_the_exact_kernel():
    points, time, _ = walks(1, 1, 6, 1.2, 0.2)
    tracks = on_unit_sphere(points, time)

    def path_of(offsets):
        return displaced(points, offsets.reshape(-1, 2))

    def most_likely(density):
        def loss(offsets):
            cosines = (path_of(offsets)[1:] * path_of(offsets)[:-1]).sum(1)
            return offsets @ offsets / 0.18 - np.log(density(cosines, 1.2 * np.diff(time))).sum()

        return path_of(minimize(loss, np.full(12, 1e-3)).x)

    found = sj.tracks.smooth(tracks, known(tracks, 0.6, 0.3)).points
    np.testing.assert_allclose(found, most_likely(kernel), atol=3e-3)
    gaussian = most_likely(lambda cosine, tau: np.exp(-(np.arccos(cosine) ** 2) / (2 * tau)))
    assert abs(found - gaussian).max() > 9e-3


@pytest.mark.parametrize(
    ("angle", "tau", "share"),
    [(0.1, 0.2, 0.5), (1, 0.5, 0.2), (2.5, 1, 0.7), (3.1, 0.6, 0.4), (0.5, 4, 0.1), (1, 0.4, 2)],
)
def test_between_and_beyond_exact_fixes_is_the_exact_bridge(angle, tau, share):
    ends = np.array([[1, 0, 0], [np.cos(angle), np.sin(angle), 0]])
    tracks = on_unit_sphere(ends, [0, 1])
    path = sj.tracks.smooth(tracks, known(tracks, tau / 2), share)

    def density(x):
        if share > 1:
            return kernel(x @ ends[1], tau * (share - 1))
        return kernel(x @ ends[0], tau * share) * kernel(x @ ends[1], tau * (1 - share))

    along = np.linspace(0, angle, 400)
    equator = np.c_[np.cos(along), np.sin(along), 0 * along]
    mode = equator[density(equator).argmax()]
    np.testing.assert_allclose(path.points[0], mode, atol=0.01)
    radius, turn = np.meshgrid((np.arange(60) + 0.5) * np.pi / 60, np.arange(72) * np.pi / 36)
    offsets = np.c_[(radius * np.cos(turn)).ravel(), (radius * np.sin(turn)).ravel()]
    mass = density(displaced(np.tile(mode, (len(offsets), 1)), offsets)) * np.sin(radius).ravel()
    (root,) = ellipse_matrices(path.ellipse)
    np.testing.assert_allclose(np.diag(root @ root.T), mass @ offsets**2 / mass.sum(), rtol=0.02)


@pytest.mark.parametrize(
    ("rate", "start", "kind"),
    [
        (1e-12, (0, 0, 1), "one"),
        (1e-6, (-1, 0, 0), "classes"),
        (1e-6, (0, 0, -1), "classes"),
        (1e-6, (-1, 0, 0), "ellipses"),
        (1e-6, (-1, 0, 0), "heavy"),
        (0.2, None, "one"),
    ],
)
def test_the_regions_hold_95_percent_at_the_fixes_and_between(rate, start, kind):
    rng = np.random.default_rng(2)
    truth, time, track = walks(3, 4, 2000, rate, start=start)
    fixes, size, errors = truth[::2], rate**0.5, {}
    if kind in ("one", "classes"):
        quality = rng.integers(3, size=len(fixes))
        errors = {"quality": quality} if kind == "classes" else {}
        sizes = np.array([0.7, 1.5, 5])[quality] if errors else 0.7
        seen = brownian(rng, (size * sizes) ** 2, fixes)
    else:
        errors, normal = {"error": random_ellipses(rng, 4000, 3 * size)}, rng.normal(size=(4000, 2))
        normal /= np.sqrt(rng.chisquare(4, (4000, 1)) / 4) if kind == "heavy" else 1
        seen = displaced(fixes, np.einsum("nij,nj->ni", ellipse_matrices(errors["error"]), normal))
    tracks = on_unit_sphere(seen, time[::2], track[::2], **errors)
    path = sj.tracks.smooth(tracks, at={k: time[track == k] for k in range(4)})
    inside = path.contains(truth)
    # The standard error of each share is about 0.5%.
    assert 0.93 < inside[::2].mean() < 0.97 and 0.93 < inside[1::2].mean() < 0.97
    for wrong in 0.85, 1.2:
        other = replace(path, ellipse=path.ellipse * [wrong, wrong, 1])
        assert not 0.93 < other.contains(truth).mean() < 0.97
    assert np.linalg.norm(path.points[::2] - fixes) < 0.95 * np.linalg.norm(seen - fixes)


def test_turning_the_sphere_turns_the_result():
    points, time, track = walks(4, 2, 100, 1e-4, 0.01, start=(0, 0, 1))
    turn, quality = Rotation.random(random_state=0), np.arange(200) % 2
    polar, other = (
        sj.tracks.smooth(on_unit_sphere(x, time, track, quality=quality), at=np.arange(50))
        for x in (points, turn.apply(points))
    )
    np.testing.assert_allclose(turn.apply(polar.points), other.points, atol=1e-7)
    np.testing.assert_allclose(polar.error, other.error, rtol=1e-5)
    assert polar.track.tolist() == [0] * 50 + [1] * 50


def test_errors_too_small_to_detect_still_give_regions():
    truth, time, _ = walks(5, 1, 100, 1e-4)
    tracks = on_unit_sphere(brownian(np.random.default_rng(1), 1e-7, truth), time)
    estimate = replace(sj.tracks.estimate(tracks), position_error=0.0)
    path = sj.tracks.smooth(tracks, estimate)
    np.testing.assert_allclose(path.points, tracks.points, atol=1e-12)
    assert path.contains(truth).all()


def test_fixes_of_a_centimetre_beside_fixes_of_a_thousand_kilometres():
    error = np.resize([1e-5, 1e3], 41)
    lon = np.arange(41) * 1e-6 + (error > 1) * 5
    tracks = sj.tracks.from_lonlat(lon, 0 * lon + 1e-3, np.arange(41) / 3600, error=error)
    path = sj.tracks.smooth(tracks, known(tracks, 0.018))
    np.testing.assert_allclose(lonlat(path.points)[0], np.arange(41) * 1e-6, atol=1e-7)
    np.testing.assert_allclose(path.error[::2], 1e-5, rtol=1e-3)
    np.testing.assert_allclose(path.error[1::2], (0.018 / 3600) ** 0.5, rtol=0.1)


def test_tracks_that_differ_get_their_own_diffusivity():
    truth, time, track = walks(6, 4, 600, np.array([1e-6, 1e-6, 1e-4, 1e-4]))
    tracks = on_unit_sphere(truth[::2], time[::2], track[::2])
    with pytest.warns(UserWarning, match="assumes Brownian"):
        path = sj.tracks.smooth(tracks, at={k: time[track == k][1::2] for k in (0, 3)})
    assert path.notes
    assert np.median(path.error[300:] / path.error[:300]) == pytest.approx(10, rel=0.25)


@pytest.fixture(scope="module")
def dated():
    points, hours, _ = walks(7, 1, 40, 1e-6, 5e-4, regular=True)
    dates = np.datetime64("2024-02-28T23:00") + hours.astype("m8[h]")
    return sj.tracks.from_lonlat(*lonlat(points), dates, ["=seal"] * 40)


def test_times_may_be_dates_in_any_form(dated):
    pandas = pytest.importorskip("pandas")
    expected = sj.tracks.smooth(dated, at=[24.5, 2])
    text = ["2024-03-01T00:30", "2024-02-29 02:00"]
    zoned = pandas.DatetimeIndex(text).tz_localize("UTC").tz_convert("Asia/Tokyo")
    for at in text, np.array(text, "M8[s]"), zoned, {"=seal": pandas.Series(zoned)}:
        found = sj.tracks.smooth(dated, at=at)
        np.testing.assert_allclose(found.times, expected.times)
        np.testing.assert_allclose(found.points, expected.points)


def test_the_saved_table_has_dates_degrees_and_text(dated, tmp_path):
    path = sj.tracks.smooth(dated, at=[24.5])
    assert path.table()["time"] == np.datetime64("2024-03-01T00:30")
    path.save(tmp_path / "path.csv")
    with (tmp_path / "path.csv").open(encoding="utf-8-sig") as file:
        (row,) = csv.DictReader(file)
    assert (row["track"], row["time"]) == ("'=seal", "2024-03-01T00:30:00Z")
    assert [float(row[k]) for k in ("lon", "lat")] == pytest.approx(np.ravel(lonlat(path.points)))
    assert float(row["semi_major_95 (km)"]) == pytest.approx(2.4477 * path.error[0], rel=1e-3)


def test_refusals(dated):
    plain = on_unit_sphere(*walks(8, 1, 30, 1e-3, 0.01)[:2])
    quality = np.resize(["A", "B"], 40)
    points = brownian(np.random.default_rng(0), 1e-3 * (quality == "B"), dated.points)
    classes = replace(dated, points=points, quality=quality)
    for kind, words, arguments in [
        (TypeError, "Times go in at=", (dated, [1.0])),
        (TypeError, "sj.tracks.read", ("seal.csv",)),
        (TypeError, "no dates", (plain, None, ["2024-01-01"])),
        (ValueError, "missing time, at index 1", (dated, None, [1, np.nan])),
        (ValueError, "YYYY-MM-DD", (dated, None, ["01/03/2024"])),
        (ValueError, "vector of times", (dated, None, [[1]])),
        (ValueError, "'otter'", (dated, None, {"otter": [1]})),
        (ValueError, "0 places", (dated, None, [])),
        (ValueError, "km²/h", (dated, sj.tracks.estimate(plain))),
        (ValueError, "class of quality ''", (dated, sj.tracks.estimate(classes))),
    ]:
        with pytest.raises(kind, match=words):
            sj.tracks.smooth(*arguments)
    with pytest.raises(ValueError, match="unit vectors"):
        sj.tracks.smooth(plain).contains(2 * plain.points)


@pytest.mark.parametrize(("unit", "first"), [("h", 100), ("d", 0), ("d", 45000.5), ("s", 1.6e9)])
def test_times_on_the_clock_of_the_file(tmp_path, unit, first):
    lon, lat = 10 + np.random.default_rng(0).normal(0, 0.1, (2, 30)).cumsum(1)
    own, file = first + np.arange(30), tmp_path / "seal.csv"
    np.savetxt(file, np.c_[own, lon, lat], "%.6f", ",", header=f"time ({unit}),lon,lat")
    tracks = sj.tracks.read(file)
    fit = known(tracks, 1.0)
    with pytest.raises((ValueError, UserWarning), match="either of two clocks"):
        sj.tracks.smooth(tracks, fit, own[3:5])
    for at, clock in (own[3:5], "input"), (tracks.time[3:5], "tracks"), (tracks.time[3:5], None):
        path = sj.tracks.smooth(tracks, fit, at, clock=clock)
        np.testing.assert_allclose(lonlat(path.points), [lon[3:5], lat[3:5]], atol=1e-5)
    if tracks.epoch is None:
        path.save(tmp_path / "path.csv")
        rows = csv.DictReader((tmp_path / "path.csv").read_text("utf-8-sig").splitlines())
        assert [float(row[f"time ({unit})"]) for row in rows] == own[3:5].tolist()


def test_durations_keep_their_origin_and_far_times_are_pointed_out():
    lon, lat = 10 + np.random.default_rng(0).normal(0, 0.1, (2, 30)).cumsum(1)
    tracks = sj.tracks.from_lonlat(lon, lat, np.arange(7, 37).astype("m8[h]"))
    fit = known(tracks, 1.0)
    assert sj.tracks.smooth(tracks, fit, np.array([9], object), clock="input").times == [2]
    with pytest.warns(UserWarning, match="far from the fixes"):
        sj.tracks.smooth(tracks, fit, [1.6e9], clock="tracks")


def test_regions_allow_for_an_error_that_is_barely_detected():
    inside = []
    for seed in range(12):
        rng = np.random.default_rng(seed)
        points, time, _ = walks(seed, 1, 60, 1e-8, regular=True)
        tracks = on_unit_sphere(brownian(rng, np.full(60, 1.3e-9), points), time)
        fit = replace(sj.tracks.estimate(tracks), misfit=())
        inside.append(sj.tracks.smooth(tracks, fit).contains(points).mean())
    assert np.mean(inside) > 0.93
