import json
import sys

import imagecodecs
import jax
import numpy as np
import pytest
import tifffile
from PIL import Image, ImageCms, ImageOps

import spherejax as sj
from spherejax.io.images import read_picture, write_picture

from support import assert_refused

pytestmark = pytest.mark.usefixtures("mostly_unoptimised")
SHAPE = 24, 48
PROFILE = ImageCms.ImageCmsProfile(ImageCms.createProfile("sRGB")).tobytes()


def noise(dtype, *channels):
    values = np.random.default_rng(0).random(SHAPE + channels)
    return (values * (1 if np.dtype(dtype).kind == "f" else np.iinfo(dtype).max)).astype(dtype)


def save(path, values, **options):
    if path.suffix == ".npy":
        np.save(path, values)
    elif path.suffix == ".png":
        path.write_bytes(imagecodecs.png_encode(values))
    else:
        options.setdefault("photometric", "rgb" if values.ndim == 3 else "minisblack")
        tifffile.imwrite(path, values, **options)
    return path


def load(path):
    return np.load(path) if path.endswith(".npy") else imagecodecs.imread(path)


def rewritten(path):
    picture = read_picture(path)
    target = path.with_name(f"again{picture.suffix}")
    with target.open("wb") as file:
        write_picture(picture, file)
    return target


@pytest.fixture
def run(command, tmp_path):
    def smooth(path, *flags):
        status, output, errors = command("smooth", path, *flags, "--json", "--out", tmp_path / "o")
        assert (status, errors) == (0, "")
        document = json.loads(output)
        return load(*document["files"]), document

    return smooth


@pytest.mark.parametrize(
    ("name", "dtype"),
    [
        ("a.png", "u1"),
        ("a.png", "u2"),
        ("a.tif", "u2"),
        ("a.tif", "i2"),
        ("a.tif", "f4"),
        ("a.npy", "f8"),
        ("a.npy", ">f4"),
    ],
)
def test_depth_is_kept(run, tmp_path, name, dtype):
    values = noise(dtype, 3) if name != "a.npy" else noise(dtype)
    result, _ = run(save(tmp_path / name, values), "--tau", 0.02)
    with jax.enable_x64(True):
        expected = np.asarray(sj.smooth(np.atleast_3d(values).astype(float), 0.02))
    assert (result.dtype, result.shape) == (values.dtype.newbyteorder("="), values.shape)
    assert abs(np.atleast_3d(result) - expected).max() <= (1e-7 if "f" in dtype else 0.5)


def test_fwhm_is_the_width_at_half_the_peak(run, tmp_path):
    image = np.zeros(SHAPE, int)
    image[12, 0] = 1
    result, document = run(save(tmp_path / "a.npy", image), "--fwhm", 30)
    assert result[14, 0] / result[12, 0] == pytest.approx(0.5, rel=0.01)
    assert document["fwhm_degrees"] == pytest.approx(30)


@pytest.mark.parametrize("name", ["a.png", "a.tif"])
def test_hidden_colours_do_not_bleed(run, tmp_path, name):
    image = np.zeros((*SHAPE, 4), np.uint16)
    image[:12], image[12:] = (50001, 3, 0, 65535), (0, 65535, 0, 0)
    path = save(tmp_path / name, image, extrasamples=["unassalpha"])
    result, _ = run(path, "--tau", 0.02)
    assert (result[result[..., 3] > 0, :3] == (50001, 3, 0)).all()
    assert 10000 < result[12, 0, 3] < 32768
    assert (run(path, "--tau", 0)[0] == image).all()


def test_premultiplied_alpha_is_not_multiplied_again(run, tmp_path):
    image = np.repeat(noise("u1", 1), 4, -1)
    result, document = run(save(tmp_path / "a.tif", image, extrasamples=[1]), "--tau", 0.02)
    assert (result == result[..., 3:]).all()
    assert read_picture(tmp_path / document["files"][0]).alpha == "premultiplied"


def test_a_no_data_value_is_a_mask_and_map_tags_are_kept(run, tmp_path):
    image = np.full(SHAPE, 700, np.int16)
    image[5:9] = -9999
    tags = [(42113, "s", 0, "-9999", True), (33550, "d", 3, (7.5, 7.5, 0), True)]
    result, document = run(save(tmp_path / "a.tif", image, extratags=tags), "--tau", 0.1)
    assert (result == image).all()
    assert document["n_masked"] == 4 * 48
    with tifffile.TiffFile(*document["files"]) as tiff:
        assert tiff.pages.first.nodata == -9999
        assert tiff.pages.first.tags[33550].value == (7.5, 7.5, 0)


@pytest.mark.parametrize(
    ("name", "mode", "shown", "options"),
    [
        ("a.png", "P", "RGB", {}),
        ("a.png", "P", "RGBA", {"transparency": bytes(range(0, 250, 5))}),
        ("a.png", "L", "LA", {"transparency": 100}),
        ("a.png", "1", "L", {}),
        ("a.png", "LA", "LA", {}),
        ("a.tif", "P", "RGB", {}),
        ("a.tif", "1", "L", {"compression": "group4"}),
        ("a.tif", "LA", "LA", {"compression": "tiff_lzw"}),
        ("a.jpg", "L", "L", {}),
        ("a.jpg", "RGB", "RGB", {"progressive": True}),
    ],
)
def test_a_file_is_stored_again_as_a_viewer_shows_it(tmp_path, name, mode, shown, options):
    Image.fromarray(noise("u1", 3)).convert(mode).save(tmp_path / name, **options)
    with Image.open(tmp_path / name) as before, Image.open(rewritten(tmp_path / name)) as after:
        assert after.mode == shown
        np.testing.assert_array_equal(after, before.convert(shown))


