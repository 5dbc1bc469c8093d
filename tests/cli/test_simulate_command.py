import errno
import json
import shutil
import signal
import time
from pathlib import Path

import numpy as np
import pytest
import trimesh

import spherejax as sj
from spherejax.walk.execution.checkpoint import Checkpointer

from support import FIXTURES, assert_refused, finished, python

pytestmark = pytest.mark.usefixtures("mostly_unoptimised")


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
    assert (header["format"], header["version"]) == ("spherejax.walk", 2)
    assert header["settings"]["tau"] == 0.5 and header["settings"]["radius"] == 2
    np.testing.assert_allclose(arrays["physical_times"], np.linspace(0, 0.5, 5))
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
    "from spherejax.walk.execution import sizes; sizes._WORK = 2**23; "
    "import runpy, signal; signal.signal(signal.SIGINT, signal.default_int_handler); "
    "runpy.run_module('spherejax')"
)
SMALL_BUT_FOR_STEPS = "simulate", "--walkers", 32, "--every", 2, "--keep", "paths"
SMALL = *SMALL_BUT_FOR_STEPS, "--steps", 4


def test_interrupted_after_every_chunk_it_ends_the_same(
    command, tmp_path, small_chunks, monkeypatch
):
    assert command(*SMALL, "--out", tmp_path / "whole")[0] == 0
    save = Checkpointer.save

    def save_and_stop(*arguments):
        save(*arguments)
        raise KeyboardInterrupt

    monkeypatch.setattr(Checkpointer, "save", save_and_stop)
    flags = *SMALL, "--out", tmp_path / "broken", "--checkpoint-seconds", 0
    assert [command(*flags)[0] for _ in range(9)] == [130] * 8 + [0]
    assert_identical(saved(tmp_path / "whole"), saved(tmp_path / "broken"))


def test_a_stored_checkpoint_resumes_and_bad_ones_are_refused(command, tmp_path, small_chunks):
    stored, checkpoint = FIXTURES / "checkpoint_v1.npz", tmp_path / "checkpoint.npz"
    shutil.copy(stored, checkpoint)
    assert_refused(
        command(*SMALL, "--seed", 1, "--out", tmp_path), "other settings", "--seed was 0"
    )
    status, _, errors = command(*SMALL, "--out", tmp_path)
    assert status == 0 and "Resuming" in errors and not checkpoint.exists()
    with np.load(FIXTURES / "walk_v1.npz") as expected:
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
        flags = "--walkers", 5000, "--steps", 20_000, "--checkpoint-seconds", 0, "--out", folder
        return python("-c", INTERRUPTIBLE, "simulate", *flags)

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
        ("--steps 4 --every 3", "--every must divide --steps"),
        ("--tolerance 0", "--tolerance must be"),
        ("--reflect 0,0,1:1", "--start holds"),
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
        ("--keep paths --walkers 1e10 --steps 100", "--keep paths needs"),
    ],
)
def test_bad_flags(flags, words, command, tmp_path):
    assert_refused(command("simulate", *flags.split(), "--out", tmp_path), words)


def test_an_input_is_never_replaced(command, tmp_path):
    trimesh.creation.box().export(tmp_path / "density.ply")
    assert_refused(
        command("simulate", "--space", tmp_path / "density.ply", "--out", tmp_path), "an input"
    )


@pytest.mark.slow
def test_a_stored_checkpoint_with_a_mesh_a_field_and_a_trap_resumes(command, tmp_path):
    shutil.copy(FIXTURES / "checkpoint_mesh_v1.npz", tmp_path / "checkpoint.npz")
    flags = "--walkers 32 --steps 40 --every 20 --tau 0.4 --absorb boundary --field 1,0,0"
    mesh = "--space", FIXTURES / "pyramid.obj", "--start", "0.1,0.1,0.8"
    status, _, errors = command("simulate", *flags.split(), *mesh, "--out", tmp_path)
    assert status == 0 and "Resuming" in errors
    found, expected = sj.Run.load(tmp_path / "walk.npz"), sj.Run.load(FIXTURES / "walk_mesh_v1.npz")
    assert found.settings == expected.settings
    # The first 16 walkers had finished, and the others had 10 steps to go.
    np.testing.assert_array_equal(found.positions[:16], expected.positions[:16])
    np.testing.assert_allclose(found.hit_times, expected.hit_times, rtol=1e-3)
    # The stored walk put the absorbed beside the end of their step, not where they touched.
    alive = np.isinf(expected.hit_times)
    np.testing.assert_allclose(found.positions[alive], expected.positions[alive], atol=1e-4)
    np.testing.assert_allclose(found.mean["alive"], expected.mean["alive"], atol=1e-6)
    np.testing.assert_allclose(found.mean["position"][-1], found.positions.mean(0), atol=1e-5)


