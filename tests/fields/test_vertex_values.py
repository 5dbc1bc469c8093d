import csv
import gzip
import json
import pickle

import nibabel
import numpy as np
import pytest
import trimesh

import spherejax as sj

from mesh_samples import BALL, gifti, obj, ply
from support import assert_refused

MESH = sj.Mesh(BALL.vertices, BALL.faces)
HEAT = np.random.default_rng(0).normal(size=42).round(3)


def expected(values=HEAT):
    return np.asarray(sj.smooth(values[:, None].astype(float), 0.1, space=MESH))[:, 0]


@pytest.fixture
def through(tmp_path, x64):
    """Smooth a file, and return the path of the result."""

    def run(name, content=None, columns=()):
        if content is not None:
            (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        values = pickle.loads(pickle.dumps(sj.fields.VertexValues.load(tmp_path / name, columns)))
        values.smooth(0.1, MESH).save(tmp_path / f"new.{name}")
        return tmp_path / f"new.{name}"

    return run


def lines(pattern, order=range(42), header=""):
    return header + "".join(pattern.format(i=i, n=i + 1, v=HEAT[i]) + "\n" for i in order)


TABLES = {
    "bare": lines("{v}"),
    "named": lines("{v}", header="heat\n"),
    "numpy": lines("{i} 0.5 2 {v:.18e}", header="# vertex x y heat\n"),
    "pandas": lines("{i},{v}", header=",0\n"),
    "R": lines('"{n}" {v}', header='"heat"\n'),
    "titles and units": lines("{i}.0,{v}", header="Report,\n,\nvertex,heat\n-,(K)\n") + ",\n",
    "comments": lines("{v}", header="# made by hand\n\n") + "# end\n",
    "a name with a number": lines("{i},{v}", header="Air quality\nvertex,PM2.5\n"),
    "such a name in a comment": lines("0.5 2 3 {v}", header="# made by me\n# x y z pm2.5\n"),
    "no units": lines("{i},{v}", header="vertex,heat\n-,-\n"),
    "bare units": lines("{i},{v}", np.roll(range(42), 5), "vertex,heat\n-,K\n"),
    "units of coordinates": lines("0.5,2,3,{v}", header="x,y,z,heat\nmm,mm,mm,K\n"),
    "vertical": lines("{i},{v}", header="i,vert\n"),
    "another script": lines("{i},{v}", header="i,温度\n"),
    "z scores": lines("{n},{v}", np.roll(range(42), 5), "vertex_idx,z\n"),
    "quoted": lines('"{i}","{v}"'),
    "indexed": lines("{i},{v}"),
    "shuffled": lines(
        '{v},"left, upper",{n}', np.roll(range(42), 5), "A title\n\nheat,part,Vertex ID\n"
    ),
    "decimal commas": lines("{i};{v}", header="index;heat\n").replace(".", ","),
    "one column of decimal commas": lines("{v}").replace(".", ","),
    "utf-16": lines("{i}\t{v}", header="id\thëat\n").replace("\n", "\r\n").encode("utf-16"),
}


@pytest.mark.parametrize("form", TABLES)
def test_tables_as_people_save_them(through, form):
    written = sj.fields.VertexValues.load(through("heat.csv", TABLES[form]))
    np.testing.assert_allclose(written.values, expected()[:, None], atol=1e-10)


def test_a_table_keeps_its_gaps_and_its_text_stays_text(through):
    rows = lines("=1+{i},{v},{v}", header="name,heat,cold\n").replace(f",{HEAT[3]},", ",NA,")
    with through("heat.csv", rows, "heat").open() as file:
        names, heat, cold = list(zip(*csv.reader(file), strict=True))
    assert (names[1], heat[4], cold[1:]) == ("'=1+0", "NA", tuple(map(str, HEAT)))
    holed = np.where(np.arange(42) == 3, np.nan, HEAT)
    gaps = lines("{v}").replace(f"\n{HEAT[3]}\n", "\n\n")
    written = np.loadtxt(through("heat.txt.gz", gzip.compress(gaps.encode())))
    np.testing.assert_allclose(written, expected(holed), atol=1e-10)


@pytest.mark.parametrize("encoding", ["ascii", "binary_big_endian"])
def test_ply_keeps_its_faces_and_other_properties(through, encoding):
    content = ply(BALL.vertices, BALL.faces, encoding, heat=HEAT, nx=HEAT)
    written = trimesh.load(through("ball.ply", content), process=False)
    raw = written.metadata["_ply_raw"]
    np.testing.assert_allclose(raw["vertex"]["data"]["heat"].ravel(), expected(), atol=1e-6)
    assert (raw["vertex"]["data"]["nx"].ravel() == np.float32(HEAT)).all()
    assert (written.faces == BALL.faces).all() and (raw["face"]["data"]["group"] == 7).all()


def test_a_pickle_that_names_the_earlier_ply_module_loads(tmp_path):
    (tmp_path / "a.ply").write_bytes(ply(BALL.vertices, BALL.faces, heat=HEAT))
    values = sj.fields.VertexValues.load(tmp_path / "a.ply")
    new = pickle.dumps(values, protocol=2)  # which stores module names as lines of text
    old = new.replace(b"io.meshes.ply\n", b"spaces.mesh.reading.ply\n")
    assert old != new
    pickle.loads(old).save(tmp_path / "b.ply")
    assert (sj.fields.VertexValues.load(tmp_path / "b.ply").values == values.values).all()


def test_a_value_that_stands_for_no_data_is_left_out_and_kept(tmp_path, x64):
    np.save(tmp_path / "a.npy", walled := np.where(np.arange(42) < 9, 0, HEAT))
    values = sj.fields.VertexValues.load(tmp_path / "a.npy", missing=0)
    values.smooth(0.1, MESH).save(tmp_path / "b.npy")
    holed = expected(np.where(walled == 0, np.nan, walled))
    np.testing.assert_allclose(np.load(tmp_path / "b.npy"), np.nan_to_num(holed), atol=1e-10)
    (tmp_path / "a.csv").write_text("1.5\n" + "NaN\n" * 300)
    assert sj.fields.VertexValues.load(tmp_path / "a.csv").values.shape == (301, 1)


@pytest.mark.parametrize("fill", [1e20, -999.9])
def test_a_fill_value_is_found_as_float32_stores_it(tmp_path, fill):
    np.save(path := tmp_path / "a.npy", np.float32([1, fill, 2]))
    sj.fields.VertexValues.load(path, missing=fill).save(tmp_path / "b.npy")
    assert np.isnan(sj.fields.VertexValues.load(path, missing=fill).values[1])
    assert (np.load(tmp_path / "b.npy") == np.load(path)).all()
    with pytest.warns(UserWarning, match="none is missing"):
        sj.fields.VertexValues.load(path, missing=fill / 2)


@pytest.mark.parametrize("text", ["t\n-\n2.5\n3.5\n", "a,b,\n,,\n2.5,2,\n3.5,4,\n"])
def test_a_row_that_is_missing_stays_a_row(tmp_path, text):
    (tmp_path / "a.csv").write_text(text)
    values = sj.fields.VertexValues.load(tmp_path / "a.csv").values
    np.testing.assert_array_equal(values[:, 0], [np.nan, 2.5, 3.5])


def test_ids_with_a_gap_are_no_values(tmp_path):
    (tmp_path / "a.csv").write_text("id,t\n0,0.5\n1,1.5\nNA,NA\n2,2.5\n")
    assert sj.fields.VertexValues.load(tmp_path / "a.csv").names == ("t",)


def test_a_cell_that_would_shift_the_values_is_refused(tmp_path):
    for error in "#NV", "#Н/Д", "#¡VALOR!":
        (tmp_path / "a.csv").write_text(f"a;b\n1,5;2\n{error};3\n2,5;4\n3,5;5\n", "utf-8")
        with pytest.raises(ValueError, match=f"line 3.*{error}"):
            sj.fields.VertexValues.load(tmp_path / "a.csv")
    text = ply(BALL.vertices, BALL.faces, heat=[9] * 42).decode()
    (tmp_path / "a.ply").write_text(text.replace(" 9.0\n", " 0 0 1 9.0\n"))
    assert len(sj.Mesh.load(tmp_path / "a.ply").vertices) == 42
    with pytest.raises(ValueError, match="more numbers than its header"):
        sj.fields.VertexValues.load(tmp_path / "a.ply")


def test_arrays_and_cortical_formats(through, tmp_path):
    counts = np.arange(42, dtype=np.int16) % 3
    np.save(tmp_path / "counts.npy", counts)
    np.testing.assert_allclose(np.load(through("counts.npy")), expected(counts), atol=1e-6)

    arrays = nibabel.load(through("lh.func.gii", gifti(values=[HEAT, counts]))).agg_data()
    np.testing.assert_allclose(arrays, [expected(), expected(counts)], atol=1e-6)

    nibabel.freesurfer.write_morph_data(tmp_path / "lh.thickness", HEAT, 80)
    found = nibabel.freesurfer.read_morph_data(through("lh.thickness"))
    np.testing.assert_allclose(found, expected(), atol=1e-6)

    nibabel.MGHImage(counts.reshape(21, 1, 2, order="F"), np.eye(4)).to_filename(tmp_path / "a.mgz")
    found = nibabel.load(through("a.mgz")).get_fdata().ravel("F")
    np.testing.assert_allclose(found, expected(counts), atol=1e-6)


@pytest.mark.parametrize(
    ("name", "content", "words"),
    [
        ("a.csv", lines("{v}", range(41)), "41 rows, but the mesh has 42 vertices"),
        ("a.csv", lines("{v}").replace(str(HEAT[9]), "1.2mm"), "line 10.*not a plain number"),
        ("a.csv", lines("{i},{v}", [0, *range(41)], "vertex,heat\n"), "every vertex once"),
        ("a.csv", "5,25\n7,5\n" * 21, "one number or two"),
        ("a.csv", lines("{i},{v}") + "42,1.5,2\n", "line 43 has 3 fields"),
        ("a.csv", "", "empty"),
        ("a.gii", gifti(BALL), "after --mesh"),
        ("a.gii", gifti(values=[HEAT], intent="label"), "labels"),
        ("a.ply", ply(BALL.vertices, BALL.faces), "no column of values"),
    ],
    ids=lambda value: value[:12] if isinstance(value, str) else "",
)
def test_refusals_name_their_cause(through, name, content, words):
    with pytest.raises(ValueError, match=words):
        through(name, content)


def test_the_command(command, tmp_path, x64):
    (surface := tmp_path / "ball.obj").write_text(obj(BALL.vertices, BALL.faces))
    np.save(values := tmp_path / "heat.npy", HEAT)
    flags = "--fwhm", np.sqrt(0.8 * np.log(2)), "--out", tmp_path
    status, output, _ = command("smooth", values, "--mesh", surface, *flags, "--json")
    assert status == 0 and json.loads(output)["tau"] == pytest.approx(0.1)
    np.testing.assert_allclose(np.load(tmp_path / "heat_smooth.npy"), expected(), atol=1e-10)
    assert (tmp_path / "heat_smooth.png").read_bytes().startswith(b"\x89PNG")

    (own := tmp_path / "own.ply").write_bytes(ply(BALL.vertices, BALL.faces, heat=HEAT))
    assert "own_smooth.ply" in command("smooth", own, *flags)[1]
    assert_refused(command("smooth", own, "--column", "cold", *flags), "no column 'cold'")
    assert_refused(command("smooth", values, *flags), "--mesh")
    np.save(values, HEAT[1:])
    assert_refused(command("smooth", values, "--mesh", surface, *flags), "41 rows", "42 vertices")
