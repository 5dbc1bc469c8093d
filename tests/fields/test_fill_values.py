"""Numbers in a grid that are not data, and arrays that are not grids."""

import gzip
import warnings

import jax
import numpy as np
import pytest

import spherejax as sj

from support import assert_refused

pytestmark = pytest.mark.usefixtures("mostly_unoptimised")
NOISE = np.random.default_rng(0).random((18, 36))


def saved(folder, values, *fills):
    values = np.array(values)
    for row, fill in enumerate(fills):
        values[row, :5] = fill
    np.save(folder / "a.npy", values)
    return folder / "a.npy"


@pytest.mark.parametrize(
    ("values", "fills"),
    [
        (NOISE, [-9999]),
        (np.float32(NOISE), [-999.9]),
        (np.float32(NOISE), [1e20, -1e30, -9999]),
        (NOISE, [np.finfo(float).min]),
        (1e16 * NOISE, [1e20]),
        (1e6 * NOISE, [-9999]),
        (-11000 * NOISE**9, [-9999]),
        (np.int32(100 * NOISE), [-(2**31)]),
        (np.float32(NOISE), [-9.99e8]),
        (np.float32(NOISE), [1e15, -1e10]),
    ],
)
def test_fill_values_in_a_file_are_masked_and_named(tmp_path, values, fills):
    with pytest.warns(UserWarning, match="in 5 cells, which are masked .* --missing nan"):
        image = sj.fields.Image.load(path := saved(tmp_path, values, *fills))
    assert image.n_masked == 5 * len(fills)
    assert sj.fields.Image.load(path, missing=np.nan).n_masked == 0


@pytest.mark.parametrize(
    "values",
    [1e30 * NOISE, 10 ** (40 * NOISE), -9999 + 0 * NOISE, -9999 * (NOISE / NOISE.max())],
)
def test_data_are_not_taken_for_fill_values(tmp_path, values):
    assert sj.fields.Image.load(saved(tmp_path, values)).n_masked == 0


@pytest.mark.parametrize(
    ("values", "fill"),
    [
        (NOISE, 9999),
        (NOISE, -99.9),
        (0 * NOISE, 1e30),
        (0 * NOISE + 1e15, 1e20),  # two concentrations
        (NOISE, 1e16),
        (NOISE, -2e9),
        (-32700 * NOISE**3, -32768),  # a saturated sensor
    ],
)
def test_a_doubtful_value_is_only_named(tmp_path, values, fill):
    with pytest.warns(UserWarning, match="if they are no data, give --missing"):
        assert sj.fields.Image.load(saved(tmp_path, values, fill)).n_masked == 0


@pytest.mark.parametrize("fill", [0, -1.6375e30, np.inf])
def test_the_flag_masks_a_value(command, tmp_path, fill):
    path = saved(tmp_path, np.full((18, 36), 15, "f4"), fill)
    flags = path, "--tau", 0.2, "--out", tmp_path, "--missing"
    assert command("smooth", *flags, fill)[::2] == (0, "")
    np.testing.assert_array_equal(np.load(tmp_path / "a_smooth.npy"), np.load(path))
    assert "no cell" in command("smooth", *flags, 7)[2]


def test_the_flag_does_not_hide_another_fill_value(tmp_path):
    with pytest.warns(UserWarning, match="-9999.0 in 5 cells, which are masked"):
        assert sj.fields.Image.load(saved(tmp_path, NOISE, 0, -9999), missing=0).n_masked == 10


def test_an_argument_with_a_fill_value_gets_a_warning():
    with pytest.warns(UserWarning, match="-9999.0, which looks like a fill value"):
        sj.smooth(np.where(NOISE < 0.1, -9999, NOISE), 0.2)


@pytest.mark.parametrize(
    "shape",
    [
        (192,),
        (3, 192),
        (192, 3),
        (1, 48),
        (3, 12),
        (3, 108),
        (999, 192),
        (5, 3, 768),
        (12, 1200),
        (12, 16, 16),
    ],
)
def test_healpix_is_named(command, tmp_path, shape):
    path = saved(tmp_path, np.ones(shape))
    assert_refused(command("smooth", path, "--tau", 1), "HEALPix")
    with pytest.raises(ValueError, match="HEALPix"):
        sj.smooth(np.ones(shape), 1)


@pytest.mark.parametrize(
    "shape", [(24, 48), (94, 192), (192, 288), (12, 73, 144), (768, 19, 36), (24, 48, 192)]
)
def test_an_image_with_a_side_of_that_length_is_not_healpix(tmp_path, shape):
    with warnings.catch_warnings(action="ignore"):  # it may not be 2:1
        sj.fields.Image.load(saved(tmp_path, np.ones(shape)))


@pytest.mark.parametrize(
    "shape", [(16, 48), (192, 1), (100, 300), (12, 24, 24), (4, 12), (64, 192)]
)
def test_an_oblong_image_is_not_refused(tmp_path, shape):
    with warnings.catch_warnings(action="ignore"):
        sj.fields.Image.load(saved(tmp_path, np.ones(shape)))
        assert jax.eval_shape(lambda: sj.smooth(np.ones(shape), 1)).shape == shape


@pytest.mark.parametrize("shape", [(365, 192), (64, 192), (120, 192), (192, 240), (365, 30, 192)])
def test_what_may_be_a_stack_of_healpix_maps_gets_a_warning(shape):
    with pytest.warns(UserWarning, match="wrong if it holds HEALPix.*cyclic=False"):
        jax.eval_shape(lambda: sj.smooth(np.ones(shape), 1))


def test_healpix_in_the_shape_of_a_grid_is_told_by_its_seam(tmp_path):
    rng = np.random.default_rng(0)
    # These are the heights of the pixels of nside 4 in RING order (Górski et al. 2005).
    rings = np.r_[1 - np.arange(1, 4) ** 2 / 48, (8 - np.arange(4, 9)) / 6]
    heights = np.repeat([*rings, *-rings[-2::-1]], [4, 8, 12, *[16] * 9, 12, 8, 4])
    stack = rng.normal(np.outer(rng.normal(size=96), heights), 0.2)
    with pytest.warns(UserWarning, match="wrong if it holds HEALPix"):
        sj.smooth(stack, 1)
    with pytest.warns(UserWarning, match="wrong if it holds HEALPix.*--no-cyclic"):
        sj.fields.Image.load(saved(tmp_path, stack))
    waves = np.outer(rng.normal(size=96), np.sin(np.arange(192) * np.pi / 96))
    for image in waves, np.resize(waves, (160, 192)), rng.normal(size=(96, 192)):
        with warnings.catch_warnings(action="error"):
            sj.smooth(image, 1)


def test_a_flag_says_that_an_array_is_an_image(tmp_path):
    with pytest.warns(UserWarning, match="not 2:1"):
        sj.fields.Image.load(saved(tmp_path, np.ones((3, 192))), cyclic=False)


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_healpix_in_fits_is_named(command, tmp_path, pack):
    primary = b"SIMPLE  =                    T".ljust(80) + b"END".ljust(2800)
    (tmp_path / "a.fits").write_bytes(pack(primary + b"PIXTYPE = 'HEALPIX '".ljust(2880)))
    assert_refused(command("smooth", tmp_path / "a.fits", "--tau", 1), "HEALPix")
