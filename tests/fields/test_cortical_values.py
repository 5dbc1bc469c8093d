"""GIFTI and CIFTI values, written by nibabel and read back by it."""

import json
import pickle
import re

import nibabel
import numpy as np
import pytest
from nibabel import cifti2
from nibabel.gifti import GiftiDataArray, GiftiLabel

import spherejax as sj

from mesh_samples import BALL, gifti, obj
from support import assert_refused

load = sj.fields.VertexValues.load
MESH = sj.Mesh(BALL.vertices, BALL.faces)
HEAT = np.random.default_rng(0).normal(size=42).astype("f4")
LEFT, RIGHT = np.arange(41, 6, -1), np.arange(30)  # the vertices off each medial wall
MODELS = (
    cifti2.BrainModelAxis.from_surface(LEFT, 42, "CortexLeft")
    + cifti2.BrainModelAxis.from_surface(RIGHT, 42, "CortexRight")
    + cifti2.BrainModelAxis.from_mask(np.ones((2, 2, 1)), "ThalamusLeft", np.eye(4))
)
MATRIX = np.random.default_rng(1).normal(size=(2, 69)).astype("f4")
MAPS = cifti2.ScalarAxis(["myelin", "thickness"], [{"unit": "none"}, {}])


def smoothed(values):
    return np.asarray(sj.smooth(np.asarray(values, float), 0.1, space=MESH))


def on_vertices(vertices, matrix):
    values = np.full((42, len(matrix)), np.nan)
    values[vertices] = matrix.T
    return values


def cifti(path, maps=MAPS, models=MODELS, matrix=MATRIX, dtype=None):
    cifti2.Cifti2Image(matrix, (maps, models), dtype=dtype).to_filename(path)
    return path


def surface(path, structure=None):
    image = nibabel.GiftiImage.from_bytes(gifti(BALL))
    if structure:
        image.darrays[0].meta["AnatomicalStructurePrimary"] = structure
    text = obj(BALL.vertices, BALL.faces)
    path.write_bytes(image.to_bytes() if ".gii" in path.name else text.encode())
    return path


def test_the_command_smooths_one_hemisphere_and_keeps_the_rest(command, tmp_path):
    source, flags = cifti(tmp_path / "a.dscalar.nii"), ("--tau", 0.1, "--out", tmp_path)
    right = surface(tmp_path / "white.surf.gii", "CortexRight")
    status, output, errors = command("smooth", source, "--mesh", right, *flags, "--json")
    assert (status, errors) == (0, "") and "CORTEX_RIGHT" in json.loads(output)["notes"][0]
    expected, result = MATRIX.copy(), tmp_path / "a_smooth.dscalar.nii"
    expected[:, 35:65] = smoothed(on_vertices(RIGHT, MATRIX[:, 35:65]))[RIGHT].T
    np.testing.assert_allclose(nibabel.load(result).get_fdata(), expected, atol=1e-5)
    assert result.read_bytes()[: -MATRIX.nbytes] == source.read_bytes()[: -MATRIX.nbytes]

    unnamed = surface(tmp_path / "white.gii")
    assert_refused(command("smooth", source, "--mesh", unnamed, *flags), "--hemisphere")
    assert_refused(command("smooth", source, *flags), "--mesh")
    chosen = command("smooth", source, "--mesh", unnamed, "--hemisphere", "left", *flags)
    assert "CORTEX_LEFT" in chosen[1]


@pytest.mark.parametrize(
    ("name", "structure", "side"),
    [
        ("S1200.L.midthickness.32k_fs_LR.surf.gii", None, "left"),
        ("sub-01_hemi-R_pial.surf.gii", None, "right"),
        ("lh.white.obj", None, "left"),
        ("pial_right.gii", "Invalid", "right"),
        ("rh.flipped.gii", "CortexLeft", "left"),
    ],
)
def test_the_hemisphere_is_that_of_the_surface(tmp_path, name, structure, side):
    values = load(cifti(tmp_path / "a.dscalar.nii"), surface=surface(tmp_path / name, structure))
    vertices, entries = (LEFT, slice(35)) if side == "left" else (RIGHT, slice(35, 65))
    np.testing.assert_array_equal(values.values, on_vertices(vertices, MATRIX[:, entries]))
    assert values.names == ("myelin", "thickness")


