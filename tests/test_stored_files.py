"""Files and pickles as each release wrote them. Never regenerate these fixtures: add new ones."""

import json
import pickle

import jax
import numpy as np
import pytest
import trimesh

import spherejax as sj

import track_samples
from support import FIXTURES, RELEASE_2, ROOT, UNCHECKED, finished, python

pytestmark = pytest.mark.usefixtures("mostly_unoptimised")
PICKLES = pickle.loads((FIXTURES / "objects_v1.pickle").read_bytes())
PICKLES_2 = pickle.loads((RELEASE_2 / "objects.pickle").read_bytes())


def stored(name, pickles=PICKLES):
    return pickle.loads(pickles[name])


def document(name):
    return json.loads((FIXTURES / f"{name}_v1.json").read_text())


def test_every_format_in_the_manual_has_a_stored_file():
    for line in (ROOT / "docs" / "formats.md").read_text().splitlines():
        if line.startswith("| `spherejax."):
            assert list(FIXTURES.glob(f"{line.split('`')[1].removeprefix('spherejax.')}_v1.*")), (
                line
            )


@pytest.mark.parametrize(
    ("release", "name"), [(1, name) for name in PICKLES] + [(2, name) for name in PICKLES_2]
)
def test_a_pickle_loads_and_can_be_pickled_again(release, name):
    item = pickle.loads(pickle.dumps(stored(name, PICKLES if release == 1 else PICKLES_2)))
    public = sj, sj.fit, sj.tracks, sj.applications, sj.fields
    kinds = [getattr(module, name) for module in public if name in module.__all__]
    assert all(type(item) is kind for kind in kinds) and repr(item)


def test_a_pickle_loads_in_a_process_that_has_imported_nothing():
    code = "import pickle, sys; print(pickle.loads(bytes.fromhex(sys.argv[1])).unit)"
    assert "length" in finished(python("-c", code, PICKLES["Estimate"].hex()))


def test_pickled_spaces_regions_and_propagators_work():
    assert [stored(n) for n in ("Sphere", "Hyperbolic")] == [sj.Sphere(3), sj.Hyperbolic(4)]
    assert stored("ImplicitSurface").gaussian_curvature([0, 0, 2]) == pytest.approx(0.25)
    assert stored("torus").f(np.float32([2, 0, 1])) == 0
    mesh = stored("Mesh")
    assert mesh.n_open_edges == len(mesh.boundary.segments) == 4
    assert np.ptp(sj.smooth(mesh.vertices[:, 0], 100, space=mesh)) < 1e-4
    x0 = np.float32([[0, 0, 1], [0, 0, -1], [0, 0.96, 0.28]])
    run = sj.simulate(jax.random.key(0), x0, 1e-4, 1, absorb=stored("regions"), **UNCHECKED)
    assert np.asarray(run.hit_times).tolist() == [np.inf, 0, 0]
    assert stored("own HeatKernel").propagator(2.0, 0.5, None) == -4
    fit, own = stored("Fit"), stored("own Fit")
    assert (fit.family, own.family, list(fit.errors)) == ("exponent", None, ["KL"])
    assert own.propagator(1.0, 0.5, None) == pytest.approx(-1 / own.params["width"])
    assert sj.applications.tracks.read in stored("functions")


@pytest.mark.slow
def test_pickled_regions_and_observers_of_the_second_release_work():
    x0 = np.float32([[0, 0, 1], [0, 0, -1], [0, 0.96, 0.28]])
    options = {"absorb": stored("regions", PICKLES_2), "observe": stored("legendre", PICKLES_2)}
    run = sj.simulate(jax.random.key(0), x0, 1e-4, 1, **options, **UNCHECKED)
    assert np.asarray(run.hit_region).tolist() == [-1, 0, 0]
    np.testing.assert_allclose(run.mean, 1, atol=1e-3)
    assert sj.first_passage in stored("functions", PICKLES_2)


@pytest.mark.parametrize(
    ("name", "suffix"),
    [
        ("Image", "npy"),
        ("png Image", "png"),
        ("tiff Image", "tif"),
        ("VertexValues", "npy"),
        ("csv VertexValues", "csv"),
        ("gifti VertexValues", "func.gii"),
    ],
)
def test_pickled_fields_are_saved_in_their_own_format(name, suffix, tmp_path):
    field = stored(name, PICKLES_2)
    field.save(tmp_path / f"copy.{suffix}")
    np.testing.assert_array_equal(
        type(field).load(tmp_path / f"copy.{suffix}").values, field.values
    )


def test_a_pickled_structure_of_a_run_loads():
    structure = pickle.loads((RELEASE_2 / "run_structure.pickle").read_bytes())
    assert structure.unflatten(range(structure.num_leaves)).settings["steps"] == 2


