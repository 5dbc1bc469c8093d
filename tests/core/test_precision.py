"""Users' matrix products run at full precision, where a GPU would round them to TF32."""

from contextlib import contextmanager

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import spherejax as sj
from spherejax._xla.jaxprs import jaxprs_in
from spherejax._xla.platforms import PRETEND_ACCELERATOR
from spherejax._xla.switch import Trick, tricks_off
from spherejax.numpyro import HeatKernel

from support import UNCHECKED

pytestmark = pytest.mark.usefixtures("unoptimised")
KEY, NORTH = jax.random.key(0), np.float32([0, 0, 1])
A = np.float32([[1.1, 0.2, 0.1], [0.2, 0.7, 0.3], [0.1, 0.3, 1]])
FULL = (lax.Precision.HIGHEST,) * 2


@contextmanager
def tf32():
    """Round the operands of a float32 product to 10 bits, as a GPU does unless told otherwise."""
    bind = lax.dot_general_p.bind

    def rounding(*operands, **params):
        if params["precision"] != FULL and operands[0].dtype == np.float32:
            operands = [lax.reduce_precision(operand, 8, 10) for operand in operands]
        return bind(*operands, **params)

    # The setting keys JAX's caches, so that no other test is given these traces.
    with pytest.MonkeyPatch.context() as patch, PRETEND_ACCELERATOR(True):
        patch.setattr(lax.dot_general_p, "bind", rounding)
        yield


def form(x, precision=None):
    return jnp.dot(x, jnp.dot(A, x, precision=precision), precision=precision)


def test_points_stay_on_an_implicit_surface():
    starts = np.random.default_rng(0).normal(size=(16, 3)).astype(np.float32)

    def error(precision):
        surface = sj.ImplicitSurface(lambda x: form(x, precision) - 1)
        x = np.float64(jax.jit(surface.project)(starts))
        return abs((x @ A * x).sum(1) - 1).max()

    with tf32():
        assert error(None) < 1e-6
        assert not error("default") < 1e-4  # a precision that the function names is kept


@pytest.mark.slow
def test_a_checkpoint_from_a_cpu_resumes_on_a_gpu(tmp_path):
    def walk(precision):
        options = {"n_walkers": 16, "checkpoint": tmp_path / f"{precision}.npz", **UNCHECKED}
        return sj.simulate(KEY, NORTH, 0.1, 2, potential=lambda x: form(x, precision), **options)

    first, _ = walk(None), walk("default")
    with tf32():
        np.testing.assert_array_equal(walk(None).positions, first.positions)
        with pytest.raises(ValueError, match="potential"):
            walk("default")


@jax.custom_jvp
def with_a_rule(x):
    return form(x)


with_a_rule.defjvps(lambda dx, _, x: 2 * x @ A @ dx)


@jax.custom_vjp
def with_a_backward_rule(x):
    return form(x)


with_a_backward_rule.defvjp(lambda x: (form(x), x), lambda x, g: (2 * g * (A @ x),))


def flat(theta, tau, space):
    return -form(theta[..., None][0] * NORTH) * 0 - theta**2 / (2 * tau)


def walk(**options):
    def total(x):
        run = sj.simulate(KEY, x, 0.1, 2, **options, **UNCHECKED)
        return run.positions.sum() if run.mean is None else run.mean.sum()

    return total


def stepped(x):
    stepper = sj.Stepper(potential=jax.jit(form), absorb=lambda y: form(y) - 0.5)
    return stepper.step(KEY, stepper.init(x), 0.1).x.sum()


USES = {
    "rules": lambda x: sj.ImplicitSurface(lambda y: with_a_rule(y) - 1).normal(x).sum(),
    "propagator": lambda x: HeatKernel(NORTH, 0.1, propagator=flat).log_prob(x),
    "forces": walk(potential=with_a_rule, drift=lambda x, t: A @ x, diffusivity=form),
    "backward rule": walk(potential=with_a_backward_rule),
    "regions": walk(absorb=lambda x: form(x) - 0.5, reflect=lambda x: 1.2 - form(x)),
    "carry": walk(carry=(0.0, lambda w: form(w.x)), observe=lambda w: w.carry * form(w.x)),
    "Stepper": stepped,
}


def precisions(jaxpr):
    for eqn in jaxpr.eqns:
        if eqn.primitive.name == "dot_general":
            yield eqn.params["precision"]
        for nested in jaxprs_in(eqn.params):
            yield from precisions(nested)


@pytest.mark.parametrize(
    "name", [n if i < 1 else pytest.param(n, marks=pytest.mark.slow) for i, n in enumerate(USES)]
)
def test_every_function_is_traced_at_full_precision(name):
    has_gradient = name not in ("regions", "Stepper")
    function = jax.value_and_grad(jax.jit(USES[name])) if has_gradient else USES[name]
    with jax.default_matmul_precision("tensorfloat32"), tricks_off(Trick.SCALARISE):
        assert {*precisions(jax.make_jaxpr(function)(NORTH).jaxpr)} == {FULL}


def test_a_formula_is_fitted_at_full_precision():
    def formula(params, theta, tau, space):
        raise LookupError(jax.config.jax_default_matmul_precision)

    with pytest.raises(LookupError, match="highest"):
        sj.fit.propagator(formula, 1.0, 0.1)