def test_a_series_of_scaled_integers_on_one_hemisphere(tmp_path, x64):
    frames = cifti2.SeriesAxis(0, 0.72, 2)
    source = cifti(tmp_path / "a.dtseries.nii", frames, MODELS[:35], MATRIX[:, :35], "i2")
    values = pickle.loads(pickle.dumps(load(source, "2")))
    values.smooth(0.1, MESH).save(tmp_path / "b.dtseries.nii")
    expected, result = nibabel.load(source).get_fdata(), nibabel.load(tmp_path / "b.dtseries.nii")
    expected[1] = smoothed(on_vertices(LEFT, expected))[LEFT, 1]
    np.testing.assert_allclose(result.get_fdata(), expected, atol=1e-6)
    assert result.header.get_axis(0) == frames
    with pytest.raises(ValueError, match="CORTEX_LEFT, and none is 'right'"):
        load(source, surface=surface(tmp_path / "rh.gii"))
    with pytest.warns(UserWarning, match="is marked 'right'"):
        load(source, hemisphere="left", surface=tmp_path / "rh.gii")


def test_other_kinds_of_cifti_are_named(tmp_path):
    labels = cifti2.LabelAxis(["a", "b"], [{0: ("none", (0, 0, 0, 0))}] * 2)
    parcels = cifti2.ParcelsAxis.from_brain_models([("a", MODELS[:5]), ("b", MODELS[5:9])])
    nibabel.Nifti2Image(np.zeros((2, 2, 2)), np.eye(4)).to_filename(tmp_path / "volume.nii")
    (tmp_path / "cut.nii").write_bytes(cifti(tmp_path / "whole.nii").read_bytes()[:-4])
    files = {
        "labels, which": cifti(tmp_path / "a.dlabel.nii", labels),
        "parcels": cifti(tmp_path / "a.pscalar.nii", MAPS, parcels, MATRIX[:, :2]),
        "only voxels": cifti(tmp_path / "a.dscalar.nii", MAPS, MODELS[65:], MATRIX[:, 65:]),
        "not CIFTI": tmp_path / "volume.nii",
        "cut short": tmp_path / "cut.nii",
    }
    for cause, path in files.items():
        with pytest.raises(ValueError, match=cause):
            load(path, hemisphere="left")


def test_ascii_gifti_stays_ascii_and_loses_no_digits(tmp_path, x64):
    tiny, points = 1e-8 * np.c_[HEAT, HEAT[::-1]], 1e-7 * np.float32(BALL.vertices)
    arrays = [GiftiDataArray(np.float32(tiny), encoding="ASCII", ordering="F")]
    arrays += [GiftiDataArray(points, "pointset", encoding="ASCII")]
    texts = iter("\n".join(map(" ".join, a.data.astype(str))) for a in arrays)
    content = nibabel.GiftiImage(darrays=arrays).to_bytes().decode()
    content = re.sub(r"(?<=<Data>)[^<]*", lambda _: next(texts), content)
    (tmp_path / "a.gii").write_text(content.replace("1.000000 ", "1.23456789 "))
    load(tmp_path / "a.gii").smooth(0.1, MESH).save(tmp_path / "b.gii")
    values, surface = nibabel.load(tmp_path / "b.gii").darrays
    np.testing.assert_array_equal(values.data, np.float32(smoothed(tiny)))
    assert (surface.data == points).all() and surface.coordsys.xform[0, 0] == 1.23456789
    assert values.encoding == arrays[0].encoding


def test_a_wrong_count_of_arrays_is_read_and_corrected(tmp_path):
    (tmp_path / "a.gii").write_bytes(gifti(BALL, [HEAT]).replace(b'Arrays="3"', b'Arrays="4"'))
    assert len(sj.Mesh.load(tmp_path / "a.gii").faces) == 80
    load(tmp_path / "a.gii").save(tmp_path / "b.gii")
    assert (nibabel.load(tmp_path / "b.gii").darrays[0].data == HEAT).all()


@pytest.mark.parametrize("intent", ["label", "none"])
def test_labels_beside_values_are_copied(tmp_path, x64, intent):
    codes = np.arange(42, dtype="i4") % 3
    image = nibabel.GiftiImage(darrays=[GiftiDataArray(codes, intent), GiftiDataArray(HEAT)])
    for key in range(3):
        image.labeltable.labels.append(label := GiftiLabel(key))
        label.label = f"area {key}"
    image.to_filename(tmp_path / "a.gii")
    load(tmp_path / "a.gii").smooth(0.1, MESH).save(tmp_path / "b.gii")
    labels, values = (array.data for array in nibabel.load(tmp_path / "b.gii").darrays)
    assert labels.dtype == "i4" and (labels == codes).all()
    np.testing.assert_allclose(values, smoothed(HEAT), atol=1e-6)
