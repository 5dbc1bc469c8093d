"""A fit knows its space and its times, and walks take the steps that suit it."""

import pickle
from functools import cache, partial

import jax
import numpy as np
import pytest
from jax.tree_util import Partial

import spherejax as sj
from spherejax.spaces.radial import LocalModel
from spherejax.walk.definition import Walk
from spherejax.walk.step_size.propagator import longest_adaptive_step

from pickled_functions import widened
from support import FIXTURES, RELEASE_2, standard_errors

pytestmark = pytest.mark.usefixtures("mostly_unoptimised")
KEY, NORTH, H3 = jax.random.key(0), [0, 0, 1.0], sj.Hyperbolic(3)
TIP = [1.0, 0, 0, 0]


def exponent():
    """It was fitted on the 2-sphere at τ = 1."""
    return sj.fit.load(FIXTURES / "fit_v1.json").propagator


@cache
def width():
    """A Gaussian that is right on H³ at τ = 0.25, and 7% too narrow at short times."""
    return sj.fit.propagator(widened, {"width": 1.0}, [0.25, 9], space=H3, weights=[1, 0])


def traced(function, *arguments, **options):
    """Make the call as far as its checks, without compiling it."""
    return jax.eval_shape(lambda: function(*arguments, **options))


def steps(tau, n_steps=None, **options):
    options = {"space": H3, "propagator": width().propagator} | options
    return traced(sj.simulate, KEY, TIP, tau, n_steps, **options).n_steps


def heat_kernel(x, tau, **options):
    from spherejax.numpyro import HeatKernel

    return HeatKernel(x, tau, **options).log_prob(x)


USES = {
    "log_kernel": lambda x: partial(sj.log_kernel, 0.5),
    "radial_pdf": lambda x: partial(sj.radial_pdf, 0.5),
    "radial_cdf": lambda x: partial(sj.radial_cdf, 0.5),
    "radial_quantile": lambda x: partial(sj.radial_quantile, 0.5),
    "log_normalization": lambda x: sj.log_normalization,
    "kl_divergence": lambda x: sj.kl_divergence,
    "log_prob": lambda x: partial(sj.log_prob, x, x),
    "score": lambda x: partial(sj.score, x, x),
    "sample": lambda x: partial(sj.sample, KEY, x),
    "simulate": lambda x: partial(sj.simulate, KEY, x, n_steps=1, tolerance=np.inf),
    "HeatKernel": lambda x: partial(heat_kernel, x),
    "itself": lambda x: lambda tau, space, propagator: propagator(0.5, tau, space),
}


@pytest.mark.parametrize("name", USES)
def test_every_function_warns_of_another_time_or_space(name):
    def use(x, tau, space):
        traced(USES[name](x), tau, space=space, propagator=exponent())

    use(NORTH, 1.0, sj.Sphere(2))
    with pytest.warns(UserWarning, match=r"fitted on Sphere\(dim=2\) at tau = 1,.*tau = 0.5"):
        use(NORTH, 0.5, sj.Sphere(2))
    with pytest.warns(UserWarning, match=r"fitted on Sphere\(dim=2\).*used on Hyperbolic"):
        use(TIP, 1.0, H3)


def test_the_range_survives_files_pickles_and_jit(tmp_path):
    sj.fit.save(tmp_path / "fit.json", width())
    loaded = sj.fit.load(tmp_path / "fit.json", widened, {"width": 0})
    copies = loaded, pickle.loads(pickle.dumps(width()))
    for fitted in *(fit.propagator for fit in copies), jax.jit(lambda p: p)(width().propagator):
        fitted(1.0, 0.25, H3)
        with pytest.warns(UserWarning, match="at tau = 0.25,.*used at tau = 9"):
            fitted(1.0, 9.0, H3)  # a time of weight 0 was not fitted


@pytest.mark.parametrize("path", [FIXTURES / "objects_v1.pickle", RELEASE_2 / "objects.pickle"])
def test_a_released_pickle_learns_its_range(path):
    fit = pickle.loads(pickle.loads(path.read_bytes())["Fit"])
    fit.propagator(1.0, np.max(fit.taus), fit.space)
    with pytest.warns(UserWarning, match="used at tau = 30"):
        fit.propagator(1.0, 30.0, fit.space)


