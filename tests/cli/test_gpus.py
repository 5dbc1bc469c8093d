"""Layouts of SLURM tasks, on a simulated node whose driver names its GPUs by letters."""

import ctypes
import sys
import uuid
from types import SimpleNamespace

import jax
import pytest

from spherejax.cli import gpus

from support import assert_refused

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="SLURM runs on Linux")

PER_TASK = "SLURM_GPUS_PER_TASK"


@pytest.fixture
def node(monkeypatch):
    """Start a task for each word of `seen`, and return the GPUs that each takes, or "!"."""
    monkeypatch.setattr(gpus, "_reservations", [])

    def start(seen, more, *, driver=True, backwards=False):
        views, taken = seen.split(), {}
        usual = {
            "SLURM_JOB_ID": uuid.uuid4().hex,
            "SLURM_STEP_TASKS_PER_NODE": f"7(x2),{len(views)}",
            "SLURM_NODEID": "2",
            "SLURM_GPUS_ON_NODE": str(len(set("".join(views)))),
        }
        for rank, view in sorted(enumerate(views), reverse=backwards):
            monkeypatch.setattr(ctypes, "CDLL", driver_for(view) if driver else no_driver)
            visible = ",".join(map(str, range(len(view))))  # confined devices are renumbered
            own = {"SLURM_LOCALID": str(rank), "CUDA_VISIBLE_DEVICES": visible}
            try:
                taken[rank] = "".join(view[i] for i in gpus.own_gpus(usual | own | more))
            except ValueError:
                taken[rank] = "!"
        return [taken[rank] for rank in sorted(taken)]

    yield start
    for holder in gpus._reservations:
        holder.close()


def driver_for(view):
    def get(device, index):
        device._obj.value = index

    def identify(buffer, device):
        buffer.raw = 16 * view[device.value].encode()

    return lambda _: SimpleNamespace(
        cuInit=lambda _: 0, cuDeviceGet=get, cuDeviceGetUuid_v2=identify
    )


def no_driver(name):
    raise OSError(name)


SETTLED_BY_COUNTS = {
    "gpus-per-node": ("abcd abcd abcd abcd", {}, "a b c d"),
    "one task": ("abcd", {}, "abcd"),
    "two tasks": ("abcd abcd", {}, "ab cd"),
    "three tasks": ("abcd abcd abcd", {}, "a b c"),
    "gpus-per-task=1": ("a b c d", {PER_TASK: "1"}, "a b c d"),
    "gpus-per-task=a100:2": ("ab cd", {PER_TASK: "a100:2", "SLURM_GPUS_ON_NODE": ""}, "ab cd"),
    "gpus-per-task=1, none": ("abcd abcd abcd abcd", {PER_TASK: "1"}, "a b c d"),
    "gpus-per-task=2, none": ("abcd abcd", {PER_TASK: "2"}, "ab cd"),
    "closest, a GPU for each domain": ("d c b a", {}, "d c b a"),
    "closest, a task for each socket": ("ab cd", {}, "ab cd"),
}
SETTLED_BY_THE_DRIVER = {
    "closest, in blocks": ("ab ab cd cd", {}, "a b c d"),
    "closest, cyclic": ("ab cd ab cd", {}, "a d b c"),
    "closest, with gpus-per-task": ("ab cd ab cd", {PER_TASK: "1"}, "a d b c"),
    "closest, crowded socket": ("ab ab ab cd", {}, "a b ! d"),
    "closest, shared domain": ("a a c d", {"SLURM_GPUS_ON_NODE": "4"}, "a ! c d"),
    "more tasks than GPUs": ("ab ab ab", {}, "a b !"),
    "one GPU for two": ("a a", {}, "a !"),
}


@pytest.mark.parametrize("layout", SETTLED_BY_COUNTS | SETTLED_BY_THE_DRIVER)
def test_each_task_gets_gpus_of_its_own_or_an_error(layout, node):
    seen, more, expected = (SETTLED_BY_COUNTS | SETTLED_BY_THE_DRIVER)[layout]
    assert node(seen, more) == expected.split()
    in_another_order = "".join(node(seen, more, backwards=True))
    assert len(in_another_order) == len(set(in_another_order)) == len(expected.replace(" ", ""))
    assert in_another_order.count("!") == expected.count("!")


@pytest.mark.parametrize("layout", SETTLED_BY_COUNTS)
def test_counts_suffice_without_a_driver(layout, node):
    seen, more, expected = SETTLED_BY_COUNTS[layout]
    assert node(seen, more, driver=False) == expected.split()


@pytest.mark.parametrize("seen", ["ab cd ab cd", "ab ab ab", "a a"])
def test_what_counts_leave_open_is_refused_without_a_driver(seen, node):
    assert set(node(seen, {}, driver=False)) == {"!"}


@pytest.mark.parametrize(
    ("more", "expected"),
    [
        ({}, [0, 1]),
        ({"JAX_LOCAL_DEVICE_IDS": "1"}, None),
        ({"JAX_PLATFORMS": "cpu"}, None),
        ({"SLURM_STEP_TASKS_PER_NODE": ""}, None),
        ({"CUDA_VISIBLE_DEVICES": ""}, None),
        ({"CUDA_VISIBLE_DEVICES": "NoDevFiles"}, None),
        ({"OMPI_COMM_WORLD_LOCAL_SIZE": "2", "OMPI_COMM_WORLD_LOCAL_RANK": "1"}, [1]),
    ],
)
def test_other_choices_and_launchers_are_respected(more, expected, monkeypatch):
    monkeypatch.setattr(ctypes, "CDLL", no_driver)
    usual = {"CUDA_VISIBLE_DEVICES": "2,3", "SLURM_STEP_TASKS_PER_NODE": "1", "SLURM_LOCALID": "0"}
    assert gpus.own_gpus(usual | more) == expected


def test_the_command_refuses_before_it_joins(command, tmp_path, monkeypatch):
    crowded = {
        "CUDA_VISIBLE_DEVICES": "0,1",
        "SLURM_STEP_TASKS_PER_NODE": "3",
        "SLURM_LOCALID": "2",
    }
    for name, value in (crowded | {"JAX_PLATFORMS": ""}).items():
        monkeypatch.setenv(name, value)
    monkeypatch.setattr(gpus, "_reserved", lambda *_: [])
    monkeypatch.setattr(jax.distributed, "initialize", lambda **_: pytest.fail("it joined"))
    monkeypatch.setattr(jax.config, "update", lambda *_: None)
    assert_refused(command("simulate", "--distributed", "--out", tmp_path), "--gpu-bind=none")
