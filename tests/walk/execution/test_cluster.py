"""What a long job meets: signals, limits, slow devices and schedulers."""

import os
import signal
import socket

import jax
import numpy as np
import pytest

import spherejax as sj
from spherejax.walk.execution import cores
from spherejax.walk.execution.options import Options
from spherejax.walk.execution.progress import Progress

from internals import job_of
from support import finished, python

pytestmark = pytest.mark.usefixtures("mostly_unoptimised")

KEY, NORTH = jax.random.key(0), [0, 0, 1]


def test_sigterm_saves_and_stops(tmp_path, small_chunks):
    options = {"n_walkers": 16, "checkpoint": sj.Checkpoint(tmp_path / "c.npz", 3600)}
    handler, later = signal.getsignal(signal.SIGTERM), []

    def terminate(done):
        if done == 0.5:
            os.kill(os.getpid(), signal.SIGTERM)

    with pytest.raises(SystemExit, match="143"):
        sj.simulate(KEY, NORTH, 1, 4, progress=terminate, **options)
    run = sj.simulate(KEY, NORTH, 1, 4, progress=later.append, **options)
    assert later == [0.75, 1] and signal.getsignal(signal.SIGTERM) == handler
    whole = sj.simulate(KEY, NORTH, 1, 4, n_walkers=16)
    np.testing.assert_allclose(run.positions, whole.positions, atol=1e-6)


TERMINATED = """
import os, signal, sys, jax
address = f"127.0.0.1:{sys.argv[2]}"
jax.distributed.initialize(address, 2, int(sys.argv[3]), coordinator_bind_address=address,
                           cluster_detection_method="deactivate")
import spherejax as sj
def terminate(done):
    if jax.process_index() == 1:
        os.kill(os.getpid(), signal.SIGTERM)
sj.simulate(jax.random.key(0), [0, 0, 1], 1, 10**8, n_walkers=8192, every=10**8, keep="none",
            checkpoint=sj.Checkpoint(sys.argv[1], 3600), progress=terminate)
"""


@pytest.mark.slow
def test_sigterm_to_one_process_saves_and_stops_both(tmp_path):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        port = probe.getsockname()[1]
    processes = [python("-c", TERMINATED, tmp_path / "c.npz", port, i, devices=1) for i in range(2)]
    try:
        errors = [process.communicate(timeout=200)[1] for process in processes]
    finally:
        for process in processes:
            process.kill()
    assert [process.returncode for process in processes] == [143, 143], errors
    assert (tmp_path / "c.npz").exists()


UNEVEN = """
import jax, numpy as np, spherejax as sj
x0 = np.repeat([[0, 0, -1], [0, 0, 1]], [100, 99], 0)  # the first device has nothing to do
options = {"absorb": sj.Cap([0, 0, -1], 1e-3), "tolerance": np.inf, "every": 10**6}
run = sj.simulate(jax.random.key(0), x0, 1e-3, 10**6, observe=lambda w: w.alive, **options)
assert abs(run.mean[-1] - 99 / 199) < 1e-6
with jax.default_device(jax.devices()[1]):
    run = sj.simulate(jax.random.key(0), [0, 0, 1], 1, n_walkers=10)
assert run.positions.devices() == {jax.devices()[1]}
"""


@pytest.mark.slow
def test_no_device_waits_for_another_and_a_default_device_is_used(monkeypatch):
    limits = "warn_stuck", "terminate"
    flags = " ".join(f"--xla_cpu_collective_call_{limit}_timeout_seconds=1" for limit in limits)
    monkeypatch.setenv("XLA_FLAGS", flags)
    finished(python("-c", UNEVEN, devices=2))


@pytest.mark.parametrize(
    ("membership", "file"),
    [("0::/job/step", "job/memory.max"), ("7:memory:/job", "memory/job/memory.limit_in_bytes")],
)
def test_the_limit_of_a_job_counts_however_many_devices_there_are(
    membership, file, tmp_path, monkeypatch
):
    (tmp_path / file).parent.mkdir(parents=True)
    (tmp_path / file).write_text("1000000000\n")
    (tmp_path / "own").write_text(f"3:cpu:/other\n{membership}\n")
    monkeypatch.setattr(cores, "_GROUPS", tmp_path)
    monkeypatch.setattr(cores, "_OWN_GROUPS", tmp_path / "own")
    monkeypatch.setattr(jax, "process_count", lambda: 16)
    with pytest.raises(ValueError, match=r"needs 4\.0 GB.*a process has 1\.0 GB"):
        sj.simulate(KEY, NORTH, 1, n_walkers=10**8, devices=jax.devices()[:1] * 16)


def test_few_walkers_on_a_gpu_get_short_chunks(monkeypatch, one_core):
    monkeypatch.setattr(Options, "on_cpu", False)
    job = job_of(KEY, NORTH, 1, 10**8, n_walkers=1000, every=10**8, progress=print)
    walkers, steps = job.next_chunk(Progress())
    assert len(walkers) == 1000 and 10**4 < len(steps) < 10**5


def test_an_output_that_has_no_greek_gets_it_spelled(monkeypatch):
    monkeypatch.setenv("PYTHONIOENCODING", "cp1252")
    process = python("-m", "spherejax", "simulate", "--help", encoding="cp1252")
    assert "tau = 2·D·t/R²" in finished(process)


def test_an_extra_that_is_broken_is_not_called_missing(tmp_path, monkeypatch):
    from spherejax._core.checks import import_extra

    (tmp_path / "outdated.py").write_text("from jax import no_such_name")
    monkeypatch.syspath_prepend(tmp_path)
    with pytest.raises(ImportError, match=r"installed but fails.*no_such_name.*--upgrade"):
        import_extra("outdated", "numpyro")
    with pytest.raises(ImportError, match="this needs absent: run pip install"):
        import_extra("absent", "numpyro")
