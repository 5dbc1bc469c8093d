import signal
import time
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import spherejax as sj
from spherejax.io.archives import read_archive, write_archive
from spherejax.walk.execution import schema

from support import FIXTURES, OCTAHEDRON, UNCHECKED, finished, near_points, python

pytestmark = pytest.mark.usefixtures("mostly_unoptimised")

X0 = near_points(sj.Sphere(), 32, np.float32)
X0[:, 2] = abs(X0[:, 2])


class Tally(NamedTuple):
    count: Any
    heights: Any


def add_height(walker):
    return Tally(walker.carry.count + 1, {"sum": walker.carry.heights["sum"] + walker.x[2]})


def well(depth):
    """Far narrower than the gaps between any probes."""
    return lambda x: x[0] - depth * jnp.exp(-((x - np.float32([0.6, 0, 0.8])) ** 2).sum() / 1e-9)


WALK = {
    "key": jax.random.key(0),
    "x0": X0,
    "tau": 0.04,
    "n_steps": 4,
    "every": 2,
    "keep": "paths",
    **UNCHECKED,
    "potential": well(1.0),
    "drift": lambda x, t: t * x[::-1],
    "absorb": lambda x: x[2] - 0.1,
    "carry": (Tally(0, {"sum": 0.0}), add_height),
    "observe": lambda walker: Tally(walker.alive, [sj.observers.histogram(5)(walker)]),
}


class Killed(BaseException):
    pass


def kill(done):
    raise Killed


@pytest.fixture
def begun(tmp_path, small_chunks):
    path = tmp_path / "new folder" / "progress.npz"
    with pytest.raises(Killed):
        sj.simulate(**WALK, checkpoint=path, progress=kill)
    return path


def assert_identical(first, second):
    jax.tree.map(np.testing.assert_array_equal, first, second)


def test_killed_after_every_chunk_it_ends_as_an_unbroken_run(begun):
    for _ in range(7):
        with pytest.raises(Killed):
            sj.simulate(**WALK, checkpoint=sj.Checkpoint(begun, seconds=0), progress=kill)
    run = sj.simulate(**WALK, checkpoint=str(begun), progress=kill)  # no chunk is left
    assert_identical(run, sj.simulate(**WALK, progress=lambda done: None))
    assert isinstance(run.carry, Tally) and isinstance(run.mean, Tally)
    assert 0 < np.isfinite(run.hit_times).sum() < 32
    assert [path.name for path in begun.parent.iterdir()] == ["progress.npz"]


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"key": jax.random.key(1)}, "key has changed"),
        ({"x0": X0[::-1]}, "x0 has changed"),
        ({"x0": X0[:16]}, "walkers was 32, and is 16"),
        ({"tau": 0.05}, "tau was 0.03999"),
        ({"n_steps": 8}, "steps was 4, and is 8"),
        ({"every": 4}, "every was 2"),
        ({"keep": "final"}, "keep was paths"),
        ({"potential": None}, "potential was True"),
        ({"potential": lambda x: 1.001 * x[0]}, "potential has changed"),
        ({"potential": well(2.0)}, "potential has changed"),
        (
            {"potential": lambda x: x[0] + jax.lax.stop_gradient(x[1]) - x[1]},
            "potential has changed",
        ),
        ({"drift": lambda x, t: t**2 * x[::-1]}, "drift has changed"),
        ({"absorb": lambda x: x[2] - 0.11}, "absorb has changed"),
        ({"carry": (Tally(1, {"sum": 0.0}), add_height)}, "carry has changed"),
        ({"observe": lambda walker: Tally(walker.alive, [walker.x])}, "observe has changed"),
    ],
)
def test_other_settings_are_refused_by_name(changes, words, begun):
    before = begun.read_bytes()
    with pytest.raises(ValueError, match=words):
        sj.simulate(**WALK | changes, checkpoint=begun)
    assert begun.read_bytes() == before


@pytest.mark.slow
def test_the_same_values_resume_however_they_are_written_or_rounded(begun):
    facts, arrays = read_archive(begun, "checkpoint", schema.VERSION)
    nudged = {k: np.nextafter(a, 9) if a.dtype == np.float32 else a for k, a in arrays.items()}
    write_archive(begun, "checkpoint", schema.VERSION, facts | {"jax": "0.0.1"}, nudged)
    seen = []
    rewritten = {"potential": lambda x: jnp.dot(np.float32([3, 0, 0]), x) / 3}
    sj.simulate(**WALK | rewritten, checkpoint=begun, progress=seen.append)
    assert len(seen) == 7


def sphere_of(radius):
    return sj.ImplicitSurface(
        lambda x: x[0] ** 2 + x[1] ** 2 + (x[2] + radius - 1) ** 2 - radius**2
    )


