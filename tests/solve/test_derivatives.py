"""Derivatives of the solver's results, and its behaviour under `jit` and `vmap`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import spherejax as sj
from spherejax.solve.algebra import exponential
from spherejax.solve.algebra.exponential import Exponential
from spherejax.solve.algebra.limit import Limit
from spherejax.solve.algebra.spectrum import Spectrum

from solver_problems import AXIS, mean_time, ringed
from support import compilations

pytestmark = pytest.mark.usefixtures("unoptimised")
CIRCLE = sj.Angles(1)


def differences(function, at, step=1e-4):
    shifts = step * np.eye(len(at))
    return np.array([(function(*(at + s)) - function(*(at - s))) / (2 * step) for s in shifts])


@pytest.mark.parametrize(
    ("operation", "times"),
    [(Limit(2), [0.0]), (Spectrum(2, 1), [0.0]), (Exponential(2), [0.5, 1.0, 1e3, 1e9, 1e12])],
    ids=["limit", "spectrum", "exponential"],
)
def test_both_modes_of_each_operation_hold_behind_a_high_barrier(
    operation, times, x64, monkeypatch
):
    """The change is that of the barrier, on one mesh. Plain solves lose all digits of this."""
    monkeypatch.setattr(exponential, "_CHECKPOINTS", 2)
    monkeypatch.setattr(exponential, "_MOST_KEPT", 0)
    resolution = sj.solve.passage(AXIS, **ringed(-30, 0, 1.5, 2.0), tolerance=0.1).resolution

    def operands(square):
        out = sj.solve.passage(
            AXIS, **ringed(square, 0, 1.5, 2.0), tolerance=0.1, resolution=resolution
        )
        return out._source.solution.models[0].operands._replace(times=np.array(times))

    middle, above, below = (operands(-30 + shift) for shift in (0, 1e-4, -1e-4))
    tangents = jax.tree.map(lambda a, b: (a - b) / 2e-4, above, below)._replace(layout=None)
    index = {Limit: (1, 0), Spectrum: (0, 0), Exponential: (-1, 0)}[type(operation)]
    expected = (operation(above).numbers[index] - operation(below).numbers[index]) / 2e-4
    assert operation.push(middle, tangents).numbers[index] / expected == pytest.approx(1, rel=1e-4)
    seed = jax.tree.map(np.zeros_like, operation(middle))
    seed.numbers[index] = 1
    slopes = operation.pull(middle, None, seed)._replace(layout=None)
    found = sum(jax.tree.leaves(jax.tree.map(np.vdot, slopes, tangents)))
    assert found / expected == pytest.approx(1, rel=1e-4)


@pytest.mark.slow
def test_a_mean_time_is_differentiated_in_a_barrier_a_size_and_a_rate():
    def mean(square, angle, rate):
        return sj.solve.passage(AXIS, **ringed(square, 0, angle, rate)).mean

    at = np.array([-40, 1.4, 20.0])
    expected = differences(lambda square, angle, rate: mean_time(square, 0, angle, rate), at)
    np.testing.assert_allclose(jax.grad(mean, (0, 1, 2))(*at.tolist()), expected, rtol=1e-3)


def in_an_arc(start, tau, edge, speed, decay, resolution=None):
    """The arc runs from −1 to `edge`."""
    return sj.solve.evolve(
        jnp.stack([start]),
        tau,
        space=CIRCLE,
        absorb=lambda x: (x[0] + 1) * (edge - x[0]),
        drift=lambda x, t: speed + 0 * x,
        decay=decay,
        resolution=resolution,
    )


def density_in_an_arc(x, start, tau, edge, speed, decay):
    k = np.arange(1, 60) * np.pi / (edge + 1)
    modes = np.sin(k * (start + 1)) * np.sin(k * (x + 1)) * np.exp(-(k**2) * tau / 2)
    return (
        2 / (edge + 1) * modes.sum() * np.exp(speed * (x - start - speed * tau / 2) - decay * tau)
    )


@pytest.mark.slow
def test_a_sweep_compiles_once_and_has_every_derivative():
    at = np.array([0.2, 0.5, 1.3, 1.5, 0.4])
    resolution = in_an_arc(*at.tolist()).resolution

    def density(numbers):
        return in_an_arc(*numbers, resolution).density([0.5])[-1]

    swept = jax.jit(jax.vmap(jax.value_and_grad(density)))
    rows = np.float32([at, 1.2 * at, -at])
    values, slopes = swept(rows)
    assert np.isnan(values[2])  # its τ is negative
    assert compilations(lambda: swept(rows[[1, 0, 0]])) == 0
    for row, value, slope in zip(rows[:2].astype(float), values, slopes, strict=False):
        exact = lambda *numbers: density_in_an_arc(0.5, *numbers)  # noqa: E731
        assert value == pytest.approx(exact(*row), rel=1e-4)
        np.testing.assert_allclose(slope, differences(exact, row), rtol=1e-3)


@pytest.mark.slow
def test_forces_that_change_in_time_are_differentiated_in_both_modes():
    def cosine(numbers):
        strength, tau = numbers
        drift = lambda x, t: strength * jnp.cos(5 * t) + 0 * x  # noqa: E731
        out = sj.solve.evolve([0.0], tau, lambda w: jnp.cos(w.x[0]), space=CIRCLE, drift=drift)
        return out.mean[-1]

    at = np.array([4.0, 0.8])
    expected = differences(lambda a, t: np.exp(-t / 2) * np.cos(a * np.sin(5 * t) / 5), at)
    for derivative in jax.grad, jax.jacfwd:
        np.testing.assert_allclose(derivative(cosine)(np.float32(at)), expected, rtol=1e-3)


@pytest.mark.slow
def test_derivatives_that_cannot_be_right_say_so():
    def beyond(level):
        return sj.solve.stationary(lambda w: w.x[0] > level, space=CIRCLE).mean

    with pytest.warns(UserWarning, match="comparison in observe"):
        jax.grad(beyond)(0.0)
    with pytest.warns(UserWarning, match="NaN in a tau of 0"):
        slope = jax.grad(lambda t: sj.solve.evolve([0.0], t, space=CIRCLE, decay=2.0).survival[1])
        assert np.isnan(slope(0.0))
    with pytest.warns(UserWarning, match="rates are equal"):
        slope = jax.grad(
            lambda d: sj.solve.rates(1, space=CIRCLE, diffusivity=lambda x: d).rates[0]
        )(2.0)
    assert slope == pytest.approx(0.5, rel=1e-5)
