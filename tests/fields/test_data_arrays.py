"""`sj.smooth` on the grids that an `xarray.DataArray`'s coordinates describe."""

import re

import jax
import numpy as np
import pytest
import xarray as xr

import spherejax as sj

from grid_samples import CENTRES, DECAY, EAST, TAU, harmonic

pytestmark = pytest.mark.usefixtures("mostly_unoptimised")


def assert_decays(array, atol=1e-8):
    result = sj.smooth(array, TAU)
    assert (result.name, result.dims, result.dtype) == (array.name, array.dims, array.dtype)
    xr.testing.assert_allclose(result, array * DECAY, atol=atol)


@pytest.mark.parametrize(
    ("lat", "lon"),
    [
        (CENTRES[::-1], EAST - 175),
        (CENTRES, EAST[::-1]),
        (np.roll(CENTRES, 5), np.roll(EAST - 180, 7)),
        (CENTRES, np.arange(-180, 181, 10)),
        (CENTRES, np.arange(180, 541, 10) % 360),
        (np.arange(-90, 91, 10), EAST + 20),
    ],
)
def test_any_order_of_the_coordinates(lat, lon):
    assert_decays(harmonic(lat, lon))
    assert_decays(harmonic(lat, lon).T)


def test_further_axes_in_any_place():
    factors = xr.DataArray([[1, 2, 3], [-4, 5, 6]], dims=("time", "level"))
    array = (harmonic() * factors).transpose("level", "lon", "time", "lat")
    assert_decays(array.astype("f4"), 1e-6)


@pytest.mark.parametrize(
    ("north", "east"),
    [
        ({"units": "degrees_north"}, {"units": "degreeE"}),
        ({"standard_name": "latitude"}, {"standard_name": "longitude"}),
        ({"axis": "Y", "units": "degrees"}, {"axis": "X", "units": "degrees"}),
    ],
)
def test_attributes_identify_the_coordinates(north, east):
    coords = {"b": ("b", EAST, east), "a": ("a", CENTRES, north)}
    assert_decays(xr.DataArray(harmonic().values.T, coords, ("b", "a")))


def test_coordinates_in_radians_from_meshgrid_or_named_y_and_x():
    lon, lat = (
        (("j", "i"), a, {"units": "radian"}) for a in np.radians(np.meshgrid(EAST, CENTRES))
    )
    assert_decays(xr.DataArray(harmonic().values, {"nav_lat": lat, "nav_lon": lon}, ("j", "i")))
    assert_decays(harmonic().rename(lat="y", lon="x").T)


@pytest.mark.parametrize("rows", [32, pytest.param(33, marks=pytest.mark.slow)])
def test_gaussian_latitudes_are_exact(rows):
    lat = np.degrees(np.arcsin(np.polynomial.legendre.leggauss(rows)[0]))
    array, tau = harmonic(lat, np.arange(64) * 360 / 64, 8), (2 * np.pi / 32) ** 2
    expected = array.values * np.exp(-36 * tau)
    stored = array.assign_coords(lat=lat.round(2))
    np.testing.assert_allclose(sj.smooth(stored, tau), expected, atol=1e-7)
    assert abs(sj.smooth(array.values, tau) - expected).max() > 1e-3


STRETCHED = 90 - 180 * np.linspace(0.01, 0.98, 30) ** 1.2


@pytest.mark.parametrize(
    "lat", [STRETCHED, pytest.param(np.arange(80, -81, -10), marks=pytest.mark.slow)]
)
def test_other_latitudes_are_right_for_a_wide_kernel(lat):
    assert_decays(harmonic(lat), 1e-5)


@pytest.mark.slow
def test_rows_of_equal_area_cover_the_globe():
    with pytest.warns(UserWarning, match="errs by about 0.000"):
        assert_decays(harmonic(np.degrees(np.arcsin(np.linspace(-1, 1, 121)[1::2]))), 1e-4)


@pytest.mark.parametrize(
    ("lat", "kept"), [(CENTRES, slice(0, -3)), (np.arange(-90, 91, 10), slice(3, -2))]
)
def test_absent_polar_caps_count_as_masked(lat, kept):
    whole = harmonic(lat)
    band = whole[kept]
    expected = sj.smooth(band.reindex_like(whole), TAU)[kept]
    xr.testing.assert_allclose(sj.smooth(band, TAU), expected, atol=1e-12)