def test_tiff_layouts(tmp_path):
    colour, grey, path = noise("u2", 3), noise("u1"), tmp_path / "a.tif"
    save(path, np.moveaxis(colour, -1, 0), planarconfig="separate", byteorder=">", bigtiff=True)
    assert (read_picture(path).values == colour).all()
    assert (read_picture(save(path, grey, photometric="miniswhite")).values == 255 - grey).all()
    bands = noise("f4", 5)
    save(path, bands, photometric="minisblack", planarconfig="contig")
    assert (tifffile.imread(rewritten(path)) == bands).all()
    palette = noise("u2", 3).reshape(3, -1)[:, :256]
    save(path, grey, photometric="palette", colormap=palette)
    assert (read_picture(path).values == palette.T[grey]).all()


@pytest.mark.parametrize("name", ["a.jpg", "a.png", "a.tif"])
@pytest.mark.parametrize("orientation", range(1, 9))
def test_orientation_is_applied_once_and_the_profile_kept(tmp_path, name, orientation):
    exif = Image.Exif()
    exif[274] = orientation
    Image.fromarray(noise("u1", 3)).save(tmp_path / name, exif=exif, icc_profile=PROFILE)
    with Image.open(tmp_path / name) as before, Image.open(rewritten(tmp_path / name)) as after:
        np.testing.assert_array_equal(after, ImageOps.exif_transpose(before))
        assert after.getexif().get(274, 1) == 1
        assert after.info["icc_profile"] == PROFILE


def test_an_unusual_shape_gets_a_warning(command, tmp_path):
    path = save(tmp_path / "a.npy", np.ones((4, 4)))
    status, output, errors = command("smooth", path, "--tau", 1, "--out", tmp_path)
    assert status == 0 and "a_smooth.npy" in output and "not 2:1" in errors


def frames(path):
    first, second = (Image.fromarray(noise("u1") // n) for n in (1, 2))
    first.save(path, save_all=True, append_images=[second])


def truncated(path):
    Image.fromarray(noise("u1", 3)).save(path)
    path.write_bytes(path.read_bytes()[:-300])


@pytest.mark.parametrize(
    ("name", "make", "words"),
    [
        ("a.png", lambda path: None, "No such file"),
        ("a.png", lambda path: path.write_text("<html>"), "is not a PNG"),
        ("a.png", frames, "2 images"),
        ("a.tif", frames, "2 images"),
        ("a.png", truncated, "damaged"),
        ("a.jpg", truncated, "damaged"),
        ("a.tif", truncated, "damaged"),
        ("a.jpg", lambda path: Image.new("CMYK", (8, 4)).save(path), "CMYK"),
        ("a.npy", lambda path: save(path, np.ones(5)), "(rows, columns)"),
        ("a.npy", lambda path: save(path, np.ones((3, 4, 512))), "(rows, columns)"),
        ("a.npy", lambda path: save(path, np.ones((4, 8), complex)), "real numbers"),
        ("a.npy", lambda path: save(path, np.ones((4, 8), object)), "cannot be decoded"),
        ("a.npy", lambda path: save(path, np.full((4, 8), np.inf)), "finite"),
    ],
)
def test_bad_files_are_refused(command, tmp_path, name, make, words):
    make(tmp_path / name)
    result = command("smooth", tmp_path / name, "--tau", 1, "--out", tmp_path / "o")
    assert_refused(result, name, words)
    assert not (tmp_path / "o").exists()


@pytest.mark.parametrize(
    "flags", [(), ("--tau", 1, "--fwhm", 1), ("--tau", -1), ("--tau", "nan"), ("--fwhm", 400)]
)
def test_bad_widths_are_refused(command, flags):
    assert_refused(command("smooth", "a.png", *flags), *flags[:1])


@pytest.mark.parametrize("name", ["a.png", "a.tif", "a.npy"])
def test_a_file_past_the_limit_is_refused(command, tmp_path, monkeypatch, name):
    monkeypatch.setattr("spherejax.io.picture.MOST_VALUES", 1000)
    assert_refused(command("smooth", save(tmp_path / name, noise("u1")), "--tau", 1), "limit")


def huge_array(path):
    with path.open("wb") as file:
        header = {"descr": "<f8", "fortran_order": False, "shape": (2**20, 2**21)}
        np.lib.format.write_array_header_1_0(file, header)


def huge_tile(path):
    save(path, noise("u1"), tile=(32, 48), compression="zlib")
    with tifffile.TiffFile(path, mode="r+") as tiff:
        for name in "TileWidth", "TileLength":
            tiff.pages.first.tags[name].overwrite(2**15)


def huge_profile(path):
    Image.fromarray(noise("u1")).save(path, icc_profile=bytes(2**21))


@pytest.mark.parametrize(
    ("name", "make"), [("a.npy", huge_array), ("a.tif", huge_tile), ("a.png", huge_profile)]
)
def test_what_would_expand_hugely_is_not_called_damaged(command, tmp_path, name, make):
    make(tmp_path / name)
    result = command("smooth", tmp_path / name, "--tau", 1)
    assert_refused(result, "limit")
    assert "is damaged" not in result[2]


def test_a_missing_extra_is_named(command, tmp_path, monkeypatch):
    path = save(tmp_path / "a.png", noise("u1"))
    monkeypatch.setitem(sys.modules, "imagecodecs", None)
    assert_refused(command("smooth", path, "--tau", 1), '".[images]"')
