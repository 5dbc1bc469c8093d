"""Joining the other processes of a job, and saying which devices are in use."""

import os
import sys
from collections import Counter
from collections.abc import Mapping

import jax


def start(distributed: bool) -> None:
    """Join the other processes if `distributed`, and print which devices are in use."""
    if distributed and not jax.distributed.is_initialized():
        # JAX's preemption service would swallow SIGTERM, even before there is a walk to save.
        jax.config.update("jax_enable_preemption_service", False)
        jax.distributed.initialize(local_device_ids=own_gpus(os.environ))
    kinds = Counter(device.device_kind for device in jax.devices())
    if jax.process_index() == 0:
        devices = ", ".join(f"{count} × {kind}" for kind, count in kinds.items())
        processes = f", in {jax.process_count()} processes" * (jax.process_count() > 1)
        print(f"Devices: {devices}{processes}", file=sys.stderr)


def own_gpus(environment: Mapping[str, str]) -> list[int] | None:
    """The GPUs for this SLURM task, or None to let JAX choose.

    JAX would take only one GPU, by the task's rank. This divides all the visible ones among the
    tasks of the node.
    """
    visible = [name for name in environment.get("CUDA_VISIBLE_DEVICES", "").split(",") if name]
    if not visible or "SLURM_LOCALID" not in environment or "JAX_LOCAL_DEVICE_IDS" in environment:
        return None
    # The task sees only its own GPUs.
    if len(visible) == 1 or environment.get("SLURM_GPUS_PER_TASK"):
        return list(range(len(visible)))
    tasks: list[int] = []
    for group in environment.get("SLURM_STEP_TASKS_PER_NODE", "").split(","):  # such as 2(x3),1
        count, _, repeats = group.rstrip(")").partition("(x")
        tasks += [int(count or 0)] * int(repeats or 1)
    here = tasks[int(environment.get("SLURM_NODEID", 0)) % len(tasks)]
    if not 0 < here <= len(visible):
        return None
    share, rank = len(visible) // here, int(environment["SLURM_LOCALID"])
    return list(range(rank * share, (rank + 1) * share))
