"""Every warning points at the user's line. A lint rule keeps `warnings.warn` out of the package."""

import inspect
import warnings
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from scipy import sparse

import spherejax as sj
from spherejax._core.public_api import public_host
from spherejax._xla.switch import Trick, with_fallback

pytestmark = pytest.mark.usefixtures("unoptimised")
KEY, MOVIE = jax.random.key(0), np.ones((2, 8, 16), np.float32)  # time is not the last axis
BLUR = partial(sj.smooth, tau=0.1)


def ours(source):
    """A public function of the package with this body."""
    namespace = {"__name__": "spherejax.example", "np": np, "sparse": sparse, "jnp": jnp}
    exec(compile(f"def function(f=None): {source}", "example.py", "exec"), namespace)
    return public_host(namespace["function"])


def swimmer(time):
    options = {"speed": 1, "rotational_diffusivity": 1, "n_walkers": 4, "n_steps": 1}
    return partial(sj.applications.simulate_swimmer_msd, KEY, time, **options)


CALLS = {
    "jit": lambda: jax.jit(partial(BLUR)).trace(MOVIE),
    "grad": lambda: jax.eval_shape(partial(jax.linearize, BLUR), MOVIE),
    "vmap": lambda: jax.eval_shape(jax.vmap(BLUR), MOVIE[None]),
    "scan": lambda: jax.eval_shape(partial(lax.map, BLUR), MOVIE[None]),
    "checkpoint": lambda: jax.eval_shape(jax.checkpoint(BLUR), MOVIE),
    "application": lambda: swimmer(50.0)(),
    "trick": lambda: with_fallback(Trick.NUMPY, lambda: 1 / 0, int),
    "NumPy's arithmetic": lambda: ours("np.log(np.zeros(1))")(),
    "NumPy's code": lambda: ours("np.mean([])")(),
    "SciPy": lambda: ours("sparse.csr_array((2, 2))[0, 0] = 1")(),
    "JAX": lambda: ours("jnp.zeros(1, 'float64')")(),
}


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=[pytest.mark.slow] * (n == "application")) for n in CALLS]
)
def test_a_warning_is_shown_at_the_users_line(name):
    with warnings.catch_warnings(record=True, action="always") as seen:
        CALLS[name]()
    places = {(warning.filename, warning.lineno) for warning in seen}
    assert places == {(__file__, CALLS[name].__code__.co_firstlineno)}


def test_a_warning_in_a_users_function_stays_there():
    def potential(x):
        return np.log(np.zeros(())), inspect.currentframe().f_lineno

    with warnings.catch_warnings(record=True, action="always") as seen:
        ours("f(0)")(potential)
        line = potential(0)[1]
    assert [(warning.filename, warning.lineno) for warning in seen] == [(__file__, line)] * 2


def test_a_call_leaves_the_warning_machinery_as_it_was():
    noisy = ours("np.log(np.zeros(1))")
    with warnings.catch_warnings(record=True, action="default") as seen:
        show = warnings.showwarning
        for _ in range(3):
            noisy()
        with pytest.raises(ZeroDivisionError):
            ours("1 / 0")()
        assert warnings.showwarning is show and len(seen) == 1
