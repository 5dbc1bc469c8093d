"""Labels and fill values at vertices are not averaged, and numbers that resemble them are."""

import numpy as np
import pytest
import trimesh

import spherejax as sj

from mesh_samples import BALL, ply

load = sj.fields.VertexValues.load
MESH = sj.Mesh(BALL.vertices, BALL.faces)
HEAT = np.random.default_rng(0).normal(size=42).round(3)
CODES = np.arange(42) % 4


def test_a_column_that_is_named_as_labels_is_copied(tmp_path):
    labels = ["label", "Region ID", "parcel", "ROI", "yeo_network_7", "CellType", "area_code"]
    amounts = ["count", "cluster size", "n_class", "cells per region", "centroid", "mean_ROI"]
    table = np.column_stack([*[CODES] * 13, HEAT])
    header = ",".join([*labels, *amounts, "class"])
    np.savetxt(tmp_path / "a.csv", table, "%g", ",", header=header, comments="")
    values = load(tmp_path / "a.csv")
    assert values.names == (*amounts, "class") and len(values.notes) == len(labels)
    values.smooth(0.1, MESH).save(tmp_path / "b.csv")
    unchanged = (np.loadtxt(tmp_path / "b.csv", delimiter=",", skiprows=1) == table).all(0)
    assert unchanged.tolist() == [True] * 7 + [False] * 7


def test_labels_alone_are_refused_unless_they_are_asked_for(tmp_path):
    (tmp_path / "a.ply").write_bytes(ply(BALL.vertices, BALL.faces, region=CODES))
    with pytest.raises(ValueError, match=r"'region' holds labels.*--column"):
        load(tmp_path / "a.ply")
    assert load(tmp_path / "a.ply", "region").names == ("region",)


def test_unnamed_labels_are_told_from_counts_by_their_patches(tmp_path):
    ball, rng = trimesh.creation.icosphere(3), np.random.default_rng(0)
    mesh, height = sj.Mesh(ball.vertices, ball.faces), ball.vertices[:, 2]
    amounts = [*(rng.poisson(mean, 642) for mean in (0.1, 1, 30)), np.round(3 * height), height > 0]
    amounts += [np.sign(height), np.where(abs(height) > 0.1, np.sign(height) * 3, 0)]
    np.save(tmp_path / "amounts.npy", np.column_stack(amounts))
    load(tmp_path / "amounts.npy").smooth(0, mesh)
    np.save(tmp_path / "a.npy", 1000 + (ball.vertices @ rng.normal(size=(3, 12))).argmax(1))
    with pytest.raises(ValueError, match=r"whole numbers in patches.*--column"):
        load(tmp_path / "a.npy").smooth(0, mesh)
    load(tmp_path / "a.npy", "1").smooth(0, mesh)
    np.save(tmp_path / "sources.npy", 100 * (height > 0.7) + 50 * (height < -0.7))
    with pytest.warns(UserWarning, match="They are averaged, which is wrong if they are labels"):
        load(tmp_path / "sources.npy").smooth(0, mesh)


def test_labels_in_tiny_patches_or_of_two_regions_do_not_pass_for_data(tmp_path):
    ball, rng = trimesh.creation.icosphere(3), np.random.default_rng(0)
    mesh = sj.Mesh(ball.vertices, ball.faces)
    np.save(tmp_path / "a.npy", (ball.vertices @ rng.permutation(ball.vertices)[:120].T).argmax(1))
    with pytest.raises(ValueError, match="whole numbers in patches"):
        load(tmp_path / "a.npy").smooth(0, mesh)
    np.save(tmp_path / "b.npy", 1 + (ball.vertices[:, 2] > 0))
    with pytest.warns(UserWarning, match="wrong if they are labels"):
        load(tmp_path / "b.npy").smooth(0, mesh)


@pytest.mark.parametrize("units", ["-,mm", ",µm", "unitless,mm", "-,°C", "-,kPa\n-----,-----"])
def test_a_row_of_bare_units_does_not_hide_the_names(tmp_path, units):
    header = f"label,depth\n{units}"
    np.savetxt(tmp_path / "a.csv", np.c_[CODES, HEAT], "%g", ",", "\n", header, "", "", "utf-8")
    values = load(tmp_path / "a.csv")
    assert values.names == ("depth",) and values.values[:, 0].tolist() == HEAT.tolist()


def test_a_heading_that_is_also_a_unit_is_not_passed_over_for_a_title(tmp_path):
    header = "Subject,S01\nlabel,days"
    np.savetxt(tmp_path / "a.csv", np.c_[CODES, HEAT], "%g", ",", header=header, comments="")
    assert load(tmp_path / "a.csv").names == ("days",)


def test_a_column_with_negatives_in_brackets_is_named(tmp_path):
    (tmp_path / "a.csv").write_text("depth,curv\n1,(2.5)\n2,(0.3)\n3,1.5\n4,(1.1)\n")
    assert load(tmp_path / "a.csv").notes == (
        "'curv' has text among its numbers, and is copied unchanged",
    )


@pytest.mark.parametrize(("top", "bottom"), [(1, 0), (0, 2)])
def test_spare_empty_rows_are_named(tmp_path, top, bottom):
    rows = ["a,b", *["-,-"] * top, *(f"{value},{value}" for value in HEAT), *[","] * bottom]
    (tmp_path / "a.csv").write_text("\n".join(rows))
    with pytest.raises(ValueError, match=f"{top} at the top and {bottom} at the bottom are empty"):
        load(tmp_path / "a.csv").smooth(0, MESH)


@pytest.mark.parametrize(
    "fills", [[-9999], [-999.9], [1e20], [9.96921e36], [-3.4028235e38], [-32768], [-1e30, -9999]]
)
def test_fill_values_are_masked_with_a_warning_and_kept(tmp_path, fills):
    stored = np.full(42, 15, np.float32)
    stored[3:9] = np.resize(fills, 6)
    np.save(tmp_path / "a.npy", stored)
    with pytest.warns(UserWarning, match="places, which are masked.*--missing") as caught:
        load(tmp_path / "a.npy").smooth(0.1, MESH).save(tmp_path / "b.npy")
    np.testing.assert_allclose(np.load(tmp_path / "b.npy"), stored, rtol=1e-6)
    assert (load(tmp_path / "a.npy", missing=np.nan).values[:, 0] == stored).all()
    if len(fills) == 1:  # The number in the warning serves as the flag's value.
        named = float(str(caught[0].message).split(" holds ")[1].split()[0])
        assert np.isnan(load(tmp_path / "a.npy", missing=named).values).sum() == 6


def test_an_argument_with_a_fill_value_gets_a_warning(tmp_path):
    np.save(tmp_path / "a.npy", values := np.where(CODES, HEAT, -9999))
    with pytest.warns(UserWarning, match="-9999.0, which looks like a fill value"):
        sj.smooth(values, 0.1, space=MESH)
    load(tmp_path / "a.npy", missing=np.nan).smooth(0.1, MESH)


def test_large_measurements_are_not_masked(tmp_path):
    np.save(tmp_path / "a.npy", np.c_[2.5e25 * np.exp(HEAT), np.linspace(-9999, 0, 42)])
    assert not np.isnan(load(tmp_path / "a.npy").values).any()
    np.save(tmp_path / "source.npy", 1e20 * np.eye(42)[0])
    with pytest.warns(UserWarning, match=r"if they are no data, give --missing 1e\+20"):
        assert load(tmp_path / "source.npy").values[0] == 1e20
