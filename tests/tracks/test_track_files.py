import gzip
from datetime import UTC, datetime, timedelta, timezone

import numpy as np
import pytest

import spherejax as sj

from track_samples import animal_rows, as_text, vesicle_rows

ROWS, VESICLE = animal_rows(), vesicle_rows()
TEXT = as_text(ROWS)


@pytest.fixture
def read(tmp_path):
    def run(content, **options):
        content = as_text(content) if isinstance(content, list) else content
        path = tmp_path / "fixes.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return sj.tracks.read(path, **options)

    return run


def assert_is_the_sample(tracks):
    ids, stamps, lon, lat = zip(*ROWS[1:], strict=True)
    arrays = np.array(lon, float), np.array(lat, float), np.array(stamps, "datetime64[s]"), ids
    expected = sj.tracks.from_lonlat(*arrays)
    np.testing.assert_allclose(tracks.points, expected.points, atol=1e-14)
    np.testing.assert_allclose(tracks.time, expected.time, atol=1e-9)
    assert tracks.names.tolist() == ["Zoë", "Åke"]


def with_times(spell, heading="timestamp"):
    body = [[i, spell(datetime.fromisoformat(t)), x, y] for i, t, x, y in ROWS[1:]]
    return as_text([["id", *heading.split(";"), "lon", "lat"], *body], ";")


def with_cell(row, column, text):
    rows = [list(cells) for cells in ROWS]
    rows[row][column] = text
    return rows


SAVED = {
    "gzip": gzip.compress(TEXT.encode("utf-16")),
    **{code: TEXT.encode(code) for code in ("utf-8-sig", "utf-16", "utf-16-be", "cp1252")},
    "old mac": as_text(ROWS, end="\r"),
    "tabs": as_text(ROWS, "\t", "\r\n"),
    "padded": as_text(ROWS, " , ", ",\n"),
    "quoted": as_text([[f'"{cell}"' for cell in row] for row in ROWS]),
    "decimal commas": "sep=;\n" + as_text(ROWS, ";").replace(".", ","),
    "titles": 'The "seal report,,,\n# of 2024\n\n' + TEXT.replace("\nÅ", "\n\n,,,\nÅ"),
    "units row": [ROWS[0], ["", "", "-", "-"], *ROWS[1:]],
    "names": [["Animal ID", "DATE_TIME", "Longitude (°)", "location.lat"], *ROWS[1:]],
    "reversed": [row[::-1] for row in [ROWS[0], *ROWS[:0:-1]]],
    "joined files": [*ROWS[:20], ROWS[0], *ROWS[20:]],
    "minus sign": TEXT.replace(",-", ",−"),
    "two columns": with_times(lambda t: f"{t:%d/%m/%Y;%H:%M:%S}", "Date;Time"),
    "zones": with_times(
        lambda t: t.replace(tzinfo=UTC).astimezone(timezone(timedelta(hours=t.day % 5))).isoformat()
    ),
    "unix": with_times(lambda t: f"{t.replace(tzinfo=UTC).timestamp() * 1000:.0f}"),
    "seconds": with_times(lambda t: str((t - datetime(2024, 1, 1)).total_seconds()), "time_s"),
}


@pytest.mark.parametrize("form", SAVED)
def test_files_as_people_save_them(read, form):
    assert_is_the_sample(read(SAVED[form]))


@pytest.mark.parametrize(
    "spelling",
    [
        "%d/%m/%Y %H:%M:%S",
        "%m/%d/%Y %I:%M:%S %p",
        "%d.%m.%Y %H:%M:%S,000",
        "%Y/%m/%d %H:%M:%S UTC",
        "%H:%M:%S %d-%b-%Y",
        "%d-%b-%y %H:%M:%S",
        "%A, %B %d, %Y %H:%M:%S",
        "%Y%m%dT%H%M%SZ",
        "%Y%m%d%H%M%S",
    ],
)
def test_spellings_of_dates(read, spelling):
    assert_is_the_sample(read(with_times(lambda t: t.strftime(spelling))))


def test_ambiguous_days_need_the_order(read):
    text = "time,lon,lat\n01/02/2024 10:00,10,50\n02/02/2024 10:00,11,50\n"
    with pytest.raises(ValueError, match=r"line 2.*ambiguous.*--date-order dmy or mdy"):
        read(text)
    assert read(text, date_order="dmy").time[1] == 24
    assert read(text, date_order="mdy").time[1] == 31 * 24


def test_movebank_outliers_and_empty_fixes_are_dropped(read):
    header = ["individual-local-identifier", "timestamp", "location-long", "location-lat"]
    rows = [
        [*header, "visible", "tag-local-identifier"],
        *([*r, "true", '"a, b"'] for r in ROWS[1:]),
    ]
    rows += [
        ["Zoë", "2024-03-01", "0", "999", "FALSE", ""],
        ["Zoë", "2024-03-02", "", "NA", "", ""],
    ]
    tracks = read(rows)
    assert_is_the_sample(tracks)
    assert tracks.dropped == {"visible=false": 1, "no coordinates": 1}


