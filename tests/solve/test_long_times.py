"""Densities at times long enough for walkers to cross a high barrier."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import integrate

import spherejax as sj

pytestmark = pytest.mark.usefixtures("unoptimised")


def escape_time(energy):
    """The mean time from the north pole to the equator, by quadrature in z."""
    z = np.linspace(0, 1, 400_001)
    inner = integrate.cumulative_trapezoid(np.exp(-energy(z))[::-1], dx=z[1], initial=0)[::-1]
    return integrate.trapezoid(2 * (np.exp(energy(z)) * inner)[:-1] / (1 - z[:-1] ** 2), dx=z[1])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("energy", "as_drift"),
    [(lambda z: -25 * z, False), (lambda z: -40 * z**2, False), (lambda z: -25 * z, True)],
    ids=["25 kT", "40 kT", "25 kT as a drift"],
)
def test_survival_over_a_high_barrier_lasts_its_mean_time(energy, as_drift):
    force = {"potential": lambda x: energy(x[2])}
    force = {"drift": lambda x, _: jnp.array([0, 0, 12.5])} if as_drift else force
    times = escape_time(energy) * np.array([1, 3])
    out = sj.solve.evolve([0, 0, 1], times, absorb=sj.Cap([0, 0, -1], np.pi / 2), **force)
    np.testing.assert_allclose(out.survival, np.exp([0, -1, -3]), rtol=2e-3)


@pytest.mark.slow
def test_a_magnet_relaxes_within_its_well_and_then_over_the_barrier():
    def energy(z):
        return -30 * z**2

    times = [1.0, escape_time(energy)]  # each walker on top falls into either well
    out = sj.solve.evolve([0, 0, 1], times, lambda w: w.x[2], potential=lambda x: energy(x[2]))
    z = np.linspace(0, 1, 100_001)
    in_well = np.average(z, weights=np.exp(-energy(z)))
    np.testing.assert_allclose(out.mean[1:], in_well * np.exp([0, -1]), rtol=2e-3)


@pytest.mark.slow
def test_a_start_high_above_its_well_has_both_early_and_late_times():
    field = {"potential": lambda x: -30 * x[2]}
    both, early = (
        sj.solve.evolve([0, 0.6, -0.8], times, lambda w: w.x[2], **field).mean
        for times in ([0.01, 5e4], [0.01])
    )
    np.testing.assert_allclose(both[1:], [early[1], 1 - 1 / 30], rtol=2e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
def test_a_long_flow_with_no_well_gets_no_warning():
    out = sj.solve.evolve(
        [1.0, 0], 1e5, space=sj.Sphere(1), drift=lambda x, _: 10 * jnp.array([-x[1], x[0]])
    )
    assert out.density([0, 1.0])[-1] == pytest.approx(1 / (2 * np.pi), rel=1e-3)


@pytest.mark.slow
def test_a_barrier_that_is_high_only_for_a_while_holds_the_magnet():
    """A field aligns it, then a barrier of 25 kT replaces the field for one relaxation time."""
    lifetime, z = escape_time(lambda z: -25 * z**2), np.linspace(0, 1, 100_001)

    def potential(x, time):
        return jnp.where(time < lifetime, -15 * x[2], -25 * x[2] ** 2)

    out = sj.solve.evolve([0, 0, 1], 2 * lifetime, lambda w: w.x[2], potential=potential)
    in_well = np.average(z, weights=np.exp(25 * z**2))
    assert out.mean[-1] == pytest.approx(in_well / np.e, rel=2e-3)


@pytest.mark.slow
def test_a_well_that_the_start_leaves_empty_is_resolved_too():
    """If the far well leaked, each walker that crossed would return, and no reversal would show."""
    lifetime, z = escape_time(lambda z: -40 * z**2), np.linspace(0, 1, 100_001)

    def potential(x, time):
        return -40 * x[2] ** 2 - 10 * x[2] * (time < lifetime / 3)

    out = sj.solve.evolve(
        [0, 0, 1], 4 * lifetime / 3, lambda w: w.x[2], potential=potential, tolerance=0.02
    )
    in_well = np.average(z, weights=np.exp(40 * z**2))
    assert out.mean[-1] == pytest.approx(in_well / np.e, rel=0.02)


@pytest.mark.slow
def test_a_barrier_between_the_sampled_times_holds_the_magnet():
    """The mean is from finite volumes in θ."""
    axis = np.array([1, 2, 3]) / 14**0.5

    def potential(x, time):
        return jnp.where((time > 3.5e10) & (time < 5.5e10), -30 * (x @ axis) ** 2, -2 * (x @ axis))

    with jax.enable_x64(True):
        out = sj.solve.evolve(axis, [5e10, 1e11], lambda w: w.x @ axis, potential=potential)
        assert out.mean[1] == pytest.approx(0.574699, rel=1e-3)


@pytest.mark.slow
def test_one_high_barrier_among_many_pulses_holds_the_magnet():
    """The mean is from finite volumes in θ. Without the barrier it would be 0.54 or 0.67.

    The last term is constant on the sphere, so its steep gradient must not hide the barrier.
    """
    axis, tau = np.array([1, 2, 3]) / 14**0.5, 4e9

    def potential(x, time):
        pulse = jnp.clip(jnp.floor(40 * (time / tau - 0.31)), -1, 9)
        z = x @ axis
        return jnp.where(pulse == 3, -26 * z**2, -(2 + pulse % 2) * z) + 150 * (x @ x)

    with jax.enable_x64(True):
        out = sj.solve.evolve(
            axis, [0.41 * tau, tau], lambda w: w.x @ axis, potential=potential, tolerance=0.02
        )
        assert out.mean[1] == pytest.approx(0.683233, rel=2e-3)


@pytest.mark.slow
def test_a_brief_barrier_is_not_resolved_as_if_it_lasted():
    def potential(x, time):
        return jnp.where((time > 5.9e5) & (time < 5.9e5 + 50), -70 * x[2] ** 2, -3 * x[2])

    brief, without = (
        sj.solve.evolve([0, 0, 1], 1e6, lambda w: w.x[2], potential=each)
        for each in (potential, lambda x: -3 * x[2])
    )
    assert brief.mean[-1] == pytest.approx(1 / np.tanh(3) - 1 / 3, rel=1e-3)
    assert brief.resolution.plan.n_cells <= 2 * without.resolution.plan.n_cells


def in_two_wells(depth, tau, as_drift=True):
    """On a circle, with the potential −depth·cos²θ."""
    force = {"drift": lambda x, _: jnp.array([depth * x[0], 0])}
    force = force if as_drift else {"potential": lambda x, t: -(depth + t / tau) * x[0] ** 2}
    return sj.solve.evolve([0.96, 0.28], tau, lambda w: w.x[0], space=sj.Sphere(1), **force)


@pytest.mark.slow
@pytest.mark.filterwarnings("error")
def test_a_drift_holds_walkers_for_1e24_as_kramers_says():
    angles = np.linspace(-np.pi / 2, np.pi / 2, 10_000, endpoint=False)
    weights = np.exp(-60 * np.sin(angles) ** 2)
    # Each well loses walkers over two barriers, and the mean decays at twice that rate.
    rate = 2 / (np.pi**2 * weights.mean() * (1 / weights).mean())
    exact = np.average(np.cos(angles), weights=weights) * np.exp(-1e24 * rate)
    assert in_two_wells(60, 1e24).mean[-1] == pytest.approx(exact, rel=1e-3)


@pytest.mark.slow
def test_a_well_too_deep_for_the_finest_mesh_is_warned_of_or_refused(monkeypatch):
    monkeypatch.setattr("spherejax.solve.refinement.MOST_UNKNOWNS", 600)
    with jax.enable_x64(True):
        with pytest.warns(UserWarning) as caught:
            in_two_wells(150, 1e60)
        assert any("write such a force as a potential" in str(each.message) for each in caught)
        with pytest.raises(ValueError, match="so deep a well cannot be followed"):
            in_two_wells(150, 1e60, as_drift=False)
