"""The anisotropy of a dye in a rigid body, against the formula of Belford, Belford and Weber."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from spherejax import applications as app

from support import tolerance

KEY = jax.random.key(0)
DIPOLES = {"absorption": [1.0, 2.0, 2.0], "emission": [0.0, 3.0, 4.0]}
AXES = Rotation.from_rotvec([0.3, -0.8, 0.5]).as_matrix()


def five_exponentials(t, d, absorption, emission):
    d, mean = np.asarray(d, float), np.mean(d)
    a, e = (np.divide(v, np.linalg.norm(v)) for v in (absorption, emission))
    delta = np.sqrt(((d - np.roll(d, 1)) ** 2).sum() / 2)
    total, f, g = 0, (a**2 @ e**2) - 1 / 3, -mean
    for i, j, k in (0, 1, 2), (1, 2, 0), (2, 0, 1):
        total += 4 * a[j] * a[k] * e[j] * e[k] * np.exp(-3 * (d[i] + mean) * t)
        g += d[i] * ((a[i] * e[i]) ** 2 + (a[j] * e[k]) ** 2 + (a[k] * e[j]) ** 2)
    g = g / delta if delta else 0
    slow, fast = (np.exp(-(6 * mean + sign * 2 * delta) * t) for sign in (-1, 1))
    return 0.3 * (total + (f + g) * slow + (f - g) * fast)


@pytest.mark.parametrize("d", [[1, 2, 5], [1, 1, 7], [4, 1, 4], [2, 2, 2], [1, 2, 300]])
def test_the_closed_form_in_any_frame_and_unit(d, dtype):
    t, rtol = np.array([0, 1e-3, 0.1, 1, 3]), tolerance(dtype, 1e-3, 1e-10)
    expected = five_exponentials(t, d, **DIPOLES)
    found = app.anisotropy(t.astype(dtype), rotational_diffusivity=d, **DIPOLES)
    assert found.dtype == dtype
    np.testing.assert_allclose(found, expected, rtol)
    turned = {name: 1e-30 * AXES @ v for name, v in DIPOLES.items()}
    tensor = 1e9 * (AXES * d) @ AXES.T
    found = app.anisotropy(1e-9 * t, rotational_diffusivity=tensor, **turned)
    np.testing.assert_allclose(found, expected, rtol)


def test_the_defaults_and_the_sphere():
    assert app.anisotropy(0.1, rotational_diffusivity=2) == pytest.approx(0.4 * np.exp(-1.2))
    top = {"rotational_diffusivity": [2, 2, 9]}
    assert app.anisotropy(0.1, **top) == pytest.approx(0.4 * np.exp(-1.2), rel=1e-5)
    assert app.anisotropy(0, **top, absorption=[1, 1, 0]) == pytest.approx(0.4)
    assert app.anisotropy(1e30, **top) == 0


@pytest.mark.parametrize("d", [[1.0, 2.0, 5.0], [1.0, 1.0, 3.0], [2.0, 2.0, 2.0]])
def test_derivatives_also_at_equal_factors(d, dtype):
    def curve(tensor, t):
        return app.anisotropy(t, rotational_diffusivity=tensor, **DIPOLES)

    def exact(tensor, t):
        values, axes = np.linalg.eigh(tensor)
        return five_exponentials(t, values, *(v @ axes for v in DIPOLES.values()))

    t, tensor, change = np.array([0, 0.05, 0.4]), np.diag(d), AXES + AXES.T
    in_tensor, in_time = jax.jit(jax.vmap(jax.grad(curve, (0, 1)), (None, 0)))(tensor, t)
    close = {"rtol": tolerance(dtype, 1e-4, 1e-6), "atol": 1e-9}
    expected = (exact(tensor + 1e-5 * change, t) - exact(tensor - 1e-5 * change, t)) / 2e-5
    np.testing.assert_allclose((in_tensor * change).sum((1, 2)), expected, **close)
    expected = (exact(tensor, t + 1e-6) - exact(tensor, t - 1e-6)) / 2e-6
    np.testing.assert_allclose(in_time, expected, **close)


@pytest.mark.parametrize(("d", "n_steps"), [([1, 1, 6], 1), ([2, 2, 2], 2), ([1, 6, 3], None)])
@pytest.mark.slow
def test_the_simulation_follows_the_closed_form(d, n_steps, dtype):
    body = {name: AXES @ v for name, v in DIPOLES.items()}
    body["rotational_diffusivity"] = 2.0 if len(set(d)) == 1 else (AXES * d) @ AXES.T
    curve = app.simulate_anisotropy(KEY, 0.1, **body, n_walkers=30_000, n_steps=n_steps)
    times, mean, stderr = (np.asarray(a)[1:] for a in curve)
    assert curve.mean.dtype == dtype
    assert (abs(mean - five_exponentials(times, d, **DIPOLES)) < 4 * stderr).all()
    wrong = five_exponentials(times, np.roll(d, 1) * 1.2, **DIPOLES)
    assert (abs(mean - wrong) > 8 * stderr).any()


@pytest.mark.slow
def test_too_few_steps_get_a_warning():
    with pytest.warns(UserWarning, match="n_steps of at least"):
        app.simulate_anisotropy(KEY, 1, rotational_diffusivity=[1, 6, 3], n_walkers=9, n_steps=1)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"diffusivity": 1}, "do not mix"),
        ({"tilt": 0.3}, "do not mix"),
        ({"rotational_diffusivity": None, "radius": 1}, "give either"),
        ({"rotational_diffusivity": None, "diffusivity": 1, "radius": 1, **DIPOLES}, "do not mix"),
        ({"rotational_diffusivity": -1}, "rotational_diffusivity must be positive"),
        ({"rotational_diffusivity": np.diag([1, -1, 1])}, "positive definite"),
        ({"rotational_diffusivity": [1, 2]}, "three factors"),
        ({"absorption": [0, 0, 0]}, "absorption must be finite and not zero"),
        ({"emission": [0, 1]}, "emission must be a vector of 3"),
    ],
)
def test_bad_arguments(arguments, message):
    arguments = {"rotational_diffusivity": 1} | arguments
    with pytest.raises((ValueError, TypeError), match=message):
        app.anisotropy(1, **arguments)
    with pytest.raises((ValueError, TypeError), match=message):
        app.simulate_anisotropy(KEY, 1, **arguments)


def test_bad_traced_values_give_nan():
    def all_four(bad):
        return (
            app.anisotropy(bad, rotational_diffusivity=1),
            app.anisotropy(1, rotational_diffusivity=bad),
            app.anisotropy(1, rotational_diffusivity=[1, bad, 1]),
            app.anisotropy(1, rotational_diffusivity=1, emission=jnp.zeros(3) * bad),
        )

    assert np.isnan(jax.jit(all_four)(-1.0)).all()
