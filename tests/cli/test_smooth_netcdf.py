"""`spherejax smooth` on netCDF files, which the tests write and read without xarray."""

import pickle
import sys

import netCDF4
import numpy as np
import pytest

import spherejax as sj
from spherejax.fields import on_grid

from grid_samples import CENTRES, DECAY, EAST, TAU, harmonic
from support import assert_refused

pytestmark = pytest.mark.usefixtures("mostly_unoptimised")
WAVE, MAP = harmonic(CENTRES[::-1]).values, ("a", "b")


def add(file, name, dims, values, **attributes):
    values = np.asarray(values)
    for dim, size in zip(dims, values.shape, strict=True):
        if dim not in file.dimensions:
            file.createDimension(dim, None if dim == "time" else size)
    fill = attributes.pop("_FillValue", None)
    variable = file.createVariable(name, values.dtype, dims, fill_value=fill)
    variable[...] = values
    variable.setncatts(attributes)


def new_file(path, kind="NETCDF4", lat=CENTRES[::-1]):
    file = netCDF4.Dataset(path, "w", format=kind)
    add(file, "a", ("a",), lat, units="degrees_north")
    add(file, "b", ("b",), EAST, units="degrees_east")
    return file


@pytest.fixture
def path(tmp_path):
    return tmp_path / "in.nc"


@pytest.fixture
def run(command, path):
    return lambda *flags: command("smooth", path, "--tau", TAU, "--out", path.parent, *flags)


def result(path):
    return netCDF4.Dataset(path.with_name("in_smooth.nc"))


@pytest.mark.parametrize(
    "kind", ["NETCDF3_CLASSIC", "NETCDF3_64BIT_OFFSET", "NETCDF4_CLASSIC", "NETCDF4"]
)
def test_a_file_is_written_back_around_its_smoothed_maps(run, path, kind, monkeypatch):
    monkeypatch.setattr(on_grid, "_VALUES_AT_ONCE", 2 * WAVE.size)
    waves = np.stack([WAVE.T, -2 * WAVE.T])
    with new_file(path, kind) as file:
        file.setncatts({"title": "Température", "history": "made"})
        add(file, "time", ("time",), [0.0, 1.0], units="months since 0-1-1", calendar="360_day")
        add(file, "a_bnds", ("a", "two"), np.zeros((18, 2)))
        add(file, "source", ("two", "letters"), np.array([list("abc"), list("def")], "S1"))
        add(file, "t", ("time", "b", "a"), waves, units="°C", actual_range=[-2.0, 2.0])
        add(file, "u", MAP, WAVE.astype("f4"))
    assert run()[::2] == (0, "")
    with netCDF4.Dataset(path) as before, result(path) as after:
        assert (after.data_model, after.title) == (kind, "Température")
        assert (
            after.history.startswith("made\nspherejax") and after.dimensions["time"].isunlimited()
        )
        for name in "a", "b", "time", "a_bnds", "source":
            assert vars(after[name]) == vars(before[name])
            np.testing.assert_array_equal(after[name][:], before[name][:], strict=True)
        assert vars(after["t"]) == {"units": "°C"} and after["u"].dtype == "f4"
        np.testing.assert_allclose(after["t"][:], waves * DECAY, atol=1e-8)
        np.testing.assert_allclose(after["u"][:], WAVE * DECAY, atol=1e-7)


def test_packing_does_not_round_the_result(run, path):
    packed = np.zeros(WAVE.shape, "i2")
    packed[9, 9] = 1
    with new_file(path) as file:
        add(
            file, "t", MAP, packed, scale_factor=0.5, add_offset=280.0, valid_range=np.int16([0, 9])
        )
    assert run()[::2] == (0, "")
    with result(path) as after:
        assert vars(after["t"]) == {}
        expected = 280 + 0.5 * np.asarray(sj.smooth(packed, TAU), float)
        np.testing.assert_allclose(after["t"][:], expected, atol=1e-7, rtol=0)


PACKED = {"scale_factor": 0.5, "add_offset": 10.0}


@pytest.mark.parametrize(
    ("dtype", "good", "bad", "attributes"),
    [
        ("f4", 15, -5, {"_FillValue": -5}),
        ("f4", 15, -5, {"missing_value": np.float32(-5), "_FillValue": 1e20}),
        ("f4", 15, -5, {"missing_value": np.float32([-4, -5])}),
        ("f4", 15, -99.9, {"missing_value": -99.9}),
        ("f4", 15, netCDF4.default_fillvals["f4"], {}),
        ("f4", 15, -5, {"missing_value": "-5"}),
        ("f4", 15, -9999, {}),
        ("f8", 15, 41, {"valid_max": 40.0}),
        ("i2", 15, -1, {"_FillValue": -1}),
        ("i2", 10, -32767, PACKED),
        ("i2", 10, 32766, PACKED | {"missing_value": np.int16(32766)}),
        ("i2", 10, 13, PACKED | {"valid_range": np.int16([0, 12])}),
        ("i2", 10, 13, PACKED | {"valid_range": np.float32([14, 16])}),
        ("i2", -30, -31, {"scale_factor": -0.5, "valid_min": np.int16(-30)}),
        ("i1", -106, -1, {"scale_factor": 0.1, "_Unsigned": "true", "valid_max": np.int8(-6)}),
    ],
)
def test_values_that_are_not_data_stay_masked(run, path, dtype, good, bad, attributes):
    values = np.full(WAVE.shape, good, dtype)
    values[2, 3:7] = bad
    with new_file(path) as file:
        add(file, "t", MAP, values, **attributes)
    assert run()[0] == 0
    with result(path) as after:
        np.testing.assert_array_equal(after["t"][:].mask, values != values[0, 0])
        np.testing.assert_allclose(after["t"][:].compressed(), 15)


