"""The date of time 0, and the stated error and the class of each fix."""

from functools import partial

import numpy as np
import pytest

import spherejax as sj

from track_samples import EARTH, animal_rows, read_rows, vesicle_rows, with_columns

ROWS, VESICLE = animal_rows(), vesicle_rows()
ONE = ROWS[:31]
ROOT = 2**0.5
WALK = [10, 10.1, 10.3], [50, 50.1, 50]


@pytest.fixture
def read(tmp_path):
    return partial(read_rows, tmp_path)


def dates(tracks, unit=3600):
    return tracks.epoch + np.round(tracks.time * unit).astype("timedelta64[s]")


def test_the_epoch_gives_back_the_dates_of_a_file(read):
    stamps = np.array([row[1] for row in ONE[1:]], "datetime64[s]")
    unix = stamps.astype(int)
    for times, options in [
        ([f"{t + 7200}+02:00" for t in stamps], {}),
        (unix, {}),
        (1000 * unix, {"time_unit": "ms"}),
    ]:
        rows = with_columns([row[2:] for row in ONE], time=times)
        assert (dates(read(rows, **options)) == stamps).all()
    rows = with_columns([row[2:] for row in VESICLE[:31]], time=unix)
    assert (dates(read(rows, time_unit="s"), 1) == stamps).all()
    assert read(VESICLE).epoch is None
    rows = with_columns([row[2:] for row in ONE], time=[f"{row[1]} IST" for row in ONE[1:]])
    assert "IST is unknown or ambiguous" in read(rows).notes[0]


def test_the_epoch_of_arrays():
    days = np.array(["2021-03-04", "2021-03-05", "2021-03-07"], "datetime64[D]")
    for time in days, days.astype("datetime64[ns]"), days.astype(str), days.tolist():
        assert (dates(sj.tracks.from_lonlat(*WALK, time)) == days).all()
    assert sj.tracks.from_lonlat(*WALK, days - days[0]).epoch is None
    assert "Unix times in s" in sj.tracks.from_lonlat(*WALK, 1.6e9 + np.arange(3)).notes[0]


@pytest.mark.parametrize(
    "names",
    [
        "Error Semi-major axis,Error Semi-minor axis,Error Ellipse orientation,Error radius",
        "argos:semi-major,argos:semi-minor,argos:orientation,argos:error-radius",
        "smaj,smin,eor,error_radius",
        "Semi-major axis,Semi-minor axis,Ellipse orientation,Error radius",
    ],
)
def test_an_argos_ellipse_or_else_its_radius(read, names):
    cells = [2000, 2000, "", 9999, 300], [500, 0, "", 9999, 400], [30, 30, "", 0, 20]
    columns = dict(zip(names.split(","), [*cells, [1000, 700, "", -1, 350]], strict=True))
    found = read(with_columns(ONE[:6], **columns))
    expected = [[2, 0.5, 30], [0.7, 0.7, 0], [np.nan] * 3, [np.nan] * 3, [0.4, 0.3, 110]]
    np.testing.assert_allclose(found.error * [ROOT, ROOT, 1], expected)
    assert found.columns["error"] == names.replace(",", " + ") and not found.notes
    assert read(with_columns(ONE[:6], **columns), columns={"error": "none"}).error is None


def test_standard_deviations_in_their_units(read):
    def first(**columns):
        found = read(with_columns(ONE, **columns))
        return found.error[0], " ".join(found.notes)

    error, notes = first(**{"location-error-numerical": 25})
    assert error.tolist() == [0.025, 0.025, 0] and "in metres" in notes
    error, notes = first(**{"accuracy (km)": 2})
    assert error.tolist() == [2, 2, 0] and not notes
    assert first(**{"x.sd": 300, "y.sd": 100})[0].tolist() == [0.3, 0.1, 90]
    east = np.cos(np.radians(float(ONE[1][3])))
    np.testing.assert_allclose(
        first(lonerr=1, laterr=1)[0], np.array([1, east, 0]) * EARTH * np.pi / 180
    )
    named = read(with_columns(ONE, smaj=9, smin=9, sigma_km=3), columns={"error": "sigma_km"})
    assert named.error[0].tolist() == [3, 3, 0] and named.columns["error"] == "sigma_km"


