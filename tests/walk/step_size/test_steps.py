"""The choice of steps. experiments/studies/chosen_steps.py holds it to many more problems."""

import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import spherejax as sj

from support import ROOT, compilations, finished, python

KEY, NORTH, SOUTH = jax.random.key(0), [0, 0, 1], [0, 0, -1]


def field(strength):
    return lambda x: -strength * x[2]


def steps_named(**walk):
    with pytest.warns(UserWarning, match="n_steps of at least") as caught:
        sj.simulate(KEY, **walk)
    return str(caught[0].message), int(re.search(r"least (\d+)", str(caught[0].message))[1])


def test_a_free_walk_takes_one_step_unless_its_path_is_followed():
    assert sj.simulate(KEY, NORTH, 1e3).n_steps == 1
    assert jax.eval_shape(lambda tau: sj.simulate(KEY, NORTH, tau), 1.0).n_steps == 1
    assert jax.eval_shape(lambda: sj.simulate(KEY, NORTH, 1, keep="paths", every=7)).n_steps == 105


@pytest.mark.parametrize(("strength", "tau"), [(3, 4), (100, 0.1), (1000, 0.01)])
def test_chosen_steps_reach_equilibrium_in_a_field_and_a_quarter_of_them_do_not(strength, tau):
    def error(n_steps):
        run = sj.simulate(KEY, NORTH, tau, n_steps, n_walkers=1_000_000, potential=field(strength))
        drop = 1 - np.asarray(run.positions, float)[:, 2].mean()
        return abs(drop / (1 - 1 / np.tanh(strength) + 1 / strength) - 1), run.n_steps

    found, chosen = error(None)
    assert found < 0.01 and chosen == sj.choose_steps(NORTH, tau, potential=field(strength))
    with pytest.warns(UserWarning, match=f"of potential.*at least {chosen}$"):
        assert error(chosen // 4)[0] > 0.01


def test_steps_follow_the_tolerance_and_a_sweep_compiles_once():
    def walk(strength, tolerance):
        return sj.simulate(KEY, NORTH, 1, potential=field(strength), tolerance=tolerance).n_steps

    coarse, counts = walk(30.0, 1e-2), []
    assert compilations(lambda: counts.extend([walk(30.0, 1e-4), walk(300.0, 1e-2)])) == 0
    assert all(7 < count / coarse < 14 for count in counts)


@pytest.mark.slow
def test_a_narrow_well_that_few_walkers_meet_is_found():
    def well(x):
        return -6 * jnp.exp(-(1 - x[2]) / 0.03**2)

    message, enough = steps_named(x0=SOUTH, tau=10, n_steps=2000, potential=well)
    assert "potential" in message and 1e5 < enough < 4e5


def test_a_jump_beside_a_smooth_force_has_no_number_of_steps(monkeypatch):
    monkeypatch.setattr("spherejax.walk.step_size.pilot.LONGEST_TRIAL", 2**12)

    def cliff(x):
        return x[0] + 2.0 * (x[2] < 0.9)

    with pytest.raises(ValueError, match=r"no number of steps.*a jump in potential"):
        sj.simulate(KEY, NORTH, 1, potential=cliff)
    with pytest.warns(UserWarning, match=r"a jump in potential.*no number of steps"):
        sj.simulate(KEY, NORTH, 1, 100, potential=cliff)


def test_an_approximate_propagator_gets_the_steps_that_its_moment_needs():
    n_steps = sj.choose_steps(NORTH, 2, propagator=sj.propagators.gaussian)
    # A Gaussian step of τ makes ⟨cos θ⟩ decay faster by the share τ/6.
    assert 0.004 < 2 / n_steps / 6 < 0.01


def test_under_jit_only_what_is_not_traced_is_checked():
    def walk(strength, n_steps):
        return sj.simulate(KEY, NORTH, 1, n_steps, potential=field(strength))

    with pytest.warns(UserWarning, match="potential"):
        jax.eval_shape(lambda: walk(100.0, 4))
    assert jax.eval_shape(lambda: walk(100.0, None)).n_steps > 200
    assert jax.eval_shape(lambda strength: walk(strength, 4), 100.0).n_steps == 4
    with pytest.raises(TypeError, match=r"sj\.choose_steps"):
        jax.eval_shape(lambda strength: walk(strength, None), 100.0)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["pressed on a wall", "mesh strip", "reverse-time", "a raft"])
def test_a_problem_with_a_known_answer(name, tmp_path):
    flags = "--only", name, "--walkers", 100_000, "--out", tmp_path
    assert name in finished(python(ROOT / "experiments/studies/chosen_steps.py", *flags, devices=1))
