import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import sph_harm_y

import spherejax as sj

from oracles import sphere_series

ROWS, COLUMNS = SHAPE = 24, 48
PIXEL = np.pi / ROWS


def fejer_weights(rows):
    """The textbook sum, which the library does not use."""
    theta, k = (np.arange(rows) + 0.5) * np.pi / rows, np.arange(1, rows // 2 + 1)
    return (1 - 2 * (np.cos(2 * k * theta[:, None]) / (4 * k**2 - 1)).sum(1)) / rows


def mean(image):
    return fejer_weights(len(image)) @ np.asarray(image, np.float64).mean(1)


def harmonic(l, m, shape=SHAPE):
    theta, phi = ((np.arange(n) + 0.5) * np.pi / n for n in shape)
    values = sph_harm_y(l, m, theta, 0).real[:, None] * np.cos(2 * m * phi + 0.3)
    return values / abs(values).max()


def bright_pixel(row, column, dtype, shape=SHAPE):
    image = np.zeros(shape, dtype)
    image[row, column] = 1
    return image


def noise(dtype, shape=SHAPE):
    return np.random.default_rng(0).random(shape).astype(dtype)


def rounding(dtype):
    return 5e-6 if dtype is np.float32 else 1e-12


def smooth(image, tau):
    """In NumPy, since each operation on a JAX array would compile a program."""
    return np.asarray(sj.smooth(image, tau))


def assert_harmonics_decay(shape, widths, dtype):
    pixel = max(np.pi / shape[0], 2 * np.pi / shape[1])
    top = int(np.pi / pixel / 2)
    for tau in (np.array(widths) * pixel).tolist():
        for l in {min(1, top), min(3, top), top // 2, top}:
            for m in {0, min(1, l), l // 2, l}:
                image = harmonic(l, m, shape)
                expected = image * np.exp(-l * (l + 1) * tau**2 / 2)
                assert abs(smooth(image.astype(dtype), tau**2) - expected).max() < 1e-4


def assert_bright_pixels_spread(shape, taus, dtype):
    for tau in taus:
        for row in {0, min(1, shape[0] - 1), shape[0] // 2, shape[0] - 1}:
            image = bright_pixel(row, 0, dtype, shape)
            smoothed = smooth(image, tau)
            assert smoothed.dtype == dtype
            assert smoothed.min() >= 0
            # Clipping a real undershoot would show here, as a gain.
            assert mean(smoothed) == pytest.approx(mean(image), rel=rounding(dtype) * 100, abs=0)


def test_harmonics_decay(dtype):
    assert_harmonics_decay(SHAPE, [2, 3, 5, 12], dtype)


def test_a_bright_pixel_stays_non_negative_and_keeps_its_integral(dtype):
    assert_bright_pixels_spread(SHAPE, np.geomspace(1e-6, 1e3, 25).tolist(), dtype)


def test_a_bright_pixel_at_the_pole_becomes_the_kernel(x64):
    smoothed = smooth(bright_pixel(0, 0, float), 0.2)
    area = 4 * np.pi * fejer_weights(ROWS)[0] / COLUMNS
    for row in (1, 4, 9):
        for column, theta in ((0, row * PIXEL), (COLUMNS // 2, (row + 1) * PIXEL)):
            expected = area * np.exp(sphere_series(2, theta, 0.2))
            assert smoothed[row, column] == pytest.approx(expected, rel=1e-7)


def test_constants_and_the_integral_are_kept(dtype):
    # One odd cell widens the range, so that clipping to it cannot be what keeps the constant.
    nearly_constant = np.full(SHAPE, 3, dtype)
    nearly_constant[-1, :2] = 0, 6
    for width in (0.1, 0.7, 1, 2):
        tau = (width * PIXEL) ** 2
        assert abs(smooth(nearly_constant, tau)[:6] - 3).max() < rounding(dtype)
        assert (smooth(np.full(SHAPE, 3, dtype), tau) == 3).all()
        assert abs(mean(smooth(noise(dtype), tau)) - mean(noise(dtype))) < rounding(dtype)


def test_there_is_no_seam_and_the_poles_are_alike(dtype):
    def move(image):
        return np.roll(image, 17, 1)[::-1, ::-1]

    image = noise(dtype)
    assert abs(smooth(move(image), 0.02) - move(smooth(image, 0.02))).max() < rounding(dtype)


def test_small_widths_tend_to_the_identity_at_the_right_rate(x64):
    assert (smooth(noise(float), 0) == noise(float)).all()
    image = harmonic(2, 2)
    for tau in (1e-9, 1e-5, 3e-3, 0.01):
        rate = mean((image - smooth(image, tau)) * image) / mean(image**2) / tau
        assert rate == pytest.approx(3, rel=0.02)


def test_masked_cells_neither_spread_nor_darken():
    dtype = np.float32
    image = np.stack([noise(dtype), np.where(np.arange(ROWS)[:, None] < 20, 5, noise(dtype))], -1)
    image[:3, :, 1] = image[5:9, -4:, 1] = np.nan
    smoothed = smooth(image, PIXEL**2)
    assert (np.isnan(smoothed) == np.isnan(image)).all()
    assert np.nanmax(abs(smoothed[:12, :, 1] - 5)) < 5 * rounding(dtype)
    assert abs(smoothed[..., 0] - smooth(image[..., 0], PIXEL**2)).max() < rounding(dtype)
    hidden = np.ma.array(np.nan_to_num(image, nan=-999), mask=np.isnan(image))
    np.testing.assert_array_equal(smooth(hidden, PIXEL**2), smoothed)
    assert np.isnan(smooth(image * np.nan, 0.1)).all()


def test_integers_booleans_and_lists_are_images():
    image = noise(np.float32) > 0.5
    expected = smooth(image.astype(np.float32), 0.1)
    for form in (image, image.astype(np.uint8), image.astype(int).tolist()):
        np.testing.assert_array_equal(smooth(form, 0.1), expected)


def test_gradients_from_one_compilation(unoptimised):
    image, traces = harmonic(3, 1).astype(np.float32), []
    probe = image * fejer_weights(ROWS)[:, None] / COLUMNS / mean(image**2)
    probe = probe.astype(np.float32)

    @jax.jit
    def gradients(image, tau):
        traces.append(tau)
        return jax.grad(lambda *at: jnp.nansum(sj.smooth(*at) * probe), (0, 1))(image, tau)

    for tau in (0.07, 0.3, 1.0):
        in_image, in_tau = map(np.asarray, gradients(image, tau))
        assert in_tau == pytest.approx(-6 * np.exp(-6 * tau), rel=1e-3)
        assert abs(in_image - np.exp(-6 * tau) * probe).max() < 1e-4 * probe.max()
    assert gradients(image, 0.0)[1] == pytest.approx(-6, rel=0.05)
    assert np.isnan(gradients(image, -1.0)[1])
    image[4:9, 3:20] = np.nan
    in_image, in_tau = map(np.asarray, gradients(image, 0.1))
    assert np.isfinite(in_tau) and np.isfinite(in_image).all() and not in_image[4:9, 3:20].any()
    assert len(traces) == 1


@pytest.mark.parametrize(
    ("image", "tau", "words"),
    [
        ([1] * 8, 0.1, "image must have the shape"),
        ([[]], 0.1, "image must have the shape"),
        ([[1] * 20000], 0.1, "from 1 to 16384"),
        ([[1, np.inf]], 0.1, "image must be finite"),
        ([[1, 2]], -0.1, "tau must be finite and not negative"),
        ([[1, 2]], [0.1, 0.2], "vmap"),
    ],
)
def test_bad_arguments_are_named(image, tau, words):
    with pytest.raises(ValueError, match=words):
        sj.smooth(image, tau)


def slow(*shapes):
    return [pytest.param(shape, marks=pytest.mark.slow) for shape in shapes]


@pytest.mark.parametrize(
    "shape", [(135, 201), *slow((1, 1), (40, 1), (15, 301), (201, 402))], ids=str
)
def test_other_grids(shape):
    """The larger grids pass through each size of array that a width can choose."""
    assert_harmonics_decay(shape, [2, 5.5, 5.6, 16, 17, 60], np.float32)
    assert_bright_pixels_spread(shape, [1e-5, 1e-3, 0.05, 2], np.float32)


@pytest.mark.slow
def test_vmap_keeps_a_bad_time_to_itself():
    image = noise(np.float32)
    good, bad = jax.vmap(sj.smooth, (None, 0))(image, jnp.array([0.1, -1.0]))
    np.testing.assert_allclose(good, sj.smooth(image, 0.1), atol=1e-6)
    assert np.isnan(bad).all()