@pytest.mark.slow
def test_a_stored_checkpoint_on_an_implicit_surface_resumes(command, tmp_path):
    shutil.copy(FIXTURES / "checkpoint_torus_v1.npz", tmp_path / "checkpoint.npz")
    flags = "--space torus --walkers 16 --steps 4 --tau 0.1 --tolerance inf"
    status, _, errors = command("simulate", *flags.split(), "--out", tmp_path)
    found, expected = map(sj.Run.load, (tmp_path / "walk.npz", FIXTURES / "walk_torus_v1.npz"))
    assert status == 0 and "Resuming" in errors
    np.testing.assert_allclose(found.positions, expected.positions, atol=1e-3)


@pytest.mark.slow
def test_the_cache_flag_keeps_compiled_code(tmp_path):
    np.save(tmp_path / "map.npy", np.ones((2, 4)))
    flags = "smooth", tmp_path / "map.npy", "--tau", 1, "--out", tmp_path
    finished(python("-m", "spherejax", "--cache", tmp_path / "cache", *flags))
    assert any((tmp_path / "cache").iterdir())


@pytest.mark.slow
def test_steps_are_chosen_where_sixteen_are_too_few(command, tmp_path):
    flags = "simulate", "--field", "0,0,100", "--walkers", 20_000, "--out", tmp_path
    _, output, errors = command(*flags, "--json")
    document = json.loads(output)
    cosine, steps = document["final"]["cos_theta"], document["settings"]["steps"]
    assert abs(cosine["mean"] - 0.99) < 4 * cosine["stderr"] and f"Chose {steps} steps" in errors
    errors = command(*flags, "--steps", 16)[2]
    assert "warning" in errors and f"use --steps {steps} or more" in errors and "--field" in errors
    assert "n_steps" not in errors


def test_a_result_of_other_settings_is_moved_aside(command, tmp_path):
    for seed, moved in (0, ""), (0, ""), (1, "earlier-1"), (2, "earlier-2"):
        status, _, errors = command(*SMALL, "--seed", seed, "--out", tmp_path)
        assert status == 0 and moved in errors and ("Moved" in errors) == bool(moved)
    for seed, folder in enumerate(["earlier-1", "earlier-2", "."]):
        assert sj.Run.load(tmp_path / folder / "walk.npz").settings["seed"] == seed
        assert (tmp_path / folder / "walk.png").exists()


def test_a_failed_write_names_its_file_and_keeps_the_walk(command, tmp_path, monkeypatch):
    def full_disk(self, target):
        if target.name == "walk.npz":
            raise OSError(errno.ENOSPC, "No space left on device")
        return rename(self, target)

    rename, flags = Path.replace, (*SMALL_BUT_FOR_STEPS, "--out", tmp_path)
    with monkeypatch.context() as broken:
        broken.setattr(Path, "replace", full_disk)
        assert_refused(command(*flags, "--steps", 4), "walk.npz: No space", "checkpoint.npz")
    status, output, errors = command(*flags)  # which takes its steps from the checkpoint
    assert status == 0 and "4 exact steps" in output and "Chose" not in errors


@pytest.mark.slow
def test_uniform_starts_keep_out_of_a_wall_and_figures_show_survivors_in_units(command, tmp_path):
    flags = "--start", "uniform", "--reflect", "0,0,1:1", "--absorb", "0,0,-1:1", "--keep", "paths"
    units = "--diffusivity", 2, "--time", 3, "--radius", 4
    status, output, _ = command("simulate", *flags, *units, "--walkers", 2000, "--out", tmp_path)
    run = sj.Run.load(tmp_path / "walk.npz")
    assert (
        status == 0 and "t = 3 (τ = 0.75)" in output and run.paths[..., 2].max() < np.cos(1) + 1e-6
    )
    np.testing.assert_allclose(run.extras["physical_hit_times"], 4 * run.hit_times)
    end, *_, last = sj.plot.walk(run, path=tmp_path / "again.png").axes
    heights, lengths, _ = end.patches[0].get_data()
    travelled = 4 * sj.Sphere().distance(run.paths[0], run.positions)[np.isinf(run.hit_times)]
    assert heights * np.diff(lengths) @ (lengths[1:] + lengths[:-1]) / 2 == pytest.approx(
        float(travelled.mean()), abs=0.01
    )
    assert last.lines[0].get_xdata()[-1] == 3


@pytest.mark.slow
@pytest.mark.usefixtures("unoptimised")
def test_decay_is_per_unit_time(command, tmp_path):
    flags = "--diffusivity", 2, "--time", 0.25, "--radius", 3, "--walkers", "5e4", "--steps", 4
    status, output, _ = command("simulate", *flags, "--decay", 3, "--out", tmp_path, "--json")
    alive, arrays = json.loads(output)["final"]["alive"], saved(tmp_path)
    assert status == 0 and abs(alive["mean"] - np.exp(-0.75)) < 4 * alive["stderr"]
    assert np.isinf(arrays["physical_hit_times"]).mean() == pytest.approx(alive["mean"])
    assert_refused(command("simulate", "--decay", -1, "--out", tmp_path), "--decay must be")