def test_errors_along_x_y_and_z_are_projected_onto_the_sphere(read):
    points = [[5, 0, 0], [0, 5, 0], [0, 3, 4]]
    rows = [
        ["t", "x (um)", "y (um)", "z (um)"],
        *([str(t), *map(str, p)] for t, p in enumerate(points)),
    ]
    rows = with_columns(rows, **{"uncertainty_xy [nm]": 20, "uncertainty_z [nm]": 50})
    expected = [[0.05, 0.02, 0], [0.05, 0.02, 0], [np.hypot(0.6 * 0.05, 0.8 * 0.02), 0.02, 0]]
    error = read(rows, center=[0, 0, 0]).error
    np.testing.assert_allclose(error[:, :2], np.array(expected)[:, :2])
    np.testing.assert_allclose(np.sin(np.radians(error[:, 2])), 0, atol=1e-9)


@pytest.mark.parametrize("column", [{"accuracy": ["5", "poor"]}, {"accuracy (%)": 5}])
def test_unreadable_errors_refuse_a_file_only_if_they_were_asked_for(read, column):
    rows = with_columns(ONE, **column)
    assert read(rows).error is None and "was not used" in read(rows).notes[0]
    with pytest.raises(ValueError, match="accuracy"):
        read(rows, columns={"error": "accuracy"})
    with pytest.raises(ValueError, match=r"error named 'sd'.*Check --error"):
        read(rows, columns={"error": "sd"})


def test_classes_of_quality(read):
    types = ["Argos"] * 4 + ["FastGPS", ""]
    rows = with_columns(ONE[:7], Type=types, Quality=["3", "3.0", "b", "Z", "", "NA"])
    assert read(rows).quality.tolist() == ["3", "3", "B", "Z", "FastGPS", ""]
    assert read(rows).columns["quality"] == "Quality + Type"
    assert read(rows, columns={"quality": "none"}).quality is None
    assert read(rows, columns={"quality": "Type"}).quality.tolist() == types
    mixed = with_columns(ONE, **{"argos:lc": ["A", ""], "sensor-type": ["argos-doppler", "gps"]})
    assert read(mixed).quality.tolist() == ["A", "gps"] * 15


def test_what_is_not_a_class(read):
    scores = np.linspace(0, 9, 90)
    for rows in (
        with_columns(VESICLE, QUALITY=scores),
        with_columns(VESICLE, QUALITY=[3, 4]),
        with_columns(ROWS, quality=scores),
        with_columns(ROWS, type=["adult", "pup"]),
        with_columns(ROWS, **{"sensor-type": "gps"}),
    ):
        assert read(rows).quality is None
    with pytest.raises(ValueError, match="90 values"):
        read(with_columns(VESICLE, q=scores), columns={"quality": "q"})


@pytest.mark.parametrize("order", [1, -1])
def test_the_more_precise_of_two_simultaneous_fixes_is_kept(order):
    fixes = [10, 10.1, 10.2, 10.3], [50] * 4, [0, 1, 1, 2]
    for given in {"error": [1, *[1, 9][::order], 1]}, {"quality": [3, *[2, "B"][::order], 3]}:
        assert sj.tracks.from_lonlat(*fixes, **given).lines[1] == (1 if order == 1 else 2)


def test_errors_and_classes_follow_their_fixes_in_arrays():
    error = np.ma.array([1.0, 2, 3], mask=[0, 1, 0])
    tracks = sj.tracks.from_lonlat(*WALK, [2, 1, 0], error=error, quality=[3.0, None, "A"])
    np.testing.assert_equal(tracks.error, [[3, 3, 0], [np.nan] * 3, [1, 1, 0]])
    assert tracks.quality.tolist() == ["A", "", "3"]
    ball = partial(sj.tracks.from_xyz, 2 * np.eye(3), [0, 1, 2], center=[0, 0, 0])
    assert ball(error=0.1).error.tolist() == [[0.1, 0.1, 0]] * 3
    assert ball(error=[[2, 1, 200]] * 3).error.tolist() == [[2, 1, 20]] * 3
    assert ball().error is None and ball().quality is None
    for bad in {"error": -1}, {"error": [1, 2]}, {"error": np.inf}, {"quality": "A"}:
        with pytest.raises(ValueError, match=next(iter(bad))):
            ball(**bad)
