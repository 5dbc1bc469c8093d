"""Grids as climate models and GIS programs store them."""

import warnings

import numpy as np
import pytest
import tifffile
from scipy.special import sph_harm_y

import spherejax as sj

from support import assert_refused


def on_poles(rows, columns, cyclic=False):
    theta, phi = np.linspace(0, np.pi, rows), np.arange(columns + cyclic) * 2 * np.pi / columns
    return (sph_harm_y(3, 1, theta[:, None], phi) + sph_harm_y(3, 0, theta[:, None], phi)).real


def geotiff(path, values, cell, keys=(1024, 0, 1, 2), no_data=None):
    tags = [(33550, "d", 3, (cell, cell, 0), True), (33922, "d", 6, (0, 0, 0, -180, 90, 0), True)]
    tags += [(34735, "H", 4 + len(keys), (1, 1, 0, len(keys) // 4, *keys), True)]
    tags += [] if no_data is None else [(42113, "s", 0, str(no_data), True)]
    tifffile.imwrite(path, values, extratags=tags)
    return path


def test_rows_on_the_poles(dtype):
    for cyclic in False, True:
        grid = on_poles(19, 36, cyclic).astype(dtype)
        np.testing.assert_allclose(sj.smooth(grid, 0.2, poles=True), grid * np.exp(-1.2), atol=1e-6)


@pytest.mark.parametrize(
    ("values", "layout"),
    [
        (on_poles(19, 36), (True, False)),
        (on_poles(19, 36, True), (True, True)),
        (on_poles(24, 36), (True, False)),
        (on_poles(24, 36, True), (True, True)),
        (np.random.default_rng(0).random((73, 96)), (True, False)),
        (np.random.default_rng(0).random((94, 190)), (False, False)),
        (np.pad(np.eye(16, 36), [(1, 1), (0, 0)]), (False, False)),
    ],
)
def test_a_layout_is_recognised(tmp_path, values, layout):
    np.save(tmp_path / "a.npy", values)
    image = sj.fields.Image.load(tmp_path / "a.npy")
    assert (image.poles, image.cyclic) == layout


def test_the_command_says_what_it_took_and_takes_a_flag(command, tmp_path):
    np.save(tmp_path / "a.npy", grid := on_poles(19, 36))
    flags = tmp_path / "a.npy", "--tau", 0.2, "--out", tmp_path
    assert "from pole to pole" in command("smooth", *flags)[1]
    np.testing.assert_allclose(np.load(tmp_path / "a_smooth.npy"), grid * np.exp(-1.2), atol=1e-9)
    assert "cell centres" in command("smooth", *flags, "--no-poles")[1]
    assert abs(np.load(tmp_path / "a_smooth.npy") - grid * np.exp(-1.2)).max() > 1e-3


@pytest.mark.parametrize("leading", [(2,), (2, 1)])
def test_times_before_the_map(tmp_path, leading):
    maps = (on_poles(19, 36) * np.array([1, -2])[:, None, None]).reshape(*leading, 19, 36)
    np.save(tmp_path / "a.npy", maps)
    sj.fields.Image.load(tmp_path / "a.npy").smooth(0.2).save(tmp_path / "b.npy")
    np.testing.assert_allclose(np.load(tmp_path / "b.npy"), maps * np.exp(-1.2), atol=1e-9)


def test_one_pole_shows_the_layout_when_the_other_is_masked(tmp_path):
    sea = np.random.default_rng(0).random((96, 144))
    sea[-6:] = np.nan
    for north, poles in (sea[1], False), (1, True), (np.nan, False):
        sea[0] = north
        np.save(tmp_path / "a.npy", sea)
        with warnings.catch_warnings(action="ignore"):  # it is not 2:1
            assert sj.fields.Image.load(tmp_path / "a.npy").poles == poles


def test_a_shape_that_may_be_either_needs_the_flag(command, tmp_path):
    for shape in (12, 24, 36), (96, 192, 365):
        np.save(tmp_path / "a.npy", np.ones(shape, np.uint8))
        assert_refused(command("smooth", tmp_path / "a.npy", "--tau", 1), "--channels first")
    np.save(path := tmp_path / "a.npy", np.ones((6, 12, 24)))
    assert_refused(command("smooth", path, "--tau", 1), "--channels first")
    assert sj.fields.Image.load(path, channels="first").values.shape == (12, 24, 6)
    with pytest.warns(UserWarning, match="first axis is time"):
        sj.smooth(np.ones((1, 4, 8)), 1)


def test_geotiff_tags_tell_the_extent(command, tmp_path):
    path, noise = tmp_path / "a.tif", np.random.default_rng(0).random((19, 37), np.float32)
    image = sj.fields.Image.load(geotiff(path, noise, 10))
    assert (image.poles, image.cyclic) == (True, True)
    assert not sj.fields.Image.load(geotiff(path, noise[1:, 1:], 10)).poles
    plate_carree = 1024, 0, 1, 1, 3072, 0, 1, 4087
    assert not sj.fields.Image.load(geotiff(path, noise[1:, 1:], 1113195, plate_carree)).poles
    assert_refused(command("smooth", geotiff(path, noise, 1), "--tau", 1), "37° by 19°", "gdalwarp")
    utm = 1024, 0, 1, 1, 3072, 0, 1, 32632
    assert_refused(command("smooth", geotiff(path, noise, 10, utm), "--tau", 1), "projection")


def test_no_valid_cell_becomes_no_data(tmp_path):
    values = np.random.default_rng(0).choice(np.int16([-3, 3]), (18, 36))
    values[4, 5] = 0
    smoothed = sj.fields.Image.load(geotiff(tmp_path / "a.tif", values, 10, no_data=0)).smooth(0.2)
    assert smoothed.n_masked == 1 and set(smoothed.values.flat) == {-1, 0, 1}


@pytest.mark.parametrize(
    ("no_data", "stored", "is_masked"),
    [
        ("-3.4e38", np.finfo("f4").min, True),
        ("-3.4028234663852886e38", -3.4e38, True),
        ("50", 50.00001, True),
        ("50", 50.001, False),
    ],
)
def test_floats_near_the_no_data_value_are_masked_as_in_gdal(
    tmp_path, caplog, no_data, stored, is_masked
):
    values = np.ones((18, 36), "f4")
    values[4] = stored
    image = sj.fields.Image.load(geotiff(tmp_path / "a.tif", values, 10, no_data=no_data))
    assert image.n_masked == 36 * is_masked and not caplog.text


@pytest.mark.parametrize(("dtype", "no_data"), [("f4", "-3.4e38"), ("f4", "nan"), ("i2", "-32768")])
def test_absent_tiles_are_masked(tmp_path, dtype, no_data):
    tiles, tags = iter([np.ones((16, 16), dtype), None]), [(42113, "s", 0, no_data, True)]
    path = tmp_path / "a.tif"
    tifffile.imwrite(path, tiles, shape=(16, 32), dtype=dtype, tile=(16, 16), extratags=tags)
    assert sj.fields.Image.load(path).n_masked == 256


@pytest.mark.parametrize("place", ["a.tif", "a.tif.msk"])
def test_gdals_mask_is_applied_and_kept(tmp_path, place):
    valid = np.random.default_rng(0).random((18, 36)) > 0.2
    path = geotiff(tmp_path / "a.tif", values := np.where(valid, 15, 200).astype("u1"), 10)
    tifffile.imwrite(
        tmp_path / place, valid, append=True, photometric="mask", subfiletype=4, metadata=None
    )
    sj.fields.Image.load(path).smooth(0.2).save(tmp_path / "b.tif")
    with tifffile.TiffFile(tmp_path / "b.tif") as tiff:
        image, mask = tiff.pages
        assert (image.asarray() == values).all()
        assert mask.is_mask and (mask.asarray() == valid).all()


def test_a_no_data_value_beside_the_file_is_applied(tmp_path):
    band = '<PAMRasterBand band="1"><NoDataValue>1.0E+00</NoDataValue></PAMRasterBand>'
    (tmp_path / "a.tif.aux.xml").write_text(f"<PAMDataset>{band}</PAMDataset>")
    path = geotiff(tmp_path / "a.tif", np.eye(18, 36, dtype="i2"), 10)
    assert sj.fields.Image.load(path).n_masked == 18


def test_a_fill_value_in_one_colour_is_masked(tmp_path):
    colours = np.ones((18, 36, 3), "f4")
    colours[4, :, 1] = -9999
    tifffile.imwrite(tmp_path / "a.tif", colours, photometric="rgb")
    with pytest.warns(UserWarning, match="which are masked"):
        assert sj.fields.Image.load(tmp_path / "a.tif").n_masked == 36


def test_text_is_kept_without_statistics_and_a_missing_value_is_declared(tmp_path):
    unit = '<Item name="UNITTYPE" sample="0" role="unittype">°C 温度</Item>'
    text = f'<GDALMetadata><Item name="STATISTICS_MEAN" sample="0">3</Item>{unit}</GDALMetadata>'
    tags = [(42112, "s", 0, text.encode(), True)]
    tifffile.imwrite(tmp_path / "a.tif", np.eye(18, 36, dtype="i2"), extratags=tags)
    sj.fields.Image.load(tmp_path / "a.tif", missing=1).save(tmp_path / "b.tif")
    with tifffile.TiffFile(tmp_path / "b.tif") as tiff:
        assert tiff.pages.first.tags[42112].value == f"<GDALMetadata>{unit}</GDALMetadata>"
        assert tiff.pages.first.nodata == 1


@pytest.mark.parametrize(("unit", "metres", "parallel"), [(9001, 1, 0), (9036, 1000, 60)])
def test_the_radius_of_the_planet_comes_from_the_keys(tmp_path, unit, metres, parallel):
    keys = 1024, 0, 1, 1, 2057, 34736, 1, 0, 3075, 0, 1, 17, 3076, 0, 1, unit, 3078, 34736, 1, 1
    cell = 3396190 * np.radians(10) / metres
    tags = [
        (33550, "d", 3, (cell * np.cos(np.radians(parallel)), cell, 0), True),
        (34735, "H", 24, (1, 1, 0, 5, *keys), True),
        (34736, "d", 2, (3396190, parallel), True),
    ]
    tifffile.imwrite(tmp_path / "a.tif", np.ones((19, 36), "f4"), extratags=tags)
    image = sj.fields.Image.load(tmp_path / "a.tif")
    assert (image.poles, image.cyclic) == (True, False)