def widened(factor):
    return lambda theta, tau, space: -(theta**2) / (2 * factor * tau)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "first", "second"),
    [
        ("space", sphere_of(1.0), sphere_of(1.1)),
        ("space", sj.Mesh(*OCTAHEDRON), sj.Mesh(OCTAHEDRON[0] * [2, 1, 1], OCTAHEDRON[1])),
        ("propagator", widened(1.0), widened(1.1)),
        ("reflect", sj.Cap([1, 0, 0], 0.5), sj.Cap([1, 0, 0], 0.6)),
        ("absorb", sj.Cap([1, 0, 0], 0.5), ~sj.Cap([1, 0, 0], 0.5)),
    ],
)
def test_another_space_propagator_or_region_is_refused(name, first, second, tmp_path):
    def walk(value):
        options = {"propagator": sj.propagators.gaussian, name: value, **UNCHECKED}
        return sj.simulate(
            jax.random.key(0), [0, 0, 1], 1e-3, 2, checkpoint=tmp_path / "c", **options
        )

    assert_identical(walk(first), walk(first))
    with pytest.raises(ValueError, match=f"{name} has changed"):
        walk(second)


def test_one_changed_row_among_many_starts_is_seen(tmp_path):
    x0 = near_points(sj.Sphere(), 20_000, np.float32)
    sj.simulate(jax.random.key(0), x0, 1, 1, checkpoint=tmp_path / "c")
    x0[[777, 778]] = x0[[778, 777]]
    with pytest.raises(ValueError, match="x0 has changed"):
        sj.simulate(jax.random.key(0), x0, 1, 1, checkpoint=tmp_path / "c")


def test_bad_checkpoints_are_refused_before_the_walk(tmp_path):
    def walk(checkpoint, tau=1):
        return sj.simulate(
            jax.random.key(0), [0, 0, 1], tau, 1, checkpoint=checkpoint, progress=kill
        )

    (notes := tmp_path / "notes.txt").write_text("precious")
    with pytest.raises(ValueError, match="damaged or no checkpoint"):
        walk(notes)
    assert notes.read_text() == "precious"
    with pytest.raises(ValueError, match=r"its format is spherejax\.walk"):
        walk(FIXTURES / "walk_v1.npz")
    with pytest.raises(ValueError, match="other settings"):
        walk(FIXTURES / "checkpoint_v1.npz")
    write_archive(tmp_path / "later", "checkpoint", 99, {}, {})
    with pytest.raises(ValueError, match="newer spherejax"):
        walk(tmp_path / "later")
    for path in tmp_path, notes / "inside":
        with pytest.raises(OSError, match=path.name):
            walk(path)
    with pytest.raises(TypeError, match="path of a file"):
        walk(True)
    with pytest.raises(TypeError, match="checkpoint works on the host"):
        jax.jit(lambda tau: walk(tmp_path / "c", tau))(1.0)


SCRIPT = """
import sys, jax, spherejax as sj
from spherejax.walk.execution import sizes
sizes._WORK = 2**22
run = sj.simulate(jax.random.key(0), [0, 0, 1], 1, 20_000, n_walkers=5000, every=1000,
                  potential=lambda x: -x[2], observe=lambda w: w.x,
                  checkpoint=sys.argv[1] + ".part")
run.save(sys.argv[1])
"""


@pytest.mark.slow
def test_a_script_that_is_killed_and_run_again(tmp_path):
    finished(python("-c", SCRIPT, tmp_path / "whole"))
    process = python("-c", SCRIPT, tmp_path / "broken")
    while process.poll() is None and not (tmp_path / "broken.part").exists():
        time.sleep(0.01)
    process.send_signal(signal.SIGKILL)
    process.communicate()
    assert not (tmp_path / "broken").exists()
    finished(python("-c", SCRIPT, tmp_path / "broken"))
    assert_identical(sj.Run.load(tmp_path / "whole"), sj.Run.load(tmp_path / "broken"))


def test_a_walk_resumes_with_the_steps_that_were_chosen_for_it(tmp_path, small_chunks, monkeypatch):
    def walk(**options):
        options |= {"n_walkers": 16, "potential": lambda x: -3 * x[2], "checkpoint": tmp_path / "c"}
        return sj.simulate(jax.random.key(0), [0, 0, 1], 1, **options)

    with monkeypatch.context() as earlier, pytest.raises(Killed):
        earlier.setattr("spherejax.walk.step_size.search.enough_steps", lambda *_: 5)
        walk(progress=kill)
    with pytest.raises(ValueError, match=r"tolerance was 0\.01"):
        walk(tolerance=1e-3)
    assert walk().n_steps == 5


def test_a_change_in_the_smallest_of_many_times_is_refused(tmp_path):
    sj.simulate(jax.random.key(0), [0, 0, 1], [1e-6, 10], checkpoint=tmp_path / "a")
    with pytest.raises(ValueError, match="other settings: tau was"):
        sj.simulate(jax.random.key(0), [0, 0, 1], [4e-6, 10], checkpoint=tmp_path / "a")
