"""Columns that mislead: flags, repeated or empty headings, and axes in other units."""

from datetime import datetime
from functools import partial

import numpy as np
import pytest

import spherejax as sj

from track_samples import animal_rows, read_rows, vesicle_rows, walks, with_columns

ROWS, VESICLE = animal_rows(), vesicle_rows()


@pytest.fixture
def read(tmp_path):
    return partial(read_rows, tmp_path)


def assert_same(found, expected):
    for name in "points", "time", "track":
        np.testing.assert_allclose(getattr(found, name), getattr(expected, name), atol=1e-9)


def headed(header, rows=ROWS):
    return [header.split(","), *rows[1:]]


def marks(*rows, yes="TRUE", no="FALSE"):
    return [yes if row in rows else no for row in range(60)]


def test_movebank_flags(read):
    flags = {
        "visible": marks(1, yes="false", no="true"),
        "import-marked-outlier": marks(1, 2, 5),
        "algorithm_marked_outlier": marks(3, no=""),
        "manually.marked.outlier": marks(4, 6, yes="1.0", no="NA"),
        "manually-marked-valid": marks(5, 6, no=""),
    }
    found = read(with_columns(ROWS, **flags))
    assert set(range(60)) - set(found.lines - 2) == {1, 2, 3, 4}
    assert found.dropped == {"visible=false": 1, "marked as outlier": 3}
    scored = read(with_columns(ROWS, outlier=marks(7, yes="-1", no="1")))
    assert not scored.dropped and "flags was not used" in scored.notes[0]


@pytest.mark.parametrize(
    ("heading", "yes", "no"), [("qc_flag", "4", "1"), ("ok", "no", "yes"), ("Notiz", "weg", "")]
)
@pytest.mark.parametrize("wild", [(9,), (9, 20, 40)])
def test_a_mark_on_wild_fixes_is_no_id(read, heading, yes, no, wild):
    rows = [list(row) for row in ROWS]
    for row in wild:
        rows[row + 1][3] = str(row)
    found = read(with_columns(rows, **{heading: marks(*wild, yes=yes, no=no)}))
    assert found.columns["track"] == "id" and not found.dropped


@pytest.mark.parametrize("heading", ["MMSI", "Schiff"])
@pytest.mark.parametrize("in_turn", [False, True])
@pytest.mark.parametrize("spread", [0.3, 4])
def test_ids_of_tracks_of_one_or_two_fixes(read, heading, in_turn, spread):
    rng = np.random.default_rng(0)
    ship = np.repeat(np.arange(30), [2, 2, 1] * 10)
    lon, lat = (rng.uniform(5, 5 + spread, (30, 2))[ship] + rng.normal(0, 0.005, (50, 2))).T
    hours = np.arange(50) if in_turn else rng.uniform(0, 2, 50)
    columns = {"course": rng.integers(0, 40, 50), heading: ship, "kind": ship % 3}
    found = read(with_columns([[]] * 51, hours=hours, lon=lon, lat=lat, **columns))
    assert found.columns["track"] == heading and len(found.names) == 20


