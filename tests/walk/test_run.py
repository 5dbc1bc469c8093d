import dataclasses
import pickle
from typing import Any, NamedTuple

import jax
import numpy as np
import pytest

import spherejax as sj

from support import FIXTURES

pytestmark = pytest.mark.usefixtures("mostly_unoptimised")


class Pair(NamedTuple):
    left: Any
    right: Any


def walk(tau=1.0, n_steps=4):
    return sj.simulate(jax.random.key(0), [0, 0, 1], tau, n_steps, n_walkers=1000)


def test_a_saved_run_comes_back_whole(tmp_path):
    a, b, c = np.arange(3.0), np.ones((3, 2), np.float32), np.array([True, False])
    mean = {"a": {"b": a}, "a_b": 2 * a, "θ/φ": Pair([a, None], (b, {3: c}, ())), "file": -a}
    extras = {"header": c, "times": [1, 2], "mean_a_b": b}
    run = dataclasses.replace(walk(), mean=mean, stderr=a, extras=extras)
    run.settings["sample"] = {"name": "=B7", "doses": np.arange(2)}
    run.save(tmp_path / "new" / "result")
    loaded = sj.Run.load(tmp_path / "new" / "result")
    assert loaded.settings == run.settings | {"sample": {"name": "=B7", "doses": [0, 1]}}
    np.testing.assert_equal(loaded.extras, jax.tree.map(np.asarray, extras) | {"times": [1, 2]})
    assert loaded.mean["θ/φ"].right[1][3].dtype == bool and loaded.mean["θ/φ"].left[1] is None
    for found, expected in zip(*map(jax.tree.leaves_with_path, (loaded, run)), strict=True):
        assert found[0] == expected[0]
        np.testing.assert_array_equal(found[1], expected[1], strict=True)
    assert [path.name for path in (tmp_path / "new").iterdir()] == ["result"]


def test_a_failed_save_leaves_the_old_file(tmp_path):
    walk().save(path := tmp_path / "walk.npz")
    before = path.read_bytes()
    with pytest.raises(ValueError, match="Object arrays"):
        dataclasses.replace(walk(), extras={"code": object()}).save(path)
    assert path.read_bytes() == before and list(tmp_path.iterdir()) == [path]
    with pytest.raises(TypeError, match="on the host"):
        jax.eval_shape(lambda: walk().save(path))


def test_other_files_are_refused(tmp_path):
    np.savez(tmp_path / "other.npz", times=[1])
    (tmp_path / "cut.npz").write_bytes((FIXTURES / "walk_v1.npz").read_bytes()[:-40])
    for path in tmp_path / "other.npz", tmp_path / "cut.npz", FIXTURES / "checkpoint_v1.npz":
        with pytest.raises(ValueError, match=f"{path.name} is .*no walk"):
            sj.Run.load(path)


def test_settings_ride_along_and_are_never_those_of_another_run():
    short, long = walk(1.0), walk(2.0)
    assert jax.tree.map(lambda a, b: b - a, short, long).times[-1] == 1
    assert jax.tree.map(lambda a: a[-1], long).settings["tau"] == 2
    assert pickle.loads(pickle.dumps(long)).settings == long.settings
    same = jax.jit(lambda run: run)
    assert same(short).settings == same(long).settings == {}
    for n_steps in 4, 8:
        run = jax.eval_shape(lambda tau, n=n_steps: walk(tau, n), 1.0)
        assert (run.settings["steps"], run.settings["tau"]) == (n_steps, None)