def test_trackmate_gives_its_units_and_tracks(read):
    headers = [
        ["ID", "TRACK_ID", "POSITION_T", "POSITION_X", "POSITION_Y", "POSITION_Z", "FRAME"],
        ["Spot ID", "Track ID", "T", "X", "Y", "Z", "Frame"],
        ["", "", "(sec)", "(micron)", "(micron)", "(micron)", ""],
    ]
    body = [[str(n), k, str(int(t) / 4), *p, t] for n, (k, t, *p) in enumerate(VESICLE[1:])]
    timed, framed = (sj.tracks.estimate(read(rows)) for rows in (headers + body, VESICLE))
    assert (timed.unit, framed.unit, timed.n_tracks) == ("µm²/s", "length²/frame", 3)
    assert timed.diffusivity == pytest.approx(4 * framed.diffusivity)
    assert framed.interval[0] < 0.05 * 800**2 < framed.interval[1]


def test_thousands_and_columns_set_by_spaces(read):
    def german(cell):
        return f"{float(cell):,.2f}".translate(str.maketrans(",.", ".,"))

    grouped = [VESICLE[0], *([*map(german, row)] for row in VESICLE[1:])]
    for text in (as_text(grouped, ";"), "# " + as_text(VESICLE, "  ")):
        np.testing.assert_array_equal(read(text).points, read(VESICLE).points)


def test_columns_can_be_named(read):
    rows = [["who", "when", "x", "y"], *ROWS[1:]]
    assert_is_the_sample(
        read(rows, columns={"track": "WHO", "time": "when", "lon": "x", "lat": "y"})
    )


@pytest.mark.parametrize(
    ("content", "words"),
    [
        ([row[1:] for row in ROWS[:31]], "all rows are one track"),
        (with_cell(5, 0, "ZOË"), "kept as different tracks"),
        ([[*ROWS[0], "depth"], *ROWS[1:]], "Line 2 is the first with fewer fields"),
        (with_times(lambda t: f"{t:%Y-%m-%d}"), "time of day"),
    ],
    ids=lambda value: value[:20] if isinstance(value, str) else "",
)
def test_what_may_be_a_misreading_is_noted(read, content, words):
    assert words in " ".join(read(content).notes)


REFUSED = {
    "is empty": "",
    "no rows of data": ROWS[:1],
    "cannot be read as an Excel workbook": b"PK\x03\x04....",
    "cut short": gzip.compress(TEXT.encode())[:-30],
    "no column for time": with_cell(0, 1, "when"),
    "2 columns are named": [[*ROWS[0], "LON"], *([*row, "1.5"] for row in ROWS[1:])],
    "line 4 has 5 fields": with_cell(3, 2, "12,5"),
    "line 4: a quotation mark": with_cell(3, 0, '"Zoë'),
    "line 4, column lon.*not a plain number": with_cell(3, 2, "12.5W"),
    "line 4, column lat.*not in degrees": with_cell(3, 3, "120"),
    "line 4.*not a possible date": with_cell(3, 1, "2024-02-30 10:00:00"),
    "line 4.*not a date": with_cell(3, 1, "2024-02-03 10:00:00 or so"),
    "has no time zone": with_cell(3, 1, "2024-02-03 10:00:00+02:00"),
    "is not a date": with_times(lambda t: f"{t:%M:%S}.0"),
    "give --time-unit": with_times(lambda t: str(45000 + t.day + t.hour / 24)),
    "split between them": with_times(lambda t: f"{t:%Y-%m-%d;%H%M}", "date;time"),
    "not in the order dmy": "t,lon,lat\n13/01/2024,1,2\n01/14/2024,2,3\n",
    "group thousands": "t\tx\ty\tz\n1\t1,234\t987\t5\n2\t999\t1,002\t7\n",
    "one unit.*--z-scale": [["particle", "t", "x (nm)", "y (nm)", "z (px)"], *VESICLE[1:]],
    "repeat a time": [row[1:] for row in VESICLE],
    "lie on no sphere": [row[:4] for row in VESICLE],
}


@pytest.mark.parametrize("words", REFUSED)
def test_refusals_name_their_cause(read, words):
    with pytest.raises(ValueError, match=rf"fixes\.csv: .*{words}"):
        read(REFUSED[words])


def test_an_estimate_is_never_saved_over_its_file(tmp_path):
    (source := tmp_path / "seals.csv").write_text(as_text(animal_rows()), "utf-8")
    estimate = sj.tracks.estimate(sj.tracks.read(source))
    with pytest.raises(ValueError, match="is the input"):
        estimate.save(source)
    with pytest.raises(ValueError, match=r"\.json or \.csv"):
        estimate.save(tmp_path / "seals.xlsx")
