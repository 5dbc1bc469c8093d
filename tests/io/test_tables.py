"""Tracks, targets and values at vertices share one reader, so all accept the same layouts."""

import gzip

import numpy as np
import pytest

import spherejax as sj

from track_samples import as_text

# This table is valid for all three.
ROWS = [
    ["time_s", "lon", "lat", "angle"],
    ["10", "10.5", "50.25", "0.125"],
    ["20", "10.75", "50.5", "0.25"],
    ["30", "11.25", "50.125", "0.5"],
    ["40", "11.5", "50.75", "0.0625"],
]
HEADER, *BODY = ROWS
TEXT = as_text(ROWS)


def latitudes_of(points):
    return np.degrees(np.arcsin(np.asarray(points, float)[:, 2]))


LATITUDES = {
    "tracks": lambda path: latitudes_of(sj.tracks.read(path).points),
    "targets": lambda path: latitudes_of(sj.applications.read_targets(path)[0].center),
    "values": lambda path: sj.fields.VertexValues.load(path, "lat").values[:, 0],
}
LAYOUTS = {
    "gzipped UTF-16": gzip.compress(TEXT.encode("utf-16-le")),
    "Windows title": ("Zoë's data\r\n\r\n" + TEXT.replace("\n", "\r\n")).encode("cp1252"),
    "decimal commas": as_text(ROWS, ";").replace(".", ","),
    "NumPy": "# " + as_text(ROWS, " "),
    "R row names": [HEADER, *([str(n), *row] for n, row in enumerate(BODY, 1))],
    "units": [HEADER, ["(s)", "(deg)", "(deg)", "(rad)"], *BODY],
    "numbers above the header": [["1", "2", "3", "4"], *ROWS],
    "bars": as_text(ROWS, "|"),
    "comments": [
        *ROWS[:3],
        ["# see figure 2", " table 3", " page 4", " line 5"],
        *ROWS[3:],
        ["#END"],
    ],
    "repeated header": [*ROWS[:3], HEADER, *ROWS[3:]],
    "numbered headings": [
        [*HEADER, "7"],
        *([*row, "1"] for row in BODY),
    ],
    "repeated headings": [["n", *HEADER, "n"], *(["1", *row, "2"] for row in BODY)],
    "empty headings": [["", *HEADER, "", ""], *(["a", *row, "1.5", "b"] for row in BODY)],
    "a remark": [[*HEADER, ""], [*BODY[0], "check this"], *([*row, ""] for row in BODY[1:])],
    "blank lines": TEXT.replace("\n", "\n\n"),
}


@pytest.fixture
def write(tmp_path):
    def to_file(content):
        content = as_text(content) if isinstance(content, list) else content
        path = tmp_path / "table.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return to_file


@pytest.mark.parametrize("reader", LATITUDES)
@pytest.mark.parametrize("layout", LAYOUTS)
def test_every_reader_accepts_the_layout(write, reader, layout):
    found = LATITUDES[reader](write(LAYOUTS[layout]))
    np.testing.assert_allclose(found, [float(row[2]) for row in BODY], atol=1e-4)


@pytest.mark.parametrize("reader", LATITUDES)
@pytest.mark.parametrize(
    ("content", "words"),
    [
        ("", "the file is empty"),
        (TEXT.replace("50.5", "50,5"), "line 3 has 5 fields"),
        (TEXT.replace("\n", ",\n").replace("50.5", "50,5"), "line 3 has 6 fields"),
        (TEXT.replace("50.5", "5o.5"), "line 3, column lat: '5o.5'"),
        (TEXT.replace("50.5", '"50"5'), "line 3: a quotation mark"),
        (as_text(ROWS, " ").replace("10.75 ", ""), "line 3 has 3 fields.*spaces"),
        (b"PAR1" + bytes(50), "Parquet"),
    ],
    ids=["empty", "long row", "long padded row", "typo", "quote", "short row", "other format"],
)
def test_every_reader_names_the_fault(write, reader, content, words):
    with pytest.raises(ValueError, match=words):
        LATITUDES[reader](write(content))


@pytest.mark.parametrize("reader", LATITUDES)
def test_a_number_that_is_commented_out_takes_its_row_with_it(reader, write):
    rows = [row[::-1] for row in ROWS] if reader == "targets" else ROWS  # a measured column first
    found = LATITUDES[reader](write([*rows[:3], ["#0.25", "1.5", "2.5", "0.5"], *rows[3:]]))
    np.testing.assert_allclose(found, [float(row[2]) for row in BODY], atol=1e-4)


