"""Meshes and point data in VTK's formats. Each load starts a process, so cases share files."""

import base64
import gzip
import pickle
import re
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from vtkmodules import vtkIOLegacy, vtkIOXML
from vtkmodules.util.numpy_support import vtk_to_numpy

import spherejax as sj

from mesh_samples import BALL

RELEASE = Path(__file__).parents[1] / "fixtures" / "61a6acd"
MESH = sj.Mesh(BALL.vertices, BALL.faces)
HEAT = 1e-8 * np.random.default_rng(0).normal(size=42)
ARRAYS = {
    "heat": np.where(np.arange(42) == 5, np.nan, HEAT)[:, None],
    "flow rate": np.c_[HEAT, 2 * HEAT],
    "hits": np.arange(42, dtype=np.int32)[:, None] % 5,
    "RegionId": np.arange(42, dtype=np.int32)[:, None] % 3,
    "Normals": np.array(BALL.vertices),
}
SHEET = "POINTS 9 float\n" + "".join(f"{x} {y} 0\n" for y in range(3) for x in range(3))


def words(array):
    return " ".join(map(str, np.ravel(array)))


def legacy(body, dataset="POLYDATA", version="3.0", encoding="ASCII"):
    return f"# vtk DataFile Version {version}\nA title\n{encoding}\nDATASET {dataset}\n{body}"


def legacy_ball():
    body = f"POINTS 42 double\n{words(BALL.vertices)}\n"
    body += f"POLYGONS 80 320\n{words(np.c_[[3] * 80, BALL.faces])}\n"
    body += f"CELL_DATA 80\nSCALARS side int\nLOOKUP_TABLE default\n{words(range(80))}\n"
    body += "POINT_DATA 42\n"
    for name, array in ARRAYS.items():
        kind = "int" if array.dtype.kind == "i" else "double"
        body += f"SCALARS {name.replace(' ', '%20')} {kind} {array.shape[1]}\n"
        body += f"LOOKUP_TABLE default\n{words(array)}\n"
    return legacy(body)


def xml_ball(kind):
    def tag(name, array):
        content = np.uint32(array.nbytes).tobytes() + array.tobytes()
        return (
            f'<DataArray Name="{name}" type="{array.dtype.name.title()}" format="binary" '
            f'NumberOfComponents="{array[0].size}">{base64.b64encode(content).decode()}</DataArray>'
        )

    cells = "Polys" if kind == "PolyData" else "Cells"
    lists = tag("connectivity", BALL.faces.ravel()) + tag("offsets", np.arange(3, 241, 3))
    return (
        f'<VTKFile type="{kind}" version="0.1" byte_order="LittleEndian"><{kind}>'
        f'<Piece NumberOfPoints="42" NumberOf{cells}="80">'
        f"<PointData>{''.join(tag(*item) for item in ARRAYS.items())}</PointData>"
        f"<CellData>{tag('side', np.arange(80))}</CellData>"
        f"<Points>{tag('Points', np.array(BALL.vertices))}</Points>"
        f"<{cells}>{lists}{tag('types', np.full(80, 5)) * (cells == 'Cells')}</{cells}>"
        f"</Piece></{kind}></VTKFile>"
    )


@pytest.fixture
def write(tmp_path):
    def to_file(name, content):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return to_file


def test_strips_and_polygons_make_the_surface_and_lines_do_not(write):
    cells = "VERTICES 1 4\n3 0 2 8\nLINES 1 4\n3 0 2 6\nPOLYGONS 2 10\n4 3 4 7 6\n4 4 5 8 7\n"
    text = legacy(SHEET + cells + "TRIANGLE_STRIPS 1 7\n6 3 0 4 1 5 2", version="2.0")
    windows = gzip.compress(text.replace("\n", "\r\n").encode("utf-8-sig"))
    mesh = sj.Mesh.load(write("sheet.vtk.gz", windows))
    assert mesh.face_areas.sum() == 4 and mesh.n_open_edges == 8
    assert mesh.repairs == ("split 2 polygons into triangles",)  # So none was wound backwards.


@pytest.mark.parametrize(
    "cells",
    [
        {8: [0, 1, 3, 4], 9: [1, 2, 5, 4], 6: [6, 3, 7, 4, 8, 5], 4: [0, 2, 8]},
        {22: [0, 2, 8, 1, 5, 4], 7: [0, 4, 8, 7, 6, 3]},
        {23: [0, 2, 8, 6, 1, 5, 7, 3]},
        {28: [0, 2, 8, 6, 1, 5, 7, 3, 4]},
    ],
)
def test_unstructured_cells_cover_the_sheet_once(write, cells):
    offsets = np.cumsum([0, *map(len, cells.values())])
    body = (
        f"CELLS {len(offsets)} {offsets[-1]}\nOFFSETS vtktypeint64\n{words(offsets)}\n"
        f"CONNECTIVITY vtktypeint64\n{words(np.concatenate([*cells.values()]))}\n"
        f"CELL_TYPES {len(cells)}\n{words([*cells])}\n"
    )
    mesh = sj.Mesh.load(write("a.vtk", legacy(SHEET + body, "UNSTRUCTURED_GRID", "5.1")))
    assert mesh.face_areas.sum() == 4 and mesh.n_open_edges == 8
    assert not any("turned" in note for note in mesh.repairs)


