import numpy as np
import pandas as pd
import pytest

import spherejax as sj

from track_samples import walks


def test_rows_are_sorted_and_every_drop_is_counted():
    rows = [
        (12, 50, 2, "b"),
        (10, 50, 0, "b"),
        (11, 50, 1, "b"),
        (11.5, 50, 1, "b"),
        (np.nan, 50, 3, "b"),
        (13, 50, None, "b"),
        (13, 50, 5, None),
        (13, 50, 5, "a"),
    ]
    forward, backward = (sj.tracks.from_lonlat(*zip(*r, strict=True)) for r in (rows, rows[::-1]))
    reasons = "no coordinates", "no time", "no track id", "repeated time", "alone in its track"
    assert forward.dropped == dict.fromkeys(reasons, 1)
    assert (forward.time.tolist(), forward.names.tolist()) == ([0, 1, 2], ["b"])
    np.testing.assert_array_equal(forward.points, backward.points)


def test_dates_of_every_kind_become_hours():
    dates = pd.Series(pd.date_range("2024-03-31", periods=4, freq="90min", tz="Europe/Paris"))
    naive = dates.dt.tz_convert(None)
    for time in (dates, naive, naive - naive[0], dates.astype(str), list(naive.dt.to_pydatetime())):
        assert sj.tracks.from_lonlat([10, 11, 12, 13], [50] * 4, time).time.tolist() == [
            0,
            1.5,
            3,
            4.5,
        ]


@pytest.mark.parametrize("given", [{}, {"radius": 5}, {"center": (100, -40, 7)}])
@pytest.mark.parametrize(("rate", "noise"), [(0.3, 0.5), (0.002, 0.03)], ids=["whole", "cap"])
def test_the_sphere_is_fitted(given, rate, noise):
    points, time, track = walks(0, 200, 100, rate, start=(0, 1, 0))
    seen = 5 * points + [100, -40, 7] + np.random.default_rng(1).normal(0, noise, points.shape)
    tracks = sj.tracks.from_xyz(seen, time, track, **given)
    assert tracks.radius == pytest.approx(5, abs=0.02)  # the mean distance is 0.05 too long
    np.testing.assert_allclose(tracks.center, [100, -40, 7], atol=0.03)
    assert sj.tracks.estimate(tracks).diffusivity == pytest.approx(12.5 * rate, rel=0.05)
    assert tracks.notes == ()


def shapes():
    rng = np.random.default_rng(2)
    cloud, sphere = rng.normal(size=(1000, 3)), walks(2, 1000, 1, 0.1)[0]
    ring = cloud[:, :2] / np.linalg.norm(cloud[:, :2], axis=1, keepdims=True)
    return {
        "plane": cloud * [1, 1, 0],
        "slab": cloud * [1, 1, 0.01],
        "line": cloud[:, :1] * [1, 2, 3],
        "point": np.ones((1000, 3)),
        "cloud": cloud,
        "ball": sphere * rng.random((1000, 1)) ** (1 / 3),
        "free walk": cloud.cumsum(0),
        "z in slices": sphere * [1, 1, 1.6],
        "tube": np.column_stack([ring, rng.uniform(-2, 2, 1000)]),
    }


@pytest.mark.parametrize("shape", shapes())
def test_points_on_no_sphere_are_refused(shape):
    with pytest.raises(ValueError, match="on no sphere"):
        sj.tracks.from_xyz(shapes()[shape], np.arange(1000))


def test_a_slightly_oval_surface_gets_a_note():
    points, time, track = walks(3, 100, 10, 0.1)
    assert "not quite a sphere" in sj.tracks.from_xyz(points * [1, 1, 1.15], time, track).notes[0]


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"lat": [0, 95, 0]}, "lat must be in degrees"),
        ({"lat": [0, 1]}, "one length"),
        ({"time": [0, 1]}, "time must have one entry"),
        ({"track": [1, 2, 3]}, "no track has two"),
        ({"time": [0, 0, 1]}, "repeat a time"),
        ({"radius": 0}, "radius must be positive"),
    ],
)
def test_bad_arrays(change, words):
    with pytest.raises(ValueError, match=words):
        sj.tracks.from_lonlat(**{"lon": [1, 2, 3], "lat": [4, 5, 6], "time": [0, 1, 2], **change})


def test_a_diameter_given_as_the_radius_is_refused():
    with pytest.raises(ValueError, match="given centre or radius"):
        sj.tracks.from_xyz(*walks(3, 100, 10, 0.1), radius=2)