def test_a_density_of_version_2_opens_and_is_written_as_it_was(tmp_path):
    density = stored("SurfaceDensity", PICKLES_2)
    values = sj.fields.VertexValues.load(RELEASE_2 / "density.ply").values
    np.testing.assert_allclose(values[:, 0], density.values, rtol=1e-6)
    for name in "density.ply", "density.vtk":
        density.save(tmp_path / name)
        assert (tmp_path / name).read_bytes() == (RELEASE_2 / name).read_bytes()


def test_pickled_results_can_be_saved_and_drawn(tmp_path):
    run = stored("Run")
    run.save(tmp_path / "walk.npz")
    jax.tree.map(np.testing.assert_array_equal, sj.Run.load(tmp_path / "walk.npz"), run)
    stored("Estimate").save(tmp_path / "tracks.json")
    sj.fit.save(tmp_path / "fit.json", stored("Fit"))
    for draw, name in (sj.plot.walk, "Run"), (sj.plot.tracks, "Estimate"), (sj.plot.curve, "Curve"):
        assert draw(stored(name), path=tmp_path / "figure.png").axes


@pytest.mark.parametrize("name", ["walk_v1.npz", "walk_mesh_v1.npz"])
def test_a_walk_opens_whole(name, tmp_path):
    sj.Run.load(FIXTURES / name).save(tmp_path / name)
    with np.load(FIXTURES / name) as old, np.load(tmp_path / name) as new:
        assert set(old) == set(new)
        for entry in set(old) - {"header"}:
            np.testing.assert_array_equal(new[entry], old[entry], strict=True)
        settings = json.loads(str(old["header"]))["settings"]
        run = sj.Run.load(FIXTURES / name)
        assert run.settings == sj.Run.load(tmp_path / name).settings == settings
        assert all((run.stderr[key] == old[f"stderr_{key}"]).all() for key in run.mean)


def test_a_passage_opens_whole():
    hits = sj.Hits.load(FIXTURES / "passage_v1.npz")
    assert hits.mean == pytest.approx(hits.times.mean()) and hits.settings["walkers"] == 20
    assert hits.shares[1] == pytest.approx((hits.positions[:, 2] < 0).mean())
    assert hits.missing == dict.fromkeys(["timed_out", "escaped", "cut_off", "gave_up"], 0)


def test_a_fit_opens_whole(tmp_path):
    sj.fit.save(tmp_path / "fit.json", sj.fit.load(FIXTURES / "fit_normalization_v1.json"))
    written = json.loads((tmp_path / "fit.json").read_text())
    assert written | {"spherejax": "0.1.0"} == document("fit_normalization")


@pytest.mark.optimised
def test_tracks_and_densities_are_written_as_they_were(tmp_path):
    (tmp_path / "t.csv").write_text(track_samples.as_text(track_samples.animal_rows()), "utf-8")
    sj.tracks.estimate(sj.tracks.read(tmp_path / "t.csv")).save(tmp_path / "tracks.json")
    new, old = json.loads((tmp_path / "tracks.json").read_text()), document("tracks")
    assert jax.tree.structure(new) == jax.tree.structure(old)
    assert new["diffusivity"] == pytest.approx(old["diffusivity"], rel=1e-6)

    run, mesh = sj.Run.load(FIXTURES / "walk_mesh_v1.npz"), sj.Mesh.load(FIXTURES / "pyramid.obj")
    located = {"faces": run.faces, "barycentric": run.barycentric}
    sj.fields.SurfaceDensity.of(run.positions, mesh, **located).save(tmp_path / "density.ply")
    new, old = (
        trimesh.load(path, process=False).metadata["_ply_raw"]["vertex"]["data"]
        for path in (tmp_path / "density.ply", FIXTURES / "density_v1.ply")
    )
    np.testing.assert_allclose(new["density"], old["density"], rtol=1e-6)
    assert new.dtype.descr[:-1] == old.dtype.descr and (new["quality"] == new["density"]).all()


def test_a_density_opens_whole():
    stored = sj.fields.VertexValues.load(FIXTURES / "density_v1.ply")
    mesh = sj.Mesh.load(FIXTURES / "density_v1.ply")
    assert stored.names == ("density",)
    assert stored.values[mesh.faces, 0].mean(1) @ mesh.face_areas == pytest.approx(1, abs=0.05)


@pytest.mark.slow
def test_an_experiment_is_recorded_as_it_was(tmp_path):
    script = ROOT / "experiments" / "photobleaching.py"
    finished(python(script, "--walkers", 100, "--steps", 2, "--out", tmp_path, devices=1))
    new, old = json.loads((tmp_path / "photobleaching.json").read_text()), document("experiment")
    assert jax.tree.structure(new) == jax.tree.structure(old)
    for found, expected in zip(*(jax.tree.leaves(d["results"]) for d in (new, old)), strict=True):
        assert found == pytest.approx(expected, abs=1e-5)
