"""A callback keeps its types, though XLA may run it on a thread where x64 is off."""

from concurrent.futures import ThreadPoolExecutor
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import spherejax as sj
from spherejax._core.callbacks import call_on_host
from spherejax._core.functions import like

from mesh_samples import uneven_sphere, vertex_areas

pytestmark = pytest.mark.usefixtures("unoptimised")


def run_without_x64(function):
    """Compile with x64 on for this thread, and run with it off for every thread."""
    with jax.enable_x64(True):
        compiled = jax.jit(function).lower().compile()
    assert not jax.config.jax_enable_x64
    return jax.device_get(compiled())


def test_smoothing_for_a_long_time_stays_in_float64():
    points, faces = uneven_sphere(60)
    mesh, values, areas = sj.Mesh(points, faces), 1 + points[:, 0], vertex_areas(points, faces)

    def smoothed():
        result, pull_back = jax.vjp(lambda v: sj.smooth(v, 1e5, space=mesh), values)
        return result, pull_back(np.eye(60)[0])[0]

    result, slope = run_without_x64(smoothed)
    np.testing.assert_allclose(result, np.average(values, weights=areas), rtol=1e-11)
    np.testing.assert_allclose(slope, areas / areas.sum(), rtol=1e-9)


def test_every_type_crosses_unchanged():
    sent = {
        "float64": np.array([[np.pi, -np.inf, 1e300], [1e-300, np.nan, 1 / 3]]).T,
        "scalar": np.float64(np.e),
        "int64": np.array([-(2**40) - 1, 3]),
        "complex128": np.array([np.pi + 1j / 3, complex(0, np.inf)]),
        "empty": np.zeros((0, 2)),
        "narrow": (np.float32([0.1]), np.complex64([1j]), np.array([True, False])),
    }
    seen = []

    def echo(given):
        seen.append(given)
        return given

    returned = run_without_x64(lambda: call_on_host(echo, sent, sent))
    for found in seen[0], returned:
        jax.tree.map(lambda a, b: np.testing.assert_array_equal(a, b, strict=True), found, sent)


def test_the_host_computes_in_float64_with_x64_off():
    def small_change(x):
        return (1 + x.astype(np.float64)) - 1

    small = jnp.float32([1e-10, 3e-10])
    found = jax.vmap(lambda x: call_on_host(small_change, like(np.float64), x))(small)
    assert found.dtype == np.float32
    np.testing.assert_allclose(found, small, rtol=1e-5)


@pytest.mark.slow
def test_a_callback_in_a_fitted_formula_has_x64_on_every_thread():
    seen = set()

    def on_host(function, x):
        def noted(x):
            with ThreadPoolExecutor(1) as other_thread:
                seen.add(other_thread.submit(lambda: jax.config.jax_enable_x64).result())
            return function(np.asarray(x))

        return jax.pure_callback(noted, x, x, vmap_method="expand_dims")

    cos = jax.custom_jvp(partial(on_host, np.cos))
    cos.defjvps(lambda dx, _, x: -on_host(np.sin, x) * dx)
    fit = sj.fit.propagator(lambda kappa, theta, tau, _: kappa * cos(theta) / tau, 0.5, 0.01)
    assert fit.params == pytest.approx(1, abs=0.01)
    assert seen == {True} and not jax.config.jax_enable_x64
