"""A walk on the cores of one CPU: the same results on any number, from few programs."""

import _thread
import gc
import os
import signal
import threading
import time
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import spherejax as sj
from spherejax._xla import compiling
from spherejax.walk.execution import cores, fixed_tasks, options, sizes
from spherejax.walk.execution.job import Job

from support import UNCHECKED, compilations, finished, near_points, python

KEY, NORTH, CAP = jax.random.key(0), [0, 0, 1], sj.Cap([0, 0, -1], 1.0)


@pytest.fixture
def with_cores(monkeypatch):
    monkeypatch.setattr(sizes, "_WORTH_THREADS", 0)
    return lambda count: monkeypatch.setattr(options, "available_cores", lambda: count)


def test_any_number_of_cores_gives_the_walk_of_one_compiled_call(with_cores, dtype):
    x0 = near_points(sj.Sphere(2), 1001, dtype)

    def walk(key):
        carry = 0.0, lambda walker: walker.carry + walker.x[2]
        extras = {"observe": lambda walker: walker.x, "keep": "paths", "carry": carry}
        run = sj.simulate(key, x0, 1, 4, every=2, block_size=48, **extras)
        return run.paths, run.positions, run.carry, run.mean, run.stderr

    expected = jax.jit(walk)(KEY)
    for count in 1, 3:
        with_cores(count)
        for found, wanted in zip(walk(KEY), expected, strict=True):
            assert isinstance(found, jax.Array) and found.dtype == dtype
            np.testing.assert_allclose(found, wanted, 0, 100 * np.finfo(dtype).eps)


def test_a_first_passage_is_the_same_on_any_number_of_cores(with_cores):
    def hits(count):
        with_cores(count)
        return sj.first_passage(KEY, near_points(sj.Sphere(2), 1001, np.float32), CAP)

    one, three = hits(1), hits(3)
    np.testing.assert_array_equal(one.times, three.times)
    np.testing.assert_allclose([one.mean, one.stderr], [three.mean, three.stderr], 1e-5)


def test_threads_share_the_tasks_unless_a_function_calls_python(with_cores, monkeypatch):
    put, threads = fixed_tasks._Results.put, set()

    def slow_put(*arguments):
        threads.add(threading.current_thread())
        time.sleep(0.02)
        put(*arguments)

    def on_host(walker):
        return jax.pure_callback(np.sign, walker.time, walker.time, vmap_method="expand_dims")

    monkeypatch.setattr(fixed_tasks._Results, "put", slow_put)
    with_cores(3)
    sj.simulate(KEY, NORTH, 1, 2, n_walkers=1001, block_size=48)
    assert len(threads) == 3
    threads.clear()
    sj.simulate(KEY, NORTH, 1, 2, n_walkers=100, block_size=48, observe=on_host)
    assert threads == {threading.main_thread()}


@pytest.mark.parametrize(
    ("own", "files", "expected"),
    [
        ("0::/job/step", {"job/cpu.max": "250000 100000", "job/step/cpu.max": "max 100000"}, 3),
        ("0::/", {"cpu.max": "5000 100000"}, 1),
        ("0::/", {"cpu.max": "9900000 100000"}, 8),
        ("3:cpu,cpuacct:/", {"cpu,cpuacct/cpu.cfs_quota_us": "400000\n"}, 4),
        ("3:cpu,cpuacct:/", {"cpu,cpuacct/cpu.cfs_quota_us": "-1\n"}, 8),
    ],
)
def test_the_cores_are_within_the_affinity_and_the_quota(
    own, files, expected, tmp_path, monkeypatch
):
    for name, text in {"own": own, "cpu,cpuacct/cpu.cfs_period_us": "100000\n", **files}.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)
    monkeypatch.setattr(cores, "_GROUPS", tmp_path)
    monkeypatch.setattr(cores, "_OWN_GROUPS", tmp_path / "own")
    monkeypatch.setattr(cores, "_quota", cores._quota.__wrapped__)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(8), raising=False)
    assert cores.available_cores() == expected


@pytest.fixture
def interruptible():
    """A process started in the background inherits an ignored SIGINT."""
    earlier = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield
    signal.signal(signal.SIGINT, earlier)


def test_after_ctrl_c_no_task_starts(with_cores, monkeypatch, interruptible):
    put, tasks = fixed_tasks._Results.put, []

    def interrupted(self, task, outcome):
        tasks.append(task)
        if task.start == 0:
            _thread.interrupt_main()
        time.sleep(0.01)
        put(self, task, outcome)

    monkeypatch.setattr(fixed_tasks._Results, "put", interrupted)
    monkeypatch.setattr(sizes.Sizes, "_work", 96)
    with_cores(2)
    with pytest.raises(KeyboardInterrupt):
        sj.simulate(KEY, NORTH, 1, 2, n_walkers=48 * 500, block_size=48)
    for thread in threading.enumerate():
        if thread.name.startswith("spherejax"):
            thread.join()
    assert len(tasks) < 250