def test_a_name_may_start_with_a_hash(write):
    path = write("name,lon,lat,angle\n#1,0,0,0.1\n# B,5,5,0.1\n# 2 sites, day 3\n3,9,9,0.1\n")
    assert sj.applications.read_targets(path)[1] == ["#1", "# B", "3"]
    rows = [f"{name},{time},10.{time},50" for name in ("1", "#2") for time in range(3)]
    assert len(sj.tracks.read(write("\n".join(["id,time_s,lon,lat", *rows]))).points) == 6


def test_a_comment_is_no_vertex_even_beside_labels(write):
    values = sj.fields.VertexValues.load(write("label,v\nlh,1.5\n#lh,9.5\nrh,2.5\n"))
    assert values.values.ravel().tolist() == [1.5, 2.5]


def test_units_in_a_comment_apply_and_a_narrow_cell_is_no_comment(write):
    text = "# id,time,lon,lat\n# -,h,rad,rad\na,0,0.10,0.50\na,1,0.11,0.51\n"
    np.testing.assert_allclose(sj.tracks.read(write(text)).points[:, 2], np.sin([0.5, 0.51]))
    with pytest.raises(ValueError, match="line 3"):
        sj.tracks.read(write("time_s,lon,lat\n0,10,50\n########,10.1,50\n2,10.2,50\n"))


def test_row_names_from_r_beside_whole_numbers(write):
    text = '"id","time_s","lon","lat"\n"1","a",0,10,50\n"2","a",1,11,51\n'
    np.testing.assert_allclose(LATITUDES["tracks"](write(text)), [50, 51])


def test_a_row_of_units_applies_to_its_columns(write):
    caps, _ = sj.applications.read_targets(write("lon,lat,angle\n-,-,deg\n0,0,18\n"))
    np.testing.assert_allclose(caps.angle, [np.pi / 10], rtol=1e-6)
    with pytest.raises(ValueError, match="line 2: 'gon' is neither a number nor a known unit"):
        sj.applications.read_targets(write("lon,lat,angle\n-,-,gon\n0,0,1\n"))


def test_units_that_spaces_cannot_align_are_refused(write):
    with pytest.raises(ValueError, match="line 2 has 3 fields"):
        sj.tracks.read(write("time_s lon lat n\n(deg) (deg) (1)\n0 1 2 3\n1 2 3 4\n"))


def test_split_decimal_commas_are_not_taken_for_row_names(write):
    with pytest.raises(ValueError, match="line 2 has 5 fields"):
        sj.applications.read_targets(write("id,lon,lat,angle\n1,0,0,0,1\n2,9,9,0,2\n"))


def test_an_upper_header_row_does_not_hide_a_column(write):
    path = write(",,,optional\nlon,lat,angle,rate\n0,0,0.1,3\n")
    assert sj.applications.read_targets(path)[0].rate.tolist() == [3]


@pytest.mark.parametrize(
    "text",
    [
        "time_s,lon,lat,\n0,10.5,50.5,\n1,10,6,50.5\n2,10.7,50.5,\n",
        "time_s,lon,lat,class,\n0,10.5,50.5,A,\n1,10,6,50.5,A\n2,10.7,50.5,B,\n",
        "time_s,lon,lat,,\n0,10,5,50,5\n1,10,6,50,5\n",
    ],
)
def test_a_decimal_comma_cannot_hide_under_an_empty_heading(write, text):
    with pytest.raises(ValueError, match=r"line \d has \d fields"):
        sj.tracks.read(write(text))


def test_a_long_table_without_a_header_is_read_to_its_end(write, monkeypatch):
    monkeypatch.setattr("spherejax.io.tables.layout._INFERRED_FROM", 50)
    text = "".join(f"{n}.5\n" for n in range(300)) + "\n7.5\n\n\n"
    values = sj.fields.VertexValues.load(write(text)).values.ravel()
    np.testing.assert_array_equal(values, [*np.arange(300) + 0.5, np.nan, 7.5])


@pytest.mark.parametrize("cell", ["about 50.25", "~50.25", "ca. 50"])
def test_a_word_in_the_first_row_does_not_hide_the_row(write, cell):
    with pytest.raises(ValueError, match="line 2, column lat"):
        LATITUDES["values"](write(TEXT.replace("50.25", cell)))


def test_headings_with_numbers_may_follow_a_title(write):
    path = write("Two runs,\nat 0.5 s,at 1.5 s\n1.5,2.5\n3.5,4.5\n5.5,6.5\n")
    assert sj.fields.VertexValues.load(path, "at 1.5 s").values[:, 0].tolist() == [2.5, 4.5, 6.5]
