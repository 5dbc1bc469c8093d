"""On H³ the exact kernel is a closed form, so SciPy can work out every loss on its own."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from jax.tree_util import Partial
from scipy.integrate import simpson
from scipy.optimize import minimize_scalar

import spherejax as sj
from spherejax.fit.losses import LOSSES, measured
from spherejax.fit.parameters import bind
from spherejax.fit.target import Target

from support import standard_errors

pytestmark = pytest.mark.usefixtures("mostly_unoptimised")
H3, TAU = sj.Hyperbolic(3), 0.05


def haloed(halo, params, theta, tau, space, xp=jnp):
    """The kernel of H³ with a wrong width and a halo ten times as wide. Its sinh overflows."""

    def flat(variance):
        return -(theta**2) / (2 * variance) - 1.5 * xp.log(2 * np.pi * variance)

    mixture = xp.logaddexp(flat(params["width"] * tau), halo + flat(100 * tau))
    return mixture + xp.log(theta / xp.sinh(theta)) - tau / 2


NO_HALO, HALO = Partial(haloed, -1e9), Partial(haloed, -4.0)


def by_scipy(loss, halo, width, tau=TAU):
    theta = np.linspace(1e-6, 40, 100_001)
    log_p, raw = (
        haloed(h, {"width": w}, theta, tau, H3, np) for h, w in ((-1e9, 1), (halo, width))
    )

    def integral(log_density, values=1):
        return simpson(4 * np.pi * np.sinh(theta) ** 2 * np.exp(log_density) * values, x=theta)

    d = raw - np.log(integral(raw)) - log_p
    return {
        "kl": lambda: integral(log_p, -d),
        "reverse_kl": lambda: integral(log_p + d, d),
        "unnormalized_kl": lambda: integral(log_p, log_p - raw - 1) + integral(raw),
        "log_density": lambda: integral(log_p, d**2),
        "score": lambda: tau * integral(log_p, np.gradient(d, theta) ** 2),
    }[loss]()


def fit_width(f, width, tau=TAU, **options):
    return sj.fit.propagator(f, {"width": width}, tau, space=H3, **options)


@pytest.mark.parametrize("loss", LOSSES)
def test_each_loss_is_what_its_name_says(loss, x64):
    q = bind(HALO, {"width": np.float64(1.5)})
    target = Target.of(q, np.array([TAU]), H3, slopes=loss == "score")
    assert measured(LOSSES[loss], q, target, H3) == pytest.approx(by_scipy(loss, -4, 1.5), rel=1e-5)


@pytest.mark.parametrize("start", [0.02, 3, 300])
def test_it_finds_the_exact_kernel_from_far_away(start):
    fit = fit_width(NO_HALO, start, 0.01)
    assert fit.converged and fit.kl < 1e-20
    assert fit.params["width"] == pytest.approx(1, abs=1e-10)
    assert fit.kl_before == pytest.approx(by_scipy("kl", -1e9, start, 0.01), rel=1e-6)
    assert fit.history[[0, -1]] == pytest.approx([fit.kl_before, fit.kl], rel=1e-9, abs=1e-28)


@pytest.mark.parametrize(
    "loss",
    ["kl", *(pytest.param(name, marks=pytest.mark.slow) for name in ("reverse_kl", "score"))],
)
def test_a_result_wider_than_the_exact_kernel_is_the_minimum_and_has_the_right_kl(loss):
    fit = fit_width(HALO, 2, loss=loss)
    best = minimize_scalar(lambda w: by_scipy(loss, -4, w), bounds=(0.3, 8), method="bounded")
    assert fit.converged and fit.params["width"] == pytest.approx(best.x, rel=2e-4)
    assert fit.kl == pytest.approx(by_scipy("kl", -4, fit.params["width"]), rel=1e-8)


def test_the_result_computes_in_the_type_of_its_arguments(dtype):
    fitted = fit_width(NO_HALO, 3).propagator
    theta = np.array([0.1, 0.5], dtype)
    assert jax.jit(lambda p: p(theta, TAU, H3))(fitted).dtype == dtype
    value = sj.log_kernel(theta, TAU, space=H3, propagator=fitted)
    assert value.dtype == dtype
    expected = haloed(-1e9, {"width": 1}, theta.astype(float), TAU, H3, np)
    np.testing.assert_allclose(value, expected, atol=1e-5 if dtype is np.float32 else 1e-9)


@pytest.mark.slow
def test_the_result_draws(dtype):
    fitted = sj.fit.exponent([0.5, 2.0]).propagator
    x = np.tile(np.array([0, 0, 1], dtype), (40_000, 1))
    y = sj.sample(jax.random.key(0), x, 0.5, propagator=fitted)
    assert y.dtype == dtype
    assert standard_errors(y[:, 2], np.exp(-0.5)) < 4 < standard_errors(y[:, 2], np.exp(-0.52))


def test_converged_is_false_when_the_steps_run_out():
    with pytest.warns(UserWarning, match="did not converge in 2 steps.*raise max_steps"):
        fit = fit_width(NO_HALO, 300, 0.01, max_steps=2)
    assert not fit.converged and len(fit.history) == 3 and 1e-6 < fit.kl < fit.kl_before


@pytest.mark.slow
def test_weights_choose_the_time_that_counts():
    alone = fit_width(HALO, 2)
    weighted = fit_width(HALO, 2, [TAU, 0.2], weights=[3, 0])
    assert weighted.params["width"] == pytest.approx(alone.params["width"], rel=1e-5)
    assert weighted.kl.shape == (2,) and weighted.history[-1] == pytest.approx(alone.kl)


def test_converged_is_false_if_fresh_nodes_never_confirm_the_loss(monkeypatch):
    confirmed = fit_width(HALO, 2)
    monkeypatch.setattr("spherejax.fit.fitting._SAME_LOSS", -1)
    with pytest.warns(UserWarning, match="did not converge"):
        doubted = fit_width(HALO, 2)
    assert not doubted.converged
    np.testing.assert_allclose(doubted.history, confirmed.history)


def test_a_loss_that_turns_nan_is_an_error():
    with pytest.raises(ValueError, match=r"is NaN after step 1: lower the learning rate"):
        fit_width(NO_HALO, 2, optimizer=optax.sgd(100.0))


def test_a_start_that_cannot_be_normalised_is_an_error():
    with pytest.raises(ValueError, match=r"cannot be normalised with the starting params"):
        fit_width(NO_HALO, -1)


def scaled(params, theta, tau, space):
    return params["scale"].sum() * tau - theta**2 / (2 * tau * params["width"])


@pytest.mark.parametrize("name", ["scale", "other"])
def test_a_parameter_with_no_effect_is_an_error(name):
    params = {
        "width": 1,
        "scale": np.ones(1 * (name == "scale")),
        "other": [0.0][name == "scale" :],
    }
    with pytest.raises(ValueError, match=rf"params\['{name}'\].* has no effect"):
        sj.fit.propagator(scaled, params, TAU, space=H3)


@pytest.mark.slow
def test_an_idle_entry_is_a_warning_and_a_hidden_effect_is_not():
    def f(c, theta, tau, space):
        return c[0] - (0.5 + c[1] * c[2]) * theta**2 / (2 * tau) + jnp.log(theta / jnp.sinh(theta))

    with pytest.warns(UserWarning, match=r"params\[0\] has no effect.*1 of 3"):
        fit = sj.fit.propagator(f, np.array([7, 0, 1]), TAU, space=H3)
    assert fit.converged and fit.params[0] == 7
    assert fit.params[1] * fit.params[2] == pytest.approx(0.5, abs=1e-9)


@pytest.mark.slow
def test_the_score_loss_is_not_ruled_by_the_pole_at_the_antipode():
    def f(power, theta, tau, space):
        return power * jnp.log(theta / jnp.sin(theta)) - theta**2 / (2 * tau)

    fit = sj.fit.propagator(f, 0.0, 0.5, loss="score")
    assert fit.converged and fit.params == pytest.approx(0.51429, abs=0.01)


@pytest.mark.parametrize(
    ("change", "error", "words"),
    [
        ({"taus": []}, ValueError, "taus is empty"),
        ({"taus": [1, -1]}, ValueError, "taus must be from"),
        ({"taus": np.nan}, ValueError, "taus must be finite"),
        ({"taus": np.ones(2000)}, ValueError, "at most 1024"),
        ({"params": {}}, ValueError, "params must hold from 1"),
        ({"params": np.zeros(5000)}, ValueError, "to 4096 numbers"),
        ({"params": {"width": "wide"}}, TypeError, r"params\['width'\] must hold real"),
        ({"params": {"width": np.inf}}, ValueError, r"params\['width'\] must be finite"),
        ({"f": 3}, TypeError, "f must be a function"),
        ({"space": "sphere"}, TypeError, "space must be"),
        ({"loss": "l2"}, ValueError, "one of kl, reverse_kl"),
        ({"weights": [1, 2]}, ValueError, "shape of taus"),
        ({"weights": 0}, ValueError, "all zero"),
        ({"weights": -1}, ValueError, "not negative"),
        ({"optimizer": optax.adam}, TypeError, r"optax.adam\(1e-2\)"),
        ({"max_steps": 0}, ValueError, "max_steps"),
        ({"tolerance": 0}, ValueError, "tolerance must be positive"),
    ],
)
def test_bad_arguments(change, error, words):
    with pytest.raises(error, match=words):
        sj.fit.propagator(**{"f": HALO, "params": {"width": 1}, "taus": TAU, **change})


def test_a_traced_time_is_refused():
    with pytest.raises(TypeError, match="tau cannot be traced"):
        jax.jit(sj.fit.exponent)(1.0)
