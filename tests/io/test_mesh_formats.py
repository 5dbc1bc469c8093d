"""Mesh files that use the less common parts of their formats."""

import struct

import nibabel
import pytest

import spherejax as sj

from mesh_samples import BALL, gifti, obj, ply

PYRAMID = [[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [0.5, 0.5, 1]]
PYRAMID_FACES = [[0, 1, 4], [3, 2, 1, 0], [1, 2, 4], [2, 3, 4], [3, 0, 4]]


@pytest.fixture
def load(tmp_path):
    def from_content(name, content):
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return sj.Mesh.load(tmp_path / name)

    return from_content


def test_relative_indices_count_back_from_where_they_stand(load):
    one = "v 0 0 {z}\nv {z} 0 {z}\nv 0 2 {z}\nf -3/1 -2/1 \\\n -1/1\n"
    assert load("two.obj", one.format(z=1) + one.format(z=3)).face_areas.tolist() == [1, 3]


@pytest.mark.parametrize("encoding", ["ascii", "binary_little_endian", "binary_big_endian"])
def test_ply_with_mixed_polygons(load, encoding):
    mesh = load("mixed.ply", ply(PYRAMID, PYRAMID_FACES, encoding, heat=range(5)))
    assert mesh.face_areas.sum() == pytest.approx(1 + 5**0.5) and mesh.n_open_edges == 0


def test_text_ply_that_strays_from_its_header(load):
    text = ply(PYRAMID, PYRAMID_FACES, heat=[9] * 5).decode().replace("heat", "mean curvature")
    text = text.replace(" 7\n", " 7 255 0 0\n").replace("9.0", "-1.#IND00") + "# end\n"
    assert load("a.ply", text).face_areas.sum() == pytest.approx(1 + 5**0.5)


def test_stl_as_its_writers_leave_it(load):
    clean = BALL.export(file_type="stl")
    saved = {
        "padded": clean + bytes(123),
        "padded by whole facets": clean + bytes(100),
        "begins as text does": b"solid ball".ljust(80) + clean[80:] + b"\r\n",
        "count never set": clean[:80] + bytes(4) + clean[84:],
        "capitals": BALL.export(file_type="stl_ascii").upper().encode(),
    }
    for name, content in saved.items():
        assert load("ball.stl", content).face_areas.sum() == pytest.approx(BALL.area), name
    with pytest.raises(ValueError, match="announces 70 facets"):
        load("ball.stl", clean[:80] + struct.pack("<I", 70) + clean[84:])


def test_off_with_colours_and_its_counts_on_the_first_line(load):
    rows = [f"{x} {y} {z} 255 0 0 255" for x, y, z in PYRAMID]
    rows += [f"{len(face)} {' '.join(map(str, face))} 0.5 0.5 0.5" for face in PYRAMID_FACES]
    assert load("a.off", "\n".join(["COFF5 5 0", *rows])).face_areas.sum() == pytest.approx(
        1 + 5**0.5
    )


def test_cortical_surfaces(load, tmp_path):
    nibabel.freesurfer.write_geometry(tmp_path / "lh.pial", BALL.vertices, BALL.faces)
    for mesh in sj.Mesh.load(tmp_path / "lh.pial"), load("lh.surf.gii", gifti(BALL)):
        assert (mesh.faces == BALL.faces).all() and abs(mesh.vertices - BALL.vertices).max() < 1e-7
    nibabel.freesurfer.write_morph_data(tmp_path / "lh.curv", BALL.vertices[:, 0])
    with pytest.raises(ValueError, match="values, not a surface"):
        sj.Mesh.load(tmp_path / "lh.curv")
    with pytest.raises(ValueError, match="not hold one surface"):
        load("lh.func.gii", gifti(values=[BALL.vertices[:, 0]]))


def test_polygons_keep_the_triangles_that_stored_runs_refer_to(load):
    """The order is that of trimesh, through which release 0.1 read files."""
    corners, quads = [*PYRAMID[:4], [2, 0, 0], [2, 1, 0], [3, 0.5, 0]], [[0, 1, 2, 3], [1, 4, 5, 2]]
    halves = [[0, 1, 2], [1, 4, 5], [2, 3, 0], [5, 2, 1]]
    assert load("a.obj", obj(corners[:6], quads)).faces.tolist() == halves
    assert load("a.ply", ply(corners, [*quads, [4, 6, 5]])).faces.tolist() == [[4, 6, 5], *halves]
    in_turn = [halves[i] for i in (0, 2, 1, 3)]
    assert load("a.obj", obj(corners, [*quads, [4, 6, 5]])).faces.tolist() == [*in_turn, [4, 6, 5]]
