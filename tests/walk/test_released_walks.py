"""Checkpoints and results that commit 61a6acd wrote, against the same calls today."""

import json
import shutil
from dataclasses import replace

import jax
import numpy as np
import pytest

import spherejax as sj

from released_calls import CALLS
from support import RELEASE_2

pytestmark = pytest.mark.usefixtures("mostly_unoptimised")

QUICK = "hyperbolic", "jumps"
each_call = pytest.mark.parametrize(
    "name",
    [name if name in QUICK else pytest.param(name, marks=pytest.mark.slow) for name in CALLS],
)


class Stopped(BaseException):
    pass


def assert_as_released(result, name):
    expected = type(result).load(RELEASE_2 / f"result_{name}.npz")
    assert result.settings == expected.settings
    if isinstance(result, sj.Hits):
        # Rounding can change the last move of a walker, and so the time of a few.
        close = np.isclose(result.times, expected.times, rtol=1e-2)
        assert close.mean() > 0.8 and (result.region == expected.region)[close].all()
        assert result.mean == pytest.approx(result.times.mean(), rel=1e-5)
    else:
        if name == "forces":
            expected = with_corrected_touches(expected, result)
        jax.tree.map(lambda a, b: np.testing.assert_allclose(a, b, 1e-4, 1e-4), result, expected)


def with_corrected_touches(expected, result):
    """The release overstated the distance to a function, so its walkers land a little apart."""
    by_function, changes = expected.hit_region == 1, {}
    for field in "hit_times", "carry", "positions", "paths":
        was, now = getattr(expected, field), getattr(result, field)
        np.testing.assert_allclose(now, was, atol=0.01)
        changes[field] = np.where(by_function[:, None] if was.ndim > 1 else by_function, now, was)
    return replace(expected, **changes)


def header(path):
    with np.load(path) as archive:
        facts = json.loads(str(archive["header"]))
        shapes = {name: (archive[name].shape, archive[name].dtype) for name in archive}

    def with_shapes(node):
        if isinstance(node, dict):
            return {name: with_shapes(child) for name, child in node.items()}
        if not isinstance(node, list):
            return node
        return shapes[node[1]] if node[:1] == ["array"] else [*map(with_shapes, node)]

    progress = with_shapes(facts["progress"])
    if "loop" not in facts["walk"]:  # version 3 has its own form for the averages of `simulate`
        del progress[1]["moments"]
        if progress[1]["records"]:
            del progress[1]["records"][1][0]
    return facts["walk"], progress


@each_call
def test_a_released_checkpoint_resumes_and_ends_as_it_would_have(name, tmp_path, small_chunks):
    path, fractions = shutil.copy(RELEASE_2 / f"checkpoint_{name}.npz", tmp_path), []
    assert_as_released(CALLS[name](checkpoint=path, progress=fractions.append), name)
    assert fractions[0] > 0.7


@each_call
def test_a_checkpoint_is_written_with_the_released_names(name, tmp_path, small_chunks):
    def stop(done):
        if done > (0.3 if name in ("jumps", "steps") else 0.6):
            raise Stopped

    with pytest.raises(Stopped):
        CALLS[name](checkpoint=sj.Checkpoint(tmp_path / "new.npz", seconds=0), progress=stop)
    assert header(tmp_path / "new.npz") == header(RELEASE_2 / f"checkpoint_{name}.npz")