def test_many_valued_columns_do_not_cut_up_one_track(read):
    rng = np.random.default_rng(0)
    columns = {f"c{size}": rng.integers(0, size, 30) for size in range(12, 60, 2)}
    one = with_columns([row[1:] for row in ROWS[:31]], day_no=np.arange(30) // 2, **columns)
    assert len(read(one).names) == 1


def test_the_days_of_a_tag_that_sleeps_at_night_are_no_ids(read):
    hours = np.flatnonzero(np.arange(720) % 24 < 3)
    lon, lat = 9 + np.random.default_rng(0).normal(0, 0.01, (2, 720)).cumsum(1)[:, hours]
    rows = with_columns([[]] * 91, hours=hours, lon=lon, lat=lat, session=hours // 24)
    assert len(read(rows).names) == 1


NUMBERED = with_columns(ROWS, a=[1.5, 7.25, 3.5], b=[4, 5, 6, 7])
EMPTY = [["", *row] for row in ROWS]
HEADINGS = {
    "ids of satellites": headed("Name,time,lon,lat,Id,Id", NUMBERED),
    "ids of satellites after a known name": headed("ref,time,lon,lat,Id,Id", NUMBERED),
    "a join": [[*row, *row] for row in ROWS],
    "second solution": headed("id,utc,lon1,lat1,lat2,lon2", NUMBERED),
    "repeated coordinates": headed("id,time,lon,lat,lon,lat", NUMBERED),
    "as pandas renames them": headed("id,time,lon,lat,lon.1,Unnamed: 5", NUMBERED),
    "numbers": headed("id,time,lon,lat,0,1", NUMBERED),
    "repeated flags": headed("id,time,lon,lat,visible,visible", with_columns(ROWS, a=1, b=1)),
    "empty ids": headed("animal_id,id,time,lon,lat", EMPTY),
    "empty times": headed("timestamp,id,date,lon,lat", EMPTY),
    "empty longitudes": headed("lon,id,time,lon,lat", EMPTY),
    "x and y in degrees": headed("id,time,x (deg),y (deg)"),
    "date and utc": headed("id,date,utc,lon,lat", [[i, *t.split(), x, y] for i, t, x, y in ROWS]),
}


@pytest.mark.parametrize("form", HEADINGS)
def test_headings_beside_good_ones(read, form):
    assert_same(read(HEADINGS[form]), read(ROWS))


def test_the_second_of_two_like_columns_can_be_named(read):
    rows = headed("lon,id,time,lon,lat", [["1.5", *row] for row in ROWS])
    assert "--lon 'lon.1'" in read(rows).notes[0]
    assert_same(read(rows, columns={"lon": "lon.1"}), read(ROWS))


def test_the_second_time_takes_the_second_date(read):
    body = [[i, "2020-01-01,10:00:00", x, y, *t.split()] for i, t, x, y in ROWS]
    assert_same(
        read(headed("id,date,time,lon,lat,date,time", body), columns={"time": "time.1"}), read(ROWS)
    )


def test_row_names_of_r_are_not_x(read):
    rows = [[str(n) if n else "X", *row] for n, row in enumerate(VESICLE)]
    assert_same(read(rows), read(VESICLE))


def test_an_empty_id_alone_means_one_track(read):
    found = read([ROWS[0], *(["N/A", *row[1:]] for row in ROWS[1:31])])
    assert len(found.time) == 30 and "all rows are one track" in found.notes[0]


@pytest.mark.parametrize(
    ("names", "pattern"),
    [
        ("time", "%m.%d.%y %H:%M:%S"),
        ("time", "%d.%m.%Y %H.%M.%S"),
        ("time", "%d. %m. %Y. %H:%M:%S"),
        ("time", "%Y.%m.%d %H.%M.%S"),
        ("time", "%Y-%m-%d %H.%M.%S"),
        ("date,time", "%m.%d.%Y,%H:%M:%S"),
        ("date,time", "%d.%m.%Y,%H.%M.%S"),
    ],
)
def test_dotted_dates(read, names, pattern):
    body = [[i, datetime.fromisoformat(t).strftime(pattern), x, y] for i, t, x, y in ROWS[1:]]
    found = read([["id", names, "lon", "lat"], *body])
    assert_same(found, read(ROWS))
    assert found.epoch == read(ROWS).epoch


def test_dotted_dates_that_fit_both_orders_are_day_first(read):
    found = read([["date,lon,lat"], ["03.01.2021,1,2"], ["03.02.2021,2,3"]])
    assert found.time[1] == 31 * 24 and "--date-order mdy" in found.notes[0]


def test_x_and_y_that_may_be_degrees(read):
    heights = np.random.default_rng(0).normal(100, 9, 60)
    for rows in headed("id,time,X,Y"), with_columns(headed("id,time,X,Y"), Z=heights):
        with pytest.raises(ValueError, match="--lon 'X' --lat 'Y'"):
            read(rows)
        assert_same(read(rows, columns={"lon": "X", "lat": "Y"}), read(ROWS))
    with pytest.raises(ValueError, match="give --z"):
        read([row[:4] for row in VESICLE])


def test_z_in_other_units(read):
    def scaled(header, factor):
        return headed(
            header, [VESICLE[0], *([*r[:4], str(float(r[4]) * factor)] for r in VESICLE[1:])]
        )

    slices = scaled("particle,frame,x (nm),y (nm),z (slice)", 0.25)
    found = read(with_columns(slices, x_err=8, y_err=8, z_err=2), z_scale=4)
    assert_same(found, read(VESICLE))
    np.testing.assert_allclose(found.error[:, :2], 8)
    converted = read(scaled("particle,frame,x (nm),y (nm),z (um)", 1e-3))
    assert converted.radius == pytest.approx(800, rel=1e-4) and converted.length_unit == "nm"
    with pytest.raises(ValueError, match=r"--z-scale 4$"):
        read(scaled("particle,frame,x,y,z", 0.25), z_scale=2)
    with pytest.raises(ValueError, match="z_scale must be positive"):
        read(VESICLE, z_scale=0)
    with pytest.raises(ValueError, match="--z-scale is for x, y and z"):
        read(ROWS, z_scale=2)


def findings(points):
    try:
        return " ".join(sj.tracks.from_xyz(points, np.arange(len(points))).notes)
    except ValueError as error:
        return str(error)


@pytest.mark.parametrize("rate", [0.01, 1], ids=["cap", "whole"])
@pytest.mark.parametrize(("axis", "factor"), [(2, 3), (2, 0.001), (2, 1000), (0, 0.5), (1, 1.3)])
def test_the_axis_and_its_factor_are_named(rate, axis, factor):
    points = walks(0, 30, 25, rate, start=(0, 0, 1))[0]
    points = np.random.default_rng(0).normal(20 * points + 30, 0.05)
    assert not findings(points)
    points[:, axis] /= factor
    words = findings(points).partition(f"The axis {'xyz'[axis]} ")[2].replace(",", " ").split()
    assert float(words[words.index("by") + 1]) == pytest.approx(factor, rel=0.05)


def test_a_tube_is_not_a_stretched_sphere():
    angle, z, noise = np.random.default_rng(0).uniform(-4, 4, (3, 500))
    ring = (1 + noise / 400) * [np.cos(angle), np.sin(angle)]
    assert "another scale" not in findings(np.column_stack([*ring, z]))
