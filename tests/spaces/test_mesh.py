import gzip

import numpy as np
import pytest
import trimesh

import spherejax as sj

BALL = trimesh.creation.icosphere(1)
VERTICES, FACES = np.array(BALL.vertices), np.array(BALL.faces)


def assert_is_the_ball(mesh, pieces=1):
    checked = trimesh.Trimesh(mesh.vertices, mesh.faces, process=False)
    assert checked.is_watertight and checked.is_winding_consistent
    assert checked.volume == pytest.approx(pieces * BALL.volume, rel=1e-5)
    assert mesh.face_areas.sum() == pytest.approx(pieces * BALL.area, rel=1e-5)


def test_a_clean_mesh_is_left_alone():
    mesh = sj.Mesh(VERTICES.tolist(), FACES.tolist())
    assert mesh.repairs == () and (mesh.faces == FACES).all() and (mesh.vertices == VERTICES).all()


def test_a_dirty_mesh_is_repaired_and_reported():
    rng = np.random.default_rng(0)
    soup = VERTICES[FACES].reshape(-1, 3) + rng.normal(size=(240, 3)) * 1e-8
    faces = np.arange(240).reshape(-1, 3)
    faces[::3] = faces[::3, ::-1]
    faces = np.r_[faces, faces[:2], [[0, 0, 1]], 240 + FACES[:, ::-1]]
    mesh = sj.Mesh(np.r_[soup, VERTICES + 5, [[np.nan] * 3]], faces)
    assert_is_the_ball(mesh, pieces=2)
    report = "; ".join(mesh.repairs)
    for words in "198 duplicate vertices", "2 duplicate faces", "turned 107", "2 separate pieces":
        assert words in report


def test_project_finds_the_nearest_point():
    points = np.random.default_rng(0).normal(size=(300, 3))
    _, distances, _ = trimesh.proximity.closest_point_naive(BALL, points)
    found = sj.Mesh(VERTICES, FACES).project(points)
    np.testing.assert_allclose(np.linalg.norm(found - points, axis=1), distances, atol=1e-6)
    assert trimesh.proximity.closest_point_naive(BALL, np.array(found))[1].max() < 1e-6


def obj_text():
    lines = [f"v {x:.9f} {y:.9f} {z:.9f}" for x, y, z in VERTICES]
    lines += [f"vn {x} {y} {z}" for x, y, z in BALL.face_normals]
    lines += ["f " + " ".join(f"{i + 1}//{n + 1}" for i in face) for n, face in enumerate(FACES)]
    return "\n".join(lines)


def as_bytes(data):
    return data.encode() if isinstance(data, str) else data


SAVED = {
    "normals.obj": lambda: obj_text().encode(),
    "bom.OBJ": lambda: obj_text().replace("\n", "\r\n").encode("utf-8-sig"),
    "wide.obj": lambda: obj_text().encode("utf-16"),
    "tabs.obj": lambda: ("# café\n" + obj_text().replace(" ", "\t").replace("\n", "\r  ")).encode(
        "cp1252"
    ),
    "zipped.obj.gz": lambda: gzip.compress(obj_text().encode()),
    "binary.stl": lambda: BALL.export(file_type="stl"),
    "text.stl": lambda: BALL.export(file_type="stl_ascii"),
    "binary.ply": lambda: BALL.export(file_type="ply"),
    "text.ply": lambda: BALL.export(file_type="ply", encoding="ascii"),
    "plain.off": lambda: BALL.export(file_type="off"),
}


@pytest.mark.parametrize("name", SAVED)
def test_files_as_people_save_them(name, tmp_path):
    (tmp_path / name).write_bytes(as_bytes(SAVED[name]()))
    assert_is_the_ball(sj.Mesh.load(tmp_path / name))


def test_quads_are_split(tmp_path):
    corners = [[0, 0, 0], [1, 0, 0], [1, 1, 0], [0, 1, 0], [2, 0, 0]]
    assert sj.Mesh(corners, [[0, 1, 2, 3], [1, 4, 2]]).face_areas.sum() == 1.5
    lines = [f"v {x} {y} {z}" for x, y, z in corners] + ["f 1 2 3 4", "f -4 -1 -3"]
    (tmp_path / "quads.obj").write_text("\n".join(lines))
    assert sj.Mesh.load(tmp_path / "quads.obj").face_areas.sum() == 1.5


@pytest.mark.parametrize(
    ("name", "content", "message"),
    [
        ("commas.obj", obj_text().replace(".", ","), "decimal commas"),
        ("empty.obj", "", "no faces"),
        ("cut.ply", BALL.export(file_type="ply")[:900], "cannot be read"),
        ("cut.stl", BALL.export(file_type="stl")[:900], "cut short|cannot be read"),
        ("model.fbx", "", "must end in"),
    ],
    ids=lambda value: str(value)[:10],
)
def test_bad_files(name, content, message, tmp_path):
    (tmp_path / name).write_bytes(as_bytes(content))
    with pytest.raises(ValueError, match=message):
        sj.Mesh.load(tmp_path / name)


@pytest.mark.parametrize(
    ("vertices", "faces", "message"),
    [
        (VERTICES, FACES + 1, "indices from 0 to 41"),
        (VERTICES, [], "at least one face"),
        (VERTICES[:, :2], FACES, r"shape \(n, 3\)"),
        (VERTICES * np.nan, FACES, "finite"),
        (0 * VERTICES, FACES, "no face with any area"),
    ],
)
def test_bad_arrays(vertices, faces, message):
    with pytest.raises(ValueError, match=message):
        sj.Mesh(vertices, faces)
