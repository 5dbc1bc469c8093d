import re
import socket

import jax
import numpy as np
import pytest

import spherejax as sj

from support import OCTAHEDRON, finished, python

WALK = """
import sys, jax, numpy as np
if len(sys.argv) > 2:
    address = f"127.0.0.1:{sys.argv[2]}"
    jax.distributed.initialize(address, 2, int(sys.argv[3]), coordinator_bind_address=address,
                               cluster_detection_method="deactivate")
import spherejax as sj
from jax.experimental.multihost_utils import process_allgather
x0 = np.tile([0.6, 0, 0.8], (1001, 1))
def walk(x0, **options):
    run = sj.simulate(jax.random.key(3), x0, 1, 4, propagator=sj.propagators.semiclassical,
                      observe=sj.observers.legendre(1), **options)
    return run, [a if getattr(a, 'is_fully_addressable', True) else process_allgather(a, tiled=True)
                 for a in (run.positions, run.mean, run.stderr)]
run, arrays = walk(x0)
assert run.mean.devices() == set(jax.devices())
if jax.process_count() == 1:
    last = jax.devices()[-1]
    assert walk(jax.device_put(x0, last))[0].positions.devices() == {last}
    arrays += walk(x0[0], n_walkers=1001, devices=jax.devices()[1:])[1]
else:
    arrays += walk(x0, progress=lambda done: None)[1]
np.savez(sys.argv[1], *arrays)
"""


def assert_same_as_on_one_device(path):
    run = sj.simulate(
        jax.random.key(3),
        np.tile([0.6, 0, 0.8], (1001, 1)),
        1,
        4,
        propagator=sj.propagators.semiclassical,
        observe=sj.observers.legendre(1),
    )
    with np.load(path) as saved:
        for found, expected in zip(
            saved.values(), (run.positions, run.mean, run.stderr) * 2, strict=True
        ):
            np.testing.assert_allclose(found, expected, atol=5e-6)


@pytest.mark.slow
def test_four_devices(tmp_path):
    finished(python("-c", WALK, tmp_path / "four.npz", devices=4))
    assert_same_as_on_one_device(tmp_path / "four.npz")


@pytest.mark.slow
def test_two_processes(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    processes = [python("-c", WALK, tmp_path / f"{i}.npz", port, i, devices=2) for i in range(2)]
    try:
        for i, process in enumerate(processes):
            finished(process, 300)
            assert_same_as_on_one_device(tmp_path / f"{i}.npz")
    finally:
        for process in processes:
            process.kill()


X = np.tile(np.float32([0, 0, 1]), (64, 1))
LOWERED = {
    "walk": lambda key, tau: sj.simulate(key, X, tau, 4, observe=sj.observers.histogram(9)).mean,
    "forces and regions": lambda key, tau: (
        sj.simulate(
            key,
            X,
            tau,
            4,
            potential=lambda x: x[0],
            absorb=sj.Cap([1, 0, 0], 1),
            reflect=lambda x: x[2],
        ).hit_times
    ),
    "surface": lambda key, tau: (
        sj.simulate(key, X, tau, 4, space=sj.surfaces.ellipsoid(2, 2, 1)).positions
    ),
    "mesh": lambda key, tau: sj.simulate(key, X, tau, 4, space=sj.Mesh(*OCTAHEDRON)).positions,
    "score of a draw": lambda key, tau: sj.score(sj.sample(key, X, tau), X, tau),
    "smooth": lambda key, tau: sj.smooth(jax.random.uniform(key, (16, 32)), tau),
}


@pytest.mark.parametrize("name", LOWERED)
def test_float32_lowers_for_cuda(name):
    exported = jax.export.export(jax.jit(LOWERED[name]), platforms=["cuda"])
    text = exported(jax.random.key(0), np.float32(1)).mlir_module()
    assert "f32" in text and "f64>" not in text and "callback" not in text
    assert all("HIGHEST" in product for product in re.findall(r"stablehlo\.dot.*", text))


def test_float32_stays_float32_when_x64_is_on(x64):
    exported = jax.export.export(jax.jit(LOWERED["walk"]), platforms=["cuda"])
    text = exported(jax.random.key(0), np.float32(1)).mlir_module()
    assert not re.search(r"\dxf64>", text)


def test_blocks_are_larger_on_a_gpu():
    from spherejax.walk.execution.layout import default_block_size

    assert default_block_size(False, 3, 0) >= 2**20 > 2**13 >= default_block_size(True, 3, 0)
