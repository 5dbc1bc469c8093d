"""Keys of JAX's other generators."""

import jax
import numpy as np
import pytest

import spherejax as sj
from spherejax._core.random_words import cipher_key
from spherejax.numpyro import HeatKernel

from support import OCTAHEDRON, standard_errors

pytestmark = pytest.mark.usefixtures("unoptimised")
NORTH, COUNT, apps = np.float32([0, 0, 1]), 1024, sj.applications
MESH, DYE = sj.Mesh(*OCTAHEDRON), {"diffusivity": 0.5, "radius": 1, "n_walkers": COUNT}
STARTS, STEPPER = np.tile(NORTH, (COUNT, 1)), sj.Stepper()
# Each gives independent samples, whose mean is known.
DRAWS = {
    "sample": (lambda key: sj.sample(key, STARTS, 1.0)[:, 2], np.exp(-1)),
    "sample_uniform": (lambda key: sj.sample_uniform(key, COUNT)[:, 2] ** 2, 1 / 3),
    "on a mesh": (lambda key: abs(sj.sample_uniform(key, COUNT, space=MESH)[:, 2]), 1 / 3),
    "outside": (
        lambda key: sj.sample_uniform(key, COUNT, outside=sj.Cap(NORTH, np.pi / 2))[:, 2],
        -0.5,
    ),
    "HeatKernel": (lambda key: HeatKernel(NORTH, 1.0).sample(key, (COUNT,))[:, 2], np.exp(-1)),
    "simulate": (lambda key: sj.simulate(key, STARTS, 1.0).positions[:, 2], np.exp(-1)),
    "step": (lambda key: STEPPER.step(key, STEPPER.init(STARTS), 1.0).x[:, 2], np.exp(-1)),
    "first_passage": (
        lambda key: sj.first_passage(key, STARTS, sj.Cap(-NORTH, np.pi / 2)).times,
        2 * np.log(2),
    ),
    "simulate_search": (
        lambda key: apps.simulate_search(key, 99, angle=1, **DYE).hit_times,
        float(apps.mean_search_time(diffusivity=0.5, radius=1, angle=1)),
    ),
}


@pytest.mark.parametrize(
    "name", [n if i < 1 else pytest.param(n, marks=pytest.mark.slow) for i, n in enumerate(DRAWS)]
)
@pytest.mark.parametrize("generator", ["rbg", "unsafe_rbg"])
def test_draws_have_the_right_law(name, generator):
    draw, mean = DRAWS[name]
    first, second = (np.asarray(draw(jax.random.key(seed, impl=generator))) for seed in (1, 2))
    assert standard_errors(first, mean) < 4
    assert abs(np.corrcoef(first, second)[0, 1]) < 4 / np.sqrt(COUNT)
    if generator == "rbg":
        with jax.default_prng_impl(generator):
            np.testing.assert_array_equal(draw(jax.random.PRNGKey(1)), first)


@pytest.mark.parametrize("n_words", [1, 2, 3, 4, 5, 8])
def test_every_word_of_a_key_counts(n_words, monkeypatch):
    monkeypatch.setattr(jax.random, "key_data", lambda words: words)
    keys = np.r_[np.zeros((1, n_words)), np.eye(n_words)].astype(np.uint32)
    assert len({tuple(cipher_key(key)) for key in keys}) == n_words + 1


def test_a_raw_key_of_another_generator_is_explained():
    with pytest.raises(TypeError, match=r"key has 4 words.*threefry2x32.*wrap_key_data"):
        sj.sample(jax.random.PRNGKey(0, impl="rbg"), NORTH, 1.0)
    with jax.default_prng_impl("rbg"), pytest.raises(TypeError, match=r"key has 2 words.*rbg"):
        sj.simulate(np.uint32([0, 7]), NORTH, 1.0)
