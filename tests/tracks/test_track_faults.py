"""Files with the faults of real ones. Each must read as the clean file does."""

from datetime import UTC, datetime
from zoneinfo import ZoneInfo

import numpy as np
import pytest

import spherejax as sj

from track_samples import animal_rows, as_text, vesicle_rows, walks

ROWS, VESICLE = animal_rows(), vesicle_rows()


@pytest.fixture
def read(tmp_path):
    def run(content, **options):
        content = as_text(content) if isinstance(content, list) else content
        (tmp_path / "a.csv").write_bytes(content.encode() if isinstance(content, str) else content)
        return sj.tracks.read(tmp_path / "a.csv", **options)

    return run


def assert_alike(found, expected):
    np.testing.assert_allclose(found.points, expected.points, atol=1e-9)
    np.testing.assert_allclose(found.time, expected.time, atol=1e-9)
    assert (found.track == expected.track).all()


@pytest.mark.parametrize(
    "failure", [("0", "0"), ("0.0", "-53.1"), ("0", "90"), ("-999", "-999"), ("181", "91")]
)
def test_failed_fixes_are_dropped_and_named(read, failure):
    rows = [list(row) for row in ROWS]
    for row in 1, 20, 21:
        rows[row][2:] = failure
    found, clean = read(rows), read([r for n, r in enumerate(ROWS) if n not in (1, 20, 21)])
    found.time[:] -= found.time.min()
    assert_alike(found, clean)
    assert "lines 2, 21, 22" in found.notes[0] and sum(found.dropped.values()) == 3


def test_real_tracks_through_the_zeros_are_whole():
    lon, lat = np.random.default_rng(0).normal(0, 0.1, (2, 40)).cumsum(1)
    for y in lat - lat[7], 0 * lat:
        assert sj.tracks.from_lonlat(lon - lon[7], y, range(40)).dropped == {}
    idle = sj.tracks.from_lonlat([*lon + 9, 0, 0], [*lat + 9, 0, 0], range(42), [1] * 40 + [2, 2])
    assert idle.dropped == {"impossible fix": 2}


def test_a_wild_fix_is_named_by_its_lines(read):
    rows = [list(row) for row in ROWS[:20]]
    rows[9][3] = rows[9][3].lstrip("-")
    estimate = sj.tracks.estimate(read(rows))
    assert sorted(estimate.tracks.lines[estimate.long_steps]) == [10, 11]
    assert any("lines 1" in finding for finding in estimate.misfit)
    assert not sj.tracks.estimate(read(ROWS)).long_steps.size


def with_distractors(rows):
    rng = np.random.default_rng(0)
    more = ([rng.choice(list("AB3")), str(rng.integers(4, 9)), row[1][:7]] for row in rows[1:])
    return [[*rows[0], "class", "satellites", "month"], *map(list.__add__, rows[1:], more)]


def test_ids_are_recognised_by_what_they_do(read):
    renamed = [["Tier", *ROWS[0][1:]], *ROWS[1:]]
    found = read(with_distractors(renamed))
    assert_alike(found, read(ROWS))
    assert found.columns["track"] == "Tier" and "'Tier' tells tracks apart" in found.notes[0]
    assert len(read(renamed, columns={"track": "none"}).names) == 1
    assert len(read(with_distractors(renamed[:31])).names) == 1


@pytest.mark.parametrize("weak", ["ID", "Instrument"])
def test_a_known_name_yields_to_a_column_that_does_better(read, weak):
    rows = [[str(n % 30) if weak == "ID" else "SPOT", *row] for n, row in enumerate(ROWS[1:])]
    assert_alike(read([[weak, "Name", *ROWS[0][1:]], *rows]), read(ROWS))


def test_ids_of_deployments_in_turn_and_beside_a_column_of_spot_ids(read):
    later = [[n, t.replace("2024", "2025"), str(float(x) + 9), y] for n, t, x, y in ROWS[31:]]
    assert len(read([["Tier", *ROWS[0][1:]], *ROWS[1:31], *later]).names) == 2
    spots = [["ID", "Parent", *VESICLE[0][1:]], *([str(n), *r] for n, r in enumerate(VESICLE[1:]))]
    assert_alike(read(spots), read(VESICLE))
    movies = [
        ["movie", *VESICLE[0]],
        *(["AAB"[int(k)], str(int(k) % 2), *r] for k, *r in VESICLE[1:]),
    ]
    assert read(movies).names.tolist() == ["A/0", "A/1", "B/0"]


@pytest.mark.parametrize(("n_animals", "cells"), [(1, 2), (3, 2), (3, 4)])
def test_the_zones_of_a_home_range_are_no_ids(read, n_animals, cells):
    rng, rows = np.random.default_rng(0), [["id", "zone_name", "hours", "lon", "lat"]]
    x = np.zeros(2)
    for animal, hour in np.ndindex(n_animals, 200):
        x = 0.5 * x + rng.normal(0, 0.02, 2)
        zone = np.searchsorted([0] if cells == 2 else [-0.02, 0, 0.02], x)
        rows.append([str(animal), "z{}{}".format(*zone), str(hour), *map(str, x + 10 + animal)])
    assert len(read(rows).names) == n_animals