def test_a_normalization_holds_from_zero():
    fit = sj.fit.load(FIXTURES / "fit_normalization_v1.json")
    traced(sj.log_kernel, 0.5, [1e-4, 2], propagator=fit.propagator)
    with pytest.warns(UserWarning, match="from 0 to 2,.*used at tau = 3"):
        traced(sj.log_kernel, 0.5, [1, 3], propagator=fit.propagator)


def test_a_walk_takes_the_step_that_was_fitted():
    assert steps(0.5) == steps(0.5, 2) == 2
    assert steps(0.25 * 37) == 37
    assert steps(0.501) == steps(0.499) == 2
    assert steps(1.0, every=2) == steps(1.0, tolerance=np.inf) == 4
    assert sj.choose_steps(TIP, [0.75, 1.5], space=H3, propagator=width().propagator) == 3


def test_steps_that_leave_the_range_are_never_silent():
    for n_steps in 1, 6:
        with pytest.warns(UserWarning, match="do not suit.*at tau = 0.25.*use n_steps = 2$"):
            steps(0.5, n_steps)
    with pytest.warns(UserWarning, match="n_steps = 2, for steps of tau = 0.26"):
        assert steps(0.52) == 2
    for options in {"every": 5}, {"keep": "paths"}:
        with pytest.raises(ValueError, match=r"no number of steps.*fit it at"):
            steps(0.5, **options)
    with pytest.raises(ValueError, match="no number of steps"):
        steps([0.25, 0.3])  # the longer interval alone would pass


def test_a_formula_with_no_range_is_judged_at_its_step_too():
    bare = Partial(widened, width().params)
    assert steps(0.5, propagator=bare) == steps(0.5, 2, propagator=bare) == 2
    assert 30 < steps(8.0, propagator=bare, tolerance=1e-3) < 35  # where the error changes sign
    with pytest.warns(UserWarning, match="use n_steps = 2$"):
        steps(0.5, 1000, propagator=bare)
    with pytest.warns(UserWarning, match="correct it at short times"):
        steps(0.01, 4, propagator=bare)
    steps(0.5, 4, propagator=Partial(widened, {"width": np.float64(3)}))  # not meant as diffusion


@pytest.mark.slow
@pytest.mark.usefixtures("unoptimised")
def test_walks_in_the_fitted_steps_have_the_right_mean():
    space = sj.Sphere(100)
    options = {"space": space, "propagator": sj.fit.exponent(0.02, space=space).propagator}
    assert sj.choose_steps(space.origin, 0.04, **options) == 2
    traced(sj.simulate, KEY, space.origin, 0.04, 2, **options)
    with pytest.warns(UserWarning, match="n_steps = 6"):
        traced(sj.simulate, KEY, space.origin, 0.04, 6, **options)
    run = sj.simulate(KEY, TIP, 0.5, n_walkers=200_000, space=H3, propagator=width().propagator)
    assert run.n_steps == 2 and standard_errors(run.positions[:, 0], np.exp(0.75)) < 4
    assert standard_errors(run.positions[:, 0], np.exp(0.75 * 0.97)) > 4


@pytest.mark.slow
@pytest.mark.usefixtures("unoptimised")
def test_steps_of_varying_length_are_held_to_the_range():
    def diffusivity(x):
        return 1 + 0.5 * x[2]

    wide = sj.fit.exponent([0.005, 1.0]).propagator
    n_steps = sj.choose_steps(NORTH, 1.0, propagator=wide, diffusivity=diffusivity)
    assert 1.5 / n_steps <= 1 and 0.5 / n_steps >= 0.005
    with pytest.warns(UserWarning, match="tau = 0.003.* once diffusivity has scaled"):
        traced(sj.simulate, KEY, NORTH, 1.0, 160, propagator=wide, diffusivity=diffusivity)
    with pytest.warns(UserWarning, match=r"off by 0.07\d at short times"):
        longest_adaptive_step(Walk.of(TIP, 1.0, H3, width().propagator), 0.1, 1e-3)
    with pytest.raises(UserWarning, match="ever shorter steps near a target"):
        sj.first_passage(KEY, NORTH, sj.Cap([0, 0, -1], 1.0), propagator=wide)
    with pytest.warns(UserWarning, match="used on a general surface"):
        wide(0.1, 0.5, LocalModel(0.3))