@pytest.mark.parametrize(
    ("suffix", "text", "reader"),
    [
        (".vtk", legacy_ball(), vtkIOLegacy.vtkPolyDataReader),
        (".vtp", xml_ball("PolyData"), vtkIOXML.vtkXMLPolyDataReader),
        (".vtu", xml_ball("UnstructuredGrid"), vtkIOXML.vtkXMLUnstructuredGridReader),
    ],
    ids=["vtk", "vtp", "vtu"],
)
def test_point_data_is_smoothed_and_the_rest_is_kept(write, tmp_path, x64, suffix, text, reader):
    values = sj.fields.VertexValues.load(source := write(f"a{suffix}", text))
    assert values.names == ("heat", "flow rate:0", "flow rate:1", "hits")
    assert values.notes == ("'RegionId' holds labels, and is copied unchanged",)
    mesh = sj.Mesh.load(source)
    assert (mesh.faces == BALL.faces).all() and (mesh.vertices == BALL.vertices).all()
    pickle.loads(pickle.dumps(values)).smooth(0.1, mesh).save(path := tmp_path / f"b{suffix}")

    (reader := reader()).SetFileName(str(path))
    reader.Update()
    written = reader.GetOutput()
    for name, array in ARRAYS.items():
        if name not in ("RegionId", "Normals"):
            array = sj.smooth(array.astype(float), 0.1, space=MESH)
        found = vtk_to_numpy(written.GetPointData().GetArray(name))
        np.testing.assert_allclose(np.reshape(found, (42, -1)), array, rtol=1e-9)
    assert (vtk_to_numpy(written.GetPoints().GetData()) == BALL.vertices).all()
    assert vtk_to_numpy(written.GetCellData().GetArray("side")).tolist() == [*range(80)]


def test_a_released_density_opens_as_its_ply_twin_does():
    vtk, ply = (sj.fields.VertexValues.load(RELEASE / f"density.{end}") for end in ("vtk", "ply"))
    np.testing.assert_allclose(vtk.values[:, 0], ply.values[:, 0], rtol=1e-6)
    vtk, ply = (sj.Mesh.load(RELEASE / f"density.{end}") for end in ("vtk", "ply"))
    assert (vtk.faces == ply.faces).all() and np.allclose(vtk.vertices, ply.vertices)


def test_the_command_takes_the_mesh_from_the_same_file(write, command, tmp_path):
    flags = "--tau", 0.1, "--column", "flow rate", "--out", tmp_path
    status, output, errors = command("smooth", write("a.vtp", xml_ball("PolyData")), *flags)
    assert (status, errors) == (0, "") and "flow rate:0, flow rate:1" in output
    assert (tmp_path / "a_smooth.vtp").exists()


TETRAHEDRON = SHEET + "CELLS 1 5\n4 0 1 3 8\nCELL_TYPES 1\n10\n"
ON_CELLS = SHEET + "POLYGONS 1 4\n3 0 1 3\nCELL_DATA 1\nSCALARS t int\nLOOKUP_TABLE default\n7\n"
REFUSED = {
    "solid.*Extract Surface": legacy(TETRAHEDRON, "UNSTRUCTURED_GRID"),
    "not a mesh.*Extract Surface": legacy("DIMENSIONS 3 3 1\n" + SHEET, "STRUCTURED_GRID"),
    "ImageData.*Extract Surface": '<VTKFile type="ImageData"/>',
    "cut short \\(VTK says": (RELEASE / "density.vtk").read_bytes()[:-9],
    "damaged": xml_ball("PolyData")[:-200],
    "announces POINTS 900000000": legacy(SHEET.replace("9", "900000000")),
    "announces t 900000000": legacy(SHEET + "POINT_DATA 9\nFIELD f 1\nt 900000000 9 int\n1"),
    "limit is 2 GB": xml_ball("PolyData").replace('Points="42"', 'Points="42000000"'),
    "indices from 0 to 8": legacy(SHEET + "POLYGONS 1 4\n3 0 1 9\n"),
    "does not begin": "solid",
}


@pytest.mark.parametrize("cause", REFUSED)
def test_refusals_are_one_line_and_print_nothing(write, capfd, cause):
    with pytest.raises(ValueError, match=rf"a\.vtk.*{cause}") as caught:
        sj.Mesh.load(write("a.vtk", REFUSED[cause]))
    assert str(caught.value).isprintable() and not re.search("0x|input", str(caught.value)[-160:])
    assert capfd.readouterr() == ("", "")


def test_values_on_cells_are_named(write):
    with pytest.raises(ValueError, match="Cell Data to Point Data"):
        sj.fields.VertexValues.load(write("a.vtk", legacy(ON_CELLS)))


def test_a_crash_and_a_missing_reader_are_errors(monkeypatch):
    monkeypatch.setattr(subprocess, "run", lambda c, **_: subprocess.CompletedProcess(c, -11, b""))
    with pytest.raises(ValueError, match="crashed"):
        sj.Mesh.load(RELEASE / "density.vtk")
    monkeypatch.setitem(sys.modules, "vtkmodules", None)
    with pytest.raises(ImportError, match=r"pip install \"\.\[vtk]"):
        sj.Mesh.load(RELEASE / "density.vtk")
