"""A call that will take minutes says so first. Warnings are errors here, so none of them runs."""

import logging
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import spherejax as sj
from spherejax.walk.execution.job import Job

KEY, NORTH, SOUTH = jax.random.key(0), [0, 0, 1], [0, 0, -1]
LONG = "this walk will take roughly"


class Started(BaseException):
    pass


@pytest.fixture(autouse=True)
def no_walk_runs(monkeypatch, one_core):
    def start(job):
        raise Started

    monkeypatch.setattr(Job, "run", start)


def field(strength):
    return lambda x: -strength * x[2]


def walk(n_steps=None, **options):
    options = {"x0": NORTH, "tau": 1, "keep": "none", "devices": jax.devices()[:1]} | options
    sj.simulate(KEY, n_steps=n_steps, **options)


@pytest.mark.parametrize("options", [{}, {"progress": print}])
def test_many_chosen_steps_are_announced_with_their_cause(options):
    said = rf"{LONG} \d+ minutes, since 10,000,000 walkers each take 3,\d+ steps, because of the "
    with pytest.raises(UserWarning, match=rf"{said}.* of potential: use fewer walkers"):
        walk(potential=field(1000.0), n_walkers=1e7, **options)
    with pytest.raises(Started):
        walk(potential=field(1000.0), n_walkers=1e6, **options)


def test_a_size_that_was_asked_for_is_only_logged_if_the_walk_is_watched(caplog):
    with pytest.raises(
        UserWarning, match=r"n_steps = 1 would meet.*lower n_steps, or pass progress"
    ):
        walk(10_000, n_walkers=1e8)
    with caplog.at_level(logging.INFO, "spherejax"), pytest.raises(Started):
        walk(10_000, n_walkers=1e8, progress=print)
    assert f"{LONG} 80 minutes" in caplog.text


def test_the_notice_says_what_keeps_the_steps_equal():
    def jolt(x, t):
        return jnp.where(
            abs(t - np.float32(0.0043)) < np.float32(1e-6) / 2, 1 / np.float32(1e-6), 0 * x
        )

    options = {"x0": [0.0], "tau": 0.01, "space": sj.Angles(1), "drift": jolt, "n_walkers": 1e6}
    with pytest.raises(UserWarning, match="change of drift with time: do without carry so that"):
        walk(**options, carry=(0, lambda walker: walker.carry + 1))
    with pytest.raises(Started):
        walk(**options)


def test_a_costly_force_counts():
    weights = np.ones((300, 300), np.float32)

    def network(x):
        return jnp.tanh(weights @ jnp.tanh(weights[:, :3] @ x)).sum()

    options = {"n_walkers": 1e5, "tolerance": np.inf}
    with pytest.raises(UserWarning, match=LONG):
        walk(100, potential=network, **options)
    with pytest.raises(Started):
        walk(100, potential=field(1.0), **options)


@pytest.mark.parametrize(("region", "minutes"), [("absorb", 4), ("reflect", 20)])
def test_the_line_search_of_a_function_region_counts(region, minutes, caplog):
    """A step takes about 25 ns with such a trap, and 100 ns with such a wall."""
    options = {region: lambda x: x[2] + 0.3, "tolerance": np.inf, "progress": print}
    with caplog.at_level(logging.INFO, "spherejax"), pytest.raises(Started):
        walk(10_000, n_walkers=1e6, **options)
    said = re.search(rf"{LONG} (\d+) minutes", caplog.text)
    assert minutes / 1.5 < int(said[1]) < minutes * 1.5


@pytest.mark.slow
def test_a_function_that_needs_bisection_counts():
    """A step takes 200 to 300 ns with the trap beside the seam, and there are about 5,000."""
    with pytest.raises(UserWarning, match=rf"{LONG} [4-7] minutes.*the size of absorb"):
        walk(x0=[0.0], tau=30, space=sj.Angles(1), absorb=lambda x: 3 - x[0], n_walkers=2e5)


@pytest.mark.slow
def test_a_long_search_is_announced_before_its_long_run(monkeypatch):
    monkeypatch.setattr("spherejax.walk.step_size.notice._LONG_PILOT", 0.2)
    with pytest.raises(UserWarning, match=r"finding the steps.*stiffness of potential.*= inf"):
        sj.choose_steps(NORTH, 1, potential=field(2e4))


def test_the_command_notes_a_long_walk_in_its_own_flags(command, capsys, tmp_path):
    with pytest.raises(Started):
        command("simulate", "--steps", 1e5, "--walkers", 1e8, "--keep", "none", "--out", tmp_path)
    errors = capsys.readouterr().err
    assert f"spherejax: note: {LONG}" in errors and "fewer --walkers, or lower --steps" in errors


@pytest.mark.slow
def test_steps_after_all_are_absorbed_do_not_count():
    with pytest.raises(Started):
        walk(tau=300, absorb=sj.Cap(SOUTH, 1.5), n_walkers=1e7)
    with pytest.raises(UserWarning, match=LONG):
        walk(tau=300, absorb=sj.Cap(SOUTH, 1.5), n_walkers=1e9)


@pytest.mark.slow
@pytest.mark.parametrize("tau", [np.inf, 100])
def test_a_long_first_passage_is_announced(tau):
    def passage(n_walkers):
        options = {"potential": field(4.0), "tau": tau, "keep": "none", "n_walkers": n_walkers}
        sj.first_passage(KEY, NORTH, sj.Cap(SOUTH, 1.0), devices=jax.devices()[:1], **options)

    with pytest.raises(UserWarning, match=f"{LONG}.*moves, because they arrive late.*of potential"):
        passage(2e6)
    with pytest.raises(Started):
        passage(20_000)