def test_labels_and_areas_are_copied_and_a_flag_chooses(run, path):
    classes = (WAVE > 0).astype("i1")
    with new_file(path) as file:
        add(file, "t", MAP, WAVE, cell_measures="area: area")
        add(file, "u", MAP, WAVE)
        add(file, "area", MAP, WAVE)
        add(file, "land", MAP, classes)
        add(file, "quality", MAP, classes, flag_values=np.int8([0, 1]))
    status, output, errors = run()
    assert status == 0 and "t, u\n" in output and "'area', 'land', 'quality'" in errors
    with result(path) as after:
        assert (after["area"][:] == WAVE).all() and (after["land"][:] == classes).all()
    assert run("--variable", "land")[::2] == (0, "")
    with result(path) as after:
        assert set(after.variables) == {"a", "b", "land"} and 0 < after["land"][9, 9] < 1
    assert_refused(run("--variable", "quality"), "labels")
    assert_refused(run("--variable", "v"), "'v'", "'t', 'u'")


def test_labels_are_known_by_their_name_too(run, path):
    codes = np.round(3 * WAVE + 3)
    with new_file(path) as file:
        add(file, "region", MAP, codes)
    assert_refused(run(), "labels", "--variable")
    with netCDF4.Dataset(path, "a") as file:
        add(file, "u", MAP, WAVE, standard_name="eastward_wind")
    status, _, errors = run()
    assert status == 0 and "copied 'region'" in errors and "component of a vector" in errors
    with result(path) as after:
        assert (after["region"][:] == codes).all()


def test_an_ocean_grid_keeps_its_rows(run, path):
    with new_file(path, lat=CENTRES[:-3]) as file:
        add(file, "t", MAP, np.full((15, 36), 15.0))
    status, output, errors = run()
    assert (status, errors) == (0, "") and "60.34 degrees, or 6.03 rows" in output
    with result(path) as after:
        np.testing.assert_allclose(after["t"][:].filled(), np.full((15, 36), 15))


def test_what_cannot_be_copied_is_named(run, path):
    with new_file(path) as file:
        add(file, "t", MAP, WAVE)
        file.createGroup("notes")
        file.createVariable("pair", file.createCompoundType(np.dtype("f4,i4"), "two"), ("a",))
    status, _, errors = run()
    assert status == 0 and "left out 'notes', 'pair'" in errors


def test_staggered_grids_need_the_flag(run, path):
    with new_file(path) as file:
        add(file, "t", MAP, WAVE)
        add(file, "slon", ("slon",), EAST + 5, units="degrees_east")
        add(file, "u", ("a", "slon"), WAVE)
    assert_refused(run(), "different grids", "--variable")
    assert run("--variable", "u")[0] == 0


def test_gaussian_latitudes_that_no_variable_lists(run, path):
    lat = np.degrees(np.arcsin(np.polynomial.legendre.leggauss(18)[0]))
    with netCDF4.Dataset(path, "w") as file:
        add(file, "latitude", ("j",), lat.astype("f4"))
        add(file, "longitude", ("i",), EAST)
        add(file, "t", ("j", "i"), harmonic(lat))
    assert "Gaussian latitudes" in run()[1]
    with result(path) as after:
        np.testing.assert_allclose(after["t"][:], harmonic(lat) * DECAY, atol=1e-8)


def test_a_loaded_file_no_longer_needs_its_source(path):
    with new_file(path) as file:
        add(file, "t", MAP, WAVE)
    stored = pickle.dumps(sj.fields.Image.load(path))
    path.unlink()
    pickle.loads(stored).save(path.with_name("in_smooth.nc"))
    with result(path) as after:
        assert (after["t"][:] == WAVE).all()


def test_other_grids_are_named(run, path):
    with new_file(path, lat=CENTRES / 5) as file:
        add(file, "t", MAP, WAVE)
    assert_refused(run(), "'t' in", "regional")
    with netCDF4.Dataset(path, "w") as file:
        add(file, "t", ("time", "cell"), np.ones((96, 192)))
    assert_refused(run(), "HEALPix", "nside 4")
    with netCDF4.Dataset(path, "w") as file:
        add(file, "t", ("cell",), np.ones(50), grid_mapping="crs")
    assert_refused(run(), "no coordinates", "degrees_north")
    with netCDF4.Dataset(path, "a") as file:
        add(file, "crs", (), 0, grid_mapping_name="healpix")
    assert_refused(run(), "HEALPix")
    with netCDF4.Dataset(path, "w") as file:
        add(file.createGroup("Grid"), "t", MAP, WAVE)
    assert_refused(run(), "groups")


@pytest.mark.parametrize("kind", ["NETCDF3_CLASSIC", "NETCDF3_64BIT_DATA", "NETCDF4"])
def test_a_file_that_is_cut_short_is_refused(run, path, kind):
    with new_file(path, kind) as file:
        add(file, "t", MAP, WAVE, units="K")
    path.write_bytes(path.read_bytes()[:-8])
    assert_refused(run(), "in.nc", "damaged" if kind == "NETCDF4" else "cut short")


@pytest.mark.parametrize("dims", [("long", "a", "b"), ("long",), ("long", "a")])
@pytest.mark.parametrize("name", ["t", "long", "lat"])
def test_a_small_file_that_holds_a_huge_variable_is_refused(run, path, name, dims):
    with new_file(path) as file:
        add(file, "u", MAP, WAVE)
        file.createDimension("long", 2**31)
        file.createVariable(name, "f4", dims, zlib=True)
    assert_refused(run(), "limit")


def test_a_missing_extra_is_named(run, path, monkeypatch):
    new_file(path).close()
    monkeypatch.setitem(sys.modules, "xarray", None)
    assert_refused(run(), '".[netcdf]"')
