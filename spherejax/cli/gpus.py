"""Which of a node's GPUs one task of a SLURM job takes.

SLURM's variables do not say which tasks see the same GPU. With `--gpu-bind=closest` that depends on
their cores, and where devices are confined, every task's own GPUs are numbered from 0. So a task
asks the driver for the UUIDs of the GPUs that it sees, and reserves its share of them on the node.
"""

import ctypes
import errno
import socket
from collections.abc import Mapping
from contextlib import suppress
from itertools import islice

_CURE = "run at most one task for each GPU, with --gpu-bind=none, or set JAX_LOCAL_DEVICE_IDS"
_reservations: list[socket.socket] = []  # they last as long as the process


def own_gpus(environment: Mapping[str, str]) -> list[int] | None:
    """This task's GPUs, as indices among those that it sees, or None to let JAX choose.

    JAX would take only the GPU whose index is the task's rank, which the task may not have.
    """
    names = environment.get("CUDA_VISIBLE_DEVICES", "").split(",")
    visible = sum(name not in ("", "-1", "NoDevFiles") for name in names)
    is_chosen = environment.get("JAX_LOCAL_DEVICE_IDS") or environment.get("JAX_PLATFORMS") == "cpu"
    if not visible or is_chosen or "SLURM_LOCALID" not in environment:
        return None
    rank, tasks = _place_on_node(environment)
    if tasks <= 1:
        return list(range(visible)) if tasks or visible == 1 else None
    on_node = _count(environment.get("SLURM_GPUS_ON_NODE", ""))
    asked = _count(environment.get("SLURM_GPUS_PER_TASK", ""))
    share = min(asked or max((on_node or visible) // tasks, 1), visible)
    # Tasks that see the same GPUs start at different ones, so usually each gets its first choice.
    preferred = [(rank * share + i) % visible for i in range(visible)]
    step = ".".join(environment.get(name, "") for name in ("SLURM_JOB_ID", "SLURM_STEP_ID"))
    own = _reserved(step, preferred, share)
    if own is None:  # only the counts are known
        is_bound = visible == share and (not on_node or share * tasks <= on_node)
        own = preferred[:share] if is_bound or share * tasks <= visible else []
    if not own:
        raise ValueError(
            f"task {rank} of the {tasks} on this node cannot have any of the {visible} GPUs that "
            f"it sees to itself: {_CURE}"
        )
    return sorted(own)


def _place_on_node(environment: Mapping[str, str]) -> tuple[int, int]:
    """The task's rank on its node, and the number of tasks there, which is 0 if it is unknown."""
    # Under mpirun, SLURM's variables describe Open MPI's daemons and not the tasks.
    if tasks := environment.get("OMPI_COMM_WORLD_LOCAL_SIZE"):
        return int(environment["OMPI_COMM_WORLD_LOCAL_RANK"]), int(tasks)
    counts: list[int] = []
    for group in environment.get("SLURM_STEP_TASKS_PER_NODE", "").split(","):  # such as 2(x3),1
        count, _, repeats = group.rstrip(")").partition("(x")
        counts += [int(count or 0)] * int(repeats or 1)
    node = int(environment.get("SLURM_NODEID", 0))
    return int(environment["SLURM_LOCALID"]), counts[node % len(counts)]


def _count(request: str) -> int:
    """The number of GPUs in a request such as "2" or "a100:2", or 0 if there is none."""
    counts = (part.rpartition(":")[2] for part in request.split(","))
    return sum(int(count) for count in counts if count.isdecimal())


def _reserved(step: str, preferred: list[int], share: int) -> list[int] | None:
    """Reserve up to `share` of these GPUs. None means that this system cannot do so."""
    with suppress(OSError, AttributeError):  # the driver, or one of its functions, is missing
        uuids = _uuids(len(preferred))
        return list(islice((i for i in preferred if _reserve(f"{step}.{uuids[i]}")), share))
    return None


def _reserve(name: str) -> bool:
    """Take a name that one process of the node can hold.

    The name is that of an abstract socket, on which nothing listens. It needs no shared folder, and
    Linux frees it however the process ends.
    """
    holder = socket.socket(socket.AF_UNIX)
    try:
        holder.bind(f"\0spherejax.{name}")
    except OSError as error:
        holder.close()
        if error.errno == errno.EADDRINUSE:
            return False
        raise
    _reservations.append(holder)
    return True


def _uuids(count: int) -> list[str]:
    """The UUIDs of the first `count` GPUs, in CUDA's order. This takes none of their memory."""
    driver, uuids = ctypes.CDLL("libcuda.so.1"), []
    device, uuid = ctypes.c_int(), ctypes.create_string_buffer(16)
    for index in range(count):
        if (
            driver.cuInit(0)
            or driver.cuDeviceGet(ctypes.byref(device), index)
            or driver.cuDeviceGetUuid_v2(uuid, device)
        ):
            raise OSError(f"CUDA cannot identify GPU {index}")
        uuids.append(uuid.raw.hex())
    return uuids
