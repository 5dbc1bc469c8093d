"""The forms that a GPU gets, run on the CPU beside the CPU's own."""

import jax
import numpy as np
import pytest

import spherejax as sj
from spherejax._xla.platforms import PRETEND_ACCELERATOR

from support import OCTAHEDRON, UNCHECKED

pytestmark = pytest.mark.usefixtures("mostly_unoptimised")

KEY, NORTH, CAP = jax.random.key(0), [0, 0, 1], sj.Cap([0, 0, -1], 1.0)
POINTS = np.random.default_rng(0).normal(size=(1000, 3))
POINTS /= np.linalg.norm(POINTS, axis=1, keepdims=True)


def walk(n_steps, **options):
    run = sj.simulate(KEY, NORTH, 2.0, n_steps, n_walkers=1024, **options, **UNCHECKED)
    return run.positions, run.hit_times, run.mean


PROGRAMS = {
    "histogram": lambda: walk(70, observe=sj.observers.histogram(9), every=70),
    "kernel_density": lambda: sj.kernel_density(POINTS, 0.1, at=POINTS[:700]),
    "locating": lambda: sj.Mesh(*OCTAHEDRON).project(POINTS),
    "a record of each step": lambda: walk(70, observe=lambda walker: walker.x, keep="paths"),
    "trap": lambda: walk(70, absorb=CAP),
    "gradient": lambda: jax.grad(lambda k: walk(11, potential=lambda x: k * x[2])[0].sum())(1.0),
    "wall": lambda: walk(3, reflect=lambda x: x[2] + 0.3),
    "mesh": lambda: walk(3, space=sj.Mesh(*OCTAHEDRON)),
    "passage": lambda: sj.first_passage(KEY, NORTH, CAP, n_walkers=1000).times,
    "smooth": lambda: sj.smooth(POINTS[:384].reshape(24, 48), 0.05),
}


@pytest.mark.parametrize(
    "name",
    [n if i < 3 else pytest.param(n, marks=pytest.mark.slow) for i, n in enumerate(PROGRAMS)],
)
def test_both_forms_agree(name, x64):
    own = PROGRAMS[name]()
    with PRETEND_ACCELERATOR(True):
        other = PROGRAMS[name]()
    jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, 1e-7, 1e-7), own, other)


def test_each_platform_is_given_its_own_form():
    free = jax.jit(lambda tau: sj.simulate(KEY, NORTH, tau, 800).positions)
    texts = [jax.export.export(free, platforms=[p])(1.0).mlir_module() for p in ("cpu", "cuda")]
    assert ["dense<100>" in text for text in texts] == [False, True]  # turns of eight steps
