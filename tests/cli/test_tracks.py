import csv
import json

import numpy as np
import pytest

import spherejax as sj

from support import assert_refused
from track_samples import EARTH, animal_rows, as_text, vesicle_rows


@pytest.fixture
def run(command, tmp_path):
    def with_rows(rows, *flags, name="fixes.csv"):
        (tmp_path / name).write_text(as_text(rows), encoding="utf-8")
        return command("tracks", tmp_path / name, "--out", tmp_path, *flags)

    return with_rows


def test_json_holds_the_estimate_of_the_library(run, tmp_path):
    status, output, _ = run(animal_rows(), "--json", "--radius", EARTH / 2)
    document = json.loads(output)
    on_earth = sj.tracks.estimate(sj.tracks.read(tmp_path / "fixes.csv"))
    assert status == 0
    assert document["diffusivity"] == pytest.approx(on_earth.diffusivity / 4)
    assert document["interval"] == pytest.approx([limit / 4 for limit in on_earth.interval])
    assert [document[key] for key in ("unit", "n_tracks", "n_points")] == ["km²/h", 2, 60]
    assert len(document.pop("files")) == 5
    assert json.loads((tmp_path / "tracks.json").read_text()) == document
    assert (tmp_path / "tracks.png").read_bytes().startswith(b"\x89PNG")


def test_the_summary_tells_drops_and_misfit_and_names_stay_text(run, tmp_path):
    header, *rows = animal_rows()
    rows = [[{"Zoë": "=1+1", "Åke": r"$\bad{$ 海豹"}[name], *rest] for name, *rest in rows]
    rows[3][2], rows[40][3] = "", "10"
    status, output, errors = run([header, *rows])
    assert (status, errors) == (0, "")
    assert "Rows dropped: 1 (no coordinates: 1)" in output
    assert "The Brownian model does not fit" in output
    with (tmp_path / "tracks_by_track.csv").open(encoding="utf-8-sig") as file:
        assert [row["track"] for row in csv.DictReader(file)] == [r"$\bad{$ 海豹", "'=1+1"]


def test_flags_name_the_columns_and_the_sphere(run):
    rows = [["a", "b", "c", "d", "e"], *vesicle_rows()[1:]]
    flags = "--track a --time b --x c --y d --z e --center 1200,-300,50 --radius 800 --time-unit ms"
    document = json.loads(run(rows, *flags.split(), "--json")[1])
    assert (document["center"], document["radius"]) == ([1200, -300, 50], 800)
    assert (document["unit"], document["n_tracks"], document["misfit"]) == ("length²/ms", 3, [])


def test_bad_input_gets_one_line(run, command, tmp_path):
    header, *rows = vesicle_rows()
    assert_refused(run([header, *([*row[:4], "0"] for row in rows)]), "no sphere", "every z")
    assert_refused(run(animal_rows(), "--time", "when"), "'when'", "timestamp")
    assert_refused(run(animal_rows(), "--radius", "-1"), "radius")
    assert_refused(run(animal_rows(), "--date-order", "dym"), "dmy, mdy, ymd")
    assert_refused(run(animal_rows(), name="tracks_by_track.csv"), "an input")
    assert_refused(command("tracks", tmp_path / "absent.csv"), "absent.csv")


def test_the_smoothed_track_is_written_at_regular_times(run, tmp_path):
    header, *rows = animal_rows()
    rows = [[*row, "GB"[i % 3 == 0]] for i, row in enumerate(rows)]
    for row in rows[::3]:
        row[3] = str(float(row[3]) + np.random.default_rng(int(row[2][-3:])).normal(0, 0.5))
    status, output, _ = run([[*header, "lc"], *rows], "--every", "2")
    assert status == 0 and "quality  fixes" in output and "Smoothed: " in output
    written = sj.tracks.read(tmp_path / "tracks_smoothed.csv")
    fixes = sj.tracks.read(tmp_path / "fixes.csv")
    first = written.track == 0
    assert np.diff(written.time[first]) == pytest.approx(2)
    assert written.epoch == written.epoch.astype("M8[2h]")
    dates = written.epoch + np.rint(written.time[first]).astype("m8[h]")
    expected = sj.tracks.smooth(fixes, at={fixes.names[0]: dates})
    np.testing.assert_allclose(written.points[first], expected.points, atol=1e-10)
    assert json.loads((tmp_path / "tracks.json").read_text())["errors"]["quality"] == ["B", "G"]
    assert (tmp_path / "tracks_smoothed.png").read_bytes().startswith(b"\x89PNG")
    assert_refused(run(animal_rows(), "--every", "1e-9"), "--every", "limit")
    assert_refused(run(animal_rows(), "--every", "1", "--no-smooth"), "--no-smooth")


def test_the_place_at_a_date_is_printed(run):
    header, *rows = animal_rows()
    _, date, lon, _ = rows[9]
    output = run([header, *rows], "--at", date)[1]
    (line,) = [line for line in output.splitlines() if "Zoë" in line and date in line]
    assert float(line.split()[3]) == pytest.approx(float(lon), abs=0.05)
    assert "time (UTC)" in output and "name no zone were taken as UTC" in output
    far = run([header, *rows], "--at", "2030-01-01T12:00 IST")[1]
    assert "such as 2030-01-01T12:00:00 for" in far and "The zone IST is unknown" in far
    assert "name no zone" not in far
    assert_refused(run([header, *rows], "--at", "noon"), "--at: 'noon'")


def test_a_vesicle_is_smoothed_at_a_unix_time_with_all_its_digits(run):
    header, *rows = vesicle_rows()
    rows = [[k, str(1_709_251_200 + int(frame)), *xyz] for k, frame, *xyz in rows[:30]]
    table = [["particle", "time (s)", *header[2:]], *rows]
    output = run(table, "--at", "1709251212", "--at", "1.7092512135e9")[1]
    assert "2024-03-01 00:00:12 " in output and "00:00:13.5" in output
    assert_refused(run(table, "--at", "1709251212", "--at", "2024-03-01"), "every --at")
    table[0][1] = "t"
    assert " 1709251213.5 " in run(table, "--at", "1709251213.5")[1]


def test_a_short_track_gets_no_verdict_and_smoothing_can_be_left_out(run, tmp_path):
    _, output, _ = run(animal_rows()[:9], "--no-smooth")
    assert "Too few fixes to tell" in output and "No departure" not in output
    assert not (tmp_path / "tracks_smoothed.csv").exists()


@pytest.mark.parametrize(("first", "flags"), [(100, ["--frame-time", 7200]), (1_700_000_000, [])])
def test_a_frame_or_a_unix_time_is_given_as_the_file_has_it(run, tmp_path, first, flags):
    step = 1 if flags else 7200
    rows = [[str(first + step * i), *row[2:]] for i, row in enumerate(animal_rows()[1:31])]
    run([["time", "lon", "lat"], *rows], *flags)
    with (tmp_path / "tracks_smoothed.csv").open(encoding="utf-8-sig") as file:
        expected = list(csv.reader(file))[11]
    assert run([["time", "lon", "lat"], *rows], *flags, "--at", rows[10][0])[0] == 0
    with (tmp_path / "tracks_smoothed.csv").open(encoding="utf-8-sig") as file:
        assert list(csv.reader(file))[1][:4] == expected[:4]