@pytest.mark.parametrize(
    ("name", "attributes", "words"),
    [
        ("t", {"standard_name": "northward_sea_water_velocity"}, "component of a vector"),
        ("t", {"long_name": "Monthly mean u wind"}, "component of a vector"),
        ("t", {"long_name": "Zonal surface stress"}, "component of a vector"),
        ("v10", {"units": "m s**-1"}, "component of a vector"),
        ("t", {"standard_name": "wind_from_direction"}, "sine and cosine"),
    ],
)
def test_what_has_a_direction_gets_a_warning(name, attributes, words):
    with pytest.warns(UserWarning, match=words):
        sj.smooth(harmonic().rename(name).assign_attrs(attributes), TAU)


def test_a_scalar_is_not_taken_for_a_component():
    assert_decays(harmonic().rename("u").assign_attrs(long_name="wind speed", units="K"))


def test_the_error_on_uneven_latitudes_is_stated():
    array, tau = harmonic(STRETCHED, degree=11), 0.004
    with pytest.warns(UserWarning, match="neither Gaussian nor evenly spaced") as caught:
        error = abs(sj.smooth(array, tau) - array * np.exp(-66 * tau)).max()
    stated = float(re.search(r"errs by about (\S+)", str(caught[0].message))[1])
    assert stated / 5 < error < 2 * stated


@pytest.mark.slow
def test_a_traced_width_gives_a_bare_array():
    array = harmonic(CENTRES[::-1]).T
    rate = jax.jacfwd(lambda tau: sj.smooth(array, tau))(TAU)
    np.testing.assert_allclose(rate, -6 * DECAY * array, atol=1e-4)


def test_attributes_are_applied_and_stale_ones_dropped():
    stored = (1000 * harmonic()).round().astype("i2")
    stored[3, 4] = -32000
    stored.attrs = {"scale_factor": 0.001, "_FillValue": -32000, "actual_range": [-1, 1], "a": "b"}
    result = sj.smooth(stored, TAU)
    assert result.attrs == {"a": "b"} and "scale_factor" not in result.encoding
    assert np.isnan(result).sum() == 1 and abs(result - harmonic() * DECAY).max() < 0.01
    assert stored[3, 4] == -32000 and len(stored.attrs) == 4


def test_a_valid_range_that_arithmetic_left_behind_is_ignored():
    assert_decays(harmonic().assign_attrs(valid_range=[150.0, 350.0]))


def test_an_array_without_coordinates_is_smoothed_by_position():
    assert_decays(xr.DataArray(harmonic().values.astype("f4")), 1e-6)
    with pytest.warns(UserWarning, match="no coordinates of latitude"):
        sj.smooth(xr.DataArray(np.ones((18, 36)), {"a": CENTRES, "b": EAST}), TAU)
    with pytest.warns(UserWarning, match="no coordinates of latitude"):
        sj.smooth(xr.DataArray(np.ones((18, 36)), dims=("lon", "lat")), TAU)
    with pytest.raises(TypeError, match="one of its variables"):
        sj.smooth(harmonic().to_dataset(), TAU)


def on_cells(count):
    coords = dict.fromkeys(("lat", "lon"), ("cell", np.ones(count)))
    return xr.DataArray(np.ones(count), coords, "cell")


ROTATED = xr.DataArray(0, attrs={"grid_mapping_name": "rotated_latitude_longitude"})
HEALPIX = xr.DataArray(0, attrs={"grid_mapping_name": "healpix"})
PLAIN = harmonic().rename(lat="j", lon="i")


@pytest.mark.parametrize(
    ("array", "words"),
    [
        (harmonic(CENTRES[3:7]), "regional, with latitudes from 25° to 55°"),
        (harmonic(lon=np.arange(-20, 50, 10)), "regional, with longitudes from -20° to 40°"),
        (harmonic(lon=EAST[:-1]), "regional"),
        (harmonic(lon=EAST + np.arange(36) % 2 * 3), "not evenly spaced"),
        (harmonic(CENTRES + 90), "past a pole"),
        (harmonic([85, *CENTRES]), "85 twice"),
        (harmonic().assign_coords(crs=ROTATED), "rotated"),
        (PLAIN.assign_coords(lat=PLAIN.j + PLAIN.i / 99, lon=PLAIN.i + 0 * PLAIN.j), "curvilinear"),
        (on_cells(100), "unstructured"),
        (on_cells(192), "HEALPix map with nside 4"),
        (xr.DataArray(np.ones((96, 192)), {"crs": HEALPIX}), "HEALPix"),
        (harmonic().assign_attrs(flag_values=[0, 1]), "labels"),
    ],
)
def test_other_grids_are_named(array, words):
    with pytest.raises(ValueError, match=f"^image .*{words}"):
        sj.smooth(array, TAU)


def test_a_keyword_cannot_contradict_the_coordinates():
    with pytest.raises(ValueError, match="contradict poles=True"):
        sj.smooth(harmonic(), TAU, poles=True)