def test_ctrl_c_within_a_callback_of_the_garbage_collector_is_not_lost(monkeypatch, interruptible):
    def interrupt(*_):
        gc.callbacks.remove(interrupt)
        raise KeyboardInterrupt

    def run(job):
        gc.callbacks.append(interrupt)
        gc.collect(0)
        for _ in range(1000):
            time.sleep(0.01)
        pytest.fail("the walk went on")

    monkeypatch.setattr(Job, "run", run)
    with pytest.raises(KeyboardInterrupt):
        sj.simulate(KEY, NORTH, 1, 2)


def test_a_sweep_over_numbers_of_walkers_reuses_its_programs(one_core):
    def sweep(counts):
        for count in counts:
            run = sj.simulate(KEY, NORTH, 1, 2, n_walkers=count, observe=lambda w: w.x[2])
            assert run.mean[-1] == pytest.approx(np.asarray(run.positions)[:, 2].mean(), abs=1e-5)

    sweep([1000, 50_000])
    assert compilations(lambda: sweep([801, 1033, 20_001, 300_007])) == 0


def disc(n_sides):
    turns = np.arange(n_sides) * 2 * np.pi / n_sides
    return sj.Mesh(np.c_[np.cos(turns), np.sin(turns), 0 * turns], [range(n_sides)])


@pytest.mark.slow
def test_a_sweep_over_meshes_reuses_its_programs_and_padding_changes_no_walk(unoptimised):
    def walk(mesh, key=KEY, **options):
        options |= {"space": mesh, "n_walkers": 100, "absorb": mesh.boundary}
        return sj.simulate(key, [0.1, 0.2, 0], 0.5, 256, **options)

    def both(mesh):
        walk(mesh)
        sj.first_passage(KEY, [0.1, 0.2, 0], mesh.boundary, space=mesh, n_walkers=100)

    both(disc(70))
    assert compilations(lambda: [both(disc(n)) for n in (71, 99, 128)]) == 0
    mesh = disc(99)
    unpadded = jax.jit(lambda key: walk(mesh, key, **UNCHECKED).hit_times)(KEY)
    assert np.isclose(walk(mesh).hit_times, unpadded, 1e-3).mean() > 0.95


def test_old_programs_are_dropped(monkeypatch):
    maps = Path("/proc/self/maps")
    if not maps.exists():
        pytest.skip("only Linux lists its memory maps")
    monkeypatch.setattr(
        compiling, "_jitted", compiling.cache_by_tricks(2)(compiling._jitted.__wrapped__)
    )
    function = compiling.Reused(lambda x: (jnp.cumsum(x), x.max(), jnp.sort(x)))

    def maps_after(sizes):
        for size in sizes:
            function(np.ones(size, np.float32))
        gc.collect()
        return maps.read_bytes().count(b"\n")

    before = maps_after(range(3, 7))
    assert maps_after(range(7, 27)) < before + 40


def test_caches_are_emptied_near_the_limit_of_memory_maps(tmp_path, monkeypatch):
    emptied = []
    monkeypatch.setattr(jax, "clear_caches", lambda: emptied.append(True))
    monkeypatch.setattr(compiling, "_BETWEEN_COUNTS", 0)
    monkeypatch.setattr(compiling, "_MAPS", tmp_path / "maps")
    monkeypatch.setattr(compiling, "_MOST_MAPS", tmp_path / "limit")
    (tmp_path / "limit").write_text("100\n")
    for count in 70, 80:
        (tmp_path / "maps").write_text("\n" * count)
        sj.dimensionless_time(1.0, 1.0, 1.0)
        assert bool(emptied) == (count == 80)


def test_a_task_has_room_for_fewer_walkers_if_they_carry_much(one_core, monkeypatch):
    put, sizes_seen = fixed_tasks._Results.put, []

    def measured(self, task, outcome):
        sizes_seen.append(sum(leaf.nbytes for leaf in jax.tree.leaves(outcome.walkers)))
        put(self, task, outcome)

    monkeypatch.setattr(fixed_tasks._Results, "put", measured)
    sj.simulate(KEY, NORTH, 1, 2, n_walkers=5000, carry=(np.zeros(300), lambda w: w.carry + 1))
    sj.simulate(KEY, NORTH, 1, 2, n_walkers=5000, block_size=10**7)
    assert max(sizes_seen) < 5e6


def test_a_key_can_be_carried(unoptimised):
    carry = KEY, lambda walker: jax.random.fold_in(walker.carry, 1)
    run = sj.simulate(KEY, NORTH, 1, 1, n_walkers=10, carry=carry)
    assert (run.carry == jax.random.fold_in(KEY, 1)).all()


AFTER_THE_MAIN_THREAD = """
import threading, jax, spherejax as sj
def walk():
    threading.main_thread().join()
    print(len(sj.simulate(jax.random.key(0), [0, 0, 1], 1, 400, n_walkers=30_000).positions))
threading.Thread(target=walk).start()
"""


@pytest.mark.slow
def test_a_thread_can_walk_after_the_main_one_has_returned():
    assert finished(python("-c", AFTER_THE_MAIN_THREAD)).strip() == "30000"