@pytest.mark.parametrize("shared_id", ["id", "note"])
@pytest.mark.parametrize("seed", range(4))
def test_animals_that_stay_close_are_told_apart_by_taking_turns(read, shared_id, seed):
    rng, rows = np.random.default_rng(seed), [[shared_id, "unit no", "hours", "lon", "lat"]]
    n_animals = 4 if shared_id == "id" else 2
    for animal in range(n_animals):
        for hour, place in enumerate(10 + rng.normal(0, 0.01, (30, 2)).cumsum(0)):
            rows.append([f"S{animal // 2}", f"A{animal}", str(hour + animal / 5), *map(str, place)])
    assert len(read(rows).names) == n_animals


def test_a_colony_does_not_replace_the_ids_of_its_birds(read):
    rng, rows = np.random.default_rng(0), [["ptt", "colony", "hours", "lon", "lat"]]
    for bird in range(6):
        path = 10 + 20 * (bird // 3) + rng.normal(size=2) + rng.normal(0, 0.02, (40, 2)).cumsum(0)
        for hour, place in enumerate(path, 48 * (bird % 3)):
            rows.append([str(bird), "NS"[bird // 3], str(hour), *map(str, place)])
    assert len(read(rows).names) == 6


@pytest.mark.parametrize("shuffled", [False, True])
def test_the_branches_of_a_dividing_cell_are_kept_apart(shuffled):
    points, time, track = walks(0, 2, 60, 1e-4, regular=True, start=(0, 0, 1))
    points[60:, 0] += np.where(time[60:] > 10, 0.3, 0)
    keep = (track == 0) | (time > 10)
    order = np.random.default_rng(0).permutation(110) if shuffled else np.arange(110)
    points, time = points[keep][order], time[keep][order]
    found = sj.tracks.from_xyz(points, time, np.zeros(110, int), center=(0, 0, 0))
    assert np.bincount(found.track).tolist() == ([10, 50, 50] if shuffled else [60, 50])
    assert sj.tracks.estimate(found).diffusivity == pytest.approx(5e-5, rel=0.4)


def test_unlinked_spots_are_no_track(read):
    rows = [[k if k == "0" else "-1", *rest] for k, *rest in VESICLE[1:]]
    assert read([VESICLE[0], *rows]).dropped == {"no track id": 60}


def test_mastodon_and_imaris(read):
    clean, body = read(VESICLE), [[str(n), t, *p, k] for n, (k, t, *p) in enumerate(VESICLE[1:])]
    mastodon = [
        ["ID", "Spot frame", *["Spot position"] * 3, "Spot track ID"],
        ["", " ", "X", "Y", "Z", " "],
        ["", "", *["(microns)"] * 3, ""],
    ]
    names = "ID,Time,Position X,Position Y,Position Z,TrackID,Unit,Category,Collection,"
    imaris = [
        ["Position"],
        names.split(","),
        *([*row, "um", "Spot", "Position", ""] for row in body),
    ]
    for rows in mastodon + body, imaris:
        assert_alike(read(rows), clean)
        assert read(rows).unit == "µm²/frame"
    timed = read(imaris, frame_time=0.25)
    assert timed.unit == "µm²/s" and (timed.time == clean.time / 4).all()
    with pytest.raises(ValueError, match="has times of its own"):
        read(ROWS, frame_time=2)


def sexagesimal(text, pattern, letters):
    size = abs(float(text))
    minutes, seconds = divmod(round(size % 1 * 3600, 6), 60)
    parts = {"d": int(size), "m": int(minutes), "s": seconds, "dm": size % 1 * 60, "v": size}
    return pattern.format(**parts, h=letters[text[0] == "-"], sign="-" * (text[0] == "-"))


@pytest.mark.parametrize(
    ("names", "pattern"),
    [
        ("{}", "{v}{h}"),
        ("{}", "{h} {v}°"),
        ("{}", "{d}°{m}′{s}″{h}"),
        ("{}", "{sign}{d}:{m:02}:{s}"),
        ("{}", "{d} {dm:.6f} {h}"),
        ("{};side of {}", "{v};{h}"),
        ("side of {};{}", "{h};{v}"),
        ("{};{} hemisphere", "{d:02}{dm:09.6f};{h}"),
        ("{} deg;{} min;{} sec", "{sign}{d};{m};{s}"),
    ],
)
def test_spellings_of_angles(read, names, pattern):
    header = ["id", "timestamp", *(names.format(*[axis] * 3) for axis in ("lon", "lat"))]
    body = [
        [n, t, sexagesimal(x, pattern, "EW"), sexagesimal(y, pattern, "NS")]
        for n, t, x, y in ROWS[1:]
    ]
    assert_alike(read(as_text([header, *body], ";")), read(ROWS))


@pytest.mark.parametrize(
    ("cell", "words"),
    [("-47.1N", "disagree"), ("47.1E", "other coordinate"), ("47 75 N", "up to 60")],
)
def test_angles_that_cannot_be(read, cell, words):
    with pytest.raises(ValueError, match=f"line 3.*{words}"):
        read(f"time_s,lon,lat\n0,1E,47N\n1,2E,{cell}\n")


# Moved so that the clocks of Europe go forward in the middle.
MOMENTS = [
    datetime.fromisoformat(row[1]) + (datetime(2024, 3, 28) - datetime(2024, 1, 29))
    for row in ROWS[1:]
]


@pytest.mark.parametrize(
    ("names", "pattern"),
    [
        ("Date & Time [Local];Date & Time [GMT]", "{local:%F %T};{utc:%F %T}"),
        ("LMT_Date;LMT_Time;UTC_Date;UTC_Time", "{local:%F;%T};{utc:%F;%T}"),
        ("timestamp", "{local:%F %T %Z}"),
        ("timestamp", "{local:%a %b %d %T %Z %Y}"),
        ("timestamp", "{london:%F %T %Z}"),
        ("timestamp", "{utc:%F %T} IST"),
        ("timestamp;timezone", "{local:%F %T};Europe/Berlin"),
        ("Year;Month;Day;Hour;Minute;Second", "{utc:%Y;%m;%d;%H;%M;%S}"),
        ("YYYY;MM;DD;hh;mm;ss", "{utc:%Y;%m;%d;%H;%M;%S}"),
        ("Year;Month;Day;Hours;Minutes;Seconds", "{utc:%Y;%m;%d;%H;%M;%S}"),
        ("date;local_time", "{utc:%F %T};{local:%T}"),
        ("date;time", "{utc:%m/%d/%Y} 12:00:00 AM;{utc:%T}"),
        ("date;time", "{utc:%F}T00:00:00+01:00;{utc:%T}"),
        ("date;time", "{utc:%F %H:%M};{utc:%T}"),
        ("date;time", "{utc:%F %I:%M %p};{utc:%T}"),
        ("date;time", "{utc:%F %T};{utc:%H:%M}"),
        ("date;time", "{utc:%m/%d/%Y %I:%M:%S %p};{utc:%I:%M:%S}"),
        ("date;time", "{utc:%F};1899-12-31 {utc:%T}"),
        ("date;hour;mi;sec", "{utc:%F} 00:00:00;{utc:%H;%M;%S}"),
        ("yr;mn;day;hr;mi;ss", "{utc:%Y;%m;%d;%H;%M;%S}"),
        ("yyyy;mm;dd;hh;mn;ss", "{utc:%Y;%m;%d;%H;%M;%S}"),
        ("hh;mm;ss;dd;MM;yyyy", "{utc:%H;%M;%S;%d;%m;%Y}"),
        ("day;month;year;time", "{utc:%d;%b;%y;%T}"),
        ("year;doy;hour;min;sec", "{utc:%Y;%j;%H;%M;%S}"),
        ("date;hour;minute;second", "{utc:%F;%H;%M;%S}"),
    ],
)
def test_clocks_zones_and_dates_in_parts(read, names, pattern):
    def spelled(moment):
        utc = moment.replace(tzinfo=UTC)
        local, london = (
            utc.astimezone(ZoneInfo(f"Europe/{city}")) for city in ("Berlin", "London")
        )
        return pattern.format(utc=utc, local=local, london=london)

    body = [[n, spelled(t), x, y] for t, (n, _, x, y) in zip(MOMENTS, ROWS[1:], strict=True)]
    assert_alike(read(as_text([["id", names, "lon", "lat"], *body], ";")), read(ROWS))


def test_a_named_time_keeps_its_zones_and_hours_alone_have_passed(read):
    zoned = "when,timezone,lon,lat\n2024-03-31 01:30,CET,1,2\n2024-03-31 03:30,CEST,2,3\n"
    found = read(zoned, columns={"time": "when"})
    assert found.time.tolist() == [0, 1] and "'timezone'" in found.notes[0]
    elapsed = "year,month,day,hours,lon,lat\n2024,3,1,0,1,2\n2024,3,5,102,2,3\n"
    assert read(elapsed).time.tolist() == [0, 102]


def test_a_zone_that_may_be_several_is_refused(read):
    with pytest.raises(ValueError, match=r"line 3.*IST.*ambiguous"):
        read("time,lon,lat\n2024-01-01 10:00 UTC,1,2\n2024-01-02 10:00 IST,2,3\n")


@pytest.mark.parametrize("numbered", [True, False])
def test_write_table_of_r(read, numbered):
    body = [[f'"{k}"'] * numbered + [f'"{n}"', *rest] for k, (n, *rest) in enumerate(ROWS[1:], 1)]
    assert_alike(read(as_text([[f'"{name}"' for name in ROWS[0]], *body], " ")), read(ROWS))


@pytest.mark.parametrize(
    ("start", "words"),
    [(b"FEA1", "Feather: open it with pandas"), (b"PAR1", "Parquet"), (b"\x01\x02", "not text")],
)
def test_other_formats_are_named(read, start, words):
    with pytest.raises(ValueError, match=words):
        read(start + bytes(range(256)))
