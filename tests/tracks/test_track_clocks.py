"""Clocks that jump by years or were not set. The times must come out as a good clock's."""

import numpy as np
import pytest

import spherejax as sj

from track_samples import lonlat, read_rows, walks, with_columns

POINTS, HOURS, TRACK = walks(4, 3, 60, 1e-7, regular=True, start=(1, 1, 1))
DATES = np.datetime64("2021-03-13T00:00:00") + HOURS.astype("timedelta64[h]")
ROLLOVER, YEAR = np.timedelta64(1024, "W"), np.timedelta64(365, "D")
LATE = HOURS > 25


def tracks_at(time, points=POINTS, order=slice(None)):
    return sj.tracks.from_lonlat(*lonlat(points[order]), time[order], TRACK[order])


def dates(tracks):
    return tracks.epoch + np.round(tracks.time * 3600).astype("timedelta64[s]")


@pytest.mark.parametrize("wrong", [LATE, ~LATE, HOURS % 7 == 0, 2 * (HOURS < 9) + (HOURS > 50)])
@pytest.mark.parametrize("is_sorted", [False, True])
def test_week_rollovers_are_undone(wrong, is_sorted):
    time = DATES - wrong * ROLLOVER
    found = tracks_at(time, order=np.argsort(time) if is_sorted else slice(None))
    assert (dates(found) == DATES).all() and found.time.min() == 0
    np.testing.assert_allclose(found.points, POINTS, atol=1e-12)
    assert len(found.notes) == 1 and "1,024 weeks" in found.notes[0]


def test_rollovers_in_hours_and_in_x_y_z():
    hours = HOURS - LATE * 1024 * 168
    assert (tracks_at(hours).time == HOURS).all() and hours.min() < 0
    ball = sj.tracks.from_xyz(POINTS, DATES - LATE * ROLLOVER, TRACK, center=[0, 0, 0])
    assert (ball.time == 3600 * (HOURS - 1)).all()
    assert not sj.tracks.from_xyz(POINTS, 3600 * hours, TRACK, center=[0, 0, 0]).notes


@pytest.mark.parametrize("start", ["1970-01-01", "1980-01-06", "2000-01-01"])
@pytest.mark.parametrize("runs", [0, 1])
def test_fixes_of_an_unset_clock_are_dropped(start, runs):
    unset = HOURS < 4
    default = np.datetime64(start, "s") + runs * HOURS.astype("timedelta64[h]")
    found = tracks_at(np.where(unset, default, DATES))
    assert (dates(found) == DATES[~unset]).all() and found.dropped == {"clock not set": 9}
    assert start in found.notes[0] and "indices 0, 1, 2, 60" in found.notes[0]


def test_a_unix_time_of_zero(tmp_path):
    lon, lat = lonlat(POINTS)
    unix = DATES.astype(int) * (HOURS != 9)
    rows = with_columns([[]] * 181, id=TRACK, time=unix, lon=lon, lat=lat)
    assert (dates(read_rows(tmp_path, rows)) == DATES[HOURS != 9]).all()


@pytest.mark.parametrize("years", [-8, 1, 30])
def test_tracks_are_split_where_the_clock_jumps(years):
    found = tracks_at(DATES + (LATE & (TRACK == 1)) * years * YEAR)
    assert found.names.tolist() == ["0", "1/1", "1/2", "2"] and "jumps by" in found.notes[0]
    assert set(np.diff(found.time)[np.diff(found.track) == 0]) == {1}


def test_a_clock_that_goes_back_into_its_own_times():
    points, days, _ = walks(5, 1, 900, 1e-6, start=(1, 1, 1))
    hours = 24 * (days - 365 * (np.arange(900) >= 500))
    found = sj.tracks.from_lonlat(*lonlat(points), hours)
    assert np.bincount(found.track).tolist() == [500, 400] and "index 500" in found.notes[0]
    by_sensor = np.argsort(np.arange(900) % 2, kind="stable")
    assert not sj.tracks.from_lonlat(*lonlat(points[by_sensor]), 24 * days[by_sensor]).notes


def test_good_clocks_are_left_alone():
    assert not tracks_at(DATES - DATES[0] + np.datetime64("2000-01-01")).notes
    assert not tracks_at(DATES + (TRACK == 1) * ROLLOVER).notes
    assert not tracks_at(np.datetime64("2000") + HOURS.astype(int)).notes
    moved = np.where(LATE[:, None], POINTS[:, [1, 0, 2]] * [1, 0.9, 1], POINTS)
    paused = tracks_at(DATES + LATE * 2 * YEAR, moved)
    assert len(paused.names) == 3 and "taken to be real" in paused.notes[0]


@pytest.mark.parametrize("year", ["2000", "2001"])
def test_field_seasons_that_start_on_new_years_day_are_kept(year):
    found = tracks_at(DATES - DATES[0] + np.datetime64(year) + LATE * YEAR)
    assert len(found.time) == len(DATES) and not found.dropped
