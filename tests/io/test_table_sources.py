"""The same data give the same tracks, to the last digit, from every source."""

import datetime
import gzip
import re
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import spherejax as sj

from track_samples import animal_frame, assert_same_tracks

FRAME = animal_frame()
ROWS = [list(FRAME), *FRAME.astype(object).to_numpy().tolist()]


@pytest.fixture
def path(tmp_path):
    return tmp_path / "table.csv"  # the suffix means nothing


def from_csv(frame, path, **options):
    frame.to_csv(text := path.with_name("plain.csv"), index=False)
    return sj.tracks.read(text, **options)


def workbook(path, hidden=(), **sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for name, rows in sheets.items():
        sheet = book.create_sheet(name)
        sheet.sheet_state = "hidden" if name in hidden else "visible"
        for row in rows:
            sheet.append(row)
    book.save(path)
    return path


def edit(path, pattern, replacement):
    """Change the XML of a workbook, for what openpyxl does not write."""
    with zipfile.ZipFile(path) as archive:
        members = {name: archive.read(name) for name in archive.namelist()}
    assert any(re.search(pattern, data) for data in members.values())
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, data in members.items():
            archive.writestr(name, re.sub(pattern, replacement, data))
    return path


def with_gaps(frame):
    frame = frame.convert_dtypes()
    for row, name in enumerate(frame):
        frame.loc[3 * row + 1, name] = None
    return frame


TYPED = {
    "plain": FRAME,
    "categories": FRAME.astype({"id": "category"}),
    "gaps": with_gaps(FRAME),
    "Arrow types": with_gaps(FRAME).convert_dtypes(dtype_backend="pyarrow"),
    "float32": FRAME.astype({"lon": "float32", "lat": "Float32"}),
    "large ids": with_gaps(FRAME.assign(id=2**60 + (FRAME["id"] == "Zoë"))),
    "nanoseconds": FRAME.assign(timestamp=FRAME["timestamp"] + pd.to_timedelta(np.arange(60))),
    "date and time": FRAME.assign(
        date=FRAME["timestamp"].dt.date, time=FRAME["timestamp"].dt.time
    ).drop(columns="timestamp"),
    "other columns": FRAME.assign(id="all", who=FRAME["id"], lists=[[1, 2]] * 60, blob=b"\xff"),
    "flags": FRAME.assign(visible=np.arange(60) % 7 > 0),
}


@pytest.mark.parametrize("name", TYPED)
def test_typed_columns_give_the_tracks_of_their_csv(path, name):
    frame, expected = TYPED[name], from_csv(TYPED[name], path)
    frame.to_parquet(path, row_group_size=25)
    assert len(expected.names) == 2
    assert_same_tracks(sj.tracks.read(frame), expected)
    assert_same_tracks(sj.tracks.read(path), expected)


def test_no_digit_is_lost():
    tracks = sj.tracks.from_lonlat(*(FRAME[name] for name in ("lon", "lat", "timestamp", "id")))
    assert_same_tracks(sj.tracks.read(FRAME), tracks)


@pytest.mark.parametrize("zone", ["Europe/Berlin", "America/St_Johns"])
def test_a_change_of_the_clocks_changes_no_step(path, zone):
    utc = pd.date_range("2024-10-20", periods=60, freq="7h", tz="UTC")
    local = FRAME.assign(timestamp=utc.tz_convert(zone))
    local.to_parquet(path)
    for source in local, path:
        assert_same_tracks(sj.tracks.read(source), sj.tracks.read(FRAME.assign(timestamp=utc)))


def test_a_named_index_counts_as_columns(path):
    counted = FRAME.drop(columns="timestamp").rename_axis("hours")
    for frame, plain in [
        (FRAME.set_index(["id", "timestamp"]), FRAME),
        (FRAME.set_index("timestamp", drop=False), FRAME),
        (FRAME.set_axis(np.arange(60)[::-1] ** 2), FRAME),
        (counted, counted.reset_index()),
    ]:
        frame.to_parquet(path)
        assert_same_tracks(sj.tracks.read(frame), from_csv(plain, path))
        assert_same_tracks(sj.tracks.read(path), from_csv(plain, path))


def test_durations_bring_their_own_unit(path):
    rest = FRAME.drop(columns="timestamp").round(9)
    frame = rest.assign(hours=pd.to_timedelta(np.arange(60) * 90, unit="min"))
    rows = [list(frame), *frame.astype(object).to_numpy().tolist()]
    for source in frame, workbook(path, data=rows):
        assert_same_tracks(
            sj.tracks.read(source), sj.tracks.read(rest.assign(hours=np.arange(60) * 1.5))
        )
    rows[5][-1] = 6
    with pytest.raises(ValueError, match="row 6, column hours: '6' stands among durations"):
        sj.tracks.read(workbook(path, data=rows))


def test_rows_of_units_that_pandas_took_for_data_apply():
    frame = pd.DataFrame({"t": ["(min)", 0, 30], "lon": ["(deg)", 1, 2], "lat": ["(deg)", 5, 6]})
    assert sj.tracks.read(frame).time.tolist() == [0, 0.5]


def test_a_fault_names_its_source_and_row(path):
    frame = FRAME.assign(lat=FRAME["lat"].where(FRAME.index != 7, 95))
    with pytest.raises(ValueError, match=r"the DataFrame: row 7 \(from 0\), column lat: 95 "):
        sj.tracks.read(frame)
    for empty, words in (frame[:0], "no rows"), (pd.DataFrame(), "no column"):
        empty.to_parquet(path)
        for source in empty, path:
            with pytest.raises(ValueError, match=words):
                sj.tracks.read(source)
    with pytest.raises(TypeError, match="call its to_pandas"):
        sj.tracks.read(pa.table(frame))
    with pytest.raises(ValueError, match="--sheet is for an Excel workbook"):
        sj.tracks.read(FRAME, sheet="a")


def test_parquet_with_dotted_and_repeated_names(path):
    names = ["id", "timestamp", "location.long", "location.lat", "n", "n"]
    pq.write_table(pa.table([*pa.table(FRAME).columns, [1] * 60, ["a"] * 60], names), path)
    assert_same_tracks(sj.tracks.read(path), sj.tracks.read(FRAME))


# openpyxl writes 16 digits.
ROUNDED = [[round(cell, 9) if isinstance(cell, float) else cell for cell in row] for row in ROWS]
SHEETS = {
    "plain": ROUNDED,
    "titles and a margin": [["Seals"], [], [None, "tagged", 2024], *([None, *r] for r in ROUNDED)],
    "remarks": [*ROUNDED[:9], [], ["# lost"], [*ROUNDED[9], None, "check", 2.5], *ROUNDED[10:]],
    "units": [ROUNDED[0], [None, None, "deg", "deg"], *ROUNDED[1:]],
    "text": [list(map(str, row)) for row in ROUNDED],
    "date and time": [
        ["id", "date", "time", "lon", "lat"],
        *([name, when.date(), when.time(), *place] for name, when, *place in ROUNDED[1:]),
    ],
}


@pytest.mark.parametrize("name", SHEETS)
def test_a_sheet_gives_the_tracks_of_its_csv(path, name):
    workbook(
        path, ["old"], about=[["id", "mass"], ["Zoë", 80]], empty=[], old=ROWS, data=SHEETS[name]
    )
    expected = from_csv(pd.DataFrame(ROUNDED[1:], columns=ROUNDED[0]), path)
    assert_same_tracks(sj.tracks.read(path), expected)
    edit(path, rb'<dimension ref="[^"]*"', b'<dimension ref="A1"')
    assert_same_tracks(sj.tracks.read(path), expected)


def test_two_sheets_of_tracks_need_the_flag(path, command):
    workbook(path, raw=ROWS, clean=ROWS[:21])
    with pytest.raises(ValueError, match=r"give --sheet one of \['raw', 'clean'\]"):
        sj.tracks.read(path)
    assert len(sj.tracks.read(path, sheet="Clean").points) == 20
    status, _, errors = command("tracks", path, "--sheet", "best", "--out", path.parent)
    assert status == 2 and "no sheet 'best'" in errors


def test_formulas_give_their_stored_results_and_errors_stay_errors(path):
    def rates(stored):
        rows = [["Receptors"], ["lon", "lat", "angle", "rate", "n"], [0, 0, 0.1, "=6/2", "=1+1"]]
        workbook(path, about=[["x"]], sites=[*rows, [90, 0, 0.1, 1]])
        edit(path, rb'<c r="D3">.*?</c>', b'<c r="D3" %s</v></c>' % stored)
        return sj.applications.read_targets(path)[0].rate.tolist()

    assert rates(b"><f>6/2</f><v>3") == [3, 1]
    assert rates(b't="str"><f>""</f><v>') == [np.inf, 1]
    with pytest.raises(ValueError, match="sheet 'sites', row 3, column rate: '#DIV/0!'"):
        rates(b't="e"><f>6/0</f><v>#DIV/0!')
    for placeholder in b"", b"0":  # as openpyxl and XlsxWriter leave a formula
        with pytest.raises(ValueError, match="row 3, column rate: the file stores no result"):
            rates(b"><f>6/2</f><v>" + placeholder)
    edit(path, rb'fullCalcOnLoad="1"', b"")
    assert sj.applications.read_targets(path)[0].rate.tolist() == [0, 1]


def test_dates_of_1904_are_the_same_dates(path):
    book = openpyxl.load_workbook(workbook(path.with_suffix(".xlsx"), data=ROUNDED))
    book.epoch = datetime.datetime(1904, 1, 1)
    book.save(path)
    assert_same_tracks(sj.tracks.read(path), sj.tracks.read(path.with_suffix(".xlsx")))


def test_other_containers_get_advice(path):
    with zipfile.ZipFile(path, "w") as archive:
        archive.writestr("tracks.csv", "a")
    for content, words in [
        (path.read_bytes(), "not .xlsx: unpack it"),
        (b"\xd0\xcf\x11\xe0" + bytes(600), r"an \.xls workbook"),
        (gzip.compress(FRAME.to_parquet()), "Parquet in gzip.*unpack it"),
        (FRAME.to_parquet()[:-20], "cannot be read as Parquet"),
        (workbook(path, data=ROWS).read_bytes()[:-200], "cannot be read as an Excel workbook"),
    ]:
        path.write_bytes(content)
        with pytest.raises(ValueError, match=words):
            sj.tracks.read(path)


@pytest.mark.parametrize(
    "read", [sj.tracks.read, sj.applications.read_targets, sj.fields.VertexValues.load]
)
def test_a_line_past_the_limit_is_refused(path, read):
    path.write_bytes(gzip.compress(b"time,lon,lat,angle\n") + gzip.compress(b"1" * 2**20) * 5)
    with pytest.raises(ValueError, match="line 2 is longer than the limit of 1,000,000 characters"):
        read(path)


def test_a_long_cell_is_not_blamed_on_quotes_alone(path):
    path.write_text("time,lon,lat,shape\n0,1,2," + "a" * 200_000)
    with pytest.raises(
        ValueError, match="line 2 has a cell that is longer than the limit of 131,072"
    ):
        sj.tracks.read(path)


def test_a_huge_table_is_refused_before_it_is_read(path):
    path.write_bytes(gzip.compress(b"time,lon,lat\n") + gzip.compress(b"0,1,2\n" * 10**6) * 21)
    with pytest.raises(ValueError, match="more rows than the limit of 20,000,000"):
        sj.tracks.read(path)
    nulls = pa.nulls(20_000_001)
    pq.write_table(pa.table({"time": nulls, "lon": nulls, "lat": nulls}), path)
    with pytest.raises(ValueError, match="more rows than the limit of 20,000,000"):
        sj.tracks.read(path)
    edit(workbook(path, data=ROWS), rb'<row r="2">', b'<row r="2">' + b"<c/>" * 2_100_000)
    with pytest.raises(ValueError, match="a row or a cell is longer than the limit of 4 MB"):
        sj.tracks.read(path)


def test_the_expanded_size_counts(path, monkeypatch):
    monkeypatch.setattr("spherejax.io.tables.limits.MAX_BYTES", 100_000)
    frame = FRAME.assign(id="a" * 2000)  # Parquet stores it once
    rows = [ROWS[0], *(["a" * 2000, *row[1:]] for row in ROWS[1:])]
    text = gzip.compress(frame.to_csv().encode())
    for content in text, frame.to_parquet(), workbook(path, data=rows).read_bytes():
        path.write_bytes(content)
        with pytest.raises(ValueError, match="expands to more than the limit"):
            sj.tracks.read(path)
        assert len(content) < 20_000


@pytest.mark.parametrize(
    ("kind", "words"), [("frame", "rows 7, 9 (from 0)"), ("xlsx", "rows 9, 11")]
)
def test_notes_name_rows_as_the_format_does(tmp_path, kind, words):
    def read(latitude):
        frame = FRAME.assign(lat=FRAME["lat"].where(~FRAME.index.isin([7, 9]), latitude))
        if kind == "xlsx":
            frame.to_excel(tmp_path / "a.xlsx", index=False)
        return sj.tracks.read(tmp_path / "a.xlsx" if kind == "xlsx" else frame)

    assert words in read(0).notes[0] and words in read(-999).notes[0]
    assert any("ending at row" in finding for finding in sj.tracks.estimate(read(-70)).misfit)


def test_the_weather_is_no_flag():
    assert not sj.tracks.read(FRAME.assign(Visibility=FRAME.index % 7 / 2)).dropped
