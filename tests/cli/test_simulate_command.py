import json
import shutil
import signal
import time

import numpy as np
import pytest
import trimesh

from spherejax.walk import pieces
from spherejax.walk.checkpoint import Checkpoint

from support import ROOT, assert_refused, finished, python


def saved(folder):
    with np.load(folder / "walk.npz") as archive:
        return dict(archive)


def assert_identical(first, second):
    assert first.keys() == second.keys()
    for name in first:
        np.testing.assert_array_equal(first[name], second[name])


def test_a_walk_in_physical_units(command, tmp_path):
    flags = "--diffusivity", 2, "--time", 0.5, "--radius", 2, "--walkers", "5e4", "--steps", 4
    status, output, _ = command("simulate", *flags, "--out", tmp_path, "--json")
    cosine, arrays = json.loads(output)["final"]["cos_theta"], saved(tmp_path)
    assert status == 0 and abs(cosine["mean"] - np.exp(-0.5)) < 4 * cosine["stderr"]
    assert cosine["exact"] == pytest.approx(np.exp(-0.5))
    assert arrays["positions"][:, 2].mean() == pytest.approx(cosine["mean"], abs=1e-6)
    header = json.loads(str(arrays["header"]))
    assert (header["format"], header["version"]) == ("spherejax.walk", 1)
    assert header["settings"]["tau"] == 0.5 and header["settings"]["radius"] == 2
    assert sorted(path.name for path in tmp_path.iterdir()) == ["walk.npz", "walk.png"]


@pytest.mark.slow
def test_a_field_a_trap_and_a_wall(command, tmp_path):
    flags = "--field", "9,0,0", "--absorb", "2,0,0:0.5", "--reflect", "outside:1,0,1:1.2"
    status, output, _ = command(
        "simulate", *flags, "--steps", 40, "--walkers", 500, "--out", tmp_path
    )
    arrays = saved(tmp_path)
    hit = np.isfinite(arrays["hit_times"])
    assert status == 0 and "fraction not absorbed" in output and hit.mean() > 0.9
    np.testing.assert_allclose(arrays["positions"][hit, 0], np.cos(0.5), atol=1e-5)
    assert (arrays["positions"][~hit] @ [1, 0, 1] / 2**0.5 > np.cos(1.2) - 1e-6).all()


@pytest.mark.parametrize("space", ["a $\\mesh$.stl", "torus:2,1"])
@pytest.mark.slow
def test_the_density_on_a_surface_is_exported(space, command, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    trimesh.creation.icosphere(2).export("a $\\mesh$.stl")
    status, output, _ = command("simulate", "--space", space, "--walkers", 20_000, "--out", ".")
    assert status == 0 and ("merged" in output) == space.endswith("stl")
    surface = trimesh.load("density.ply", process=False)
    density = surface.metadata["_ply_raw"]["vertex"]["data"]["density"].ravel()
    masses = density[surface.faces].mean(1) * surface.area_faces
    assert masses.sum() == pytest.approx(1, abs=0.02) and surface.visual.kind == "vertex"
    centre = saved(tmp_path)["positions"].mean(0)
    np.testing.assert_allclose(masses @ surface.triangles_center, centre, atol=0.06)


# A process started in the background inherits an ignored SIGINT.
INTERRUPTIBLE = (
    "import runpy, signal; signal.signal(signal.SIGINT, signal.default_int_handler); "
    "runpy.run_module('spherejax')"
)
SMALL = "simulate", "--walkers", 32, "--steps", 4, "--every", 2, "--keep", "paths"


@pytest.fixture
def small_pieces(monkeypatch):
    monkeypatch.setattr(pieces, "_FEWEST_WALKERS", 16)
    monkeypatch.setattr(pieces, "_WORK", 3 * 16)


def test_interrupted_after_every_piece_it_ends_the_same(
    command, tmp_path, small_pieces, monkeypatch
):
    assert command(*SMALL, "--out", tmp_path / "whole")[0] == 0
    save = Checkpoint.save

    def save_and_stop(*arguments):
        save(*arguments)
        raise KeyboardInterrupt

    monkeypatch.setattr(Checkpoint, "save", save_and_stop)
    flags = *SMALL, "--out", tmp_path / "broken", "--checkpoint-seconds", 0
    assert [command(*flags)[0] for _ in range(9)] == [130] * 8 + [0]
    assert_identical(saved(tmp_path / "whole"), saved(tmp_path / "broken"))


def test_a_stored_checkpoint_resumes_and_bad_ones_are_refused(command, tmp_path, small_pieces):
    stored, checkpoint = ROOT / "tests/fixtures/checkpoint_v1.npz", tmp_path / "checkpoint.npz"
    shutil.copy(stored, checkpoint)
    assert_refused(command(*SMALL, "--seed", 1, "--out", tmp_path), "other settings", "seed was 0")
    status, _, errors = command(*SMALL, "--out", tmp_path)
    assert status == 0 and "Resuming" in errors and not checkpoint.exists()
    with np.load(ROOT / "tests/fixtures/walk_v1.npz") as expected:
        found = saved(tmp_path)
        for name in set(expected) - {"header"}:
            np.testing.assert_allclose(found[name], expected[name], atol=1e-5)
    for length in 0, 10, stored.stat().st_size - 30:
        checkpoint.write_bytes(stored.read_bytes()[:length])
        assert_refused(command(*SMALL, "--out", tmp_path), "truncated")


@pytest.mark.slow
@pytest.mark.parametrize("ending", [signal.SIGKILL, signal.SIGINT])
def test_killed_and_resumed_it_ends_the_same(ending, tmp_path):
    def start(folder):
        flags = "--walkers", 5000, "--steps", 200_000, "--checkpoint-seconds", 0, "--out", folder
        return python("-c", INTERRUPTIBLE, "--cache", tmp_path / "cache", "simulate", *flags)

    finished(start(tmp_path / "whole"))
    process, checkpoint = start(tmp_path / "broken"), tmp_path / "broken" / "checkpoint.npz"
    while process.poll() is None and not checkpoint.exists():
        time.sleep(0.01)
    process.send_signal(ending)
    assert "Traceback" not in process.communicate()[1]
    assert process.returncode != 0 and checkpoint.exists()
    finished(start(tmp_path / "broken"))
    assert_identical(saved(tmp_path / "whole"), saved(tmp_path / "broken"))


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--tau -1", "--tau"),
        ("--tau nan", "got nan"),
        ("--steps 0", "--steps"),
        ("--tau 1 --time 2", "either --tau"),
        ("--start 0,0,0", "no nearest point"),
        ("--start 1,2", "3 numbers"),
        ("--absorb 0,0,1:30", "radians"),
        ("--absorb 0,0,1", "centre and an angle"),
        ("--space cube", "or a mesh file"),
        ("--space torus --propagator exact", "no closed-form kernel"),
        ("--propagator best", "must be one of"),
        ("--keep paths --walkers 1e10 --steps 100", "memory"),
    ],
)
def test_bad_flags(flags, words, command, tmp_path):
    assert_refused(command("simulate", *flags.split(), "--out", tmp_path), words)


def test_an_input_is_never_replaced(command, tmp_path):
    trimesh.creation.box().export(tmp_path / "density.ply")
    assert_refused(
        command("simulate", "--space", tmp_path / "density.ply", "--out", tmp_path), "an input"
    )
