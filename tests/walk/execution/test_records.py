"""Records that are gathered in chunks: their values, and the memory that they take."""

import tracemalloc

import jax
import numpy as np
import pytest

import spherejax as sj
from spherejax.walk.execution import memory, records, sizes
from spherejax.walk.execution.moments import Moments

from support import assert_refused

pytestmark = pytest.mark.usefixtures("mostly_unoptimised")

KEY, NORTH = jax.random.key(0), [0, 0, 1]


def ignore(done):
    pass


@pytest.mark.parametrize("scale", [1e-200, 1, 1e200])
def test_unequal_groups_merge_to_the_averages_of_all(scale, monkeypatch):
    monkeypatch.setattr(records, "_ENTRIES_AT_ONCE", 4)
    values = np.random.default_rng(0).normal(5, 1, (7, 2, 30))
    averages = None
    for before, stop in (0, 3), (3, 20), (20, 30):
        for first, last in (0, 5), (5, 7):
            part = values[first:last, :, before:stop]
            mean, zero = scale * part.mean(-1), np.zeros(part.shape[:2])
            moments = Moments(mean, part.var(-1) * (stop - before), zero, zero, zero + scale)
            averages = averages or records.Averages.empty(moments, np.float64)
            averages.add(moments, stop - before, before, first, 7)
    np.testing.assert_allclose(averages.mean.filled / scale, values.mean(-1), rtol=1e-13)
    np.testing.assert_allclose(averages.deviation.filled / scale, values.std(-1), rtol=1e-13)


@pytest.mark.parametrize("n_walkers", [1, 32])
def test_chunks_give_the_records_of_one_call(n_walkers, small_chunks):
    options = {"n_walkers": n_walkers, "every": 2, "keep": "paths", "observe": lambda w: w.x}
    whole = sj.simulate(KEY, NORTH, 1, 6, **options)
    run = sj.simulate(KEY, NORTH, 1, 6, progress=ignore, **options)
    assert isinstance(run.mean, jax.Array) and run.stderr.dtype == whole.stderr.dtype
    for name in "mean", "stderr", "paths":
        np.testing.assert_allclose(getattr(run, name), getattr(whole, name), atol=2e-6)


def test_the_host_holds_the_records_once(tmp_path, monkeypatch, one_core):
    monkeypatch.setattr(sizes, "_WORK", 3 * 10 * 100)
    options = {"n_walkers": 10, "observe": sj.observers.histogram(1000), "progress": ignore}
    sj.simulate(KEY, NORTH, 1, 200, **options)
    checkpoint = sj.Checkpoint(tmp_path / "c.npz", 3600)
    tracemalloc.start()
    try:
        run = sj.simulate(KEY, NORTH, 1, 10_000, checkpoint=checkpoint, **options)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    size = run.mean.nbytes + run.stderr.nbytes
    assert peak < 1.6 * size and checkpoint.path.stat().st_size < 1.1 * size


def test_a_chunk_holds_few_records(monkeypatch):
    monkeypatch.setattr(records, "_ENTRIES_AT_ONCE", 1000)
    done = []
    observe = sj.observers.histogram(100)
    sj.simulate(KEY, NORTH, 1, 40, n_walkers=10, observe=observe, progress=done.append)
    assert done == [0.25, 0.5, 0.75, 1]


@pytest.mark.parametrize(
    ("observe", "progress", "message"),
    [
        (sj.observers.histogram(100), ignore, r"needs 2\.0 GB.*1\.0 GB: use a larger every"),
        (lambda w: {"a": w.x[:, None] * np.ones(10)}, None, r"needs 1\.7 GB.*pass progress="),
    ],
)
def test_records_that_cannot_fit_are_refused(observe, progress, message, monkeypatch):
    monkeypatch.setattr("spherejax.walk.execution.options.shares_cores", lambda *_: False)
    monkeypatch.setattr(memory, "_host_memory", lambda: 1e9)
    walk = {"n_walkers": 10, "keep": "none", "observe": observe, "devices": jax.devices()[:1]}
    with pytest.raises(ValueError, match=message):
        sj.simulate(KEY, NORTH, 1, 10**6, progress=progress, **walk)


def test_the_command_names_its_flag_for_fewer_records(command, tmp_path, monkeypatch):
    monkeypatch.setattr(memory, "_host_memory", lambda: 1e9)
    flags = "--steps", "1e6", "--every", 1, "--walkers", 10, "--out", tmp_path
    assert_refused(command("simulate", *flags), "2.0 GB of memory", "a larger --every")
