"""Joining the other processes of a job, and saying which devices are in use."""

import os
import sys
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import jax
import numpy as np
import typer
from jax.experimental import multihost_utils

from spherejax.cli.gpus import own_gpus


def start(distributed: bool) -> None:
    """Join the other processes if `distributed`, and print which devices are in use."""
    if distributed and not jax.distributed.is_initialized():
        # JAX's preemption service would swallow SIGTERM, even before there is a walk to save.
        jax.config.update("jax_enable_preemption_service", False)
        _make_a_device_of_each_core()
        jax.distributed.initialize(local_device_ids=own_gpus(os.environ))
    kinds = Counter(device.device_kind for device in jax.devices())
    if jax.process_index() == 0:
        devices = ", ".join(f"{count} × {kind}" for kind, count in kinds.items())
        processes = f", in {jax.process_count()} processes" * (jax.process_count() > 1)
        print(f"Devices: {devices}{processes}", file=sys.stderr)


def _make_a_device_of_each_core() -> None:
    """Processes share a walk by devices. A count that the user set is left as it is."""
    user_set = "JAX_NUM_CPU_DEVICES" in os.environ or "device_count" in os.getenv("XLA_FLAGS", "")
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    if not user_set:
        with suppress(RuntimeError):  # JAX has started
            jax.config.update("jax_num_cpu_devices", cores or 1)


@contextmanager
def failing_together() -> Iterator[None]:
    """If one process of a job fails in this context, the others exit and do not wait for it."""
    try:
        yield
    except Exception:
        _any_failed(True)
        raise
    if _any_failed(False):
        raise typer.Exit(2)  # the process that failed says why


def _any_failed(failed: bool) -> bool:
    if not jax.distributed.is_initialized():
        return failed
    return bool(multihost_utils.process_allgather(np.array(failed)).any())


def is_first() -> bool:
    """Whether this is the process that writes the files."""
    return not jax.distributed.is_initialized() or jax.process_index() == 0
