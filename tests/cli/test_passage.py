import json

import numpy as np
import pytest

import spherejax as sj

from axial import fates
from support import FIXTURES, assert_refused

pytestmark = pytest.mark.usefixtures("mostly_unoptimised")
CELL = "--diffusivity", 0.1, "--radius", 5


def test_physical_units_go_in_and_come_back(command, tmp_path):
    flags = "--absorb", "0,0,-1:0.3", "--walkers", 4000, "--out", tmp_path, "--json"
    status, output, _ = command("passage", *CELL, *flags)
    result, hits = json.loads(output), sj.Hits.load(tmp_path / "passage.npz")
    exact = sj.applications.mean_search_time(diffusivity=0.1, radius=5, angle=0.3)
    assert status == 0 and abs(result["mean"] - exact) < 3.5 * result["stderr"] < 0.1 * exact
    assert hits.extras["physical_times"].mean() == pytest.approx(result["mean"], rel=1e-5)
    assert {path.name for path in tmp_path.iterdir()} == {"passage.npz", "passage.png"}


def test_targets_from_a_table_are_named_and_a_time_limit_is_told(command, tmp_path):
    table = tmp_path / "receptors.csv"
    table.write_text("name,lon,lat,radius_um,dye\n$\\nosuch$,0,0,1,a\nfar,0,-90,1,b\n")
    flags = "--targets", table, "--time", 100, "--walkers", 4000, "--out", tmp_path
    status, output, errors = command("passage", *CELL, *flags)
    hits = sj.Hits.load(tmp_path / "passage.npz")
    assert status == 0 and "Mean time of those that arrived" in output and "$\\nosuch$" in output
    assert f"{hits.missing['timed_out']:,} did not: timed out" in output and "did not" in errors
    assert "Start: 0,0,1 (see --start)" in output
    assert hits.shares[0] > 0.7 and 0.79 < hits.times[hits.region >= 0].max() <= 0.8
    assert "used: lon, lat, radius_um, name. Ignored: dye." in output and "--radius in µm" in output
    columns = json.loads(command("passage", *CELL, *flags, "--json")[1])["target_columns"]
    assert columns["used"]["radius"] == "radius_um" and columns["ignored"] == ["dye"]


@pytest.mark.slow
def test_the_boundary_of_a_mesh(command, tmp_path):
    flags = "--space", FIXTURES / "pyramid.obj", "--absorb", "boundary", "--start", "uniform"
    assert command("passage", *flags, "--walkers", 1000, "--out", tmp_path)[0] == 0
    heights = sj.Hits.load(tmp_path / "passage.npz").positions[:, 2]
    np.testing.assert_allclose(heights, 0, atol=1e-4)


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ([], "--targets"),
        (["--absorb", "0,0,1:1e-6"], "--float64"),
        (["--absorb", "0,0,-1:1", "--time", 1], "--diffusivity"),
        (["--absorb", "0,0,-1:1", "--rate", 1, "--reactivity", 1], "either"),
        (["--targets", "missing.csv"], "missing.csv"),
    ],
)
def test_bad_flags(command, tmp_path, flags, words):
    assert_refused(command("passage", *flags, "--out", tmp_path), words)


@pytest.mark.slow
@pytest.mark.usefixtures("unoptimised")
def test_decayed_walkers_are_counted_without_a_warning(command, tmp_path):
    flags = "--absorb", "0,0,-1:1.5707963", "--diffusivity", 2, "--decay", 1, "--walkers", "1e4"
    status, output, errors = command("passage", *flags, "--out", tmp_path, "--json")
    share = fates(0, 1e3, lambda z: 0.25, end=np.pi / 2, rate=np.inf)["removed"]
    assert status == 0 and "warning" not in errors
    assert abs(json.loads(output)["missing"]["decayed"] / 1e4 - share) < 4 * 0.0045
